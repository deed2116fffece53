"""The band that a fitted curve must stay inside, on the samples and halfway between them."""

from dataclasses import dataclass

import numpy as np

# Halfway between two samples a curve may leave their range by this many tolerances. Empirical: less costs
# keys on noisy takes, and from two on the overshoot shows in motion blur.
HALFWAY_SLACK = 1.8
# Extra tolerances allowed around the midpoint for curves that must stay in step; see halfway_band.
# Empirical: less costs keys, more lets a limb swing between frames.
IN_STEP_SLACK = 0.25
# The next three are safety margins for rounding.
# Time steps that differ by less than this share count as even; float32 frame numbers are inexact.
EVEN_STEPS = 0.01
# The packed band is this much narrower than the band, for the solver's own rounding.
ROUNDING = 1e-6
# Of a band's width: a value this far from its edges is inside the packed band too.
CLEARANCE = 1e-4


@dataclass(frozen=True)
class Band:
    """The lowest and highest value allowed at each sample, both (dimensions, ..., samples)."""

    low: np.ndarray
    high: np.ndarray

    @property
    def half_width(self) -> np.ndarray:
        return (self.high - self.low) / 2

    def admitting(self, samples: np.ndarray, values: np.ndarray) -> "Band":
        """Widened so that it has these values (dimensions, len(samples)) clearly inside."""
        low, high = self.low.copy(), self.high.copy()
        margin = CLEARANCE * (high[:, samples] - low[:, samples])
        low[:, samples] = np.minimum(low[:, samples], values - margin)
        high[:, samples] = np.maximum(high[:, samples], values + margin)
        return Band(low, high)


@dataclass(frozen=True)
class PackedBand:
    """Curves laid end to end: samples at the even positions, halfway points at the odd ones."""

    times: np.ndarray  # (2 * samples,), starting again for each curve
    centre: np.ndarray  # (dimensions, 2 * samples)
    inverse_tolerance: np.ndarray  # like centre: one over the half-width
    evenly_spaced: bool  # within each curve
    # In steps. Empirical: longer pieces nearly always have enough samples to keep them from ringing.
    longest_with_halfway_points: float = 4
    degree: int = 3  # of the pieces: 3, or 1 for linear keys


def second_differences(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The change of slope at each inner sample, times the shorter of its two steps."""
    steps = times[1:] - times[:-1]
    chords = (values[..., 1:] - values[..., :-1]) / steps
    return (chords[..., 1:] - chords[..., :-1]) * np.minimum(steps[:-1], steps[1:])


def halfway_band(times: np.ndarray, values: np.ndarray, band: Band, smooth_at: np.ndarray | None) -> Band:
    """The interval that a curve must stay in halfway between each two samples, so that it cannot ring.

    `times` is (samples,), `values` and `band` are (dimensions, tracks, samples), and the result has one
    sample fewer. The interval is the range of the two samples, widened by HALFWAY_SLACK tolerances and by
    the height of a smooth peak. The rule is this project's own.

    The curves of one transform must also stay in step: each could keep to its range while one is early and
    another late, which can swing a whole limb. For those, `smooth_at` (tracks, samples) narrows the
    interval: around a parabola's midpoint between two marked samples, and around the chord's elsewhere.
    """
    second_diffs = np.zeros_like(values)
    if len(times) > 2:
        second_diffs[..., 1:-1] = second_differences(times, values)
        second_diffs[..., 0], second_diffs[..., -1] = second_diffs[..., 1], second_diffs[..., -2]
    before, after = second_diffs[..., :-1], second_diffs[..., 1:]
    # A parabola's midpoint is off its chord by an eighth of the second difference; twice that is allowed.
    # Taking the smaller of the two gives a jump or a corner, where only one is large, no allowance.
    least_diff = np.minimum(np.abs(before), np.abs(after))
    peak, width = least_diff / 4, band.half_width
    slack = HALFWAY_SLACK * np.minimum(width[..., :-1], width[..., 1:])
    low = np.minimum(values[..., :-1], values[..., 1:]) - slack
    high = np.maximum(values[..., :-1], values[..., 1:]) + slack
    # Clip to the band's extremes, such as a floor, but always allow the chord of two allowed values.
    line_low, line_high = ((edge[..., :-1] + edge[..., 1:]) / 2 for edge in (band.low, band.high))
    low = np.minimum(np.maximum(low, band.low.min(axis=-1, keepdims=True)), line_low) - peak
    high = np.maximum(np.minimum(high, band.high.max(axis=-1, keepdims=True)), line_high) + peak
    if smooth_at is None:
        return Band(low, high)
    # Only similar second differences predict the midpoint. At a glitch, use the chord.
    steady = np.abs(before - after) <= least_diff
    steady &= smooth_at[..., :-1] & smooth_at[..., 1:]
    midpoint_offset = np.copysign(least_diff / 8, before) * steady
    margin = IN_STEP_SLACK * (line_high - line_low) / 2
    low = np.maximum(low, line_low - midpoint_offset - margin)
    return Band(low, np.minimum(high, line_high - midpoint_offset + margin))


def pack_band(times: np.ndarray, band: Band, halfway: Band, chosen: np.ndarray) -> PackedBand:
    """Interleave a band (dimensions, tracks, samples) with its halfway band, on some samples end to end."""
    positions = (2 * chosen[:, None] + [0, 1]).ravel()

    def interleave(samples: np.ndarray, between: np.ndarray) -> np.ndarray:
        both = np.repeat(samples, 2, axis=-1)
        both[..., 1:-1:2] = between
        return both.reshape(len(both), -1).take(positions % both[0].size, axis=1)

    low, high = interleave(band.low, halfway.low), interleave(band.high, halfway.high)
    steps = np.diff(times)
    all_times = interleave(times[None], times[:-1] + steps / 2)[0]  # they repeat for each track
    even = bool(np.ptp(steps) < EVEN_STEPS * steps[0])
    # The band of a curve that moves nothing is infinite, and any centre will do.
    centre = np.add(low, high, out=np.zeros_like(low), where=np.isfinite(high - low)) / 2
    return PackedBand(all_times, centre, (2 + ROUNDING) / (high - low), even)


def join_bands(bands: list[PackedBand]) -> PackedBand:
    return PackedBand(
        np.concatenate([packed.times for packed in bands]),
        np.concatenate([packed.centre for packed in bands], axis=1),
        np.concatenate([packed.inverse_tolerance for packed in bands], axis=1),
        all(packed.evenly_spaced for packed in bands),
    )
