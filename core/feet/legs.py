"""The limbs that can stand on something, and where their joints are."""

from dataclasses import dataclass, replace
from itertools import compress, pairwise

import numpy as np

from ..metrics.world import WorldMetric
from ..preprocess.contacts import GROUND_HEIGHT, UP, find_extremities
from ..skeleton.affine import ORIGIN
from ..skeleton.nodes import NO_NODE, Node
from ..skeleton.playback import Rig
from ..skeleton.points import Points
from ..take import ABSENT, ChannelPath, Take

# Of the rig's size: points of a foot that are nearer to each other than this count as one.
SAME_POINT = 0.02
# Both bones at a knee have at least this share of the leg's length. A joint that never bends by this sine
# only splits a bone for twisting.
KNEE_BONE, LEAST_BEND = 0.2, 0.05
# The share of its length that a made-up tail keeps.
STUB = 0.04
# A foot is the lowest limb, or nearly so, for this percentage of the time at least. Empirical, on gallops.
FOOT_PERCENTILE = 20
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

    def knee_mix(self, knee: tuple[int, int, int], positions: np.ndarray) -> np.ndarray:
        """The weights of a knee's three points whose sum is its offset from the line from hip to ankle."""
        upper, lower = np.linalg.norm(np.diff(positions[list(knee), :, 0], axis=0), axis=1)
        return np.array([-lower, upper + lower, -upper]) / (upper + lower)


