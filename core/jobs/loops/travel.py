"""The travel and the turning of a body from one cycle to the next, and how to take them out.

A Cycles modifier adds the same offset in every cycle, so a loop can only travel in a straight line.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ...base.rotations import from_scipy, to_quaternions, to_scipy
from ...base.take import ABSENT, Property, Take
from ...rig.affine import ORIGIN, to_matrices
from ...rig.kinematics import local_transforms
from ...rig.legs import UP
from ...rig.model import Rig
from ...rig.nodes import NO_NODE
from ...rig.playback import Playback
from ...signal.reference import TRAVEL_SHARE

# Of the rig's size: less travel than this in a cycle is drift, and so is less of a climb. Empirical.
LEAST_TRAVEL, LEAST_CLIMB = 0.02, 0.025
# A location carries the body if it adds at least this share of the travel.
CARRIED_SHARE = 0.05
FLAT = 1e-6


def body_travel(positions: np.ndarray, size: float) -> np.ndarray:
    """From positions (points, 3, samples) in one cycle. A level walk gets no climb from a tilted floor."""
    centre = positions.mean(axis=0)
    travel = centre[:, -1] - centre[:, 0]
    lowest = positions[:, UP].min(axis=0)
    climb = min(abs(travel[UP]), abs(lowest[-1] - lowest[0]))
    travel[UP] *= climb > LEAST_CLIMB * size
    least = max(LEAST_TRAVEL * size, TRAVEL_SHARE * float(np.linalg.norm(np.ptp(centre, axis=1))))
    return travel * (np.linalg.norm(travel) > least)


class Carriers:
    """Travel can be on an object, a root bone or the hips, shared among them, or on every IK control."""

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

        reaches: dict[int, np.ndarray] = {}  # by carrier: the nodes that it takes along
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
        self.on_bones = all(rig.nodes[index].armature != NO_NODE for index in reaches)
        if not reaches:
            return
        # Each carrier that carries no other has to arrive at the same travel, or the limbs would part.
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
    wanted = np.tile(np.eye(4), (len(samples), 1, 1))
    wanted[:, :3, :3] = Rotation.from_rotvec(angles[:, None] * np.eye(3)[UP]).as_matrix()
    wanted[:, :3, ORIGIN] = (yawed_path(centre, angles) - yawed(centre, angles)).T
    # By node: the map from where it was in the world to where it is now.
    changes = {NO_NODE: np.tile(np.eye(4), (len(samples), 1, 1))}
    for index, node in enumerate(rig.nodes):
        world, location, rotation = worlds[index], node.transform.location, node.transform.rotation
        changes[index] = changes[node.parent]
        if np.allclose(changes[index], wanted, atol=1e-6) or not len(node.rows):
            continue
        parent = changes[index] @ world @ np.linalg.pinv(bases[index])
        missing = np.linalg.pinv(parent) @ wanted @ world
        if _moves(values, location) and not node.connected:
            shift = missing[:, :3, ORIGIN] - bases[index][:, :3, ORIGIN]
            _assign(values, location, location.gather(values) + shift.T)
        if (
            _moves(values, rotation)
            and _turn_of(world) * np.sign(angles[0] - angles[-1]) > np.ptp(angles) / 4
        ):
            local = Rotation.from_matrix(np.linalg.pinv(bases[index][:, :3, :3]) @ missing[:, :3, :3])
            before = to_scipy(to_quaternions(rotation.kind, rotation.gather(values)))
            _assign(values, rotation, from_scipy(rotation.kind, before * local))
        changes[index] = parent @ to_matrices(local_transforms([node], values))[0] @ np.linalg.pinv(world)
    return replace(take, values=values.astype(np.float32))


def _turn_of(worlds: np.ndarray) -> float:
    """The angle about the vertical between the first and the last of some matrices."""
    turn = worlds[-1, :3, :3] @ np.linalg.pinv(worlds[0, :3, :3])
    return float(np.arctan2(turn[1, 0] - turn[0, 1], turn[0, 0] + turn[1, 1]))


def _moves(values: np.ndarray, prop: Property) -> bool:
    return bool(np.ptp(values[prop.keyed], axis=1).max(initial=0) > FLAT)


def _assign(values: np.ndarray, prop: Property, components: np.ndarray) -> None:
    values[prop.keyed] = components[prop.rows != ABSENT]
