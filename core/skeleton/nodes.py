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
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # that count, in its own space
    aims: bool = False  # its direction counts too, as a camera's does
    size: float = 0.0  # of an object at rest, in its own space

    @cached_property
    def rows(self) -> np.ndarray:
        parts = [part for each in (self.transform, self.delta) if each for part in vars(each).values()]
        return np.concatenate([part.keyed for part in parts])


def descendants(nodes: list[Node]) -> np.ndarray:
    """A matrix that is true where the node of the column is that of the row, or below it."""
    below = np.eye(len(nodes), dtype=bool)
    for index, node in enumerate(nodes):
        if node.parent != NO_NODE:
            below[:, index] |= below[:, node.parent]
    return below
