"""Cut tracks into spans at the samples that must be keys, and hold the pieces that are fitted to them."""

from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import padded
from .automatic import with_c2_slopes
from .features import Features
from .segments import END_VALUE, START_VALUE, Segments, evaluate
from .track import Style, Track, TrackStack, end_to_end

# Bounds the solver's memory: a span with more values is split evenly, unless it has at most NEVER_CUT
# steps. Empirical: each split forces a key.
MOST_VALUES_IN_A_SPAN, NEVER_CUT = 1 << 16, 256
# Pieces of a C2 spline refitted on each side of a violation: a C2 join fixes three control points.
C2_MARGIN = 3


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


@dataclass(frozen=True, eq=False)
class Fit:
    track: Track
    held: np.ndarray | None  # (dimensions, steps): its holds; None for a constant track, with one flat piece
    spans: Segments
    pieces: Segments
    has_step_slopes: bool = False  # the slopes of its one-sample pieces are final

    @property
    def is_still(self) -> bool:
        return self.held is None

    def __len__(self) -> int:
        return 1 if self.is_still else len(self.pieces) + 1

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return evaluate(self.pieces, self.track.times, times)

    def spans_around(self, violated: np.ndarray, style: Style) -> Segments:
        """The windows to refit, given a mask of the samples that violate the band."""
        failing = self.pieces.holding(violated)
        if style.handles == "AUTO":
            return windows_around(failing, self.spans, self.pieces, np.zeros_like(failing), C2_MARGIN)
        return windows_around(
            failing, self.spans, self.pieces, self.pieces.are_steps | (style.handles == "FREE")
        )

    def with_corners(self, keys: np.ndarray) -> "Fit":
        """With its spans split at these keys, at the source's values. The pieces there still need a refit."""
        values = self.track.values[:, keys].T
        return replace(self, spans=self.spans.split(keys, values, np.full(values.shape, np.nan)))

    def with_unit_keys(self, style: Style) -> "Fit":
        """Normalise quaternion keys. Scaling value and slope together hardly changes the rotation."""
        if not self.track.unit_groups or self.is_still:
            return self
        ends = self.pieces.ends.copy()
        for group in map(list, self.track.unit_groups):
            lengths = np.linalg.norm(ends[START_VALUE : END_VALUE + 1][..., group], axis=2, keepdims=True)
            ends[..., group] /= np.repeat(lengths, 2, axis=0)
        pieces = replace(self.pieces, ends=ends)
        if style.handles == "AUTO":
            pieces = with_c2_slopes(self.track.times, self.spans, pieces)
        return replace(self, pieces=pieces)
