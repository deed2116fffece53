"""Reduce tracks or plain arrays to keys inside their bands, and refit them where a band was narrowed."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from ..base.checks import InputError, choice, finite_array, samples
from ..base.keys import BezierKeys, LinearKeys, flat_keys
from ..base.progress import Work, finish, within
from .automatic import second_derivatives_on_keys, with_c2_slopes
from .band import Band
from .features import band_without_overshoot, cut_into_spans, find_features, with_level_rests, without_kinks
from .filling import SpanRequest, place_keys
from .segments import END_VALUE, START_VALUE, Segments
from .track import BY_NAME, Style, Track, TrackStack, stack_up

# The share of a curve's keys that breaking the handles at its corners must save. Empirical: it trades keys
# against smooth handles, which are easier to edit.
CORNER_SAVING = 0.35
# Of the progress bar. The rest is for the few curves that are fitted a second time.
FIRST_PASS_SHARE = 0.9
# Pieces of a C2 spline refitted on each side of a violation: a C2 join fixes three control points.
C2_MARGIN = 3
# Quaternions are rounded only if the step is at most this share of the band's half-width.
ROUNDING_SHARE = 0.6
# An empirical margin for rounding in the fit and its evaluation, in ulps of the largest value.
ROUNDING_PLACES = 32


@dataclass(frozen=True, eq=False)
class Fit:
    """A track's pieces, and the spans that they fill. The ends of spans are the keys that must stay."""

    track: Track
    handles: str
    held: np.ndarray | None  # (dimensions, steps): its holds; None for a constant track, with one flat piece
    spans: Segments
    pieces: Segments

    @classmethod
    def linear(cls, track: Track, samples: np.ndarray, values: np.ndarray) -> "Fit":
        """Linear keys with these values (keys, dimensions), none of which a refit may drop."""
        pieces = Segments.through(samples, np.stack([0 * values, values, 0 * values], axis=1, dtype=float))
        return cls(track, "LINEAR", np.zeros_like(track.values[:, 1:], bool), pieces, pieces)

    def __len__(self) -> int:
        return 1 if self.held is None else len(self.pieces) + 1

    @cached_property
    def keys(self) -> BezierKeys:
        track, samples = self.track, self.pieces.key_samples[: len(self)]
        slopes_in, values, slopes_out = self.pieces.key_numbers()[: len(self)].swapaxes(0, 1)
        if self.handles == "LINEAR":
            return LinearKeys.through(track.times[samples], values, track.unit_groups if track.slerps else ())
        automatic = np.zeros(len(samples), bool)
        if self.handles == "AUTO" and len(self) > 1:
            automatic = ~np.isin(samples, self.spans.key_samples)
            if track.standalone and np.isnan(track.end_slopes).all():
                automatic[[0, -1]] = ~slopes_out[0].any(), ~slopes_in[-1].any()
        for outer, pinned in zip((slopes_in[0], slopes_out[-1]), track.end_slopes, strict=True):
            np.copyto(outer, pinned, where=~np.isnan(pinned))
        return BezierKeys(track.times[samples], values, slopes_in, slopes_out, automatic)

    def with_unit_keys(self, band: Band) -> "Fit":
        """Normalise quaternion keys, and round them if the track asks for it and the band has room.

        Scaling value and slope together hardly changes the rotation.
        """
        if not self.track.unit_groups:
            return self
        ends, step = self.pieces.ends.copy(), self.track.rotation_step
        if step and step > ROUNDING_SHARE * band.half_width.min():
            step = 0
        for group in map(list, self.track.unit_groups):
            lengths = np.linalg.norm(ends[START_VALUE : END_VALUE + 1][..., group], axis=2, keepdims=True)
            lengths[np.abs(lengths - 1) <= step] = 1  # keys that are rounded already stay as they are
            units = ends[..., group] / np.repeat(lengths, 2, axis=0)
            ends[..., group] = np.rint(units / step) * step if step else units
        pieces = replace(self.pieces, ends=ends)
        if self.handles == "AUTO":
            pieces = with_c2_slopes(self.track.times, self.spans, pieces)
        return replace(self, pieces=pieces)


def reduce_tracks(tracks: list[Track], bands: list[Band], style: Style) -> Work[list[Fit]]:
    """Fit each track with few keys: inside its band on every sample, and its halfway band between them.

    A track's values and its band are (dimensions, samples). Returns one fit for each track. Tracks are
    split into spans at the samples that must be keys, and the spans are filled by `fill_spans`, or by
    `place_automatic` for automatic handles. The method is this project's own, and a heuristic: the key
    count is small but not minimal.
    """
    band_of = dict(zip(tracks, bands, strict=True))
    flat = {track: piece for track, band in band_of.items() if (piece := _flat_piece(track, band))}
    moving = {track: band for track, band in band_of.items() if track not in flat}
    fits, kinks = yield from within(_fit_tracks(moving, style, keeps_kinks=False), 0, FIRST_PASS_SHARE)

    # Corners break their handles only on curves that are made of them, such as a bouncing ball's.
    cornered = {each: moving[each] for each in fits if kinks[each] >= CORNER_SAVING * len(fits[each]) / 2}
    broken, _ = yield from within(_fit_tracks(cornered, style, keeps_kinks=True), FIRST_PASS_SHARE, 1)
    fits |= {each: fit for each, fit in broken.items() if len(fit) <= (1 - CORNER_SAVING) * len(fits[each])}
    fits |= {track: Fit(track, style.handles, None, piece, piece) for track, piece in flat.items()}
    return [fits[track].with_unit_keys(band) for track, band in band_of.items()]


