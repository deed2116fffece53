"""Reduce tracks to keys inside their bands, and refit them locally where a band was narrowed."""

from dataclasses import replace

import numpy as np

from ..base.progress import Work, within
from .automatic import second_derivatives_on_keys
from .band import Band, halfway_band
from .features import Features, band_without_overshoot, find_features, with_level_rests
from .filling import SpanRequest, place_keys
from .segments import END_VALUE, START_VALUE, Segments
from .spans import Fit, cut_into_spans
from .track import Style, Track, TrackStack, stack_up

# The share of a curve's keys that breaking the handles at its corners must save. Empirical: it trades keys
# against smooth handles, which are easier to edit.
CORNER_SAVING = 0.35
# Of the progress bar. The rest is for the few curves that are fitted a second time.
FIRST_PASS_SHARE = 0.9


def reduce_tracks(tracks: list[Track], bands: list[Band], style: Style) -> Work[list[Fit]]:
    """Fit each track with few keys: inside its band on every sample, and its halfway band between them.

    A track's values and its band are (dimensions, samples). Returns one fit for each track. Tracks are
    split into spans at the samples that must be keys, and the spans are filled by `search`, or by
    `place_automatic` for automatic handles. The method is this project's own, and a heuristic: the key
    count is small but not minimal.
    """
    fits = {number: fit for number, fit in enumerate(map(still_fit, tracks, bands)) if fit}
    stacks = stack_up((number for number in range(len(tracks)) if number not in fits), tracks, bands)
    stacks = list(map(with_level_rests, stacks))
    found = {stack: find_features(stack.times, stack.values, stack.band.half_width) for stack in stacks}
    smooth = {stack: features.without_kinks(style.handles) for stack, features in found.items()}
    fits |= yield from within(_fit_stacks(smooth, style), 0, FIRST_PASS_SHARE)

    # Corners break their handles only on curves that are made of them, such as a bouncing ball's.
    cornered = {}
    for stack, features in found.items():
        kinks = (features.corners != smooth[stack].corners).any(axis=0).sum(axis=1)
        keys = np.array([len(fits[number]) for number in stack.numbers])
        if len(which := np.flatnonzero(kinks >= CORNER_SAVING * keys / 2)):
            cornered[stack[which]] = features[which]
    for number, fit in (yield from within(_fit_stacks(cornered, style), FIRST_PASS_SHARE, 1)).items():
        if len(fit) <= (1 - CORNER_SAVING) * len(fits[number]):
            fits[number] = fit
    return [fits[number].with_unit_keys(style) for number in range(len(tracks))]


def _fit_stacks(stacks: dict[TrackStack, Features], style: Style) -> Work[dict[int, Fit]]:
    fits: dict[int, Fit] = {}
    start, end = 0.0, FIRST_PASS_SHARE
    while stacks:
        requests = [
            SpanRequest(
                _without_overshoot(stack, features.held), cut_into_spans(stack, features, style.handles)
            )
            for stack, features in stacks.items()
        ]
        placed = yield from within(place_keys(requests, style), start, end)
        start, end = end, (1 + end) / 2
        retry = {}
        for (stack, features), request, pieces in zip(stacks.items(), requests, placed, strict=True):
            held = features.held.swapaxes(0, 1)
            stack_fits = list(map(Fit, stack.tracks, held, stack.split(request.spans), stack.split(pieces)))
            fits.update(zip(stack.numbers, stack_fits, strict=True))
            if style.handles == "AUTO":
                outside = steps_outside_band(request.stack, stack_fits)
                if len(which := np.flatnonzero(outside.any(axis=1))):
                    retry[stack[which]] = features.with_straight(outside)[which]
        stacks = retry
    return fits


def still_fit(track: Track, band: Band) -> Fit | None:
    """One flat piece, at the first value if the band allows it, or None if no constant fits."""
    low, high = band.low.max(axis=1), band.high.min(axis=1)
    sloped = track.end_slopes is not None and np.nan_to_num(track.end_slopes).any()
    if (low > high).any() or not track.standalone or sloped or len(track.kept):
        return None
    first = track.values[:, 0].astype(np.float64)
    with np.errstate(invalid="ignore"):  # the band of a curve that moves nothing is infinite
        level = np.where((low <= first) & (first <= high), first, (low + high) / 2)
    for group in map(list, track.unit_groups):
        level[group] /= np.linalg.norm(level[group])
    ends = np.array([0 * level, level, level, 0 * level], dtype=np.float64)[:, None]
    piece = Segments(np.array([0]), np.array([len(track.times) - 1]), ends)
    return Fit(track, None, piece, piece)


