"""Fit many short chains of cubic pieces at once, each as near the middle of the band as it can be."""

from dataclasses import dataclass
from itertools import pairwise, starmap

import numpy as np
from scipy.linalg.lapack import dpbsv

from .band import PackedBand
from .segments import COLUMNS, END_SLOPE, END_VALUE, GRAM, ROWS, START_SLOPE, START_VALUE, hermite_basis

# Numbered in this order, a piece's unknowns are consecutive whether its keys are broken or not.
_BANDED_ORDER = [START_SLOPE, END_SLOPE, END_VALUE]
# Where rounding has made the matrix indefinite, its diagonal is raised by these shares in turn. Empirical:
# the first that lets it factor biases the fit least.
RIDGES = (0.0, 1e-12, 1e-6, 1.0)
# These constants are empirical.
# Keeps a sample with no residual from losing all its weight in the next round.
WEIGHT_FLOOR = 0.02
# Reweighting seldom shrinks the largest error by more than this factor, so worse fits are abandoned.
LARGEST_GAIN = 1.7
# Points fitted in one go: the working arrays then stay in the processor's cache.
BATCH_POINTS = 1 << 15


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
        return ChainUnknowns(*(array.compress(chains, 1) for array in (self.known, self.free, self.rank)))


def sum_products(system: np.ndarray, weights: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
    """Per piece, the upper triangle of the Gram matrix, then the right-hand side.

    `system` has four rows of basis and one of targets, and each piece's points begin at `starts`.
    """
    weighted = system[:4] if weights is None else system[:4] * weights
    products = np.empty((len(ROWS) + 4, system.shape[1]))
    for row in range(4):
        np.multiply(weighted[row], system[row:4], out=products[GRAM[row, row] : GRAM[row, 3] + 1])
    np.multiply(weighted, system[4], out=products[len(ROWS) :])
    return np.add.reduceat(products, starts, axis=1)


def solve(sums: np.ndarray, unknowns: ChainUnknowns) -> np.ndarray:
    """The end values and slopes (4, chains, pieces), from the result of `sum_products`."""
    counts = unknowns.rank[END_VALUE, :, -1]
    totals = counts.cumsum()
    size = totals[-1] + 1
    # Pinned terms move to the right-hand side, and their equations go to a dummy unknown at index zero.
    number = ((unknowns.rank + (totals - counts)[:, None]) * unknowns.free).reshape(4, -1)
    right = sums[len(ROWS) :] - np.einsum("ijn,jn->in", sums[GRAM], unknowns.known.reshape(4, -1))
    rows, columns = number[ROWS], number[COLUMNS]
    earlier = np.minimum(rows, columns)
    band_index = (3 * earlier + np.maximum(rows, columns)) * (earlier > 0)
    bands = np.bincount(band_index.ravel(), sums[: len(ROWS)].ravel(), 4 * size).reshape(size, 4).T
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


def fit_chains(
    packed: PackedBand, keys: np.ndarray, pins: np.ndarray, broken: np.ndarray, reweightings: int
) -> tuple[np.ndarray, np.ndarray]:
    """Fit cubic Hermite pieces on fixed keys, aiming at the least maximum error in half-widths of the band.

    `keys` (chains, pieces + 1) are samples, and `broken` (chains, pieces - 1) marks the inner ones whose two
    slopes may differ. `pins` (4, chains, dimensions, pieces) are end values and slopes, NaN where free;
    neighbouring pieces must agree on those they share. Returns the pins filled in, and each chain's largest
    error, which is at most 1 inside the band.

    Least squares comes first. Fits that narrowly fail get up to `reweightings` rounds of Lawson's iteration,
    which multiplies each weight by its residual to approach the minimax fit. A fit
    stops as soon as it is inside the band.
    """
    points = (keys[:, -1] - keys[:, 0]).cumsum() * len(packed.centre)
    ends, error = np.empty_like(pins), np.empty(len(keys))
    cuts = [0, *(np.flatnonzero(np.diff(points // BATCH_POINTS)) + 1), len(points)]
    for at in starmap(slice, pairwise(cuts)):
        ends[:, at], error[at] = _fit_batch(packed, keys[at], pins[:, at], broken[at], reweightings)
    return ends, error


def _fit_batch(
    packed: PackedBand, keys: np.ndarray, pins: np.ndarray, broken: np.ndarray, reweightings: int
) -> tuple[np.ndarray, np.ndarray]:
    dimensions, pieces = pins.shape[2:]
    # From here on each dimension of a chain is a problem of its own.
    keys = keys.repeat(dimensions, axis=0)
    system, counts = _scaled_system(packed, keys)
    unknowns = ChainUnknowns.of(pins.reshape(4, -1, pieces), broken.repeat(dimensions, axis=0))
    best, error = np.empty((4, len(keys), pieces)), np.empty(len(keys))
    active, weights = np.arange(len(keys)), None
    for round_ in range(reweightings + 1):
        starts = counts.cumsum() - counts.ravel()
        ends = solve(sum_products(system, weights, starts), unknowns)
        residuals = np.einsum("kn,kn->n", ends.reshape(4, -1).repeat(counts.ravel(), axis=1), system[:4])
        residuals = np.abs(np.subtract(residuals, system[4], out=residuals), out=residuals)
        largest = np.maximum.reduceat(residuals, starts[::pieces])
        best[:, active], error[active] = ends, largest
        if round_ == reweightings:
            break
        hopeless = largest > LARGEST_GAIN
        if dimensions > 1:
            chain = active // dimensions
            hopeless = np.bincount(chain, hopeless)[chain] > 0
        retry = (largest > 1) & ~hopeless
        if not retry.any():
            break
        kept = retry.repeat(counts.sum(axis=1)).nonzero()[0]
        gains = residuals[kept] + WEIGHT_FLOOR
        system, weights = system.take(kept, axis=1), gains if weights is None else weights[kept] * gains
        active, counts, unknowns = active[retry], counts[retry], unknowns[retry]
    return best.reshape(pins.shape), error.reshape(-1, dimensions).max(axis=1)


def _scaled_system(packed: PackedBand, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Four basis rows and a target row (5, points), in half-widths, and the point count of each piece."""
    dimensions, size = packed.centre.shape
    first, last = 2 * keys[:, :-1].ravel(), 2 * keys[:, 1:].ravel()
    extent = last - first
    # Only short pieces are fitted at the halfway points too.
    stride = 2 - ((extent > 2) & (extent <= 2 * packed.longest_with_halfway_points))
    counts = extent // stride
    before = counts.cumsum() - counts
    index = stride.repeat(counts)
    index *= np.arange(len(index))
    index += (first + stride * (1 - before)).repeat(counts)
    start = packed.times[first]
    elapsed, length = packed.times.take(index) - start.repeat(counts), packed.times[last] - start
    basis = hermite_basis(elapsed, length.repeat(counts), packed.degree)
    counts = counts.reshape(len(keys), -1)
    if dimensions > 1:
        index += (np.arange(len(keys)) % dimensions * size).repeat(counts.sum(axis=1))
    inverse_tolerance = packed.inverse_tolerance.take(index)
    system = np.empty((5, len(index)))
    np.multiply(basis, inverse_tolerance, out=system[:4])
    np.multiply(packed.centre.take(index), inverse_tolerance, out=system[4])
    return system, counts
