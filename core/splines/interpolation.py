"""Turn any spline into Bezier keys, and pass a natural spline through a curve's keys or a few of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.interpolate import make_interp_spline

from ..base.keys import BezierKeys
from ..base.progress import finish
from ..base.settings import InterpolateSettings
from ..base.take import CLOSEST_KEYS
from .bspline import normalised
from .natural import natural_spline
from .pruning import grow, prune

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
# Empirical shares of Max Error, set aside for rounding in Blender and for baking degrees above three.
ROUNDING_SHARE, BAKING_SHARE = 0.02, 0.25
PRUNING_ROUNDS = 12  # each key is tried twice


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
    from_inside = spline(times[-1:] - inset[-1], 0)[0] + inset[-1] * arriving[-1]
    np.copyto(values[-1], from_inside, where=~np.isclose(values[-1], from_inside, rtol=1e-7, atol=1e-12))
    slopes_in = np.where(smooth, slopes_out, slopes_in)
    return BezierKeys(times, values, slopes_in, slopes_out, np.zeros(len(times), bool))


def bake_tolerance(values: np.ndarray, is_quaternion: bool) -> np.ndarray | float:
    """The tolerance for `bake`, given samples (samples, dimensions)."""
    if is_quaternion:
        return QUATERNION_TOLERANCE
    return np.maximum(BAKE_SHARE * np.ptp(values, axis=0), 1e-7 * (1 + np.abs(values).max(axis=0)))


@dataclass(frozen=True, eq=False)
class Stretch:
    """The samples of one channel group over one key range."""

    times: np.ndarray
    values: np.ndarray  # (samples, dimensions)
    keys: np.ndarray  # the samples that are keys
    key_slopes: np.ndarray  # (keys, dimensions); NaN where handles do not give one
    whole: bool  # the range covers the whole curve
    is_quaternion: bool
    seam: int  # 1 for a loop, -1 for one that ends on its own negative, else 0

    @property
    def drift(self) -> np.ndarray:
        """Per frame: the root motion or the whole turns that a loop makes."""
        travel = (self.values[-1] - self.values[0]) * (self.seam == 1)
        return travel / (self.times[-1] - self.times[0])

    def without_travel(self) -> np.ndarray:
        values = self.values - np.outer(self.times - self.times[0], self.drift)
        if self.seam:
            values[-1] = self.seam * values[0]
        return values

    def with_travel(self, spline: Spline) -> Spline:
        return lambda times, order: (
            spline(times, order) + (self.drift if order else np.outer(times - self.times[0], self.drift))
        )


def interpolate_stretch(stretch: Stretch, settings: InterpolateSettings) -> Baked:
    derivatives = _derivatives_at_keys(stretch, settings.degree // 2)
    chosen = np.arange(len(stretch.keys))
    tolerance = bake_tolerance(stretch.values, stretch.is_quaternion)
    if settings.keep == "EVERY_NTH":
        chosen = np.union1d(chosen[:: settings.step], chosen[-1])
    elif settings.keep == "WITHIN_ERROR":
        chosen = _fewest_keys(stretch, derivatives, settings)
        tolerance = BAKING_SHARE * settings.max_error / np.sqrt(stretch.values.shape[1])
    spline = _spline_through(stretch, derivatives, chosen, settings)
    return bake(spline, stretch.times[stretch.keys[chosen]], np.inf if settings.degree == 3 else tolerance)


def _derivatives_at_keys(stretch: Stretch, highest: int) -> np.ndarray:
    """Derivatives 0 to `highest` (orders, keys, dimensions), with a loop's drift removed."""
    times, values = stretch.times, stretch.without_travel()
    estimate = make_interp_spline(times, values, k=min(3, len(times) - 1))
    orders = [estimate(times[stretch.keys], order) for order in range(highest + 1)]
    orders[0] = values[stretch.keys]
    orders[1] = np.where(np.isnan(stretch.key_slopes), orders[1], stretch.key_slopes - stretch.drift)
    derivatives = np.array(orders)
    if stretch.seam:
        derivatives[1:, 0] = (derivatives[1:, 0] + stretch.seam * derivatives[1:, -1]) / 2
        derivatives[:, -1] = stretch.seam * derivatives[:, 0]
    return derivatives


def _spline_through(
    stretch: Stretch, derivatives: np.ndarray, chosen: np.ndarray, settings: InterpolateSettings
) -> Spline:
    times, known = stretch.times[stretch.keys[chosen]], derivatives[:-1, chosen]
    ends, clamps = ("closed" if stretch.seam else "free"), None
    if settings.ends == "CLAMPED" or (settings.ends == "CLOSED" and not stretch.seam):
        ends, clamps = "clamped", tuple(derivatives[-1, [0, -1]])
        if settings.custom_ends and settings.ends == "CLAMPED":
            clamps = (settings.start_derivative, settings.end_derivative)
    if stretch.seam < 0:
        # A loop that ends on its own negative closes after two periods.
        times = np.concatenate([times, times[1:] + (times[-1] - times[0])])
        known = np.concatenate([known, -known[:, 1:]], axis=1)
    spline = stretch.with_travel(
        natural_spline(times, known[0], derivatives=list(known[1:]), ends=ends, end_derivatives=clamps)
    )
    return partial(normalised, spline) if stretch.is_quaternion and settings.degree > 3 else spline


def _fewest_keys(stretch: Stretch, derivatives: np.ndarray, settings: InterpolateSettings) -> np.ndarray:
    """Add keys where the error is too large, then drop those that later ones made needless."""
    bound = settings.max_error * (1 - ROUNDING_SHARE - BAKING_SHARE * (settings.degree > 3))

    def find_failing(chosen: np.ndarray) -> np.ndarray:
        spline = _spline_through(stretch, derivatives, chosen, settings)
        errors = np.linalg.norm(spline(stretch.times[:-1], 0) - stretch.values[:-1], axis=1)
        return np.maximum.reduceat(errors, stretch.keys[chosen[:-1]]) > bound

    ends = np.array([0, len(stretch.keys) - 1])
    chosen, failing = finish(grow(ends, ends, find_failing))
    if failing.any():
        return np.arange(len(stretch.keys))
    return finish(prune(chosen, ends, find_failing, PRUNING_ROUNDS))
