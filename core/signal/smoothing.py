"""Estimate a curve's noise, and remove it by Whittaker smoothing with a penalty that adapts along the curve.

See Eilers, "A Perfect Smoother", Analytical Chemistry 75 (2003).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.linalg import solveh_banded
from scipy.ndimage import maximum_filter1d, minimum_filter1d, rank_filter, uniform_filter1d

from ..base.arrays import apply_stencils, count_in_windows, roughness, stencils
from ..base.rotations import to_quaternions, unrolled
from ..base.take import LOCATION, is_rotation
from .reference import FLAT

# Fewer consecutive samples than this are too few to tell noise from motion.
FEWEST_SAMPLES = 12

# Empirical, from 14 captures and 28 game clips. A difference is a lull below this share of those around it.
_LULL = 0.12
# Capture has a smaller share of lulls than this, in a vector and in a single curve. Baked keys have more.
_MOST_LULLS = 0.15, 0.25
# In jitter, the fourth differences reach this share of the second, or the sixth this share of the fourth.
_WHITENESS = 0.55, 0.8
# A rotation that is rougher than this, in radians, has poses on nearly every sample.
_MOST_JITTER = 0.15
# A property with this many samples is judged by itself too, where it is this many times clearer.
_SELF_EVIDENT, _CLEARER = 48, 1.1
# The noise's variance is followed over this many samples. Its logarithm then varies up to this by chance.
_LEVEL_WINDOW, _CHANCE = 41, 1.8

# Neighbouring fourth differences of white noise are correlated, so it takes this many to count as one.
_SAMPLES_PER_OBSERVATION = 2.63
# Empirical, from eleven optical takes at 30 and 120 fps, as captured and with independent noise added.
# Fisher's z of a correlation that chance does not explain.
_SIGNIFICANT = 4.5
_WEAKEST_CORRELATION = 0.2
# As captured, 42% or more of the properties had a partner; with independent noise, 12% or fewer.
_COUPLED_SHARE = 0.3
_FEWEST_PROPERTIES = 4
# A property with no partner and this many times the median roughness has a noise source to itself.
_OUTSTANDING = 4.0

# The spectra that are compared. Motion falls off as a power of the frequency, and sinks below the noise at
# a crossover, in radians per sample. The noise is first-order autoregressive.
_EXPONENTS = (3, 4, 6, 10)
_CROSSOVERS = np.geomspace(0.004, 8, 36)
_CORRELATIONS = np.linspace(0, 0.75, 6)
_CUTOFFS = np.geomspace(0.004, 8, 72)
_BANDS = 32
_TAPER = 0.15  # of the curve, at either end
# Where a fourth difference is most sensitive, in radians per sample.
_HIGH_FREQUENCY = 2.5
_MEDIAN_SQUARE = 0.455  # of a standard normal variable

# The rest is empirical: from six CMU takes at 30 and 60 fps, clean and with known noise added.
# The cost of a correlation of 1, in log likelihood: in doubt, slow changes are motion.
_CORRELATION_COST = 3.0
# How much the other curves count in a curve's correlation, and the most that one of them can object.
_POOLING, _LARGEST_OBJECTION = 20.0, 5.0
# How far the variance may exceed the power at the highest frequencies.
_TOP_MARGIN = 2.0
# Stein's factor is 2. More guards against a chance dip of the risk at too high a cutoff.
_STEIN_FACTOR = 2.4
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

Properties = list[tuple[str, np.ndarray]]  # the kind and the values (components, n) of each


@dataclass(frozen=True)
class Noise:
    order: int  # of the derivative that is penalised
    variance_at_cutoff: np.ndarray  # (curves,): of the white noise that is as strong there
    penalty: np.ndarray  # (curves,): the weight of roughness that is best if it has to serve the whole curve
    profile: np.ndarray  # (curves, n): the variance along each curve, as a multiple of its mean


class Masks(NamedTuple):
    missing: np.ndarray  # samples (curves, n) whose values do not count
    pinned: np.ndarray  # samples (curves, n) that stay as they are
    cuts: np.ndarray  # steps (curves, n - 1) that no difference reaches across
    coupled: np.ndarray  # the curves (curves,) that share one penalty, and so one linear filter


def stacked(properties: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """All their components as curves, and the row of each property's first, for `reduceat`."""
    return np.concatenate(properties), np.cumsum([0, *map(len, properties[:-1])])


