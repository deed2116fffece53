"""Blender's options for what a bone takes from its parent, on matrices (..., 4, 4) in armature space."""

import numpy as np

from .nodes import Node


def inherits_fully(node: Node) -> bool:
    if node.parent == node.armature:
        return node.local_location
    return node.local_location and node.inherit_rotation and node.inherit_scale == "FULL"


def partly_inherited(
    node: Node, parent_node: Node, parent: np.ndarray | None, basis: np.ndarray
) -> np.ndarray:
    """The pose of a bone with Inherit Rotation or Local Location off, or Inherit Scale other than Full."""
    if parent is None:
        parent, frame, post_scale = np.eye(4), node.offset[:3, :3], np.ones(3)
    else:
        frame, post_scale = _inherited_frame(node, parent_node.rest[:3, :3], parent[..., :3, :3])
    at_rest = parent @ node.offset
    axes = at_rest[..., :3, :3] if node.local_location else parent[..., :3, :3]
    pose = basis.copy()
    pose[..., :3, :3] = frame @ basis[..., :3, :3] * post_scale[..., None, :]
    pose[..., :3, 3] = at_rest[..., :3, 3] + (axes @ basis[..., :3, 3:])[..., 0]
    return pose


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
