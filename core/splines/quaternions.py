"""Least-squares B-splines of rotations."""

from dataclasses import replace
from math import comb

import numpy as np
from numpy.typing import ArrayLike

from ..checks import InputError, samples
from ..rotations import continuous, turns_between
from .bspline import BSplineFit, fit_samples, whole_number

# A quaternion shorter than this is zero but for rounding, and its direction means nothing.
_LEAST_LENGTH = 1e-12


class QuaternionFit(BSplineFit):
    """A B-spline of quaternions that is normalised when called. Its errors are angles in radians."""

    def __call__(self, t: ArrayLike, nu: int = 0) -> np.ndarray:
        raw = [self.spline(t, order) for order in range(whole_number("nu", nu, at_least=0) + 1)]
        length = [np.linalg.norm(raw[0], axis=-1, keepdims=True)]
        unit = [raw[0] / length[0]]
        # Leibniz's rule on length * length = raw . raw and on length * unit = raw, for the highest term.
        for order in range(1, nu + 1):
            square = _product_derivative(raw, raw, order, range(order + 1)).sum(axis=-1, keepdims=True)
            lower = _product_derivative(length, length, order, range(1, order))
            length.append((square - lower) / (2 * length[0]))
            lower = _product_derivative(length, unit, order, range(1, order + 1))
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
    rotations = _continuous_units(quaternions)
    loop_sign = -1 if rotations[0] @ rotations[-1] < 0 else 1
    options = control_points, degree, knots, pin_ends, snap_to
    linear = fit_samples(times, rotations, *options, name="quaternions", loop_sign=loop_sign)
    fit = QuaternionFit(linear.spline, linear.control_points, linear.breaks, linear.errors)
    return replace(fit, errors=np.linalg.norm(turns_between(fit(times).T, rotations.T), axis=0))


def _continuous_units(quaternions: np.ndarray) -> np.ndarray:
    if quaternions.shape[1:] != (4,):
        raise InputError(f"quaternions must have shape (n, 4), as w, x, y, z, not {quaternions.shape}")
    lengths = np.linalg.norm(quaternions, axis=1, keepdims=True)
    if lengths.min() < _LEAST_LENGTH:
        at = int(lengths.argmin())
        raise InputError(f"zero quaternion: quaternions[{at}] is {quaternions[at]}, which is no rotation")
    return np.ascontiguousarray(continuous("QUATERNION", quaternions.T).T)


def _product_derivative(
    first: list[np.ndarray], second: list[np.ndarray], order: int, terms: range
) -> np.ndarray:
    """Some terms of Leibniz's rule, from the lists of both factors' derivatives."""
    return np.asarray(sum(comb(order, term) * first[term] * second[order - term] for term in terms))
