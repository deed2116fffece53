"""The vertices that a rig deforms: a few of them to steer the fit, and all of them to check it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from ..take import ChannelPath

# The most vertices of one node that steer the fit.
MOST_EXTREMES = 10
# Neighbouring vertices are ruled out together, in patches of this many.
PATCH = 128
_DIRECTIONS = np.array([corner for corner in product((-1.0, 0.0, 1.0), repeat=3) if any(corner)])
_DIRECTIONS /= np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Surface:
    """A mesh under linear blend skinning."""

    place: ChannelPath
    positions: np.ndarray  # (vertices, 3)
    joints: np.ndarray  # nodes of the rig
    binds: np.ndarray  # (joints, 4, 4): from the mesh's space to each joint's
    weights: csr_array  # (vertices, joints); each row sums to one

    @cached_property
    def regions(self) -> list["Region"]:
        """Its vertices, by the joint that has the most weight."""
        weights = self.weights
        rows = np.repeat(np.arange(len(self.positions)), np.diff(weights.indptr))
        is_heaviest = weights.data == np.maximum.reduceat(weights.data, weights.indptr[:-1])[rows]
        heaviest = np.empty(len(self.positions), np.intp)
        heaviest[rows[is_heaviest]] = weights.indices[is_heaviest]
        # A k-d tree lists near vertices together.
        order = cKDTree(self.positions, PATCH // 2, compact_nodes=False, balanced_tree=False).indices
        order = order[np.argsort(heaviest[order], kind="stable")]
        borders = np.flatnonzero(np.diff(heaviest[order], prepend=-1, append=-1))
        return [Region(self, heaviest[order[start]], order[start:stop]) for start, stop in pairwise(borders)]


class Region:
    """The vertices of a surface that mainly follow one node."""

    def __init__(self, surface: Surface, joint: int, vertices: np.ndarray) -> None:
        self.node = int(surface.joints[joint])
        weights, positions = surface.weights[vertices], surface.positions[vertices].astype(np.float32)
        joints = np.unique(weights.indices)
        self._nodes, self._binds = surface.joints[joints], surface.binds[joints]
        self._weights = weights[:, joints].toarray().astype(np.float32)
        self._positions = np.c_[positions, np.ones(len(positions), np.float32)]
        self.points = self._positions @ surface.binds[joint, :3].T.astype(np.float32)  # in the node's space

        starts = np.arange(0, len(positions), PATCH)
        low, high = (pick.reduceat(self._positions, starts) for pick in (np.minimum, np.maximum))
        self._centres = (low + high) / 2
        offsets = self._positions - self._centres.repeat(PATCH, axis=0)[: len(positions)]
        self._radii = np.sqrt(np.maximum.reduceat(np.einsum("vc,vc->v", offsets, offsets), starts))
        self._heaviest = np.maximum.reduceat(self._weights, starts)

    def largest_moves(self, changes: np.ndarray, least: float) -> np.ndarray:
        """How far its furthest vertex moves on each sample, if the nodes' matrices change by `changes`.

        They are (nodes, 3, 4, samples). Results below `least` may be too small: a vertex moves by a weighted
        mean of what its joints alone would do, which bounds whole patches, and only those left are skinned.
        """
        maps = np.einsum("jkcf,jcd->jdkf", changes[self._nodes], self._binds).astype(np.float32)
        centres = np.matmul(self._centres, maps.reshape(len(maps), 4, -1)).reshape(
            len(maps), -1, *maps.shape[2:]
        )
        # The Schatten 4-norm, which is a little more than the largest stretch of a matrix.
        axes = maps[:, :3]
        gram = np.einsum("jckf,jdkf->jcdf", axes, axes)
        stretch = np.sqrt(np.sqrt(np.einsum("jcdf,jcdf->jf", gram, gram)))
        bounds = (
            np.sqrt(np.einsum("jpkf,jpkf->jpf", centres, centres)) + stretch[:, None] * self._radii[:, None]
        )
        heaviest = self._heaviest.T[..., None]
        suspect = np.minimum((bounds * (heaviest > 0)).max(axis=0), (bounds * heaviest).sum(axis=0)) > least
        largest, maps = np.zeros(maps.shape[-1], np.float32), maps.reshape(-1, *maps.shape[2:])
        for patch in np.flatnonzero(suspect.any(axis=1)).tolist():
            samples, inside = np.flatnonzero(suspect[patch]), slice(patch * PATCH, (patch + 1) * PATCH)
            skinning = (self._weights[inside, :, None] * self._positions[inside, None]).reshape(-1, len(maps))
            moves = (skinning @ maps[..., samples].reshape(len(maps), -1)).reshape(len(skinning), 3, -1)
            largest[samples] = np.maximum(
                largest[samples], np.einsum("vkf,vkf->vf", moves, moves).max(axis=0)
            )
        return np.sqrt(largest)


def outline(points: np.ndarray) -> np.ndarray:
    """Those of the points (n, 3) that lie furthest out in each of 26 directions."""
    return points[(_DIRECTIONS.astype(points.dtype) @ points.T).argmax(axis=1)]


def extreme_vertices(regions: list[Region], known: np.ndarray, gap: float) -> np.ndarray:
    """A few vertices (n, 3) of one node's regions, which with the `known` points enclose all to within `gap`.

    An affine map moves no point further than the corners of a convex hull around it.
    """
    candidates = outline(np.concatenate([outline(region.points) for region in regions]))
    reach = candidates @ _DIRECTIONS.T
    covered, chosen = (known @ _DIRECTIONS.T).max(axis=0, initial=-np.inf), list[int]()
    while len(chosen) < MOST_EXTREMES and (reach.diagonal() - covered).max() > gap:
        chosen.append(int((reach.diagonal() - covered).argmax()))
        covered = np.maximum(covered, reach[chosen[-1]])
    return candidates[chosen]
