"""The travel and the turning of a body from one cycle to the next: take them out, or put them on its root.

A Cycles modifier adds the same offset in every cycle, so a loop can only travel in a straight line.
"""

from dataclasses import replace

import numpy as np

from ...base.checks import CannotRun
from ...base.take import ABSENT, Property, Take
from ...rig.affine import ORIGIN, compose, conjugate, invert, to_matrices
from ...rig.kinematics import carry, inherits_fully, local_transforms
from ...rig.legs import UP, Leg
from ...rig.model import Rig
from ...rig.nodes import NO_NODE, Node, descendants
from ...rig.playback import Playback
from ...signal.reference import FLAT, TRAVEL_SHARE, varies

# Of the rig's size: less travel than this in a cycle is drift, and so is less of a climb. Empirical.
LEAST_TRAVEL, LEAST_CLIMB = 0.02, 0.025
# A location carries the body if it adds at least this share of the travel.
CARRIED_SHARE = 0.05
# In radians: a body that travels within this of the way that it faces, or of sideways, goes exactly that way.
STRAIGHT_AHEAD = 0.35


def body_travel(positions: np.ndarray, size: float) -> np.ndarray:
    """From positions (points, 3, samples) in one cycle. A level walk gets no climb from a tilted floor."""
    centre = positions.mean(axis=0)
    travel = centre[:, -1] - centre[:, 0]
    lowest = positions[:, UP].min(axis=0)
    climb = min(abs(travel[UP]), abs(lowest[-1] - lowest[0]))
    travel[UP] *= climb > LEAST_CLIMB * size
    least = max(LEAST_TRAVEL * size, TRAVEL_SHARE * float(np.linalg.norm(np.ptp(centre, axis=1))))
    return travel * (np.linalg.norm(travel) > least)


class RootChannels:
    """The location curves that hold the travel: of an object, a root bone, the hips, or every IK control."""

    def __init__(self, cycle: Take, rig: Rig, travel: np.ndarray) -> None:
        playback, first = Playback(cycle, rig), np.array([0])
        values = cycle.values.astype(np.float64)
        changes = values[:, -1] - values[:, 0]
        start = playback.worlds(values, first)[:, :, ORIGIN, 0]

        def moved_by(rows: np.ndarray, amounts: np.ndarray | float) -> np.ndarray:
            """How far (nodes, 3) every node goes."""
            nudged = values[:, :1].copy()
            nudged[rows, 0] += amounts
            return playback.worlds(nudged, first)[:, :, ORIGIN, 0] - start

        reaches: dict[int, np.ndarray] = {}  # for each node with such curves: the nodes that it takes along
        rows, slopes, weights = [], [], []
        for index, node in enumerate(rig.nodes if travel.any() else ()):
            for location in (transform.location for transform in (node.transform, node.delta) if transform):
                moving = location.keyed[np.ptp(values[location.keyed], axis=1) > FLAT]
                length = float(np.linalg.norm(changes[moving]))
                if length <= TRAVEL_SHARE * np.linalg.norm(np.ptp(values[moving], axis=1)):
                    continue
                distances = np.linalg.norm(moved_by(moving, changes[moving]), axis=1)
                if distances[index] > CARRIED_SHARE * np.linalg.norm(travel):
                    reaches[index] = distances > distances[index] / 2
                    rows += moving.tolist()
                    slopes += [moved_by(row, length) / length for row in moving]
                    weights += [length] * len(moving)
        self.rows, self._weights = np.array(rows, np.intp), np.array(weights)
        self.offsets, self.travel = np.zeros(len(rows)), np.zeros(3)
        self.rig, self.nodes, self.start = rig, list(reaches), start
        if not reaches:
            return
        # Each of them that moves no other has to arrive at the same travel, or the limbs would part.
        effects, carried = np.stack(slopes, axis=-1), list(reaches)
        ends = [index for index in reaches if reaches[index][carried].sum() == 1] or carried
        self._slopes = effects[ends]
        main = max(ends, key=lambda index: reaches[index].sum())
        wanted = effects[main] @ changes[rows]
        wanted[UP] *= travel[UP] != 0
        self.offsets = changes[rows] + self.moving_by(wanted - self._slopes @ changes[rows])
        self.travel = effects[main] @ self.offsets

    def moving_by(self, distances: np.ndarray) -> np.ndarray:
        """The change of each row that moves the whole body by a vector, or each of its ends by its own."""
        wanted = np.broadcast_to(distances, self._slopes.shape[:2]).ravel()
        matrix = self._slopes.reshape(len(wanted), -1) * self._weights
        return self._weights * np.linalg.lstsq(matrix, wanted, rcond=1e-4)[0]

    def in_place(self, cycle: Take, shift: np.ndarray) -> Take:
        """Without its steady travel, and moved by a vector."""
        values = cycle.values.copy()
        if self.nodes:
            values[self.rows] += self.moving_by(shift)[:, None] - self.offsets[:, None] * _phases(cycle)
            values[self.rows, -1] = values[self.rows, 0]
        return replace(cycle, values=values)

    def centred(self, cycle: Take, hips: np.ndarray, origin: np.ndarray) -> Take:
        """In place: bones around their armature's origin, and an object around `origin`, at its height."""
        armatures = [self.rig.nodes[index].armature for index in self.nodes]
        shift = self.centring(cycle, hips, origin if NO_NODE in armatures else self.start[armatures[0]])
        shift[UP] = (origin[UP] - hips[UP, 0]) * (self.travel[UP] != 0)
        return self.in_place(cycle, shift)

    def centring(self, cycle: Take, hips: np.ndarray, home: np.ndarray) -> np.ndarray:
        """The shift that puts the path of the hips (3, samples) around a point, once it is in place."""
        return (home - (hips - self.travel[:, None] * _phases(cycle)).mean(axis=1)) * (np.arange(3) != UP)


