"""A track's keys so far, in the form in which they can still be mended."""

from dataclasses import dataclass, replace

import numpy as np

from .automatic import with_c2_slopes
from .segments import END_VALUE, START_VALUE, Segments, evaluate
from .spans import windows_around
from .track import Style, Track

# Pieces of a C2 spline reopened on each side of a violation. A window's end fixes three control points.
C2_MARGIN = 3


@dataclass(frozen=True, eq=False)
class Fit:
    track: Track
    held: np.ndarray | None  # the steps of its holds; a still track has none, and one level piece
    spans: Segments
    pieces: Segments

    @property
    def is_still(self) -> bool:
        return self.held is None

    def __len__(self) -> int:
        return 1 if self.is_still else len(self.pieces) + 1

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return evaluate(self.pieces, self.track.times, times)

    def spans_around(self, violated: np.ndarray, style: Style) -> Segments:
        """What must be fitted again to mend some samples."""
        broken = self.pieces.holding(violated)
        if style.handles == "AUTO":
            return windows_around(broken, self.spans, self.pieces, np.zeros_like(broken), C2_MARGIN)
        return windows_around(
            broken, self.spans, self.pieces, self.pieces.are_steps | (style.handles == "FREE")
        )

    def with_corners(self, keys: np.ndarray) -> "Fit":
        """With spans that end on some inner keys, at the source's value. The pieces there await mending."""
        values = self.track.values[:, keys].T
        return replace(self, spans=self.spans.split(keys, values, np.full(values.shape, np.nan)))

    def with_unit_keys(self, style: Style) -> "Fit":
        """Scaling a key's value and slope together changes its length, and hardly its rotation."""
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
