"""Whittaker smoothing, with a penalty that adapts along the curve."""

import numpy as np
from scipy.linalg import solveh_banded

from .differences import apply_stencils, count_in_windows, stencils
from .noise import Noise

# Empirical, from CMU takes with known noise, bouncing balls, and pendulums that hit a stop.
# The half-width of the window in which roughness is averaged, in degrees of freedom of the fit.
_WINDOW = 1.2
# The weight of the whole curve's penalty in that average, in the same unit.
_PRIOR = 0.02
# The likeliest penalty leaves more noise than is best for the squared error, and too low a peak at impacts.
# So it is multiplied by a factor, and its ratio to the whole curve's is raised a little, within limits.
_STIFFENING, _CONTRAST, _FACTOR_LIMITS = 2.5, 0.2, (0.5, 5.0)
# A stretch with up to this many times the mean roughness gets at least the whole curve's penalty.
_ORDINARY = 1.5
# The exponent of the mean that joins the variances of coupled curves; 0 would be the geometric mean.
_JOINT_POWER = 0.5
# Coupled noise cancels in part, so less of it shows, and it gets this share of that penalty.
_JOINT_SHARE = 0.5

# Limits that keep the system positive definite in float64.
_SOFTEST, _STIFFEST = 1e-12, 1e13


def smooth(
    times: np.ndarray,
    values: np.ndarray,
    noise: Noise,
    *,
    order: int,
    rounds: int,
    amount: float,
    missing: np.ndarray,
    pinned: np.ndarray,
    cuts: np.ndarray,
    coupled: np.ndarray,
) -> np.ndarray:
    """Curves x (curves, n) that minimise sum (x - values)^2 + sum penalty * (derivative `order` of x)^2.

    Args:
        times: Shape (n,), in median steps.
        rounds: How often the penalty is estimated again from the last solution.
        amount: Multiplies the width of the smoothing. With 0, only missing samples change.
        missing: Samples (curves, n) whose values do not count.
        pinned: Samples (curves, n) that stay as they are.
        cuts: Steps (curves, n - 1) that no difference reaches across.
        coupled: The curves (curves,) that share one penalty, and so pass through the same linear filter.

    This is the Whittaker smoother: least squares with a penalty on differences. The likeliest penalty is
    the noise's variance over the derivative's. The evidence update of Bayesian regression estimates the
    latter as the fit's roughness per degree of freedom; here that is done in a sliding window.
    """
    spans = (times[order:] - times[:-order]) / order
    weights = stencils(times, order) * np.sqrt(spans)
    stiffest = _STIFFEST / (weights**2).sum(axis=0)
    # A curve may enter a hold with a corner.
    active = (count_in_windows(pinned, order + 1) < 2) & (count_in_windows(cuts, order) == 0)
    noisy = noise.variance_at_cutoff > 0
    pinned = pinned | (~missing & ~(noisy & (amount > 0))[:, None])
    coupled = coupled & noisy

    def solve(penalty: np.ndarray) -> np.ndarray:
        return _solve(values, weights, np.clip(penalty, _SOFTEST, stiffest) * active, missing, pinned)

    start = _joined(noise.penalty[:, None].copy(), coupled)
    penalty = np.broadcast_to(start, active.shape)
    scale = active / np.where(noisy, noise.variance_at_cutoff, np.inf)[:, None]
    for _ in range(rounds if amount > 0 else 0):
        energy = apply_stencils(weights, solve(penalty)) ** 2 * scale
        freedom = _degrees_of_freedom(penalty / spans ** (2 * order - 1), order)
        mean_energy, mean_freedom = _local_means(np.stack([energy, freedom * active]), _WINDOW / freedom)
        prior = _PRIOR / _WINDOW * freedom
        likeliest = (mean_freedom + prior) / (mean_energy + prior / start)
        factor = np.clip(_STIFFENING * (likeliest / start) ** _CONTRAST, *_FACTOR_LIMITS)
        # MacKay's model has white roughness, and so undersmooths a curve as regular as a sine wave.
        overall = energy.sum(axis=1, keepdims=True) / freedom.sum(axis=1, keepdims=True)
        least = start * np.minimum(_ORDINARY * overall * likeliest, 1) ** 2
        penalty = _joined(np.clip(np.maximum(factor * likeliest, least), _SOFTEST, stiffest), coupled)
    shares = np.where(coupled, _JOINT_SHARE, 1)[:, None]
    return solve(penalty * shares * min(amount, 1e6) ** (2 * order))


def _joined(penalty: np.ndarray, coupled: np.ndarray) -> np.ndarray:
    """Give the coupled curves their mean penalty, in place."""
    if coupled.any():
        penalty[coupled] = np.mean(penalty[coupled] ** -_JOINT_POWER, axis=0) ** (-1 / _JOINT_POWER)
    return penalty


def _degrees_of_freedom(penalty: np.ndarray, order: int) -> np.ndarray:
    """Per sample, of a smoother with this penalty throughout: the stiff limit, eased so as not to pass 1."""
    stiff = penalty ** (-0.5 / order) / (2 * order * np.sin(np.pi / (2 * order)))
    return stiff / np.sqrt(np.sqrt(1 + np.square(stiff * stiff)))


def _local_means(fields: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Means of (fields, curves, n) under a two-sided exponential window whose width (curves, n) varies."""
    links = np.zeros_like(widths)
    links[:, :-1] = np.minimum(widths[:, :-1] * widths[:, 1:], _STIFFEST)
    band = np.stack([1 + links.ravel(), -links.ravel()])
    band[0, 1:] -= band[1, :-1]
    loads = fields.reshape(len(fields), -1).T
    return solveh_banded(band, loads, lower=True, check_finite=False).T.reshape(fields.shape)


def _solve(
    values: np.ndarray, weights: np.ndarray, penalty: np.ndarray, missing: np.ndarray, pinned: np.ndarray
) -> np.ndarray:
    """One banded solve of all curves, end to end. The unknown is the change, which keeps more digits."""
    taps, rows = weights.shape
    band = np.zeros((taps, *values.shape))
    loads = np.zeros(values.shape)
    differences = apply_stencils(weights, values)
    for tap in range(taps):
        weighted = penalty * weights[tap]
        loads[:, tap : tap + rows] += weighted * differences
        for other in range(tap, taps):
            band[other - tap, :, tap : tap + rows] += weighted * weights[other]
    fidelity = np.where(pinned, 1e30, 1.0)
    # A trace of weight settles the missing samples that the penalty alone leaves open.
    free = missing & ~pinned
    fidelity[free] = band[0, free] / _STIFFEST + 1e-6 * np.minimum(band[0, free], 1) + 1e-30
    band[0] += fidelity
    changes = solveh_banded(band.reshape(taps, -1), loads.ravel(), lower=True, check_finite=False)
    return np.where(pinned, values, values - changes.reshape(values.shape))
