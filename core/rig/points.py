"""The points of a rig that count, where they are, and how large the rig looks."""

import numpy as np
from scipy.cluster.hierarchy import leaves_list, linkage, to_tree
from scipy.ndimage import median_filter
from scipy.spatial.distance import pdist, squareform

from .affine import ORIGIN, apply, axis_lengths
from .nodes import NO_NODE, Node

# A node's points come in clusters of this many, which makes them one regular array. A bone has one cluster.
CLUSTER = 5
# With no settings, a human of 1.8 m gets 3 mm, and skin 3 cm from the bone.
DISTANCE_PER_SIZE = 1 / 600
SKIN_PER_SIZE = 1 / 60
# All empirical. Bone lengths are made up if they are usually this many times the distance to a child,
MADE_UP_LENGTH = 4
# or those that are, if one is this many times the extent of a skeleton that has at least that many joints.
GIANT, FEWEST_JOINTS = 2, 8
# Points are not of the body if the gap to them is this share of its size. Along a bone it counts less.
FAR_GAP, BONE_GAP = 0.75, 0.4
# A step this many times as long as those around it is a cut or a bad frame.
JUMP_CONTRAST = 10
# An object that moves less than its size counts as smaller, down to this share.
LEAST_OBJECT_SHARE = 0.1
# Of the distance from the origin: less motion than this is no measure of size.
LEAST_MOTION = 1e-3
# A mesh's size is taken from about this many vertices, and leaves out this percentage at each end.
SIZING_VERTICES, STRAY_PERCENT = 5000, 0.2


class Points:
    """Each node's own points, three at the distance `skin`, three directions `aim` long, and vertices."""

    def __init__(self, nodes: list[Node], skin: float, aim: float, vertices: dict[int, np.ndarray]) -> None:
        # Each point is a sum of its node's three axes, its origin, and the axes at unit length.
        owners, weights, of_skeleton = [], [], []
        for index, node in enumerate(nodes):
            terms = [(*point, 1, 0, 0, 0) for point in node.points]
            terms += [(0, 0, 0, 1, *axis * skin) for axis in np.eye(3) if len(node.points)]
            terms += [(0, 0, 0, 0, *axis * aim) for axis in np.eye(3) if node.aims]
            on_bone = len(terms) * (node.armature != NO_NODE and not node.is_control)
            terms += [(*point, 1, 0, 0, 0) for point in vertices.get(index, ())]
            terms += terms[:1] * (-len(terms) % CLUSTER)
            owners += [index] * len(terms)
            weights += terms
            of_skeleton += [place < on_bone for place in range(len(terms))]
        self.node, table = np.array(owners), np.array(weights, dtype=np.float64)
        self.is_position = table[:, ORIGIN] == 1
        self.on_bones = self.is_position & of_skeleton  # of the body's bones, and not vertices
        self.nodes = np.unique(self.node)
        self._weights = table.reshape(-1, CLUSTER, 7)

    def __len__(self) -> int:
        return len(self.node)

    def locate(self, worlds: np.ndarray) -> np.ndarray:
        """Positions (points, 3, frames) from world matrices (nodes, 3, 4, frames)."""
        worlds = worlds[self.node[::CLUSTER]]
        terms = np.empty((len(worlds), 7, 3, worlds.shape[-1]))
        terms[:, :4] = worlds.swapaxes(1, 2)
        np.divide(terms[:, :3], np.maximum(axis_lengths(worlds), 1e-30)[:, :, None], out=terms[:, 4:])
        return (self._weights @ terms.reshape(len(worlds), 7, -1)).reshape(len(self), 3, -1)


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
    if not reach.any():
        return lengths
    room = np.where(reach > 0, reach, gaps)
    if np.median(lengths[reach > 0] / reach[reach > 0]) >= MADE_UP_LENGTH:
        return np.minimum(lengths, room)
    has_giants = len(heads) >= FEWEST_JOINTS and lengths.max() > GIANT * np.ptp(heads, axis=0).max()
    return np.where(has_giants & (lengths > MADE_UP_LENGTH * room), room, lengths)


def body_extent(heads: np.ndarray, tails: np.ndarray) -> float:
    """The largest extent of some bones, without those far from the rest (single linkage)."""
    points, bones = np.concatenate([heads, tails]), np.arange(len(heads))
    gaps = squareform(pdist(points))
    gaps[bones, bones + len(heads)] *= BONE_GAP
    merges = linkage(squareform(gaps, checks=False), "single")
    # In this order, each cluster is a run of points: those of its left part, and then those of its right.
    body = inside = points[leaves_list(merges)]
    cluster = to_tree(merges)
    while len(inside) > len(heads):
        gap, left, right = cluster.dist, cluster.left, cluster.right
        cluster = max(left, right, key=lambda part: part.count)
        inside = inside[: left.count] if cluster is left else inside[left.count :]
        if len(inside) > len(heads) and gap > FAR_GAP * np.ptp(inside, axis=0).max() > 0:
            body = inside
    return float(np.ptp(body, axis=0).max())


def usual_travel(paths: np.ndarray) -> float:
    """The largest extent of some paths (..., frames), with their cuts and bad frames taken out."""
    steps = np.diff(paths.reshape(-1, paths.shape[-1]).astype(np.float64))
    lengths = np.abs(steps).max(axis=0, initial=0)
    is_jump = lengths > JUMP_CONTRAST * median_filter(lengths, 9, mode="mirror")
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
    corners = [apply(worlds[index], nodes[index].points[..., None]) for index in measured]
    travel = usual_travel(np.concatenate(corners))
    if size := sizes[measured].max():
        return float(np.clip(travel, LEAST_OBJECT_SHARE * size, size))
    return max(travel if travel > LEAST_MOTION * (1 + np.abs(origins).max()) else 1.0, least)
