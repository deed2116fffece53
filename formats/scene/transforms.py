"""Between matrices and glTF's translation, rotation (x, y, z, w) and scale."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..gltf.samplers import ROTATION, SCALE, TRANSLATION

# Values (samples or 1, components) for each of a node's paths.
Pose = dict[str, np.ndarray]

# Takes Blender's axes to glTF's, where Y is up.
Y_UP = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
# An axis shorter than this is scaled to nothing, and has no direction.
VANISHED = 1e-9


def compose(pose: Pose) -> np.ndarray:
    matrices = np.zeros((max(len(pose[path]) for path in (TRANSLATION, ROTATION, SCALE)), 4, 4))
    matrices[:, :3, :3] = Rotation.from_quat(pose[ROTATION]).as_matrix() * pose[SCALE][:, None, :]
    matrices[:, :3, 3], matrices[:, 3, 3] = pose[TRANSLATION], 1
    return matrices


def relative_pose(parents: np.ndarray, worlds: np.ndarray, rest: Pose) -> Pose:
    """What puts a node at `worlds`, but for shear. Its rotations never change sign between samples."""
    parents = np.broadcast_to(parents, worlds.shape)
    visible = np.linalg.norm(parents[:, :3, :3], axis=1).min(axis=1) > VANISHED
    if visible.all():
        local = np.linalg.solve(parents, worlds)
    elif visible.any():
        local = np.linalg.solve(parents[_nearest(visible)], worlds[_nearest(visible)])
    else:
        local = np.broadcast_to(compose(rest), worlds.shape)
    axes = local[:, :3, :3]
    scale = np.linalg.norm(axes, axis=1)
    # A mirror goes on the axes that are negative at rest, or on X.
    signs = np.where(rest[SCALE][0] < 0, -1.0, 1.0)
    scale = scale * signs
    scale[np.linalg.det(axes) * signs.prod() < 0, 0] *= -1
    directions = axes / np.where(np.abs(scale) > VANISHED, scale, np.inf)[:, None, :]
    oriented = directions.any(axis=(1, 2))
    rotations = np.broadcast_to(rest[ROTATION], (len(axes), 4))
    if oriented.any():
        rotations = Rotation.from_matrix(_orthonormal(directions[_nearest(oriented)])).as_quat()
    previous = np.concatenate([rest[ROTATION], rotations[:-1]])
    flips = np.cumprod(np.where((rotations * previous).sum(axis=1) < 0, -1, 1))
    return {TRANSLATION: local[:, :3, 3], ROTATION: rotations * flips[:, None], SCALE: scale}


def _nearest(valid: np.ndarray) -> np.ndarray:
    """For each sample, itself if it is valid, or else the next valid one, or the last."""
    indices = np.flatnonzero(valid)
    return indices[np.minimum(np.searchsorted(indices, np.arange(len(valid))), len(indices) - 1)]


def _orthonormal(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    return left @ right
