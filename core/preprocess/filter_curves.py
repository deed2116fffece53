"""A property as the plain curves that the smoother works on, and back in its notation."""

import numpy as np

from ..rotations import continuous, to_quaternions
from ..take import is_rotation
from .events import FLAT, find_holds
from .glitches import bridged
from .orientations import nearest_notation, turned, unrolled, without_false_wraps
from .timeline import Timeline


class FilterCurves:
    """One property, with straight lines across its glitches.

    Attributes:
        source: Its values, less any false wrap that a glitch left.
        curves: What to smooth, shape (curves, n).
        pinned: The values of `curves` that must not change.
    """

    def __init__(
        self, timeline: Timeline, kind: str, values: np.ndarray, glitches: np.ndarray, cuts: np.ndarray
    ) -> None:
        self._timeline, self._kind, self._glitches = timeline, kind, glitches
        if is_rotation(kind) and glitches.any():
            values = without_false_wraps(kind, values, glitches)
        self.source = values
        self._values = self._bridged(values, kind == "QUATERNION")
        self._held = find_holds(timeline, self._values, cuts)
        self._quaternions: np.ndarray | None = None
        self.curves, self.pinned = self._values, self._held
        if self._needs_quaternions():
            self._quaternions = to_quaternions("QUATERNION", self._bridged(self._units(), True))
            self.curves = unrolled(self._quaternions)
            self.pinned = self._held.all(axis=0) | (np.ptp(self.curves, axis=1, keepdims=True) < FLAT)

    def values(self, smoothed: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The property's values for smoothed `curves`, whose noise has these deviations."""
        if self._quaternions is None:
            values = self._within_range(smoothed, noise)
        else:
            changes = smoothed - self.curves
            if self._timeline.loop:
                changes[:, -1] = changes[:, 0]
            values = self._rotations(self._quaternions, changes)
        if self._timeline.loop:
            self._close(values)
        return values

    def noise(self, deviations: np.ndarray) -> np.ndarray:
        """For each component, from the deviations of `curves`."""
        if self._quaternions is None:
            return deviations
        if self._kind == "QUATERNION":
            # A small turn about axis k moves component c in proportion to component c xor k.
            squares = np.mean(self._quaternions**2, axis=1)[np.arange(4)[:, None] ^ np.arange(1, 4)]
            return np.sqrt(squares @ deviations**2) / 2
        return np.full(4, np.sqrt(np.mean(deviations**2))) if self._kind == "AXIS_ANGLE" else deviations

    def _needs_quaternions(self) -> bool:
        """With a fixed axis or a flat Euler angle, the other angles are sound coordinates of the joint."""
        flat = np.asarray(self._held.all(axis=1))
        if self._kind == "QUATERNION":
            return True
        return is_rotation(self._kind) and not (flat[1:].all() if self._kind == "AXIS_ANGLE" else flat.any())

    def _units(self) -> np.ndarray:
        """Unit quaternions, with signs that are continuous across the glitches."""
        units = to_quaternions(self._kind, self.source)
        if self._kind != "QUATERNION" and self._glitches.any():
            units[:, ~self._glitches] = continuous("QUATERNION", units[:, ~self._glitches])
        return units

    def _bridged(self, values: np.ndarray, are_quaternions: bool) -> np.ndarray:
        if not self._glitches.any():
            return values
        timeline = self._timeline
        sign = -1.0 if are_quaternions and values[:, 0] @ values[:, -1] < 0 else 1.0
        glitches = timeline.extend_mask(self._glitches)
        return timeline.crop(bridged(timeline.times, timeline.extend(values, sign), glitches))

    def _within_range(self, smoothed: np.ndarray, noise: np.ndarray) -> np.ndarray:
        # The ends of a weight's range are usually hard limits. Elsewhere, a glitch may hide a true peak.
        low, high = self._values.min(axis=1, keepdims=True), self._values.max(axis=1, keepdims=True)
        margin = 0 if self._kind == "OTHER" else noise[:, None] + self._glitches * (high - low) / 2
        return np.clip(smoothed, low - margin, high + margin)

    def _rotations(self, quaternions: np.ndarray, changes: np.ndarray) -> np.ndarray:
        result = turned(quaternions, changes)
        unchanged = ~changes.any(axis=0) & ~self._glitches
        if self._kind == "QUATERNION":
            result = _with_held(result, to_quaternions("QUATERNION", self._values), self._held)
            unit = np.abs(np.linalg.norm(self._values, axis=0) - 1) < 1e-6
            return np.where((unchanged | self._held.all(axis=0)) & unit, self._values, result)
        result = nearest_notation(self._kind, result, self._values)
        # Part of an axis cannot be held without changing the axis's length.
        held = self._held.all(axis=0) if self._kind == "AXIS_ANGLE" else self._held
        flat = self._held.all(axis=1, keepdims=True)
        result = np.where(unchanged | held | flat, self._values, result)
        if self._kind == "AXIS_ANGLE":
            return result
        # Near gimbal lock, the notation nearest to a noisy source can jump where the rotation does not.
        rejoined = continuous(self._kind, result, np.abs(np.diff(self._values)).max(axis=0) <= np.pi)
        return (
            rejoined if np.array_equal(rejoined[:, -1], result[:, -1]) or not self._timeline.loop else result
        )

    def _close(self, values: np.ndarray) -> None:
        """Give the seam, in place, exactly the travel that it had."""
        first, last = self.source[:, 0], self.source[:, -1]
        if self._quaternions is None and not np.array_equal(values[:, [0, -1]], self.source[:, [0, -1]]):
            values[:, -1] = values[:, 0] + (last - first)
        elif np.array_equal(last, first):
            values[:, -1] = values[:, 0]
        elif self._kind == "QUATERNION" and np.array_equal(last, -first):
            values[:, -1] = -values[:, 0]


def _with_held(quaternions: np.ndarray, source: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Unit quaternions with the source's held components; the others are scaled to make up the length."""
    room = 1 - np.sum(source**2 * held, axis=0)
    free = np.sum(quaternions**2 * ~held, axis=0)
    # In a tiny rotation w is constant only by rounding, and does not tell the length of the rest.
    scale = np.sqrt(np.where(free > 1e-4, np.maximum(room, 0) / np.maximum(free, 1e-4), 1))
    return np.where(held, source, quaternions * scale)
