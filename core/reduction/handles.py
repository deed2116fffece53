"""Turn fitted pieces into keys, with handles aligned wherever that costs nothing."""

import numpy as np

from ..keys import BezierKeys
from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, Segments
from .track import Track
from .tube import HALFWAY_SLACK, Band

# A straight step stays within one tolerance, which leaves each of its two handles this much.
STEP_BULGE = (HALFWAY_SLACK - 1) / 2


def keys_from_pieces(track: Track, band: Band, spans: Segments, pieces: Segments, handles: str) -> BezierKeys:
    samples = np.append(pieces.first, pieces.last[-1])
    values = np.concatenate([pieces.ends[START_VALUE], pieces.ends[END_VALUE, -1:]])
    leaving, arriving = pieces.ends[START_SLOPE].copy(), pieces.ends[END_SLOPE].copy()
    automatic = np.zeros(len(samples), bool)
    if handles == "AUTO":
        automatic = ~np.isin(samples, np.append(spans.first, spans.last[-1]))
        if track.standalone and track.end_slopes is None:
            automatic[[0, -1]] = ~leaving[0].any(), ~arriving[-1].any()
    else:
        _bend_steps(track.times, band, spans, pieces, leaving, arriving, handles == "SMOOTH")
    outer = np.array([leaving[0], arriving[-1]])
    if track.end_slopes is not None:
        outer = np.where(np.isnan(track.end_slopes), outer, track.end_slopes)
    return BezierKeys(
        track.times[samples],
        values,
        np.concatenate([outer[:1], arriving]),
        np.concatenate([leaving, outer[1:]]),
        automatic,
    )


def _bend_steps(
    times: np.ndarray,
    band: Band,
    spans: Segments,
    pieces: Segments,
    leaving: np.ndarray,
    arriving: np.ndarray,
    align: bool,
) -> None:
    """Give one-sample pieces the slopes pinned at their keys, or those of their neighbours."""
    is_step = pieces.last - pieces.first == 1
    steps = np.flatnonzero(is_step)
    if not len(steps):
        return
    first, last, chord = pieces.first[steps], pieces.last[steps], leaving[steps]
    span = spans.containing(first)
    opens, closes = (first == spans.first[span])[:, None], (last == spans.last[span])[:, None]
    width = band.half_width
    width = np.minimum(width[:, first], width[:, last]).T
    # A slope that differs from the chord by d moves the middle of the step by d * length / 8.
    allowed = 8 * STEP_BULGE * width / (times[last] - times[first])[:, None]
    share = np.where(is_step[1:] & is_step[:-1], 0.5, is_step[:-1])[:, None]
    joint = np.full((len(pieces) + 1, chord.shape[1]), np.nan)
    if align:
        joint[1:-1] = arriving[:-1] * (1 - share) + leaving[1:] * share
    for slopes, at_span_end, pinned, shared in (
        (leaving, opens, spans.ends[START_SLOPE, span], joint[steps]),
        (arriving, closes, spans.ends[END_SLOPE, span], joint[steps + 1]),
    ):
        wanted = np.where(at_span_end, pinned, shared)
        # Slopes from zero to three chords keep a cubic between its two values.
        monotone = (wanted * chord >= 0) & (np.abs(wanted) <= 3 * np.abs(chord))
        slight = np.abs(wanted - chord) <= allowed
        usable = np.where(at_span_end, monotone | slight, slight & (monotone | ~(opens | closes)))
        slopes[steps] = np.where(usable, wanted, chord)
