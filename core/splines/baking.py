"""Turn any spline into Bezier keys."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..keys import BezierKeys
from ..preprocess.groups import CLOSEST_KEYS

# A spline that is not cubic is baked to within this share of each curve's range. Empirical: it trades
# accuracy against keys.
BAKE_SHARE = 2e-4
# For a quaternion's components. It keeps the rotation within 0.1 degrees.
QUATERNION_TOLERANCE = 3e-4
# Where in each piece the error is measured. Empirical: more points take longer.
CHECK_POINTS = np.linspace(0, 1, 9)[1:-1]
# The error of a cubic through two values and slopes falls as the fourth power of its length.
ORDER = 4

Spline = Callable[[np.ndarray, int], np.ndarray]  # times and an order to (times, dimensions)


@dataclass(frozen=True, eq=False)
class Baked:
    keys: BezierKeys
    error: float  # the largest difference from the spline, in any component
    note: str = ""  # for the report


def bake(spline: Spline, breaks: np.ndarray, tolerance: np.ndarray | float) -> Baked:
    """Bezier keys that follow a spline within `tolerance`, a number or one for each dimension.

    `breaks` (n,) are the first key times, and the keys' values are (keys, dimensions). This is standard
    cubic Hermite interpolation with adaptive subdivision: a piece that fails at CHECK_POINTS is split into
    as many parts as its fourth-order error predicts, on whole frames where possible. Pieces too short to
    split may stay above the tolerance; the result has the largest error that was measured.
    """
    times = breaks
    while True:
        keys, lengths = _hermite_keys(spline, times), np.diff(times)
        probes = (times[:-1, None] + lengths[:, None] * CHECK_POINTS).ravel()
        differences = np.abs(keys(probes) - spline(probes, 0))
        excess = (differences / tolerance).reshape(len(lengths), -1).max(axis=1)
        failing = np.flatnonzero((excess > 1) & (lengths > 4 * CLOSEST_KEYS))
        added = [_inner_times(times[at], times[at + 1], excess[at]) for at in failing]
        refined = np.unique(np.concatenate([times, *added]))
        if len(refined) == len(times):
            return Baked(keys, float(differences.max()))
        times = refined


def _inner_times(start: float, end: float, excess: float) -> np.ndarray:
    inner = np.linspace(start, end, int(np.ceil(excess ** (1 / ORDER))) + 1)[1:-1]
    frames = np.rint(inner)
    frames = frames[(frames > start + CLOSEST_KEYS) & (frames < end - CLOSEST_KEYS)]
    return frames if len(frames) else np.array([(start + end) / 2])


def _hermite_keys(spline: Spline, times: np.ndarray) -> BezierKeys:
    # Slopes are taken just inside each piece, because a spline of degree one has two at each knot.
    inset = 1e-9 * np.diff(times) + 4 * np.spacing(np.abs(times).max())
    leaving, arriving = spline(times[:-1] + inset, 1), spline(times[1:] - inset, 1)
    slopes_in, slopes_out = np.concatenate([leaving[:1], arriving]), np.concatenate([leaving, arriving[-1:]])
    smooth = np.abs(slopes_in - slopes_out) <= 1e-6 * np.abs(slopes_out).max(axis=0)
    values = spline(times, 0)
    # A loop wraps around at its last time, so that value is taken from inside too.
    from_inside = spline(times[-1:] - inset[-1], 0) + inset[-1] * arriving[-1]
    values[-1] = np.where(
        np.isclose(values[-1], from_inside[0], rtol=1e-7, atol=1e-12), values[-1], from_inside[0]
    )
    return BezierKeys(
        times, values, np.where(smooth, slopes_out, slopes_in), slopes_out, np.zeros(len(times), bool)
    )


def bake_tolerance(values: np.ndarray, is_quaternion: bool) -> np.ndarray | float:
    """The tolerance for `bake`, given samples (samples, dimensions)."""
    if is_quaternion:
        return QUATERNION_TOLERANCE
    return np.maximum(BAKE_SHARE * np.ptp(values, axis=0), 1e-7 * (1 + np.abs(values).max(axis=0)))


def normalised(spline: Spline) -> Spline:
    """The spline divided by its length, with its first derivative."""

    def unit(times: np.ndarray, order: int) -> np.ndarray:
        raw = spline(times, 0)
        length = np.linalg.norm(raw, axis=1, keepdims=True)
        if order == 0:
            return raw / length
        slope = spline(times, 1) / length
        return slope - raw * (raw * slope).sum(axis=1, keepdims=True) / length**2

    return unit
