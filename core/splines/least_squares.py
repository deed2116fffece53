"""The banded normal equations of a B-spline fit on fixed knots."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse import csr_array

# Samples handled at a time. Empirical: the temporaries stay in cache, which keeps the time linear.
_BLOCK_SIZE = 16384
# Where the samples leave control points undetermined, a penalty on their differences picks the flattest
# solution. This share of the largest diagonal entry is above rounding and far below any visible bias.
_PENALTY_WEIGHT = 1e-12
# A pivot below this share of its diagonal entry is rounding: the matrix is singular, though it factors.
_LEAST_PIVOT = 1e-12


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


def open_knots(breaks: np.ndarray, degree: int) -> np.ndarray:
    """The knot vector of a spline that starts and ends on a control point."""
    return np.concatenate([breaks[:1]] * degree + [breaks] + [breaks[-1:]] * degree)


def periodic_knots(breaks: np.ndarray, degree: int) -> np.ndarray:
    """The knot vector whose spans repeat beyond both ends."""
    period = breaks[-1] - breaks[0]
    return np.concatenate([breaks[-degree - 1 : -1] - period, breaks, breaks[1 : degree + 1] + period])


class NormalEquations:
    """The factored least-squares problem for sample times and distinct knot times.

    `seam` is 0 for an open spline. For a loop it is the sign, 1 or -1, with which the last `degree`
    coefficients repeat the first.
    """

    def __init__(self, times: np.ndarray, breaks: np.ndarray, degree: int, seam: int = 0) -> None:
        self.knots = (periodic_knots if seam else open_knots)(breaks, degree)
        self.design = DesignMatrix(times, self.knots, degree)
        self._degree, self._seam = degree, seam
        band = self.design.gram_band.copy()
        if seam:
            spans = len(breaks) - 1
            laps, points = np.divmod(np.arange(spans + degree), spans)
            # Numbering the loop 0, 2, 4, ... 5, 3, 1 keeps neighbours close across the seam: still a band.
            self._unknowns = np.minimum(2 * points, 2 * (spans - points) - 1)
            self._signs = float(seam) ** laps
        matrix = self._folded(band)
        self._factor, singular = dpbtrf(matrix, lower=True)
        if singular or (self._factor[0] ** 2 < _LEAST_PIVOT * matrix[0]).any():
            weight = _PENALTY_WEIGHT * band[0].max()
            band[0, :-1] += weight
            band[0, 1:] += weight
            band[1, :-1] -= weight
            self._factor, _ = dpbtrf(self._folded(band), lower=True)

    def fit(self, values: np.ndarray, pin_ends: bool = False) -> np.ndarray:
        """The coefficients of the spline closest to `values` (n, dimensions), one row per basis function."""
        coefficients = self.solve(self.design.project(values))
        if pin_ends:
            # Lagrange multipliers. A loop has one end, since its last value follows from its first.
            pinned = [0] if self._seam else [0, -1]
            constraints = self.design.end_rows()[pinned]
            responses = self.solve(constraints.T)
            residuals = values[pinned] - constraints @ coefficients
            coefficients += responses @ np.linalg.solve(constraints @ responses, residuals)
            if not self._seam:
                coefficients[[0, -1]] = values[pinned]  # equal already, but for the last digit
        return coefficients

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """The inverse of the normal matrix times `rhs`, which has one row per basis function."""
        if not self._seam:
            return dpbtrs(self._factor, rhs, lower=True)[0]
        folded = np.zeros((self._factor.shape[1], rhs.shape[1]))
        np.add.at(folded, self._unknowns, rhs * self._signs[:, None])
        return dpbtrs(self._factor, folded, lower=True)[0][self._unknowns] * self._signs[:, None]

    def _folded(self, band: np.ndarray) -> np.ndarray:
        if not self._seam:
            return band
        size = band.shape[1]
        folded = np.zeros((2 * self._degree + 1, size - self._degree))
        for offset, diagonal in enumerate(band):
            rows, columns = self._unknowns[offset:], self._unknowns[: size - offset]
            entries = diagonal[: size - offset] * self._signs[offset:] * self._signs[: size - offset]
            np.add.at(folded, (np.abs(rows - columns), np.minimum(rows, columns)), entries)
        return folded
