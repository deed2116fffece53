"""Least-squares B-splines of a chosen size, for curves and for rotations, and a smoothing spline.

See de Boor, "A Practical Guide to Splines", chapter XIV.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from ..base.arrays import in_steps
from ..base.checks import InputError, choice, finite_array, samples
from ..base.rotations import angles_between, continuous
from ..signal.glitches import bridged, score_spikes
from ..signal.smoothing import Masks, estimate_noise, smooth
from .adaptive import adaptive_breaks, given_breaks, require_occupied_spans, snap
from .least_squares import NormalEquations, periodic_knots
from .natural import require_closed

# A quaternion shorter than this is zero but for rounding, and its direction means nothing.
_LEAST_LENGTH = 1e-12
# Smoothing penalises the third derivative, which unlike the second does not pull the acceleration to zero.
_ORDER = 3
# Empirical, from pendulums that hit a stop: the penalty has settled by then.
_ROUNDS = 6
# Fewer samples cannot show a spike.
SHORTEST_CURVE = 8


class OscillationWarning(UserWarning):
    """There are more control points than half the samples, so the curve may swing between samples."""


@dataclass(frozen=True, eq=False)
class BSplineFit:
    """A fitted B-spline, called as `fit(t)`, or as `fit(t, nu)` for a derivative."""

    spline: BSpline
    control_points: np.ndarray
    breaks: np.ndarray  # the distinct knot times, both ends included
    errors: np.ndarray  # at each sample

    def __call__(self, t: ArrayLike, nu: int = 0) -> np.ndarray:
        return self.spline(t, whole_number("nu", nu, at_least=0))

    @property
    def degree(self) -> int:
        return self.spline.k

    @property
    def mean_error(self) -> float:
        return float(self.errors.mean())

    @property
    def rms_error(self) -> float:
        return float(np.sqrt(np.square(self.errors).mean()))

    @property
    def max_error(self) -> float:
        return float(self.errors.max())


def fit_bspline(
    times: ArrayLike,
    values: ArrayLike,
    *,
    control_points: int,
    degree: int = 3,
    knots: str | ArrayLike = "uniform",
    pin_ends: bool = False,
    snap_to: ArrayLike | None = None,
) -> BSplineFit:
    """The B-spline with the least summed squared distance to the samples.

    Args:
        times: Shape (n,), strictly increasing.
        values: Shape (n,) or (n, dimensions).
        control_points: More than `degree` and at most n. Above n / 2 it gives an `OscillationWarning`.
        degree: 1 or more.
        knots: "uniform", "adaptive", "periodic" (uniform, with the period `times[-1] - times[0]`), or
            `control_points - degree - 1` increasing interior knot times.
        pin_ends: Pass exactly through the first and last sample.
        snap_to: Allowed knot times, such as whole frames. The interior knots move to distinct ones.

    Returns:
        The fit, with `control_points` shaped (control_points,) or (control_points, dimensions), and
        `errors` shaped (n,).

    The problem is that of David Eberly, Least-Squares Fitting of Data with B-Spline Curves. It is solved
    by a banded Cholesky factorisation of the normal equations. For adaptive knots, see `adaptive_breaks`.
    """
    times, values = samples(times, values, at_least=2)
    return fit_samples(times, values, control_points, degree, knots, pin_ends, snap_to)


def fit_samples(
    times: np.ndarray,
    values: np.ndarray,
    control_points: int,
    degree: int,
    knots: str | ArrayLike,
    pin_ends: bool,
    snap_to: ArrayLike | None,
    *,
    name: str = "values",
    loop_sign: int = 1,
) -> BSplineFit:
    """`fit_bspline` for checked samples. A periodic fit is multiplied by `loop_sign` with every period."""
    kind = choice("knots", knots, ("uniform", "adaptive", "periodic")) if isinstance(knots, str) else "given"
    seam = loop_sign if kind == "periodic" else 0
    degree = whole_number("degree", degree, at_least=1)
    count = _checked_count(control_points, degree, len(times), periodic=bool(seam))
    if seam and pin_ends:
        require_closed(name, values, "pin_ends with periodic knots", seam)
    columns = values.reshape(len(times), -1)

    if kind == "adaptive":
        breaks = adaptive_breaks(times, columns, count - degree, degree)
    elif kind == "given":
        breaks = given_breaks(knots, times)
        if len(breaks) + degree - 1 != count:
            raise InputError(
                f"control_points is {count}, but {len(breaks) - 2} interior knots at degree {degree} "
                f"make {len(breaks) + degree - 1}"
            )
    else:
        breaks = np.linspace(times[0], times[-1], (count if seam else count - degree) + 1)
    if snap_to is not None:
        breaks = snap(breaks, snap_to)
    if kind != "adaptive":
        require_occupied_spans(breaks, times)
    if 2 * count > len(times):
        message = f"control_points={count} is more than half of the {len(times)} samples"
        warnings.warn(f"{message}, so the curve may oscillate between them", OscillationWarning, stacklevel=3)

    equations = NormalEquations(times, breaks, degree, seam)
    coefficients = equations.fit(columns, pin_ends)
    residuals = equations.design @ coefficients - columns
    errors = np.sqrt(np.einsum("sd,sd->s", residuals, residuals))
    coefficients = np.ascontiguousarray(coefficients).reshape(-1, *values.shape[1:])
    if seam < 0:
        spline = _antiperiodic(breaks, coefficients[:count], degree)
    else:
        spline = BSpline(equations.knots, coefficients, degree, extrapolate="periodic" if seam else True)
    return BSplineFit(spline, coefficients[:count], breaks, errors)


def whole_number(name: str, value: object, *, at_least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < at_least:
        raise InputError(f"{name} is out of range: it must be an integer, {at_least} or more, not {value!r}")
    return int(value)


def _checked_count(control_points: int, degree: int, sample_count: int, *, periodic: bool) -> int:
    count = whole_number("control_points", control_points, at_least=1)
    # The last sample of a loop falls on the first.
    usable = sample_count - periodic
    if usable <= degree:
        raise InputError(
            f"too few samples: times has {sample_count}, and degree={degree} needs at least "
            f"{degree + 1 + periodic}"
        )
    if count <= degree:
        raise InputError(
            f"too few control points: control_points={count}, and degree={degree} needs at least {degree + 1}"
        )
    if count > usable:
        raise InputError(
            f"too many control points: control_points={count}, and {sample_count} samples determine "
            f"at most {usable}"
        )
    return count


def _antiperiodic(breaks: np.ndarray, control_points: np.ndarray, degree: int) -> BSpline:
    """A loop that ends on its own negative, as a periodic spline of twice the length."""
    knots = periodic_knots(np.concatenate([breaks, breaks[1:] + (breaks[-1] - breaks[0])]), degree)
    coefficients = np.concatenate([control_points, -control_points, control_points[:degree]])
    return BSpline(knots, coefficients, degree, extrapolate="periodic")


class QuaternionFit(BSplineFit):
    """A B-spline of quaternions that is normalised when called. Its errors are angles in radians."""

    def __call__(self, t: ArrayLike, nu: int = 0) -> np.ndarray:
        return normalised(self.spline, t, whole_number("nu", nu, at_least=0))


def normalised(spline: Callable[..., np.ndarray], t: ArrayLike, nu: int) -> np.ndarray:
    """Derivative `nu` of a spline of vectors that is divided by its length."""

    def leibniz(first: list[np.ndarray], second: list[np.ndarray], order: int, terms: range) -> np.ndarray:
        return np.asarray(sum(comb(order, term) * first[term] * second[order - term] for term in terms))

    raw = [spline(t, order) for order in range(nu + 1)]
    length = [np.linalg.norm(raw[0], axis=-1, keepdims=True)]
    unit = [raw[0] / length[0]]
    # Leibniz's rule on length * length = raw . raw and on length * unit = raw, for the highest term.
    for order in range(1, nu + 1):
        square = leibniz(raw, raw, order, range(order + 1)).sum(axis=-1, keepdims=True)
        lower = leibniz(length, length, order, range(1, order))
        length.append((square - lower) / (2 * length[0]))
        lower = leibniz(length, unit, order, range(1, order + 1))
        unit.append((raw[order] - lower) / length[0])
    return unit[nu]


def fit_quaternions(
    times: ArrayLike,
    quaternions: ArrayLike,
    *,
    control_points: int,
    degree: int = 3,
    knots: str | ArrayLike = "uniform",
    pin_ends: bool = False,
    snap_to: ArrayLike | None = None,
) -> QuaternionFit:
    """Fit rotations, shape (n, 4) as w, x, y, z, at `times` (n,), with the options of `fit_bspline`.

    The samples are normalised, and their signs made continuous with the first. If they then end nearer to
    -q than to q, as after a full turn, a periodic fit changes sign with every period and stays smooth.

    This is the usual linear approximation: it minimises the summed squared distance between 4-vectors, not
    the angles, and normalises the curve when it is called. The result's `errors` (n,) are angles in
    radians.
    """
    times, quaternions = samples(times, quaternions, at_least=2, name="quaternions")
    if quaternions.shape[1:] != (4,):
        raise InputError(f"quaternions must have shape (n, 4), as w, x, y, z, not {quaternions.shape}")
    lengths = np.linalg.norm(quaternions, axis=1, keepdims=True)
    if lengths.min() < _LEAST_LENGTH:
        at = int(lengths.argmin())
        raise InputError(f"zero quaternion: quaternions[{at}] is {quaternions[at]}, which is no rotation")
    rotations = np.ascontiguousarray(continuous("QUATERNION", quaternions.T).T)
    loop_sign = -1 if rotations[0] @ rotations[-1] < 0 else 1
    options = control_points, degree, knots, pin_ends, snap_to
    linear = fit_samples(times, rotations, *options, name="quaternions", loop_sign=loop_sign)
    fit = QuaternionFit(linear.spline, linear.control_points, linear.breaks, linear.errors)
    return replace(fit, errors=angles_between(fit(times).T, rotations.T))


def smoothing_spline(
    times: ArrayLike, values: ArrayLike, *, amount: float = 1.0, spikes: bool = True
) -> BSpline:
    """A quintic spline that follows the samples without their noise, and keeps sharp impacts.

    Args:
        times: Shape (n,), strictly increasing, n >= 2.
        values: Shape (n,) or (n, dimensions). Each dimension gets its noise and smoothing estimated.
        amount: Multiplies the width of the smoothing that is chosen; 0 is none.
        spikes: Whether to ignore runs of up to four samples that jump off the curve and back.

    The values at the samples minimise their squared distance from them plus the weighted squares of their
    third differences, and the spline interpolates those values. The weights are estimated from the data,
    and are low where the motion is rough: see `signal.smoothing.smooth`. Fewer than 12 samples are not
    smoothed, and fewer than 6 give a lower degree.
    """
    times, values = samples(times, values, at_least=2)
    checked_amount = finite_array("amount", amount)
    if checked_amount.ndim or checked_amount < 0:
        raise InputError(f"amount must be a number that is 0 or more, not {amount!r}")
    if not isinstance(spikes, bool | np.bool_):
        raise InputError(f"spikes must be True or False, not {spikes!r}")

    if len(times) >= SHORTEST_CURVE:
        curves, steps = values.reshape(len(times), -1).T, in_steps(times)
        low, extent = curves.min(axis=1, keepdims=True), np.ptp(curves, axis=1, keepdims=True)
        scaled, nowhere = (curves - low) / np.where(extent > 0, extent, 1), np.zeros(curves.shape, bool)
        glitches = score_spikes(steps, list(scaled[:, None])) > 1 if spikes else nowhere
        filled = np.vstack([bridged(steps, *each) for each in zip(scaled[:, None], glitches, strict=True)])
        noise = estimate_noise(steps, filled, ~nowhere, nowhere[:, 1:], _ORDER)
        masks = Masks(missing=glitches, pinned=nowhere, cuts=nowhere[:, 1:], coupled=nowhere[:, 0])
        smoothed = smooth(steps, filled, noise, masks, rounds=_ROUNDS, amount=float(checked_amount))
        # On very uneven times, a spike can be filled from neighbours that extrapolate wildly.
        changes = np.clip(smoothed, -0.5, 1.5) - scaled
        values = (curves + changes * extent).T.reshape(values.shape)
    degree = 5 if len(times) > 5 else min(len(times) - 1, 3)
    return make_interp_spline(times, values, k=degree, check_finite=False)
