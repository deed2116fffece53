"""The travel and the turning of a body from one cycle to the next: take them out, or put them on its root.

A Cycles modifier adds the same offset in every cycle, so a loop can only travel in a straight line.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ...base.checks import CannotRun
from ...base.rotations import from_scipy, to_quaternions, to_scipy
from ...base.take import ABSENT, Property, Take
from ...rig.affine import ORIGIN, to_matrices
from ...rig.kinematics import inherits_fully, local_transforms
from ...rig.legs import UP, Leg
from ...rig.model import Rig
from ...rig.nodes import NO_NODE, Node, descendants
from ...rig.playback import Playback
from ...signal.reference import TRAVEL_SHARE

# Of the rig's size: less travel than this in a cycle is drift, and so is less of a climb. Empirical.
LEAST_TRAVEL, LEAST_CLIMB = 0.02, 0.025
# A location carries the body if it adds at least this share of the travel.
CARRIED_SHARE = 0.05
FLAT = 1e-6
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
    worlds = to_matrices(Playback(cycle, rig).source_worlds(np.arange(len(cycle.times))))
    nodes, angle = list(rig.nodes), 0.0
    children = [index for index, node in enumerate(nodes) if node.parent == root and node.armature != NO_NODE]
    # The children take the turn back, which constraints or partial inheritance would spoil.
    can_turn = all(inherits_fully(nodes[child]) and not nodes[child].connected for child in children)
    if can_turn and children and not rig.evaluate and not _turns(cycle, nodes[root]):
        angle = _heading(cycle, nodes, root, worlds, stride)
    pivot, angles = worlds[root, :, :3, ORIGIN].T, np.full(len(cycle.times), angle)
    turn = _rigid(angles, pivot - yawed(pivot, angles))
    path = _rigid(0 * angles, (stride[:, None] * _phases(cycle) - shift[:, None]) * (not in_place))
    changes = {root: path @ turn} | dict.fromkeys(children if angle else (), np.linalg.inv(turn))
    for index, change in changes.items():
        for name in ("location", "rotation")[: 1 + bool(angle)]:
            cycle, nodes[index] = _with_curves(cycle, nodes[index], name)
        values = cycle.values.astype(np.float64)
        basis = to_matrices(local_transforms([nodes[index]], values))[0]
        wanted = basis @ np.linalg.pinv(worlds[index]) @ change @ worlds[index]
        _pose(values, nodes[index], basis, wanted, moves=True, turns=bool(angle))
        cycle = replace(cycle, values=values.astype(np.float32))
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
    samples, values = np.arange(len(take.times)), take.values.astype(np.float64)
    worlds = to_matrices(Playback(take, rig).source_worlds(samples))
    bases = to_matrices(local_transforms(rig.nodes, values))
    wanted = _rigid(angles, yawed_path(centre, angles) - yawed(centre, angles))
    # By node: the map from where it was in the world to where it is now.
    changes = {NO_NODE: np.tile(np.eye(4), (len(samples), 1, 1))}
    for index, node in enumerate(rig.nodes):
        world, location, rotation = worlds[index], node.transform.location, node.transform.rotation
        changes[index] = changes[node.parent]
        if np.allclose(changes[index], wanted, atol=1e-6) or not len(node.rows):
            continue
        parent = changes[index] @ world @ np.linalg.pinv(bases[index])
        missing = np.linalg.pinv(parent) @ wanted @ world
        moves = _moves(values, location) and not node.connected
        follows = _turn_of(world) * np.sign(angles[0] - angles[-1]) > np.ptp(angles) / 4
        _pose(values, node, bases[index], missing, moves=moves, turns=follows and _moves(values, rotation))
        changes[index] = parent @ to_matrices(local_transforms([node], values))[0] @ np.linalg.pinv(world)
    return replace(take, values=values.astype(np.float32))


def _rigid(angles: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Matrices (samples, 4, 4) that turn about the vertical, and then move by `shifts` (3, samples)."""
    matrices = np.tile(np.eye(4), (len(angles), 1, 1))
    matrices[:, :3, :3] = Rotation.from_rotvec(angles[:, None] * np.eye(3)[UP]).as_matrix()
    matrices[:, :3, ORIGIN] = shifts.T
    return matrices


def _pose(
    values: np.ndarray, node: Node, basis: np.ndarray, wanted: np.ndarray, *, moves: bool, turns: bool
) -> None:
    """Change a node's curves in place, so that its local matrices go from `basis` to `wanted`."""
    location, rotation = node.transform.location, node.transform.rotation
    if moves:
        _assign(values, location, location.gather(values) + (wanted - basis)[:, :3, ORIGIN].T)
    if turns:
        local = Rotation.from_matrix(np.linalg.pinv(basis[:, :3, :3]) @ wanted[:, :3, :3])
        before = to_scipy(to_quaternions(rotation.kind, rotation.gather(values)))
        _assign(values, rotation, from_scipy(rotation.kind, before * local))


def _phases(cycle: Take) -> np.ndarray:
    return (cycle.times - cycle.times[0]) / np.ptp(cycle.times)


def _turns(take: Take, node: Node) -> bool:
    return _moves(take.values, node.transform.rotation)


def _turn_of(worlds: np.ndarray) -> float:
    """The angle about the vertical between the first and the last of some matrices."""
    turn = worlds[-1, :3, :3] @ np.linalg.pinv(worlds[0, :3, :3])
    return float(np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1]))


def _moves(values: np.ndarray, prop: Property) -> bool:
    return bool(np.ptp(values[prop.keyed], axis=1).max(initial=0) > FLAT)


def _assign(values: np.ndarray, prop: Property, components: np.ndarray) -> None:
    values[prop.keyed] = components[prop.rows != ABSENT]
