"""Telling a curve's noise from its motion, with no frame rate."""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct
from scipy.ndimage import uniform_filter1d

from .differences import count_in_windows, roughness

# Fewer consecutive samples than this are too few to tell noise from motion.
FEWEST_SAMPLES = 12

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


@dataclass(frozen=True)
class Noise:
    """Each field has shape (curves,)."""

    deviation: np.ndarray
    variance_at_cutoff: np.ndarray  # of the white noise that is as strong there
    penalty: np.ndarray  # the weight of roughness that is best if it has to serve the whole curve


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
    level = np.minimum(_median_variance(times, values, usable, cuts), _TOP_MARGIN * top_power)
    variance = level / _density(correlation, _HIGH_FREQUENCY)

    gains = 1 / (1 + (2 * np.sin(frequencies / 2)[:, None] / _CUTOFFS) ** (2 * order))
    noise_power = variance[:, None] * _density(correlation[:, None], frequencies)
    risks = (power * counts) @ (1 - gains) ** 2 + _STEIN_FACTOR * (noise_power * counts) @ gains
    cutoff = _CUTOFFS[risks.argmin(axis=1)]
    at_cutoff = variance * _density(correlation, np.minimum(cutoff, np.pi))
    return Noise(np.sqrt(variance), at_cutoff, cutoff ** (-2 * order))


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
) -> np.ndarray:
    """The variance of white noise with the same median fourth difference; zero with too few to go by."""
    valid = (count_in_windows(~usable, 5) == 0) & (count_in_windows(cuts, 4) == 0)
    counts = valid.sum(axis=1)
    squares = np.sort(np.where(valid, roughness(times, values, 4) ** 2, np.inf))
    medians = squares[np.arange(len(values)), counts // 2]
    return np.where(counts >= FEWEST_SAMPLES - 4, medians / _MEDIAN_SQUARE, 0)
