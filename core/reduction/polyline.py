"""Reduce a track to linear keys inside its band, with fitted values."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import binary_dilation

from ..base.arrays import stretches
from ..base.keys import LinearKeys
from ..base.progress import Work
from .band import Band
from .reducer import still_fit
from .segments import END_VALUE, START_VALUE, VALUE, Segments
from .spans import Fit
from .track import Track

# A fitted line is half as far from a parabola as its chord is, so key times are chosen by chords in a band
# that is nearly twice as wide. Empirical, on CMU takes.
CHORD_WIDTH = 1.6
# In samples. The search looks no further ahead, and longer pieces are joined afterwards.
LONGEST_PIECE = 128
# A value that stays exactly the same for this many steps is a hold, and stays one.
SHORTEST_HOLD = 6
# Rounds from the least-squares fit toward the minimax one.
REWEIGHTINGS = 10
# Some players blend quaternions straight. Over a turn of a radians they leave the slerp by 0.004 a^3, which
# is a tenth of the angle that a band of half-width h allows if a^3 is this many times h.
TURN_CUBED_PER_WIDTH = 50
# Quaternions are rounded only if the step is at most this share of the band's half-width.
ROUNDING_SHARE = 0.6


def reduce_to_polylines(tracks: list[Track], bands: list[Band]) -> Work[list[Fit]]:
    """Key times are a shortest path through the chords that fit. Keys are added where the fit then fails."""
    fits = []
    for track, band in zip(tracks, bands, strict=True):
        fits.append(_reduce(track, band))
        yield len(fits) / len(tracks)
    return fits


def through_samples(track: Track, samples: np.ndarray) -> Fit:
    """Keys with the track's own values, but for rounding."""
    values = _as_stored(track, track.values[:, samples].T.astype(np.float64), track.rotation_step)
    return _as_fit(track, samples, values, samples[[0, -1]], np.zeros_like(track.values[:, 1:], bool))


def pin_samples(fit: Fit, pinned: np.ndarray) -> Fit:
    """With the track's own values on a mask of samples. Keys beside those keep the rest as it is."""
    track, keys, old = fit.track, linear_keys(fit), fit.pieces.key_samples
    samples = np.union1d(old, np.flatnonzero(binary_dilation(pinned)))
    values = np.where(pinned[samples, None], track.values[:, samples].T, keys(track.times[samples]))
    values = _as_stored(track, values, track.rotation_step)
    values[samples.searchsorted(old[~pinned[old]])] = keys.values[~pinned[old]]
    return replace(fit, pieces=_pieces(track, samples, values))


def linear_keys(fit: Fit) -> LinearKeys:
    return _keys(fit.track, fit.pieces.key_samples[: len(fit)], fit.pieces.key_numbers()[: len(fit), VALUE])


