"""Reduce tracks to keys inside their bands, and mend the keys where a band has been narrowed."""

from dataclasses import replace

import numpy as np

from ..progress import Work, within
from .automatic import with_c2_slopes
from .features import Features, band_without_overshoot, find_features
from .fit import Fit
from .placement import Request, place_keys
from .segments import END_VALUE, START_VALUE, Segments
from .spans import cut_into_spans
from .stack import Stack, stack_up
from .track import Style, Track
from .tube import Band, halfway_band

# The share of a curve's keys that breaking its corners must save.
CORNER_SAVING = 0.35
# Of the progress bar: what is left for the few curves that are fitted a second time.
SECOND_FIT = 0.9


def reduce_tracks(tracks: list[Track], bands: list[Band], style: Style) -> Work[list[Fit]]:
    """Keys inside the band on every sample, and near it halfway between them."""
    fits = {number: fit for number, fit in enumerate(map(_still, tracks, bands)) if fit}
    stacks = stack_up((number for number in range(len(tracks)) if number not in fits), tracks, bands)
    found = {stack: find_features(stack.times, stack.values, stack.band.half_width) for stack in stacks}
    smooth = {stack: features.without_kinks(style.handles) for stack, features in found.items()}
    fits |= yield from within(_fit_stacks(smooth, style), 0, SECOND_FIT)

    # Corners break their handles only on curves that are made of them, such as a bouncing ball's.
    cornered = {}
    for stack, features in found.items():
        kinks = (features.corners != smooth[stack].corners).any(axis=0).sum(axis=1)
        keys = np.array([len(fits[number]) for number in stack.numbers])
        if len(which := np.flatnonzero(kinks >= CORNER_SAVING * keys / 2)):
            cornered[stack[which]] = features[which]
    for number, fit in (yield from within(_fit_stacks(cornered, style), SECOND_FIT, 1)).items():
        if len(fit) <= (1 - CORNER_SAVING) * len(fits[number]):
            fits[number] = fit
    return [_with_unit_keys(fits[number], style) for number in range(len(tracks))]


def mend_fits(fits: list[Fit], bands: list[Band], faults: list[np.ndarray], style: Style) -> Work[list[Fit]]:
    """Fit again around the faulty samples (a mask for each fit), and keep the other keys."""
    requests = {
        number: _mending_request(fit, fit.held, bands[number], faults[number], style)
        for number, fit in enumerate(fits)
        if fit.held is not None
    }
    placed = yield from within(place_keys(list(requests.values()), style), 0, SECOND_FIT)
    mended = {}
    for (number, request), pieces in zip(requests.items(), placed, strict=True):
        fit = replace(fits[number], pieces=fits[number].pieces.replaced(request.spans, pieces))
        if style.handles != "AUTO" or not _leaves_windows(fit, request):
            mended[number] = _with_unit_keys(fit, style)
    rest = [number for number in range(len(fits)) if number not in mended]
    afresh = reduce_tracks([fits[number].track for number in rest], [bands[number] for number in rest], style)
    mended.update(zip(rest, (yield from within(afresh, SECOND_FIT, 1)), strict=True))
    return [mended[number] for number in range(len(fits))]


def _fit_stacks(stacks: dict[Stack, Features], style: Style) -> Work[dict[int, Fit]]:
    fits: dict[int, Fit] = {}
    start, end = 0.0, SECOND_FIT
    while stacks:
        requests = [
            Request(_without_overshoot(stack, features.held), cut_into_spans(stack, features, style.handles))
            for stack, features in stacks.items()
        ]
        placed = yield from within(place_keys(requests, style), start, end)
        start, end = end, (1 + end) / 2
        straying = {}
        for (stack, features), request, pieces in zip(stacks.items(), requests, placed, strict=True):
            held = features.held.swapaxes(0, 1)
            own = list(map(Fit, stack.tracks, held, stack.apart(request.spans), stack.apart(pieces)))
            fits.update(zip(stack.numbers, own, strict=True))
            if style.handles == "AUTO":
                strays = _stray_steps(request.stack, own)
                if len(which := np.flatnonzero(strays.any(axis=1))):
                    straying[stack[which]] = features.with_straight(strays)[which]
        stacks = straying
    return fits


def _still(track: Track, band: Band) -> Fit | None:
    """One level piece, at the first value if the band allows it."""
    low, high = band.low.max(axis=1), band.high.min(axis=1)
    sloped = track.end_slopes is not None and np.nan_to_num(track.end_slopes).any()
    if (low > high).any() or not track.standalone or sloped or len(track.kept):
        return None
    first = track.values[:, 0].astype(np.float64)
    level = np.where((low <= first) & (first <= high), first, (low + high) / 2)
    for group in map(list, track.unit_groups):
        level[group] /= np.linalg.norm(level[group])
    ends = np.array([0 * level, level, level, 0 * level], dtype=np.float64)[:, None]
    piece = Segments(np.array([0]), np.array([len(track.times) - 1]), ends)
    return Fit(track, None, piece, piece)


def _without_overshoot(stack: Stack, held: np.ndarray) -> Stack:
    return replace(stack, band=band_without_overshoot(stack.values, stack.band, held))


def _mending_request(fit: Fit, held: np.ndarray, band: Band, faulty: np.ndarray, style: Style) -> Request:
    band, windows = band_without_overshoot(fit.track.values, band, held), fit.spans_around(faulty, style)
    # A window's ends come from the old fit, which need not lie in the new band.
    ends = np.append(windows.first, windows.last)
    band = band.admitting(ends, np.concatenate(windows.ends[START_VALUE : END_VALUE + 1]).T)
    seeds = fit.pieces.first if style.handles == "AUTO" else None
    return Request(Stack.of([0], [fit.track], [band]), windows, seeds)


def _stray_steps(stack: Stack, fits: list[Fit]) -> np.ndarray:
    """Where (tracks, steps) C2 splines leave the band, straight steps aside. The search never does."""
    times = stack.times
    on, between = (
        np.stack([fit(at) for fit in fits], axis=1) for at in (times, (times[:-1] + times[1:]) / 2)
    )
    outside = stack.band.excludes(on)
    strays = halfway_band(times, stack.values, stack.band, stack.may_sag).excludes(between)
    strays |= outside[:, :-1] | outside[:, 1:]
    for own, fit in zip(strays, fits, strict=True):
        own[fit.spans.first[fit.spans.last - fit.spans.first == 1]] = False
    return strays


def _leaves_windows(fit: Fit, request: Request) -> bool:
    """Whether a mended C2 spline strays where it was mended. Elsewhere it had another band."""
    strays = fit.spans.containing(np.flatnonzero(_stray_steps(request.stack, [fit])))
    return bool(np.isin(fit.spans.first[strays], request.spans.first).any())


def _with_unit_keys(fit: Fit, style: Style) -> Fit:
    """Scaling a key's value and slope together changes its length, and hardly its rotation."""
    if not fit.track.unit_groups or fit.is_still:
        return fit
    ends = fit.pieces.ends.copy()
    for group in map(list, fit.track.unit_groups):
        lengths = np.linalg.norm(ends[START_VALUE : END_VALUE + 1][..., group], axis=2, keepdims=True)
        ends[..., group] /= np.repeat(lengths, 2, axis=0)
    pieces = replace(fit.pieces, ends=ends)
    if style.handles == "AUTO":
        pieces = with_c2_slopes(fit.track.times, fit.spans, pieces)
    return replace(fit, pieces=pieces)
