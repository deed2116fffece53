"""Find where feet and hands are planted, with no bone names, floor or frame rate.

A take's frame rate cannot be trusted (importers often put 120 Hz on the frames of a 24 fps scene),
so speeds are compared with the rig's own, and durations with the time that it takes to move.
Shares and speeds are empirical, on CMU takes at 30 and 120 fps and on the Khronos Fox.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_closing, binary_dilation, binary_opening

from .nodes import Node, body_hierarchy, descendants
from .points import Points, distances

UP = 2
# The rig's pace is this percentile of the speeds of its points.
PACE_PERCENTILE = 90
# A planted point moves at less than this share of the pace,
PLANTED_SPEED = 0.155
# for as long as the pace takes to cover this share of the rig's size, within these numbers of samples.
PLANTED_STRETCH = 0.05
SHORTEST_STRETCH, LONGEST_STRETCH = 3, 9
# Of the rig's size: the most that hangs from a foot or a hand, the shortest arm, and the shortest leg.
EXTREMITY_SIZE, SHORTEST_ARM, SHORTEST_LEG = 0.17, 0.24, 0.1
# Within this share of the size above the rig's lowest point, a point can be on the ground.
GROUND_HEIGHT = 0.08
# Above the ground, a hand is planted only while the root of its arm moves this many times as fast.
ANCHORED_CONTRAST = 4
# Samples looked at together. Blocks overlap, so that a contact across a border is found from both sides.
BLOCK, OVERLAP = 2048, 32

Locate = Callable[[np.ndarray], np.ndarray]  # positions (points, 3, samples) on some samples


class Extremities(NamedTuple):
    points: np.ndarray
    limb_roots: np.ndarray  # for each of the points, the first point of its limb
    is_foot: np.ndarray


def find_contacts(
    times: np.ndarray, nodes: list[Node], points: Points, locate: Locate, survey: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The points of feet and hands, and where (those points, samples) they are planted.

    A foot ends a limb that is usually on the ground, and is planted wherever it stands still. A hand ends
    any other long limb, and must also be on the ground or hold still against its moving arm.
    """
    starts = survey[survey < len(times) - 1]
    positions, on_bones = locate(starts), points.on_bones
    if not on_bones.any():
        return np.empty(0, np.intp), np.zeros((0, len(times)), bool)
    speeds = distances(locate(starts + 1), positions)[on_bones] / (times[starts + 1] - times[starts])
    pace = float(np.percentile(speeds, PACE_PERCENTILE))
    ends = find_extremities(nodes, points, positions, on_bones, size)
    planted = np.zeros((len(ends.points), len(times)), bool)
    if pace > 0 and len(times) >= SHORTEST_STRETCH and len(ends.points):
        for start in range(0, len(times), BLOCK):
            block = np.arange(max(0, start - OVERLAP), min(len(times), start + BLOCK + OVERLAP))
            planted[:, block] |= _planted(times[block], locate(block), on_bones, ends, pace, size)
    return ends.points, planted


def find_extremities(
    nodes: list[Node], points: Points, positions: np.ndarray, on_bones: np.ndarray, size: float
) -> Extremities:
    """From positions on some samples that are spread over the take."""
    nodes = body_hierarchy(nodes)
    pose, below = positions[..., positions.shape[-1] // 2], descendants(nodes)
    heights = np.median(positions[:, UP] - positions[on_bones, UP].min(axis=0), axis=1)
    bones = np.unique(points.node[on_bones]).tolist()
    head = dict(zip(bones, points.node.searchsorted(bones).tolist(), strict=True))
    hanging = {bone: below[bone, points.node] & on_bones for bone in bones}
    reach = {bone: np.linalg.norm(pose[hanging[bone]] - pose[head[bone]], axis=1).max() for bone in bones}
    children: dict[int, list[int]] = {bone: [] for bone in bones}
    for bone in bones:
        children.get(nodes[bone].parent, []).append(bone)

    def is_fork(bone: int) -> bool:
        # A lone long bone, such as a weapon or a pole target, is not a limb.
        limbs = [child for child in children[bone] if children[child] and reach[child] > SHORTEST_LEG * size]
        return len(limbs) > 1 and reach[bone] > EXTREMITY_SIZE * size

    found = []
    for bone in bones:
        if children[bone] and reach[bone] > EXTREMITY_SIZE * size:
            continue
        root, length = bone, reach[bone]
        while (parent := nodes[root].parent) in head and not is_fork(parent):
            root, length = parent, length + np.linalg.norm(pose[head[root]] - pose[head[parent]])
            # The winding chains of a face do not make an arm of the neck.
            length = min(length, reach[root]) if reach[root] <= EXTREMITY_SIZE * size else length
        is_foot = heights[hanging[bone]].min() < GROUND_HEIGHT * size
        if root != bone and length > (SHORTEST_LEG if is_foot else SHORTEST_ARM) * size:
            found += [
                (point, head[root], is_foot) for point in np.flatnonzero(on_bones & (points.node == bone))
            ]
    table = np.array(found, np.intp).reshape(-1, 3)
    return Extremities(table[:, 0], table[:, 1], table[:, 2] == 1)


def _planted(
    times: np.ndarray,
    positions: np.ndarray,
    on_bones: np.ndarray,
    ends: Extremities,
    pace: float,
    size: float,
) -> np.ndarray:
    count = len(times)
    step = (times[-1] - times[0]) / (count - 1)
    stretch = int(np.clip(PLANTED_STRETCH * size / (pace * step), SHORTEST_STRETCH, LONGEST_STRETCH))
    # Speed over a few samples is not misled by jitter.
    half = max(1, stretch // 3)
    before, after = np.maximum(np.arange(count) - half, 0), np.minimum(np.arange(count) + half, count - 1)
    speeds, root_speeds = (
        distances(paths[..., after], paths[..., before]) / (times[after] - times[before])
        for paths in (positions[ends.points], positions[ends.limb_roots])
    )
    grounded = positions[ends.points, UP] - positions[on_bones, UP].min(axis=0) < GROUND_HEIGHT * size
    anchored = binary_opening(ANCHORED_CONTRAST * speeds < root_speeds, np.ones((1, 2 * stretch), bool))
    slow = (speeds < PLANTED_SPEED * pace) & (ends.is_foot[:, None] | grounded | anchored)
    slow = binary_opening(slow, np.ones((1, max(1, stretch - 2 * half)), bool))
    planted = binary_dilation(slow, np.ones((1, 2 * half + 1), bool))
    # A twitch shorter than a contact does not end one.
    return planted | binary_closing(planted, np.ones((1, stretch), bool))


def largest_slide(positions: np.ndarray, planted: np.ndarray) -> float:
    """The furthest that a point gets from where its contact began."""
    begins = planted & ~np.pad(planted[:, :-1], ((0, 0), (1, 0)))
    start = np.maximum.accumulate(begins * np.arange(planted.shape[1]), axis=1)
    anchors = np.take_along_axis(positions, start[:, None], axis=2)
    return float(np.max(distances(positions, anchors), where=planted, initial=0))
