"""Checking knot times, keeping them apart, and snapping them to allowed times."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from ..checks import InputError, finite_array

# A sample that misses a span by this share of its length lies on its edge, but for rounding.
_EDGE_TOLERANCE = 1e-9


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
    stalled = interior[1:] <= interior[:-1]
    if stalled.any():
        at = int(stalled.argmax()) + 1
        raise InputError(
            f"knots must increase strictly, or a knot span is empty, but knots[{at}] = {interior[at]} "
            f"follows {interior[at - 1]}"
        )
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
