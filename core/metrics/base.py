"""What every error metric provides: residuals, and their Jacobian as operators for least squares.

Curves come in blocks, one for each property: `rows` (blocks, dimensions) are rows of the take, padded
with ABSENT, and changes are (blocks, dimensions, samples). Residuals are (residuals, components, samples).

A Jacobian J has `apply` for J times changes, `apply_transposed` for J' times residuals, `normal_matrix` for
weights W (residuals, samples), and `on_samples` for itself on some of its samples. Its `moves` (blocks,
residuals) tell which blocks can change which residuals.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..base.arrays import in_blocks, lengths
from ..base.report import Quantity, Slides
from ..base.take import ABSENT, ChannelPath, Take


@dataclass(frozen=True, eq=False)
class Assessment:
    """The error of each part on every sample."""

    errors: np.ndarray  # in units of the bound
    sizes: np.ndarray  # in the metric's own unit
    slides: Slides | None = None


class Metric:
    """How far some curves of a take are from its values. docs/contributing.md shows how to add one.

    A metric has parts, such as bones, and each part has one or more residuals: vectors in units of the
    bound. A part's error is the length of its longest residual, so the bound holds up to one.
    """

    quantity: Quantity
    bound: float  # in the quantity's unit
    part_bounds: np.ndarray | None = None  # (parts,), where they differ from that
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

    def jacobian(self, rows: np.ndarray, samples: np.ndarray) -> "Jacobian":
        """Of the residuals at the take's own values, for blocks of curves (blocks, dimensions)."""
        slopes = self._inverse_tolerances[:, None, None, samples].astype(np.float32)
        return LocalJacobian.of(slopes, self.rows[:, None], rows)

    def tolerances(self) -> np.ndarray:
        """How far each curve alone may deviate on each sample, in its own unit: (rows, samples or 1)."""
        return np.full((len(self.rows), 1), self.bound)

    def tolerances_between_samples(self) -> np.ndarray:
        """Like `tolerances`, without what applies on the samples only."""
        return self.tolerances()

    @property
    def part_of(self) -> np.ndarray:
        """The part that each residual belongs to, in rising order."""
        return np.arange(len(self.parts))

    def bound_of(self, part: int) -> float:
        return float(self.bound if self.part_bounds is None else self.part_bounds[part])

    def cache(self, whole: bool) -> None:
        """While `whole`, it may keep what it computes from the take's own values."""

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


@contextmanager
def caching(metrics: list[Metric]) -> Iterator[None]:
    for metric in metrics:
        metric.cache(whole=True)
    try:
        yield
    finally:
        for metric in metrics:
            metric.cache(whole=False)


@dataclass(frozen=True)
class NormalMatrix:
    """J' W J on each sample."""

    apply: Callable[[np.ndarray], np.ndarray]
    find_blocks: Callable[[], np.ndarray]  # those on its diagonal: (blocks, dimensions, dimensions, samples)


@dataclass(frozen=True, eq=False)
class LocalJacobian:
    """Each residual depends on a few curves, such as those of one property."""

    slopes: np.ndarray  # (residuals, components, inputs, samples)
    select: csr_array  # (residuals * inputs, blocks * dimensions): the curve behind each input
    pairs: csr_array  # likewise, from pairs of one residual's inputs to pairs of one block's curves
    moves: np.ndarray

    @classmethod
    def of(cls, slopes: np.ndarray, inputs: np.ndarray, rows: np.ndarray) -> "LocalJacobian":
        """`inputs` (residuals, inputs) are rows of the take, padded with ABSENT."""
        (count, width), (blocks, dimensions) = inputs.shape, rows.shape
        same = (inputs[:, :, None, None] == rows) & (rows != ABSENT)
        residual, position, block, dimension = same.nonzero()
        flat, curve = residual * width + position, block * dimensions + dimension
        first, second = ((residual[:, None] == residual) & (block[:, None] == block)).nonzero()
        pairs = curve[first] * dimensions + dimension[second], flat[first] * width + position[second]
        select = _ones(flat, curve, (count * width, blocks * dimensions))
        shape = (blocks * dimensions**2, count * width**2)
        return cls(slopes, select, _ones(*pairs, shape), same.any(axis=(1, 3)).T)

    def apply(self, changes: np.ndarray) -> np.ndarray:
        return np.einsum("rkif,rif->rkf", self.slopes, self._inputs(changes))

    def apply_transposed(self, residuals: np.ndarray) -> np.ndarray:
        return self._curves(np.einsum("rkif,rkf->rif", self.slopes, residuals))

    def normal_matrix(self, weights: np.ndarray) -> NormalMatrix:
        grams = np.einsum("rkif,rkjf->rijf", self.slopes, self.slopes * weights[:, None, None])
        dimensions, samples = self.select.shape[1] // len(self.moves), weights.shape[1]
        return NormalMatrix(
            lambda changes: self._curves(np.einsum("rijf,rjf->rif", grams, self._inputs(changes))),
            lambda: (self.pairs @ grams.reshape(-1, samples)).reshape(-1, dimensions, dimensions, samples),
        )

    def on_samples(self, samples: np.ndarray) -> "LocalJacobian":
        return replace(self, slopes=self.slopes.take(samples, axis=-1))

    def _inputs(self, changes: np.ndarray) -> np.ndarray:
        samples = changes.shape[-1]
        return (self.select @ changes.reshape(-1, samples)).reshape(len(self.slopes), -1, samples)

    def _curves(self, inputs: np.ndarray) -> np.ndarray:
        samples = inputs.shape[-1]
        return (self._gather @ inputs.reshape(-1, samples)).reshape(len(self.moves), -1, samples)

    @cached_property
    def _gather(self) -> csr_array:
        return self.select.T


