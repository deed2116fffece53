"""Repair the faults and remove the jitter of properties that were sampled together."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..base.arrays import stretches
from ..base.rotations import to_matrices, to_quaternions
from ..base.take import LOCATION, OTHER, is_rotation
from .faults import LONG, Fault, Twins, find_drop_outs, find_flips, find_swaps
from .glitches import (
    LONGEST_GLITCH,
    bridged,
    find_cuts,
    find_holds,
    is_end_spike,
    score_glitches,
    score_jumps,
)
from .orientations import nearest_notation, rejoined, turned, unrolled, without_false_wraps
from .smoothing import FLAT, estimate_noise, find_coupled, find_jitter, in_long_runs, smooth
from .timeline import Timeline

# Empirical, from CMU takes with known noise: order 3 or more rounds cost time and gain little.
_ORDER, _ROUNDS = 2, 3
# The longest fault that is repaired, in seconds.
LONGEST_FAULT = 1.25
# Empirical, from CMU takes as captured, and from game clips. The score that a spike needs where joints twitch
# together, and the rate below which a flick of a foot looks like one.
_COUPLED_SPIKE, _SPIKE_RATE = 2.5, 24
# Likewise. A fault in motion without jitter is this many times that quantile of the take's corners.
_CONTRAST, _USUAL = 3.0, 0.97
# A shape key that rises by this much, and no higher than this, blinks. From Live Link Face capture.
_BLINK_HEIGHT, _BLINK_TOP = 0.25, 1.1


class Capture:
    """The properties of one rig, which share evidence on noise and cuts, and may share one filter.

    Args:
        times: Shape (samples,), strictly increasing, in any unit; at least `FEWEST_SAMPLES`.
        properties: Pairs of a kind and finite values (components, samples). The kind is "LOCATION",
            "SCALE", "OTHER" or a mode of `core.rotations`; rotations are continuous.
        loop: The last sample is the first of the next cycle, plus any travel.
    """

    def __init__(
        self, times: np.ndarray, properties: list[tuple[str, np.ndarray]], loop: bool = False
    ) -> None:
        self._timeline, self._properties = Timeline(times, loop), properties
        self._times = self._timeline.crop(self._timeline.times)
        self._kinds = [kind for kind, _ in properties]
        self.noisy = find_jitter(self._times, properties)
        self._coupled = np.array(
            [is_rotation(kind) or (kind, len(values)) == (LOCATION, 3) for kind, values in properties]
        )
        self._coupled &= self.noisy.any()
        if alike := [properties[index] for index in np.flatnonzero(self._coupled)]:
            curves = [unrolled(to_quaternions(*each)) if is_rotation(each[0]) else each[1] for each in alike]
            rotations = np.array([is_rotation(kind) for kind, _ in alike])
            self._coupled[self._coupled] = find_coupled(self._times, np.array(curves), rotations)

    def find_faults(self, twins: list[Twins], rate: float) -> list[Fault]:
        """At `rate` samples a second. Each kind is sought with the earlier ones mended."""
        longest = round(LONGEST_FAULT * rate)

        def limited(faults: list[Fault]) -> list[Fault]:
            return [
                Fault(LONG, each.index, each.start, each.stop) if each.stop - each.start > longest else each
                for each in faults
            ]

        found = limited(find_drop_outs(self.mended([]), self.noisy))
        found += find_swaps(self._points(self.mended(found)), twins, longest) if twins else []
        for index, (kind, values) in enumerate(zip(self._kinds, self.mended(found), strict=True)):
            found += limited(find_flips(index, to_quaternions(kind, values))) if is_rotation(kind) else []
        found += self._find_spikes(self.mended(found), max(1, _SPIKE_RATE / rate))
        found = [fault for fault in found if not self._is_blink(fault)]
        return found if self.noisy.all() or not found else self._outstanding(found)

    def _outstanding(self, faults: list[Fault]) -> list[Fault]:
        """Without jitter, motion may be an animator's. A fault must then dwarf the take's other corners."""
        corners = np.array([np.abs(np.diff(each, 2)).max(axis=0) for each in self._points(self.mended([]))])
        inside = [(each.index, slice(max(each.start - 2, 0), each.stop)) for each in faults]
        others, rotations = corners.copy(), np.array([is_rotation(kind) for kind in self._kinds])
        for where in inside:
            others[where] = 0
        limits = [
            _CONTRAST * np.quantile(others[rotations == each].max(axis=0, initial=FLAT), _USUAL)
            for each in (0, 1)
        ]
        clear = {
            (fault.start, fault.stop)
            for fault, where in zip(faults, inside, strict=True)
            if corners[where].max(initial=0) > limits[int(rotations[fault.index])]
        }
        return [each for each in faults if self.noisy[each.index] or (each.start, each.stop) in clear]

    def mended(self, faults: list[Fault]) -> list[np.ndarray]:
        """The values with flips and swaps undone, and with straight lines across the missing samples."""
        results, missing = [values for _, values in self._properties], self.missing(faults)
        for fault in faults:
            if fault.quaternions is not None:
                kind, values = self._kinds[fault.index], results[fault.index].copy()
                inside, steps = slice(fault.start, fault.stop), np.arange(1, len(self._times))
                values[:, inside] = nearest_notation(kind, fault.quaternions, values[:, [fault.start - 1]])
                results[fault.index] = rejoined(kind, values, (steps >= fault.start) & (steps <= fault.stop))
        for index in np.flatnonzero(missing.any(axis=1)):
            kind, values, gaps = self._kinds[index], results[index], missing[index]
            values = without_false_wraps(kind, values, gaps) if is_rotation(kind) else values
            results[index] = near = self._bridged(values, gaps, kind == "QUATERNION")
            if is_rotation(kind):
                # Near gimbal lock, a straight line between angles swings wide.
                arcs = to_quaternions("QUATERNION", self._bridged(to_quaternions(kind, values), gaps, True))
                arcs = nearest_notation(kind, arcs[:, gaps], near[:, gaps])
                near[:, gaps] = np.where(np.abs(arcs - near[:, gaps]) < FLAT / 100, near[:, gaps], arcs)
        return results

    def _bridged(self, values: np.ndarray, gaps: np.ndarray, are_quaternions: bool) -> np.ndarray:
        timeline, sign = self._timeline, -1 if are_quaternions and values[:, 0] @ values[:, -1] < 0 else 1
        return timeline.crop(
            bridged(timeline.times, timeline.extend(values, sign), timeline.extend_mask(gaps))
        )

    def missing(self, faults: list[Fault]) -> np.ndarray:
        """The samples (properties, n) that the faults leave without a value."""
        mask = np.zeros((len(self._kinds), len(self._times)), bool)
        for fault in faults:
            mask[fault.index, fault.start : fault.stop] |= fault.kind in ("SPIKE", "DROP_OUT")
        return mask

    def smoothed(self, mended: list[np.ndarray], missing: np.ndarray, jitter: float) -> list[np.ndarray]:
        """Without jitter, and with curves across the missing samples. Impacts, cuts and holds stay.

        `jitter` multiplies the width of the smoothing. Above 1, it applies even where none was found.
        """
        timeline, wanted = self._timeline, self.noisy | (jitter > 1)
        if not (wanted.any() or missing.any()):
            return mended
        cuts = find_cuts(self._scores(score_jumps, self._points(mended)), mended)
        for index, values in enumerate(mended):
            if self._kinds[index] == OTHER and np.abs(values).max() < _BLINK_TOP:
                cuts[index] |= np.abs(np.diff(values)).max(axis=0) > _BLINK_HEIGHT
        cuts &= ~(missing[:, 1:] | missing[:, :-1])
        channels = [
            FilterCurves(timeline, *each) for each in zip(self._kinds, mended, missing, cuts, strict=True)
        ]
        owners = np.repeat(np.arange(len(channels)), [len(channel.curves) for channel in channels])
        curves = np.concatenate([channel.curves for channel in channels])
        pinned = np.concatenate([channel.pinned for channel in channels])
        deviations, moving = (
            np.zeros(len(curves)),
            ~pinned.all(axis=1) & (wanted | missing.any(axis=1))[owners],
        )
        if moving.any():
            rows, pinned = owners[moving], pinned[moving]
            usable = in_long_runs(~pinned) & ~in_long_runs(missing[rows], LONGEST_GLITCH) & wanted[rows, None]
            noise = estimate_noise(self._times, curves[moving], usable, cuts[rows], _ORDER)
            result = smooth(
                timeline.times,
                timeline.extend(curves[moving]),
                replace(noise, profile=timeline.extend_mask(noise.profile)),
                order=_ORDER,
                rounds=_ROUNDS,
                amount=jitter or 1,
                missing=timeline.extend_mask(missing[rows]),
                pinned=timeline.extend_mask(pinned),
                cuts=timeline.extend_mask(cuts[rows]),
                coupled=self._coupled[rows],
            )
            curves[moving], deviations[moving] = (
                np.where(pinned, curves[moving], timeline.crop(result)),
                noise.deviation,
            )
        results = []
        for index, channel in enumerate(channels):
            values = channel.values(curves[owners == index], deviations[owners == index])
            results.append(np.where(missing[index] | (wanted[index] and jitter > 0), values, mended[index]))
        return results

    def _points(self, properties: list[np.ndarray]) -> list[np.ndarray]:
        """Rotations as matrices, which have no sign flips, wraps or gimbal lock."""
        pairs = zip(self._kinds, properties, strict=True)
        return [
            to_matrices(kind, values).reshape(9, -1) if is_rotation(kind) else values
            for kind, values in pairs
        ]

    def _scores(
        self, score: Callable[[np.ndarray, np.ndarray, float], np.ndarray], points: list[np.ndarray]
    ) -> np.ndarray:
        """Properties of one size are scored in one call."""
        timeline, scores = self._timeline, dict[int, np.ndarray]()
        for size in {len(values) for values in points}:
            alike = [index for index, values in enumerate(points) if len(values) == size]
            found = score(timeline.times, timeline.extend(np.array([points[index] for index in alike])), FLAT)
            scores |= zip(alike, timeline.crop(found), strict=True)
        return np.array([scores[index] for index in range(len(points))])

    def _find_spikes(self, properties: list[np.ndarray], caution: float) -> list[Fault]:
        points, least = self._points(properties), caution * np.where(self._coupled, _COUPLED_SPIKE, 1)
        spikes = self._scores(score_glitches, points) > least[:, None]
        if self._timeline.loop:
            spikes[:, 0] = spikes[:, -1] = spikes[:, 0] | spikes[:, -1]
        elif (lone := self.noisy & ~self._coupled).any():
            jumps = self._scores(
                score_jumps, [bridged(self._times, *each) for each in zip(points, spikes, strict=True)]
            )
            spikes[:, 0], spikes[:, -1] = lone & is_end_spike(jumps[:, 0]), lone & is_end_spike(jumps[:, -1])
        runs = [(index, *run) for index, mask in enumerate(spikes) for run in stretches(mask).tolist()]
        return [Fault("SPIKE", *run) for run in runs]

    def _is_blink(self, fault: Fault) -> bool:
        """A weight that rises for a moment; or without jitter, any short move out of a hold."""
        kind, values = self._properties[fault.index]
        before, top = (
            values[:, max(fault.start - 2, 0) : fault.start],
            values[:, fault.start : fault.stop].max(),
        )
        rises = kind == OTHER and values[:, fault.start - 1].max() + _BLINK_HEIGHT < top < _BLINK_TOP
        return rises or not (fault.kind != "SPIKE" or self.noisy[fault.index] or np.diff(before).any())


class FilterCurves:
    """One property as curves that a linear filter can work on, and the way back.

    Attributes:
        curves: What to smooth, shape (curves, n).
        pinned: The values of `curves` that must not change.
    """

    def __init__(
        self, timeline: Timeline, kind: str, values: np.ndarray, glitches: np.ndarray, cuts: np.ndarray
    ) -> None:
        self._timeline, self._kind, self._values, self._glitches = timeline, kind, values, glitches
        self._held = find_holds(timeline, values, cuts)
        self._quaternions: np.ndarray | None = None
        self.curves, self.pinned = self._values, self._held
        if self._needs_quaternions():
            self._quaternions = to_quaternions(kind, values)
            self.curves = unrolled(self._quaternions)
            self.pinned = self._held.all(axis=0) | (np.ptp(self.curves, axis=1, keepdims=True) < FLAT)

    def values(self, smoothed: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The property's values for smoothed `curves`, whose noise has these deviations."""
        changes = smoothed - self.curves
        if self._timeline.loop:
            changes[:, -1] = changes[:, 0]
        if self._quaternions is not None:
            return self._rotations(self._quaternions, changes)
        # The ends of a weight's range are usually hard limits. Elsewhere, a glitch may hide a true peak.
        low, high = self._values.min(axis=1, keepdims=True), self._values.max(axis=1, keepdims=True)
        margin = 0 if self._kind == OTHER else noise[:, None] + self._glitches * (high - low) / 2
        return np.clip(self._values + changes, low - margin, high + margin)

    def _needs_quaternions(self) -> bool:
        """With a fixed axis or a flat Euler angle, the other angles are sound coordinates of the joint."""
        flat = np.asarray(self._held.all(axis=1))
        if self._kind == "QUATERNION":
            return True
        return is_rotation(self._kind) and not (flat[1:].all() if self._kind == "AXIS_ANGLE" else flat.any())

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
        return np.where(unchanged | held | flat, self._values, result)


def _with_held(quaternions: np.ndarray, source: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Unit quaternions with the source's held components; the others are scaled to make up the length."""
    room = 1 - np.sum(source**2 * held, axis=0)
    free = np.sum(quaternions**2 * ~held, axis=0)
    # In a tiny rotation w is constant only by rounding, and does not tell the length of the rest.
    scale = np.sqrt(np.where(free > 1e-4, np.maximum(room, 0) / np.maximum(free, 1e-4), 1))
    return np.where(held, source, quaternions * scale)
