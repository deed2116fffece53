"""Finite differences on uneven times, along the last axis."""

from math import factorial

import numpy as np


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
