"""Measures of one curve or one property, without regard to the rig."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np

from ..rotations import to_quaternions, turns_between
from ..take import ABSENT, LOCATION, OTHER, SCALE, Property
from .base import Metric
from .units import ANGLE, DISTANCE, PERCENT, VALUE

# A curve that varies by less than this, relative to its value or to one, is still.
FLOAT_NOISE = 2e-6
# Three components seldom err most at once, so each starts with more than its 1 / sqrt(3).
VECTOR_SHARE = 0.8


class _Componentwise(Metric):
    def __init__(self, prop: Property, bound: float) -> None:
        self.bound, self.rows = bound, prop.keyed
        indices = np.flatnonzero(prop.rows != ABSENT)
        self.parts = [
            replace(prop.place, path=prop.place.path + f"[{index}]" * (len(prop.rows) > 1))
            for index in indices
        ]

    @property
    def moves(self) -> np.ndarray:
        return np.eye(len(self.rows), dtype=bool)

    def errors(self, source: np.ndarray, result: np.ndarray, samples: np.ndarray) -> np.ndarray:
        difference = np.abs(result[self.rows] - source[self.rows].astype(np.float64))
        return (difference / self.tolerances(source))[:, samples]


class ValueMetric(_Componentwise):
    quantity = VALUE

    def tolerances(self, source: np.ndarray) -> np.ndarray:
        return np.full((len(self.rows), 1), self.bound)


class PercentMetric(_Componentwise):
    """A percentage of a curve's range, or of a scale's value."""

    quantity = PERCENT

    def __init__(self, prop: Property, bound: float) -> None:
        super().__init__(prop, bound)
        self._by_value = prop.kind == SCALE

    def tolerances(self, source: np.ndarray) -> np.ndarray:
        values = source[self.rows].astype(np.float64)
        size = np.abs(values) if self._by_value else np.ptp(values, axis=1, keepdims=True)
        noise = FLOAT_NOISE * np.maximum(1, np.abs(values).max(axis=1, keepdims=True))
        return np.maximum(size * self.bound / 100, noise)


class _Joint(Metric):
    """One error for all components: the length of a vector."""

    share = VECTOR_SHARE

    def __init__(self, prop: Property, bound: float) -> None:
        self.bound, self.rows, self.parts = bound, prop.keyed, [prop.place]
        self._property = prop

    @abstractmethod
    def _vectors(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The error vectors (k, samples) between all components of the property."""

    def errors(self, source: np.ndarray, result: np.ndarray, samples: np.ndarray) -> np.ndarray:
        before, after = (self._property.gather(values)[:, samples] for values in (source, result))
        return np.linalg.norm(self._vectors(before, after), axis=0)[None] / self.bound


class DistanceMetric(_Joint):
    quantity = DISTANCE

    def tolerances(self, source: np.ndarray) -> np.ndarray:
        return np.full((len(self.rows), 1), self.bound)

    def _vectors(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return after - before


class AngleMetric(_Joint):
    quantity = ANGLE

    def tolerances(self, source: np.ndarray) -> np.ndarray:
        if self._property.kind not in ("QUATERNION", "AXIS_ANGLE"):
            return np.full((len(self.rows), 1), self.bound)
        # A change of a quaternion or of an axis turns by up to twice its share of the length.
        values = self._property.gather(source)
        vector = values if self._property.kind == "QUATERNION" else values[1:]
        tolerances = np.empty_like(values)
        tolerances[:] = np.linalg.norm(vector, axis=0) * self.bound / 2
        if self._property.kind == "AXIS_ANGLE":
            tolerances[0] = self.bound
        return np.maximum(tolerances[self._property.rows != ABSENT], FLOAT_NOISE * self.bound)

    def _vectors(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return turns_between(*(to_quaternions(self._property.kind, values) for values in (before, after)))


class VectorMetric(DistanceMetric):
    """The distance between vectors that are not locations."""

    quantity = VALUE


def transform_metric(prop: Property, distance: float, angle: float, percent: float) -> Metric:
    if prop.kind == LOCATION:
        return DistanceMetric(prop, distance)
    return PercentMetric(prop, percent) if prop.kind in (SCALE, OTHER) else AngleMetric(prop, angle)


def plain_metric(prop: Property) -> Metric:
    """Distances or angles as they are, for methods that report an error without bounding it."""
    if prop.is_rotation:
        return AngleMetric(prop, 1.0)
    return DistanceMetric(prop, 1.0) if prop.kind == LOCATION else VectorMetric(prop, 1.0)
