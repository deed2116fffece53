"""Turn stretches that are at rest within noise, such as a settled rigid body's, into exact holds."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from ..masks import padded, stretches
from .features import HOLD_CONTRAST
from .stack import TrackStack

# The numbers are empirical, on damped oscillations with added noise. A rest lasts this many samples or more.
SHORTEST_REST = 13
# Its range, in tolerances, is under the first of these even without noise, and never over the second.
QUIET_RANGE, NOISY_RANGE = 0.05, 0.4
# Noise has a range of up to this many mean second differences. A slow drift has far more.
RANGE_PER_ROUGHNESS = 2.5
# A whole rest may have this many times the range of its shortest stretch.
WHOLE_RANGE = 2


def with_level_rests(stack: TrackStack) -> TrackStack:
    """A quaternion rests only as a whole. With one component held, its unit length would bend the others."""
    levelled = level_rests(stack.values, stack.band.half_width)
    for number, track in enumerate(stack.tracks):
        for group in map(list, track.unit_groups):
            is_level = padded((np.diff(levelled[group, number]) == 0).all(axis=0))
            at_rest = is_level[1:] | is_level[:-1]
            levelled[group, number] = np.where(at_rest, levelled[group, number], stack.values[group, number])
    return replace(stack, values=levelled)


def level_rests(values: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """The values (..., samples), with each rest at one level, less than half a tolerance from any of them."""
    count, half = values.shape[-1], SHORTEST_REST // 2
    if count <= SHORTEST_REST:
        return values
    curves, tolerance = values.reshape(-1, count), tolerance.reshape(-1, count)
    extent = maximum_filter1d(curves, SHORTEST_REST) - minimum_filter1d(curves, SHORTEST_REST)
    roughness = uniform_filter1d(np.abs(np.diff(curves, 2)), SHORTEST_REST - 2)
    allowed = np.zeros_like(extent)
    allowed[:, 1:-1] = RANGE_PER_ROUGHNESS * roughness
    allowed = allowed.clip(QUIET_RANGE * tolerance, NOISY_RANGE * tolerance)
    quiet = extent <= allowed
    quiet[:, :half] = quiet[:, -half:] = False
    # Noise makes gaps in a long rest, so quiet windows that overlap are joined.
    resting = np.zeros((len(curves), count + 1), bool)
    resting[:, :-1] = maximum_filter1d(quiet, SHORTEST_REST)
    levelled = curves.copy()
    for start, stop in stretches(resting.ravel()).tolist():
        row, first = divmod(start, count + 1)
        last, curve = first + stop - start, curves[row]
        rest, least = curve[first:last], tolerance[row, first:last].min()
        limit = min(WHOLE_RANGE * allowed[row, first:last][quiet[row, first:last]].max(), NOISY_RANGE * least)
        # A smooth turning point is level for a moment too, but has little motion around it.
        around = curve[max(0, first - len(rest)) : last + len(rest)]
        if 0 < np.ptp(rest) <= limit and np.ptp(around) > HOLD_CONTRAST * least:
            # The curve's first and last values are kept.
            levelled[row, first:last] = (
                rest[0] if first == 0 else rest[-1] if last == count else np.median(rest)
            )
    return levelled.reshape(values.shape)
