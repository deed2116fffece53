"""Walks that turn: compare their poses whatever way they face, and straighten the cycle.

A Cycles modifier adds the same offset in every cycle, so a loop can only travel in a straight line.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..preprocess.contacts import UP
from ..rotations import from_scipy, to_quaternions, to_scipy
from ..skeleton.affine import ORIGIN, to_matrices
from ..skeleton.kinematics import local_transforms
from ..skeleton.nodes import NO_NODE
from ..skeleton.playback import Playback
from ..skeleton.rig import Rig
from ..take import ABSENT, Property, Take
from .travel import FLAT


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
