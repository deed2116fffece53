"""Deciding what in a take is a glitch to repair, and what is a cut or a hold to keep.

A skeleton that was fitted to markers has angles that are noisier than its joints' positions: where the hips
twitch, the thighs twitch back, and the feet stay put. Smoothing such curves by different amounts undoes
that, and makes planted feet slide. Passing them all through the same linear filter does not.
"""

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from ..base.arrays import padded, roughness, stretches
from ..base.rotations import to_matrices, to_quaternions
from ..base.take import is_rotation
from .glitches import LONGEST_GLITCH, bridged, score_glitches, score_jumps
from .orientations import unrolled
from .timeline import Timeline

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
# A smaller change is the rounding of Blender's float32 values.
FLAT = 1e-5

# Empirical, from CMU takes as captured and with spikes added, and from Live Link Face capture.
# Scores of a jump: a cut by itself, and a cut if at least this share of the properties jump with it.
_CUT, _JOINT_CUT, _JOINT_SHARE = 5.0, 2.5, 0.3
# A jump of less than this share of its property's range needs this score to be a cut by itself.
_SMALL_JUMP, _SMALL_CUT = 0.15, 50.0
# In a rig, a first or last sample that jumps alone by less than this score is a glitch.
_END_CUT = 30.0
_FEWEST_IN_RIG = 4
# A shape key that rises by this much for two samples, and no higher than this, blinks.
_BLINK_HEIGHT, _BLINK_TOP = 0.25, 1.1
# Faces move so quickly that a longer run is always motion.
_LONGEST_OTHER = 2
# With this share of repeated values, a curve is animated on twos.
_STEPPED_SHARE = 0.45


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


def find_events(
    timeline: Timeline, properties: list[tuple[str, np.ndarray]], spikes: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Glitches (properties, n), cuts (properties, n - 1), and the coupled properties (properties,)."""
    times = timeline.times
    # Matrices have no sign flips, wraps or gimbal lock.
    points = [
        timeline.extend(to_matrices(kind, values).reshape(9, -1) if is_rotation(kind) else values)
        for kind, values in properties
    ]
    groups: dict[tuple[int, int], list[int]] = {}
    for index, (kind, _) in enumerate(properties):
        longest = _LONGEST_OTHER if kind == "OTHER" else LONGEST_GLITCH
        groups.setdefault((len(points[index]), longest), []).append(index)

    coupled = _coupled(timeline, properties)
    scores = np.zeros((len(properties), len(times)))
    if spikes:
        for (_, longest), members in groups.items():
            scores[members] = score_glitches(times, np.array([points[i] for i in members]), longest, FLAT)
    glitches = scores > 0
    glitches[coupled] = coupled_glitches(scores[coupled])
    joints = [index for index, (kind, _) in enumerate(properties) if coupled[index] and is_rotation(kind)]
    if glitches[joints].any():
        glitches[joints] = without_compensated(times, np.array([points[i] for i in joints]), glitches[joints])
    for index, (kind, _) in enumerate(properties):
        if kind == "OTHER":
            _spare_expressions(points[index], glitches[index])

    jumps = np.zeros((len(properties), len(times) - 1))
    for members in groups.values():
        repaired = np.array([bridged(times, points[i], glitches[i]) for i in members])
        jumps[members] = score_jumps(times, repaired, FLAT)
    glitches, jumps = timeline.crop(glitches), timeline.crop(jumps)
    cuts = _cuts(jumps, properties)
    if timeline.loop:
        glitches[:, 0] = glitches[:, -1] = glitches[:, 0] | glitches[:, -1]
    elif spikes and len(properties) >= _FEWEST_IN_RIG:
        for end in (0, -1):
            alone = (jumps[:, end] > _JOINT_CUT) & (jumps[:, end] < _END_CUT) & ~coupled
            glitches[:, end] = alone & ~_is_joint(jumps[:, end], _JOINT_SHARE / 2)
            cuts[:, end] &= ~glitches[:, end]

    # However small the jump, a curve that is flat after a rest pose must stay so.
    for index, (_, values) in enumerate(properties):
        flat = np.ptp(values[:, 1:], axis=1) < FLAT
        if (np.abs(values[flat, 0] - values[flat, 1]) > FLAT).any():
            cuts[index, 0], glitches[index, 0] = True, timeline.loop and glitches[index, -1]
    return glitches, cuts, coupled


def find_holds(timeline: Timeline, values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Values (curves, n) that must not change: flat curves, exact holds, and lone samples between cuts."""
    steps = np.diff(values)
    still = timeline.extend_mask(steps == 0)
    # Two equal samples happen by chance in rounded data, unless most samples come in pairs.
    long = padded(still[:, 1:] & still[:, :-1])
    long = long[:, 1:] | long[:, :-1]
    stepped = (still & ~long).sum(axis=1) > _STEPPED_SHARE * (~long).sum(axis=1)
    held_steps = padded(long | (still & stepped[:, None]))
    joined = padded(timeline.extend_mask(~cuts))
    held = timeline.crop(held_steps[:, 1:] | held_steps[:, :-1] | ~(joined[1:] | joined[:-1]))
    flat = np.ptp(np.cumsum(steps * ~cuts, axis=1), axis=1) < FLAT
    return held | flat[:, None]


def in_long_runs(mask: np.ndarray, length: int) -> np.ndarray:
    """The mask (curves, n) without its runs of `length` or fewer."""
    width = length // 2 * 2 + 1
    return maximum_filter1d(minimum_filter1d(mask, width), width)


def _coupled(timeline: Timeline, properties: list[tuple[str, np.ndarray]]) -> np.ndarray:
    coupled = np.zeros(len(properties), bool)
    curves = {
        index: unrolled(to_quaternions(kind, values)) if is_rotation(kind) else values
        for index, (kind, values) in enumerate(properties)
        if is_rotation(kind) or (kind == "LOCATION" and len(values) == 3)
    }
    if curves:
        rotations = np.array([is_rotation(properties[index][0]) for index in curves])
        times = timeline.crop(timeline.times)
        coupled[list(curves)] = find_coupled(times, np.array(list(curves.values())), rotations, FLAT)
    return coupled


def _spare_expressions(values: np.ndarray, glitches: np.ndarray) -> None:
    """Unmark, in place, the blinks of a weight, and the runs that are part of a quick change of level."""
    for start, stop in stretches(glitches):
        run, sides = values[:, start:stop], values[:, [start - 1, stop]]
        above, below = (
            (run.max(axis=1) - sides.max(axis=1)).max(),
            (sides.min(axis=1) - run.min(axis=1)).max(),
        )
        blinks = stop - start > 1 and above > _BLINK_HEIGHT and run.min() > 0 and run.max() < _BLINK_TOP
        if blinks or max(above, below) < np.ptp(sides, axis=1).max() / 2:
            glitches[start:stop] = False


def _is_joint(jumps: np.ndarray, share: float) -> np.ndarray:
    """Whether this share of the take jumps at once, for scores (properties, ...)."""
    return (jumps > _JOINT_CUT).sum(axis=0) >= max(3, share * len(jumps))


def _cuts(jumps: np.ndarray, properties: list[tuple[str, np.ndarray]]) -> np.ndarray:
    steps = np.array([np.abs(np.diff(values)).max(axis=0) for _, values in properties])
    ranges = np.array([[np.ptp(values, axis=1).max()] for _, values in properties])
    alone = jumps > np.where(steps > _SMALL_JUMP * ranges, _CUT, _SMALL_CUT)
    return alone | (_is_joint(jumps[ranges[:, 0] > FLAT], _JOINT_SHARE) & (steps > FLAT))
