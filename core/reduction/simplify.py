"""Turn fitted pieces into keys, and offer the reducer for plain arrays."""

from collections import defaultdict

import numpy as np
from numpy.typing import ArrayLike

from ..base.checks import InputError, choice, finite_array, samples
from ..base.keys import BezierKeys, flat_keys
from ..base.progress import finish
from .band import HALFWAY_SLACK, Band
from .reducer import reduce_tracks
from .segments import END_SLOPE, START_SLOPE, START_VALUE, Segments, join_segments
from .spans import Fit
from .track import BY_NAME, Style, Track

# In tolerances. A straight step uses one of HALFWAY_SLACK, and its two handles share the rest.
STEP_MIDPOINT_OFFSET = (HALFWAY_SLACK - 1) / 2
# An empirical margin for rounding in the fit and its evaluation, in ulps of the largest value.
ROUNDING_PLACES = 32


def keys_of(fits: list[Fit], tolerances: list[np.ndarray], handles: str) -> list[BezierKeys]:
    """The Bezier keys of each fit. Its tolerances are shaped like its track's values."""
    alike = defaultdict(list)
    for number, fit in enumerate(fits):
        alike[len(fit.track.values), fit.has_step_slopes].append(number)
    keys = {}
    for (_, has_step_slopes), numbers in alike.items():
        group = [fits[number] for number in numbers]
        offsets = np.cumsum([0, *(len(fit.track.times) for fit in group)])
        pieces = join_segments([fit.pieces for fit in group], offsets)
        if handles != "AUTO" and not has_step_slopes:
            times = np.concatenate([fit.track.times for fit in group])
            tolerance = np.concatenate([tolerances[number] for number in numbers], axis=1)
            spans = join_segments([fit.spans for fit in group], offsets)
            alone = np.repeat([fit.track.smooth_at is None for fit in group], np.diff(offsets))
            _set_step_slopes(times, tolerance, alone, spans, pieces, handles == "SMOOTH")
        bounds = pieces.first.searchsorted(offsets).tolist()
        for number, start, stop in zip(numbers, bounds, bounds[1:], strict=False):
            keys[number] = _keys(fits[number], pieces[start:stop], handles == "AUTO")
    return [keys[number] for number in range(len(fits))]


def _keys(fit: Fit, pieces: Segments, auto_handles: bool) -> BezierKeys:
    track, spans = fit.track, fit.spans
    if fit.is_still:
        return flat_keys(track.times[:1], pieces.ends[START_VALUE, 0])
    samples, (slopes_in, values, slopes_out) = fit.pieces.key_samples, pieces.key_numbers().swapaxes(0, 1)
    automatic = np.zeros(len(samples), bool)
    if auto_handles:
        automatic = ~np.isin(samples, spans.key_samples)
        if track.standalone and track.end_slopes is None:
            automatic[[0, -1]] = ~slopes_out[0].any(), ~slopes_in[-1].any()
    if track.end_slopes is not None:
        for outer, pinned in zip((slopes_in[0], slopes_out[-1]), track.end_slopes, strict=True):
            np.copyto(outer, pinned, where=~np.isnan(pinned))
    return BezierKeys(track.times[samples], values, slopes_in, slopes_out, automatic)


def _set_step_slopes(
    times: np.ndarray,
    tolerance: np.ndarray,
    alone: np.ndarray,
    spans: Segments,
    pieces: Segments,
    align: bool,
) -> None:
    """Give one-sample pieces the slopes pinned at their keys, or those of their neighbours, in place.

    Only a curve that moves something `alone` may ease through a whole step. One that eased while the others
    of its transform or rig ran straight would make the limb pop between the frames.
    """
    leaving, arriving = pieces.ends[START_SLOPE], pieces.ends[END_SLOPE]
    is_step = pieces.are_steps
    steps = np.flatnonzero(is_step)
    if not len(steps):
        return
    first, last, chord = pieces.first[steps], pieces.last[steps], leaving[steps]
    span = spans.containing(first)
    opens, closes = (first == spans.first[span])[:, None], (last == spans.last[span])[:, None]
    width = np.minimum(tolerance[:, first], tolerance[:, last]).T
    # A slope that differs from the chord by d moves the middle of the step by d * length / 8.
    allowed = 8 * STEP_MIDPOINT_OFFSET * width / (times[last] - times[first])[:, None]
    share = np.where(is_step[1:] & is_step[:-1], 0.5, is_step[:-1])[:, None]
    key_slopes = np.full((len(pieces) + 1, chord.shape[1]), np.nan)
    if align:
        key_slopes[1:-1] = arriving[:-1] * (1 - share) + leaving[1:] * share
    for slopes, at_span_end, pinned, shared in (
        (leaving, opens, spans.ends[START_SLOPE, span], key_slopes[steps]),
        (arriving, closes, spans.ends[END_SLOPE, span], key_slopes[steps + 1]),
    ):
        wanted = np.where(at_span_end, pinned, shared)
        # Slopes from zero to three chords keep a cubic between its two values.
        monotone = (wanted * chord >= 0) & (np.abs(wanted) <= 3 * np.abs(chord))
        slight = np.abs(wanted - chord) <= allowed
        usable = np.where(
            at_span_end, (monotone & alone[first, None]) | slight, slight & (monotone | ~(opens | closes))
        )
        slopes[steps] = np.where(usable, wanted, chord)