def _without_overshoot(stack: TrackStack, held: np.ndarray) -> TrackStack:
    return replace(stack, band=band_without_overshoot(stack.values, stack.band, held))


def steps_outside_band(stack: TrackStack, fits: list[Fit]) -> np.ndarray:
    """A mask (tracks, steps) of where C2 splines leave the band, ignoring spans of a single step."""
    times = stack.times
    on, between = (
        np.stack([fit(at) for fit in fits], axis=1) for at in (times, (times[:-1] + times[1:]) / 2)
    )
    outside = stack.band.excludes(on)
    violated = halfway_band(times, stack.values, stack.band, stack.smooth_at).excludes(between)
    violated |= outside[:, :-1] | outside[:, 1:]
    for row, fit in zip(violated, fits, strict=True):
        row[fit.spans.first[fit.spans.are_steps]] = False
    return violated


def refit_locally(
    fits: list[Fit], bands: list[Band], violations: list[np.ndarray], style: Style
) -> Work[list[Fit]]:
    """Bring each fit inside its new band around the violated samples, and leave its other keys alone.

    For each fit, the band is (dimensions, samples) and the violations are a mask (samples,). The pieces
    with a violation and their neighbours form windows, which are filled again with their ends pinned to the
    old curve. Where a C2 spline still fails, it is split at keys and refitted. Constant fits are reduced
    from scratch. The method is this project's own.
    """
    refitted = dict(enumerate(fits))
    still = [number for number, fit in refitted.items() if fit.is_still]
    pending = {number: violations[number] for number, fit in refitted.items() if not fit.is_still}
    start, end = 0.0, FIRST_PASS_SHARE
    while pending:
        requests = {
            number: _request(refitted[number], bands[number], violated, style)
            for number, violated in pending.items()
        }
        placed = yield from within(place_keys(list(requests.values()), style), start, end)
        start, pending = end, {}
        for (number, request), pieces in zip(requests.items(), placed, strict=True):
            fit = replace(refitted[number], pieces=refitted[number].pieces.replaced(request.spans, pieces))
            if style.handles == "AUTO" and (corners := _missing_corners(fit, request)).any():
                refitted[number], pending[number] = fit.with_corners(np.flatnonzero(corners)), corners
            else:
                refitted[number] = fit.with_unit_keys(style)
    afresh = reduce_tracks([fits[index].track for index in still], [bands[index] for index in still], style)
    refitted.update(zip(still, (yield from within(afresh, end, 1)), strict=True))
    return list(refitted.values())


def _request(fit: Fit, band: Band, violated: np.ndarray, style: Style) -> SpanRequest:
    assert fit.held is not None
    track, windows = fit.track, fit.spans_around(violated, style)
    # A window's ends come from the old fit, which need not lie in the new band.
    band = band_without_overshoot(track.values, band, fit.held).admitting(
        np.append(windows.first, windows.last), np.concatenate(windows.ends[START_VALUE : END_VALUE + 1]).T
    )
    second_derivatives = (
        second_derivatives_on_keys(track.times, fit.spans, fit.pieces) if style.handles == "AUTO" else None
    )
    return SpanRequest(TrackStack.of([0], [track], [band]), windows, second_derivatives)


def _missing_corners(fit: Fit, request: SpanRequest) -> np.ndarray:
    """A mask of the keys beside which a refitted C2 spline still leaves the band, within its windows."""
    steps, windows = np.flatnonzero(steps_outside_band(request.stack, [fit])), request.spans
    window = windows.containing(steps)
    pieces = fit.pieces[fit.pieces.containing(steps[(window >= 0) & (steps < windows.last[window])])]
    corners = np.zeros(len(fit.track.times), bool)
    corners[pieces.first] = corners[pieces.last] = True
    corners[fit.spans.first] = corners[fit.spans.last] = False
    return corners
