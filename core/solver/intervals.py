"""The room that a rig's other curves leave to one curve.

To first order a point's error is e + j d, where d is a change of that curve. Keeping this inside a
ball leaves d an interval. It is off centre, so a child can make up for the errors of its parents.
"""

import numpy as np

from ..reduction.band import Band
from .group_fit import GroupFit

# Aim this far inside the bound, for what is not first order.
AIM = 0.99
# A band's half-width is at least this, and its edges at most this far from the source, in tolerances.
LEAST_ROOM, FURTHEST_STRAY = 0.1, 1.0
# Keeps both roots real and finite for a point that is outside already, or that the curve does not move.
TINY = 1e-9


def interval(
    errors: np.ndarray, slopes: np.ndarray, radius: np.ndarray | float, share: np.ndarray | float
) -> np.ndarray:
    """The roots (2, samples) of |e + j d| = radius that are nearest to zero over all points, times `share`.

    `errors` and `slopes` are (3, points, samples). A point that is outside already gets no further out.
    """
    spare = np.maximum((AIM * radius) ** 2 - np.einsum("kpf,kpf->pf", errors, errors), TINY)
    square = np.einsum("kpf,kpf->pf", slopes, slopes) + TINY**2
    along = np.einsum("kpf,kpf->pf", slopes, errors)
    root, factor = np.sqrt(along**2 + square * spare), share / square
    return np.array([-((root + along) * factor).min(axis=0), ((root - along) * factor).min(axis=0)])


def band_with_room(
    group: GroupFit,
    own: np.ndarray | slice,
    room: np.ndarray,
    tolerances: np.ndarray,
    patience: np.ndarray | float = 1,
) -> Band:
    """The group's band, with differences from the source (2, dimensions, samples) on some of its samples."""
    low, high = np.clip(room, -FURTHEST_STRAY * tolerances, FURTHEST_STRAY * tolerances)
    missing = np.maximum(LEAST_ROOM * patience * tolerances - (high - low) / 2, 0)
    band, values = group.band(), group.track.values[:, own].astype(np.float64)
    band.low[:, own], band.high[:, own] = values + (low - missing), values + (high + missing)
    return band