def simplify(
    times: ArrayLike,
    values: ArrayLike,
    max_error: ArrayLike,
    *,
    handles: str = "SMOOTH",
    key_times: str = "PROPERTY",
    effort: str = "FAST",
) -> BezierKeys | list[BezierKeys]:
    """Few Bezier keys, on sample times, that stay within `max_error` of every sample.

    Args:
        times: Shape (n,), strictly increasing.
        values: Shape (n,) or (n, dimensions). Each dimension is bounded on its own.
        max_error: A number, or an array that broadcasts to `values`.
        handles: "SMOOTH", "FREE" or "AUTO".
        key_times: "PROPERTY": the dimensions share their keys. "CURVE": a list, with keys for each.
        effort: "FAST" or "BEST".
    """
    handles = choice("handles", handles, ("SMOOTH", "FREE", "AUTO"))
    style = Style(handles, BY_NAME[choice("effort", effort, tuple(BY_NAME))])
    per_curve = choice("key_times", key_times, ("PROPERTY", "CURVE")) == "CURVE"
    times, values = samples(times, values, at_least=1)
    tolerance = _tolerance(max_error, values.shape)
    if per_curve and values.ndim == 2:
        return _simplify_each(times, list(values.T), list(tolerance.T), style)
    return _simplify_each(times, [values], [tolerance], style)[0]


def _simplify_each(
    times: np.ndarray, curves: list[np.ndarray], tolerances: list[np.ndarray], style: Style
) -> list[BezierKeys]:
    if len(times) == 1:
        return [flat_keys(times, values[0]) for values in curves]
    # Scaling by powers of two is exact, and keeps the squares of very large or small data in range.
    time_unit = _power_of_two(np.ptp(times) / len(times))
    units, tracks, bands = zip(
        *(_scaled(times / time_unit, *pair) for pair in zip(curves, tolerances, strict=True)), strict=True
    )
    fits = finish(reduce_tracks(list(tracks), list(bands), style))
    results = []
    for keys, unit in zip(
        keys_of(fits, [band.half_width for band in bands], style.handles), units, strict=True
    ):
        slopes_in, slopes_out = keys.slopes_in * unit / time_unit, keys.slopes_out * unit / time_unit
        keys = BezierKeys(keys.times * time_unit, keys.values * unit, slopes_in, slopes_out, keys.automatic)
        results.append(keys.component(0) if curves[0].ndim == 1 else keys)
    return results


def _scaled(times: np.ndarray, values: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, Track, Band]:
    """The unit of each dimension, and the track and its band in those units."""
    rows, tolerance = (array.reshape(len(times), -1).T for array in (values, tolerance))
    unit = _power_of_two(np.abs(rows).max(axis=1, keepdims=True))
    rounding = ROUNDING_PLACES * np.spacing(1.0)
    width = np.minimum(tolerance, 4 * unit) / unit - rounding
    # A tolerance below the rounding is met only on keys.
    exact = np.flatnonzero(((width < rounding) & (np.ptp(rows, axis=1, keepdims=True) > 0)).any(axis=0))
    rows, width = rows / unit, np.maximum(width, rounding)
    return unit.T, Track(times, rows, kept=exact), Band(rows - width, rows + width)


def _power_of_two(size: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(size)[1] - 1)


def _tolerance(max_error: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    tolerance = finite_array("max_error", max_error)
    if (tolerance <= 0).any():
        raise InputError(f"max_error must be above zero, not {tolerance.min()}")
    try:
        return np.broadcast_to(tolerance, shape)
    except ValueError:
        raise InputError(f"max_error must be a number or fit shape {shape}, not {tolerance.shape}") from None
