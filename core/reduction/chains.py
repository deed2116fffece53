"""Fit many short chains of cubic pieces at once, each as near the middle of the band as it can be."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .band import PackedBand
from .normal_equations import ChainUnknowns, solve, sum_products
from .segments import hermite_basis

# These constants are empirical.
# Keeps a sample with no residual from losing all its weight in the next round.
WEIGHT_FLOOR = 0.02
# Reweighting seldom shrinks the largest error by more than this factor, so worse fits are abandoned.
LARGEST_GAIN = 1.7
# Points fitted in one go: the working arrays then stay in the processor's cache.
BATCH_POINTS = 1 << 15


@dataclass(frozen=True)
class Chains:
    keys: np.ndarray  # (chains, pieces + 1): sample indices
    pins: np.ndarray  # (4, chains, dimensions, pieces): fixed end values and slopes; NaN is free
    broken: np.ndarray  # (chains, pieces - 1): inner keys whose two slopes may differ

    def __getitem__(self, which: slice) -> "Chains":
        return Chains(self.keys[which], self.pins[:, which], self.broken[which])


def fit_chains(packed: PackedBand, chains: Chains, reweightings: int) -> tuple[np.ndarray, np.ndarray]:
    """Fit cubic Hermite pieces on fixed keys, aiming at the least maximum error in half-widths of the band.

    Returns the end values and slopes (4, chains, dimensions, pieces), and each chain's largest error
    (chains,), which is at most 1 inside the band. Neighbouring pieces must agree on the pins they share.

    Least squares comes first. Fits that narrowly fail get up to `reweightings` rounds of Lawson's iteration,
    which multiplies each weight by its residual to approach the minimax fit. A fit
    stops as soon as it is inside the band.
    """
    points = (chains.keys[:, -1] - chains.keys[:, 0]).cumsum() * len(packed.centre)
    if points[-1] <= BATCH_POINTS:
        return _fit_batch(packed, chains, reweightings)
    cuts = [0, *(np.flatnonzero(np.diff(points // BATCH_POINTS)) + 1), len(points)]
    fits = [_fit_batch(packed, chains[start:stop], reweightings) for start, stop in pairwise(cuts)]
    return np.concatenate([ends for ends, _ in fits], axis=1), np.concatenate([error for _, error in fits])


def _fit_batch(packed: PackedBand, chains: Chains, reweightings: int) -> tuple[np.ndarray, np.ndarray]:
    """Least squares, then Lawson's reweighting toward the minimax fit for the near misses."""
    dimensions, pieces = chains.pins.shape[2:]
    # From here on each dimension of a chain is a problem of its own.
    keys = chains.keys.repeat(dimensions, axis=0)
    system, counts = _scaled_system(packed, keys)
    unknowns = ChainUnknowns.of(chains.pins.reshape(4, -1, pieces), chains.broken.repeat(dimensions, axis=0))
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
        sizes = counts.sum(axis=1)
        hopeless = (largest > LARGEST_GAIN) | (_mean_square(residuals, weights, starts[::pieces], sizes) > 1)
        if dimensions > 1:
            chain = active // dimensions
            hopeless = np.bincount(chain, hopeless)[chain] > 0
        retry = (largest > 1) & ~hopeless
        if not retry.any():
            break
        kept = retry.repeat(sizes).nonzero()[0]
        gains = residuals[kept] + WEIGHT_FLOOR
        system, weights = system.take(kept, axis=1), gains if weights is None else weights[kept] * gains
        active, counts, unknowns = active[retry], counts[retry], unknowns[retry]
    return best.reshape(chains.pins.shape), error.reshape(-1, dimensions).max(axis=1)


def _mean_square(
    residuals: np.ndarray, weights: np.ndarray | None, starts: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The weighted mean squared residual. Its root is a lower bound on the minimax error."""
    if weights is None:
        return np.add.reduceat(residuals * residuals, starts) / sizes
    return np.add.reduceat(weights * residuals * residuals, starts) / np.add.reduceat(weights, starts)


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
    basis = hermite_basis(
        packed.times.take(index) - start.repeat(counts), (packed.times[last] - start).repeat(counts)
    )
    counts = counts.reshape(len(keys), -1)
    if dimensions > 1:
        index += (np.arange(len(keys)) % dimensions * size).repeat(counts.sum(axis=1))
    inverse_tolerance = packed.inverse_tolerance.take(index)
    system = np.empty((5, len(index)))
    np.multiply(basis, inverse_tolerance, out=system[:4])
    np.multiply(packed.centre.take(index), inverse_tolerance, out=system[4])
    return system, counts
