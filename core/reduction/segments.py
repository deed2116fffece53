"""Cubic Hermite pieces between samples: the reducer's input spans and its output."""

from dataclasses import dataclass

import numpy as np

# The Hermite coefficients of a piece, in the order in which the solver eliminates them.
START_SLOPE, START_VALUE, END_VALUE, END_SLOPE = range(4)
# The three numbers of a key.
SLOPE_IN, VALUE, SLOPE_OUT = range(3)
# A piece's numbers are four in a row, from its first key's value on. These are the basis functions' places.
PIECE_ORDER = [START_VALUE, START_SLOPE, END_SLOPE, END_VALUE]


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
        numbers[:-1, SLOPE_OUT], numbers[:-1, VALUE], numbers[-1, VALUE] = (
            *self.ends[:2],
            self.ends[END_VALUE, -1],
        )
        numbers[1:, SLOPE_IN] = self.ends[END_SLOPE]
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

    def holding(self, marked: np.ndarray) -> np.ndarray:
        """A mask of the pieces that contain a marked sample, their ends included."""
        before = np.append(0, np.cumsum(marked))
        return before[self.last + 1] > before[self.first]

    def replaced(self, windows: "Segments", pieces: "Segments") -> "Segments":
        """With `pieces` in place of those inside the windows, which start and end on keys."""
        window = windows.containing(self.first)
        outside = (window < 0) | (self.first >= windows.last[window])
        return join_segments([self[outside], pieces]).in_order()

    def in_order(self) -> "Segments":
        return self[np.argsort(self.first)]


def join_segments(parts: list[Segments], offsets: np.ndarray | None = None) -> Segments:
    """With each part's samples shifted by its offset, if there are any."""
    shift = 0 if offsets is None else offsets[: len(parts)].repeat([len(part) for part in parts])
    return Segments(
        np.concatenate([part.first for part in parts]) + shift,
        np.concatenate([part.last for part in parts]) + shift,
        np.concatenate([part.ends for part in parts], axis=1),
    )


def ranges(starts: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """`arange(start, start + count)` for each pair, one after another."""
    return np.repeat(starts - (np.cumsum(counts) - counts), counts) + np.arange(counts.sum())


def hermite_basis(elapsed: np.ndarray, length: np.ndarray) -> np.ndarray:
    """The weights (4, ...) of a piece's Hermite coefficients, `elapsed` after its start."""
    u = elapsed / length
    rest = 1 - u
    basis = np.empty((4, *u.shape))
    np.multiply(u * u, 3 - 2 * u, out=basis[END_VALUE])
    np.subtract(1, basis[END_VALUE], out=basis[START_VALUE])
    bulge = elapsed * rest
    np.multiply(bulge, rest, out=basis[START_SLOPE])
    np.multiply(bulge, -u, out=basis[END_SLOPE])
    return basis


def evaluate(segments: Segments, times: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The values (dimensions, len(at)) of consecutive pieces."""
    starts = times[segments.first]
    piece = starts[1:].searchsorted(at, side="right")
    basis = hermite_basis(at - starts[piece], (times[segments.last] - starts)[piece])
    return np.einsum("kn,knd->dn", basis, segments.ends.take(piece, axis=1))
