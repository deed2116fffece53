"""A track's fitted pieces, with the spans and holds that a local refit needs."""

from dataclasses import dataclass, replace

import numpy as np

from .automatic import with_c2_slopes
from .segments import END_VALUE, START_VALUE, Segments, evaluate
from .spans import windows_around
from .track import Style, Track

# Pieces of a C2 spline refitted on each side of a violation: a C2 join fixes three control points.
C2_MARGIN = 3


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
