"""Finding the joints whose noise cancels.

A skeleton that was fitted to markers has angles that are noisier than its joints' positions: where the hips
twitch, the thighs twitch back, and the feet stay put. Smoothing such curves by different amounts undoes
that, and makes planted feet slide. Passing them all through the same linear filter does not.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..masks import stretches
from .differences import roughness
from .glitches import bridged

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
# The score that a glitch needs if it is the only one at that time, and if other joints twitch with it.
_LONE_GLITCH, _SHARED_GLITCH = 1.5, 4.0
# A jolt is a second difference this many times that quantile of its joint's, which discounts restless toes.
_JOLT, _USUAL = 3.0, 0.97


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
    return ~(is_rotation & (z < _SIGNIFICANT) & (levels > _OUTSTANDING * usual))


def coupled_glitches(scores: np.ndarray) -> np.ndarray:
    """The glitches (properties, n) that are clear enough to repair, though other joints may offset them."""
    together = maximum_filter1d(scores > _LONE_GLITCH, 3).sum(axis=0) > 1
    return scores > np.where(together, _SHARED_GLITCH, _LONE_GLITCH)


def without_compensated(times: np.ndarray, points: np.ndarray, glitches: np.ndarray) -> np.ndarray:
    """The glitches (joints, n), less those during which a jolt as large stays in some joint.

    `points` (joints, 9, n) holds rotation matrices. Where a thigh flips over and the knee bends backwards to
    make up for it, repairing the knee alone throws the foot half a metre off.
    """
    repaired = np.array([bridged(times, joint, mask) for joint, mask in zip(points, glitches, strict=True)])
    rough = np.linalg.norm(roughness(times, repaired, 2), axis=1)
    usual = np.quantile(rough, _USUAL, axis=1, keepdims=True)
    jolts = np.pad((rough * (rough > _JOLT * usual)).max(axis=0), 1)
    result = glitches.copy()
    for joint in np.flatnonzero(glitches.any(axis=1)):
        for start, stop in stretches(glitches[joint]):
            size = np.linalg.norm((points[joint] - repaired[joint])[:, start:stop], axis=0).max()
            # A step of height h has a roughness of h / sqrt(6); half the glitch's size counts as large.
            if np.sqrt(6) * jolts[start - 1 : stop + 1].max() > size / 2:
                result[joint, start:stop] = False
    return result
