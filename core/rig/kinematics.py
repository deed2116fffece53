"""Forward kinematics and their derivatives. Matrices are affine maps (..., 3, 4, frames)."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..base.rotations import continuous, from_scipy, to_matrices, to_quaternions, to_scipy
from ..base.take import ABSENT, Property
from . import affine
from .nodes import NO_NODE, Node, Transform

# A scale of zero would make matrices singular; this one looks the same.
LEAST_SCALE = 1e-9
# The step of the finite differences that give slopes.
NUDGE = 1e-5
# Up to this many frames, a whole level of the hierarchy is composed at once.
FEW_FRAMES = 300


def inherits_fully(node: Node) -> bool:
    if node.parent == node.armature:
        return node.local_location
    return node.local_location and node.inherit_rotation and node.inherit_scale == "FULL"


def _inherited_frame(
    node: Node, parent_rest: np.ndarray, parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The axes that a bone's own transform starts from, and the scale applied after it."""
    mode, post_scale = node.inherit_scale, np.ones(3)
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
            post_scale = np.linalg.norm(_unsheared(parent), axis=-2)
    else:
        scale = {"FULL": lengths, "FIX_SHEAR": unsheared_lengths}.get(mode, post_scale)
        frame = parent_rest * scale[..., None, :]
        if mode == "ALIGNED":
            post_scale = unsheared_lengths
    if mode == "AVERAGE":
        frame = frame * np.cbrt(volume)[..., None]
    frame = frame @ node.offset[:3, :3]
    return (_unsheared(frame) if mode == "FIX_SHEAR" else frame), post_scale


def _unsheared(matrices: np.ndarray) -> np.ndarray:
    """Perpendicular axes with the same Y and the same volume. X and Z turn by equal angles."""
    x, y, z = np.moveaxis(matrices, -1, 0)

    def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first * second).sum(axis=-1, keepdims=True)

    x, z = (axis - y * dot(axis, y) / dot(y, y) for axis in (x, z))
    x_length, z_length = np.sqrt(dot(x, x)), np.sqrt(dot(z, z))
    x, z = x / x_length, z / z_length
    middle, across = (axis / np.sqrt(2 * dot(axis, axis)) for axis in (x + z, x - z))
    area = np.sqrt(np.sqrt(np.maximum(1 - dot(x, z) ** 2, 0)))
    return np.stack([(middle + across) * x_length * area, y, (middle - across) * z_length * area], axis=-1)


def world_matrices(nodes: list[Node], values: np.ndarray) -> np.ndarray:
    """Each node's matrix in the world, from the take's values (curves, frames)."""
    worlds = local_transforms(nodes, values)
    if worlds.shape[-1] > FEW_FRAMES or not all(map(inherits_fully, nodes)):
        for index, basis in enumerate(worlds):
            worlds[index] = _placed(nodes, index, basis, worlds)
        return worlds
    # On few frames the calls cost more than the arithmetic, so each level of the hierarchy is one call.
    offsets = np.array([node.offset[:3] for node in nodes])
    worlds = (offsets[..., :3] @ worlds.reshape(len(nodes), 3, -1)).reshape(worlds.shape)
    worlds[:, :, affine.ORIGIN] += offsets[..., 3:]
    parents = np.array([node.parent for node in nodes])
    is_placed = np.append(parents == NO_NODE, False)
    while len(level := np.flatnonzero(is_placed[parents] & ~is_placed[:-1])):
        worlds[level], is_placed[level] = affine.compose(worlds[parents[level]], worlds[level]), True
    return worlds


def carry(
    node: Node, values: np.ndarray, world: np.ndarray, maps: np.ndarray, *, moves: bool = True, turns: bool
) -> None:
    """Change a node's curves in `values`, so that it goes from `world` to where some maps take that."""
    location, rotation = node.transform.location, node.transform.rotation
    change = affine.conjugate(maps, world)
    if moves:
        (basis,) = local_transforms([node], values)
        steps = (affine.compose(basis, change) - basis)[:, affine.ORIGIN]
        values[location.keyed] += steps[location.rows != ABSENT]
    if turns:
        kind, before = rotation.kind, rotation.gather(values)
        turn = Rotation.from_matrix(change[:, : affine.ORIGIN].transpose(2, 0, 1))
        after = from_scipy(kind, to_scipy(to_quaternions(kind, before)) * turn)
        values[rotation.keyed] = continuous(kind, np.c_[before[:, 0], after])[rotation.rows != ABSENT, 1:]


