"""The limbs that can stand on something, and where their joints are."""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import in_blocks
from ..base.take import ABSENT, ChannelPath, Take
from .affine import ORIGIN
from .model import Rig, outline
from .nodes import Node, Transform, body_hierarchy, descendants
from .playback import Playback
from .points import rig_size

UP = 2
# Of the rig's size: the most that hangs from a foot or a hand, the shortest arm, and the shortest leg.
EXTREMITY_SIZE, SHORTEST_ARM, SHORTEST_LEG = 0.17, 0.24, 0.1
# Within this share of the size above the rig's lowest point, a point can be on the ground.
GROUND_HEIGHT = 0.08
# Of the rig's size: points of a foot that are nearer to each other than this count as one.
SAME_POINT = 0.02
# Both bones at a knee have at least this share of the leg's length. A joint that never bends by this sine
# only splits a bone for twisting.
KNEE_BONE, LEAST_BEND = 0.2, 0.05
# A shin has at least this share of the length of the bone above it, and a foot has less.
SHIN_SHARE = 0.65
# The share of its length that a made-up tail keeps.
STUB = 0.08
# A foot is the lowest limb, or nearly so, for this percentage of the time at least. Empirical, on gallops.
FOOT_PERCENTILE = 20
# It is usually within this share of the rig's size of the lowest, which a hand between cartwheels is not.
HIGHEST_FOOT = 0.2
# Two limbs are twins if their lengths differ by less than this share.
TWIN_LENGTH = 0.1
# Legs hang along an axis if their mean direction has this cosine with it.
HANGING = 0.75


@dataclass(frozen=True, eq=False)
class Leg:
    """A leg or an arm. Points are indices into the result of `Body.locate`."""

    place: ChannelPath  # of its foot
    nodes: list[int]  # from the hip to the toe
    foot: int  # the node at the ankle
    joints: list[int]  # the points from the hip to the ankle
    sole: list[int]  # the points from the ankle to the tip of the toe
    tip: int  # the last tail, which holds the foot's direction even where it cannot stand
    knees: list[tuple[int, int, int]]  # each between the joints above and below it
    is_foot: bool  # it is usually on the ground; a hand is not
    pitch: float = 0.0  # at rest, the angle by which its sole rises from the first point to the second

    def knee_mix(self, knee: tuple[int, int, int], positions: np.ndarray) -> np.ndarray:
        """The weights of a knee's three points whose sum is its offset from the line from hip to ankle."""
        upper, lower = np.linalg.norm(np.diff(positions[list(knee), :, 0], axis=0), axis=1)
        return np.array([-lower, upper + lower, -upper]) / (upper + lower)


