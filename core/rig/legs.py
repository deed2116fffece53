"""The limbs that can stand on something, and where their joints are."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, pairwise

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.arrays import in_blocks, spread_samples
from ..base.take import ABSENT, ChannelPath, Take
from .affine import ORIGIN
from .model import Rig, outline
from .nodes import NO_NODE, Node, Transform, body_hierarchy, descendants
from .playback import Playback
from .points import SKIN_PER_SIZE, Points, rig_size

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
# Poses from which the limbs are found.
SURVEY_SAMPLES = 60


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
        survey = spread_samples(len(take.times), SURVEY_SAMPLES)
        nodes, worlds = _with_real_tails(rig.nodes), self._playback.source_worlds(survey)
        self.size = size or rig_size(rig.nodes, worlds)
        points = Points(nodes, SKIN_PER_SIZE * self.size, 0.0)
        chains = _find_chains(nodes, points, points.locate(worlds), self.size)
        self.nodes = sorted({node for chain, _ in chains for node in chain})
        self._ends = np.array([np.c_[nodes[index].points, np.ones(2)] for index in self.nodes]).reshape(
            -1, 2, 4
        )
        positions = self._points_of(worlds)
        legs = [self._leg(chain, ankle, positions) for chain, ankle in chains]
        bones = [np.diff(positions[leg.joints + leg.sole], axis=0) for leg in legs]
        lengths = np.array([np.linalg.norm(steps, axis=1).sum(axis=0).mean() for steps in bones])
        twins = np.abs(lengths[:, None] - lengths) <= TWIN_LENGTH * lengths
        # A head or a tail is a limb without a twin.
        paired = twins.sum(axis=1) > 1
        self.legs = list(compress(legs, paired | ~paired.any()))
        self.upright = np.eye(3)  # turns the world so that the body's up is Z
        if legs:
            longest = list(compress(legs, twins[(lengths * paired).argmax()]))
            rests = np.array([node.rest for node in nodes])
            at_rest = self._points_of((worlds[[node.armature for node in nodes], ..., 0] @ rests)[..., None])
            self.upright = _upright(longest, at_rest, positions)
            feet = _are_feet(self.legs, self.upright @ positions, self.size)
            rest = self.upright @ at_rest[..., 0].T
            for number, (leg, foot) in enumerate(zip(self.legs, feet, strict=True)):
                sole = rest[:, leg.sole[:2][-1]] - rest[:, leg.sole[0]]
                self.legs[number] = replace(
                    leg, is_foot=foot, pitch=np.arctan2(sole[UP], np.hypot(*sole[:UP]))
                )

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
        hulls = {node: [ends] for node, ends in zip(self.nodes, self._ends, strict=True)}
        regions = [region for surface in self.rig.surfaces for region in surface.regions]
        for leg in self.legs:
            if skinned := [region for region in regions if region.node in leg.nodes]:
                # Bones can stick out of the skin.
                hulls |= {
                    node: [np.empty((0, 4))]
                    for node in leg.nodes
                    if leg.foot in {region.node for region in skinned}
                }
            for region in skinned:
                hulls[region.node].append(np.insert(outline(region.points), 3, 1, axis=1))
        found = np.empty((len(self.legs), len(samples)))
        for where, block in in_blocks(samples, len(self.rig.nodes)):
            rows = np.einsum("kf,nkcf->ncf", heights[:3, where], self._playback.source_worlds(block))
            for low, leg in zip(found, self.legs, strict=True):
                low[where] = np.vstack([np.vstack(hulls[node]) @ rows[node] for node in leg.nodes]).min(
                    axis=0
                )
        return found + heights[ORIGIN]

    def _points_of(self, worlds: np.ndarray) -> np.ndarray:
        return np.einsum("nkcf,npc->npkf", worlds[self.nodes], self._ends).reshape(-1, 3, worlds.shape[-1])

    def slopes(
        self, posed: Playback, rows: np.ndarray, samples: np.ndarray, positions: np.ndarray
    ) -> np.ndarray:
        """(samples, points, 3, rows): the change of the points at `positions`, per unit of each curve."""
        ends = np.concatenate([positions, np.ones_like(positions[:, :1])], axis=1).reshape(
            -1, 2, 4, len(samples)
        )
        motions = posed.columns_of(self.nodes, rows, samples)
        found = [
            np.einsum("rkcf,pcf->fpkr", motion, points) for motion, points in zip(motions, ends, strict=True)
        ]
        return np.concatenate(found, axis=1)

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


def find_body(take: Take, rig: Rig | None) -> Body | None:
    """None without bones."""
    has_bones = rig and any(node.armature != NO_NODE for node in rig.nodes)
    return Body(take, with_one_player(rig)) if rig and has_bones else None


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


def _with_real_tails(nodes: list[Node]) -> list[Node]:
    """A tail that only gives a direction is short. A file's joints have none, and importers make them up."""
    is_body = [node.is_body_bone for node in nodes]
    offsets = [node.offset[:3, ORIGIN] for node in compress(nodes, is_body) if is_body[node.parent]]
    aims_at_children = not offsets or np.abs(offsets)[:, 1].sum() >= np.linalg.norm(offsets, axis=1).sum() / 3
    found = []
    for node, body in zip(nodes, is_body, strict=True):
        if body and len(node.points) < 2:
            gap = np.linalg.norm(node.offset[:3, ORIGIN] + node.transform.location.defaults)
            node = replace(node, points=np.outer([0, STUB * gap], [0, 1, 0]))
        elif body:
            node = replace(node, points=node.points[:2] * (1 if aims_at_children else STUB))
        found.append(node)
    return found


def _find_extremities(
    nodes: list[Node], points: Points, positions: np.ndarray, size: float
) -> list[tuple[int, int]]:
    """The bones of feet and hands, each after the first bone of its limb."""
    on_bones = points.on_bones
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
            found.append((root, bone))
    return found


def _find_chains(
    nodes: list[Node], points: Points, positions: np.ndarray, size: float
) -> list[tuple[list[int], int]]:
    """Each limb's nodes from its root to its furthest tip, and where among them its foot or hand begins."""
    if not points.on_bones.any():
        return []
    nodes, chains = body_hierarchy(nodes), []
    ends = _find_extremities(nodes, points, positions, size)
    for root in sorted(dict(ends)):
        bones = np.array([bone for first, bone in ends if first == root])
        head = positions[points.node.searchsorted(root)]
        tails = positions[points.node.searchsorted(bones) + 1]
        tips = ~np.isin(bones, [nodes[bone].parent for bone in bones])
        chain = [int(bones[(np.linalg.norm(tails - head, axis=1).mean(axis=1) * tips).argmax()])]
        while chain[0] != root:
            chain.insert(0, nodes[chain[0]].parent)
        ankle = len(chain) - 1
        while ankle > 1 and chain[ankle - 1] in bones:
            ankle -= 1
        chains.append((chain, ankle))
    return chains


def _upright(legs: list[Leg], at_rest: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """A rig has imported lying down if its legs hang along one level axis, at rest and in the take."""
    downs = np.array(
        [
            [(paths[leg.sole[0]] - paths[leg.joints[0]]).mean(axis=1) for leg in legs]
            for paths in (at_rest, positions)
        ]
    )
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
