"""Split a skeleton into the limbs that an animator keys together."""

import numpy as np

from .nodes import NO_NODE, Node, body_hierarchy, descendants

# A branch of fewer bones, such as an eye or a short thumb, stays with the limb that it hangs from.
SHORTEST_LIMB = 3


def find_limbs(nodes: list[Node], moves: np.ndarray | None = None) -> dict[int, int]:
    """The limb of each curve, by row. A limb is named by the index of its first node.

    A new limb starts wherever the bones fork into two or more long branches. An object is a limb of its
    own, and an armature object shares that of its first root bone. Given which curves move which nodes, a
    control belongs to the limb of the topmost bone that it moves.
    """
    nodes = body_hierarchy(nodes)
    below = descendants(nodes)
    is_bone = np.array([node.armature != NO_NODE for node in nodes])
    is_body = np.array([node.is_body_bone for node in nodes])
    counted = is_body if is_body.any() else is_bone
    is_long = counted & ((below & counted).sum(axis=1) >= SHORTEST_LIMB)
    branches = np.bincount(
        [node.parent for node, long in zip(nodes, is_long, strict=True) if long], minlength=len(nodes)
    )
    limbs, depths = list(range(len(nodes))), below.sum(axis=0)
    for index in np.argsort(depths, kind="stable").tolist():
        node = nodes[index]
        if node.parent == node.armature:
            starts = index != node.armature + 1
        else:
            starts = is_long[index] and branches[node.parent] > 1
        if is_bone[index] and not starts:
            limbs[index] = limbs[node.parent]
    for index, node in enumerate(nodes):
        if node.is_control and moves is not None:
            moved = np.flatnonzero(moves[node.rows].any(axis=0) & is_body)
            limbs[index] = limbs[moved[depths[moved].argmin()]] if len(moved) else limbs[index]
    return {row: limb for node, limb in zip(nodes, limbs, strict=True) for row in node.rows.tolist()}
