"""How large a rig looks, whatever its helpers, its cuts and its importer's made-up bone lengths."""

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.ndimage import median_filter
from scipy.spatial.distance import pdist, squareform

from .affine import ORIGIN, axis_lengths
from .nodes import NO_NODE, Node

# All empirical. Bone lengths are made up if they are usually this many times the distance to a child,
MADE_UP_LENGTH = 4
# and points are not of the body if the gap to them is this share of its size. Along a bone it counts less.
FAR_GAP, BONE_GAP = 0.75, 0.4
# A step this many times as long as those around it is a cut or a bad frame.
JUMP_CONTRAST = 10
# An object that moves less than its size counts as smaller, down to this share.
LEAST_OBJECT_SHARE = 0.1
# Of the distance from the origin: less motion than this is no measure of size.
LEAST_MOTION = 1e-3
# A mesh's size is taken from about this many vertices, and leaves out this percentage at each end.
SIZING_VERTICES, STRAY_PERCENT = 5000, 0.2


def sizing_vertices(positions: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Some of a mesh's positions (vertices, 3), transformed by a matrix."""
    return positions[:: 1 + len(positions) // SIZING_VERTICES] @ matrix[:3, :3].T + matrix[:3, ORIGIN]


def mesh_extent(vertices: np.ndarray) -> float:
    """The largest extent of some vertices (n, 3), without a few stray ones."""
    ends = np.percentile(vertices, [STRAY_PERCENT, 100 - STRAY_PERCENT], axis=0, method="nearest")
    return float(np.ptp(ends, axis=0).max())


def plausible_lengths(heads: np.ndarray, lengths: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """The bones' lengths, or the distances between their joints where an importer has made the lengths up."""
    child = np.flatnonzero(parents != NO_NODE)
    gaps, reach = np.zeros((2, len(lengths)))
    gaps[child] = np.linalg.norm(heads[child] - heads[parents[child]], axis=1)
    np.maximum.at(reach, parents[child], gaps[child])
    if not reach.any() or np.median(lengths[reach > 0] / reach[reach > 0]) < MADE_UP_LENGTH:
        return lengths
    return np.minimum(lengths, np.where(reach > 0, reach, gaps))


def body_extent(heads: np.ndarray, tails: np.ndarray) -> float:
    """The largest extent of some bones, without those far from the rest (single linkage)."""
    points, bones = np.concatenate([heads, tails]), np.arange(len(heads))
    gaps = squareform(pdist(points))
    gaps[bones, bones + len(heads)] *= BONE_GAP
    merges, count = linkage(squareform(gaps, checks=False), "single"), len(points)
    sizes, boxes = [1] * count, [np.array([point, point]) for point in points]
    for first, second, _, size in merges.tolist():
        pair = np.concatenate([boxes[int(first)], boxes[int(second)]])
        boxes.append(np.array([pair.min(axis=0), pair.max(axis=0)]))
        sizes.append(size)
    body = larger = len(boxes) - 1
    while sizes[larger] > count / 2 and larger >= count:
        first, second, gap, _ = merges[larger - count]
        larger = max(int(first), int(second), key=sizes.__getitem__)
        if sizes[larger] > count / 2 and gap > FAR_GAP * np.ptp(boxes[larger], axis=0).max() > 0:
            body = larger
    return float(np.ptp(boxes[body], axis=0).max())


def usual_travel(paths: np.ndarray) -> float:
    """The largest extent of some paths (..., frames), with their cuts and bad frames taken out."""
    steps = np.diff(paths.reshape(-1, paths.shape[-1]).astype(np.float64))
    lengths = np.abs(steps).max(axis=0, initial=0)
    is_jump = (
        lengths > JUMP_CONTRAST * median_filter(lengths, 9, mode="mirror") if len(lengths) else lengths > 0
    )
    # Motion that is all jumps has no other size.
    steps *= ~is_jump | (lengths[~is_jump].sum() == 0)
    return float(np.ptp(np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0))), axis=1).max())


def rig_size(nodes: list[Node], worlds: np.ndarray, least: float = 0.0) -> float:
    """The largest armature in world units; failing that the largest object, or the motion but at `least`."""
    scales = axis_lengths(worlds).max(axis=1)
    usual, largest = np.median(scales, axis=1), scales.max(axis=1)
    sizes = np.array([node.size for node in nodes]) * np.where(usual > 1e-3 * largest, usual, largest)
    measured = [index for index, node in enumerate(nodes) if len(node.points)]
    if armatures := sorted({nodes[index].armature for index in measured} - {NO_NODE}):
        return float(sizes[armatures].max()) or 1.0
    origins = worlds[measured, :, ORIGIN]
    corners = [
        np.einsum("kcf,pc->pkf", worlds[index, :, :ORIGIN], nodes[index].points) + worlds[index, :, ORIGIN]
        for index in measured
    ]
    travel = usual_travel(np.concatenate(corners))
    if size := sizes[measured].max():
        return float(np.clip(travel, LEAST_OBJECT_SHARE * size, size))
    return max(travel if travel > LEAST_MOTION * (1 + np.abs(origins).max()) else 1.0, least)
