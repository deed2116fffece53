"""Adaptive knots: place too many, prune the cheapest, and slide the rest to a minimum of the error.

The error has many local minima, and sliding cannot carry a knot from a calm stretch to a busy one.
Adding and pruning can, so the two alternate.
"""

from math import ceil

import numpy as np

from .descent import descend, least_gaps, spaced
from .trial import Trial

# The search constants are empirical, and trade error against time; docs/splines.md measures the result.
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
    best = Trial(times, values, spaced(even, times, least_gaps(spans, degree, len(times))), degree)
    start = best.with_breaks(times[[0, -1]])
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
        trial = _refitted(trial, np.sort(np.concatenate([trial.breaks, added])))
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
        trial = _refitted(trial, np.delete(trial.breaks, removed))
    return trial


def _refitted(trial: Trial, breaks: np.ndarray) -> Trial:
    gaps = least_gaps(len(breaks) - 1, trial.degree, len(trial.times))
    return trial.with_breaks(spaced(breaks, trial.times, gaps))
