"""Finding the joints whose noise cancels.

A skeleton that was fitted to markers has angles that are noisier than its joints' positions: where the hips
twitch, the thighs twitch back, and the feet stay put. Smoothing such curves by different amounts undoes
that, and makes planted feet slide. Passing them all through the same linear filter does not.
"""

import numpy as np

from .differences import roughness

# Neighbouring fourth differences of white noise are correlated, so it takes this many to count as one.
_SAMPLES_PER_OBSERVATION = 2.63

# Empirical, from eleven optical takes at 30 and 120 fps, as captured and with independent noise added.
# Fisher's z of a correlation that chance does not explain, and of one that it readily does.
_SIGNIFICANT, _INSIGNIFICANT = 4.5, 3.5
_WEAKEST_CORRELATION = 0.2
# As captured, 42% or more of the properties had a partner; with independent noise, 12% or fewer.
_COUPLED_SHARE = 0.3
_FEWEST_PROPERTIES = 4
# A property with no partner and this many times the median roughness has a noise source to itself.
_OUTSTANDING = 4.0


def find_coupled(times: np.ndarray, curves: np.ndarray, is_rotation: np.ndarray, floor: float) -> np.ndarray:
    """Which of the locations and rotations (properties, 3, n) need the same filter, shape (properties,).

    If the fourth differences of many properties are correlated, the take came from such a fit. Then all
    count as coupled, as a short take hides weak correlations, except rotations with far more noise.
    """
    rough = roughness(times, curves, 4)
    medians = np.median(np.abs(rough), axis=2, keepdims=True)
    levels = medians.max(axis=(1, 2))
    moving = levels > floor
    observations = rough.shape[2] / _SAMPLES_PER_OBSERVATION - 3
    if moving.sum() < _FEWEST_PROPERTIES or observations < 1:
        return np.zeros(len(curves), bool)

    # Clipped, so that one cut through all the curves does not correlate them.
    clipped = (np.clip(rough, -3 * medians, 3 * medians) * (medians > floor)).reshape(-1, rough.shape[2])
    clipped /= np.maximum(np.linalg.norm(clipped, axis=1, keepdims=True), 1e-30)
    correlations = np.abs(clipped @ clipped.T).reshape(len(curves), 3, len(curves), 3).max(axis=(1, 3))
    np.fill_diagonal(correlations, 0)
    strongest = correlations.max(axis=1)
    z = np.arctanh(np.minimum(strongest, 0.999)) * np.sqrt(observations) * (strongest > _WEAKEST_CORRELATION)
    if (z[moving] > _SIGNIFICANT).mean() < _COUPLED_SHARE:
        return np.zeros(len(curves), bool)
    usual = np.median(levels[moving & is_rotation]) if (moving & is_rotation).any() else np.inf
    return ~(is_rotation & (z < _INSIGNIFICANT) & (levels > _OUTSTANDING * usual))
