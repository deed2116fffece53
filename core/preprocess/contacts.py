"""Find where the ends of limbs are planted, from their speed alone.

A take's frame rate cannot be trusted (importers often put 120 Hz on the frames of a 24 fps scene),
so speeds are compared with the rig's own, and durations with the time it takes to move.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import binary_closing, binary_dilation, binary_opening, maximum_filter1d

from ..skeleton.affine import ORIGIN
from ..skeleton.nodes import NO_NODE, Node, descendants
from ..skeleton.points import Points, distances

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
# Samples looked at together. Blocks overlap, so that a contact across a border is found from both sides.
BLOCK, OVERLAP = 2048, 32


def extremities(nodes: list[Node], points: Points, pose: np.ndarray, size: float) -> np.ndarray:
    """The points of the bones that end a limb, given the world matrices of one frame."""
    positions, is_bone = points.locate(pose), np.array([node.armature != NO_NODE for node in nodes])
    reaches = [
        distances(positions[:, below[points.node] & points.is_position], world[:, None, ORIGIN]).max(
            initial=0
        )
        for below, world in zip(descendants(nodes), pose, strict=True)
    ]
    is_leaf = ~np.isin(np.arange(len(nodes)), [node.parent for node in nodes if node.armature != NO_NODE])
    ends = is_bone & (is_leaf | (np.array(reaches) <= EXTREMITY_SIZE * size))
    return np.flatnonzero(ends[points.node] & points.is_position)


def pace_of(times: np.ndarray, locate: Callable[[np.ndarray], np.ndarray], starts: np.ndarray) -> float:
    """How fast the rig moves, from the steps after some samples. `locate` gives positions on samples."""
    speeds = distances(locate(starts + 1), locate(starts)) / (times[starts + 1] - times[starts])
    return float(np.percentile(speeds, PACE_PERCENTILE))


def find_planted(
    times: np.ndarray, locate: Callable[[np.ndarray], np.ndarray], feet: np.ndarray, pace: float, size: float
) -> np.ndarray:
    """Where (feet, samples) some of the points stand still."""
    planted = np.zeros((len(feet), len(times)), bool)
    for start in range(0, len(times), BLOCK):
        block = np.arange(max(0, start - OVERLAP), min(len(times), start + BLOCK + OVERLAP))
        planted[:, block] |= _standing(times[block], locate(block), feet, pace, size)
    return planted


def _standing(
    times: np.ndarray, positions: np.ndarray, feet: np.ndarray, pace: float, size: float
) -> np.ndarray:
    count = len(times)
    if pace <= 0 or count < SHORTEST_STRETCH:
        return np.zeros((len(feet), count), bool)
    step = (times[-1] - times[0]) / (count - 1)
    stretch = int(np.clip(PLANTED_STRETCH * size / (pace * step), SHORTEST_STRETCH, LONGEST_STRETCH))
    # Speed over a few samples is not misled by jitter.
    half = max(1, stretch // 3)
    before, after = np.maximum(np.arange(count) - half, 0), np.minimum(np.arange(count) + half, count - 1)
    speeds = distances(positions[..., after], positions[..., before]) / (times[after] - times[before])
    # While the whole rig rests, a hanging hand is slow too, but not slower than all the rest.
    pace_now = maximum_filter1d(np.percentile(speeds, PACE_PERCENTILE, axis=0), 4 * stretch)
    limit = np.clip(SHARE_OF_PACE_NOW * pace_now, STILL_SPEED * pace, PLANTED_SPEED * pace)
    slow = binary_opening(speeds[feet] < limit, np.ones((1, max(1, stretch - 2 * half)), bool))
    planted = binary_dilation(slow, np.ones((1, 2 * half + 1), bool))
    # A twitch shorter than a contact does not end one.
    return planted | binary_closing(planted, np.ones((1, stretch), bool))


def largest_slide(positions: np.ndarray, planted: np.ndarray) -> float:
    """The furthest that a point gets from where its contact began."""
    begins = planted & ~np.pad(planted[:, :-1], ((0, 0), (1, 0)))
    start = np.maximum.accumulate(begins * np.arange(planted.shape[1]), axis=1)
    anchors = np.take_along_axis(positions, start[None], axis=2)
    return float(np.max(distances(positions, anchors), where=planted, initial=0))
