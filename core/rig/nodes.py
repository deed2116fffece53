"""The nodes of a skeleton, objects and bones alike, their hierarchy, and the limbs that it divides into."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np

from ..base.take import ChannelPath, Property

NO_NODE = -1
# Two bones rest in the same place if their heads are within this share of the rig's size.
SAME_HEAD = 1e-3
# A branch of fewer bones, such as an eye or a short thumb, stays with the limb that it hangs from.
SHORTEST_LIMB = 3


@dataclass(frozen=True, eq=False)
class Transform:
    location: Property
    rotation: Property
    scale: Property


@dataclass(frozen=True, eq=False)
class Node:
    """An object or a bone. Its parent and its armature come before it in the skeleton."""

    place: ChannelPath
    parent: int
    offset: np.ndarray  # (4, 4): its rest position in its parent's space
    transform: Transform
    delta: Transform | None = None
    armature: int = NO_NODE  # for a bone
    connected: bool = False
    inherit_rotation: bool = True
    inherit_scale: str = "FULL"
    local_location: bool = True
    rest: np.ndarray = field(default_factory=lambda: np.eye(4))  # for a bone, in its armature's space
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # measured, in its local space
    aims: bool = False  # its direction is measured too, as for a file's camera, which has no ScreenMetric
    size: float = 0.0  # of an object at rest, in its local space
    deforms: bool = False  # a bone that skin may follow
    is_control: bool = False  # a bone that only steers others; it is held loosely, and not reported

    @property
    def is_body_bone(self) -> bool:
        """A bone that is measured and seen: neither a control nor a helper."""
        return self.armature != NO_NODE and len(self.points) > 0 and not self.is_control

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows of the take that animate this node."""
        transforms = filter(None, (self.transform, self.delta))
        return np.concatenate([prop.keyed for transform in transforms for prop in vars(transform).values()])


def descendants(nodes: list[Node]) -> np.ndarray:
    """A mask (nodes, nodes) whose entry [i, j] is true if node j is node i or one of its descendants."""
    below, parents = np.eye(len(nodes), dtype=bool), np.array([node.parent for node in nodes], np.intp)
    which, ancestors = np.arange(len(nodes)), parents
    while len(which := which[ancestors != NO_NODE]):
        ancestors = ancestors[ancestors != NO_NODE]
        below[ancestors, which] = True
        ancestors = parents[ancestors]
    return below


def body_hierarchy(nodes: list[Node]) -> list[Node]:
    """The nodes, with each bone of the body parented to the one that it appears to hang from.

    A control rig parents its deforming bones to helpers. A helper stands for the deforming bone that rests
    where it does. Parents may come after their children in the result.
    """
    body = [index for index, node in enumerate(nodes) if node.is_body_bone]
    parents, is_body = [node.parent for node in nodes], set(body)
    rests = np.array([nodes[index].rest[:3] for index in body])

    def hangs_from(bone: int, top: int) -> bool:
        return bone == top or (bone != NO_NODE and hangs_from(parents[bone], top))

    for index in body:
        node, helper = nodes[index], parents[index]
        while helper not in is_body and helper != node.armature:
            rest = nodes[helper].rest[:3]
            gaps = np.linalg.norm(rests[:, :, 3] - rest[:, 3], axis=1)
            same_head = SAME_HEAD * np.ptp(rests[:, :, 3], axis=0).max()
            coincident = [body[k] for k in np.argsort(-rests[:, :, 1] @ rest[:, 1]) if gaps[k] <= same_head]
            coincident = [bone for bone in coincident if nodes[bone].armature == node.armature]
            is_twin = coincident and not hangs_from(coincident[0], index)
            helper = coincident[0] if is_twin else nodes[helper].parent
        parents[index] = node.armature if hangs_from(helper, index) else helper
    pairs = zip(nodes, parents, strict=True)
    return [node if node.parent == parent else replace(node, parent=parent) for node, parent in pairs]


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
    branches = Counter(node.parent for node in compress(nodes, is_long))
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
