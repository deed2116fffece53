"""Forward kinematics on arrays, for objects and bones as Blender evaluates them without constraints."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .rotations import to_matrices
from .take import ABSENT, Place, Property

NO_NODE = -1
# A scale of zero would make matrices singular; this one looks the same.
LEAST_SCALE = 1e-9
# The step of the finite differences that give slopes.
NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Transform:
    location: Property
    rotation: Property
    scale: Property


@dataclass(frozen=True, eq=False)
class Node:
    """An object or a bone. Its parent and its armature come before it in the skeleton."""

    place: Place
    parent: int
    offset: np.ndarray  # (4, 4): its rest position in its parent's space
    transform: Transform
    delta: Transform | None = None
    armature: int = NO_NODE  # for a bone
    connected: bool = False
    inherit_rotation: bool = True
    inherit_scale: str = "FULL"
    local_location: bool = True
    rest: np.ndarray = field(default_factory=lambda: np.eye(4))  # for a bone, in its armature's space
    points: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # that count, in its own space
    aims: bool = False  # its direction counts too, as a camera's does
    size: float = 0.0  # of an object at rest, in its own space

    @cached_property
    def rows(self) -> np.ndarray:
        parts = [part for each in (self.transform, self.delta) if each for part in vars(each).values()]
        return np.concatenate([part.keyed for part in parts])


def world_matrices(nodes: list[Node], values: np.ndarray) -> np.ndarray:
    """Matrices (nodes, frames, 4, 4) from the take's values (curves, frames)."""
    return poses_and_worlds(nodes, values)[1]


