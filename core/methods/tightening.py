"""Narrow the bands of the curves at fault, on the samples at fault."""

import numpy as np

from ..measures.base import Measure
from .strand import Strand

# Of the curves that move a faulty part, those that stray at least this share of the worst are blamed.
BLAME_SHARE = 0.6
# A blamed curve is brought this much further in than its share of the excess asks.
UNDERSHOOT = 0.85
# Neighbouring samples fail next, so the new limit reaches this many, loosening by this factor with each.
SPREAD, LOOSENING = 3, 1.1
# From this round on, every curve that can move the part is blamed, and harder with each round.
PATIENT_ROUNDS = 6


def blame(measure: Measure, errors: np.ndarray, strays: np.ndarray, round_: int) -> np.ndarray:
    """By what factor (rows, samples) each curve's difference must shrink; one where it need not.

    `strays` are those differences in allowances.
    """
    impatience = max(0, round_ - PATIENT_ROUNDS + 1)
    factors = np.ones(strays.shape)
    for error, movers in zip(errors, measure.moves.T, strict=True):
        faulty = np.flatnonzero(error > 1)
        if len(faulty):
            index = np.ix_(np.flatnonzero(movers), faulty)
            own = strays[index]
            blamed = own > (0 if impatience else BLAME_SHARE) * own.max(axis=0, initial=0)
            factor = UNDERSHOOT ** (1 + impatience**2) / error[faulty]
            factors[index] = np.where(blamed, np.minimum(factors[index], factor), factors[index])
    return factors


def tighten(strand: Strand, samples: np.ndarray, limits: np.ndarray) -> np.ndarray | None:
    """Apply new signed limits (dimensions, samples of the take; NaN for none). Gives the faulty samples."""
    covered, echo = strand.covered()
    inside = (samples >= covered[0]) & (samples <= covered[-1])
    dimension, column = np.nonzero(~np.isnan(limits) & inside)
    if not len(column):
        return None
    times, limit = strand.track.times, limits[dimension, column]
    at = echo[samples[column] - covered[0]]
    faulty = np.zeros(len(times), bool)
    offsets = np.arange(-SPREAD, SPREAD + 1)
    # A sample of the take can lie between two of this strand's own.
    for nearest in (np.searchsorted(times, at), np.searchsorted(times, at, side="right") - 1):
        faulty[nearest.clip(0, len(times) - 1)] = True
        around = (nearest[:, None] + offsets).clip(0, len(times) - 1)
        widths = np.abs(limit)[:, None] * LOOSENING ** np.abs(offsets)
        for side, chosen in ((strand.above, limit > 0), (strand.below, limit < 0)):
            np.minimum.at(side, (dimension[chosen, None], around[chosen]), widths[chosen])
    floor = 1e-12 * (1 + np.abs(strand.track.values).max(axis=1, keepdims=True))
    for side in (strand.above, strand.below):
        np.maximum(side, floor, out=side, casting="unsafe")
    return faulty