def find_root(cycle: Take, rig: Rig, legs: list[Leg]) -> int:
    """The bone that is above all keyed bones and is not the hips, or else the armature object."""
    nodes, below = rig.nodes, descendants(rig.nodes)
    armature = nodes[legs[0].foot].armature if legs else max(node.armature for node in nodes)
    keyed = [index for index, node in enumerate(nodes) if node.armature == armature and len(node.rows)]
    for index, node in enumerate(nodes):
        is_hips = index in [nodes[leg.nodes[0]].parent for leg in legs] if legs else _turns(cycle, node)
        if node.parent == node.armature == armature and below[index, keyed].all() and not is_hips:
            return armature if _turns(cycle, nodes[armature]) else index
    return armature


def with_root_motion(
    channels: RootChannels, cycle: Take, root: int, hips: np.ndarray, stride: np.ndarray, in_place: bool
) -> tuple[Take, Rig]:
    """The root goes steadily along under the `hips` (3, samples), and faces their way."""
    rig, below = channels.rig, descendants(channels.rig.nodes)
    if apart := [index for index in channels.nodes if not (below[root, index] or below[index, root])]:
        left, moved = rig.nodes[apart[0]].place, rig.nodes[root].place
        raise CannotRun(f"{left} travels and is not under {moved}, so Root Motion would leave it behind")
    is_carried = channels.nodes and not below[channels.nodes, root].any()
    shift = channels.centring(cycle, hips, channels.start[root]) * bool(is_carried)
    cycle = channels.in_place(cycle, shift)
    worlds = Playback(cycle, rig).source_worlds(np.arange(len(cycle.times)))
    nodes, angle = list(rig.nodes), 0.0
    children = [index for index, node in enumerate(nodes) if node.parent == root and node.armature != NO_NODE]
    # The children take the turn back, which constraints or partial inheritance would spoil.
    can_turn = all(inherits_fully(nodes[child]) and not nodes[child].connected for child in children)
    if can_turn and children and not rig.evaluate and not _turns(cycle, nodes[root]):
        angle = _heading(cycle, nodes, root, to_matrices(worlds), stride)
    pivot, angles = worlds[root, :, ORIGIN], np.full(len(cycle.times), angle)
    turn = _rigid(angles, pivot - yawed(pivot, angles))
    path = _rigid(0 * angles, (stride[:, None] * _phases(cycle) - shift[:, None]) * (not in_place))
    changes = {root: compose(path, turn)} | dict.fromkeys(children if angle else (), invert(turn))
    for index, change in changes.items():
        for name in ("location", "rotation")[: 1 + bool(angle)]:
            cycle, nodes[index] = _with_curves(cycle, nodes[index], name)
        carry(nodes[index], cycle.values, worlds[index], change, turns=bool(angle))
    return cycle, Rig(nodes)


