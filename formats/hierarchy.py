"""A file's tree of nodes, and the part of it that one clip moves."""

from dataclasses import dataclass

import numpy as np

from ..core.take import ABSENT, ChannelPath, Property
from .errors import FileError

NO_PARENT = -1
# Takes a file's axes to the solver's, in which Z is up, by the file's up axis.
Z_UP = [np.eye(4)[order] for order in ([1, 2, 0, 3], [2, 0, 1, 3], [0, 1, 2, 3])]


@dataclass(frozen=True, eq=False)
class Hierarchy:
    names: list[str]
    parents: list[int]
    is_bone: list[bool]

    def order(self) -> list[int]:
        """Parents before their children."""
        children: dict[int, list[int]] = {}
        for node, parent in enumerate(self.parents):
            children.setdefault(parent, []).append(node)
        order = list(children.get(NO_PARENT, []))
        for node in order:
            order += children.get(node, [])
        if len(order) < len(self.parents):
            lost = min(set(range(len(self.parents))) - set(order))
            raise FileError(f'the parents of the node "{self.names[lost]}" form a loop')
        return order

    def places(self) -> list[ChannelPath]:
        """A bone belongs to the nearest node above it that is no bone, or else to its topmost bone."""
        places = [ChannelPath(name) for name in self.names]
        for node in (node for node in self.order() if self.is_bone[node]):
            parent = self.parents[node]
            places[node] = ChannelPath(
                places[node if parent == NO_PARENT else parent].owner, self.names[node]
            )
        return places

    def below(self, nodes: set[int]) -> set[int]:
        """These nodes and their descendants."""
        found = set(nodes)
        for node in self.order():
            if self.parents[node] in found:
                found.add(node)
        return found

    def above(self, nodes: set[int]) -> list[int]:
        """These nodes and their ancestors, parents first."""
        found, order = set(nodes), self.order()
        for node in reversed(order):
            if node in found:
                found.add(self.parents[node])
        return [node for node in order if node in found]


def constant(kind: str, values: np.ndarray | list[float]) -> Property:
    return Property(ChannelPath(""), kind, np.full(len(values), ABSENT), np.array(values, float))
