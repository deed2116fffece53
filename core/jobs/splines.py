"""Fit B-Spline and Interpolate: fit a spline of the user's choosing to each property, and bake it.

The splines are those of `core.splines`. They are baked by cubic Hermite interpolation with subdivision.
"""

import warnings
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline

from ..base.checks import CannotRun, InputError
from ..base.keys import BezierKeys, flat_keys
from ..base.progress import Work, finish
from ..base.settings import BSplineSettings, InterpolateSettings
from ..base.take import CLOSEST_KEYS, DENSE_GAP, ChannelGroup, Edits, channel_groups
from ..metrics.selection import reporting_metrics, spline_metrics
from ..signal.reference import PreparedTake, cut_at_jumps, ends_negated
from ..solver.problem import Problem
from ..splines.bspline import OscillationWarning, fit_samples, normalised
from ..splines.natural import natural_spline
from ..splines.pruning import grow, prune
from .method import FitRequest, Fitted, Method

# Frames between two keys, from which the widest that is close enough is taken.
STEPS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
# Close enough: this share of the errors, over all bones and frames, is within this many of Simplify's
# default bounds, which is 1.5 cm on a human. The others may be glitches. Empirical, on CMU takes.
CLOSE_SHARE, CLOSE_BOUNDS = 0.95, 5
TRIED_FRAMES = 61
# A take has a cut or a glitch where evenly spaced keys miss it by this many times their usual error, which
# this share of the samples is within. Empirical, on CMU takes.
JUMP_CONTRAST, USUAL_SHARE = 20, 0.9
# A spline that is not cubic is baked to within this share of each curve's range. Empirical: it trades
# accuracy against keys.
BAKE_SHARE = 2e-4
# For a quaternion's components. It keeps the rotation within 0.1 degrees.
QUATERNION_TOLERANCE = 3e-4
# Where in each piece the error is measured. Empirical: more points take longer.
CHECK_POINTS = np.linspace(0, 1, 9)[1:-1]
# The error of a cubic through two values and slopes falls as the fourth power of its length.
ORDER = 4
# Empirical shares of Max Error, set aside for rounding in Blender and for baking degrees above three.
ROUNDING_SHARE, BAKING_SHARE = 0.02, 0.25
PRUNING_ROUNDS = 12  # each key is tried twice

Spline = Callable[[np.ndarray, int], np.ndarray]  # times and an order to (times, dimensions)


@dataclass(frozen=True, eq=False)
class Baked:
    keys: BezierKeys
    error: float  # the largest difference from the spline, in any component
    note: str = ""  # for the report


@dataclass(frozen=True, eq=False)
class Stretch:
    """The samples of one channel group over one key range."""

    times: np.ndarray
    values: np.ndarray  # (samples, dimensions)
    keys: np.ndarray  # the samples that are keys
    key_slopes: np.ndarray  # (keys, dimensions); NaN where handles do not give one
    whole: bool  # the range covers the whole curve
    is_quaternion: bool
    seam: int  # 1 for a loop, -1 for one that ends on its own negative, else 0

    @property
    def drift(self) -> np.ndarray:
        """Per frame: the root motion or the whole turns that a loop makes."""
        travel = (self.values[-1] - self.values[0]) * (self.seam == 1)
        return travel / (self.times[-1] - self.times[0])

    @property
    def bake_tolerance(self) -> np.ndarray | float:
        if self.is_quaternion:
            return QUATERNION_TOLERANCE
        rounding = 1e-7 * (1 + np.abs(self.values).max(axis=0))
        return np.maximum(BAKE_SHARE * np.ptp(self.values, axis=0), rounding)

    def without_travel(self) -> np.ndarray:
        values = self.values - np.outer(self.times - self.times[0], self.drift)
        if self.seam:
            values[-1] = self.seam * values[0]
        return values

    def with_travel(self, spline: Spline) -> Spline:
        return lambda times, order: (
            spline(times, order) + (self.drift if order else np.outer(times - self.times[0], self.drift))
        )


SplineFitter = Callable[[Stretch], Baked]


def bspline_method(settings: BSplineSettings) -> Method:
    fitter = partial(fit_bspline_to, settings=settings)
    return _spline_method(fitter, settings.degree, settings.knots == "PERIODIC")


def interpolation_method(settings: InterpolateSettings) -> Method:
    fitter = partial(interpolate_stretch, settings=settings)
    method = _spline_method(fitter, settings.degree, settings.ends == "CLOSED")
    # A spline through all keys is of those that the user sees.
    return replace(method, key_slopes=True, from_take=settings.keep != "ALL")


