"""Tolerance scaling: narrow the bands of the curves behind a violation, for a local refit.

It costs more keys than the joint solve, but needs no Jacobian. Its numbers are empirical, on CMU takes.
"""

import numpy as np

from ..metrics.base import Metric
from .group_fit import GroupFit

# Of the curves that move a violated part, those that deviate at least this share of the worst are narrowed.
SUSPECT_SHARE = 0.6
# They are brought this much further in than the excess asks.
UNDERSHOOT = 0.85
# From this round on, every curve that can move the part is narrowed, and more with each round.
GENTLE_ROUNDS = 5
NARROWEST = 1e-12  # of a curve's values


def shrink_factors(metric: Metric, errors: np.ndarray, deviations: np.ndarray, round_: int) -> np.ndarray:
    """By what factor (rows, samples) each curve's band must shrink; one where it need not.

    `errors` (parts, samples) are in units of the bound, and `deviations` (rows, samples) in tolerances.
    """
    urgency = max(0, round_ - GENTLE_ROUNDS + 1)
    factors = np.ones(deviations.shape)
    for error, movers in zip(errors, metric.moves.T, strict=True):
        violated = np.flatnonzero(error > 1)
        if len(violated):
            index = np.ix_(np.flatnonzero(movers), violated)
            least = (0 if urgency else SUSPECT_SHARE) * deviations[index].max(axis=0, initial=0)
            factor = UNDERSHOOT ** (1 + urgency) / error[violated]
            factors[index] = np.where(
                deviations[index] > least, np.minimum(factors[index], factor), factors[index]
            )
    return factors


def narrow(group: GroupFit, samples: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Apply factors (dimensions, samples of the take), and give a mask of the track's violated samples.

    The whole of each piece that will be refitted is narrowed, or the violation would only move along it.
    """
    assert group.fit is not None
    pieces, violated = group.fit.pieces, np.zeros(len(group.track.times), bool)
    shrink = np.ones((len(factors), len(pieces) + 2))
    for dimension, factor in enumerate(factors):
        inside, nearest = group.nearest_samples(samples[factor < 1])
        violated[nearest] = True
        np.minimum.at(shrink[dimension], 1 + pieces.containing(nearest), factor[factor < 1][inside])
    shrink = np.minimum.reduce([shrink[:, :-2], shrink[:, 1:-1], shrink[:, 2:]])
    floor = NARROWEST * (1 + np.abs(group.track.values).max(axis=1, keepdims=True))
    group.widths[:] = np.maximum(group.widths * shrink[:, pieces.containing(np.arange(len(violated)))], floor)
    return violated