def jacobian_columns(
    nodes: list[Node], values: np.ndarray, worlds: np.ndarray, constrained: bool = False
) -> np.ndarray:
    """(curves, 3, 4, frames): the affine map from a point below each curve's node to its derivative.

    `worlds` must come from the same `values`. If they are `constrained`, the map is that of the node before
    its own constraints.
    """
    result = np.zeros((len(values), *worlds.shape[1:]), np.float32)
    owners = np.repeat(np.arange(len(nodes)), [len(node.rows) for node in nodes])
    keyed = np.unique(owners)
    if not len(keyed):
        return result
    placed, rows = worlds[keyed], np.concatenate([node.rows for node in nodes])
    if constrained:
        bases = local_transforms([nodes[index] for index in keyed], values)
        placed = np.array([_placed(nodes, *pair, worlds) for pair in zip(keyed, bases, strict=True)])
    nudged = local_transforms([nodes[index] for index in owners], values, rows)
    for index, world, inverse in zip(keyed, placed, affine.invert(placed), strict=True):
        change = _placed(nodes, index, nudged[owners == index], worlds) - world
        result[nodes[index].rows] = affine.compose(change, inverse) / NUDGE
    return result


def _placed(nodes: list[Node], index: int, basis: np.ndarray, worlds: np.ndarray) -> np.ndarray:
    """One node's world matrix, from its own transform and those of earlier nodes."""
    node = nodes[index]
    if inherits_fully(node):
        local = affine.compose(node.offset[:3, :, None], basis)
        return local if node.parent == NO_NODE else affine.compose(worlds[node.parent], local)
    # Inherit Rotation or Local Location is off, or Inherit Scale is not Full. This is in armature space.
    armature, pose = worlds[node.armature], affine.to_matrices(basis)
    parent, frame, post_scale = np.eye(4), node.offset[:3, :3], np.ones(3)
    if node.parent != node.armature:
        parent = affine.to_matrices(affine.compose(affine.invert(armature), worlds[node.parent]))
        frame, post_scale = _inherited_frame(node, nodes[node.parent].rest[:3, :3], parent[..., :3, :3])
    at_rest = parent @ node.offset
    axes = at_rest[..., :3, :3] if node.local_location else parent[..., :3, :3]
    pose[..., :3, :3] = frame @ pose[..., :3, :3] * post_scale[..., None, :]
    pose[..., :3, 3] = at_rest[..., :3, 3] + (axes @ pose[..., :3, 3:])[..., 0]
    return affine.compose(armature, affine.from_matrices(pose))


def local_transforms(nodes: list[Node], values: np.ndarray, nudged: np.ndarray | None = None) -> np.ndarray:
    """The nodes' own transforms, each with its curve in `nudged` raised a little."""
    bases = np.empty((len(nodes), 3, 4, values.shape[1]))
    kinds = [(node.transform.rotation.kind, node.delta is not None, node.connected) for node in nodes]
    for kind in dict.fromkeys(kinds):
        alike = [index for index, other in enumerate(kinds) if other == kind]
        rows = None if nudged is None else nudged[alike]
        location, rotation, scale = _parts([nodes[index].transform for index in alike], values, rows)
        if deltas := [delta for index in alike if (delta := nodes[index].delta)]:
            shift, turn, stretch = _parts(deltas, values, rows)
            location, scale = location + shift, scale * stretch
            rotation = np.einsum("ijnf,jknf->iknf", turn, rotation)
        axes = rotation * np.where(np.abs(scale) < LEAST_SCALE, LEAST_SCALE, scale)
        bases[alike, :, : affine.ORIGIN] = axes.transpose(2, 0, 1, 3)
        bases[alike, :, affine.ORIGIN] = 0 if nodes[alike[0]].connected else location.swapaxes(0, 1)
    return bases


def _parts(
    transforms: list[Transform], values: np.ndarray, nudged: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Locations, rotation matrices and scales, with transforms and frames on the last two axes."""

    def gather(properties: tuple[Property, ...]) -> np.ndarray:
        rows = np.array([prop.rows for prop in properties]).T
        defaults = np.array([prop.defaults for prop in properties]).T[..., None]
        if (rows == ABSENT).all():
            return defaults
        gathered = np.where(rows[..., None] == ABSENT, defaults, values[rows])
        return gathered if nudged is None else gathered + NUDGE * (rows == nudged)[..., None]

    locations, rotations, scales = zip(*(vars(each).values() for each in transforms), strict=True)
    return gather(locations), to_matrices(rotations[0].kind, gather(rotations)), gather(scales)
