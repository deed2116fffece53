"""Find where the ends of limbs are planted, from their speed alone.

A take's frame rate cannot be trusted (importers often put 120 Hz on the frames of a 24 fps scene),
so speeds are compared with the rig's own, and durations with the time it takes to move.
"""

import numpy as np
from scipy.ndimage import binary_closing, binary_dilation, binary_opening, maximum_filter1d

from ..skeleton import NO_NODE
from .points import distances

# The rig's pace is this percentile of the speeds of its points.
PACE_PERCENTILE = 90
# A planted point moves at less than this share of the pace.
PLANTED_SPEED = 0.155
# Unless it is as slow as STILL_SPEED, it also moves at less than this share of the pace at the time.
SHARE_OF_PACE_NOW, STILL_SPEED = 0.25, 0.015
# It stays so while the pace covers this share of the rig's size, within these numbers of samples.
PLANTED_STRETCH = 0.05
SHORTEST_STRETCH, LONGEST_STRETCH = 3, 9
# A foot or a hand: a bone with no more than this share of the rig's size hanging from it.
EXTREMITY_SIZE = 0.17


def extremities(parents: np.ndarray, reaches: np.ndarray, size: float) -> np.ndarray:
    """Nodes that end a limb. `reaches` is the distance from each one to the furthest point below it."""
    return (reaches <= EXTREMITY_SIZE * size) | ~np.isin(np.arange(len(parents)), parents[parents != NO_NODE])


def find_planted(times: np.ndarray, positions: np.ndarray, pace: float, size: float) -> np.ndarray:
    """Where (points, samples) each of the paths (points, samples, 3) stands still."""
    count = len(times)
    if pace <= 0 or count < SHORTEST_STRETCH:
        return np.zeros(positions.shape[:2], bool)
    step = (times[-1] - times[0]) / (count - 1)
    stretch = int(np.clip(PLANTED_STRETCH * size / (pace * step), SHORTEST_STRETCH, LONGEST_STRETCH))
    # Speed over a few samples is not misled by jitter.
    half = max(1, stretch // 3)
    before, after = np.maximum(np.arange(count) - half, 0), np.minimum(np.arange(count) + half, count - 1)
    speeds = distances(positions[:, after], positions[:, before]) / (times[after] - times[before])
    # While the whole rig rests, a hanging hand is slow too, but not slower than all the rest.
    pace_now = maximum_filter1d(np.percentile(speeds, PACE_PERCENTILE, axis=0), 4 * stretch)
    limit = np.clip(SHARE_OF_PACE_NOW * pace_now, STILL_SPEED * pace, PLANTED_SPEED * pace)
    slow = binary_opening(speeds < limit, np.ones((1, max(1, stretch - 2 * half)), bool))
    planted = binary_dilation(slow, np.ones((1, 2 * half + 1), bool))
    # A twitch shorter than a contact does not end one.
    return planted | binary_closing(planted, np.ones((1, stretch), bool))


def largest_slide(positions: np.ndarray, planted: np.ndarray) -> float:
    """The furthest that a point gets from where its contact began."""
    begins = planted & ~np.pad(planted[:, :-1], ((0, 0), (1, 0)))
    start = np.maximum.accumulate(begins * np.arange(planted.shape[1]), axis=1)
    anchors = np.take_along_axis(positions, start[..., None], axis=1)
    return float(np.max(distances(positions, anchors), where=planted, initial=0))
