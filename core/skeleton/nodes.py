"""What a skeleton is made of."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..take import ChannelPath, Property

NO_NODE = -1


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
    aims: bool = False  # its direction is measured too, as for a camera
    size: float = 0.0  # of an object at rest, in its local space

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows of the take that animate this node."""
        transforms = filter(None, (self.transform, self.delta))
        return np.concatenate([prop.keyed for transform in transforms for prop in vars(transform).values()])


def descendants(nodes: list[Node]) -> np.ndarray:
    """A mask (nodes, nodes) whose entry [i, j] is true if node j is node i or one of its descendants."""
    below = np.eye(len(nodes), dtype=bool)
    for index, node in enumerate(nodes):
        if node.parent != NO_NODE:
            below[:, index] |= below[:, node.parent]
    return below
