"""Narrow the bands of all suspect curves. It costs more keys than steering, but needs no model."""

import numpy as np

from ..measures.base import Measure
from .strand import Strand

# Of the curves that move a faulty part, those that stray at least this share of the worst are blamed.
BLAME_SHARE = 0.6
# A blamed curve is brought this much further in than the excess asks.
UNDERSHOOT = 0.85
# From this round on, every curve that can move the part is blamed, and harder with each round.
PATIENT_ROUNDS = 5
NARROWEST = 1e-12  # of a curve's values


def blame(measure: Measure, errors: np.ndarray, strays: np.ndarray, round_: int) -> np.ndarray:
    """By what factor (rows, samples) each curve's band must shrink; one where it need not.

    `strays` are the curves' differences from the source, in allowances.
    """
    impatience = max(0, round_ - PATIENT_ROUNDS + 1)
    factors = np.ones(strays.shape)
    for error, movers in zip(errors, measure.moves.T, strict=True):
        faulty = np.flatnonzero(error > 1)
        if len(faulty):
            index = np.ix_(np.flatnonzero(movers), faulty)
            own = strays[index]
            blamed = own > (0 if impatience else BLAME_SHARE) * own.max(axis=0, initial=0)
            factor = UNDERSHOOT ** (1 + impatience) / error[faulty]
            factors[index] = np.where(blamed, np.minimum(factors[index], factor), factors[index])
    return factors


def tighten(strand: Strand, samples: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Apply factors (dimensions, samples of the take), and give the strand's own faulty samples.

    The whole of each piece that will be fitted again is narrowed, or the fault would only move along it.
    """
    assert strand.fit is not None
    pieces, faulty = strand.fit.pieces, np.zeros(len(strand.track.times), bool)
    shrink = np.ones((len(factors), len(pieces) + 2))
    for dimension, own in enumerate(factors):
        inside, nearest = strand.own_samples(samples[own < 1])
        faulty[nearest] = True
        np.minimum.at(shrink[dimension], 1 + pieces.containing(nearest), own[own < 1][inside])
    shrink = np.minimum.reduce([shrink[:, :-2], shrink[:, 1:-1], shrink[:, 2:]])
    floor = NARROWEST * (1 + np.abs(strand.track.values).max(axis=1, keepdims=True))
    strand.widths[:] = np.maximum(strand.widths * shrink[:, pieces.containing(np.arange(len(faulty)))], floor)
    return faulty
