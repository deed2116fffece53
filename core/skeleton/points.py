"""The points of a rig that count, and where they are."""

import numpy as np

from .affine import ORIGIN, axis_lengths
from .nodes import NO_NODE, Node

# A node's points come in clusters of this many, which makes them one regular array. A bone has one cluster.
CLUSTER = 5


class Points:
    """Each node's own points, three skin points, three directions if it aims, then its extreme vertices."""

    def __init__(
        self,
        nodes: list[Node],
        skin_distance: float,
        aim_distance: float,
        vertices: dict[int, np.ndarray] | None = None,
    ) -> None:
        # Each point is a sum of its node's three axes, its origin, and the axes at unit length.
        owners, weights, of_skeleton = [], [], []
        for index, node in enumerate(nodes):
            terms = [(*point, 1, 0, 0, 0) for point in node.points]
            terms += [(0, 0, 0, 1, *axis * skin_distance) for axis in np.eye(3) if len(node.points)]
            terms += [(0, 0, 0, 0, *axis * aim_distance) for axis in np.eye(3) if node.aims]
            on_bone = len(terms) * (node.armature != NO_NODE and not node.is_control)
            terms += [(*point, 1, 0, 0, 0) for point in (vertices or {}).get(index, ())]
            terms += terms[:1] * (-len(terms) % CLUSTER)
            owners += [index] * len(terms)
            weights += terms
            of_skeleton += [place < on_bone for place in range(len(terms))]
        self.node, table = np.array(owners), np.array(weights, dtype=np.float64)
        self.is_position = table[:, ORIGIN] == 1
        self.on_bones = self.is_position & of_skeleton  # of the body's bones, and not vertices
        self.nodes = np.unique(self.node)
        self._weights = table.reshape(-1, CLUSTER, 7)

    def __len__(self) -> int:
        return len(self.node)

    def locate(self, worlds: np.ndarray) -> np.ndarray:
        """Positions (points, 3, frames) from world matrices (nodes, 3, 4, frames)."""
        worlds = worlds[self.node[::CLUSTER]]
        terms = np.empty((len(worlds), 7, 3, worlds.shape[-1]))
        terms[:, :4] = worlds.swapaxes(1, 2)
        np.divide(terms[:, :3], np.maximum(axis_lengths(worlds), 1e-30)[:, :, None], out=terms[:, 4:])
        return (self._weights @ terms.reshape(len(worlds), 7, -1)).reshape(len(self), 3, -1)


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between positions (points, 3, frames)."""
    difference = first - second
    return np.sqrt(np.einsum("pcf,pcf->pf", difference, difference))
