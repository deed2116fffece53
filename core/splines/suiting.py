"""Choose the size of a spline from the take that it is to follow."""

from bisect import bisect_left
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from ..metrics.selection import reporting_metrics
from ..settings import BSplineSettings, InterpolateSettings
from ..solver.problem import Problem
from ..take import DENSE_GAP

# Frames between two keys, from which the widest that is close enough is taken.
STEPS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48)
# Close enough: this share of the errors, over all bones and frames, is within this many of Simplify's
# default bounds, which is 1.5 cm on a human. The others may be glitches. Empirical, on CMU takes.
CLOSE_SHARE, CLOSE_BOUNDS = 0.95, 5
TRIED_FRAMES = 61
# A take has a cut or a glitch where evenly spaced keys miss it by this many times their usual error, which
# this share of the samples is within. Empirical, on CMU takes.
JUMP_CONTRAST, USUAL_SHARE = 20, 0.9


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
