"""Cut tracks into spans at the samples that must be keys. Spans are fitted independently."""

import numpy as np

from ..masks import padded
from .features import Features
from .segments import Segments
from .stack import TrackStack, end_to_end

# Bounds the solver's memory: a span with more values is split evenly, unless it has at most NEVER_CUT
# steps. Empirical: each split forces a key.
MOST_VALUES_IN_A_SPAN, NEVER_CUT = 1 << 16, 256


def cut_into_spans(stack: TrackStack, features: Features, handles: str) -> Segments:
    """Spans that start and end on the source's values, smoothly except at corners."""
    times, values = stack.times, end_to_end(stack.values)
    anchored = np.logical_or.reduce(features.corners)
    anchored[:, 1:-1] |= (features.held[..., 1:] != features.held[..., :-1]).any(axis=0)
    anchored[:, 0] = anchored[:, -1] = True
    end_slopes = np.full((2, len(values), len(anchored)), np.nan)
    for index, track in enumerate(stack.tracks):
        anchored[index, track.kept] = True
        if track.end_slopes is not None:
            end_slopes[..., index] = track.end_slopes
        if handles == "AUTO" and track.standalone:
            # Blender lays the automatic handles of a curve's first and last key flat.
            np.nan_to_num(end_slopes[..., index], copy=False)
    longest = max(NEVER_CUT, MOST_VALUES_IN_A_SPAN // len(values))
    anchors = _with_long_gaps_filled(np.flatnonzero(anchored), longest)

    owner, sample = np.divmod(anchors, len(times))
    # Which anchors have a sample before them, and which have one after them, in their track.
    back, on = sample > 0, sample < len(times) - 1
    before, here, after = values[:, anchors - back], values[:, anchors], values[:, anchors + on]
    slopes = (after - before) / (times[sample + on] - times[sample - back])
    slopes[np.sign(after - here) != np.sign(here - before)] = 0
    slopes[features.corners[:, owner, sample] | (handles == "FREE")] = np.nan
    slopes[:, ~back], slopes[:, ~on] = end_slopes
    held = features.held[:, owner[on], sample[on]]
    ends = [np.where(held, 0, slopes[:, on]), here[:, on], here[:, back], np.where(held, 0, slopes[:, back])]
    return Segments(anchors[on], anchors[back], np.array(ends).transpose(0, 2, 1))


def _with_long_gaps_filled(anchors: np.ndarray, longest: int) -> np.ndarray:
    gaps = np.diff(anchors)
    fillers = [
        np.linspace(anchors[at], anchors[at + 1], gaps[at] // longest + 2)[1:-1].astype(np.intp)
        for at in np.flatnonzero(gaps > longest)
    ]
    return np.sort(np.concatenate([anchors, *fillers]))


def windows_around(
    failing: np.ndarray, spans: Segments, pieces: Segments, unaligned: np.ndarray, margin: int = 1
) -> Segments:
    """Spans for refitting the `failing` pieces, and `margin` more on each side.

    A window matches the slope of the piece beyond it, unless that one is marked in `unaligned`.
    """
    span = spans.containing(pieces.first)
    joined = span[1:] == span[:-1]
    with_next, with_previous = padded(joined)[1:], padded(joined)[:-1]
    reopened = failing
    for _ in range(margin):
        reopened = reopened | (padded(reopened)[2:] & with_next) | (padded(reopened)[:-2] & with_previous)
    first = np.flatnonzero(reopened & ~(padded(reopened)[:-2] & with_previous))
    last = np.flatnonzero(reopened & ~(padded(reopened)[2:] & with_next))
    # Each window takes its ends from the piece outside it, or from the span where that ends too.
    opens, closes = ~with_previous[first, None], ~with_next[last, None]
    start = np.where(opens, spans.ends[:2, span[first]], pieces.ends[:1:-1, first - 1])
    finish = np.where(closes, spans.ends[2:, span[last]], pieces.ends[1::-1, (last + 1) % len(pieces)])
    np.copyto(start[0], np.nan, where=unaligned[first - 1, None] & ~opens)
    np.copyto(finish[1], np.nan, where=unaligned[(last + 1) % len(pieces), None] & ~closes)
    return Segments(pieces.first[first], pieces.last[last], np.concatenate([start, finish]))