def poses_and_worlds(nodes: list[Node], values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each node's matrix in its armature's space (an object's in the world), and in the world."""
    poses, worlds = np.empty((2, len(nodes), values.shape[1], 4, 4))
    for index, basis in enumerate(_bases(nodes, values)):
        poses[index], worlds[index] = _placed(nodes, index, basis, poses, worlds)
    return poses, worlds


def motions(nodes: list[Node], values: np.ndarray) -> np.ndarray:
    """Per unit of each curve, the map (curves, 3, 4, frames) from a point below it to that point's change."""
    poses, worlds = poses_and_worlds(nodes, values)
    inverses = _affine_inverses(worlds) / NUDGE
    result = np.zeros((len(values), 3, 4, values.shape[1]), np.float32)
    owners = np.repeat(np.arange(len(nodes)), [len(node.rows) for node in nodes])
    nudged = _bases([nodes[index] for index in owners], values, np.concatenate([node.rows for node in nodes]))
    for index in np.unique(owners):
        change = _placed(nodes, index, nudged[owners == index], poses, worlds)[1] - worlds[index]
        result[nodes[index].rows] = (change[..., :3, :] @ inverses[index]).transpose(0, 2, 3, 1)
    return result


def _affine_inverses(matrices: np.ndarray) -> np.ndarray:
    """By cross products, which for many small matrices is several times as fast as LAPACK."""
    x, y, z, origin = np.ascontiguousarray(np.moveaxis(matrices[..., :3, :], (-1, -2), (0, 1)))
    rows = np.array([np.cross(*pair, axis=0) for pair in ((y, z), (z, x), (x, y))])
    rows /= (rows[0] * x).sum(axis=0)
    inverses = np.zeros_like(matrices)
    inverses[..., :3, :3] = np.moveaxis(rows, (0, 1), (-2, -1))
    inverses[..., :3, 3], inverses[..., 3, 3] = -np.moveaxis((rows * origin).sum(axis=1), 0, -1), 1
    return inverses


def _placed(
    nodes: list[Node], index: int, basis: np.ndarray, poses: np.ndarray, worlds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One node's pose and world matrix, from its own transform (..., frames, 4, 4) and earlier nodes."""
    node = nodes[index]
    if node.armature == NO_NODE:
        world = (node.offset if node.parent == NO_NODE else worlds[node.parent] @ node.offset) @ basis
        return world, world
    parent = None if node.parent == node.armature else poses[node.parent]
    if node.local_location and (parent is None or (node.inherit_rotation and node.inherit_scale == "FULL")):
        pose = (node.offset if parent is None else parent @ node.offset) @ basis
    else:
        pose = _partly_inherited(node, nodes[node.parent], parent, basis)
    return pose, worlds[node.armature] @ pose


def _bases(nodes: list[Node], values: np.ndarray, nudged: np.ndarray | None = None) -> np.ndarray:
    """The nodes' own transforms (nodes, frames, 4, 4), each with its curve in `nudged` raised a little."""
    bases = np.zeros((len(nodes), values.shape[1], 4, 4))
    bases[..., 3, 3] = 1
    kinds = [(node.transform.rotation.kind, node.delta is not None, node.connected) for node in nodes]
    for kind in dict.fromkeys(kinds):
        alike = [index for index, own in enumerate(kinds) if own == kind]
        own_nudged = None if nudged is None else nudged[alike]
        location, rotation, scale = _parts([nodes[index].transform for index in alike], values, own_nudged)
        if deltas := [delta for index in alike if (delta := nodes[index].delta)]:
            shift, turn, stretch = _parts(deltas, values, own_nudged)
            location, rotation, scale = location + shift, turn @ rotation, scale * stretch
        bases[alike, :, :3, :3] = (
            rotation * np.where(np.abs(scale) < LEAST_SCALE, LEAST_SCALE, scale)[..., None, :]
        )
        bases[alike, :, :3, 3] = 0 if nodes[alike[0]].connected else location
    return bases


def _parts(
    transforms: list[Transform], values: np.ndarray, nudged: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Locations, rotation matrices and scales, with transforms and frames on the first two axes."""

    def gather(properties: list[Property]) -> np.ndarray:
        rows, defaults = (
            np.array([each.rows for each in properties]).T,
            np.array([each.defaults for each in properties]).T,
        )
        if (rows == ABSENT).all():
            return defaults[..., None]
        gathered = np.where(rows[..., None] == ABSENT, defaults[..., None], values[rows])
        return gathered if nudged is None else gathered + NUDGE * (rows == nudged)[..., None]

    rotation = to_matrices(transforms[0].rotation.kind, gather([each.rotation for each in transforms]))
    location, scale = (
        gather([each.location for each in transforms]),
        gather([each.scale for each in transforms]),
    )
    return location.transpose(1, 2, 0), rotation, scale.transpose(1, 2, 0)


def _partly_inherited(
    node: Node, parent_node: Node, parent: np.ndarray | None, basis: np.ndarray
) -> np.ndarray:
    """A bone that takes its orientation, its scale or the axes of its location from elsewhere."""
    if parent is None:
        parent, frame, after = np.eye(4), node.offset[:3, :3], np.ones(3)
    else:
        frame, after = _inherited_frame(node, parent_node.rest[:3, :3], parent[..., :3, :3])
    at_rest = parent @ node.offset
    axes = at_rest[..., :3, :3] if node.local_location else parent[..., :3, :3]
    pose = basis.copy()
    pose[..., :3, :3] = frame @ basis[..., :3, :3] * after[..., None, :]
    pose[..., :3, 3] = at_rest[..., :3, 3] + (axes @ basis[..., :3, 3:])[..., 0]
    return pose


def _inherited_frame(
    node: Node, parent_rest: np.ndarray, parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The axes that a bone's own transform starts from, and the scale applied after it."""
    mode, after = node.inherit_scale, np.ones(3)
    lengths = np.linalg.norm(parent, axis=-2)
    volume = np.abs(np.linalg.det(parent))[..., None]
    unsheared_lengths = lengths * np.cbrt(volume / lengths.prod(axis=-1, keepdims=True))
    if node.inherit_rotation:
        frame = parent
        if mode in ("NONE", "AVERAGE", "ALIGNED"):
            frame = _unsheared(parent)
            frame = frame / np.linalg.norm(frame, axis=-2, keepdims=True)
        elif mode == "NONE_LEGACY":
            frame = parent / lengths[..., None, :]
        if mode == "ALIGNED":
            after = np.linalg.norm(_unsheared(parent), axis=-2)
    else:
        scale = {"FULL": lengths, "FIX_SHEAR": unsheared_lengths}.get(mode, after)
        frame = parent_rest * scale[..., None, :]
        if mode == "ALIGNED":
            after = unsheared_lengths
    if mode == "AVERAGE":
        frame = frame * np.cbrt(volume)[..., None]
    frame = frame @ node.offset[:3, :3]
    return (_unsheared(frame) if mode == "FIX_SHEAR" else frame), after


def _unsheared(matrices: np.ndarray) -> np.ndarray:
    """Perpendicular axes with the same Y and the same volume. X and Z turn by equal angles."""
    x, y, z = np.moveaxis(matrices, -1, 0)

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first * second).sum(axis=-1, keepdims=True)

    x, z = (axis - y * dot(axis, y) / dot(y, y) for axis in (x, z))
    x_length, z_length = np.sqrt(dot(x, x)), np.sqrt(dot(z, z))
    x, z = x / x_length, z / z_length
    between, across = (axis / np.sqrt(2 * dot(axis, axis)) for axis in (x + z, x - z))
    area = np.sqrt(np.sqrt(np.maximum(1 - dot(x, z) ** 2, 0)))
    return np.stack([(between + across) * x_length * area, y, (between - across) * z_length * area], axis=-1)


def descendants(nodes: list[Node]) -> np.ndarray:
    """A matrix that is true where the node of the column is that of the row, or below it."""
    below = np.eye(len(nodes), dtype=bool)
    for index, node in enumerate(nodes):
        if node.parent != NO_NODE:
            below[:, index] |= below[:, node.parent]
    return below
