"""Find pairs of keys on neighbouring samples where one key may do."""

import numpy as np

from .joint_keys import SLOPE_IN, SLOPE_OUT, JointKeys
from .joint_system import JointSystem, Priors

# Without the key, each curve fitted alone must stay within this many tolerances. Empirical, on CMU takes.
LARGEST_DEVIATION = 1.5


def spare_adjacent_keys(keys: JointKeys, side: int, priors: Priors, tolerances: np.ndarray) -> np.ndarray:
    """A mask of the first (`side` 0) or second (1) keys of pairs, where their curves can do without them.

    `tolerances` are (blocks, dimensions, samples). The blocks of a group get the same answer.
    """
    # A straight step is what lets a hold end in a corner.
    around = (keys.sample + np.arange(-1, 2)[:, None]).clip(0, len(keys.blocks.times) - 1)
    steps = keys.opens_step & ~keys.blocks.held[keys.block, :, around].any(axis=(0, 2))
    spare = np.roll(steps & ~np.roll(keys.opens_step, 2 * side - 1), side) & ~keys.required
    if not spare.any():
        return spare
    blocks, samples = keys.blocks, np.arange(len(keys.blocks.times))
    system = JointSystem(without_keys(keys, spare), samples)
    system.solve([], priors, 1)
    deviations = (np.abs(system.evaluate()[0] - blocks.reference) / tolerances).max(axis=1)
    too_far = np.zeros((blocks.group.max() + 1, len(samples)), bool)
    np.logical_or.at(too_far, blocks.group, deviations > LARGEST_DEVIATION)
    return spare & ~keys_near(keys, spare, too_far)


def without_keys(keys: JointKeys, spare: np.ndarray) -> JointKeys:
    """A key that no longer ends a straight step gets the slope of its other side."""
    fewer = keys[~spare]
    aligned = np.flatnonzero(keys.broken[~spare] & ~fewer.broken)
    follows_removed = np.roll(spare, 1)[~spare][aligned]
    inner = np.where(follows_removed, SLOPE_IN, SLOPE_OUT)
    outer = np.where(follows_removed, SLOPE_OUT, SLOPE_IN)
    # The outer slope may be that of a hold, which must stay flat.
    keeps_inner = fewer.fixed[aligned, inner] & ~fewer.fixed[aligned, outer]
    slopes = np.where(keeps_inner, fewer.numbers[aligned, inner], fewer.numbers[aligned, outer])
    fewer.numbers[aligned, SLOPE_IN] = fewer.numbers[aligned, SLOPE_OUT] = slopes
    return fewer


def keys_near(keys: JointKeys, chosen: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Which chosen keys have a sample that is `marked` (groups, samples) between their neighbours."""
    index, found = np.flatnonzero(chosen), np.zeros(len(keys), bool)
    counts, group = np.pad(marked.cumsum(axis=1), ((0, 0), (1, 0))), keys.blocks.group[keys.block[index]]
    found[index] = counts[group, keys.sample[index + 1] + 1] > counts[group, keys.sample[index - 1]]
    return found
