"""A track's keys so far, in the form in which they can still be mended."""

from dataclasses import dataclass

import numpy as np

from .segments import Segments, evaluate
from .spans import windows_around
from .track import Style, Track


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

    def spans_around(self, faulty: np.ndarray, style: Style) -> Segments:
        """What must be fitted again to mend some samples. A C2 spline has no windows of its own."""
        if style.handles == "AUTO":
            return self.spans[self.spans.holding(faulty)]
        return windows_around(self.pieces.holding(faulty), self.spans, self.pieces, style.handles == "FREE")