def local_rank(values: np.ndarray, width: int, share: float = 0.5) -> np.ndarray:
    """A running quantile along each row, held at its ends. SciPy's is far quicker on one long row."""
    count, width = values.shape[1], min(width, values.shape[1] - 1 + values.shape[1] % 2)
    ranks = rank_filter(values.ravel(), int(share * width), width).reshape(values.shape)
    return ranks[:, np.arange(count).clip(width // 2, count - 1 - width // 2)]


def find_jitter(times: np.ndarray, properties: Properties, sure: bool = False) -> np.ndarray:
    """Which properties have jitter.

    Curves that were baked from keys are polynomials between them, so their differences come in bursts with
    lulls between. Those of smooth motion shrink with their order. Those of jitter do neither. One short
    curve says little, so the properties of a take are judged together. To be `sure`, the signs must be clear.
    """
    # Twice a quaternion changes by the angle that it turns.
    points = [2 * to_quaternions(kind, each) if is_rotation(kind) else each for kind, each in properties]
    curves, owners = stacked(points)
    # Holds say nothing about noise, and a short move between two of them is as rough as noise.
    steps = np.logical_or.reduceat(np.diff(curves) != 0, owners)
    moving = in_long_runs(np.pad(count_in_windows(steps, 3) > 1, ((0, 0), (2, 1)), "edge"))
    lulls, medians = np.zeros(len(owners)), []
    for order in (2, 4, 6):
        sizes = np.sqrt(np.add.reduceat(roughness(times, curves, order) ** 2, owners))
        valid = count_in_windows(~moving, order + 1) == 0
        medians.append(_masked_median(sizes, valid) + 1e-30)
        if order < 6:
            is_rough = valid & (sizes > np.maximum(_LULL * local_rank(sizes, 13, 0.75), FLAT / 10))
            lulls = np.maximum(lulls, 1 - is_rough.sum(axis=1) / np.maximum(valid.sum(axis=1), 1))
    lulls /= np.where([len(values) > 1 for values in points], *_MOST_LULLS)
    whiteness = np.array(medians[1:]) / medians[:-1] / np.c_[list(_WHITENESS)]
    is_wild = (medians[1] > _MOST_JITTER) & [is_rotation(kind) for kind, _ in properties]
    lulls[is_wild | (2 * moving.sum(axis=1) < steps.sum(axis=1))] = np.inf
    is_clear = (_CLEARER * lulls < 1) & (whiteness.min(axis=0) > _CLEARER) & (len(times) >= _SELF_EVIDENT)
    usual = np.median(whiteness, axis=1)
    is_capture = np.median(lulls) < 1 < (usual.min() / _CLEARER if sure else usual.max())
    return (medians[1] > 3 * FLAT) & (is_clear | (is_capture & ((lulls < 3) | is_wild)))


def in_long_runs(mask: np.ndarray, longer_than: int = FEWEST_SAMPLES) -> np.ndarray:
    """The mask (curves, n) without its short runs. The length is even."""
    return maximum_filter1d(minimum_filter1d(mask, longer_than + 1), longer_than + 1)


def find_coupled(times: np.ndarray, properties: Properties) -> np.ndarray:
    """Which of the locations and rotations need the same filter.

    In a skeleton that was fitted to markers, the thighs twitch back where the hips twitch, and the feet stay
    put. Only one linear filter for all keeps that. It shows as correlated fourth differences. Then all count
    as coupled, as a short take hides weak correlations, except rotations with far more noise.
    """
    rotations = np.array([is_rotation(kind) for kind, _ in properties])
    spatial = rotations | [(kind, len(values)) == (LOCATION, 3) for kind, values in properties]
    curves = np.zeros((len(properties), 3, len(times)))
    for index in np.flatnonzero(spatial):
        kind, values = properties[index]
        curves[index] = unrolled(to_quaternions(kind, values)) if rotations[index] else values
    rough = roughness(times, curves, 4)
    medians = np.median(np.abs(rough), axis=2, keepdims=True)
    levels = medians.max(axis=(1, 2))
    moving = levels > FLAT
    observations = rough.shape[2] / _SAMPLES_PER_OBSERVATION - 3
    if moving.sum() < _FEWEST_PROPERTIES or observations < 1:
        return np.zeros(len(curves), bool)

    # Clipped, so that one cut through all the curves does not correlate them.
    clipped = (np.clip(rough, -3 * medians, 3 * medians) * (medians > FLAT)).reshape(-1, rough.shape[2])
    clipped /= np.maximum(np.linalg.norm(clipped, axis=1, keepdims=True), 1e-30)
    correlations = np.abs(clipped @ clipped.T).reshape(len(curves), 3, len(curves), 3).max(axis=(1, 3))
    np.fill_diagonal(correlations, 0)
    strongest = correlations.max(axis=1)
    z = np.arctanh(np.minimum(strongest, 0.999)) * np.sqrt(observations) * (strongest > _WEAKEST_CORRELATION)
    if (z[moving] > _SIGNIFICANT).mean() < _COUPLED_SHARE:
        return np.zeros(len(curves), bool)
    usual = np.median(levels[moving & rotations]) if (moving & rotations).any() else np.inf
    return spatial & ~(rotations & (z < _SIGNIFICANT) & (levels > _OUTSTANDING * usual))


def estimate_noise(
    times: np.ndarray, values: np.ndarray, usable: np.ndarray, cuts: np.ndarray, order: int
) -> Noise:
    """The noise of curves (curves, n), and the penalty on derivative `order` that removes it best.

    `times` is in median steps. `usable` (curves, n) marks the samples that can carry noise, and `cuts`
    (curves, n - 1) the steps to ignore.

    The level comes from the median fourth difference, which impacts hardly change. Fast, clean motion has
    large differences too, so the level is capped by the top of the spectrum. The noise's correlation
    maximises the Whittle likelihood of a power law plus noise. The penalty minimises Stein's unbiased
    estimate of the squared error, in the cosine basis, where the smoother is diagonal.
    """
    frequencies, counts, power = _band_power(_evened(times, values, cuts))
    power /= np.maximum(usable.mean(axis=1), 1e-9)[:, None]
    correlation = _correlation(frequencies, counts, power)
    top = frequencies > 2
    top_power = np.average(power[:, top], axis=1, weights=counts[top])
    level, profile = _median_variance(times, values, usable, cuts)
    level = np.minimum(level, _TOP_MARGIN * top_power)
    variance = level / _density(correlation, _HIGH_FREQUENCY)

    gains = 1 / (1 + (2 * np.sin(frequencies / 2)[:, None] / _CUTOFFS) ** (2 * order))
    noise_power = variance[:, None] * _density(correlation[:, None], frequencies)
    risks = (power * counts) @ (1 - gains) ** 2 + _STEIN_FACTOR * (noise_power * counts) @ gains
    cutoff = _CUTOFFS[risks.argmin(axis=1)]
    at_cutoff = variance * _density(correlation, np.minimum(cutoff, np.pi))
    return Noise(order, at_cutoff, cutoff ** (-2 * order), profile)


def _density(correlation: np.ndarray, frequency: np.ndarray | float) -> np.ndarray:
    """The power spectrum of first-order autoregressive noise of unit variance."""
    return (1 - correlation**2) / (1 + correlation**2 - 2 * correlation * np.cos(frequency))


def _evened(times: np.ndarray, values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """The curves without uneven steps, cuts and overall slope, which would all leak into the spectrum."""
    steps, lengths = np.diff(values), np.diff(times)
    if cuts.any() or np.ptp(lengths) > 1e-6:
        slopes = uniform_filter1d(steps * ~cuts, 5) / np.maximum(uniform_filter1d(lengths * ~cuts, 5), 0.1)
        steps = np.where(cuts, slopes, steps - slopes * (lengths - 1))
    evened = np.zeros_like(values)
    np.cumsum(steps - steps.mean(axis=1, keepdims=True), axis=1, out=evened[:, 1:])
    return evened


def _band_power(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bands of the cosine spectrum: their frequencies, their counts of terms, and each curve's mean power."""
    count = values.shape[1]
    edges = np.concatenate([np.geomspace(1, count, _BANDS), np.linspace(1, count, _BANDS // 2)])
    edges = np.unique(np.rint(edges).astype(int))
    counts = np.diff(edges)
    # The cosine basis mirrors a curve at its ends, and without a taper the kinks there would drown the noise.
    from_end = np.minimum(np.arange(count), np.arange(count)[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * np.minimum(from_end / (_TAPER * count), 1))
    spectrum = dct(values * taper, norm="ortho") ** 2 / np.mean(taper**2)
    power = np.add.reduceat(spectrum, edges[:-1], axis=1) / counts
    return np.pi * (edges[:-1] + edges[1:] - 1) / (2 * count), counts, power


def _correlation(frequencies: np.ndarray, counts: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The noise's correlation from one sample to the next, in each curve's likeliest spectrum."""
    ratios = _CROSSOVERS[:, None] / (2 * np.sin(frequencies / 2))
    motion = np.concatenate([ratios**exponent for exponent in _EXPONENTS])
    shapes = _density(_CORRELATIONS[:, None, None], frequencies) + motion
    # Shape (curves, correlations, motions): for a given shape, the best scale has a closed form.
    variances = np.einsum("cb,rmb->crm", power, counts / shapes) / counts.sum() + 1e-300
    costs = (counts.sum() * np.log(variances) + np.log(shapes) @ counts) / 2
    profile = costs.min(axis=2) + _CORRELATION_COST * _CORRELATIONS
    profile -= profile.min(axis=1, keepdims=True)
    # One curve says little about the correlation, but the curves of a take come from one device.
    best = (profile + _POOLING * np.minimum(profile, _LARGEST_OBJECTION).mean(axis=0)).argmin(axis=1)
    return _CORRELATIONS[best]


def _median_variance(
    times: np.ndarray, values: np.ndarray, usable: np.ndarray, cuts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean variance of white noise with the same running median fourth difference, and its profile."""
    valid = (count_in_windows(~usable, 5) == 0) & (count_in_windows(cuts, 4) == 0)
    squares = roughness(times, values, 4) ** 2
    usual = _masked_median(squares, valid)[:, None] + 1e-300
    local = np.log(local_rank(np.where(valid, squares, usual), _LEVEL_WINDOW) / usual + 1e-4).clip(max=10)
    # A curve's own change is limited: where it is the quietest, it would stop a filter that others share.
    shared = _shrunk(local.mean(axis=0), _CHANCE / len(values) ** 0.5)
    profile = np.exp(shared + _shrunk(local - shared, _CHANCE).clip(0, 2 * _CHANCE))
    profile /= profile.mean(axis=1, keepdims=True)
    level = _masked_median(squares / profile, valid) / _MEDIAN_SQUARE
    return level * (valid.sum(axis=1) >= FEWEST_SAMPLES - 4), np.pad(profile, ((0, 0), (2, 2)), "edge")


def _shrunk(changes: np.ndarray, chance: float) -> np.ndarray:
    """Breiman's non-negative garrote: small changes vanish, and large ones stay nearly whole."""
    return changes * np.maximum(1 - chance**2 / (changes**2 + 1e-30), 0)


def _masked_median(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Of each row; zero where the mask leaves nothing."""
    counts = mask.sum(axis=1)
    return np.where(counts, np.sort(np.where(mask, values, np.inf))[np.arange(len(values)), counts // 2], 0)


def smooth(
    times: np.ndarray, values: np.ndarray, noise: Noise, masks: Masks, *, rounds: int, amount: float
) -> np.ndarray:
    """Curves x (curves, n) that minimise sum (x - values)^2 + sum penalty * (a derivative of x)^2.

    `times` is in median steps. The penalty is estimated again from the last solution `rounds` times.
    `amount` multiplies the width of the smoothing; with 0, only missing samples change.

    This is the Whittaker smoother: least squares with a penalty on differences. The likeliest penalty is
    the noise's variance over the derivative's. The evidence update of Bayesian regression estimates the
    latter as the fit's roughness per degree of freedom; here that is done in a sliding window.
    """
    order, (missing, pinned, cuts, coupled) = noise.order, masks
    spans = (times[order:] - times[:-order]) / order
    weights = stencils(times, order) * np.sqrt(spans)
    stiffest = _STIFFEST / (weights**2).sum(axis=0)
    # A curve may enter a hold with a corner.
    active = (count_in_windows(pinned, order + 1) < 2) & (count_in_windows(cuts, order) == 0)
    noisy = noise.variance_at_cutoff > 0
    pinned = pinned | (~missing & ~(noisy & (amount > 0))[:, None])
    trust, coupled = np.where(pinned, 1e30, ~missing), coupled & noisy

    def solve(penalty: np.ndarray) -> np.ndarray:
        penalty = np.clip(penalty, _SOFTEST, stiffest) * active
        return np.where(pinned, values, whittaker(values, trust, weights, penalty))

    profile = noise.profile[:, order // 2 :][:, : len(spans)]
    penalty = start = _joined(noise.penalty[:, None] * np.minimum(profile, 1), coupled)
    # What is filled in says nothing about how rough the motion is.
    seen = active & (count_in_windows(missing, order + 1) == 0)
    scale = seen / np.where(noisy, noise.variance_at_cutoff, np.inf)[:, None] / profile
    for _ in range(rounds if amount > 0 else 0):
        energy = apply_stencils(weights, solve(penalty)) ** 2 * scale
        freedom = _degrees_of_freedom(penalty / spans ** (2 * order - 1), order)
        mean_energy, mean_freedom = _local_means(np.stack([energy, freedom * seen]), _WINDOW / freedom)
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


def whittaker(values: np.ndarray, trust: np.ndarray, taps: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """The x (..., n) that minimises sum trust * (x - values)^2 + sum penalty * (differences of x)^2.

    `taps` are the differences' `stencils`. All curves are one banded system, end to end. Its unknown is the
    change, which keeps more digits.
    """
    width, rows = taps.shape
    band, loads = np.zeros((width, *values.shape)), np.zeros(values.shape)
    differences = apply_stencils(taps, values)
    for tap in range(width):
        weighted = penalty * taps[tap]
        loads[..., tap : tap + rows] += weighted * differences
        for other in range(tap, width):
            band[other - tap, ..., tap : tap + rows] += weighted * taps[other]
    # A trace of trust settles the samples that the penalty alone leaves open.
    band[0] += np.maximum(trust, band[0] / _STIFFEST + 1e-6 * np.minimum(band[0], 1) + 1e-30)
    changes = solveh_banded(band.reshape(width, -1), loads.ravel(), lower=True, check_finite=False)
    return values - changes.reshape(values.shape)


def smoothed(values: np.ndarray, trust: np.ndarray, width: float, order: int) -> np.ndarray:
    """Even samples (..., n), smoothed over `width` of them. Those without trust are bridged."""
    return whittaker(values, trust, stencils(np.arange(len(trust)), order), np.array(width ** (2 * order)))
