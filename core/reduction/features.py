"""Find what an animator would notice if it were lost: holds, rests, corners, cuts and peaks.

Values and tolerances have the dimensions on their first axis, and the samples on their last.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from ..base.arrays import on_samples, padded, stretches
from .band import Band, second_differences
from .segments import Segments, ranges
from .track import Style, TrackStack, end_to_end

# These thresholds are empirical. Lower ones take noise for features, which costs keys; higher ones let the
# fit round real features off.
SHORTEST_HOLD = 2  # steps
# Slow motion stored with few digits is a staircase of equal values. Unlike a stair, a hold has motion of
# this many tolerances nearby, within its own length on either side.
HOLD_CONTRAST = 4.0
LONG_REST = 12  # steps; this long at a curve's lowest or highest value is a hold in any case
# A corner's second difference is this many times those near it, and at least this many tolerances.
CORNER_CONTRAST = 6.0
CORNER_SIZE = 1.5
CORNER_REACH = 3  # samples on each side that count as near
# A major peak stands out by this share of the curve's range, and by this many tolerances.
PEAK_SHARE = 0.1
PEAK_SIZE = 4.0
# Not tuned: a quaternion's size. A track with more dimensions is a pose, which holds only as a whole.
LARGEST_PROPERTY = 4
# The numbers are empirical, on damped oscillations with added noise. A rest lasts this many samples or more.
SHORTEST_REST = 13
# Its range, in tolerances, is under the first of these even without noise, and never over the second.
QUIET_RANGE, NOISY_RANGE = 0.05, 0.4
# Noise has a range of up to this many mean second differences. A slow drift has far more.
RANGE_PER_ROUGHNESS = 2.5
# A whole rest may have this many times the range of its shortest stretch.
WHOLE_RANGE = 2
# Bounds the solver's memory: a track with more values is split evenly, unless it has under NEVER_CUT
# samples. Empirical: each split forces a key.
MOST_VALUES_IN_A_SPAN, NEVER_CUT = 1 << 16, 256


def find_features(stack: TrackStack) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the steps in holds and the samples at corners, by dimension to bound the memory."""
    values, tolerance = stack.values, stack.band.half_width
    held = np.array(list(map(_find_holds, values, tolerance)))
    if len(held) > LARGEST_PROPERTY:
        held &= held.all(axis=0)
    return held, np.array([_find_corners(stack.times, *pair) for pair in zip(values, tolerance, strict=True)])


def without_kinks(corners: np.ndarray, handles: str) -> np.ndarray:
    """Without isolated corners, so that handles break only beside a straight step."""
    beside = padded(corners)
    beside[..., [1, -2]] = True
    paired = corners & (beside[..., :-2] | beside[..., 2:])
    if handles != "AUTO":
        return paired
    # A corner becomes a straight step. The search finds those by itself, but a C2 spline would ring.
    return corners | on_samples((corners & ~paired).any(axis=0)[:, :-1])


