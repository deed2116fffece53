"""Helpers for arrays with the samples on the last axis: blocks, masks and finite differences."""

from collections.abc import Iterator
from itertools import pairwise
from math import factorial

import numpy as np

# Vectors in one block, and the fewest samples. Empirical: the arrays then stay in the processor's cache.
BLOCK_VECTORS, SHORTEST_BLOCK = 1 << 17, 16
# Values handed to the reducer at a time.
BATCH_VALUES = 1 << 20
# Values that differ by less than this, relative to their size or to one, differ only by float32 rounding.
FLOAT_NOISE = 2e-6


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


def padded(mask: np.ndarray) -> np.ndarray:
    """With one False before and one after."""
    result = np.zeros((*mask.shape[:-1], mask.shape[-1] + 2), bool)
    result[..., 1:-1] = mask
    return result


def on_samples(steps: np.ndarray) -> np.ndarray:
    """The samples at either end of the steps in a mask."""
    wide = padded(steps)
    return wide[..., 1:] | wide[..., :-1]


def stretches(mask: np.ndarray) -> np.ndarray:
    """The start and stop (stretches, 2) of each run of consecutive True values in a 1D mask."""
    wide = padded(mask)
    return (wide[1:] != wide[:-1]).nonzero()[0].reshape(-1, 2)


def lengths(vectors: np.ndarray) -> np.ndarray:
    """Of vectors (count, components, samples)."""
    return np.sqrt(np.einsum("rkf,rkf->rf", vectors, vectors))


def in_steps(times: np.ndarray) -> np.ndarray:
    """Times in units of their median step, so that nothing depends on a frame rate."""
    return (times - times[0]) / np.median(np.diff(times))


def stencils(times: np.ndarray, order: int) -> np.ndarray:
    """Weights (order + 1, n - order) that give a derivative from each row of consecutive samples.

    They are those of divided differences. For order 2 and unit steps they are 1, -2, 1.
    """
    rows = len(times) - order
    weights = np.full((order + 1, rows), float(factorial(order)))
    for tap in range(order + 1):
        for other in range(order + 1):
            if other != tap:
                weights[tap] /= times[tap : tap + rows] - times[other : other + rows]
    return weights


def apply_stencils(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The weighted sums (..., n - order) of values (..., n)."""
    windows = np.lib.stride_tricks.sliding_window_view(values, weights.shape[1], axis=-1)
    return np.einsum("tr,...tr->...r", weights, windows)


def roughness(times: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """Differences (..., n - order), scaled so that white noise keeps its standard deviation."""
    weights = stencils(times, order)
    return apply_stencils(weights / np.linalg.norm(weights, axis=0), values)


def count_in_windows(mask: np.ndarray, width: int) -> np.ndarray:
    """How many are True in each window of `width` neighbours, shape (..., n - width + 1)."""
    rows = mask.shape[-1] - width + 1
    counts = np.zeros((*mask.shape[:-1], rows), np.int8)
    for tap in range(width):
        counts += mask[..., tap : tap + rows]
    return counts
