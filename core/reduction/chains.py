"""Fit many short chains of cubic pieces at once, each as near the middle of the tube as it can be."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, hermite_basis
from .tube import Tube

# Longer pieces have enough samples to hold them; shorter ones would ring between the samples.
LONGEST_WITH_HALFWAY_POINTS = 4
# Keeps a sample that is met exactly from losing all its weight in the next round.
WEIGHT_FLOOR = 0.02
# Reweighting seldom removes more than this factor of the least-squares error.
LARGEST_GAIN = 1.7
# Points fitted in one go: the working arrays then stay in the processor's cache.
BATCH_POINTS = 1 << 15

_ROWS, _COLUMNS = np.triu_indices(4)
_GRAM = np.zeros((4, 4), int)
_GRAM[_ROWS, _COLUMNS] = _GRAM[_COLUMNS, _ROWS] = np.arange(len(_ROWS))


@dataclass(frozen=True)
class Chains:
    keys: np.ndarray  # (pieces + 1, chains): sample indices
    pins: (
        np.ndarray
    )  # (4, pieces, chains, dimensions): any piece's start, and the last one's end; NaN is free
    broken: np.ndarray  # (pieces - 1, chains): inner keys whose two slopes may differ


def fit_chains(tube: Tube, chains: Chains, reweightings: int) -> tuple[np.ndarray, np.ndarray]:
    """Each piece's numbers (4, pieces, chains, dimensions), and each chain's error in half-widths."""
    points = np.cumsum(chains.keys[-1] - chains.keys[0]) * len(tube.centre)
    cuts = [0, *(np.flatnonzero(np.diff(points // BATCH_POINTS)) + 1), len(points)]
    fits = [
        _fit_batch(
            tube, Chains(chains.keys[:, a:b], chains.pins[:, :, a:b], chains.broken[:, a:b]), reweightings
        )
        for a, b in pairwise(cuts)
    ]
    return np.concatenate([ends for ends, _ in fits], axis=2), np.concatenate([error for _, error in fits])


def _fit_batch(tube: Tube, chains: Chains, reweightings: int) -> tuple[np.ndarray, np.ndarray]:
    """Least squares, then Lawson's reweighting toward the minimax fit for the near misses."""
    pieces, dimensions = len(chains.keys) - 1, len(tube.centre)
    # From here on each dimension of a chain is a problem of its own.
    system, counts = _scaled_system(tube, chains.keys)
    pins = chains.pins.reshape(4, pieces, -1)
    broken = np.repeat(chains.broken, dimensions, axis=1)
    best, error = np.empty(pins.shape), np.full(pins.shape[2], np.inf)
    hopeless = np.zeros(len(error), bool)
    active, weights = np.arange(len(error)), np.ones(system.shape[1])
    for round_ in range(reweightings + 1):
        starts = np.cumsum(counts) - counts.ravel()
        sums = _normal_equations(system, weights if round_ else None, starts).reshape(-1, *counts.shape)
        ends = _solve(sums[_GRAM], sums[len(_ROWS) :], pins, broken)
        fitted = np.einsum("kn,kn->n", np.repeat(ends.reshape(4, -1), counts.ravel(), axis=1), system[:4])
        misses = np.abs(fitted - system[4])
        largest = np.maximum.reduceat(misses, starts).reshape(pieces, -1).max(axis=0)
        best[..., active], error[active] = ends, largest
        if round_ == reweightings:
            break
        # No fit's largest error is below this weighted mean, so such a chain can be given up.
        moments = np.add.reduceat([weights * misses**2, weights], starts, axis=1).reshape(2, pieces, -1)
        mean_square = np.divide(*moments.sum(axis=1))
        hopeless[active] = (mean_square > 1) | (largest > LARGEST_GAIN)
        given_up = hopeless.reshape(-1, dimensions).max(axis=1)[active // dimensions]
        go_on = (largest > 1) & ~given_up
        if not go_on.any():
            break
        kept = np.flatnonzero(np.repeat(np.tile(go_on, pieces), counts.ravel()))
        system, weights = system.take(kept, axis=1), weights[kept] * (misses[kept] + WEIGHT_FLOOR)
        active, counts, pins, broken = (
            each.compress(go_on, axis=-1) for each in (active, counts, pins, broken)
        )
    return best.reshape(4, pieces, -1, dimensions), error.reshape(-1, dimensions).max(axis=1)


def _scaled_system(tube: Tube, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Four rows of basis and one of targets, in half-widths, and the points in each piece."""
    dimensions, size = tube.centre.shape
    first, last = (np.repeat(2 * key.ravel(), dimensions) for key in (keys[:-1], keys[1:]))
    extent = last - first
    stride = 2 - ((extent > 2) & (extent <= 2 * LONGEST_WITH_HALFWAY_POINTS))
    counts = extent // stride
    piece = np.repeat(np.arange(len(counts)), counts)
    before = np.cumsum(counts) - counts
    index = (first + stride * (1 - before))[piece] + stride[piece] * np.arange(len(piece))
    start = tube.times[first]
    basis = hermite_basis(tube.times[index] - start[piece], (tube.times[last] - start)[piece])
    if dimensions > 1:
        index += (np.arange(len(counts)) % dimensions * size)[piece]
    tightness = tube.tightness.take(index)
    system = np.empty((5, len(index)))
    np.multiply(basis, tightness, out=system[:4])
    np.multiply(tube.centre.take(index), tightness, out=system[4])
    return system, counts.reshape(len(keys) - 1, -1)


def _normal_equations(system: np.ndarray, weights: np.ndarray | None, starts: np.ndarray) -> np.ndarray:
    """Per piece, the upper triangle of the Gram matrix, then the right-hand side."""
    weighted = system[:4] if weights is None else system[:4] * weights
    products = np.empty((len(_ROWS) + 4, system.shape[1]))
    for row in range(4):
        np.multiply(weighted[row], system[row:4], out=products[_GRAM[row, row] : _GRAM[row, 3] + 1])
    np.multiply(weighted, system[4], out=products[len(_ROWS) :])
    return np.add.reduceat(products, starts, axis=1)


def _solve(gram: np.ndarray, right: np.ndarray, pins: np.ndarray, broken: np.ndarray) -> np.ndarray:
    """Banded Cholesky along each chain, with all chains side by side.

    LAPACK would take the chains end to end, and pay a call per unknown.
    """
    pieces = gram.shape[2]
    rules = []
    matrix, vector = gram[:, :, 0], right[:, 0]
    for piece in range(pieces):
        matrix, vector, slope_rule = _eliminate(matrix, vector, pins[START_SLOPE, piece])
        matrix, vector, value_rule = _eliminate(matrix, vector, pins[START_VALUE, piece])
        # What is left concerns the next key. Reversed, its slope comes first, as in the next piece.
        matrix, vector = matrix[::-1, ::-1], vector[::-1]
        alone_matrix, alone_vector, arrival_rule = _eliminate(
            matrix, vector, pins[END_SLOPE, -1] if piece == pieces - 1 else None
        )
        rules.append((slope_rule, value_rule, arrival_rule))
        if piece < pieces - 1:
            joined, apart = ~broken[piece], broken[piece]
            carried_matrix, carried_vector = matrix * joined, vector * joined
            matrix, vector = gram[:, :, piece + 1], right[:, piece + 1]
            matrix[:2, :2] += carried_matrix
            vector[:2] += carried_vector
            matrix[1, 1] += alone_matrix[0, 0] * apart
            vector[1] += alone_vector[0] * apart

    ends = np.empty_like(right)
    value = _eliminate(alone_matrix, alone_vector, pins[END_VALUE, -1])[2][0]
    for piece in reversed(range(pieces)):
        slope_rule, value_rule, arrival_rule = rules[piece]
        own = ends[:, piece]
        own[END_VALUE] = value
        own[END_SLOPE] = _substitute(arrival_rule, value[None])
        if piece < pieces - 1:
            np.copyto(own[END_SLOPE], ends[START_SLOPE, piece + 1], where=~broken[piece])
        own[START_VALUE] = value = _substitute(value_rule, own[END_VALUE:])
        own[START_SLOPE] = _substitute(slope_rule, own[START_VALUE:])
    return ends


_Rule = tuple[np.ndarray, np.ndarray]


def _eliminate(
    matrix: np.ndarray, vector: np.ndarray, pin: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, _Rule]:
    """Remove the first unknown; the rule gives it back once the others are known."""
    # The slopes of a one-sample piece touch no point: their pivot is zero, and they come out zero.
    inverse = np.divide(1, matrix[0, 0], out=np.zeros(matrix.shape[2]), where=matrix[0, 0] > 0)
    offset = vector[0] * inverse
    if pin is not None:
        free = np.isnan(pin)
        offset, inverse = np.where(free, offset, pin), inverse * free
    coupling = matrix[0, 1:]
    factors = coupling * inverse
    return matrix[1:, 1:] - coupling[:, None] * factors, vector[1:] - coupling * offset, (offset, factors)


def _substitute(rule: _Rule, others: np.ndarray) -> np.ndarray:
    offset, factors = rule
    return offset - np.einsum("kn,kn->n", factors, others)
