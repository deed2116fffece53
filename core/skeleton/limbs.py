"""Split a skeleton into the limbs that an animator keys together."""

import numpy as np

from .nodes import NO_NODE, Node, descendants

# A branch of fewer bones, such as an eye or a short thumb, stays with the limb that it hangs from.
SHORTEST_LIMB = 3


def find_limbs(nodes: list[Node]) -> dict[int, int]:
    """The limb of each curve, by row. A limb is named by the index of its first node.

    A new limb starts wherever the bones fork into two or more long branches. An object is a limb of its
    own, and an armature object shares that of its first root bone.
    """
    is_bone = np.array([node.armature != NO_NODE for node in nodes])
    is_long = is_bone & ((descendants(nodes) & is_bone).sum(axis=1) >= SHORTEST_LIMB)
    branches = np.bincount(
        [node.parent for node, long in zip(nodes, is_long, strict=True) if long], minlength=len(nodes)
    )
    limbs: list[int] = []
    for index, node in enumerate(nodes):
        if not is_bone[index]:
            starts = True
        elif node.parent == node.armature:
            starts = index != node.armature + 1
        else:
            starts = is_long[index] and branches[node.parent] > 1
        limbs.append(index if starts else limbs[node.parent])
    return {row: limb for node, limb in zip(nodes, limbs, strict=True) for row in node.rows.tolist()}
