"""Place keys for automatic handles: a C2 spline in each span, by growing and then pruning its knots.

Each piece of a C2 cubic spline adds only one degree of freedom, too few to fix keys one at a time as the
beam search does. Instead, all spans and dimensions are concatenated as B-splines and solved in one banded
Cholesky call.
"""

from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline, CubicSpline
from scipy.linalg import solveh_banded

from ..base.progress import Work
from ..splines.least_squares import gram_band
from ..splines.pruning import grow, prune
from .band import PackedBand
from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, VALUE, Segments

# Limits on the ratio between weights, which keep the normal equations well conditioned. Empirical.
TOLERANCE_RANGE, REWEIGHTING_RANGE = 1e4, (0.2, 20)
# The weight of a pinned control point, beside which all others are rounding.
PIN_WEIGHT = 1e40


def place_automatic(
    packed: PackedBand, spans: Segments, second_derivatives: np.ndarray | None, prunings: int
) -> Work[Segments]:
    """Fill the spans with C2 splines that have few knots and stay inside the band.

    Where even a key on every sample leaves the band, the spline breaks for a straight step, whose slopes
    are NaN in the result. Given the `second_derivatives` (dimensions, samples) of an earlier spline, NaN
    except on its keys, the spans are windows in that spline: they keep its keys and join it with C2
    continuity.
    """
    earlier, gaps = spans.first, spans.last
    if second_derivatives is not None:
        earlier, prunings = np.flatnonzero(~np.isnan(second_derivatives[0])), 0
    while True:
        splines = _Splines(packed, spans, second_derivatives)
        keys, failing = yield from grow(np.union1d(earlier, splines.ends), splines.ends, splines.find_failing)
        if not failing.any():
            break
        corners = np.setdiff1d([keys[:-1][failing], keys[1:][failing]], splines.ends)
        values = packed.centre[:, 2 * corners].T
        spans = spans.split(corners, values, np.nan * values)
    keys = yield from prune(keys, splines.ends, splines.find_failing, prunings)
    return splines.pieces(keys)[~np.isin(keys[:-1], gaps)]


class _Splines:
    """All spans as one B-spline, with a triple knot on each of their ends, and a step between two spans."""

    def __init__(self, packed: PackedBand, spans: Segments, second_derivatives: np.ndarray | None) -> None:
        self._spans, self._second_derivatives = spans, second_derivatives
        self.ends = np.union1d(spans.first, spans.last)
        steps = np.diff(packed.times, prepend=packed.times[0])[:-1]
        self._times = np.where(steps > 0, steps, 1).cumsum()
        self._target, self._inverse_tolerance = packed.centre[:, :-1], packed.inverse_tolerance[:, :-1]
        loosest = np.minimum.reduceat(self._inverse_tolerance, 2 * spans.first, axis=1)
        loosest = loosest.repeat(np.diff(2 * spans.first, append=len(steps)), axis=1)
        self._weights = (self._inverse_tolerance / np.maximum(loosest, 1e-30)).clip(1, TOLERANCE_RANGE) ** 2

    def find_failing(self, keys: np.ndarray) -> np.ndarray:
        errors = self._fit(keys)[2].max(axis=0)[:-1]
        return (np.maximum.reduceat(errors, 2 * keys[:-1]) > 1) & ~self._are_straight(keys)

    def pieces(self, keys: np.ndarray) -> Segments:
        (spline, control, _), times = self._fit(keys), self._times[2 * keys]
        numbers = np.stack([spline(times, order) for order in (1, 0, 1)], axis=1)
        # At the ends of a span, the control points give the value and the slope without rounding.
        for side, samples in ((1, self._spans.first), (-1, self._spans.last)):
            key = keys.searchsorted(samples)
            numbers[key, VALUE] = value = spline.c[control[key]]
            length = (times[key + side] - times[key])[:, None]
            numbers[key, VALUE + side] = 3 * (spline.c[control[key] + side] - value) / length
        pieces = Segments.through(keys, numbers)
        pieces.ends[START_SLOPE, self._are_straight(keys)] = np.nan
        return pieces

    def _are_straight(self, keys: np.ndarray) -> np.ndarray:
        is_end = np.isin(keys, self.ends)
        return is_end[:-1] & is_end[1:] & (np.diff(keys) == 1)

    def _fit(self, keys: np.ndarray) -> tuple[BSpline, np.ndarray, np.ndarray]:
        """Least squares, reweighted once. Also gives each key's first control point, and the errors."""
        repeats = np.where(np.isin(keys, self.ends), 3, 1)
        knots, control = np.pad(self._times[2 * keys].repeat(repeats), 1, "edge"), repeats.cumsum() - 3
        pinned = self._pinned_controls(keys, knots, control).T
        # Allowing extrapolation only skips SciPy's slow check of the bounds.
        design, weights = BSpline.design_matrix(self._times, knots, 3, True), self._weights
        for _ in range(2):
            bands = gram_band(design, weights)
            bands[0] += PIN_WEIGHT * ~np.isnan(pinned)
            right = (weights * self._target) @ design + PIN_WEIGHT * np.nan_to_num(pinned)
            solved = solveh_banded(bands.reshape(4, -1), right.ravel(), lower=True, check_finite=False)
            controls = np.where(np.isnan(pinned), solved.reshape(pinned.shape), pinned).T
            errors = np.abs((design @ controls).T - self._target) * self._inverse_tolerance
            weights = weights * np.clip(errors, *REWEIGHTING_RANGE)
        return BSpline(knots, controls, 3), control, errors

    def _pinned_controls(self, keys: np.ndarray, knots: np.ndarray, control: np.ndarray) -> np.ndarray:
        """The control points (controls, dimensions) that the spans' ends fix, and NaN for the others."""
        spans, pinned = self._spans, np.full((len(knots) - 4, len(self._target)), np.nan)
        straight = control[:-1][self._are_straight(keys)]
        pinned[straight + 1] = pinned[straight + 2] = 0  # too few points decide these, and none needs them
        for side, samples, value, slope in (
            (1, spans.first, spans.ends[START_VALUE], spans.ends[START_SLOPE]),
            (-1, spans.last, spans.ends[END_VALUE], spans.ends[END_SLOPE]),
        ):
            at = control[keys.searchsorted(samples)]
            near, far = ((knots[at + 2 + side * count] - knots[at + 2])[:, None] for count in (2, 3))
            points = [value, value + slope * near / 3]
            if self._second_derivatives is not None:
                # The derivative's second control point lies on its end tangent, half a piece from the end.
                inner = slope + self._second_derivatives[:, samples].T * near / 2
                points.append(points[1] + inner * far / 3)
            for count, point in enumerate(points):
                pinned[at + side * count] = np.where(np.isnan(point), pinned[at + side * count], point)
        return pinned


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
