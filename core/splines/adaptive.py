"""Adaptive knots: place too many, prune the cheapest, and slide the rest to a local minimum.

The sliding is Levenberg-Marquardt on the knots, with the coefficients solved for each trial; see Jupp,
"Approximation to Data by Splines with Free Knots", SIAM Journal on Numerical Analysis 15 (1978).

The error has many local minima, and sliding cannot carry a knot from a calm stretch to a busy one.
Adding and pruning can, so the two alternate.
"""

from functools import cached_property
from itertools import pairwise
from math import ceil

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg.lapack import dposv
from scipy.optimize import isotonic_regression

from ..base.checks import InputError, finite_array, require_rising
from .least_squares import NormalEquations

# A sample that misses a span by this share of its length lies on its edge, but for rounding.
_EDGE_TOLERANCE = 1e-9
# Empirical: knots this many basis widths apart barely interact, so one solve gives all their removal costs.
_INDEPENDENT_WIDTHS = 4
# These constants are empirical, and trade error against time; docs/splines.md measures the result.
# Spans optimised together. The step is dense, so longer curves go window by window, in linear time.
_WINDOW_SPANS = 48
# Damping is the penalty, as a share of the error, for changing one span by its own length.
_FIRST_DAMPING = 0.01
_DAMPING_DOWN, _DAMPING_UP = 0.3, 6.0
# A step that gains less than this share of the squared error ends the descent.
_LEAST_IMPROVEMENT = 2e-3
# Extra damping that holds the spans outside a window.
_LOCK_DAMPING = 1e6
# Surplus knots of each round, as a share of those wanted: a wide search first, then smaller exchanges.
_SURPLUSES = (1.0, 0.3, 0.15)
# Descent steps in each round, and on the winner.
_ROUND_STEPS, _FINAL_STEPS = 6, 8
# Share of the spans that is split between two fits, and share of the surplus that is pruned.
_SPLIT_SHARE, _PRUNE_SHARE = 0.5, 0.4
# The search thins longer data to the larger of these; the final fit uses every sample.
_SEARCH_SAMPLES, _SEARCH_SAMPLES_PER_SPAN = 20_000, 32
# An RMS error below this share of the data's extent is rounding, which no knot can improve.
_EXACT = 1e-13


def given_breaks(knots: ArrayLike, times: np.ndarray) -> np.ndarray:
    """The caller's interior knots, checked, with both ends added."""
    interior = finite_array("knots", knots)
    if interior.ndim != 1:
        raise InputError(f"knots must be a name or a list of interior knot times, not {knots!r}")
    outside = (interior <= times[0]) | (interior >= times[-1])
    if outside.any():
        at = int(outside.argmax())
        raise InputError(
            f"knots must lie strictly between the first and last time, {times[0]} and {times[-1]}, "
            f"but knots[{at}] is {interior[at]}"
        )
    require_rising("knots", interior, ", or a knot span is empty")
    return np.concatenate([times[:1], interior, times[-1:]])


def require_occupied_spans(breaks: np.ndarray, times: np.ndarray) -> None:
    """Raise if some span between two knots has no sample."""
    slack = _EDGE_TOLERANCE * np.diff(breaks)
    empty = np.searchsorted(times, breaks[:-1] - slack) == np.searchsorted(times, breaks[1:] + slack, "right")
    if empty.any():
        at = int(empty.argmax())
        raise InputError(
            f"empty knot span: no sample lies between the knots at {breaks[at]:.10g} and "
            f"{breaks[at + 1]:.10g}; use fewer control_points, other knots, or knots='adaptive'"
        )


def spread(positions: np.ndarray, least_gaps: np.ndarray) -> np.ndarray:
    """The nearest positions with the same ends that are at least `least_gaps` apart."""
    if (np.diff(positions) >= least_gaps).all():
        return positions
    packed = np.concatenate([[0], np.cumsum(least_gaps)])
    # With the gaps subtracted, the positions only have to be non-decreasing: isotonic regression.
    slack = positions - packed
    inner = isotonic_regression(slack[1:-1]).x.clip(slack[0], slack[-1])
    return np.concatenate([positions[:1], inner + packed[1:-1], positions[-1:]])


def snap(breaks: np.ndarray, snap_to: ArrayLike) -> np.ndarray:
    """The interior breaks moved to distinct members of `snap_to`, as little as possible."""
    allowed = np.unique(finite_array("snap_to", snap_to))
    allowed = allowed[(allowed > breaks[0]) & (allowed < breaks[-1])]
    if len(allowed) < len(breaks) - 2:
        raise InputError(
            f"too many control points for snap_to: they need {len(breaks) - 2} interior knots, but it has "
            f"{len(allowed)} times between {breaks[0]} and {breaks[-1]}"
        )
    grid = np.concatenate([breaks[:1], allowed, breaks[-1:]])
    positions = spread(np.interp(breaks, grid, np.arange(len(grid))), np.ones(len(breaks) - 1))
    # Rounding the slack, and keeping it sorted, cannot merge two knots, even on a tie.
    ranks = np.arange(len(breaks))
    return grid[np.maximum.accumulate(np.floor(positions - ranks + 0.5).astype(int)) + ranks]


