"""What every error metric provides."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np

from ..base.arrays import in_blocks, lengths
from ..base.report import Quantity, Slides
from ..base.take import ChannelPath, Take
from .jacobians import Jacobian, LocalJacobian


@dataclass(frozen=True, eq=False)
class Assessment:
    """The error of each part on every sample."""

    errors: np.ndarray  # in units of the bound
    sizes: np.ndarray  # in the metric's own unit
    slides: Slides | None = None


class Metric(ABC):
    """How far some curves of a take are from its values. docs/contributing.md shows how to add one.

    A metric has parts, such as bones, and each part has one or more residuals: vectors in units of the
    bound. A part's error is the length of its longest residual, so the bound holds up to one.
    """

    quantity: Quantity
    bound: float  # in the quantity's unit
    rows: np.ndarray  # the curves that it depends on
    parts: list[ChannelPath]
    moves: np.ndarray  # (rows, parts): which curves can change which parts
    # The share of its tolerance that a curve gets when fitted alone. Below one, errors of curves add up.
    share = 1.0
    # Several properties change one residual, and `jacobian` is exact enough to fit them together.
    couples_properties = False
    sees_rig = False  # its parts are placed by a skeleton, and it has `pops`
    bounds_each_curve = False  # no curve leaves its tolerance, which can then be drawn as a band
    is_costly = False  # `residuals` needs Blender, so a solver goes by the Jacobian; it has `proxies`
    # Where `errors` measures more than the residuals, as all vertices of a mesh: which residuals stand in
    # for each part (parts, residuals). A solver holds those tighter wherever the part's error is too large.
    proxies: np.ndarray | None = None
    rounding = 0.0  # of Blender's own arithmetic, in units of the bound

    def __init__(self, take: Take) -> None:
        self.take = take

    def residuals(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """(residuals, components, len(samples)), given other values (curves, samples) for the whole take.

        By default there is one for each curve: its deviation, in units of its tolerance.
        """
        return (self._deviations(values, samples) * self._inverse_tolerances[:, samples])[:, None]

    def jacobian(self, rows: np.ndarray, samples: np.ndarray) -> Jacobian:
        """Of the residuals at the take's own values, for blocks of curves (blocks, dimensions)."""
        slopes = self._inverse_tolerances[:, None, None, samples].astype(np.float32)
        return LocalJacobian.of(slopes, self.rows[:, None], rows)

    @abstractmethod
    def tolerances(self) -> np.ndarray:
        """How far each curve alone may deviate on each sample, in its own unit: (rows, samples or 1)."""

    def tolerances_between_samples(self) -> np.ndarray:
        """Like `tolerances`, without what applies on the samples only."""
        return self.tolerances()

    @property
    def part_of(self) -> np.ndarray:
        """The part that each residual belongs to, in rising order."""
        return np.arange(len(self.parts))

    def bound_of(self, part: int) -> float:
        return float(self.bound)

    def in_use(self) -> AbstractContextManager[None]:
        """Inside this, it may cache what it has computed."""
        return nullcontext()

    def errors(self, values: np.ndarray, samples: np.ndarray, least: float = 0.0) -> np.ndarray:
        """(parts, len(samples)), in units of the bound. Those below `least` may be given too small."""
        errors = np.empty((len(self.parts), len(samples)), np.float32)
        for where, block in in_blocks(samples, len(self.part_of)):
            errors[:, where] = self._largest_per_part(lengths(self.residuals(values, block)))
        return errors

    def pops(
        self, values: np.ndarray, steps: np.ndarray, share: np.ndarray, on_samples: np.ndarray
    ) -> np.ndarray:
        """How far (parts, steps) values (curves, steps) leave a smooth arc, in units of the bound.

        They lie `share` of the way from the samples `steps` to the next. `on_samples` are the whole take's.
        """
        raise NotImplementedError

    def tightening(self, samples: np.ndarray) -> np.ndarray:
        """How many times its size each residual counts (residuals, samples), as a planted point does."""
        return np.ones((len(self.part_of), len(samples)), np.float32)

    def assess(self, values: np.ndarray, mask: np.ndarray) -> Assessment:
        """Errors count where `mask` (parts, samples) is true."""
        errors = self.errors(values, np.arange(values.shape[1])) * mask
        return Assessment(errors, errors * np.c_[[self.bound_of(part) for part in range(len(errors))]])

    @property
    def _inverse_tolerances(self) -> np.ndarray:
        return np.broadcast_to(1 / self.tolerances(), (len(self.rows), len(self.take.times)))

    def _deviations(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        index = np.ix_(self.rows, samples)
        return values[index] - self.take.original_values[index].astype(np.float64)

    def _largest_per_part(self, sizes: np.ndarray) -> np.ndarray:
        if len(sizes) == len(self.parts):
            return sizes
        return np.maximum.reduceat(sizes, self.part_of.searchsorted(np.arange(len(self.parts))), axis=0)
