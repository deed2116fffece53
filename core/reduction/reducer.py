"""Reduce tracks to keys inside their bands, and mend the keys where a band has been narrowed."""

from dataclasses import dataclass, replace

import numpy as np

from ..keys import BezierKeys, flat_keys
from ..progress import Work, within
from .automatic import with_c2_slopes
from .features import band_without_overshoot
from .handles import keys_from_pieces
from .placement import Request, place_keys
from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, Segments, evaluate
from .spans import Features, cut_into_spans, find_features, windows_around
from .track import Style, Track
from .tube import Band, halfway_band

# The share of a curve's keys that breaking its corners must save.
CORNER_SAVING = 0.35


@dataclass(frozen=True, eq=False)
class Fit:
    """A track's keys so far. A still track has no features, and one level piece."""

    track: Track
    features: Features | None
    spans: Segments
    pieces: Segments

    def __len__(self) -> int:
        return 1 if self.features is None else len(self.pieces) + 1

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return evaluate(self.pieces, self.track.times, times)

    def spans_around(self, faulty: np.ndarray, style: Style) -> Segments:
        """What must be fitted again to mend some samples. A C2 spline has no windows of its own."""
        if style.handles == "AUTO":
            return self.spans[self.spans.holding(faulty)]
        return windows_around(self.pieces.holding(faulty), self.spans, self.pieces, style.handles == "FREE")

    def keys(self, band: Band, style: Style) -> BezierKeys:
        if self.features is None:
            return flat_keys(self.track.times[:1], self.pieces.ends[START_VALUE, 0])
        return keys_from_pieces(self.track, band, self.spans, self.pieces, style.handles)


def reduce_tracks(tracks: list[Track], bands: list[Band], style: Style) -> Work[list[Fit]]:
    """Keys inside the band on every sample, and near it halfway between them."""
    fits = {
        index: fit for index, pair in enumerate(zip(tracks, bands, strict=True)) if (fit := _still(*pair))
    }
    moving = (index for index in range(len(tracks)) if index not in fits)
    features = {index: find_features(tracks[index], bands[index].half_width) for index in moving}
    smooth = {index: own.without_kinks(style.handles) for index, own in features.items()}
    fits |= yield from within(_fit_moving(tracks, bands, smooth, style), 0, 0.95)
    # Corners break their handles only on curves that are made of them, such as a bouncing ball's.
    kinks = {
        index: (own.corners != smooth[index].corners).any(axis=0).sum() for index, own in features.items()
    }
    cornered = {
        index: own for index, own in features.items() if kinks[index] >= CORNER_SAVING * len(fits[index]) / 2
    }
    for index, fit in (yield from within(_fit_moving(tracks, bands, cornered, style), 0.95, 1)).items():
        if len(fit) <= (1 - CORNER_SAVING) * len(fits[index]):
            fits[index] = fit
    return [fits[index] for index in range(len(tracks))]


def _fit_moving(
    tracks: list[Track], bands: list[Band], features: dict[int, Features], style: Style
) -> Work[dict[int, Fit]]:
    fits, waiting = {}, dict(features)
    start, end = 0.0, 0.9
    while waiting:
        requests = {
            index: _request(tracks[index], bands[index], own, style) for index, own in waiting.items()
        }
        placed = yield from within(place_keys(list(requests.values()), style), start, end)
        start, end = end, (1 + end) / 2
        for (index, request), pieces in zip(requests.items(), placed, strict=True):
            fit = Fit(request.track, waiting[index], request.spans, pieces)
            strays = _stray_steps(fit, request.band, style)
            if len(strays):
                waiting[index] = waiting[index].with_straight(strays)
            else:
                del waiting[index]
                fits[index] = _with_unit_keys(fit, style)
    return fits


