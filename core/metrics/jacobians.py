"""A metric's residuals to first order, as the operators that a least-squares solver needs.

Curves come in blocks, one for each property: `rows` (blocks, dimensions) are rows of the take, padded
with ABSENT, and changes are (blocks, dimensions, samples). Residuals are (residuals, components, samples).

A Jacobian J has `apply` for J times changes, `apply_transposed` for J' times residuals, `normal_matrix` for
weights W (residuals, samples), and `on_samples` for itself on some of its samples. Its `moves` (blocks,
residuals) tell which blocks can change which residuals.
"""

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
    find_blocks: Callable[[], np.ndarray]

    @property
    def blocks(self) -> np.ndarray:
        """Its diagonal blocks: (blocks, dimensions, dimensions, samples)."""
        return self.find_blocks()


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