def cut_into_spans(stack: TrackStack, held: np.ndarray, corners: np.ndarray, style: Style) -> Segments:
    """Spans that start and end on the source's values, smoothly except at corners."""
    times, values = stack.times, end_to_end(stack.values)
    anchored = np.logical_or.reduce(corners)
    anchored[:, 1:-1] |= (held[..., 1:] != held[..., :-1]).any(axis=0)
    longest = max(NEVER_CUT, MOST_VALUES_IN_A_SPAN // len(values))
    anchored[:, np.linspace(0, len(times) - 1, len(times) // longest + 2, dtype=np.intp)] = True
    end_slopes = np.empty((2, len(values), len(anchored)))
    for index, track in enumerate(stack.tracks):
        anchored[index, track.kept] = True
        end_slopes[..., index] = track.end_slopes
        if style.handles == "AUTO" and track.standalone:
            # Blender lays the automatic handles of a curve's first and last key flat.
            np.nan_to_num(end_slopes[..., index], copy=False)
    anchors = np.flatnonzero(anchored)

    owner, sample = np.divmod(anchors, len(times))
    # Which anchors have a sample before them, and which have one after them, in their track.
    back, on = sample > 0, sample < len(times) - 1
    before, here, after = values[:, anchors - back], values[:, anchors], values[:, anchors + on]
    slopes = (after - before) / (times[sample + on] - times[sample - back])
    slopes[np.sign(after - here) != np.sign(here - before)] = 0
    slopes[corners[:, owner, sample] | style.breaks_keys] = np.nan
    slopes[:, ~back], slopes[:, ~on] = end_slopes
    flat = held[:, owner[on], sample[on]]
    ends = [np.where(flat, 0, slopes[:, on]), here[:, on], here[:, back], np.where(flat, 0, slopes[:, back])]
    return Segments(anchors[on], anchors[back], np.array(ends).transpose(0, 2, 1))


def _find_holds(curves: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Which steps (curves, samples - 1) belong to a stretch of exactly equal values."""
    count = curves.shape[1]
    # A last step that is never level keeps the curves apart when they are laid end to end.
    level = padded(curves[:, 1:] == curves[:, :-1])[:, 1:]
    first, last = stretches(level.ravel()).T
    first, last = (ends[last - first >= SHORTEST_HOLD] for ends in (first, last))
    if not len(first):
        return np.zeros_like(level[:, :-1])
    length, row, flat = last - first, first // count, np.append(curves, 0)
    around = np.maximum(first - length, row * count), np.minimum(last + length + 1, (row + 1) * count)
    bounds = np.stack(around, axis=1).ravel()
    motion = (np.maximum.reduceat(flat, bounds) - np.minimum.reduceat(flat, bounds))[::2]
    is_extreme = (flat[first] == curves.min(axis=1)[row]) | (flat[first] == curves.max(axis=1)[row])
    real = (motion > HOLD_CONTRAST * tolerance.take(first)) | ((length >= LONG_REST) & is_extreme)
    held = np.zeros(curves.size, bool)
    held[ranges(first[real], length[real])] = True
    return held.reshape(curves.shape)[:, :-1]


def _find_corners(times: np.ndarray, curves: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Which samples change slope abruptly. A cut, or a corner between frames, gives two in a row."""
    diffs = np.zeros((len(curves), len(times) + 2 * CORNER_REACH))
    diffs[:, CORNER_REACH + 1 : -CORNER_REACH - 1] = second_differences(times, curves)
    least = CORNER_SIZE * tolerance
    row, sample = np.nonzero(np.abs(diffs[:, CORNER_REACH:-CORNER_REACH]) > least)
    # Ordered so that around[k] is the second difference at offset k from a candidate, negative k included.
    offsets = np.r_[0 : CORNER_REACH + 1, -CORNER_REACH:0]
    around = diffs.take(row * diffs.shape[1] + sample + CORNER_REACH + offsets[:, None])
    size = np.abs(around)
    nearby = np.maximum(size[2:-1].max(axis=0), np.minimum(size[-1], size[1]))
    sharp = size[0] > CORNER_CONTRAST * nearby
    row, sample, around = row[sharp], sample[sharp], around[:, sharp]
    corners = np.zeros(curves.shape, bool)
    corners[row, sample] = True
    # A corner between two frames splits its second difference unevenly over them. The smaller part is found
    # by the third difference.
    for side in (-1, 1):
        change, usual = np.abs(around[side] - around[2 * side]), np.abs(around[2 * side] - around[3 * side])
        corners[row, sample + side] |= change > np.maximum(CORNER_CONTRAST * usual, least[row, sample + side])
    return corners


def find_major_peaks(values: np.ndarray, tolerance: np.ndarray, keyed: np.ndarray) -> np.ndarray:
    """The samples at which any dimension has a prominent peak or valley.

    Of two neighbours only the more prominent counts, and none beside the samples that are `keyed` anyway.
    """
    from scipy.signal import find_peaks

    ranked: list[tuple[float, int]] = []
    for curve, width in zip(values, tolerance, strict=True):
        prominence = np.maximum(PEAK_SHARE * np.ptp(curve), PEAK_SIZE * width)
        for signed in (curve, -curve):
            _, found = find_peaks(signed, prominence=prominence, plateau_size=1)
            peaks = found["left_edges"]
            ranked += zip((-found["prominences"] / width[peaks]).tolist(), peaks.tolist(), strict=True)
    taken = {0, values.shape[1] - 1, *keyed.tolist()}
    chosen = []
    for _, peak in sorted(ranked):
        if taken.isdisjoint((peak - 1, peak + 1)):
            taken.add(peak)
            chosen.append(peak)
    return np.unique(np.array(chosen, np.intp))


def band_without_overshoot(values: np.ndarray, band: Band, held: np.ndarray) -> Band:
    """Clip the band at a hold's value wherever the curve eases into or out of that hold."""
    rows = held.any(axis=-1)
    if not rows.any():
        return band
    low, high = band.low.copy(), band.high.copy()
    arrays = values[rows], held[rows], low[rows], high[rows]
    _clip_after_holds(*arrays)
    _clip_after_holds(*(array[:, ::-1] for array in arrays))
    low[rows], high[rows] = arrays[2:]
    return Band(low, high)


def _clip_after_holds(curve: np.ndarray, held: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    """Clip `low` and `high` (curves, samples) in place, from each hold until its value leaves the band."""
    rows, count, in_hold = np.arange(len(curve))[:, None], curve.shape[1], on_samples(held)
    hold_end = np.maximum.accumulate(np.where(in_hold, np.arange(count), -1), axis=1)
    hold_value = curve[rows, hold_end]
    side = np.sign(curve - hold_value)
    same_side = side == side[rows, np.minimum(hold_end + 1, count - 1)]
    stops = np.cumsum(~(same_side & (low < hold_value) & (hold_value < high)), axis=1)
    leaving = (hold_end >= 0) & ~in_hold & (stops == stops[rows, hold_end])
    np.copyto(low, hold_value, where=leaving & (side > 0))
    np.copyto(high, hold_value, where=leaving & (side < 0))
    # A band that is symmetric about the held value makes that value the exact fit.
    radius = np.maximum(np.minimum(curve - low, high - curve), (high - low) / 4)
    np.copyto(low, curve - radius, where=in_hold)
    np.copyto(high, curve + radius, where=in_hold)


def with_level_rests(stack: TrackStack) -> TrackStack:
    """A quaternion rests only as a whole. With one component held, its unit length would bend the others."""
    levelled = level_rests(stack.values, stack.band.half_width)
    for number, track in enumerate(stack.tracks):
        for group in map(list, track.unit_groups):
            at_rest = on_samples((np.diff(levelled[group, number]) == 0).all(axis=0))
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
            level = rest[0] if first == 0 else rest[-1] if last == count else np.median(rest)
            levelled[row, first:last] = level
    return levelled.reshape(values.shape)
