"""Choose a few samples as the knots of a spline that keeps a bound: halve what fails, then thin the result.

Knot insertion and removal are standard; trying many removals in one fit is this project's own heuristic.
Keys are rising indices of samples. The keys in `ends` stay, and divide the spline into independent spans.
"""

from collections.abc import Callable

import numpy as np

from ..base.progress import Work

# These constants are empirical, and trade keys against the number of fits.
# Trial removals are this many keys apart. A knot's influence falls to about half with each key.
TRIAL_SPACING = 6
# A violation undoes the trial removals within this many keys, with each retry. The third undoes its span's.
UNDO_RADII = (3, 6)

# Fits a spline on some keys, and gives a mask of the pieces between them that break the bound.
Failing = Callable[[np.ndarray], np.ndarray]


def grow(keys: np.ndarray, ends: np.ndarray, find_failing: Failing) -> Work[tuple[np.ndarray, np.ndarray]]:
    """Halve failing pieces, and those near a failing single step. Gives the keys, and what still fails."""
    while True:
        failing, long = find_failing(keys), np.diff(keys) > 1
        halved = long & (failing | _widened(failing & ~long, 2, ends.searchsorted(keys[1:])))
        if not halved.any():
            return keys, failing
        keys = np.union1d(keys, (keys[:-1] + keys[1:])[halved] // 2)
        yield 0.0


def prune(keys: np.ndarray, ends: np.ndarray, find_failing: Failing, rounds: int) -> Work[np.ndarray]:
    """Try to merge evenly spaced pairs of keys into one key, and keep the merges that keep the bound."""
    for round_ in range(rounds):
        span = ends.searchsorted(keys, side="right") - 1
        rank = np.arange(len(keys)) - keys.searchsorted(ends)[span]
        trials = np.flatnonzero((rank > 0) & (rank % TRIAL_SPACING == round_ % TRIAL_SPACING))
        for radius in (*UNDO_RADII, len(keys)):
            tried = _merged(keys, trials, rank > 0)
            if not len(trials) or not (failing := find_failing(tried)).any():
                break
            violated = np.zeros(len(keys), bool)
            violated[keys.searchsorted(tried[:-1][failing], side="right") - 1] = True
            trials = trials[~_widened(violated, radius, span)[trials]]
        keys = _merged(keys, trials, rank > 0)
        yield (round_ + 1) / rounds
    return keys


def _merged(keys: np.ndarray, trials: np.ndarray, is_inner: np.ndarray) -> np.ndarray:
    """Without the keys `trials`. The key after each moves halfway toward it, unless it ends a span."""
    keys, moving = keys.copy(), trials[is_inner[trials + 1]] + 1
    keys[moving] = (keys[moving - 1] + keys[moving]) // 2
    return np.delete(keys, trials)


def _widened(mask: np.ndarray, radius: int, span: np.ndarray) -> np.ndarray:
    """Dilate the mask within each span, so that one curve's keys do not depend on its neighbour's."""
    position, marked = np.arange(len(mask)), np.append(0, np.cumsum(mask))
    start = np.maximum(position - radius, span.searchsorted(span))
    stop = np.minimum(position + radius + 1, span.searchsorted(span, side="right"))
    return marked[stop] > marked[start]
