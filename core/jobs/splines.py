"""Fit B-Spline and Interpolate: fit a spline of the user's choosing to each property, and bake it."""

import warnings
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

from ..base.checks import CannotRun, InputError
from ..base.keys import flat_keys
from ..base.progress import Work
from ..base.settings import BSplineSettings, InterpolateSettings
from ..base.take import DENSE_GAP, ChannelGroup, Edits, channel_groups
from ..metrics.selection import reporting_metrics, spline_metrics
from ..signal.reference import PreparedTake, cut_at_jumps, ends_negated
from ..solver.problem import Problem
from ..splines.bspline import OscillationWarning, fit_samples, normalised
from ..splines.interpolation import Baked, Stretch, bake, bake_tolerance, interpolate_stretch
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
    fit = partial(fit_each_property, fitter=fitter, degree=degree, closed=closed)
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


def fit_each_property(
    request: FitRequest, fitter: SplineFitter, degree: int, closed: bool
) -> Work[list[Fitted]]:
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


def _stretch(prepared: PreparedTake, group: ChannelGroup, closed: bool) -> Stretch:
    take, key_range = prepared.take, group.ranges[0]
    values = take.values[np.ix_(group.rows, group.samples)].astype(np.float64)
    is_quaternion = any(
        np.array_equal(prop.keyed, group.rows) and not prop.defaults[prop.rows < 0].any()
        for prop in prepared.unit
    )
    # The old handles do not apply to values that were renotated, or shifted to close a loop.
    changed = {int(row) for prop in prepared.renotated for row in prop.keyed} | set(prepared.gaps)
    slopes = [
        np.full(len(key_range.keys), np.nan) if part.key_slopes is None or row in changed else part.key_slopes
        for row, part in zip(group.rows, group.ranges, strict=True)
    ]
    seam = (-1 if is_quaternion and ends_negated(values) else 1) if closed and group.whole else 0
    keys = np.searchsorted(group.samples, key_range.keys)
    return Stretch(
        take.times[group.samples], values.T, keys, np.array(slopes).T, group.whole, is_quaternion, seam
    )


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
    tolerance = np.inf if is_exact else bake_tolerance(stretch.values, stretch.is_quaternion)
    baked = bake(partial(normalised, spline) if stretch.is_quaternion else spline, fit.breaks, tolerance)
    return replace(baked, note=note)