@dataclass(frozen=True, eq=False)
class SkeletonJacobian:
    """Of points that are fixed to the nodes of a skeleton.

    A curve moves all points below it by one affine map, so maps are summed down the hierarchy and the
    points' second moments up it, as in the composite rigid body algorithm. The cost is linear in curves.
    """

    # There is one column for each block, and one more for each body that a block moves through constraints.
    columns: np.ndarray  # (columns, dimensions, 3, 4, samples): per unit of a curve, a point's change
    points: np.ndarray  # (clusters, points, 4, samples): homogeneous, and divided by their bounds
    below: csr_array  # (clusters, columns): one where the column applies to the cluster's node
    above: csr_array  # its transpose
    by_block: csr_array | None  # (blocks, columns), unless each block has only its own
    moves: np.ndarray

    @classmethod
    def of(
        cls, columns: np.ndarray, points: np.ndarray, below: np.ndarray, blocks: np.ndarray, moves: np.ndarray
    ) -> "SkeletonJacobian":
        """`blocks` gives the block of each column, and `moves` (blocks, clusters) all that it can move."""
        ones, count = below.astype(np.float32), len(blocks)
        by_block = _ones(blocks, np.arange(count), (len(moves), count)) if count > len(moves) else None
        moves = moves.repeat(points.shape[1], axis=1)
        return cls(columns, points, csr_array(ones), csr_array(ones.T), by_block, moves)

    def apply(self, changes: np.ndarray) -> np.ndarray:
        moves = np.einsum("nkcf,npcf->npkf", self._maps(changes), self.points)
        return moves.reshape(-1, 3, changes.shape[-1])

    def apply_transposed(self, residuals: np.ndarray) -> np.ndarray:
        by_cluster = residuals.reshape(*self.points.shape[:2], 3, -1)
        return self._project(np.einsum("npkf,npcf->nkcf", by_cluster, self.points))

    def normal_matrix(self, weights: np.ndarray) -> NormalMatrix:
        weighted = self.points * weights.reshape(*self.points.shape[:2], 1, -1)
        moments = np.einsum("npcf,npef->ncef", weighted, self.points)

        def find_blocks() -> np.ndarray:
            loaded = np.einsum("bdkcf,bcef->bdkef", self.columns, _summed(self.above, moments))
            return self._per_block(np.einsum("bikcf,bjkcf->bijf", loaded, self.columns))

        return NormalMatrix(
            lambda x: self._project(np.einsum("nkcf,ncef->nkef", self._maps(x), moments)), find_blocks
        )

    def on_samples(self, samples: np.ndarray) -> "SkeletonJacobian":
        return replace(self, columns=self.columns.take(samples, -1), points=self.points.take(samples, -1))

    def _maps(self, changes: np.ndarray) -> np.ndarray:
        changes = changes if self.by_block is None else _summed(self.by_block.T, changes)
        return _summed(self.below, np.einsum("bdkcf,bdf->bkcf", self.columns, changes))

    def _project(self, loads: np.ndarray) -> np.ndarray:
        return self._per_block(np.einsum("bdkcf,bkcf->bdf", self.columns, _summed(self.above, loads)))

    def _per_block(self, terms: np.ndarray) -> np.ndarray:
        return terms if self.by_block is None else _summed(self.by_block, terms)


Jacobian = LocalJacobian | SkeletonJacobian


def _summed(sums: csr_array, terms: np.ndarray) -> np.ndarray:
    return (sums @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])


def _ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape=shape)