def _flat_piece(track: Track, band: Band) -> Segments | None:
    """At the first value if the band allows it, or None if no constant fits."""
    low, high = band.low.max(axis=1), band.high.min(axis=1)
    sloped = np.nan_to_num(track.end_slopes).any()
    if (low > high).any() or not track.standalone or sloped or len(track.kept):
        return None
    first = track.values[:, 0].astype(np.float64)
    with np.errstate(invalid="ignore"):  # the band of a curve that moves nothing is infinite
        level = np.where((low <= first) & (first <= high), first, (low + high) / 2)
    ends = np.array([0 * level, level, level, 0 * level])[:, None]
    return Segments(np.array([0]), np.array([len(track.times) - 1]), ends)


def _fit_tracks(
    bands: dict[Track, Band], style: Style, keeps_kinks: bool
) -> Work[tuple[dict[Track, Fit], dict[Track, int]]]:
    """The fit of each track, and how many isolated corners it has."""
    requests, holds, kinks, fits = [], [], dict[Track, int](), dict[Track, Fit]()
    for stack in map(with_level_rests, stack_up(bands)):
        held, corners = find_features(stack)
        smooth = without_kinks(corners, style.handles)
        kinks.update(zip(stack.tracks, (corners != smooth).any(axis=0).sum(axis=1), strict=True))
        spans = cut_into_spans(stack, held, corners if keeps_kinks else smooth, style)
        band = band_without_overshoot(stack.values, stack.band, held)
        requests.append(SpanRequest(replace(stack, band=band), spans))
        holds.append(held.swapaxes(0, 1))
    placed = yield from place_keys(requests, style)
    for (stack, spans, _), held, (pieces, breaks) in zip(requests, holds, placed, strict=True):
        each = zip(stack.tracks, held, stack.split(spans.broken_at(breaks)), stack.split(pieces), strict=True)
        fits |= {track: Fit(track, style.handles, *found) for track, *found in each}
    return fits, kinks


def refit_locally(
    fits: list[Fit], bands: list[Band], violations: list[np.ndarray], style: Style
) -> Work[list[Fit]]:
    """Bring each fit inside its new band around the violated samples, and leave its other keys alone.

    For each fit, the band is (dimensions, samples) and the violations are a mask (samples,). The pieces
    with a violation and their neighbours form windows, which are filled again with their ends pinned to the
    old curve. Constant fits are reduced from scratch. The method is this project's own.
    """
    requests, still = {}, {}
    for fit, band, violated in zip(fits, bands, violations, strict=True):
        if len(fit) == 1:
            still[fit] = band
        else:
            requests[fit] = _request(fit, band, violated, style)
    afresh = reduce_tracks([fit.track for fit in still], list(still.values()), style)
    refitted = dict(zip(still, (yield from within(afresh, 0, 0)), strict=True))
    placed = yield from place_keys(list(requests.values()), style)
    for (fit, (stack, windows, _)), (pieces, breaks) in zip(requests.items(), placed, strict=True):
        spans, pieces = fit.spans.broken_at(breaks), fit.pieces.replaced(windows, pieces)
        refitted[fit] = replace(fit, spans=spans, pieces=pieces).with_unit_keys(stack.band)
    return [refitted[fit] for fit in fits]


def _request(fit: Fit, band: Band, violated: np.ndarray, style: Style) -> SpanRequest:
    assert fit.held is not None
    track, pieces = fit.track, fit.pieces
    failing = np.logical_or.reduceat(violated[:-1] | violated[1:], pieces.first)
    if style.handles == "AUTO":
        windows = pieces.windows_around(failing, fit.spans, np.zeros_like(failing), C2_MARGIN)
        second_derivatives = second_derivatives_on_keys(track.times, fit.spans, pieces)
    else:
        windows = pieces.windows_around(failing, fit.spans, pieces.are_steps | style.breaks_keys)
        second_derivatives = None
    # A window's ends come from the old fit, which need not lie in the new band.
    ends = np.append(windows.first, windows.last), np.concatenate(windows.ends[[START_VALUE, END_VALUE]]).T
    band = band_without_overshoot(track.values, band, fit.held).admitting(*ends)
    return SpanRequest(TrackStack.of({track: band}), windows, second_derivatives)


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
    tolerance, shape = finite_array("max_error", max_error), values.shape
    if (tolerance <= 0).any():
        raise InputError(f"max_error must be above zero, not {tolerance.min()}")
    try:
        tolerance = np.broadcast_to(tolerance, shape)
    except ValueError:
        raise InputError(f"max_error must be a number or fit shape {shape}, not {tolerance.shape}") from None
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
    units, tracks, bands = zip(*map(partial(_scaled, times / time_unit), curves, tolerances), strict=True)
    results = []
    for fit, unit in zip(finish(reduce_tracks(list(tracks), list(bands), style)), units, strict=True):
        keys = fit.keys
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
