"""One candidate of the knot search, and how its error depends on each knot."""

from functools import cached_property

import numpy as np

from .least_squares import NormalEquations

# Empirical: knots this many basis widths apart barely interact, so one solve gives all their removal costs.
_INDEPENDENT_WIDTHS = 4


class Trial:
    """The open least-squares spline on `breaks`, for values of shape (n, dimensions)."""

    def __init__(self, times: np.ndarray, values: np.ndarray, breaks: np.ndarray, degree: int) -> None:
        self.times, self.values, self.breaks, self.degree = times, values, breaks, degree
        self._equations = NormalEquations(times, breaks, degree)
        self._coefficients = self._equations.fit(values)
        self._residuals = values - self._equations.design.evaluate(self._coefficients)
        self.squared_errors = np.einsum("sd,sd->s", self._residuals, self._residuals)
        self.error = float(self.squared_errors.sum())

    def with_breaks(self, breaks: np.ndarray) -> "Trial":
        return Trial(self.times, self.values, breaks, self.degree)

    def removal_costs(self) -> np.ndarray:
        """How much the summed squared error grows without each interior knot."""
        functions, weights, jumps = self._jumps
        # Removing a knot is the linear constraint that its jump is zero.
        weights_scale = np.abs(weights).max(axis=1, keepdims=True)
        weights, jumps = weights / weights_scale, jumps / weights_scale
        groups = np.arange(len(weights))[:, None] % (_INDEPENDENT_WIDTHS * (self.degree + 1))
        constraints = np.zeros((len(self._coefficients), groups.max() + 1))
        constraints[functions, groups] = weights
        compliance = (self._equations.solve(constraints)[functions, groups] * weights).sum(axis=1)
        return (jumps**2).sum(axis=1) / np.abs(compliance)

    def gauss_newton(self) -> tuple[np.ndarray, np.ndarray]:
        """The matrix and right-hand side of the Gauss-Newton step for the interior knots.

        Moving a knot changes the spline by its jump times a B-spline with that knot doubled, plus
        something that a refit absorbs. This is variable projection, with Kaufman's simplified Jacobian.
        """
        neighbours = np.delete(np.arange(self.degree + 1), (self.degree + 1) // 2) - (self.degree + 1) // 2
        knots = self._equations.knots
        centres = np.arange(1, len(self.breaks) - 1) + self.degree
        doubled = knots[centres + np.sort(np.append(neighbours, [0, 0]))[:, None]]
        scale = (knots[centres] - knots[centres + neighbours[:, None]]).prod(axis=0)
        amplitudes = self._jumps[2] * (scale / (doubled[-1] - doubled[0]))[:, None]

        shapes = _basis_elements(self.times, doubled)
        overlap = self._equations.design.project(shapes)
        unabsorbed = shapes.T @ shapes - overlap.T @ self._equations.solve(overlap)
        rhs = (shapes.T @ self._residuals * amplitudes).sum(axis=1)
        return unabsorbed * (amplitudes @ amplitudes.T), rhs

    @cached_property
    def _jumps(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each interior knot: the basis functions that have it, their weights, and the weighted sum
        of their coefficients, which is the spline's multiple of (knot - t)_+ ^ degree."""
        knots, degree = self._equations.knots, self.degree
        offsets = np.arange(degree + 2)
        functions = np.arange(len(self.breaks) - 2)[:, None] + offsets
        distances = self.breaks[1:-1, None, None] - knots[functions[:, :, None] + offsets]
        distances[:, offsets, offsets[::-1]] = 1
        weights = (knots[functions + degree + 1] - knots[functions]) / distances.prod(axis=2)
        return functions, weights, np.einsum("kf,kfd->kd", weights, self._coefficients[functions])


def _basis_elements(times: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """One B-spline per column of `knots` at all times, shape (n, columns), by the Cox-de Boor recurrence."""
    first, last = np.searchsorted(times, knots[[0, -1]])
    counts = last - first
    columns = np.repeat(np.arange(len(counts)), counts)
    rows = np.arange(len(columns)) + np.repeat(last - np.cumsum(counts), counts)
    offsets = times[rows] - np.repeat(knots, counts, axis=1)
    elements = ((offsets[:-1] >= 0) & (offsets[1:] < 0)).astype(float)
    for level in range(1, len(knots) - 1):
        widths = knots[level:] - knots[:-level]
        elements *= np.repeat(1 / np.where(widths > 0, widths, np.inf), counts, axis=1)
        elements = offsets[: -level - 1] * elements[:-1] - offsets[level + 1 :] * elements[1:]
    dense = np.zeros((len(times), len(counts)))
    dense[rows, columns] = elements[0]
    return dense
