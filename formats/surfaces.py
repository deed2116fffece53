"""The vertices that a rig moves: a few of them to steer the fit, and all of them to check it."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, QhullError

from ..core.blocks import in_blocks
from ..core.take import ChannelPath

# Of one node. With its three skin points, these fill three of the world metric's clusters.
MOST_POINTS = 12
# A vertex counts among the extremes of each joint that has this share of its heaviest weight.
LEAST_INFLUENCE = 0.5
# Extremes are chosen among at most about this many vertices.
MOST_CANDIDATES = 5000


@dataclass(frozen=True, eq=False)
class Surface:
    """A mesh under linear blend skinning. One that is not skinned has one joint."""

    place: ChannelPath
    positions: np.ndarray  # (vertices, 3)
    joints: np.ndarray  # the file's nodes
    binds: np.ndarray  # (joints, 4, 4): from the mesh's space to each joint's
    weights: csr_array  # (vertices, joints)
    offsets: np.ndarray | None = None  # (targets, vertices, 3), for morph targets that are animated
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))  # the targets' curves in the take

    @classmethod
    def rigid(cls, place: ChannelPath, positions: np.ndarray, node: int) -> "Surface":
        weights = csr_array(np.ones((len(positions), 1)))
        return cls(place, positions, np.array([node]), np.eye(4)[None], weights)

    def morphed(self, rests: np.ndarray, targets: np.ndarray, rows: np.ndarray) -> "Surface":
        """In one clip: all targets at constant weights `rests`, plus `targets` by the curves in `rows`."""
        assert self.offsets is not None
        positions = self.positions + np.tensordot(rests, self.offsets, 1)
        return replace(
            self, positions=positions, offsets=self.offsets[targets] if len(rows) else None, rows=rows
        )

    def simplified(self) -> "Surface":
        """An affine map moves no point further than the corners of its convex hull."""
        if self.offsets is None and len(self.joints) == 1 and np.ptp(self.weights.toarray()) == 0:
            with suppress(QhullError):  # it is flat
                corners = ConvexHull(self.positions).vertices
                return replace(self, positions=self.positions[corners], weights=self.weights[corners])
        return self

    @cached_property
    def by_joint(self) -> dict[int, np.ndarray]:
        """The vertices that mainly follow each joint, in its space."""
        entries, found = self.weights.tocoo(), {}
        heaviest = self.weights.max(axis=1).toarray().ravel()
        strong = (entries.data >= LEAST_INFLUENCE * heaviest[entries.row]) & (entries.data > 0)
        for joint in np.unique(entries.col[strong]):
            positions = self.positions[entries.row[strong & (entries.col == joint)]]
            found[int(self.joints[joint])] = (
                positions @ self.binds[joint, :3, :3].T + self.binds[joint, :3, 3]
            )
        return found

    def largest_moves(self, worlds: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How far the furthest vertex is from its place on each sample.

        `worlds` (2, joints, 3, 4, samples) and the take's `values` (2, curves, samples) are before and after.
        """
        maps = np.einsum("sjkcf,jcd->sjkdf", worlds, self.binds)
        largest = np.empty(maps.shape[-1])
        for where, block in in_blocks(np.arange(len(largest)), len(self.positions)):
            if self.offsets is None:
                change = (maps[1, ..., where] - maps[0, ..., where]).swapaxes(1, 2)
                moves = (self._skinning @ change.reshape(-1, 3 * len(block))).reshape(-1, 3, len(block))
            else:
                before, after = (
                    self._morphed(maps[s, ..., where], values[s, self.rows, where]) for s in (0, 1)
                )
                moves = after - before
            largest[where] = np.einsum("vkf,vkf->vf", moves, moves).max(axis=0)
        return np.sqrt(largest)

    def _morphed(self, maps: np.ndarray, targets: np.ndarray) -> np.ndarray:
        assert self.offsets is not None
        positions = self.positions[..., None] + np.tensordot(self.offsets, targets, (0, 0))
        blended = (self.weights @ maps.reshape(len(maps), -1)).reshape(-1, *maps.shape[1:])
        return np.einsum("vkcf,vcf->vkf", blended[:, :, :3], positions) + blended[:, :, 3]

    @cached_property
    def _skinning(self) -> csr_array:
        """(vertices, 4 * joints): skinned positions are linear in the joints' matrices."""
        entries = self.weights.tocoo()
        data = np.c_[self.positions, np.ones(len(self.positions))][entries.row] * entries.data[:, None]
        index = entries.row.repeat(4), (4 * entries.col[:, None] + np.arange(4)).ravel()
        return csr_array((data.ravel(), index), shape=(len(self.positions), 4 * len(self.joints)))


def extreme_vertices(surfaces: list[Surface]) -> dict[int, np.ndarray]:
    """For each node, a few far-flung vertices of those that follow it, by farthest point sampling."""
    clouds: dict[int, list[np.ndarray]] = {}
    for surface in surfaces:
        for node, points in surface.by_joint.items():
            clouds.setdefault(node, []).append(points)
    extremes = {}
    for node, parts in clouds.items():
        points = np.concatenate(parts)
        points = points[:: 1 + len(points) // MOST_CANDIDATES]
        distances, chosen = np.linalg.norm(points, axis=1), list[int]()
        while len(chosen) < MOST_POINTS - 1 and distances.max() > 0:
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
        extremes[node] = points[chosen]
    return extremes
