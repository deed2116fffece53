"""Least squares in many curves on many samples, where only smoothness ties one sample to the next."""

import numpy as np
from scipy.linalg import solveh_banded

PINNED = 1e14

# A Jacobian (samples, rows, curves) with its residuals (samples, rows).
LinearTerm = tuple[np.ndarray, np.ndarray]


def weighted(costs: np.ndarray, slopes: np.ndarray, residuals: np.ndarray) -> LinearTerm:
    return costs[:, None, None] * slopes, costs[:, None] * residuals


def stacked(terms: list[LinearTerm]) -> LinearTerm:
    slopes, residuals = zip(*terms, strict=True)
    return np.concatenate(slopes, axis=1), np.concatenate(residuals, axis=1)


def cost_of(exact: LinearTerm, smooth: LinearTerm, bending: float) -> np.ndarray:
    """What each sample adds to the objective of `least_squares` at zero."""
    bends = np.square(np.diff(smooth[1], 2, axis=0)).sum(axis=1)
    return np.square(exact[1]).sum(axis=1) + np.square(smooth[1]).sum(axis=1) + bending * np.pad(bends, 1)


def least_squares(exact: LinearTerm, smooth: LinearTerm, bending: float, pinned: np.ndarray) -> np.ndarray:
    """The x (samples, curves) that minimises |A x + a|² + |S x + s|² + bending |D (S x + s)|².

    `exact` is (A, a), `smooth` is (S, s), and D takes second differences in time. Where `pinned`, x is zero.
    """
    (first, first_residuals), (second, second_residuals) = exact, smooth
    count, _, width = first.shape
    stencil, kernel = (1, -2, 1), np.zeros((3, count))
    kernel[0] = 1
    for row in range(3):
        for lag in range(3 - row):
            kernel[lag, row : max(count - 2 + row, 0)] += bending * stencil[row] * stencil[row + lag]
    # Block columns of the lower triangle, padded so that the band can be read from them along diagonals.
    columns, loads = np.zeros((count, 4 * width, width)), kernel[0, :, None] * second_residuals
    for lag in range(3):
        weights = kernel[lag, : count - lag, None]
        blocks = weights[..., None] * (second[lag:].swapaxes(1, 2) @ second[: count - lag])
        columns[: count - lag, lag * width : (lag + 1) * width] = blocks
        if lag:
            loads[lag:] += weights * second_residuals[:-lag]
            loads[:-lag] += weights * second_residuals[lag:]
    columns[:, :width] += first.swapaxes(1, 2) @ first
    curves = np.arange(width)
    columns[:, curves, curves] += PINNED * pinned
    band = columns[:, np.arange(3 * width)[:, None] + curves, curves].swapaxes(0, 1).reshape(3 * width, -1)
    gradient = np.einsum("frc,fr->fc", first, first_residuals) + np.einsum("frc,fr->fc", second, loads)
    return -solveh_banded(band, gradient.ravel(), lower=True, check_finite=False).reshape(count, width)
