"""A file's meshes, with their morph targets, and how far new keys move each of their vertices."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, QhullError

from ..core.blocks import in_blocks
from ..core.skeleton.skin import Surface
from ..core.take import ChannelPath


@dataclass(frozen=True, eq=False)
class Mesh(Surface):
    """Its joints are the file's nodes, until `on_rig`. One that is not skinned has one joint."""

    offsets: np.ndarray | None = None  # (targets, vertices, 3), for morph targets that are animated
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))  # the targets' curves in the take

    @classmethod
    def rigid(cls, place: ChannelPath, positions: np.ndarray, node: int) -> "Mesh":
        weights = csr_array(np.ones((len(positions), 1)))
        return cls(place, positions, np.array([node]), np.eye(4)[None], weights)

    def morphed(self, rests: np.ndarray, targets: np.ndarray, rows: np.ndarray) -> "Mesh":
        """In one clip: all targets at constant weights `rests`, plus `targets` by the curves in `rows`."""
        assert self.offsets is not None
        positions = self.positions + np.tensordot(rests, self.offsets, 1)
        return replace(
            self, positions=positions, offsets=self.offsets[targets] if len(rows) else None, rows=rows
        )

    def on_rig(self, rig_nodes: dict[int, int]) -> "Mesh":
        return replace(self, joints=np.array([rig_nodes[joint] for joint in self.joints.tolist()]))

    def simplified(self) -> "Mesh":
        """An affine map moves no point further than the corners of its convex hull."""
        if self.offsets is None and len(self.joints) == 1 and np.ptp(self.weights.toarray()) == 0:
            with suppress(QhullError):  # it is flat
                corners = ConvexHull(self.positions).vertices
                return replace(self, positions=self.positions[corners], weights=self.weights[corners])
        return self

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
