"""Refit only where a narrowed band is violated, and keep all other keys."""

from dataclasses import replace

import numpy as np

from ..progress import Work, within
from .automatic import second_derivatives_on_keys
from .band import Band
from .features import band_without_overshoot
from .fit import Fit
from .placement import SpanRequest, place_keys
from .reducer import FIRST_PASS_SHARE, reduce_tracks, steps_outside_band
from .segments import END_VALUE, START_VALUE
from .stack import TrackStack
from .track import Style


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
