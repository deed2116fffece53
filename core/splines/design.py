"""The design matrix: every B-spline basis function at every sample time."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.sparse import csr_array

# Samples handled at a time. Empirical: the temporaries stay in cache, which keeps the time linear.
_BLOCK_SIZE = 16384


class _Block(NamedTuple):
    samples: slice
    functions: slice
    matrix: csr_array


class DesignMatrix:
    """A sparse matrix of shape (samples, basis functions), for sorted times within the base interval."""

    def __init__(self, times: np.ndarray, knots: np.ndarray, degree: int) -> None:
        self._sample_count = len(times)
        self.gram_band = np.zeros((degree + 1, len(knots) - degree - 1))
        """The transpose times the matrix, in LAPACK's lower band form."""
        self._blocks = []
        interior = knots[degree + 1 : -degree - 1]
        for start in range(0, len(times), _BLOCK_SIZE):
            samples = slice(start, start + _BLOCK_SIZE)
            inside = times[samples]
            first, last = interior.searchsorted((inside[0], inside[-1]), "right")
            functions = slice(first, last + degree + 1)
            # Allowing extrapolation only skips SciPy's slow check of the bounds.
            matrix = BSpline.design_matrix(inside, knots[first : functions.stop + degree + 1], degree, True)
            span_starts = np.concatenate([[0], inside.searchsorted(interior[first:last])])
            _add_gram(self.gram_band[:, functions], matrix.data.reshape(-1, degree + 1), span_starts)
            self._blocks.append(_Block(samples, functions, matrix))

    def evaluate(self, coefficients: np.ndarray) -> np.ndarray:
        """The matrix times `coefficients`: the spline's value at every sample."""
        values = np.empty((self._sample_count, coefficients.shape[1]))
        for samples, functions, matrix in self._blocks:
            values[samples] = matrix @ coefficients[functions]
        return values

    def project(self, values: np.ndarray) -> np.ndarray:
        """The transpose times `values`: one row per basis function."""
        sums = np.zeros((self.gram_band.shape[1], values.shape[1]))
        for samples, functions, matrix in self._blocks:
            sums[functions] += matrix.T @ values[samples]
        return sums

    def end_rows(self) -> np.ndarray:
        """The rows of the first and the last sample, dense."""
        width = len(self.gram_band)
        rows = np.zeros((2, self.gram_band.shape[1]))
        rows[0, :width] = self._blocks[0].matrix.data[:width]
        rows[1, -width:] = self._blocks[-1].matrix.data[-width:]
        return rows


def _add_gram(band: np.ndarray, basis: np.ndarray, span_starts: np.ndarray) -> None:
    """Add the products of each sample's non-zero basis values, span by span."""
    width = basis.shape[1]
    occupied = np.flatnonzero(np.concatenate([span_starts[1:] > span_starts[:-1], [True]]))
    starts = span_starts[occupied]
    by_function = np.ascontiguousarray(basis.T)
    sums = np.zeros((width, len(span_starts)))
    for first in range(width):
        count = width - first
        sums[:count, occupied] = np.add.reduceat(by_function[first:] * by_function[first], starts, axis=1)
        band[:count, first : first + len(span_starts)] += sums[:count]
