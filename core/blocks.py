"""Work through a long take some samples or curves at a time, which bounds the memory."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

# Vectors in one block, and the fewest samples. Empirical: the arrays then stay in the processor's cache.
BLOCK_VECTORS, SHORTEST_BLOCK = 1 << 17, 16
# Values handed to the reducer at a time.
BATCH_VALUES = 1 << 20


def in_blocks(samples: np.ndarray, vectors: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Some of the samples at a time, with where they are among all. Each sample has `vectors` vectors."""
    step = max(SHORTEST_BLOCK, BLOCK_VECTORS // vectors)
    for start in range(0, len(samples), step):
        yield slice(start, start + step), samples[start : start + step]


def spread_samples(count: int, most: int) -> np.ndarray:
    """Up to `most` of `count` samples, evenly spread, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).astype(np.intp))


def batches(sizes: list[int]) -> Iterator[tuple[slice, float, float]]:
    """Consecutive items of bounded size, with the share of all work before and after them."""
    totals = np.append(0, np.cumsum(sizes))
    bounds = [*np.flatnonzero(np.diff(totals[:-1] // BATCH_VALUES, prepend=-1)), len(sizes)]
    for first, last in pairwise(bounds):
        yield slice(first, last), totals[first] / totals[-1], totals[last] / totals[-1]
