"""Mend fits where their bands have been narrowed, and keep all other keys."""

from dataclasses import replace

import numpy as np

from ..progress import Work, within
from .automatic import second_derivatives_on_keys
from .band import Band
from .features import band_without_overshoot
from .fit import Fit
from .placement import Request, place_keys
from .reducer import FIRST_PASS_SHARE, reduce_tracks, steps_outside_band
from .segments import END_VALUE, START_VALUE
from .stack import Stack
from .track import Style


def refit_locally(
    fits: list[Fit], bands: list[Band], violations: list[np.ndarray], style: Style
) -> Work[list[Fit]]:
    """Fit again around the violated samples: a mask for each fit."""
    mended = dict(enumerate(fits))
    still = [number for number, fit in mended.items() if fit.is_still]
    pending = {number: violations[number] for number, fit in mended.items() if not fit.is_still}
    start, end = 0.0, FIRST_PASS_SHARE
    while pending:
        requests = {
            number: _request(mended[number], bands[number], violated, style)
            for number, violated in pending.items()
        }
        placed = yield from within(place_keys(list(requests.values()), style), start, end)
        start, pending = end, {}
        for (number, request), pieces in zip(requests.items(), placed, strict=True):
            fit = replace(mended[number], pieces=mended[number].pieces.replaced(request.spans, pieces))
            if style.handles == "AUTO" and (corners := _missing_corners(fit, request)).any():
                mended[number], pending[number] = fit.with_corners(np.flatnonzero(corners)), corners
            else:
                mended[number] = fit.with_unit_keys(style)
    afresh = reduce_tracks([fits[each].track for each in still], [bands[each] for each in still], style)
    mended.update(zip(still, (yield from within(afresh, end, 1)), strict=True))
    return list(mended.values())


def _request(fit: Fit, band: Band, violated: np.ndarray, style: Style) -> Request:
    assert fit.held is not None
    track, windows = fit.track, fit.spans_around(violated, style)
    # A window's ends come from the old fit, which need not lie in the new band.
    band = band_without_overshoot(track.values, band, fit.held).admitting(
        np.append(windows.first, windows.last), np.concatenate(windows.ends[START_VALUE : END_VALUE + 1]).T
    )
    bends = (
        second_derivatives_on_keys(track.times, fit.spans, fit.pieces) if style.handles == "AUTO" else None
    )
    return Request(Stack.of([0], [track], [band]), windows, bends)


def _missing_corners(fit: Fit, request: Request) -> np.ndarray:
    """The keys (a mask) around which a mended C2 spline strays. Outside its windows it had another band."""
    steps, windows = np.flatnonzero(steps_outside_band(request.stack, [fit])), request.spans
    window = windows.containing(steps)
    pieces = fit.pieces[fit.pieces.containing(steps[(window >= 0) & (steps < windows.last[window])])]
    corners = np.zeros(len(fit.track.times), bool)
    corners[pieces.first] = corners[pieces.last] = True
    corners[fit.spans.first] = corners[fit.spans.last] = False
    return corners
