"""A metric's residuals to first order, as the operators that a least-squares solver needs.

Curves come in blocks, one for each property: `rows` (blocks, dimensions) are rows of the take, padded
with ABSENT, and changes are (blocks, dimensions, samples). Residuals are (residuals, components, samples).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from ..base.take import ABSENT


@dataclass(frozen=True)
class NormalMatrix:
    """J' W J on each sample."""

    apply: Callable[[np.ndarray], np.ndarray]
    blocks: np.ndarray  # its diagonal blocks: (blocks, dimensions, dimensions, samples)


class Jacobian(ABC):
    moves: np.ndarray  # (blocks, residuals): which blocks can change which residuals

    @abstractmethod
    def apply(self, changes: np.ndarray) -> np.ndarray:
        """J times some changes of the curves."""

    @abstractmethod
    def apply_transposed(self, residuals: np.ndarray) -> np.ndarray:
        """J' times some residuals."""

    @abstractmethod
    def normal_matrix(self, weights: np.ndarray) -> NormalMatrix:
        """For weights (residuals, samples)."""

    @abstractmethod
    def on_samples(self, samples: np.ndarray) -> "Jacobian":
        """For some of its samples, by index."""


@dataclass(frozen=True, eq=False)
class LocalJacobian(Jacobian):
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
        return cls(
            slopes,
            _ones(flat, curve, (count * width, blocks * dimensions)),
            _ones(
                curve[first] * dimensions + dimension[second],
                flat[first] * width + position[second],
                (blocks * dimensions**2, count * width**2),
            ),
            same.any(axis=(1, 3)).T,
        )

    def apply(self, changes: np.ndarray) -> np.ndarray:
        return np.einsum("rkif,rif->rkf", self.slopes, self._inputs(changes))

    def apply_transposed(self, residuals: np.ndarray) -> np.ndarray:
        return self._curves(np.einsum("rkif,rkf->rif", self.slopes, residuals))

    def normal_matrix(self, weights: np.ndarray) -> NormalMatrix:
        grams = np.einsum("rkif,rkjf->rijf", self.slopes, self.slopes * weights[:, None, None])
        dimensions, samples = self.select.shape[1] // len(self.moves), weights.shape[1]
        return NormalMatrix(
            lambda changes: self._curves(np.einsum("rijf,rjf->rif", grams, self._inputs(changes))),
            (self.pairs @ grams.reshape(-1, samples)).reshape(-1, dimensions, dimensions, samples),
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
class SkeletonJacobian(Jacobian):
    """Of points that are fixed to the nodes of a skeleton.

    A curve moves all points below it by one affine map, so maps are summed down the hierarchy and the
    points' second moments up it, as in the composite rigid body algorithm. The cost is linear in curves.
    """

    # There is one motion for each block, and one more for each body that a block moves through constraints.
    motions: np.ndarray  # (motions, dimensions, 3, 4, samples): per unit of a curve, a point's change
    points: np.ndarray  # (clusters, points, 4, samples): homogeneous, and divided by their bounds
    below: csr_array  # (clusters, motions): one where the motion applies to the cluster's node
    above: csr_array  # its transpose
    by_block: csr_array | None  # (blocks, motions), unless each block has only its own
    moves: np.ndarray

    @classmethod
    def of(
        cls, motions: np.ndarray, points: np.ndarray, below: np.ndarray, blocks: np.ndarray, moves: np.ndarray
    ) -> "SkeletonJacobian":
        """`blocks` gives the block of each motion, and `moves` (blocks, clusters) all that it can move."""
        ones, count = below.astype(np.float32), len(blocks)
        by_block = _ones(blocks, np.arange(count), (len(moves), count)) if count > len(moves) else None
        moves = moves.repeat(points.shape[1], axis=1)
        return cls(motions, points, csr_array(ones), csr_array(ones.T), by_block, moves)

    def apply(self, changes: np.ndarray) -> np.ndarray:
        return np.einsum("nkcf,npcf->npkf", self._maps(changes), self.points).reshape(
            -1, 3, changes.shape[-1]
        )

    def apply_transposed(self, residuals: np.ndarray) -> np.ndarray:
        by_cluster = residuals.reshape(*self.points.shape[:2], 3, -1)
        return self._project(np.einsum("npkf,npcf->nkcf", by_cluster, self.points))

    def normal_matrix(self, weights: np.ndarray) -> NormalMatrix:
        weighted = self.points * weights.reshape(*self.points.shape[:2], 1, -1)
        moments = np.einsum("npcf,npef->ncef", weighted, self.points)
        loaded = np.einsum("bdkcf,bcef->bdkef", self.motions, _summed(self.above, moments))
        return NormalMatrix(
            lambda changes: self._project(np.einsum("nkcf,ncef->nkef", self._maps(changes), moments)),
            self._per_block(np.einsum("bikcf,bjkcf->bijf", loaded, self.motions)),
        )

    def on_samples(self, samples: np.ndarray) -> "SkeletonJacobian":
        return replace(
            self, motions=self.motions.take(samples, axis=-1), points=self.points.take(samples, axis=-1)
        )

    def _maps(self, changes: np.ndarray) -> np.ndarray:
        changes = changes if self.by_block is None else _summed(self.by_block.T, changes)
        return _summed(self.below, np.einsum("bdkcf,bdf->bkcf", self.motions, changes))

    def _project(self, loads: np.ndarray) -> np.ndarray:
        return self._per_block(np.einsum("bdkcf,bkcf->bdf", self.motions, _summed(self.above, loads)))

    def _per_block(self, terms: np.ndarray) -> np.ndarray:
        return terms if self.by_block is None else _summed(self.by_block, terms)


def _summed(sums: csr_array, terms: np.ndarray) -> np.ndarray:
    return (sums @ terms.reshape(len(terms), -1)).reshape(-1, *terms.shape[1:])


def _ones(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> csr_array:
    return csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape=shape)