def _reduce(track: Track, band: Band) -> Fit:
    widths = band.half_width
    step = track.rotation_step * (track.rotation_step <= ROUNDING_SHARE * widths.min())
    if still := still_fit(track, band):
        level = _as_stored(track, still.pieces.ends[START_VALUE], step)
        if not band.excludes(level.T).any():
            still.pieces.ends[[START_VALUE, END_VALUE]] = level
        return still
    # A curve that moves nothing has no limit, and a band can be too narrow to have a width in floats.
    widths = widths.clip(*np.array([1e-15, 1e6]) * (1 + np.abs(track.values).max()))
    held, hold_ends = _find_holds(track.values)
    required = np.unique(np.concatenate([[0, len(track.times) - 1], track.kept, hold_ends])).astype(np.intp)
    samples = _key_samples(track, widths, required)
    pinned = np.zeros(len(track.times), bool)
    pinned[required] = True
    while True:
        values, errors = _fit_values(track, widths, samples, pinned[samples], step)
        worst = np.maximum.reduceat(np.maximum(errors[:-1], errors[1:]), samples[:-1])
        added, pins = [], pinned.sum()
        for first, last in zip(samples[:-1][worst > 1], samples[1:][worst > 1], strict=True):
            if last - first == 1:
                pinned[[first, last]] |= errors[[first, last]] > 1
            else:
                peak = first + errors[first : last + 1].argmax()
                added.append(np.clip((2 * peak + first + last + 2) // 4, first + 1, last - 1))
        if not added and pinned.sum() == pins:
            return _as_fit(track, samples, values, required, held)
        samples = np.union1d(samples, np.array(added, np.intp))


def _find_holds(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A mask (dimensions, steps) of holds and constant dimensions, and the samples at the holds' ends."""
    same = values[:, 1:] == values[:, :-1]
    held = same & same.all(axis=1, keepdims=True)
    ends = stretches(same.all(axis=0))
    ends = ends[ends[:, 1] - ends[:, 0] >= SHORTEST_HOLD]
    for first, last in ends:
        held[:, first:last] = True
    return held, ends.ravel()


def _key_samples(track: Track, widths: np.ndarray, required: np.ndarray) -> np.ndarray:
    times, values, count = track.times, track.values.astype(np.float64), len(track.times)
    widths = CHORD_WIDTH * widths
    furthest = required[required.searchsorted(np.arange(count - 1), side="right")]
    for group in map(list, track.unit_groups if track.slerps else ()):
        turns = 2 * np.linalg.norm(np.diff(values[group]), axis=0)
        limits = np.cbrt(TURN_CUBED_PER_WIDTH * widths[group, 1:].min(axis=0) / CHORD_WIDTH)
        used = np.append(0, np.cumsum(turns / limits))
        furthest = np.minimum(furthest, used.searchsorted(used[:-1] + 1, side="right") - 1)

    # From all starts at once, narrow the cone of slopes that pass every sample so far.
    chord_fits = np.zeros((count, LONGEST_PIECE), bool)
    starts = np.arange(count - 1)
    low, high = np.full((2, len(values), count - 1), np.inf) * [[[-1]], [[1]]]
    for length in range(1, LONGEST_PIECE + 1):
        ends = starts + length
        duration = times[ends] - times[starts]
        slopes, slack = (values[:, ends] - values[:, starts]) / duration, widths[:, ends] / duration
        chord_fits[starts, length - 1] = ((low <= slopes) & (slopes <= high)).all(axis=0)
        low, high = np.maximum(low, slopes - slack), np.minimum(high, slopes + slack)
        is_open = (low <= high).all(axis=0) & (ends < furthest[starts])
        starts, low, high = starts[is_open], low[:, is_open], high[:, is_open]
        if not len(starts):
            break

    # Among paths with equally many keys, the one with the most even pieces wins.
    prices = 1 + np.arange(1, length + 1) ** 2 / (length * count)
    costs, following = np.zeros(count + length), np.zeros(count, np.intp)
    for start in range(count - 2, -1, -1):
        totals = np.where(chord_fits[start, :length], costs[start + 1 : start + 1 + length] + prices, np.inf)
        best = totals.argmin()
        costs[start], following[start] = totals[best], start + 1 + best
    path = [0]
    while path[-1] < count - 1:
        path.append(following[path[-1]])

    samples = [0]
    for key, last in pairwise(path[1:]):
        first = samples[-1]
        if last - first > LONGEST_PIECE and last <= furthest[first]:
            inside = slice(first, last + 1)
            shares = (times[inside] - times[first]) / (times[last] - times[first])
            chord = values[:, [first]] * (1 - shares) + values[:, [last]] * shares
            if (np.abs(chord - values[:, inside]) <= widths[:, inside]).all():
                continue
        samples.append(key)
    return np.array([*samples, count - 1])


def _fit_values(
    track: Track, widths: np.ndarray, samples: np.ndarray, pinned: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Values (keys, dimensions) by Lawson's iteration, and each sample's error in half-widths."""
    times, target, count = track.times, track.values.astype(np.float64), len(samples)
    piece = np.minimum(samples.searchsorted(np.arange(len(times)), side="right") - 1, count - 2)
    share = (times - times[samples[piece]]) / np.diff(times[samples])[piece]
    leaving, arriving = (1 - share) * ~pinned[piece], share * ~pinned[piece + 1]

    def by_key(on_start: np.ndarray, on_end: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(target), count))
        sums[:, :-1] = np.add.reduceat(on_start, samples[:-1], axis=1)
        sums[:, 1:] += np.add.reduceat(on_end, samples[:-1], axis=1)
        return sums.ravel()

    def deviations(values: np.ndarray) -> np.ndarray:
        played = _keys(track, samples, values)(times)
        return target - _as_stored(track, played, 0).T

    values = _as_stored(track, target[:, samples].T.copy(), step)
    weights, residuals = (widths.min(axis=1, keepdims=True) / widths) ** 2, deviations(values)
    for _ in range(REWEIGHTINGS):
        # The dimensions' tridiagonal systems, end to end.
        diagonal = by_key(weights * leaving**2, weights * arriving**2)
        below = by_key(weights * leaving * arriving, 0 * weights)
        right = by_key(weights * leaving * residuals, weights * arriving * residuals)
        change = solveh_banded(np.array([np.where(diagonal > 0, diagonal, 1), below]), right, lower=True)
        moved = _as_stored(track, values + change.reshape(-1, count).T, step)
        values = np.where(pinned[:, None], values, moved)
        residuals = deviations(values)
        errors = np.abs(residuals) / widths
        if errors.max() <= 1:
            break
        weights *= np.clip(errors / 0.8, 0.6, 2) ** 2
    return values, errors.max(axis=0)


def _as_stored(track: Track, values: np.ndarray, step: float) -> np.ndarray:
    """Values (keys, dimensions) with their quaternions at unit length, and rounded to `step` if it is set."""
    values = values.copy()
    for group in map(list, track.unit_groups):
        units = values[:, group] / np.maximum(np.linalg.norm(values[:, group], axis=1, keepdims=True), 1e-30)
        values[:, group] = np.rint(units / step) * step if step else units
    return values


def _keys(track: Track, samples: np.ndarray, values: np.ndarray) -> LinearKeys:
    return LinearKeys.through(track.times[samples], values, track.unit_groups if track.slerps else ())


def _pieces(track: Track, samples: np.ndarray, values: np.ndarray) -> Segments:
    chords = np.diff(values, axis=0) / np.diff(track.times[samples])[:, None]
    return Segments(samples[:-1], samples[1:], np.array([chords, values[:-1], values[1:], chords]))


def _as_fit(
    track: Track, samples: np.ndarray, values: np.ndarray, required: np.ndarray, held: np.ndarray
) -> Fit:
    ends = values[samples.searchsorted(required)]
    free = np.full_like(ends[1:], np.nan)
    spans = Segments(required[:-1], required[1:], np.array([free, ends[:-1], ends[1:], free]))
    return Fit(track, held, spans, _pieces(track, samples, values), has_step_slopes=True)
