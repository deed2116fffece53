"""Reduce tracks to keys inside their bands, and refit them locally where a band was narrowed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.keys import BezierKeys, LinearKeys
from ..base.progress import Work, within
from .automatic import second_derivatives_on_keys, with_c2_slopes
from .band import Band
from .features import band_without_overshoot, cut_into_spans, find_features, with_level_rests, without_kinks
from .filling import SpanRequest, place_keys
from .segments import END_VALUE, START_VALUE, Segments
from .track import Style, Track, TrackStack, stack_up

# The share of a curve's keys that breaking the handles at its corners must save. Empirical: it trades keys
# against smooth handles, which are easier to edit.
CORNER_SAVING = 0.35
# Of the progress bar. The rest is for the few curves that are fitted a second time.
FIRST_PASS_SHARE = 0.9
# Pieces of a C2 spline refitted on each side of a violation: a C2 join fixes three control points.
C2_MARGIN = 3
# Quaternions are rounded only if the step is at most this share of the band's half-width.
ROUNDING_SHARE = 0.6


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
