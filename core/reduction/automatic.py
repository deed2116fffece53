"""Place keys for automatic handles: a C2 spline in each span, by growing and then pruning its knots.

Each piece of a C2 cubic spline adds only one degree of freedom, too few to fix keys one at a time as the
beam search does. Instead, all spans and dimensions are concatenated as B-splines and solved in one banded
Cholesky call.
"""

from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import solveh_banded

from ..base.progress import Work
from .band import PackedBand
from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, Segments, ranges

# These constants are empirical; the first two trade keys against the number of solves.
# Trial removals are this many keys apart. A knot's influence falls to about half with each key.
TRIAL_SPACING = 6
# A violation undoes the trial removals within this many keys; the radius grows with each retry.
UNDO_RADII = (3, 6, 18)
# Limits on the ratio between weights, which keep the normal equations well conditioned.
TOLERANCE_RANGE, REWEIGHTING_RANGE = 1e4, (0.2, 20)


def place_automatic(
    packed: PackedBand, spans: Segments, second_derivatives: np.ndarray | None, prunings: int
) -> Work[Segments]:
    """Fill the spans with C2 splines that have few knots and stay inside the band.

    Pieces that leave the band are halved until none does, then `prunings` rounds try to remove knots. The
    fits are weighted least squares; the growing and pruning is this project's own heuristic. Where even a
    key on every sample leaves the band, the result does too.

    `spans.ends` is (4, spans, dimensions), and the result's is (4, pieces, dimensions). Given the
    `second_derivatives` (dimensions, samples) of an earlier spline, NaN except on its keys, the spans are
    windows in that spline: they keep its keys and join it with C2 continuity.
    """
    is_key = np.zeros(len(packed.times) // 2, bool)
    is_key[spans.first] = is_key[spans.last] = True
    if second_derivatives is not None:
        is_key |= ~np.isnan(second_derivatives[0])
        prunings = 0
    while True:
        pieces, failing = _fit(packed, spans, np.flatnonzero(is_key), second_derivatives)
        long = pieces.last - pieces.first > 1
        halved = long & (failing | _widened(failing & ~long, 2, spans.containing(pieces.first)))
        if not halved.any():
            break
        is_key[(pieces.first + pieces.last)[halved] // 2] = True
        yield 0.0
    unsolved = np.unique(spans.containing(pieces.first[failing]))
    for round_ in range(prunings):
        is_key = _prune(packed, spans, is_key, round_ % TRIAL_SPACING, unsolved)
        yield (round_ + 1) / prunings
    return _fit(packed, spans, np.flatnonzero(is_key))[0] if prunings else pieces


def _widened(mask: np.ndarray, radius: int, span: np.ndarray) -> np.ndarray:
    """Dilate the mask within each span, so that one curve's keys do not depend on its neighbour's."""
    position, marked = np.arange(len(mask)), np.append(0, np.cumsum(mask))
    start = np.maximum(position - radius, span.searchsorted(span))
    stop = np.minimum(position + radius + 1, span.searchsorted(span, side="right"))
    return marked[stop] > marked[start]


def _prune(
    packed: PackedBand, spans: Segments, is_key: np.ndarray, phase: int, unsolved: np.ndarray
) -> np.ndarray:
    """Try to merge evenly spaced pairs of keys into one key, and keep the merges that stay in the band."""
    keys = np.flatnonzero(is_key)
    span = spans.containing(keys)
    inner = (keys != spans.first[span]) & (keys != spans.last[span]) & ~np.isin(span, unsolved)
    rank = np.arange(len(keys)) - np.searchsorted(keys, spans.first)[span]
    trials = np.flatnonzero(inner & (rank % TRIAL_SPACING == phase))
    for radius in (*UNDO_RADII, None):
        tried = is_key.copy()
        pairs = trials[inner[trials + 1]]
        tried[keys[trials]] = tried[keys[pairs + 1]] = False
        tried[(keys[pairs] + keys[pairs + 1]) // 2] = True
        if radius is None or not len(trials):
            break
        pieces, failing = _fit(packed, spans, np.flatnonzero(tried))
        violations = pieces.first[failing]
        violations = violations[~np.isin(spans.containing(violations), unsolved)]
        if not len(violations):
            break
        if radius == UNDO_RADII[-1]:
            # Spans are independent, so undoing all the trials in one makes it pass again.
            trials = trials[~np.isin(span[trials], spans.containing(violations))]
        else:
            violated = np.zeros(len(keys), bool)
            violated[np.searchsorted(keys, violations, side="right") - 1] = True
            trials = trials[~_widened(violated, radius, span)[trials]]
    return tried


def _fit(
    packed: PackedBand, spans: Segments, keys: np.ndarray, second_derivatives: np.ndarray | None = None
) -> tuple[Segments, np.ndarray]:
    """The C2 least-squares fit on these keys, reweighted once, and a mask of pieces that leave the band."""
    span = spans.containing(keys)
    opening = np.flatnonzero(keys != spans.last[span])
    first, last, span = keys[opening], keys[opening + 1], span[opening]
    first_key, last_key = np.searchsorted(keys, spans.first), np.searchsorted(keys, spans.last)
    knots = packed.times[
        2 * keys[np.clip(opening + np.arange(-2, 4)[:, None], first_key[span], last_key[span])]
    ]
    # A span of p pieces has p + 3 control points; `control` is the first of each piece's four.
    control = np.arange(len(opening)) + 3 * span
    counts = 2 * (last - first)
    points, starts = ranges(2 * first + 1, counts), np.cumsum(counts) - counts
    basis = _cubic_basis(np.repeat(knots, counts, axis=1), packed.times[points])

    pinned = _pinned_controls(spans, knots, control, span, second_derivatives)
    target, inverse_tolerance = packed.centre[:, points], packed.inverse_tolerance[:, points]
    span_starts = starts[np.searchsorted(span, np.arange(len(spans)))]
    loosest = np.repeat(
        np.minimum.reduceat(inverse_tolerance, span_starts, axis=1), 2 * (spans.last - spans.first), axis=1
    )
    weights = np.minimum(inverse_tolerance / loosest, TOLERANCE_RANGE) ** 2
    for _ in range(2):
        controls = _solve(basis, target, weights, starts, control, pinned)[:, control + np.arange(4)[:, None]]
        errors = (
            np.abs(np.einsum("kn,dkn->dn", basis, np.repeat(controls, counts, axis=2)) - target)
            * inverse_tolerance
        )
        weights *= np.clip(errors, *REWEIGHTING_RANGE)
    failing = np.maximum.reduceat(errors.max(axis=0), starts) > 1

    ends = np.empty((4, len(first), len(target)))
    for value, slope, time in ((START_VALUE, START_SLOPE, knots[2]), (END_VALUE, END_SLOPE, knots[3])):
        ends[value] = np.einsum("kn,dkn->nd", _cubic_basis(knots, time), controls)
        differences = 3 * np.diff(controls, axis=1) / (knots[3:] - knots[:3])
        ends[slope] = np.einsum("kn,dkn->nd", _cubic_basis(knots, time, degree=2), differences)
    # Restore pinned values and slopes exactly, without the solver's rounding.
    for numbers, at in ((slice(0, 2), first == spans.first[span]), (slice(2, 4), last == spans.last[span])):
        ends[numbers, at] = np.where(np.isnan(spans.ends[numbers]), ends[numbers, at], spans.ends[numbers])
    return Segments(first, last, ends), failing


def _cubic_basis(knots: np.ndarray, times: np.ndarray, degree: int = 3) -> np.ndarray:
    """Cox-de Boor recurrence. `knots` is (6, n), and each of the n times lies between its middle two."""
    basis = np.ones((1, len(times)))
    for order in range(1, degree + 1):
        low, high = knots[3 - order : 3], knots[3 : 3 + order]
        rising = basis * (times - low) / (high - low)
        basis = np.concatenate([basis - rising, rising[-1:]])
        basis[1:-1] += rising[:-1]
    return basis


def _pinned_controls(
    spans: Segments,
    knots: np.ndarray,
    control: np.ndarray,
    span: np.ndarray,
    second_derivatives: np.ndarray | None,
) -> np.ndarray:
    """Control points (dimensions, controls) fixed by the spans' ends; NaN where free."""
    all_spans = np.arange(len(spans))
    opening, closing = np.searchsorted(span, all_spans), np.searchsorted(span, all_spans, side="right") - 1
    length = (knots[3] - knots[2])[:, None]
    pinned = np.full((control[-1] + 4, spans.ends.shape[2]), np.nan)
    pinned[control[opening]] = spans.ends[START_VALUE]
    pinned[control[opening] + 1] = spans.ends[START_VALUE] + spans.ends[START_SLOPE] * length[opening] / 3
    pinned[control[closing] + 2] = spans.ends[END_VALUE] - spans.ends[END_SLOPE] * length[closing] / 3
    pinned[control[closing] + 3] = spans.ends[END_VALUE]
    if second_derivatives is not None:
        for end, piece, slopes, second, side, extent in (
            (spans.first, opening, spans.ends[START_SLOPE], 1, 1, knots[4] - knots[2]),
            (spans.last, closing, spans.ends[END_SLOPE], 2, -1, knots[3] - knots[1]),
        ):
            joins = ~np.isnan(second_derivatives[0, end])
            joined = piece[joins]
            # The derivative's second control point lies on its end tangent, half a piece from the end.
            inner = slopes[joins] + side * second_derivatives[:, end[joins]].T * length[joined] / 2
            at = control[joined] + second
            pinned[at + side] = pinned[at] + side * inner * extent[joined, None] / 3
    return pinned.T


def _solve(
    basis: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    starts: np.ndarray,
    control: np.ndarray,
    pinned: np.ndarray,
) -> np.ndarray:
    """Weighted least-squares control points (dimensions, controls), with the pinned ones held fixed."""
    bands: np.ndarray = np.zeros((4, *pinned.shape))
    right: np.ndarray = np.zeros(pinned.shape)
    for row in range(4):
        weighted = weights * basis[row]
        right[:, control + row] += np.add.reduceat(weighted * target, starts, axis=1)
        for column in range(row, 4):
            bands[column - row][:, control + row] += np.add.reduceat(weighted * basis[column], starts, axis=1)
    bands, right = bands.reshape(4, -1), right.ravel()
    free, known = np.isnan(pinned).ravel(), np.nan_to_num(pinned).ravel()
    for offset in range(1, 4):
        coupling = bands[offset, :-offset]
        right[:-offset] -= coupling * known[offset:]
        right[offset:] -= coupling * known[:-offset]
        coupling *= free[:-offset] & free[offset:]
    bands[0, ~free], right[~free] = 1, known[~free]
    return solveh_banded(bands, right, lower=True, check_finite=False).reshape(pinned.shape)


def second_derivatives_on_keys(times: np.ndarray, spans: Segments, pieces: Segments) -> np.ndarray:
    """The second derivative (dimensions, samples) on the keys inside spans, and NaN elsewhere."""
    ends, length = pieces.ends, (times[pieces.last] - times[pieces.first])[:, None]
    chords = (ends[END_VALUE] - ends[START_VALUE]) / length
    result = np.full((ends.shape[2], len(times)), np.nan)
    result[:, pieces.first] = ((6 * chords - 4 * ends[START_SLOPE] - 2 * ends[END_SLOPE]) / length).T
    result[:, spans.first] = np.nan
    return result


def with_c2_slopes(times: np.ndarray, spans: Segments, pieces: Segments) -> Segments:
    """The slopes that Blender would give these key values, keeping those at each span's ends."""
    ends = pieces.ends.copy()
    bounds = np.append(np.searchsorted(pieces.first, spans.first), len(pieces))
    for begin, end in pairwise(bounds):
        span_ends = ends[:, begin:end]
        if end - begin > 1:
            key_times = times[np.append(pieces.first[begin:end], pieces.last[end - 1])]
            values = np.concatenate([span_ends[START_VALUE], span_ends[END_VALUE, -1:]])
            clamps = ((1, span_ends[START_SLOPE, 0]), (1, span_ends[END_SLOPE, -1]))
            slopes = CubicSpline(key_times, values, bc_type=clamps)(key_times[1:-1], 1)
            span_ends[START_SLOPE, 1:] = span_ends[END_SLOPE, :-1] = slopes
    return Segments(pieces.first, pieces.last, ends)
