"""Bake what is seen to dense keys in a new action, and switch off what produced it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve, Object, Scene
from mathutils import Matrix

from ..core.checks import CannotRun
from ..core.limits import MOST_FRAMES, MOST_SAMPLES
from ..core.preprocess.groups import CLOSEST_KEYS
from ..core.progress import Work
from ..core.report import Notes
from ..core.rotations import continuous, to_matrices
from . import originals, paths
from .bake_causes import baked_action, switch_off, unparent
from .bake_check import bystanders, check_bake, differ, is_sheared
from .bake_scope import parts_of
from .keyframes import LINEAR, Keyframes
from .layers import playing_strips
from .poses import sample_poses
from .relations import Part, has_plain_parent, with_sources
from .scene_state import reveal, stop_time_stretching, stretch_of, temporary_changes
from .scope import Scope
from .transaction import Transaction
from .users import Users, active_channels, played_by
from .versions import Channels

# Location, scale, and a rotation of up to four components.
CURVES_PER_PART = 10
# Axes within this share of their length differ only by float32 rounding. Empirical.
SAME_AXES = 1e-5
# These kinds of parent deform their child, which keys cannot do.
DEFORMING_PARENTS = ("ARMATURE", "LATTICE")


@dataclass(eq=False)
class _Samples:
    """Of one part, on every frame."""

    matrices: np.ndarray  # in its parent's space
    mode: str = ""  # its rotation mode on the first frame
    channels: list[tuple[float, ...]] = field(
        default_factory=list
    )  # its scale, then its rotation in that mode


def bake_visual(
    scene: Scene, parts: list[Part], max_distance: float, transaction: Transaction, notes: Notes
) -> Work[tuple[Scope, float]]:
    """Key the evaluated pose of the parts on every frame.

    Gives the new curves, and the share of `max_distance` by which they differ from what played before.
    """
    objects = list(dict.fromkeys(obj for obj, _ in parts))
    frames = _frames(scene, objects, len(parts))
    watched = [part for obj in (*objects, *bystanders(scene, objects, notes)) for part in parts_of(obj)]
    samples = {part: _Samples(np.empty((len(frames), 4, 4), np.float32)) for part in parts}
    evaluated = with_sources(list(dict.fromkeys(obj for obj, _ in watched)))
    for obj in with_sources(objects):
        if obj.pose and getattr(obj.data, "is_editmode", False):
            raise CannotRun(f'Leave Edit Mode on "{obj.name}" before baking: Blender does not pose it there')
    with _all_evaluated(scene, evaluated), originals.played(_kept_originals(parts)):
        world = yield from sample_poses(scene, watched, frames, lambda sample: _record(samples, sample))

    curves: dict[Channels, set[FCurve]] = {}
    for obj in objects:
        modes = {bone: found.mode for (owner, bone), found in samples.items() if owner == obj}
        channels = baked_action(obj, list(modes), transaction)
        if "" in modes and _leaves_parent(obj, objects, world[obj, ""], samples[obj, ""].matrices):
            samples[obj, ""].matrices = world[obj, ""]
            unparent(obj, transaction)
        switch_off(obj, modes, channels, int(frames[0]), transaction)
        curves[channels] = {
            curve for bone in modes for curve in _key(channels, bone, frames, samples[obj, bone])
        }
    local = {part: found.matrices for part, found in samples.items()}
    with _all_evaluated(scene, evaluated):
        return Scope(curves), check_bake(scene, world, local, frames, max_distance, notes)


@contextmanager
def _all_evaluated(scene: Scene, objects: list[Object]) -> Iterator[None]:
    with temporary_changes(scene) as changes:
        stop_time_stretching(scene, changes)
        reveal(scene, objects, changes)
        yield


def _kept_originals(parts: list[Part]) -> list[originals.Pair]:
    """A bake starts from these, as any run does. Not so in an action that goes on playing elsewhere."""
    baked, objects, users = set(parts), {obj for obj, _ in parts}, Users()
    return [
        pair
        for channels in dict.fromkeys(channels for obj in objects for channels in played_by(obj))
        for pair in originals.unedited_pairs(channels)
        if paths.transform_name(pair.curve.data_path)
        and all((user, paths.split_bone(pair.curve.data_path)[0]) in baked for user in users.of(channels))
    ]


def _frames(scene: Scene, objects: list[Object], part_count: int) -> np.ndarray:
    """The scene's range, and as much more as the objects' actions and strips need."""
    if not objects:
        raise CannotRun("Nothing in the scene moves")
    stretch = stretch_of(scene)
    ends = [scene.frame_start * stretch, scene.frame_end * stretch]
    for obj in objects:
        if obj.library:
            raise CannotRun(f'"{obj.name}" is linked from another file, and cannot be baked')
        if obj.animation_data and obj.animation_data.use_tweak_mode:
            raise CannotRun(f'Leave NLA tweak mode on "{obj.name}" before baking')
        if (channels := active_channels(obj)) and channels.curves():
            ends += np.array(channels.action.frame_range).tolist()
        ends += [end for strip in playing_strips(obj) for end in (strip.frame_start, strip.frame_end)]
    first, last = np.floor(min(ends)), np.ceil(max(ends))
    count = int(last - first) + 1 + (scene.frame_end - scene.frame_start) * bool(stretch % 1)
    if count > MOST_FRAMES or count * part_count * CURVES_PER_PART > MOST_SAMPLES:
        raise CannotRun(
            f"Baking {count:,} frames of {part_count:,} objects and bones is past the limit of "
            f"{MOST_FRAMES:,} frames and {MOST_SAMPLES:,} samples. Shorten the frame range"
        )
    # Under Time Stretching the scene's frames fall between those of the keys, and get keys too.
    shown = np.arange(scene.frame_start, scene.frame_end + 1) * stretch
    shown = shown[:: int(np.ceil(2 * CLOSEST_KEYS / stretch))]
    return np.union1d(np.arange(first, last + 1), shown[np.abs(shown - np.rint(shown)) > 2 * CLOSEST_KEYS])


def _record(samples: dict[Part, _Samples], sample: int) -> None:
    for (obj, bone), found in samples.items():
        holder: Any = obj.pose.bones[bone] if bone else obj
        found.mode = found.mode or holder.rotation_mode
        found.matrices[sample] = _local_matrix(obj, bone)
        found.channels.append((*holder.scale[:], *getattr(holder, paths.rotation_name(found.mode))[:]))


def _local_matrix(obj: Object, bone: str) -> Any:
    if bone:
        pose_bone = obj.pose.bones[bone]
        return obj.convert_space(
            pose_bone=pose_bone, matrix=pose_bone.matrix, from_space="POSE", to_space="LOCAL"
        )
    if not obj.parent:
        return obj.matrix_world
    # Only the evaluated object knows where its parent's path and vertices are.
    evaluated = obj.evaluated_get(bpy.context.evaluated_depsgraph_get())
    return obj.matrix_parent_inverse.inverted_safe() @ evaluated.matrix_local


def _leaves_parent(obj: Object, baked: list[Object], world: np.ndarray, local: np.ndarray) -> bool:
    """A plain parent that is baked too, or that stands still, goes on carrying its child."""
    if not obj.parent or obj.parent_type in DEFORMING_PARENTS or is_sheared(world):
        return False
    if not has_plain_parent(obj) or is_sheared(local):
        return True
    carrier = world @ np.linalg.pinv(local)
    return obj.parent not in baked and differ(carrier, carrier[0])


def _key(channels: Channels, bone: str, frames: np.ndarray, samples: _Samples) -> list[FCurve]:
    rotations, scales = _rotations_and_scales(samples)
    rows = {
        "location": samples.matrices[:, :3, 3].T,
        paths.rotation_name(samples.mode): rotations,
        "scale": scales,
    }
    curves = []
    for name, components in rows.items():
        for index, values in enumerate(components):
            curves.append(
                channels.ensure_curve(paths.join_bone(bone, name), index, bone or "Object Transforms")
            )
            Keyframes.through(frames, values, LINEAR, curves[-1].auto_smoothing).write_to(curves[-1])
    return curves


def _rotations_and_scales(samples: _Samples) -> tuple[np.ndarray, np.ndarray]:
    """The part's own channels where they give its matrices: a matrix has lost fast spins and zero scales."""
    mode, (scales, rotations) = samples.mode, np.split(np.array(samples.channels).T, [3])
    axes = (to_matrices(mode, rotations) * scales).transpose(2, 0, 1)
    if np.abs(axes - samples.matrices[:, :3, :3]).max() <= SAME_AXES * np.abs(axes).max():
        return rotations, scales
    _, quaternions, sizes = zip(
        *(Matrix(matrix).decompose() for matrix in samples.matrices.tolist()), strict=True
    )
    if mode == "AXIS_ANGLE":
        turns = [(quaternion.angle, *quaternion.axis) for quaternion in quaternions]
    else:
        turns = [quat if mode == "QUATERNION" else quat.to_euler(mode) for quat in quaternions]
    return continuous(mode, np.array(turns).T), np.array(sizes).T
