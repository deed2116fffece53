"""Add the measured errors of many takes up into those of a report."""

from dataclasses import astuple, dataclass, replace

import numpy as np

from ..core.measures.base import Assessment, Contacts, Measure
from .report import Error

KINDS = ("DISTANCE", "ANGLE", "VALUE", "PERCENT")


@dataclass
class _Sums:
    worst: Error
    count: int = 0
    total: float = 0.0
    squares: float = 0.0


class Tally:
    def __init__(self, scale: float | None) -> None:
        """`scale` multiplies the measures' bounds; None means that the errors were not bounded."""
        self._scale = scale
        self._sums: dict[str, _Sums] = {}
        self.contacts: Contacts | None = None

    def add(
        self, measure: Measure, assessment: Assessment, times: np.ndarray, time_map: tuple[float, float]
    ) -> None:
        sizes = assessment.sizes.astype(np.float64)
        part, sample = np.unravel_index(sizes.argmax(), sizes.shape)
        frame, bound = float(times[sample]), self._scale and self._scale * float(measure.bound)
        scene_frame = frame * time_map[0] + time_map[1]
        worst = Error(measure.kind, float(sizes.max()), 0, 0, bound, measure.parts[part], frame, scene_frame)
        sums = self._sums.setdefault(measure.kind, _Sums(worst))
        sums.worst = max(sums.worst, worst, key=lambda error: error.largest)
        sums.count += sizes.size
        sums.total += float(sizes.sum())
        sums.squares += float(np.square(sizes).sum())
        if assessment.contacts:
            both = astuple(assessment.contacts), astuple(self.contacts or assessment.contacts)
            self.contacts = Contacts(*map(max, *both))

    def errors(self) -> list[Error]:
        found = [self._sums[kind] for kind in KINDS if kind in self._sums]
        errors = [replace(s.worst, mean=s.total / s.count, rms=(s.squares / s.count) ** 0.5) for s in found]
        return [error for error in errors if error.largest] or errors[:1]
