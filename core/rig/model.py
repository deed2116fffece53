"""Everything that a take's curves move and a viewer sees: nodes, skinned vertices and cameras."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import cKDTree

from ..base.take import ChannelPath
from . import affine
from .jacobian import RigJacobian
from .nodes import NO_NODE, Node

# The rows of `Camera.settings`. Lengths on the sensor are in millimetres. SCALE is an orthographic camera's.
FOCAL_LENGTH, SENSOR, SHIFT_X, SHIFT_Y, SCALE, FOCUS, F_STOP = range(7)
# An orthographic camera has no horizon, and sees as far as this many times its nearest depth.
ORTHOGRAPHIC_DEPTH = 50
# The most vertices of one node that steer the fit.
MOST_EXTREMES = 10
# Neighbouring vertices are ruled out together, in patches of this many.
PATCH = 128
_DIRECTIONS = np.array([corner for corner in product((-1.0, 0.0, 1.0), repeat=3) if any(corner)])
_DIRECTIONS /= np.linalg.norm(_DIRECTIONS, axis=1, keepdims=True)
# World matrices (nodes, len(times), 4, 4) from the take's played values at those times.
Evaluator = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Camera:
    """It looks down its node's negative Z axis."""

    node: int
    rows: np.ndarray  # (7,): the curve of each setting, or ABSENT
    settings: np.ndarray  # (7, samples): where there is no curve
    near: np.ndarray  # (samples,): the least depth that counts
    resolution: tuple[float, float]
    fitted_pixels: float  # along the side that the sensor's size gives
    is_orthographic: bool = False
    blurs: bool = False
    focus_node: int = NO_NODE

    def state(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The settings (7, samples), given the take's values on those samples."""
        return np.where(self.rows[:, None] >= 0, values[self.rows], self.settings[:, samples])

    def view(self, worlds: np.ndarray) -> np.ndarray:
        """Its matrix (3, 4, samples), without scale."""
        view = worlds[self.node].astype(np.float64)
        view[:, : affine.ORIGIN] /= np.maximum(affine.axis_lengths(view), 1e-30)
        return view

    def scenery(self, view: np.ndarray, state: np.ndarray, samples: np.ndarray, side: int) -> np.ndarray:
        """Homogeneous points (2 * side ** 2, 4, samples) on a grid over the picture, near and far."""
        grid = np.stack(np.meshgrid(*[np.linspace(-0.5, 0.5, side)] * 2), axis=-1).reshape(-1, 2, 1)
        across = grid * np.c_[list(self.resolution)] / self.fitted_pixels + state[[SHIFT_X, SHIFT_Y]]
        local, near = np.ones((2, len(grid), 4, len(samples))), self.near[samples]
        if self.is_orthographic:
            local[:, :, :2] = across * state[SCALE]
            local[0, :, 2], local[1, :, 2] = -near, -ORTHOGRAPHIC_DEPTH * near
        else:
            local[:, :, :2], local[:, :, 2] = across * state[SENSOR] / state[FOCAL_LENGTH], -1
            local[0, :, 3], local[1, :, 3] = 1 / near, 0
        points = local.reshape(-1, 4, len(samples))
        return np.concatenate([np.einsum("kcf,pcf->pkf", view, points), points[:, 3:]], axis=1)

    def project(self, view: np.ndarray, state: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Pixels (points, 2, samples) from the centre of the picture."""
        local = np.einsum("kcf,pcf->pkf", affine.invert(view), points)
        if self.is_orthographic:
            across = local[:, :2] / state[SCALE]
        else:
            across = local[:, :2] / np.maximum(-local[:, 2:], 1e-9) * state[FOCAL_LENGTH] / state[SENSOR]
        return (across - state[[SHIFT_X, SHIFT_Y]]) * self.fitted_pixels

    def focus(self, view: np.ndarray, state: np.ndarray, worlds: np.ndarray) -> np.ndarray:
        if self.focus_node == NO_NODE:
            return state[FOCUS]
        offset = worlds[self.focus_node, :, affine.ORIGIN] - view[:, affine.ORIGIN]
        return np.abs((offset * view[:, 2]).sum(axis=0))

    def blur(self, state: np.ndarray, focus: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The thin lens's signed circle of confusion (2, samples) in pixels, near and at infinity."""
        aperture = state[FOCAL_LENGTH] / 1000 / np.maximum(state[F_STOP], 0.01)
        defocus = 1 / np.maximum(focus, 1e-4) - np.outer([1, 0], 1 / self.near[samples])
        return aperture * defocus * state[FOCAL_LENGTH] / state[SENSOR] * self.fitted_pixels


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
        centres = (self._centres @ maps.reshape(len(maps), 4, -1)).reshape(len(maps), -1, *maps.shape[2:])
        # The Schatten 4-norm, which is a little more than the largest stretch of a matrix.
        axes = maps[:, :3]
        gram = np.einsum("jckf,jdkf->jcdf", axes, axes)
        stretch = np.sqrt(np.sqrt(np.einsum("jcdf,jcdf->jf", gram, gram)))
        bounds = np.sqrt(np.einsum("jpkf,jpkf->jpf", centres, centres))
        bounds += stretch[:, None] * self._radii[:, None]
        heaviest = self._heaviest.T[..., None]
        suspect = np.minimum((bounds * (heaviest > 0)).max(axis=0), (bounds * heaviest).sum(axis=0)) > least
        largest, maps = np.zeros(maps.shape[-1], np.float32), maps.reshape(-1, *maps.shape[2:])
        for patch in np.flatnonzero(suspect.any(axis=1)).tolist():
            samples, inside = np.flatnonzero(suspect[patch]), slice(patch * PATCH, (patch + 1) * PATCH)
            skinning = (self._weights[inside, :, None] * self._positions[inside, None]).reshape(-1, len(maps))
            moves = (skinning @ maps[..., samples].reshape(len(maps), -1)).reshape(len(skinning), 3, -1)
            squares = np.einsum("vkf,vkf->vf", moves, moves)
            largest[samples] = np.maximum(largest[samples], squares.max(axis=0))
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


@dataclass(frozen=True, eq=False)
class Morphs:
    """Shape keys, or morph targets: each curve adds its value times an offset to every vertex."""

    rows: np.ndarray
    offsets: np.ndarray  # (rows, vertices, 3), in world units
    size: float  # of the mesh


@dataclass(frozen=True, eq=False)
class DrivenValue:
    """A property that a driver computes from the rig. A node carries the value as its X."""

    place: ChannelPath
    node: int
    usable_range: float  # zero if it has none
    # For a shape key: the furthest that it moves a vertex, and the size of its mesh.
    vertex_reach: float = 0.0
    mesh_size: float = 0.0
    source: Any = None  # the reader's own name for it


@dataclass(frozen=True, eq=False)
class Rig:
    nodes: list[Node]
    # Where constraints or drivers stand in the way: Blender's own evaluation, which curves (rows of the
    # take) can then move which nodes, and the nodes that the hierarchy alone does not place.
    evaluate: Evaluator | None = None
    moves: np.ndarray | None = None
    constrained: np.ndarray | None = None
    surfaces: tuple[Surface, ...] = ()
    cameras: tuple[Camera, ...] = ()
    morphs: tuple[Morphs, ...] = ()
    driven: tuple[DrivenValue, ...] = ()
    # Found once, by the nodes that they cover, and used for every version of the take.
    known_jacobians: dict[frozenset[int], RigJacobian] = field(default_factory=dict)