class Body:
    """A rig, reduced to the heads and tails of its limbs' bones."""

    def __init__(self, take: Take, rig: Rig, playback: Playback | None = None, size: float = 0.0) -> None:
        """The take's playback and the rig's size, if they are known already."""
        self.take, self.rig, self._playback = take, rig, playback or Playback(take, rig)
        worlds, self._ends = self._playback.survey, _bone_ends(rig.nodes)
        self.size = size or rig_size(rig.nodes, worlds)
        chains = _find_chains(rig.nodes, np.einsum("nkcf,npc->npkf", worlds, self._ends), self.size)
        self.nodes = sorted({node for chain, _ in chains for node in chain})
        self.legs: list[Leg] = []
        self.upright = np.eye(3)  # turns the world so that the body's up is Z
        if not chains:
            return
        positions = self._points_of(worlds)
        legs = [self._leg(chain, ankle, positions) for chain, ankle in chains]
        bones = [np.diff(positions[leg.joints + leg.sole], axis=0) for leg in legs]
        lengths = np.array([np.linalg.norm(steps, axis=1).sum(axis=0).mean() for steps in bones])
        twins = np.abs(lengths[:, None] - lengths) <= TWIN_LENGTH * lengths
        # A head or a tail is a limb without a twin.
        paired = twins.sum(axis=1) > 1
        longest = list(compress(legs, twins[(lengths * paired).argmax()]))
        legs = list(compress(legs, paired | ~paired.any()))
        rests = np.array([worlds[node.armature, ..., 0] @ node.rest for node in rig.nodes])
        at_rest = self._points_of(rests[..., None])
        self.upright = _upright(longest, at_rest, positions)
        for leg, is_foot in zip(legs, _are_feet(legs, self.upright @ positions, self.size), strict=True):
            sole = self.upright @ (at_rest[leg.sole[:2][-1]] - at_rest[leg.sole[0]])[:, 0]
            self.legs.append(replace(leg, is_foot=is_foot, pitch=np.arctan2(sole[UP], np.hypot(*sole[:UP]))))

    @cached_property
    def moves(self) -> np.ndarray:
        """(curves, nodes): which curves move which nodes. A control that is switched off moves none."""
        return self._playback.seen_moves if self._playback.is_costly else self._playback.moves

    def posed(self, values: np.ndarray) -> Playback:
        """With other values for the take."""
        is_same = values is self.take.values or np.array_equal(values, self.take.values)
        return self._playback if is_same else Playback(replace(self.take, values=values), self.rig)

    def locate(self, posed: Playback, samples: np.ndarray) -> np.ndarray:
        """Positions (points, 3, samples)."""
        blocks = in_blocks(samples, len(self.rig.nodes))
        return np.concatenate([self._points_of(posed.source_worlds(block)) for _, block in blocks], axis=-1)

    def lowest(self, samples: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """(legs, samples): of each limb's skin, or else its bones. `heights` (4, samples) is the measure."""
        regions = [region for surface in self.rig.surfaces for region in surface.regions]
        hulls = []  # for each limb, pairs of a node and homogeneous points
        for leg in self.legs:
            skinned = [region for region in regions if region.node in leg.nodes]
            hull = [(region.node, np.insert(outline(region.points), 3, 1, axis=1)) for region in skinned]
            # Bones can stick out of the skin.
            bones = [] if leg.foot in dict(hull) else leg.nodes
            hulls.append(hull + [(node, self._ends[node]) for node in bones])
        found = np.empty((len(self.legs), len(samples)))
        for where, block in in_blocks(samples, len(self.rig.nodes)):
            rows = np.einsum("kf,nkcf->ncf", heights[:3, where], self._playback.source_worlds(block))
            for low, hull in zip(found, hulls, strict=True):
                low[where] = np.vstack([points @ rows[node] for node, points in hull]).min(axis=0)
        return found + heights[ORIGIN]

    def slopes(self, posed: Playback, rows: np.ndarray, samples: np.ndarray, at: np.ndarray) -> np.ndarray:
        """(samples, points, 3, rows): the change of the points, which are `at` there, per unit of a curve."""
        ends = np.insert(at, 3, 1, axis=1).reshape(-1, 2, 4, len(samples))
        by_node = zip(posed.columns_of(self.nodes, rows, samples), ends, strict=True)
        return np.concatenate([np.einsum("rkcf,pcf->fpkr", *each) for each in by_node], axis=1)

    def _points_of(self, worlds: np.ndarray) -> np.ndarray:
        ends = np.einsum("nkcf,npc->npkf", worlds[self.nodes], self._ends[self.nodes])
        return ends.reshape(-1, 3, worlds.shape[-1])

    def _leg(self, chain: list[int], ankle: int, positions: np.ndarray) -> Leg:
        points = [2 * self.nodes.index(node) for node in chain]
        points.append(points[-1] + 1)
        lengths = np.median(np.linalg.norm(positions[points, None] - positions[points], axis=2), axis=2)

        def length(first: int, second: int) -> float:
            return float(lengths[points.index(first), points.index(second)])

        def spaced(some: list[int]) -> list[int]:
            kept = some[:1]
            for point in some[1:]:
                kept += [point] * (length(point, kept[-1]) > SAME_POINT * self.size)
            return kept

        def bends(above: int, joint: int, below: int) -> bool:
            bones = positions[joint] - positions[above], positions[below] - positions[joint]
            area = np.linalg.norm(np.cross(*bones, axis=0), axis=0).max()
            return bool(area > LEAST_BEND * length(above, joint) * length(joint, below))

        line = spaced(points)
        line = [line[0], *(trio[1] for trio in _trios(line) if bends(*trio)), line[-1]]
        shortest = KNEE_BONE * sum(length(*pair) for pair in pairwise(line))
        knees = [trio for trio in _trios(line) if min(length(*trio[:2]), length(*trio[1:])) > shortest]
        # No part of a shin or a forearm belongs to the foot, even where the limb ends in one.
        for above, knee, below in knees:
            if length(knee, below) > SHIN_SHARE * length(above, knee):
                ankle = max(ankle, points.index(below))
        joints, sole = spaced(points[: ankle + 1]), spaced(points[ankle:])
        foot = chain[min(ankle, len(chain) - 1)]
        return Leg(self.rig.nodes[foot].place, chain, foot, joints, sole, points[-1], knees, False)


def with_one_player(rig: Rig) -> Rig:
    """Of several objects that play one action, only the first moves and is measured."""
    first = {row: node.place.owner for node in rig.nodes[::-1] for row in node.rows.tolist()}
    if others := {node.place.owner for node in rig.nodes if len(node.rows)} - set(first.values()):
        nodes = [_unkeyed(node) if node.place.owner in others else node for node in rig.nodes]
        return replace(rig, nodes=nodes, known_jacobians={})
    return rig


def _unkeyed(node: Node) -> Node:
    parts = (replace(prop, rows=np.full(len(prop.rows), ABSENT)) for prop in vars(node.transform).values())
    return replace(node, transform=Transform(*parts), delta=None, points=node.points[:0])


def _trios(points: list[int]) -> list[tuple[int, int, int]]:
    return list(zip(points, points[1:], points[2:], strict=False))


def _bone_ends(nodes: list[Node]) -> np.ndarray:
    """Homogeneous heads and tails (nodes, 2, 4) of the body's bones, each in its own space.

    A tail that only gives a direction is short. A file's joints have none, and importers make them up.
    """
    is_body = [node.is_body_bone for node in nodes]
    offsets = [node.offset[:3, ORIGIN] for node in compress(nodes, is_body) if is_body[node.parent]]
    aims_at_children = not offsets or np.abs(offsets)[:, 1].sum() >= np.linalg.norm(offsets, axis=1).sum() / 3
    ends = np.tile([0, 0, 0, 1.0], (len(nodes), 2, 1))
    for own, node in compress(zip(ends, nodes, strict=True), is_body):
        if len(node.points) < 2:
            own[1, 1] = STUB * np.linalg.norm(node.offset[:3, ORIGIN] + node.transform.location.defaults)
        else:
            own[:, :3] = node.points[:2] * (1 if aims_at_children else STUB)
    return ends


def _find_chains(nodes: list[Node], ends: np.ndarray, size: float) -> list[tuple[list[int], int]]:
    """Each limb's nodes from its root to its furthest tip, and where among them its foot or hand begins.

    `ends` (nodes, 2, 3, samples) are heads and tails. A limb leads from a small end up to a fork.
    """
    is_body = np.array([node.is_body_bone for node in nodes])
    if not (bones := np.flatnonzero(is_body).tolist()):
        return []
    nodes = body_hierarchy(nodes)
    pose, hanging = ends[..., ends.shape[-1] // 2], descendants(nodes) & is_body
    heights = np.median(ends[:, :, UP] - ends[bones, :, UP].min(axis=(0, 1)), axis=2)
    reach = {bone: np.linalg.norm(pose[hanging[bone]] - pose[bone, 0], axis=2).max() / size for bone in bones}
    children = {bone: [child for child in bones if nodes[child].parent == bone] for bone in bones}

    def is_fork(bone: int) -> bool:
        # A lone long bone, such as a weapon or a pole target, is not a limb.
        limbs = [child for child in children[bone] if children[child] and reach[child] > SHORTEST_LEG]
        return len(limbs) > 1 and reach[bone] > EXTREMITY_SIZE

    # By a limb's root: the chains from there to each bone of its foot or hand.
    extremities = defaultdict(list)
    for bone in (bone for bone in bones if not children[bone] or reach[bone] <= EXTREMITY_SIZE):
        chain, length = [bone], reach[bone]
        while (parent := nodes[chain[0]].parent) in reach and not is_fork(parent):
            length += np.linalg.norm(pose[chain[0], 0] - pose[parent, 0]) / size
            # The winding chains of a face do not make an arm of the neck.
            length = min(length, reach[parent]) if reach[parent] <= EXTREMITY_SIZE else length
            chain.insert(0, parent)
        is_foot = heights[hanging[bone]].min() < GROUND_HEIGHT * size
        if len(chain) > 1 and length > (SHORTEST_LEG if is_foot else SHORTEST_ARM):
            extremities[chain[0]].append(chain)

    found = []
    for root, chains in sorted(extremities.items()):
        own, inner = {chain[-1] for chain in chains}, {chain[-2] for chain in chains}
        tips = [chain for chain in chains if chain[-1] not in inner]
        chain = max(tips, key=lambda tip: np.linalg.norm(ends[tip[-1], 1] - ends[root, 0], axis=0).mean())
        found.append((chain, 1 + max(place for place, bone in enumerate(chain) if bone not in own)))
    return found


def _upright(legs: list[Leg], at_rest: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A rig has imported lying down if its legs hang along one level axis, at rest and in the take."""
    hips, ankles = [leg.joints[0] for leg in legs], [leg.sole[0] for leg in legs]
    downs = np.array([(paths[ankles] - paths[hips]).mean(axis=2) for paths in (at_rest, positions)])
    downs = (downs / np.maximum(np.linalg.norm(downs, axis=2, keepdims=True), 1e-30)).mean(axis=1)
    for up in np.vstack([np.eye(3)[:UP], -np.eye(3)[:UP]]):
        if (downs @ -up > HANGING).all():
            return Rotation.align_vectors([0, 0, 1], up)[0].as_matrix().round()
    return np.eye(3)


def _are_feet(legs: list[Leg], positions: np.ndarray, size: float) -> list[bool]:
    """Heights count from the lowest limb, level or along the slope that the body climbs."""
    hips = positions[[leg.joints[0] for leg in legs]].mean(axis=0)
    travel = hips[:, -1] - hips[:, 0]
    uphill = travel[UP] * travel[:UP] / max(travel[:UP] @ travel[:UP], size**2 / 4)
    found = np.zeros(len(legs), bool)
    for normal in (np.array([0, 0, 1.0]), np.append(-uphill, 1)):
        heights = np.array([(normal @ positions[leg.sole]).min(axis=0) for leg in legs])
        low, usual = np.percentile(heights - heights.min(axis=0), [FOOT_PERCENTILE, 50], axis=1) / size
        found |= (low < GROUND_HEIGHT) & (usual < HIGHEST_FOOT)
    return found.tolist()
