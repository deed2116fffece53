"""The points of a rig that count, and where they are."""

from collections.abc import Iterator

import numpy as np

from ..skeleton import Node

# Points and frames handled at a time, which bounds the memory for long takes.
CHUNK_POINTS = 1 << 17


class Points:
    """Each node's own points, then three skin points, then for a camera its three directions."""

    def __init__(self, nodes: list[Node], skin_distance: float, aim_distance: float) -> None:
        specs = []
        for index, node in enumerate(nodes):
            specs += [(index, *point, 1.0, 0.0) for point in node.points]
            if len(node.points):
                specs += [(index, *axis, 1.0, skin_distance) for axis in np.eye(3)]
            if node.aims:
                specs += [(index, *axis, 0.0, aim_distance) for axis in np.eye(3)]
        table = np.array(specs)
        self.node = table[:, 0].astype(np.intp)
        self.is_position = table[:, 4] == 1
        self.nodes, self._starts = np.unique(self.node, return_index=True)
        self._local, self._length = table[:, 1:4], table[:, 5]

    def __len__(self) -> int:
        return len(self.node)

    def locate(self, worlds: np.ndarray) -> np.ndarray:
        """Positions (points, frames, 3) from world matrices (nodes, frames, 4, 4)."""
        positions = np.empty((len(self), worlds.shape[1], 3))
        for node, start, stop in zip(self.nodes, self._starts, [*self._starts[1:], len(self)], strict=True):
            columns = np.ascontiguousarray(worlds[node, :, :3].transpose(2, 0, 1))
            offsets = np.tensordot(self._local[start:stop], columns[:3], axes=1)
            fixed = np.flatnonzero(self._length[start:stop])
            lengths = np.sqrt(np.einsum("pfc,pfc->pf", offsets[fixed], offsets[fixed]))
            offsets[fixed] *= (self._length[start:stop][fixed, None] / np.maximum(lengths, 1e-30))[..., None]
            positions[start:stop] = offsets + columns[3] * self.is_position[start:stop, None, None]
        return positions

    def largest_per_node(self, sizes: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(sizes, self._starts, axis=0)

    def chunks(self, count: int) -> Iterator[slice]:
        step = max(16, CHUNK_POINTS // len(self))
        return (slice(start, start + step) for start in range(0, count, step))


def distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    difference = first - second
    return np.sqrt(np.einsum("...c,...c->...", difference, difference))
