"""Find spikes, which leave the motion and come back; cuts, which do not come back; and holds.

Values have shape (properties, components, n), and a property's components are judged as one vector.
"""

import numpy as np

from ..base.arrays import padded, roughness
from .smoothing import FLAT, local_rank
from .timeline import Timeline

LONGEST_GLITCH = 4
_SIDE = 3  # neighbours on either side of a run that predict it
SHORTEST_CURVE = 2 * _SIDE + 2
_WINDOW = 31  # samples that give the local roughness

# Empirical, from CMU takes with spikes of 10 to 30 deviations added, and from bouncing balls.
# A glitch's offset over the local roughness, and the extra for each further sample in the run.
_SIGNIFICANCE, _PER_SAMPLE = 4.0, 1.0
# How much the cubic's error counts, by the run's length: in rough motion, a longer run is likely real.
_MISFIT_WEIGHTS = (1.0, 1.75, 2.5, 2.5)
# Noise along one axis exceeds its median by more than noise in three does, so its limits are this much wider.
_ONE_AXIS_MARGIN = 2.0
# The share of its offset by which a glitch must jump at both its ends. A corner jumps at neither.
_ABRUPTNESS = 0.45
# A run whose middle is this much further off than its ends is a quick movement.
_PEAKEDNESS = 1.6
# The largest share of the time that a run and its neighbours span which may have no neighbour in it.
_WIDEST_GAP = 0.8
# A cut's jump over the surprises next to it.
_ISOLATION = 3.0
# Scores of a jump: a cut by itself, and a cut if at least this share of the properties jump with it.
_CUT, _JOINT_CUT, _JOINT_SHARE = 5.0, 2.5, 0.3
# A jump of less than this share of its property's range needs this score to be a cut by itself.
_SMALL_JUMP, _SMALL_CUT = 0.15, 50.0
# In a rig, a first or last sample that jumps alone by less than this score is a glitch.
_END_CUT = 30.0
# With this share of repeated values, a curve is animated on twos.
_STEPPED_SHARE = 0.45


def score_glitches(times: np.ndarray, values: np.ndarray, floor: float) -> np.ndarray:
    """How clearly each sample (properties, n) is in a glitch: 1 is just significant, and 0 is not.

    A run of up to four samples is a glitch if it starts and ends with a jump, and lies far from a cubic
    through its neighbours: far compared with the local median fourth difference, as in a Hampel filter, and
    with that cubic's error. Roughness below `floor` is rounding. The first and last sample are not judged.
    """
    count = len(times)
    scores = np.zeros((len(values), count))
    differences = roughness(times, values, 4)
    rough = _lengths(differences)
    median = np.median(rough, axis=1)
    # The local median is noisy, so it may not fall far below the whole curve's.
    local = np.pad(local_rank(rough, _WINDOW), ((0, 0), (2, 2)), "edge")
    scales = np.maximum(local, np.maximum(0.8 * median, floor)[:, None])
    limit = _SIGNIFICANCE * _margins(differences, rough, np.maximum(median, floor))
    forward, backward = _surprises(times, values)
    jumps_in, jumps_out = _lengths(forward), _lengths(backward)
    # Next to an end there is no line to jump from.
    jumps_in[:, 1], jumps_out[:, -2] = np.inf, np.inf
    jumps_in[:, -1], jumps_out[:, 0] = 0, 0
    for length in range(1, min(LONGEST_GLITCH, count - 2 * _SIDE) + 1):
        jumps = np.minimum(jumps_in[:, : count - length + 1], jumps_out[:, length - 1 :])
        rows, first = np.nonzero(jumps > 0.8 * limit[:, None] * scales[:, : jumps.shape[1]])
        last = first + length - 1

        offsets, misfit = _offsets(times, values, rows, first, length)
        sizes = _lengths(offsets)
        doubt = np.maximum(scales[rows, first], _MISFIT_WEIGHTS[length - 1] * misfit)
        ratios = sizes / ((limit[rows] + _PER_SAMPLE * (length - 1)) * doubt)[:, None]
        found = (ratios[:, 0] > 1) & (ratios[:, -1] > 1)
        found &= _is_abrupt(forward[rows, :, first], offsets[..., 0]) | (last == 1)
        found &= _is_abrupt(backward[rows, :, last], offsets[..., -1]) | (first == count - 2)
        found &= sizes.max(axis=1) < _PEAKEDNESS * np.maximum(sizes[:, 0], sizes[:, -1])
        found &= _is_surrounded(times, first, last)
        runs, within = np.nonzero((ratios > 1) & found[:, None])
        np.maximum.at(scores, (rows[runs], first[runs] + within), ratios[runs, within])
    return scores


