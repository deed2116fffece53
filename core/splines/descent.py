"""Sliding knots to a local minimum of the least-squares error, by Levenberg-Marquardt."""

from itertools import pairwise

import numpy as np
from scipy.linalg.lapack import dposv

from .knots import spread
from .trial import Trial

# These constants are empirical, and trade error against time; docs/splines.md measures the result.
# Spans optimised together. The step is dense, so longer curves go window by window, in linear time.
_WINDOW_SPANS = 48
# Damping is the penalty, as a share of the error, for changing one span by its own length.
_FIRST_DAMPING = 0.01
_DAMPING_DOWN, _DAMPING_UP = 0.3, 6.0
# A step that gains less than this share of the squared error ends the descent.
_LEAST_IMPROVEMENT = 2e-3
# Extra damping that holds a span at its least length while the other knots move.
_LOCK_DAMPING = 1e6
# A span within this share of its least length has reached it.
_GAP_TOLERANCE = 1e-6


def least_gaps(spans: int, degree: int, sample_count: int) -> np.ndarray:
    """The shortest that each span may be, in samples.

    One sample per span determines a spline, except at the ends, where `degree - 1` more coefficients need
    samples. Without them the curve swings wildly between samples. They go to the second span, so that an
    outlier on the first or last sample still costs only one knot. The outer span then extrapolates the
    second, which therefore gets `degree` samples if there are enough.
    """
    gaps = np.ones(spans)
    if spans > 2:
        gaps[[1, -2]] = min(degree, (sample_count - spans + 1) / 2)
    return gaps


def spaced(breaks: np.ndarray, times: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The nearest breaks that are at least `gaps` samples apart."""
    ranks = np.arange(len(times), dtype=float)
    return np.interp(spread(np.interp(breaks, times, ranks), gaps), ranks, times)


def descend(trial: Trial, steps: int) -> Trial:
    """A trial that is at least as good, after at most `steps` attempts to move each knot."""
    spans, degree = len(trial.breaks) - 1, trial.degree
    gaps = least_gaps(spans, degree, len(trial.times))
    if spans <= _WINDOW_SPANS:
        return _descend_window(trial, gaps, np.zeros(spans, dtype=bool), steps)
    breaks = trial.breaks.copy()
    # A window is fitted with free ends, so its outer spans are only context, and their knots stay fixed.
    margin = degree + 1
    # Neighbouring windows share a span, so that the knot between them moves too.
    edges = np.linspace(0, spans, -(-spans // _WINDOW_SPANS) + 1).astype(int)
    for start, stop in pairwise(edges):
        first, last = max(start - margin, 0), min(stop + 1 + margin, spans)
        # The window extends to the nearest samples outside it, so that it starts and ends on a sample.
        low = np.searchsorted(trial.times, breaks[first], "right") - 1
        inside = slice(low, np.searchsorted(trial.times, breaks[last]) + 1)
        times = trial.times[inside]
        local = np.concatenate([times[:1], breaks[first + 1 : last], times[-1:]])
        indices = np.arange(first, last)
        window = Trial(times, trial.values[inside], local, degree)
        window = _descend_window(window, gaps[first:last], (indices < start) | (indices > stop), steps)
        breaks[first + 1 : last] = window.breaks[1:-1]
    moved = trial.with_breaks(spaced(breaks, trial.times, gaps))
    return min(trial, moved, key=lambda candidate: candidate.error)


def _descend_window(trial: Trial, gaps: np.ndarray, frozen: np.ndarray, steps: int) -> Trial:
    times = trial.times
    ranks = np.arange(len(times), dtype=float)
    damping, model = _FIRST_DAMPING, None
    for _ in range(steps):
        if trial.error == 0:
            break
        matrix, rhs = model = model or trial.gauss_newton()
        # Damping relative changes of span length lets clusters move as one and keeps knots from crossing.
        penalties = damping * trial.error / np.diff(trial.breaks) ** 2 * np.where(frozen, _LOCK_DAMPING, 1)
        step = _damped_step(matrix, rhs, penalties)
        tight = np.diff(np.interp(trial.breaks, times, ranks)) < gaps * (1 + _GAP_TOLERANCE)
        while (blocked := tight & (np.diff(step) < 0)).any():
            penalties[blocked] *= _LOCK_DAMPING
            tight &= ~blocked
            step = _damped_step(matrix, rhs, penalties)
        moved = trial.with_breaks(spaced(trial.breaks + step, times, gaps))
        if not moved.error < trial.error:
            damping *= _DAMPING_UP
            continue
        converged = moved.error > (1 - _LEAST_IMPROVEMENT) * trial.error
        trial, damping, model = moved, damping * _DAMPING_DOWN, None
        if converged:
            break
    return trial


def _damped_step(matrix: np.ndarray, rhs: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """How far each break moves, with a penalty on each span's change in length. Zero if singular."""
    damped = matrix + np.diag(penalties[:-1] + penalties[1:])
    damped.flat[len(rhs) :: len(rhs) + 1] -= penalties[1:-1]
    _, solution, singular = dposv(damped, rhs, lower=True)
    step = np.zeros(len(rhs) + 2)
    if not singular and np.isfinite(solution).all():
        step[1:-1] = solution
    return step
