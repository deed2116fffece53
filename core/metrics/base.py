"""What every metric of error provides."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from ..take import ChannelPath
from .units import Quantity


@dataclass(frozen=True)
class Contacts:
    slide_before: float  # the furthest that a planted point gets from where its contact began
    slide_after: float
    drift: float  # the furthest that a planted point is from where it was


@dataclass(frozen=True, eq=False)
class Assessment:
    """The error of each part on every sample."""

    errors: np.ndarray  # in units of the bound
    sizes: np.ndarray  # in the metric's own unit
    contacts: Contacts | None = None


class Metric(ABC):
    """Judges some curves of a take. Errors and tolerances are in units of the bound."""

    quantity: Quantity
    bound: float
    rows: np.ndarray  # the curves that it judges
    parts: list[ChannelPath]  # what each row of its errors stands for
    # The share of its tolerance that each curve starts with. Below one, errors of curves add up.
    share = 1.0
    rounding = 0.0  # of Blender's own arithmetic

    @property
    def moves(self) -> np.ndarray:
        """Which curves (rows) can move which parts (columns)."""
        return np.ones((len(self.rows), len(self.parts)), bool)

    def in_use(self) -> AbstractContextManager[None]:
        """Inside this, it may hold on to what it has computed."""
        return nullcontext()

    @abstractmethod
    def tolerances(self, source: np.ndarray) -> np.ndarray:
        """How far each curve alone may stray on each sample, in its own unit: (rows, samples or 1)."""

    @abstractmethod
    def errors(self, source: np.ndarray, result: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The error (parts, len(samples)) between two sets of values of the whole take."""

    def assess(self, source: np.ndarray, result: np.ndarray, judged: np.ndarray) -> Assessment:
        """Errors count where `judged` (parts, samples) is true."""
        errors = self.errors(source, result, np.arange(source.shape[1])) * judged
        return Assessment(errors, errors * self.bound)