def _spline_method(fitter: SplineFitter, degree: int, closed: bool) -> Method:
    def fit(request: FitRequest) -> Work[list[Fitted]]:
        """A property that cannot be fitted is left alone and noted. Raises CannotRun if none can be."""
        takes, notes = [problem.prepared for problem in request.problems], request.notes
        edits: Edits = [[] for _ in takes]
        refusals, bake_error = [], 0.0
        for number, prepared in enumerate(takes):
            groups = channel_groups(cut_at_jumps(prepared.take), "PROPERTY")
            for done, group in enumerate(groups):
                yield (number + done / len(groups)) / len(takes)
                place = str(prepared.take.property_of[int(group.rows[0])].place)
                try:
                    baked = fitter(_stretch(prepared, group, closed))
                except InputError as error:
                    notes.add(f"left alone ({error})", place)
                    refusals.append(error)
                    continue
                if baked.note:
                    notes.add(baked.note, place)
                bake_error = max(bake_error, baked.error)
                edits[number] += group.edits(baked.keys)
            yield (number + 1) / len(takes)
        if refusals and not any(edits):
            raise CannotRun(f"No curve can be fitted: {refusals[0]}")
        if degree > 3:
            notes.add(f"the keys follow the spline of degree {degree} within {bake_error:.2g}")
        return [Fitted(found) for found in edits]

    return Method(fit, spline_metrics, for_capture=False, rigs=True, close_loops=closed)


