"""Other ways to reduce one curve to within an error. Each gives its keys and its values on the frames."""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_lsq_spline, splev, splrep

Reduced = tuple[int, np.ndarray]
SEARCH_STEPS = 7
REWEIGHTINGS = 12


def douglas_peucker(frames: np.ndarray, values: np.ndarray, error: float) -> Reduced:
    """Straight lines; every stretch that fails is split at its worst frame."""
    kept = np.array([0, len(frames) - 1])
    while True:
        result = np.interp(frames, frames[kept], values[kept])
        misses = np.abs(result - values)[:-1]
        worst = np.repeat(np.maximum.reduceat(misses, kept[:-1]), np.diff(kept))
        if worst.max() <= error:
            return (len(kept) if np.ptp(values) else 1), result
        candidates = np.flatnonzero((misses == worst) & (misses > error))
        kept = np.union1d(kept, candidates[np.unique(kept.searchsorted(candidates), return_index=True)[1]])


def uniform_least_squares(frames: np.ndarray, values: np.ndarray, error: float) -> Reduced:
    """A cubic B-spline with evenly spaced knots, as few as a bisection finds."""

    def fit(looseness: float) -> Reduced:
        breaks = np.linspace(frames[0], frames[-1], 1 + round((0.9 * len(frames)) ** (1 - looseness)))
        spline = make_lsq_spline(frames, values, np.pad(breaks, 3, mode="edge"), method="norm-eq")
        return len(breaks), spline(frames)

    return _loosest(fit, values, error)


def smoothing_spline(frames: np.ndarray, values: np.ndarray, error: float) -> Reduced:
    """FITPACK's, with as much smoothing as a bisection finds."""

    def fit(looseness: float) -> Reduced:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            spline = splrep(frames, values, s=error**2 * len(frames) ** looseness)
        return len(spline[0]) - 6, splev(frames, spline)

    return _loosest(fit, values, error)


def _loosest(fit: Callable[[float], Reduced], values: np.ndarray, error: float) -> Reduced:
    """Bisect a setting from 0 to 1. Where nothing passes, every key stays."""
    if not np.ptp(values):
        return 1, values
    best, low, high = (len(values), values), 0.0, 1.0
    for _ in range(SEARCH_STEPS):
        middle = (low + high) / 2
        keys, result = fit(middle)
        if np.abs(result - values).max() <= error:
            best, low = min(best, (keys, result), key=lambda found: found[0]), middle
        else:
            high = middle
    return best


def floor(curves: np.ndarray, error: float) -> int:
    """Keys that no cubic keys on these frames can go below: the longest pieces, not even joined."""
    count = curves.shape[1]
    moving = curves[np.ptp(curves, axis=1) > 2 * error]
    keys, start = len(curves), np.zeros(len(moving), np.intp)
    while len(moving):
        # Any cubic fits three steps. Double the length until one fails, then bisect.
        room = count - 1 - start
        good, bad = np.minimum(3, room), room + 1
        while len(open_ := np.flatnonzero(bad - good > 1)):
            length = np.minimum(2 * good, (good + bad) // 2)[open_]
            fails = _least_error(moving[open_], start[open_], length) > error
            bad[open_[fails]], good[open_[~fails]] = length[fails], length[~fails]
        keys += len(moving)
        moving, start = moving[good < room], (start + good)[good < room]
    return keys


def _least_error(curves: np.ndarray, start: np.ndarray, length: np.ndarray) -> np.ndarray:
    """A lower bound on the largest error of any cubic: the weighted RMS of Lawson's iteration."""
    steps = np.arange(length.max() + 1)
    values = np.take_along_axis(curves, np.minimum(start[:, None] + steps, curves.shape[1] - 1), axis=1)
    basis = (2 * np.minimum(steps / length[:, None], 1) - 1)[..., None] ** np.arange(4)
    weights = (steps <= length[:, None]).astype(float)
    for _ in range(REWEIGHTINGS):
        weights /= weights.sum(axis=1, keepdims=True)
        weighted = (basis * weights[..., None]).swapaxes(1, 2)
        misses = np.abs(
            values - (basis @ np.linalg.solve(weighted @ basis, weighted @ values[..., None]))[..., 0]
        )
        bound = np.sqrt((weights * misses**2).sum(axis=1))
        weights *= misses + 0.1 * bound[:, None] + 1e-30
    return bound
