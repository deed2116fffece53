"""Least squares for chains of cubic pieces, laid end to end and solved in one banded Cholesky call."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpbsv

from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE

# The upper triangle of a piece's Gram matrix, and where each entry of the whole matrix is in it.
_ROWS, _COLUMNS = np.triu_indices(4)
_GRAM = np.zeros((4, 4), int)
_GRAM[_ROWS, _COLUMNS] = _GRAM[_COLUMNS, _ROWS] = np.arange(len(_ROWS))
# Numbered in this order, a piece's unknowns are consecutive whether its keys are broken or not.
_BANDED_ORDER = [START_SLOPE, END_SLOPE, END_VALUE]
# Where rounding has made the matrix indefinite, its diagonal is raised by these shares in turn. Empirical:
# the first that lets it factor biases the fit least.
RIDGES = (0.0, 1e-12, 1e-6, 1.0)


@dataclass(frozen=True)
class ChainUnknowns:
    """Which end values and slopes of each piece are solved for, as arrays (4, chains, pieces)."""

    known: np.ndarray  # zero where a number is free
    free: np.ndarray
    rank: np.ndarray  # index among its chain's unknowns, from one; equal where two pieces share one

    @classmethod
    def of(cls, pins: np.ndarray, broken: np.ndarray) -> "ChainUnknowns":
        """A pin of NaN is free. Each chain's first value must be pinned."""
        free = np.isnan(pins)
        new = free[_BANDED_ORDER].transpose(1, 2, 0).copy()
        new[:, 1:, 0] &= broken
        rank = np.zeros(pins.shape, np.intp)
        rank[_BANDED_ORDER] = new.reshape(len(new), -1).cumsum(axis=1).reshape(new.shape).transpose(2, 0, 1)
        rank[START_VALUE, :, 1:] = rank[END_VALUE, :, :-1]
        np.copyto(rank[START_SLOPE, :, 1:], rank[END_SLOPE, :, :-1], where=~broken)
        return cls(np.where(free, 0, pins), free, rank)

    def __getitem__(self, chains: np.ndarray) -> "ChainUnknowns":
        return ChainUnknowns(
            *(array.compress(chains, axis=1) for array in (self.known, self.free, self.rank))
        )


def sum_products(system: np.ndarray, weights: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
    """Per piece, the upper triangle of the Gram matrix, then the right-hand side.

    `system` has four rows of basis and one of targets, and each piece's points begin at `starts`.
    """
    weighted = system[:4] if weights is None else system[:4] * weights
    products = np.empty((len(_ROWS) + 4, system.shape[1]))
    for row in range(4):
        np.multiply(weighted[row], system[row:4], out=products[_GRAM[row, row] : _GRAM[row, 3] + 1])
    np.multiply(weighted, system[4], out=products[len(_ROWS) :])
    return np.add.reduceat(products, starts, axis=1)


def solve(sums: np.ndarray, unknowns: ChainUnknowns) -> np.ndarray:
    """The end values and slopes (4, chains, pieces), from the result of `sum_products`."""
    counts = unknowns.rank[END_VALUE, :, -1]
    totals = counts.cumsum()
    size = totals[-1] + 1
    # Pinned terms move to the right-hand side, and their equations go to a dummy unknown at index zero.
    number = ((unknowns.rank + (totals - counts)[:, None]) * unknowns.free).reshape(4, -1)
    right = sums[len(_ROWS) :] - np.einsum("ijn,jn->in", sums[_GRAM], unknowns.known.reshape(4, -1))
    rows, columns = number[_ROWS], number[_COLUMNS]
    earlier = np.minimum(rows, columns)
    band_index = (3 * earlier + np.maximum(rows, columns)) * (earlier > 0)
    bands = np.bincount(band_index.ravel(), sums[: len(_ROWS)].ravel(), 4 * size).reshape(size, 4).T
    right = np.bincount(number.ravel(), right.ravel(), size)
    bands[0, 0] = right[0] = 0
    # An unknown that affects no point, such as a slope of a one-sample piece, comes out zero.
    diagonal = bands[0] + (bands[0] == 0)
    for ridge in RIDGES:
        bands[0] = diagonal * (1 + ridge)
        _, solution, failed = dpbsv(bands, right, lower=True)
        if not failed:
            break
    return solution[number].reshape(unknowns.known.shape) + unknowns.known
