"""Removing jitter and glitches from all the properties of a take at once."""

from dataclasses import dataclass

import numpy as np

from ..base.rotations import continuous, to_quaternions
from ..base.take import is_rotation
from .events import FLAT, find_events, find_holds, in_long_runs
from .glitches import SHORTEST_CURVE, bridged
from .orientations import nearest_notation, turned, unrolled, without_false_wraps
from .smoothing import FEWEST_SAMPLES, estimate_noise, smooth
from .timeline import Timeline

# Empirical, from CMU takes with known noise: order 3 or more rounds cost time and gain little.
_ORDER, _ROUNDS = 2, 3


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


@dataclass(frozen=True)
class Cleaned:
    """One property after cleaning.

    Attributes:
        values: Shape (components, samples), in the source's notation.
        glitches: Shape (samples,), True where a sample was repaired.
        cuts: Shape (samples - 1,), True where a step is a jump that was kept.
        noise: The estimated standard deviation of each component. For Euler angles that all move, and for
            an angle with a moving axis, it is in radians about the local axes, which gimbal lock spares.
    """

    values: np.ndarray
    glitches: np.ndarray
    cuts: np.ndarray
    noise: np.ndarray


def clean_properties(
    times: np.ndarray,
    properties: list[tuple[str, np.ndarray]],
    *,
    jitter: float,
    spikes: bool,
    loop: bool = False,
) -> list[Cleaned]:
    """Repair glitches and smooth noise away, keeping impacts, cuts, holds and flat curves.

    Args:
        times: Shape (samples,), strictly increasing, in any unit.
        properties: Pairs of a kind and finite values (components, samples). The kind is "LOCATION",
            "SCALE", "OTHER" or a mode of `core.rotations`; rotations are continuous. Pass a whole rig in one
            call, and no more: its properties share evidence on cuts and noise, and may share one filter.
        jitter: Multiplies the width of the smoothing. With 0, samples that are not glitches stay bit for
            bit, unless a glitch left a false whole turn or change of sign in them.
        spikes: Whether to repair glitches.
        loop: The last sample is the first of the next cycle, plus any travel.

    `events` finds the glitches, cuts and holds, `noise` how much to smooth, and `whittaker` does so.
    Curves of fewer than 8 samples come back as they are, and those of fewer than 12 are not smoothed.
    """
    count = len(times)
    properties = [(kind, np.array(values, dtype=np.float64)) for kind, values in properties]
    if count < SHORTEST_CURVE or not properties:
        return [
            Cleaned(values, np.zeros(count, bool), np.zeros(max(count - 1, 0), bool), np.zeros(len(values)))
            for _, values in properties
        ]
    timeline = Timeline(np.asarray(times, dtype=np.float64), loop)
    glitches, cuts, coupled = find_events(timeline, properties, spikes)
    channels = [
        FilterCurves(timeline, kind, values, glitches[index], cuts[index])
        for index, (kind, values) in enumerate(properties)
    ]

    owners = np.repeat(np.arange(len(channels)), [len(group.curves) for group in channels])
    curves = np.concatenate([group.curves for group in channels])
    pinned = np.concatenate([group.pinned for group in channels])
    deviations = np.zeros(len(curves))
    moving = ~pinned.all(axis=1)
    if moving.any():
        rows = owners[moving]
        curves[moving], deviations[moving] = _smoothed(
            timeline, curves[moving], pinned[moving], glitches[rows], cuts[rows], coupled[rows], jitter
        )

    results = []
    for index, group in enumerate(channels):
        noise = deviations[owners == index]
        values = group.values(curves[owners == index], noise)
        if jitter == 0:
            values = np.where(glitches[index], values, group.source)
        results.append(Cleaned(values, glitches[index], cuts[index], group.noise(noise)))
    return results


def _smoothed(
    timeline: Timeline,
    curves: np.ndarray,
    pinned: np.ndarray,
    glitches: np.ndarray,
    cuts: np.ndarray,
    coupled: np.ndarray,
    jitter: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed curves, and the deviations of their noise."""
    # A short move between two holds, such as a blink, is as rough as noise.
    usable = in_long_runs(~pinned, FEWEST_SAMPLES)
    noise = estimate_noise(timeline.crop(timeline.times), curves, usable, cuts, _ORDER)
    smoothed = smooth(
        timeline.times,
        timeline.extend(curves),
        noise,
        order=_ORDER,
        rounds=_ROUNDS,
        amount=jitter,
        missing=timeline.extend_mask(glitches),
        pinned=timeline.extend_mask(pinned),
        cuts=timeline.extend_mask(cuts),
        coupled=coupled,
    )
    return np.where(pinned, curves, timeline.crop(smoothed)), noise.deviation
