"""How far anything in a camera's picture moves, and how much its blur changes."""

import numpy as np

from ..base.arrays import in_blocks
from ..base.report import PIXELS
from ..base.take import Take
from ..rig import affine
from ..rig.model import F_STOP, FOCUS, SCALE, Camera
from ..rig.nodes import NO_NODE
from ..rig.playback import Playback
from .base import Metric, lengths
from .jacobians import Jacobian, LocalJacobian
from .local import NUDGE

# Points along each side of the picture: for the residuals, and for the errors.
STEERING_GRID, MEASURING_GRID = 3, 7
# Of the bound, for what lies between the measured points.
BETWEEN_POINTS = 0.02
# Shifts, turns and zooms add up in the picture. A curve that is fitted alone gets this share. Empirical.
SHARE = 0.5


class ScreenMetric(Metric):
    """One part, the camera. Its residuals are points all over the picture, near and far."""

    quantity = PIXELS
    share = SHARE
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
    camera: Camera,
    views: tuple[np.ndarray, np.ndarray],
    states: list[np.ndarray],
    focus: list[np.ndarray],
    samples: np.ndarray,
    side: int = MEASURING_GRID,
) -> np.ndarray:
    """(points and two blurs, 2, samples) in pixels. Each pair is before and after."""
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