class Trial:
    """The open least-squares spline on `breaks`, for values of shape (n, dimensions)."""

    def __init__(self, times: np.ndarray, values: np.ndarray, breaks: np.ndarray, degree: int) -> None:
        self.times, self.values, self.breaks, self.degree = times, values, breaks, degree
        self._equations = NormalEquations(times, breaks, degree)
        self._coefficients = self._equations.fit(values)
        self._residuals = values - self._equations.design @ self._coefficients
        self.squared_errors = np.einsum("sd,sd->s", self._residuals, self._residuals)
        self.error = float(self.squared_errors.sum())

    def refitted(self, breaks: np.ndarray, gaps: np.ndarray | None = None) -> "Trial":
        """On the nearest breaks that are at least `gaps` samples apart, by default `least_gaps`."""
        times, ranks = self.times, np.arange(len(self.times), dtype=float)
        gaps = least_gaps(len(breaks) - 1, self.degree, len(times)) if gaps is None else gaps
        spaced = np.interp(spread(np.interp(breaks, times, ranks), gaps), ranks, times)
        return Trial(times, self.values, spaced, self.degree)

    def removal_costs(self) -> np.ndarray:
        """How much the summed squared error grows without each interior knot."""
        functions, weights, jumps = self._jumps
        # Removing a knot is the linear constraint that its jump is zero.
        weights_scale = np.abs(weights).max(axis=1, keepdims=True)
        weights, jumps = weights / weights_scale, jumps / weights_scale
        groups = np.arange(len(weights))[:, None] % (_INDEPENDENT_WIDTHS * (self.degree + 1))
        constraints = np.zeros((len(self._coefficients), groups.max() + 1))
        constraints[functions, groups] = weights
        compliance = (self._equations.solve(constraints)[functions, groups] * weights).sum(axis=1)
        return (jumps**2).sum(axis=1) / np.abs(compliance)

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and right-hand side of the Gauss-Newton step for the interior knots.

        Moving a knot changes the spline by its jump times a B-spline with that knot doubled, plus
        something that a refit absorbs. This is variable projection, with Kaufman's simplified Jacobian.
        """
        neighbours = np.delete(np.arange(self.degree + 1), (self.degree + 1) // 2) - (self.degree + 1) // 2
        knots = self._equations.knots
        centres = np.arange(1, len(self.breaks) - 1) + self.degree
        doubled = knots[centres + np.sort(np.append(neighbours, [0, 0]))[:, None]]
        scale = (knots[centres] - knots[centres + neighbours[:, None]]).prod(axis=0)
        amplitudes = self._jumps[2] * (scale / (doubled[-1] - doubled[0]))[:, None]

        shapes = _basis_elements(self.times, doubled)
        overlap = self._equations.design.T @ shapes
        unabsorbed = shapes.T @ shapes - overlap.T @ self._equations.solve(overlap)
        rhs = (shapes.T @ self._residuals * amplitudes).sum(axis=1)
        return unabsorbed * (amplitudes @ amplitudes.T), rhs

    @cached_property
    def _jumps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each interior knot: the basis functions that have it, their weights, and the weighted sum
        of their coefficients, which is the spline's multiple of (knot - t)_+ ^ degree."""
        knots, degree = self._equations.knots, self.degree
        offsets = np.arange(degree + 2)
        functions = np.arange(len(self.breaks) - 2)[:, None] + offsets
        distances = self.breaks[1:-1, None, None] - knots[functions[:, :, None] + offsets]
        distances[:, offsets, offsets[::-1]] = 1
        weights = (knots[functions + degree + 1] - knots[functions]) / distances.prod(axis=2)
        return functions, weights, np.einsum("kf,kfd->kd", weights, self._coefficients[functions])


