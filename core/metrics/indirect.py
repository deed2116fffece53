"""Metrics of what curves drive: the vertices of shape keys, the results of drivers, a camera's picture."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..base.arrays import FLOAT_NOISE, in_blocks, lengths
from ..base.report import DISTANCE, PERCENT, PIXELS
from ..base.take import Take
from ..rig import affine
from ..rig.affine import ORIGIN
from ..rig.model import F_STOP, FOCUS, SCALE, Camera, Morphs
from ..rig.nodes import NO_NODE
from ..rig.playback import Playback
from ..rig.points import DISTANCE_PER_SIZE
from .base import Jacobian, LocalJacobian, Metric
from .local import NUDGE

# Many curves seldom err most at once, so each gets at least this share when fitted alone. Empirical.
LEAST_SHARE, LARGEST_SHARE = 0.5, 0.9
# A shape key is not blamed for vertices that it moves by less than this share of its furthest.
LEAST_OFFSET = 0.01
# Points along each side of the picture: for the residuals, and for the errors.
STEERING_GRID, MEASURING_GRID = 3, 7
# Of the bound, for what lies between the measured points.
BETWEEN_POINTS = 0.02
# Shifts, turns and zooms add up in the picture. A curve that is fitted alone gets this share. Empirical.
PICTURE_SHARE = 0.5

Pair = Sequence[np.ndarray]  # before and after


class IndirectMetric(Metric):
    """A subclass gives exact errors. Its residuals are proxies: each curve times its largest effect."""

    def __init__(self, take: Take, rows: np.ndarray, slopes: np.ndarray, moves: np.ndarray) -> None:
        """`slopes` (rows, parts) are the largest errors that a unit of each curve causes."""
        super().__init__(take)
        self.rows, self._slopes, self.moves, self.proxies = rows, slopes, moves, moves.T
        movers = (slopes > 0).sum(axis=0).max(initial=1)
        self.share = float(np.clip(movers**-0.5, LEAST_SHARE, LARGEST_SHARE))

    @cached_property
    def part_of(self) -> np.ndarray:
        return (self._slopes + 1e-30 * self.moves).argmax(axis=1)

    def tolerances(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 / self._slopes.max(axis=1, keepdims=True)


class MorphMetric(IndirectMetric):
    """How far shape keys together move a vertex. A part is the vertices that one of them moves most."""

    quantity = DISTANCE

    def __init__(self, take: Take, morphs: Morphs, bound: float) -> None:
        sizes = np.linalg.norm(morphs.offsets, axis=2)
        vertices = np.flatnonzero(sizes.any(axis=0))
        vertices = vertices[np.argsort(sizes.argmax(axis=0)[vertices], kind="stable")]
        leaders, starts = np.unique(sizes.argmax(axis=0)[vertices], return_index=True)
        slopes = np.maximum.reduceat(sizes[:, vertices], starts, axis=1) / bound
        super().__init__(take, morphs.rows, slopes, slopes > LEAST_OFFSET * slopes.max(axis=1, keepdims=True))
        self.bound, self.parts = bound, [take.property_of[row].place for row in morphs.rows[leaders].tolist()]
        self._offsets = np.split(morphs.offsets[:, vertices] / np.float32(bound), starts[1:], axis=1)

    def errors(self, values: np.ndarray, samples: np.ndarray, least: float = 0.0) -> np.ndarray:
        deviations = self._deviations(values, samples).astype(np.float32)
        errors = np.zeros((len(self.parts), len(samples)), np.float32)
        for error, offsets, slopes in zip(errors, self._offsets, self._slopes.T, strict=True):
            offsets = offsets[slopes > 0]
            for _, block in in_blocks(np.flatnonzero(slopes @ np.abs(deviations) > least), offsets.shape[1]):
                moves = np.tensordot(offsets, deviations[slopes > 0][:, block], (0, 0))
                error[block] = np.sqrt(np.einsum("vkf,vkf->vf", moves, moves).max(axis=0))
        return errors


class DrivenMetric(IndirectMetric):
    """The values that drivers compute from a rig, as percentages of their ranges."""

    quantity = PERCENT

    def __init__(self, take: Take, playback: Playback, max_percent: float, max_distance: float) -> None:
        driven = playback.rig.driven
        self._playback, self._nodes = playback, [value.node for value in driven]
        self._reference = playback.source_worlds(np.arange(len(take.times)))[self._nodes, 0, ORIGIN]
        played = np.ptp(self._reference, axis=1)
        noise = FLOAT_NOISE * np.maximum(1, np.abs(self._reference).max(axis=1))
        spans = np.array([value.usable_range for value in driven])
        # One that never changes, and has no range, goes by its value.
        spans = np.where(spans > 0, spans, np.where(played > noise, played, noise / FLOAT_NOISE))
        distances = np.array([max_distance or DISTANCE_PER_SIZE * value.mesh_size for value in driven])
        reaches = np.array([value.vertex_reach for value in driven])
        by_vertices = np.divide(distances, reaches, out=np.full(len(driven), np.inf), where=reaches > 0)
        self.allowed = np.maximum(np.minimum(spans * max_percent / 100, by_vertices), noise)
        self.part_bounds = 100 * self.allowed / spans
        rows = np.flatnonzero(playback.moves[:, self._nodes].any(axis=1))
        moves, slopes = playback.moves[rows][:, self._nodes], playback.jacobian.slopes[rows][:, self._nodes]
        # Where every probe fell into a dead zone, any of the curves may be the cause.
        ranges = np.ptp(take.values[rows], axis=1, keepdims=True)
        secants = moves * (ranges > FLOAT_NOISE) * (played > noise) * played / np.maximum(ranges, FLOAT_NOISE)
        super().__init__(take, rows, np.where(slopes.any(axis=0), slopes, secants) / self.allowed, moves)
        self.bound, self.parts = max_percent, [value.place for value in driven]

    def errors(self, values: np.ndarray, samples: np.ndarray, least: float = 0.0) -> np.ndarray:
        played = self._playback.worlds(values, samples)[self._nodes, 0, ORIGIN]
        return np.abs(played - self._reference[:, samples]) / self.allowed[:, None]


class ScreenMetric(Metric):
    """One part, the camera. Its residuals are points all over the picture, near and far."""

    quantity = PIXELS
    share = PICTURE_SHARE
    rounding = BETWEEN_POINTS

    def __init__(self, take: Take, playback: Playback, camera: Camera, max_pixels: float) -> None:
        super().__init__(take)
        self.camera, self.bound, self._playback = camera, max_pixels, playback
        self._nodes = [camera.node, *[camera.focus_node] * (camera.blurs and camera.focus_node != NO_NODE)]
        moving = playback.moves[:, self._nodes].sum(axis=1)
        moving[seen_settings(camera)] = 1
        self.rows, self.parts = np.flatnonzero(moving), [playback.rig.nodes[camera.node].place]
        self.moves = np.ones((len(self.rows), 1), bool)
        self.proxies = np.ones((1, len(self.part_of)), bool)
        self.couples_properties, self.is_costly = playback.is_linearised, playback.is_costly

    @property
    def part_of(self) -> np.ndarray:
        return np.zeros(2 * STEERING_GRID**2 + 2, np.intp)

    def residuals(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        worlds = self._playback.worlds(values, samples)
        return self._changes(worlds, values[:, samples], samples, STEERING_GRID)

    def errors(self, values: np.ndarray, samples: np.ndarray, least: float = 0.0) -> np.ndarray:
        errors = np.empty((1, len(samples)), np.float32)
        for where, block in in_blocks(samples, 2 * MEASURING_GRID**2):
            worlds = self._playback.worlds(values, block)
            errors[:, where] = lengths(self._changes(worlds, values[:, block], block, MEASURING_GRID)).max(0)
        return errors

    def jacobian(self, rows: np.ndarray, samples: np.ndarray) -> Jacobian:
        inputs = self.rows[np.isin(self.rows, rows)]
        return LocalJacobian.of(self._slopes(inputs, samples), np.tile(inputs, (len(self.part_of), 1)), rows)

    def tolerances(self) -> np.ndarray:
        steepest = np.empty((len(self.rows), len(self.take.times)), np.float32)
        for where, block in in_blocks(np.arange(len(self.take.times)), len(self.part_of) * len(self.rows)):
            steepest[:, where] = np.linalg.norm(self._slopes(self.rows, block), axis=1).max(axis=0)
        with np.errstate(divide="ignore"):
            return 1 / steepest

    def _slopes(self, rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """(residuals, 2, rows, samples)"""
        worlds = self._playback.source_worlds(samples).astype(np.float64)
        values, reference = self.take.original_values[:, samples].astype(np.float64), worlds[self._nodes]
        columns = np.stack(list(self._playback.columns_of(self._nodes, rows, samples)), axis=1)
        slopes = np.zeros((len(self.part_of), 2, len(rows), len(samples)), np.float32)
        for index, row in enumerate(rows):
            worlds[self._nodes] = reference + NUDGE * affine.compose(columns[index], reference)
            nudged = values + NUDGE * (np.arange(len(values)) == row)[:, None]
            slopes[:, :, index] = self._changes(worlds, nudged, samples, STEERING_GRID) / NUDGE
        return slopes

    def _changes(self, worlds: np.ndarray, values: np.ndarray, samples: np.ndarray, side: int) -> np.ndarray:
        camera, sources = self.camera, self._playback.source_worlds(samples)
        views = camera.view(sources), camera.view(worlds)
        states = [
            camera.state(self._playback.as_played(curves, samples), samples)
            for curves in (self.take.original_values[:, samples], values)
        ]
        focus = [camera.focus(*pose) for pose in zip(views, states, (sources, worlds), strict=True)]
        return picture_changes(camera, views, states, focus, samples, side) / self.bound


def picture_changes(
    camera: Camera, views: Pair, states: Pair, focus: Pair, samples: np.ndarray, side: int = MEASURING_GRID
) -> np.ndarray:
    """(points and two blurs, 2, samples) in pixels."""
    points = camera.scenery(views[0], states[0], samples, side)
    before, after = (camera.project(view, state, points) for view, state in zip(views, states, strict=True))
    blurs = np.zeros((2, 2, len(samples)))
    if camera.blurs:
        blurs[:, 0] = camera.blur(states[1], focus[1], samples) - camera.blur(states[0], focus[0], samples)
    return np.concatenate([after - before, blurs])


def seen_settings(camera: Camera) -> np.ndarray:
    """The curves of the settings that change the picture."""
    seen = camera.rows >= 0
    seen[:2] &= not camera.is_orthographic
    seen[SCALE] &= camera.is_orthographic
    seen[FOCUS] &= camera.blurs and camera.focus_node == NO_NODE
    seen[F_STOP] &= camera.blurs
    return camera.rows[seen]