def score_jumps(times: np.ndarray, values: np.ndarray, floor: float) -> np.ndarray:
    """The height of each lone jump (properties, n - 1), over the median second difference around it.

    A step is a jump if the lines through the samples on its two sides miss each other, and 0 otherwise.
    """
    forward, backward = _surprises(times, values)
    # At an end there is only one line.
    forward[..., 1], backward[..., -2] = -backward[..., 0], -forward[..., -1]
    ahead, behind = _lengths(forward), _lengths(backward)
    jumps = np.minimum(ahead[:, 1:], behind[:, :-1])
    jumps *= np.einsum("pcn,pcn->pn", forward[..., 1:], backward[..., :-1]) < 0
    beside = np.maximum(ahead[:, :-1], behind[:, 1:])
    beside[:, 1], beside[:, -2] = behind[:, 2], ahead[:, -3]
    least = np.maximum(np.median(ahead, axis=1, keepdims=True), floor)
    scales = np.maximum(local_rank(ahead, _WINDOW), least)[:, 1:]
    return (
        jumps * (jumps > _ISOLATION * beside) / (scales * (_ONE_AXIS_MARGIN if values.shape[1] == 1 else 1))
    )


def find_cuts(jumps: np.ndarray, properties: list[np.ndarray]) -> np.ndarray:
    """The steps (properties, n - 1) that smoothing must not cross, from the scores of their jumps."""
    steps = np.array([np.abs(np.diff(values)).max(axis=0) for values in properties])
    ranges = np.array([[np.ptp(values, axis=1).max()] for values in properties])
    cuts = jumps > np.where(steps > _SMALL_JUMP * ranges, _CUT, _SMALL_CUT)
    cuts |= ((jumps > _JOINT_CUT).sum(axis=0) >= max(3, _JOINT_SHARE * len(jumps))) & (steps > FLAT)
    # However small the jump, a curve that is flat after a rest pose must stay so.
    for index, values in enumerate(properties):
        flat = np.ptp(values[:, 1:], axis=1) < FLAT
        cuts[index, 0] |= (np.abs(values[flat, 0] - values[flat, 1]) > FLAT).any()
    return cuts


def is_end_spike(jumps: np.ndarray) -> np.ndarray:
    """Whether a first or last sample is a spike, from the score of each property's jump there."""
    is_alone = len(jumps) > 3 and (jumps > _JOINT_CUT).sum() < max(3, _JOINT_SHARE / 2 * len(jumps))
    return (jumps > _JOINT_CUT) & (jumps < _END_CUT) & is_alone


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


def bridged(times: np.ndarray, values: np.ndarray, glitches: np.ndarray) -> np.ndarray:
    """One property's values (components, n), with straight lines across its glitches (n,)."""
    result = values.copy()
    if glitches.any():
        good = ~glitches
        for component in result:
            component[glitches] = np.interp(times[glitches], times[good], component[good])
    return result


def _margins(differences: np.ndarray, lengths: np.ndarray, medians: np.ndarray) -> np.ndarray:
    """From 1 for noise that is the same along three axes, to `_ONE_AXIS_MARGIN` for noise along one."""
    clipped = differences / np.maximum(lengths, 2 * medians[:, None])[:, None]
    covariance = clipped @ clipped.transpose(0, 2, 1)
    # The inverse of the participation ratio, which counts the axes in use.
    share = (covariance**2).sum(axis=(1, 2)) / np.maximum(np.einsum("pcc->p", covariance) ** 2, 1e-30)
    return np.interp(share, [1 / 3, 1], [1, _ONE_AXIS_MARGIN])


def _lengths(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("pc...,pc...->p...", vectors, vectors))


def _is_abrupt(jumps: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    return (jumps * offsets).sum(axis=1) > _ABRUPTNESS * (offsets * offsets).sum(axis=1)


def _is_surrounded(times: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Whether the neighbours are near enough in time to predict the runs, which across a gap they are not."""
    outer = times[np.minimum(last + _SIDE, len(times) - 1)] - times[np.maximum(first - _SIDE, 0)]
    return times[last + 1] - times[first - 1] < _WIDEST_GAP * outer


def _surprises(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each sample less the line through the two before it, and less the line through the two after it."""
    steps = np.diff(times)
    slope_changes = np.diff(np.diff(values) / steps)
    forward, backward = np.zeros(values.shape), np.zeros(values.shape)
    np.multiply(slope_changes, steps[1:], out=forward[..., 2:])
    np.multiply(slope_changes, steps[:-1], out=backward[..., :-2])
    return forward, backward


def _offsets(
    times: np.ndarray, values: np.ndarray, rows: np.ndarray, first: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """Runs less a cubic fitted to their neighbours (runs, components, length), and that fit's RMS error."""
    known = 2 * _SIDE
    around = np.clip(first - _SIDE, 0, len(times) - length - known)[:, None] + np.arange(known)
    around += length * (around >= first[:, None])
    columns = np.concatenate([around, first[:, None] + np.arange(length)], axis=1)
    local = times[columns] - times[first, None]
    local /= np.abs(local).max(axis=1, keepdims=True)
    basis = np.stack([np.ones_like(local), local, local * local, local * local * local], axis=2)
    samples = values[rows[:, None], :, columns]
    samples -= samples[:, :1].copy()
    transposed = basis[:, :known].transpose(0, 2, 1)
    normal = transposed @ basis[:, :known] + 1e-12 * np.eye(4)
    errors = samples - basis @ np.linalg.solve(normal, transposed @ samples[:, :known])
    misfit = np.sqrt((errors[:, :known] ** 2).sum(axis=(1, 2)) / known)
    return errors[:, known:].transpose(0, 2, 1), misfit
