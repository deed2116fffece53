"""The banded normal equations of a B-spline fit on fixed knots."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg.lapack import dpbtrf, dpbtrs

# Where the samples leave control points undetermined, a penalty on their differences picks the calmest
# solution. This share of the largest diagonal entry is above rounding and far below any visible bias.
_BRIDGE_WEIGHT = 1e-12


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
        # The times are within the breaks; allowing extrapolation only skips SciPy's slow check of that.
        self.design = BSpline.design_matrix(times, self.knots, degree, extrapolate=True)
        self._degree, self._seam = degree, seam
        band = _gram_band(self.design.data.reshape(-1, degree + 1), np.searchsorted(times, breaks[:-1]))
        if seam:
            spans = len(breaks) - 1
            laps, points = np.divmod(np.arange(spans + degree), spans)
            # Numbering the loop 0, 2, 4, ... 5, 3, 1 keeps neighbours close across the seam: still a band.
            self._unknowns = np.minimum(2 * points, 2 * (spans - points) - 1)
            self._signs = float(seam) ** laps
        self._factor, singular = dpbtrf(self._folded(band), lower=True)
        if singular:
            weight = _BRIDGE_WEIGHT * band[0].max()
            band[0, :-1] += weight
            band[0, 1:] += weight
            band[1, :-1] -= weight
            self._factor, _ = dpbtrf(self._folded(band), lower=True)

    def fit(self, values: np.ndarray, pin_ends: bool = False) -> np.ndarray:
        """The coefficients of the spline closest to `values` (n, dimensions), one row per basis function."""
        coefficients = self.solve(self.design.T @ values)
        if pin_ends:
            # Lagrange multipliers. A loop has one end, since its last value follows from its first.
            pinned = [0] if self._seam else [0, len(values) - 1]
            constraints = self.design[pinned, :].toarray()
            responses = self.solve(constraints.T)
            misses = values[pinned] - constraints @ coefficients
            coefficients += responses @ np.linalg.solve(constraints @ responses, misses)
            if not self._seam:
                coefficients[[0, -1]] = values[pinned]  # equal already, but for the last digit
        return coefficients

    def solve(self, loads: np.ndarray) -> np.ndarray:
        """The inverse of the normal matrix times `loads`, which has one row per basis function."""
        if not self._seam:
            return dpbtrs(self._factor, loads, lower=True)[0]
        folded = np.zeros((self._factor.shape[1], loads.shape[1]))
        np.add.at(folded, self._unknowns, loads * self._signs[:, None])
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


def _gram_band(basis: np.ndarray, span_starts: np.ndarray) -> np.ndarray:
    """The normal matrix in LAPACK's lower band form, from each sample's non-zero basis values."""
    width = basis.shape[1]
    occupied = np.flatnonzero(np.append(span_starts[1:] > span_starts[:-1], True))
    starts = span_starts[occupied]
    by_function = np.ascontiguousarray(basis.T)
    band = np.zeros((width, len(span_starts) + width - 1))
    for first in range(width):
        sums = np.add.reduceat(by_function[first:] * by_function[first], starts, axis=1)
        band[: width - first, occupied + first] += sums
    return band