def _basis_elements(times: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """One B-spline per column of `knots` at all times, shape (n, columns), by the Cox-de Boor recurrence."""
    first, last = np.searchsorted(times, knots[[0, -1]])
    counts = last - first
    columns = np.repeat(np.arange(len(counts)), counts)
    rows = np.arange(len(columns)) + np.repeat(last - np.cumsum(counts), counts)
    offsets = times[rows] - np.repeat(knots, counts, axis=1)
    elements = ((offsets[:-1] >= 0) & (offsets[1:] < 0)).astype(float)
    for level in range(1, len(knots) - 1):
        widths = knots[level:] - knots[:-level]
        elements *= np.repeat(1 / np.where(widths > 0, widths, np.inf), counts, axis=1)
        elements = offsets[: -level - 1] * elements[:-1] - offsets[level + 1 :] * elements[1:]
    dense = np.zeros((len(times), len(counts)))
    dense[rows, columns] = elements[0]
    return dense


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
    return min(trial, trial.refitted(breaks), key=lambda candidate: candidate.error)


def _descend_window(trial: Trial, gaps: np.ndarray, frozen: np.ndarray, steps: int) -> Trial:
    damping, model = _FIRST_DAMPING, None
    for _ in range(steps):
        if trial.error == 0:
            break
        matrix, rhs = model = model or trial.gauss_newton()
        # Damping relative changes of span length lets clusters move as one and keeps knots from crossing.
        penalties = damping * trial.error / np.diff(trial.breaks) ** 2 * np.where(frozen, _LOCK_DAMPING, 1)
        step = _damped_step(matrix, rhs, penalties)
        moved = trial.refitted(trial.breaks + step, gaps)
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


def adaptive_breaks(times: np.ndarray, values: np.ndarray, spans: int, degree: int) -> np.ndarray:
    """`spans + 1` knot times, ends included, for `times` (n,) and `values` (n, dimensions).

    The objective is the summed squared error of the least-squares B-spline on those knots; the result is
    near a local minimum. Each round inserts surplus knots where the error is, removes those that matter
    least, and moves the rest with `descend`. Insertion, removal and free-knot descent are standard; the
    schedule that combines them is this project's own.
    """
    if spans == 1:
        return times[[0, -1]]
    budget = min(len(times), max(_SEARCH_SAMPLES, _SEARCH_SAMPLES_PER_SPAN * (spans + degree)))
    kept = np.linspace(0, len(times) - 1, budget).round().astype(int)
    # Without units, powers of the span lengths cannot overflow.
    unit = (times[-1] - times[0]) / spans
    centred = values[kept] - values[0]
    found = _search((times[kept] - times[0]) / unit, centred / (np.abs(centred).max() or 1), spans, degree)
    return np.concatenate([times[:1], times[0] + unit * found[1:-1], times[-1:]])


def _search(times: np.ndarray, values: np.ndarray, spans: int, degree: int) -> np.ndarray:
    even = np.interp(np.linspace(0, len(times) - 1, spans + 1), np.arange(len(times)), times)
    start = Trial(times, values, times[[0, -1]], degree)
    best = start.refitted(even)
    for surplus in _SURPLUSES:
        if best.error <= _EXACT**2 * len(times):
            return best.breaks
        crowded = _grown(start, min(spans + ceil(surplus * spans), len(times) - degree))
        candidate = descend(_pruned(crowded, spans), _ROUND_STEPS)
        start = best = min(best, candidate, key=lambda trial: trial.error)
    return descend(best, _FINAL_STEPS).breaks


def _grown(trial: Trial, spans: int) -> Trial:
    """Split the spans with the most error, each where its error halves, until there are `spans`."""
    ranks = np.arange(len(trial.times), dtype=float)
    while (current := len(trial.breaks) - 1) < spans:
        positions = np.interp(trial.breaks, trial.times, ranks)
        cumulative = np.cumsum(trial.squared_errors) - trial.squared_errors / 2
        at_breaks = np.interp(positions, ranks, cumulative)
        splittable = np.diff(positions) >= 2
        count = min(spans - current, ceil(_SPLIT_SHARE * current), splittable.sum() or current)
        worst = np.argsort(np.where(splittable, -np.diff(at_breaks), 1), kind="stable")[:count]
        halves = np.interp((at_breaks[worst] + at_breaks[worst + 1]) / 2, cumulative, ranks)
        added = np.interp(halves.clip(positions[worst] + 1, positions[worst + 1] - 1), ranks, trial.times)
        trial = trial.refitted(np.sort(np.concatenate([trial.breaks, added])))
    return trial


def _pruned(trial: Trial, spans: int) -> Trial:
    """Remove the knots whose removal adds the least error, until there are `spans`."""
    while (surplus := len(trial.breaks) - 1 - spans) > 0:
        wanted = ceil(_PRUNE_SHARE * surplus)
        removed: list[int] = []
        # A knot may be cheap only because a neighbour can take over, so neighbours wait for the next fit.
        waiting = np.zeros(len(trial.breaks), dtype=bool)
        for knot in (np.argsort(trial.removal_costs(), kind="stable")[:surplus] + 1).tolist():
            if not waiting[knot] and len(removed) < wanted:
                removed.append(knot)
                waiting[max(knot - trial.degree, 0) : knot + trial.degree + 1] = True
        trial = trial.refitted(np.delete(trial.breaks, removed))
    return trial
