"""Find spikes, which leave the motion and come back; cuts, which do not come back; and holds.

A jump is what a step has beyond the running median of the steps around it, as in a Hampel filter. A corner
has none. A few jumps that cancel are a spike, and a lone one is a cut. Properties are (components, n).
"""

from itertools import accumulate

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..base.arrays import padded, roughness
from .reference import FLAT, Timeline
from .smoothing import local_rank, stacked

LONGEST_GLITCH = 4
_WINDOW = 31  # samples that give the local roughness

# Empirical, from CMU takes with spikes of 10 to 30 deviations added, and from bouncing balls.
# A spike's offset over the local roughness, and the extra for each further sample in the run.
_SIGNIFICANCE, _PER_SAMPLE = 7.5, 4.0
# Shares of its offset: what may be left after it, and the jump that may lead up to it.
_LEFT_OVER, _RUN_UP = 0.7, 0.4
# A cut's jump over those next to it.
_ISOLATION = 3.0
# Scores of a jump: a cut by itself, and a cut if at least this share of the properties jump with it.
_CUT, _JOINT_CUT, _JOINT_SHARE = 20.0, 12.0, 0.3
# A jump of less than this share of its property's range needs this score to be a cut by itself.
_SMALL_JUMP, _SMALL_CUT = 0.15, 150.0


def _jumps(times: np.ndarray, curves: np.ndarray, firsts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """On each step: the curves' jumps, and the properties' local median second difference."""
    gaps, rough = np.diff(times), np.abs(roughness(times, curves, 2))
    speeds = np.diff(curves) / gaps
    # The local median is noisy, so it may not fall below the whole curve's.
    scales = np.maximum(local_rank(rough, _WINDOW), np.median(rough, axis=1, keepdims=True) + FLAT)
    scales = np.pad(np.maximum.reduceat(scales, firsts), ((0, 0), (1, 0)), "edge")
    jumps = speeds - local_rank(speeds, 5)
    # At an end the median lags behind an acceleration, so the trend must be missed too.
    trends = np.diff(speeds[:, [[0, 1, 2], [-1, -2, -3]]], 2)[..., 0]
    jumps[:, [0, -1]] = np.median([jumps[:, [0, -1]], trends, 0 * trends], axis=0)
    # Across a gap in time, the motion may have done anything.
    return jumps * gaps, scales * np.maximum(gaps, 1)


def score_spikes(times: np.ndarray, properties: list[np.ndarray]) -> np.ndarray:
    """How clearly each sample (properties, n) is in a spike: 1 is just significant. Times are in steps."""
    curves, firsts = stacked(properties)
    jumps, scales = _jumps(times, curves, firsts)
    scores, beside = np.zeros((len(properties), len(times))), np.pad(jumps, ((0, 0), (1, 1)))
    for length in range(1, LONGEST_GLITCH + 1):
        # Column i is for the run that starts on sample i + 1. What is left after it is spread over its steps.
        count = len(times) - 1 - length
        *sums, left = accumulate(jumps[:, step : step + count] for step in range(length + 1))
        offsets = [total - left * step / (length + 1) for step, total in enumerate(sums, 1)]
        *sizes, left = (np.maximum.reduceat(np.abs(each), firsts) for each in (*offsets, left))
        found = left < _LEFT_OVER * np.maximum(sizes[0], sizes[-1])
        for offset, jump in ((offsets[0], beside[:, :count]), (offsets[-1], -beside[:, length + 2 :])):
            found &= np.add.reduceat(offset * (jump - _RUN_UP * offset), firsts) < 0
        limit = (_SIGNIFICANCE + _PER_SAMPLE * (length - 1)) * scales[:, :count]
        inside = [scores[:, within : within + count] for within in range(1, length + 1)]
        found = found * np.min(sizes, axis=0) / limit
        # A shorter spike that is clearer explains the run.
        found *= found > np.max(inside, axis=0)
        for view in inside:
            np.maximum(view, found, out=view)
    return scores


def find_cuts(times: np.ndarray, properties: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The steps (properties, n - 1) that smoothing must not cross, and lesser jumps of one property alone."""
    curves, firsts = stacked(properties)
    jumps, scales = _jumps(times, curves, firsts)
    sizes = np.maximum.reduceat(np.abs(jumps), firsts)
    beside = np.pad(sizes, ((0, 0), (1, 1)))
    scores = sizes * (sizes > _ISOLATION * np.maximum(beside[:, :-2], beside[:, 2:])) / scales
    is_large = sizes > _SMALL_JUMP * np.maximum.reduceat(np.ptp(curves, axis=1), firsts)[:, None]
    is_joint = (scores > _JOINT_CUT).sum(axis=0) >= max(3, _JOINT_SHARE * len(firsts))
    cuts = (scores > np.where(is_large, _CUT, _SMALL_CUT)) | (is_joint & (sizes > FLAT))
    # However small the jump, a curve that is flat after a rest pose must stay so.
    settles = (np.ptp(curves[:, 1:], axis=1) < FLAT) & (np.abs(curves[:, 0] - curves[:, 1]) > FLAT)
    cuts[:, 0] |= np.logical_or.reduceat(settles, firsts)
    return cuts, (scores > _JOINT_CUT) & (scores < _SMALL_CUT) & ~is_joint & (len(firsts) > 3)


def find_holds(timeline: Timeline, values: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """Values (curves, n) that must not change: flat curves, exact holds, and lone samples between cuts."""
    steps = np.diff(values)
    # Two equal samples happen by chance in rounded data, so it takes three.
    still, joined = padded(timeline.tile(steps == 0)), padded(timeline.tile(~cuts))
    held = maximum_filter1d(still[:, 1:] & still[:, :-1], 3) | ~(joined[1:] | joined[:-1])
    return timeline.crop(held) | (np.ptp(np.cumsum(steps * ~cuts, axis=1), axis=1, keepdims=True) < FLAT)


def bridged(times: np.ndarray, values: np.ndarray, glitches: np.ndarray) -> np.ndarray:
    """One property's values (components, n), with straight lines across its glitches (n,)."""
    result = values.copy()
    if glitches.any():
        good = ~glitches
        for component in result:
            component[glitches] = np.interp(times[glitches], times[good], component[good])
    return result
