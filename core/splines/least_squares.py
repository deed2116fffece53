"""Least squares for a B-spline on fixed knots, by a banded Cholesky factorisation of the normal equations.

SciPy's `make_lsq_spline` solves the open case too, but has no loops and does not give out its factor.
"""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse import csr_array, dia_array, tril

# Where the samples leave control points undetermined, a penalty on their differences picks the flattest
# solution. This share of the largest diagonal entry is above rounding and far below any visible bias.
_PENALTY_WEIGHT = 1e-12
# A pivot below this share of its diagonal entry is rounding: the matrix is singular, though it factors.
_LEAST_PIVOT = 1e-12


def gram_band(design: csr_array, weights: np.ndarray | float = 1.0) -> np.ndarray:
    """The normal matrix of rising times in LAPACK's lower band form, for each row of `weights` (..., n)."""
    width = design.indptr[1]
    basis, first = np.ascontiguousarray(design.data.reshape(-1, width).T), design.indices[::width]
    starts = np.flatnonzero(np.diff(first, prepend=-1))
    band = np.zeros((width, *np.shape(weights)[:-1], design.shape[1]))
    for row in range(width):
        weighted = weights * basis[row]
        for offset, other in enumerate(basis[row:]):
            band[offset][..., first[starts] + row] += np.add.reduceat(weighted * other, starts, axis=-1)
    return band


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
        self.knots = periodic_knots(breaks, degree) if seam else np.pad(breaks, degree, "edge")
        # Allowing extrapolation only skips SciPy's slow check of the bounds.
        self.design = BSpline.design_matrix(times, self.knots, degree, True)
        self._seam = seam
        band = gram_band(self.design)
        if seam:
            spans = len(breaks) - 1
            laps, points = np.divmod(np.arange(spans + degree), spans)
            # Numbering the loop 0, 2, 4, ... 5, 3, 1 keeps neighbours close across the seam: still a band.
            unknowns = np.minimum(2 * points, 2 * (spans - points) - 1)
            self._unfold = csr_array((float(seam) ** laps, (np.arange(len(laps)), unknowns)))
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
        coefficients = self.solve(self.design.T @ values)
        if pin_ends:
            # Lagrange multipliers. A loop has one end, since its last value follows from its first.
            pinned = [0] if self._seam else [0, -1]
            constraints = self.design[pinned, :].toarray()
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
        return self._unfold @ dpbtrs(self._factor, self._unfold.T @ rhs, lower=True)[0]

    def _folded(self, band: np.ndarray) -> np.ndarray:
        if not self._seam:
            return band
        lower = dia_array((band, -np.arange(len(band))), shape=(band.shape[1],) * 2)
        matrix = self._unfold.T @ (lower + tril(lower, -1).T) @ self._unfold
        offsets = range(min(2 * len(band) - 1, matrix.shape[0]))
        return np.array([np.pad(matrix.diagonal(offset), (0, offset)) for offset in offsets])
