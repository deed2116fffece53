"""A smoothing spline that chooses its smoothing, and varies it along the curve."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from ..base.arrays import in_steps
from ..base.checks import InputError, finite_array, samples
from ..signal.glitches import bridged, score_spikes
from ..signal.smoothing import estimate_noise, smooth

# A penalty on the third derivative does not pull the acceleration towards zero, as one on the second does.
_ORDER = 3
# Empirical, from pendulums that hit a stop: the penalty has settled by then.
_ROUNDS = 6
# Fewer samples cannot show a spike.
SHORTEST_CURVE = 8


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
        curves = values.reshape(len(times), -1).T
        low, extent = curves.min(axis=1, keepdims=True), np.ptp(curves, axis=1, keepdims=True)
        scaled = (curves - low) / np.where(extent > 0, extent, 1)
        smoothed = _smoothed(in_steps(times), scaled, float(checked_amount), bool(spikes))
        # On very uneven times, a spike can be filled from neighbours that extrapolate wildly.
        changes = np.clip(smoothed, -0.5, 1.5) - scaled
        values = (curves + changes * extent).T.reshape(values.shape)
    degree = 5 if len(times) > 5 else min(len(times) - 1, 3)
    return make_interp_spline(times, values, k=degree, check_finite=False)


def _smoothed(times: np.ndarray, curves: np.ndarray, amount: float, spikes: bool) -> np.ndarray:
    nowhere = np.zeros(curves.shape, bool)
    glitches = score_spikes(times, list(curves[:, None])) > 1 if spikes else nowhere
    filled = [bridged(times, curve[None], mask) for curve, mask in zip(curves, glitches, strict=True)]
    curves = np.concatenate(filled)
    return smooth(
        times,
        curves,
        estimate_noise(times, curves, ~nowhere, nowhere[:, 1:], _ORDER),
        order=_ORDER,
        rounds=_ROUNDS,
        amount=amount,
        missing=glitches,
        pinned=nowhere,
        cuts=nowhere[:, 1:],
        coupled=nowhere[:, 0],
    )
