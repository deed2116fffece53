"""Cut a track into spans at the samples that must be keys. Spans are fitted independently."""

from dataclasses import dataclass

import numpy as np

from ..masks import padded
from .features import find_corners, find_holds
from .segments import Segments
from .track import Track

# Bounds the solver's memory: a longer span gets a key in its middle.
MOST_VALUES_IN_A_SPAN = 1 << 16
# More dimensions than a property has make a pose, which is held only where all of it is.
LARGEST_PROPERTY = 4


@dataclass(frozen=True)
class Features:
    held: np.ndarray  # (dimensions, samples - 1)
    corners: np.ndarray  # (dimensions, samples)

    def without_kinks(self, handles: str) -> "Features":
        """With no corner on its own, so that handles break only beside a straight step."""
        beside = padded(self.corners)
        beside[:, [1, -2]] = True
        paired = self.corners & (beside[:, :-2] | beside[:, 2:])
        if handles == "AUTO":
            # The search finds such steps by itself, but a C2 spline would ring.
            return self.with_straight(np.flatnonzero((self.corners & ~paired).any(axis=0)[:-1]))
        return Features(self.held, paired)

    def with_straight(self, steps: np.ndarray) -> "Features":
        corners = self.corners.copy()
        corners[:, steps] = corners[:, steps + 1] = True
        return Features(self.held, corners)


def find_features(track: Track, tolerance: np.ndarray) -> Features:
    held = find_holds(track.values, tolerance)
    if len(held) > LARGEST_PROPERTY:
        held &= held.all(axis=0)
    return Features(held, find_corners(track.times, track.values, tolerance))


def cut_into_spans(track: Track, features: Features, free_handles: bool) -> Segments:
    """Spans that start and end on the source's values, smoothly except at corners."""
    times, values = track.times, track.values
    anchored = features.corners.max(axis=0)
    anchored[1:-1] |= (features.held[:, 1:] != features.held[:, :-1]).any(axis=0)
    anchored[[0, -1]] = anchored[track.kept] = True
    anchors = _with_long_gaps_filled(np.flatnonzero(anchored), max(256, MOST_VALUES_IN_A_SPAN // len(values)))

    before, after = np.maximum(anchors - 1, 0), np.minimum(anchors + 1, len(times) - 1)
    here = values[:, anchors]
    slopes = (values[:, after] - values[:, before]) / (times[after] - times[before])
    slopes[np.sign(values[:, after] - here) != np.sign(here - values[:, before])] = 0
    slopes[features.corners[:, anchors] | free_handles] = np.nan
    slopes[:, [0, -1]] = np.nan if track.end_slopes is None else track.end_slopes.T
    held = features.held[:, anchors[:-1]]
    ends = [np.where(held, 0, slopes[:, :-1]), here[:, :-1], here[:, 1:], np.where(held, 0, slopes[:, 1:])]
    return Segments(anchors[:-1], anchors[1:], np.array(ends, dtype=np.float64).transpose(0, 2, 1))


def _with_long_gaps_filled(anchors: np.ndarray, longest: int) -> np.ndarray:
    gaps = np.diff(anchors)
    fillers = [
        np.linspace(anchors[at], anchors[at + 1], gaps[at] // longest + 2)[1:-1].astype(np.intp)
        for at in np.flatnonzero(gaps > longest)
    ]
    return np.sort(np.concatenate([anchors, *fillers]))


def windows_around(broken: np.ndarray, spans: Segments, pieces: Segments, free_handles: bool) -> Segments:
    """Spans that reopen the broken pieces, and one more on each side."""
    span = spans.containing(pieces.first)
    joined = span[1:] == span[:-1]
    with_next, with_previous = padded(joined)[1:], padded(joined)[:-1]
    reopened = broken | (padded(broken)[2:] & with_next) | (padded(broken)[:-2] & with_previous)
    first = np.flatnonzero(reopened & ~(padded(reopened)[:-2] & with_previous))
    last = np.flatnonzero(reopened & ~(padded(reopened)[2:] & with_next))
    # Each window takes its ends from the piece outside it, or from the span where that ends too.
    opens, closes = ~with_previous[first, None], ~with_next[last, None]
    start = np.where(opens, spans.ends[:2, span[first]], pieces.ends[:1:-1, first - 1])
    finish = np.where(closes, spans.ends[2:, span[last]], pieces.ends[1::-1, (last + 1) % len(pieces)])
    unbound = (pieces.last - pieces.first == 1)[:, None] | free_handles
    np.copyto(start[0], np.nan, where=unbound[first - 1] & ~opens)
    np.copyto(finish[1], np.nan, where=unbound[(last + 1) % len(pieces)] & ~closes)
    return Segments(pieces.first[first], pieces.last[last], np.concatenate([start, finish]))