def _heading(cycle: Take, nodes: list[Node], root: int, worlds: np.ndarray, stride: np.ndarray) -> float:
    """The angle about the vertical by which the hips are turned from their rest pose under the root."""
    below = descendants(nodes)
    sizes = below.sum(axis=1) * [node.armature != NO_NODE and _turns(cycle, node) for node in nodes]
    hips = int((sizes * below[root]).argmax())
    at_rest = worlds[root, 0] @ np.linalg.inv(nodes[root].rest) @ nodes[hips].rest
    facing = _turn_of(np.array([at_rest, worlds[hips].mean(axis=0)])) if sizes[hips] else 0.0
    # Engines steer along the root's axes, and hips are seldom quite square to the travel.
    axis = max(worlds[root, 0, 0, :3] + 1j * worlds[root, 0, 1, :3], key=abs) * np.exp(1j * facing)
    skew = np.angle((complex(*stride[:UP]) / axis) ** 4) / 4
    angle = facing + skew * (abs(skew) < STRAIGHT_AHEAD)
    return float(angle * (abs(angle) > 1e-4))


def _with_curves(take: Take, node: Node, name: str) -> tuple[Take, Node]:
    """With a row for every component of the node's "location" or "rotation"."""
    prop: Property = getattr(node.transform, name)
    missing = prop.rows == ABSENT
    whole = replace(prop, rows=np.where(missing, len(take.curves) + missing.cumsum() - 1, prop.rows))
    others = [other for other in take.properties if not np.isin(other.keyed, prop.keyed).any()]
    values = np.vstack([take.values, prop.gather(take.values)[missing]], dtype=np.float32)
    curves = take.curves + (max(take.curves, key=lambda curve: len(curve.ranges)),) * missing.sum()
    node = replace(node, transform=replace(node.transform, **{name: whole}))
    return replace(take, values=values, curves=curves, properties=(*others, whole)), node


def headings(poses: np.ndarray) -> np.ndarray:
    """The angle about the vertical by which each pose (points, 3, samples) is turned from the mean pose.

    With the ground as the complex plane, that mean is the leading eigenvector of the poses' products.
    """
    plan = poses[:, 0] + 1j * poses[:, 1]
    mean = np.linalg.eigh(plan @ plan.conj().T)[1][:, -1]
    angles = np.unwrap(np.angle(mean.conj() @ plan))
    return angles - angles[0]


def yawed(vectors: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Vectors (..., 3, samples), each sample's turned about the vertical."""
    plan = (vectors[..., 0, :] + 1j * vectors[..., 1, :]) * np.exp(1j * angles)
    return np.stack([plan.real, plan.imag, vectors[..., UP, :]], axis=-2)


def yawed_path(path: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """A path (3, samples) from the same start, whose steps are turned."""
    steps = yawed(np.diff(path), (angles[1:] + angles[:-1]) / 2)
    return np.column_stack([path[:, 0], steps]).cumsum(axis=1)


def straightened(take: Take, rig: Rig, centre: np.ndarray, angles: np.ndarray) -> Take:
    """The take with the body turned by `angles` about its `centre`, which goes the way that it then faces.

    The highest nodes that travel or turn take the change, and pass what they cannot take to their children.
    """
    values, worlds = take.values.astype(np.float64), Playback(take, rig).source_worlds(np.arange(len(angles)))
    bases = local_transforms(rig.nodes, values)
    # By node: the map of the world that it still lacks, once it and those above it have changed.
    missing = {NO_NODE: _rigid(angles, yawed_path(centre, angles) - yawed(centre, angles))}
    for index, (node, world) in enumerate(zip(rig.nodes, worlds, strict=True)):
        missing[index] = missing[node.parent]
        if len(node.rows) and not np.allclose(missing[index], np.eye(3, 4)[..., None], atol=1e-6):
            moves = varies(values[node.transform.location.keyed]) and not node.connected
            follows = _turn_of(to_matrices(world)) * np.sign(angles[0] - angles[-1]) > np.ptp(angles) / 4
            carry(node, values, world, missing[index], moves=moves, turns=follows and _turns(take, node))
            back = compose(invert(local_transforms([node], values)[0]), bases[index])
            missing[index] = compose(conjugate(back, invert(world)), missing[index])
    return replace(take, values=values.astype(np.float32))


def _rigid(angles: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Affine maps that turn about the vertical, and then move by `shifts` (3, samples)."""
    return np.stack([*(yawed(np.outer(axis, np.ones(len(angles))), angles) for axis in np.eye(3)), shifts], 1)


def _phases(cycle: Take) -> np.ndarray:
    return (cycle.times - cycle.times[0]) / np.ptp(cycle.times)


def _turns(take: Take, node: Node) -> bool:
    return varies(take.values[node.transform.rotation.keyed])


def _turn_of(worlds: np.ndarray) -> float:
    """The angle about the vertical between the first and the last of some matrices."""
    turn = worlds[-1, :3, :3] @ np.linalg.pinv(worlds[0, :3, :3])
    return float(np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1]))
