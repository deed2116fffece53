"""Metrics that need no rig: of single curves, the distance of vectors, and the angle between rotations."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..base.arrays import FLOAT_NOISE, in_blocks
from ..base.report import ANGLE, DISTANCE, PERCENT, VALUE
from ..base.rotations import to_quaternions, turns_between
from ..base.take import ABSENT, SCALE, Property, Take
from .base import Jacobian, LocalJacobian, Metric

# Three components seldom err most at once, so each gets more than its 1 / sqrt(3). Empirical, on CMU takes.
VECTOR_SHARE = 0.8
# The step of the finite differences that give Jacobians.
NUDGE = 1e-6
# In a rig, a bone may turn by this share of its own motion, up to this many times the least bound.
BONE_MOTION_SHARE, LARGEST_BONE_FACTOR = 0.1, 4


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


class PropertyMetric(Metric, ABC):
    """One residual for each of some properties of one kind. A subclass gives only their difference."""

    share = VECTOR_SHARE

    def __init__(self, take: Take, properties: list[Property], bound: float) -> None:
        super().__init__(take)
        self.bound, self.parts, self.kind = bound, [prop.place for prop in properties], properties[0].kind
        self.part_bounds: np.ndarray = np.full(len(properties), bound)
        self._inputs = np.array([prop.rows for prop in properties]).T
        self._defaults = np.array([prop.defaults for prop in properties]).T[..., None]
        self._keyed = self._inputs != ABSENT
        self.rows = self._inputs[self._keyed]
        self.moves = self._keyed.nonzero()[1][:, None] == np.arange(len(properties))

    @abstractmethod
    def difference(self, reference: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Vectors (k, properties, samples), from two arrays (components, properties, samples)."""

    def residuals(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        reference = self._gather(self.take.original_values, samples)
        differences = self.difference(reference, self._gather(values, samples))
        return (differences / self.part_bounds[:, None]).swapaxes(0, 1)

    def jacobian(self, rows: np.ndarray, samples: np.ndarray) -> Jacobian:
        slopes = self._slopes(samples).transpose(2, 1, 0, 3)
        return LocalJacobian.of(np.ascontiguousarray(slopes, np.float32), self._inputs.T, rows)

    def tolerances(self) -> np.ndarray:
        slopes = np.linalg.norm(self._slopes(np.arange(len(self.take.times))), axis=1)
        return 1 / np.maximum(slopes[self._keyed], FLOAT_NOISE)

    def _slopes(self, samples: np.ndarray) -> np.ndarray:
        """(components, k, properties, samples)"""
        reference = self._gather(self.take.values, samples)
        nudges = NUDGE * np.eye(len(reference))[..., None, None]
        differences = np.array([self.difference(reference, reference + nudge) for nudge in nudges])
        return differences / (NUDGE * self.part_bounds[:, None])

    def _gather(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        gathered = np.where(self._keyed[..., None], values[self._inputs[..., None], samples], self._defaults)
        for row in self.take.offsets.keys() & self.rows.tolist():
            gathered[self._inputs == row] += self.take.offsets[row][samples]
        return gathered


class DistanceMetric(PropertyMetric):
    quantity = DISTANCE
    bounds_each_curve = True

    def difference(self, reference: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values - reference

    def tolerances(self) -> np.ndarray:
        return np.full((len(self.rows), 1), self.bound)


class VectorMetric(DistanceMetric):
    """The distance between vectors that are not locations."""

    quantity = VALUE


class AngleMetric(PropertyMetric):
    quantity = ANGLE

    def difference(self, reference: np.ndarray, values: np.ndarray) -> np.ndarray:
        return turns_between(to_quaternions(self.kind, reference), to_quaternions(self.kind, values))

    def tolerances(self) -> np.ndarray:
        bounds = self.part_bounds[self._keyed.nonzero()[1], None]
        if self.kind not in ("QUATERNION", "AXIS_ANGLE"):
            return bounds
        # A change of a quaternion or of an axis turns by up to twice its share of the length.
        values = self._gather(self.take.values, np.arange(len(self.take.times)))
        shares = np.empty_like(values)
        shares[:] = np.linalg.norm(values if self.kind == "QUATERNION" else values[1:], axis=0) / 2
        if self.kind == "AXIS_ANGLE":
            shares[0] = 1
        return np.maximum(shares[self._keyed], FLOAT_NOISE) * bounds


class RigAngleMetric(AngleMetric):
    """The rotations in a rig. A bone that turns far gets a looser bound than one that hardly moves."""

    def __init__(self, take: Take, properties: list[Property], bound: float) -> None:
        super().__init__(take, properties, bound)
        turned = np.zeros(len(properties))
        first = self._gather(take.values, np.arange(1))
        for _, block in in_blocks(np.arange(len(take.times)), len(properties)):
            turns = np.linalg.norm(self.difference(first, self._gather(take.values, block)), axis=0)
            turned = np.maximum(turned, turns.max(axis=1))
        turned *= [bool(prop.place.bone) for prop in properties]
        self.part_bounds = np.clip(BONE_MOTION_SHARE * turned, bound, LARGEST_BONE_FACTOR * bound)
