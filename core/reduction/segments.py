"""Cubic Hermite pieces between samples: the reducer's input spans and its output."""

from dataclasses import dataclass

import numpy as np

from ..base.arrays import padded

# The Hermite coefficients of a piece, in the order in which the solver eliminates them.
START_SLOPE, START_VALUE, END_VALUE, END_SLOPE = range(4)
# The three numbers of a key.
SLOPE_IN, VALUE, SLOPE_OUT = range(3)
# A piece's numbers are four in a row, from its first key's value on. These are the basis functions' places.
PIECE_ORDER = [START_VALUE, START_SLOPE, END_SLOPE, END_VALUE]
# The upper triangle of a piece's Gram matrix, and where each entry of the whole matrix is in it.
ROWS, COLUMNS = np.triu_indices(4)
GRAM = np.zeros((4, 4), int)
GRAM[ROWS, COLUMNS] = GRAM[COLUMNS, ROWS] = np.arange(len(ROWS))


@dataclass(frozen=True)
class Segments:
    """Pieces from sample `first` to sample `last`, with `ends` of shape (4, pieces, dimensions).

    The same type holds spans, the intervals still to be filled with keys. There a slope of NaN is free.
    """

    first: np.ndarray
    last: np.ndarray
    ends: np.ndarray

    @classmethod
    def through(cls, samples: np.ndarray, numbers: np.ndarray) -> "Segments":
        """From keys on `samples`, with their `numbers` (keys, 3, dimensions)."""
        ends = [numbers[:-1, SLOPE_OUT], numbers[:-1, VALUE], numbers[1:, VALUE], numbers[1:, SLOPE_IN]]
        return cls(samples[:-1], samples[1:], np.array(ends))

    @classmethod
    def joined(cls, parts: list["Segments"]) -> "Segments":
        """In the order of their samples."""
        first, last, ends = zip(*((part.first, part.last, part.ends) for part in parts), strict=True)
        segments = cls(np.concatenate(first), np.concatenate(last), np.concatenate(ends, axis=1))
        return segments[np.argsort(segments.first)]

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, which: np.ndarray | slice) -> "Segments":
        return Segments(self.first[which], self.last[which], self.ends[:, which])

    @property
    def key_samples(self) -> np.ndarray:
        """Of segments that join end to end."""
        return np.append(self.first, self.last[-1])

    def key_numbers(self) -> np.ndarray:
        """The reverse of `through`. The two outermost slopes continue those beside them."""
        numbers = np.empty((len(self) + 1, 3, self.ends.shape[2]))
        numbers[:-1, SLOPE_OUT], numbers[:-1, VALUE] = self.ends[:END_VALUE]
        numbers[-1, VALUE], numbers[1:, SLOPE_IN] = self.ends[END_VALUE, -1], self.ends[END_SLOPE]
        numbers[0, SLOPE_IN], numbers[-1, SLOPE_OUT] = numbers[0, SLOPE_OUT], numbers[-1, SLOPE_IN]
        return numbers

    @property
    def are_steps(self) -> np.ndarray:
        """Which pieces go from one sample to the next."""
        return self.last - self.first == 1

    def containing(self, samples: np.ndarray) -> np.ndarray:
        """The index of the last piece that starts at or before each sample."""
        return np.searchsorted(self.first, samples, side="right") - 1

    def split(self, at: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> "Segments":
        """Cut spans at inner samples, pinning the values and slopes (len(at), dimensions) there."""
        first, last = np.concatenate([self.first, at]), np.concatenate([self.last, at])
        starts = np.concatenate([self.ends[:END_VALUE], [slopes, values]], axis=1)[:, np.argsort(first)]
        finishes = np.concatenate([self.ends[END_VALUE:], [values, slopes]], axis=1)[:, np.argsort(last)]
        return Segments(np.sort(first), np.sort(last), np.concatenate([starts, finishes]))

    def broken_at(self, corners: np.ndarray) -> "Segments":
        """Spans that also end on these samples, with nothing pinned there."""
        at = np.setdiff1d(corners, [self.first, self.last])
        return self.split(at, *np.full((2, len(at), self.ends.shape[2]), np.nan))

    def replaced(self, windows: "Segments", pieces: "Segments") -> "Segments":
        """With `pieces` in place of those inside the windows, which start and end on keys."""
        window = windows.containing(self.first)
        outside = (window < 0) | (self.first >= windows.last[window])
        return Segments.joined([self[outside], pieces])

    def windows_around(
        self, failing: np.ndarray, spans: "Segments", unaligned: np.ndarray, margin: int = 1
    ) -> "Segments":
        """Spans for refitting the `failing` pieces, and `margin` more on each side, within their own spans.

        A window matches the slope of the piece beyond it, unless that one is marked in `unaligned`.
        """
        span = spans.containing(self.first)
        joined = padded(span[1:] == span[:-1])
        with_previous, with_next = joined[:-1], joined[1:]
        for _ in range(margin):
            failing = failing | (padded(failing)[2:] & with_next) | (padded(failing)[:-2] & with_previous)
        first = np.flatnonzero(failing & ~(padded(failing)[:-2] & with_previous))
        last = np.flatnonzero(failing & ~(padded(failing)[2:] & with_next))
        beyond = np.where(unaligned[:, None], np.nan, self.ends)
        before, after = beyond[END_SLOPE, first - 1], beyond[START_SLOPE, (last + 1) % len(self)]
        ends = [
            np.where(with_previous[first, None], before, spans.ends[START_SLOPE, span[first]]),
            self.ends[START_VALUE, first],
            self.ends[END_VALUE, last],
            np.where(with_next[last, None], after, spans.ends[END_SLOPE, span[last]]),
        ]
        return Segments(self.first[first], self.last[last], np.array(ends))


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`arange(start, start + count)` for each pair, one after another."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def hermite_basis(elapsed: np.ndarray, length: np.ndarray, degree: int = 3) -> np.ndarray:
    """The weights (4, ...) of a piece's coefficients, `elapsed` after its start. A line has no slopes."""
    u = elapsed / length
    rest = 1 - u
    if degree == 1:
        return np.array([0 * u, rest, u, 0 * u])
    basis = np.empty((4, *u.shape))
    np.multiply(u * u, 3 - 2 * u, out=basis[END_VALUE])
    np.subtract(1, basis[END_VALUE], out=basis[START_VALUE])
    bulge = elapsed * rest
    np.multiply(bulge, rest, out=basis[START_SLOPE])
    np.multiply(bulge, -u, out=basis[END_SLOPE])
    return basis