def suited(
    settings: BSplineSettings | InterpolateSettings, problems: list[Problem]
) -> BSplineSettings | InterpolateSettings:
    """The settings with another number of control points, or another choice of keys to keep.

    Keys are spaced evenly, unless a cut or a glitch needs some of its own.
    """
    ranges = [
        (len(key_range.keys) - 1, np.ptp(problem.prepared.take.times[key_range.samples]))
        for problem in problems
        for curve in problem.prepared.take.curves
        for key_range in curve.ranges
    ]
    if not ranges:
        return settings
    gaps, frames = max(ranges)
    step = min(map(_widest_step, problems))
    usual, largest = _curve_errors(problems, step)
    has_jumps = largest > JUMP_CONTRAST * usual > 0
    if isinstance(settings, BSplineSettings):
        knots = "ADAPTIVE" if has_jumps and settings.knots == "UNIFORM" else settings.knots
        count = min(int(np.ceil(frames / step)) + settings.degree, int(frames + 1) // 2)
        return replace(settings, control_points=max(count, settings.degree + 1), knots=knots)
    if frames / gaps > DENSE_GAP:
        return replace(settings, keep="ALL")
    if has_jumps:
        return replace(settings, keep="WITHIN_ERROR", max_error=float(f"{usual:.2g}"))
    return replace(settings, keep="EVERY_NTH", step=max(2, round(step * gaps / frames)))


def _curve_errors(problems: list[Problem], step: int) -> tuple[float, float]:
    """The usual and the largest error of the moving rotations' curves, or else of all that move."""
    found: dict[bool, list[np.ndarray]] = {True: [], False: []}
    for take in (problem.prepared.take for problem in problems):
        for row, curve in enumerate(take.curves):
            for samples in (key_range.samples for key_range in curve.ranges):
                times, values = take.times[samples], take.values[row, samples]
                if np.ptp(values[1:]):
                    spline = _spline_at_step(times, values[None], step)
                    found[take.property_of[row].is_rotation].append(np.abs(spline(times)[0] - values))
    errors = np.concatenate(found[True] or found[False] or [np.zeros(1)])
    return float(np.quantile(errors, USUAL_SHARE)), float(errors.max())


def _spline_at_step(times: np.ndarray, values: np.ndarray, step: int) -> CubicSpline:
    keys = np.union1d(times.searchsorted(np.arange(times[0], times[-1], step)), len(times) - 1)
    return CubicSpline(times[keys], values[:, keys], axis=1, bc_type="natural")


def _widest_step(problem: Problem) -> int:
    take = problem.prepared.take
    rows = np.flatnonzero([bool(curve.ranges) for curve in take.curves])
    if not len(rows):
        return STEPS[-1]
    ends = [key_range.samples[[0, -1]] for row in rows for key_range in take.curves[row].ranges]
    first, last = np.min(ends), np.max(ends)
    # Spread by the golden ratio, so that no step puts its keys on them all.
    tried = np.unique(first + (np.arange(TRIED_FRAMES) * 0.618034 % 1 * (last - first)).astype(np.intp))
    metrics = [metric for metric in problem.metrics if metric.sees_rig]
    metrics = metrics or reporting_metrics(take, None, problem.size_of)

    def is_close(step: int) -> bool:
        values = take.values.copy()
        spline = _spline_at_step(take.times[first : last + 1], values[rows, first : last + 1], step)
        values[np.ix_(rows, tried)] = spline(take.times[tried])
        errors = np.concatenate([metric.errors(values, tried) for metric in metrics])
        return bool(np.quantile(errors, CLOSE_SHARE) <= CLOSE_BOUNDS)

    return STEPS[max(bisect_left(STEPS, True, key=lambda step: not is_close(step)) - 1, 0)]


def _stretch(prepared: PreparedTake, group: ChannelGroup, closed: bool) -> Stretch:
    take, key_range = prepared.take, group.ranges[0]
    values = take.values[np.ix_(group.rows, group.samples)].astype(np.float64)
    is_quaternion = any(
        np.array_equal(prop.keyed, group.rows) and not prop.defaults[prop.rows < 0].any()
        for prop in prepared.unit
    )
    # The old handles do not apply to values that were filtered, or shifted to close a loop.
    changed = {int(row) for prop in prepared.euler_filtered for row in prop.keyed} | set(prepared.gaps)
    slopes = [
        np.full(len(key_range.keys), np.nan) if part.key_slopes is None or row in changed else part.key_slopes
        for row, part in zip(group.rows, group.ranges, strict=True)
    ]
    seam = (-1 if is_quaternion and ends_negated(values) else 1) if closed and group.whole else 0
    keys = np.searchsorted(group.samples, key_range.keys)
    times = take.times[group.samples]
    return Stretch(times, values.T, keys, np.array(slopes).T, group.whole, is_quaternion, seam)


def fit_bspline_to(stretch: Stretch, settings: BSplineSettings) -> Baked:
    times, degree = stretch.times, settings.degree
    count = min(settings.control_points, max(len(times) // 2, degree + 1))
    note = f"control points clamped to {count} for {len(times)} samples" * (count < settings.control_points)
    if not np.ptp(stretch.values, axis=0).any():
        return Baked(flat_keys(times[[0, -1]], stretch.values[0]), 0.0, note)
    frames = np.arange(np.ceil(times[0]), times[-1])
    inner_knots = count - 1 if stretch.seam else count - degree - 1
    # Where keys are closer than frames, there may be too few frames for the knots.
    allowed = frames if ((frames > times[0]).sum() >= inner_knots) else times
    knots = "periodic" if stretch.seam else "adaptive" if settings.knots == "ADAPTIVE" else "uniform"
    snap_to = allowed if settings.snap_to_frames and inner_knots else None
    values, pin_ends = stretch.without_travel(), settings.pin_ends or not stretch.whole
    with warnings.catch_warnings(action="ignore", category=OscillationWarning):
        fit = fit_samples(times, values, count, degree, knots, pin_ends, snap_to, loop_sign=stretch.seam or 1)
    spline, is_exact = stretch.with_travel(fit), degree <= 3 and not stretch.is_quaternion
    tolerance = np.inf if is_exact else stretch.bake_tolerance
    baked = bake(partial(normalised, spline) if stretch.is_quaternion else spline, fit.breaks, tolerance)
    return replace(baked, note=note)


def interpolate_stretch(stretch: Stretch, settings: InterpolateSettings) -> Baked:
    derivatives = _derivatives_at_keys(stretch, settings.degree // 2)
    chosen = np.arange(len(stretch.keys))
    tolerance = stretch.bake_tolerance
    if settings.keep == "EVERY_NTH":
        chosen = np.union1d(chosen[:: settings.step], chosen[-1])
    elif settings.keep == "WITHIN_ERROR":
        chosen = _fewest_keys(stretch, derivatives, settings)
        tolerance = BAKING_SHARE * settings.max_error / np.sqrt(stretch.values.shape[1])
    spline = _spline_through(stretch, derivatives, chosen, settings)
    return bake(spline, stretch.times[stretch.keys[chosen]], np.inf if settings.degree == 3 else tolerance)


def _derivatives_at_keys(stretch: Stretch, highest: int) -> np.ndarray:
    """Derivatives 0 to `highest` (orders, keys, dimensions), with a loop's drift removed."""
    times, values = stretch.times, stretch.without_travel()
    estimate = make_interp_spline(times, values, k=min(3, len(times) - 1))
    orders = [estimate(times[stretch.keys], order) for order in range(highest + 1)]
    orders[0] = values[stretch.keys]
    orders[1] = np.where(np.isnan(stretch.key_slopes), orders[1], stretch.key_slopes - stretch.drift)
    derivatives = np.array(orders)
    if stretch.seam:
        derivatives[1:, 0] = (derivatives[1:, 0] + stretch.seam * derivatives[1:, -1]) / 2
        derivatives[:, -1] = stretch.seam * derivatives[:, 0]
    return derivatives


def _spline_through(
    stretch: Stretch, derivatives: np.ndarray, chosen: np.ndarray, settings: InterpolateSettings
) -> Spline:
    times, known = stretch.times[stretch.keys[chosen]], derivatives[:-1, chosen]
    ends, clamps = ("closed" if stretch.seam else "free"), None
    if settings.ends == "CLAMPED" or (settings.ends == "CLOSED" and not stretch.seam):
        ends, clamps = "clamped", tuple(derivatives[-1, [0, -1]])
        if settings.custom_ends and settings.ends == "CLAMPED":
            clamps = (settings.start_derivative, settings.end_derivative)
    if stretch.seam < 0:
        # A loop that ends on its own negative closes after two periods.
        times = np.concatenate([times, times[1:] + (times[-1] - times[0])])
        known = np.concatenate([known, -known[:, 1:]], axis=1)
    natural = natural_spline(times, known[0], derivatives=list(known[1:]), ends=ends, end_derivatives=clamps)
    spline = stretch.with_travel(natural)
    return partial(normalised, spline) if stretch.is_quaternion and settings.degree > 3 else spline


def _fewest_keys(stretch: Stretch, derivatives: np.ndarray, settings: InterpolateSettings) -> np.ndarray:
    """Add keys where the error is too large, then drop those that later ones made needless."""
    bound = settings.max_error * (1 - ROUNDING_SHARE - BAKING_SHARE * (settings.degree > 3))

    def find_failing(chosen: np.ndarray) -> np.ndarray:
        spline = _spline_through(stretch, derivatives, chosen, settings)
        errors = np.linalg.norm(spline(stretch.times[:-1], 0) - stretch.values[:-1], axis=1)
        return np.maximum.reduceat(errors, stretch.keys[chosen[:-1]]) > bound

    ends = np.array([0, len(stretch.keys) - 1])
    chosen, failing = finish(grow(ends, ends, find_failing))
    if failing.any():
        return np.arange(len(stretch.keys))
    return finish(prune(chosen, ends, find_failing, PRUNING_ROUNDS))


def bake(spline: Spline, breaks: np.ndarray, tolerance: np.ndarray | float) -> Baked:
    """Bezier keys that follow a spline within `tolerance`, a number or one for each dimension.

    `breaks` (n,) are the first key times, and the keys' values are (keys, dimensions). This is standard
    cubic Hermite interpolation with adaptive subdivision: a piece that fails at CHECK_POINTS is split into
    as many parts as its fourth-order error predicts, on whole frames where possible. Pieces too short to
    split may stay above the tolerance; the result has the largest error that was measured.
    """
    times = breaks
    while True:
        keys, lengths = _hermite_keys(spline, times), np.diff(times)
        probes = (times[:-1, None] + lengths[:, None] * CHECK_POINTS).ravel()
        differences = np.abs(keys(probes) - spline(probes, 0))
        excess = (differences / tolerance).reshape(len(lengths), -1).max(axis=1)
        failing = np.flatnonzero((excess > 1) & (lengths > 4 * CLOSEST_KEYS))
        added = [_inner_times(times[at], times[at + 1], excess[at]) for at in failing]
        refined = np.unique(np.concatenate([times, *added]))
        if len(refined) == len(times):
            return Baked(keys, float(differences.max()))
        times = refined


def _inner_times(start: float, end: float, excess: float) -> np.ndarray:
    inner = np.linspace(start, end, int(np.ceil(excess ** (1 / ORDER))) + 1)[1:-1]
    frames = np.rint(inner)
    frames = frames[(frames > start + CLOSEST_KEYS) & (frames < end - CLOSEST_KEYS)]
    return frames if len(frames) else np.array([(start + end) / 2])


def _hermite_keys(spline: Spline, times: np.ndarray) -> BezierKeys:
    # Slopes are taken just inside each piece, because a spline of degree one has two at each knot.
    inset = 1e-9 * np.diff(times) + 4 * np.spacing(np.abs(times).max())
    leaving, arriving = spline(times[:-1] + inset, 1), spline(times[1:] - inset, 1)
    slopes_in, slopes_out = np.concatenate([leaving[:1], arriving]), np.concatenate([leaving, arriving[-1:]])
    smooth = np.abs(slopes_in - slopes_out) <= 1e-6 * np.abs(slopes_out).max(axis=0)
    values = spline(times, 0)
    # A loop wraps around at its last time, so that value is taken from inside too.
    from_inside = spline(times[-1:] - inset[-1], 0)[0] + inset[-1] * arriving[-1]
    np.copyto(values[-1], from_inside, where=~np.isclose(values[-1], from_inside, rtol=1e-7, atol=1e-12))
    slopes_in = np.where(smooth, slopes_out, slopes_in)
    return BezierKeys(times, values, slopes_in, slopes_out, np.zeros(len(times), bool))
