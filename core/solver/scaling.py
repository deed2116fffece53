"""Narrow the bands of all suspect curves. It costs more keys than steering, but needs no model."""

import numpy as np

from ..metrics.base import Metric
from .group_fit import GroupFit

# Of the curves that move a violated part, those that stray at least this share of the worst are blamed.
BLAME_SHARE = 0.6
# A blamed curve is brought this much further in than the excess asks.
UNDERSHOOT = 0.85
# From this round on, every curve that can move the part is blamed, and harder with each round.
PATIENT_ROUNDS = 5
NARROWEST = 1e-12  # of a curve's values


def blame(metric: Metric, errors: np.ndarray, deviations: np.ndarray, round_: int) -> np.ndarray:
    """By what factor (rows, samples) each curve's band must shrink; one where it need not.

    `deviations` are the curves' differences from the source, in tolerances.
    """
    impatience = max(0, round_ - PATIENT_ROUNDS + 1)
    factors = np.ones(deviations.shape)
    for error, movers in zip(errors, metric.moves.T, strict=True):
        violated = np.flatnonzero(error > 1)
        if len(violated):
            index = np.ix_(np.flatnonzero(movers), violated)
            own = deviations[index]
            blamed = own > (0 if impatience else BLAME_SHARE) * own.max(axis=0, initial=0)
            factor = UNDERSHOOT ** (1 + impatience) / error[violated]
            factors[index] = np.where(blamed, np.minimum(factors[index], factor), factors[index])
    return factors


def tighten(group: GroupFit, samples: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Apply factors (dimensions, samples of the take), and give the group's own violated samples.

    The whole of each piece that will be fitted again is narrowed, or the violation would only move along it.
    """
    assert group.fit is not None
    pieces, violated = group.fit.pieces, np.zeros(len(group.track.times), bool)
    shrink = np.ones((len(factors), len(pieces) + 2))
    for dimension, own in enumerate(factors):
        inside, nearest = group.own_samples(samples[own < 1])
        violated[nearest] = True
        np.minimum.at(shrink[dimension], 1 + pieces.containing(nearest), own[own < 1][inside])
    shrink = np.minimum.reduce([shrink[:, :-2], shrink[:, 1:-1], shrink[:, 2:]])
    floor = NARROWEST * (1 + np.abs(group.track.values).max(axis=1, keepdims=True))
    group.widths[:] = np.maximum(group.widths * shrink[:, pieces.containing(np.arange(len(violated)))], floor)
    return violated
