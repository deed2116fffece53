"""The points of a rig that count, and where they are."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from .affine import axis_lengths
from .nodes import Node

# Points times samples handled at a time, which bounds the memory for long takes, and the fewest samples.
BLOCK_POINTS, SHORTEST_BLOCK = 1 << 17, 16


class Points:
    """Each node's own points, then three skin points, then for a camera its three directions."""

    def __init__(self, nodes: list[Node], skin_distance: float, aim_distance: float) -> None:
        # Each point is a sum of its node's three axes, its origin, and the axes at unit length.
        owners, weights = [], []
        for index, node in enumerate(nodes):
            own = [(*point, 1, 0, 0, 0) for point in node.points]
            own += [(0, 0, 0, 1, *axis * skin_distance) for axis in np.eye(3) if len(node.points)]
            own += [(0, 0, 0, 0, *axis * aim_distance) for axis in np.eye(3) if node.aims]
            owners += [index] * len(own)
            weights += own
        self.node, table = np.array(owners), np.array(weights, dtype=np.float64)
        self.is_position = table[:, 3] == 1
        self.nodes, self._starts = np.unique(self.node, return_index=True)
        point, term = np.nonzero(table)
        columns = term * len(nodes) + self.node[point]
        self._sums = csr_array((table[point, term], (point, columns)), shape=(len(owners), 7 * len(nodes)))

    def __len__(self) -> int:
        return len(self.node)

    def locate(self, worlds: np.ndarray) -> np.ndarray:
        """Positions (3, points, frames) from world matrices (nodes, 3, 4, frames)."""
        terms = np.empty((7, len(worlds), 3, worlds.shape[-1]))
        terms[:4] = worlds.transpose(2, 0, 1, 3)
        lengths = np.maximum(axis_lengths(worlds), 1e-30).swapaxes(0, 1)
        np.divide(terms[:3], lengths[:, :, None], out=terms[4:])
        positions = self._sums @ terms.reshape(7 * len(worlds), -1)
        return positions.reshape(len(self), 3, -1).swapaxes(0, 1)

    def largest_per_node(self, sizes: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(sizes, self._starts, axis=0)

    def blocks(self, samples: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Some of the samples at a time, with where they are among all."""
        step = max(SHORTEST_BLOCK, BLOCK_POINTS // len(self))
        for start in range(0, len(samples), step):
            yield slice(start, start + step), samples[start : start + step]


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    difference = first - second
    return np.sqrt(np.einsum("c...,c...->...", difference, difference))