class Body:
    """A rig, reduced to the heads and tails of its limbs' bones."""

    def __init__(self, take: Take, rig: Rig) -> None:
        self.take, self.rig = take, rig
        nodes = _with_short_tails(rig.nodes)
        survey = np.unique(np.linspace(0, len(take.times) - 1, SURVEY_SAMPLES).astype(np.intp))
        whole = world_metric(take, replace(rig, nodes=nodes))
        positions, self.size = whole.source_positions(survey), whole.size
        chains = _find_chains(nodes, whole.points, positions, self.size)
        self.nodes = sorted({node for chain, _ in chains for node in chain})
        kept = [
            node if index in self.nodes else replace(node, points=node.points[:0], aims=False)
            for index, node in enumerate(nodes)
        ]
        self._limbs = replace(rig, nodes=kept)
        positions = positions[self._ends(whole.points)]
        self.legs = [self._leg(chain, ankle, positions) for chain, ankle in chains]
        if self.legs:
            feet = _are_feet(self.legs, positions, self.size)
            self.legs = [replace(leg, is_foot=foot) for leg, foot in zip(self.legs, feet, strict=True)]
        # (curves, nodes): which curves can move which nodes.
        self.moves = np.zeros((len(take.curves), len(nodes)), bool)
        self.moves[np.ix_(whole.rows, whole.points.nodes)] = whole.moves

    def posed(self, values: np.ndarray) -> WorldMetric:
        """The limbs' metric about other values of the take."""
        return world_metric(replace(self.take, values=values), self._limbs)

    def locate(self, posed: WorldMetric, samples: np.ndarray) -> np.ndarray:
        """Positions (points, 3, samples)."""
        return posed.source_positions(samples)[self._ends(posed.points)]

    def slopes(self, posed: WorldMetric, blocks: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """(samples, points, 3, curves): the points' change per unit of each curve in `blocks`."""
        jacobian, ends = posed.jacobian(blocks, samples), self._ends(posed.points)
        curves = np.argwhere(blocks != ABSENT)
        found = np.empty((len(samples), len(ends), 3, len(curves)))
        for column, curve in enumerate(curves):
            change = np.zeros((*blocks.shape, len(samples)), np.float32)
            change[tuple(curve)] = 1
            found[..., column] = jacobian.apply(change)[ends].transpose(2, 0, 1)
        return found

    def _ends(self, points: Points) -> np.ndarray:
        return (points.node.searchsorted(self.nodes)[:, None] + np.arange(2)).ravel()

    def _leg(self, chain: list[int], ankle: int, positions: np.ndarray) -> Leg:
        points = [2 * self.nodes.index(node) for node in chain]
        points.append(points[-1] + 1)

        def length(first: int, second: int) -> float:
            return float(np.median(np.linalg.norm(positions[first] - positions[second], axis=0)))

        def spaced(some: list[int]) -> list[int]:
            kept = some[:1]
            for point in some[1:]:
                kept += [point] * (length(point, kept[-1]) > SAME_POINT * self.size)
            return kept

        def bends(above: int, joint: int, below: int) -> bool:
            bones = positions[joint] - positions[above], positions[below] - positions[joint]
            area = np.linalg.norm(np.cross(*bones, axis=0), axis=0).max()
            return bool(area > LEAST_BEND * length(above, joint) * length(joint, below))

        # A leg may end in its shin, whose tail then is all of its foot.
        ankle += length(points[ankle], points[-1]) > 2 * GROUND_HEIGHT * self.size and ankle == len(chain) - 1
        line = spaced(points)
        line = [line[0], *(trio[1] for trio in _trios(line) if bends(*trio)), line[-1]]
        joints = spaced(points[: ankle + 1])
        shortest = KNEE_BONE * sum(length(*pair) for pair in pairwise(line))
        knees = [
            trio
            for trio in _trios(line)
            if min(length(*trio[:2]), length(*trio[1:])) > shortest
        ]
        sole = spaced(points[ankle:])
        foot = chain[min(ankle, len(chain) - 1)]
        return Leg(self.rig.nodes[foot].place, chain, foot, joints, sole, points[-1], knees, False)


def world_metric(take: Take, rig: Rig) -> WorldMetric:
    """With a bound of one, so that its residuals and Jacobians are in world units."""
    return WorldMetric(take, rig, 1.0, skin_distance=0.0, max_angle=1.0, contact_factor=None)


def _trios(points: list[int]) -> list[tuple[int, int, int]]:
    return list(zip(points, points[1:], points[2:], strict=False))


def _with_short_tails(nodes: list[Node]) -> list[Node]:
    """Importers make up the lengths of bones, and some their directions too.

    No tail is left much further out than the joints beside it. Where bones do not point at their children,
    tails shrink until they only mark a direction.
    """
    offsets = np.array([node.offset[:3, ORIGIN] for node in nodes])
    gaps = np.linalg.norm(offsets, axis=1)
    is_bone = np.array([node.armature != NO_NODE for node in nodes])
    is_child = is_bone & np.array([node.parent != node.armature for node in nodes])
    longest = 2 * gaps
    np.maximum.at(longest, [node.parent for node in compress(nodes, is_child)], gaps[is_child])
    if np.abs(offsets[is_child, 1]).sum() < gaps[is_child].sum() / 3:
        longest *= STUB
    return [
        replace(node, points=node.points[:2] * min(1, limit / max(np.linalg.norm(node.points[1]), 1e-30)))
        if bone and len(node.points)
        else node
        for node, bone, limit in zip(nodes, is_bone, longest, strict=True)
    ]


def _find_chains(
    nodes: list[Node], points: Points, positions: np.ndarray, size: float
) -> list[tuple[list[int], int]]:
    """Each limb's nodes from its root to its furthest tip, and where among them its foot or hand begins."""
    on_bones = np.array([node.armature != NO_NODE for node in nodes])[points.node] & points.is_position
    if not on_bones.any():
        return []
    ends = find_extremities(nodes, points, positions, on_bones, size)
    chains = []
    for root in np.unique(ends.limb_roots):
        bones = np.unique(points.node[ends.points[ends.limb_roots == root]])
        tails = positions[points.node.searchsorted(bones) + 1]
        tips = ~np.isin(bones, [nodes[bone].parent for bone in bones])
        chain = [int(bones[(np.linalg.norm(tails - positions[root], axis=1).mean(axis=1) * tips).argmax()])]
        while chain[0] != points.node[root]:
            chain.insert(0, nodes[chain[0]].parent)
        ankle = len(chain) - 1
        while ankle > 1 and chain[ankle - 1] in bones:
            ankle -= 1
        chains.append((chain, ankle))
    return chains


def _are_feet(legs: list[Leg], positions: np.ndarray, size: float) -> list[bool]:
    """Heights count from the lowest limb, level or along the slope that the body climbs."""
    hips = positions[[leg.joints[0] for leg in legs]].mean(axis=0)
    travel = hips[:, -1] - hips[:, 0]
    uphill = travel[UP] * travel[:UP] / max(travel[:UP] @ travel[:UP], size**2 / 4)
    found = np.zeros(len(legs), bool)
    for normal in (np.array([0, 0, 1.0]), np.append(-uphill, 1)):
        heights = np.array([(normal @ positions[leg.sole]).min(axis=0) for leg in legs])
        found |= np.percentile(heights - heights.min(axis=0), FOOT_PERCENTILE, axis=1) < GROUND_HEIGHT * size
    return found.tolist()
