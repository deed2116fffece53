"""Metrics of single curves."""

from dataclasses import replace

import numpy as np

from ..take import ABSENT, SCALE, Property, Take
from .base import Metric
from .jacobians import Jacobian, LocalJacobian
from .units import PERCENT, VALUE

# A curve that varies by less than this, relative to its value or to one, holds only float32 rounding.
FLOAT_NOISE = 2e-6


class ValueMetric(Metric):
    """The difference of each of a property's curves."""

    quantity = VALUE
    bounds_each_curve = True

    def __init__(self, take: Take, prop: Property, bound: float) -> None:
        super().__init__(take)
        self.bound, self.rows, self.moves = bound, prop.keyed, np.eye(len(prop.keyed), dtype=bool)
        self._property = prop
        self.parts = [
            replace(prop.place, path=prop.place.path + f"[{index}]" * (len(prop.rows) > 1))
            for index in np.flatnonzero(prop.rows != ABSENT)
        ]

    def residuals(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        differences = values[self.rows] - self.take.original_values[self.rows].astype(np.float64)
        return (differences / self.tolerances())[:, None, samples]

    def jacobian(self, rows: np.ndarray, samples: np.ndarray) -> Jacobian:
        slopes = np.broadcast_to(1 / self.tolerances(), (len(self.rows), len(self.take.times)))
        return LocalJacobian.of(slopes[:, None, None, samples].astype(np.float32), self.rows[:, None], rows)

    def tolerances(self) -> np.ndarray:
        return np.full((len(self.rows), 1), self.bound)


class PercentMetric(ValueMetric):
    """That difference as a percentage of the usable range or the curve's own, or of a scale's value."""

    quantity = PERCENT

    def tolerances(self) -> np.ndarray:
        values = self.take.values[self.rows].astype(np.float64)
        for index, row in enumerate(self.rows.tolist()):
            values[index] += self.take.offsets.get(row, 0)
        size = np.abs(values) if self._property.kind == SCALE else np.ptp(values, axis=1, keepdims=True)
        size = np.maximum(size, self._property.usable_range)
        noise = FLOAT_NOISE * np.maximum(1, np.abs(values).max(axis=1, keepdims=True))
        return np.maximum(size * self.bound / 100, noise)