def mend_fits(fits: list[Fit], bands: list[Band], faults: list[np.ndarray], style: Style) -> Work[list[Fit]]:
    """Fit again around the faulty samples (a mask for each fit), and keep the other keys."""
    requests = {
        index: _mending_request(fit, bands[index], faults[index], fit.features, style)
        for index, fit in enumerate(fits)
        if fit.features is not None
    }
    placed = yield from within(place_keys(list(requests.values()), style), 0, 0.8)
    mended = {}
    for (index, request), pieces in zip(requests.items(), placed, strict=True):
        fit = replace(fits[index], pieces=fits[index].pieces.replaced(request.spans, pieces))
        if not np.isin(
            request.spans.first, fit.spans.first[fit.spans.containing(_stray_steps(fit, request.band, style))]
        ).any():
            mended[index] = _with_unit_keys(fit, style)
    rest = [index for index in range(len(fits)) if index not in mended]
    afresh = reduce_tracks([fits[index].track for index in rest], [bands[index] for index in rest], style)
    mended.update(zip(rest, (yield from within(afresh, 0.8, 1)), strict=True))
    return [mended[index] for index in range(len(fits))]


def _still(track: Track, band: Band) -> Fit | None:
    """One level piece, at the first value if the band allows it."""
    low, high = band.low.max(axis=1), band.high.min(axis=1)
    sloped = track.end_slopes is not None and np.nan_to_num(track.end_slopes).any()
    if (low > high).any() or not track.standalone or sloped or len(track.kept):
        return None
    first = track.values[:, 0]
    level = np.where((low <= first) & (first <= high), first, (low + high) / 2)
    for group in map(list, track.unit_groups):
        level[group] /= np.linalg.norm(level[group])
    ends = np.array([0 * level, level, level, 0 * level], dtype=np.float64)[:, None]
    piece = Segments(np.array([0]), np.array([len(track.times) - 1]), ends)
    return Fit(track, None, piece, piece)


def _request(track: Track, band: Band, features: Features, style: Style) -> Request:
    spans = cut_into_spans(track, features, style.handles == "FREE")
    if style.handles == "AUTO" and track.standalone:
        # Blender lays the automatic handles of a curve's first and last key flat.
        for slope in (spans.ends[START_SLOPE, 0], spans.ends[END_SLOPE, -1]):
            np.nan_to_num(slope, copy=False)
    return Request(track, band_without_overshoot(track.values, band, features.held), spans)


def _mending_request(fit: Fit, band: Band, faulty: np.ndarray, features: Features, style: Style) -> Request:
    band, windows = (
        band_without_overshoot(fit.track.values, band, features.held),
        fit.spans_around(faulty, style),
    )
    # A window's ends come from the old fit, which need not lie in the new band.
    ends = np.append(windows.first, windows.last)
    band = band.admitting(ends, np.concatenate(windows.ends[START_VALUE : END_VALUE + 1]).T)
    return Request(fit.track, band, windows, fit.pieces.first if style.handles == "AUTO" else None)


def _stray_steps(fit: Fit, band: Band, style: Style) -> np.ndarray:
    """The steps on which a C2 spline leaves the band, other than straight ones. The search never does."""
    if style.handles != "AUTO":
        return np.empty(0, np.intp)
    times, spans = fit.track.times, fit.spans
    halfway = halfway_band(times, fit.track.values, band, fit.track.may_sag)
    outside = band.excludes(fit(times))
    strays = outside[:-1] | outside[1:] | halfway.excludes(fit((times[:-1] + times[1:]) / 2))
    strays[spans.first[spans.last - spans.first == 1]] = False
    return np.flatnonzero(strays)


def _with_unit_keys(fit: Fit, style: Style) -> Fit:
    """Scaling a key's value and slope together changes its length, and hardly its rotation."""
    if not fit.track.unit_groups:
        return fit
    ends = fit.pieces.ends.copy()
    for group in map(list, fit.track.unit_groups):
        lengths = np.linalg.norm(ends[START_VALUE : END_VALUE + 1][..., group], axis=2, keepdims=True)
        ends[..., group] /= np.repeat(lengths, 2, axis=0)
    pieces = replace(fit.pieces, ends=ends)
    if style.handles == "AUTO":
        pieces = with_c2_slopes(fit.track.times, fit.spans, pieces)
    return replace(fit, pieces=pieces)
