"""Bake what is seen to dense keys in a new action, and switch off what produced it."""

from typing import Any

import bpy
import numpy as np
from bpy.types import Context, FCurve, Object, Scene
from mathutils import Matrix

from ..core.checks import CannotRun
from ..core.progress import Work, finish
from ..core.report import Notes
from ..core.rotations import continuous
from . import originals, paths
from .keyframes import LINEAR, Keyframes
from .poses import sample_poses
from .reading import MOST_FRAMES, MOST_SAMPLES
from .relations import Part, chain_of, constraints_of, drivers_of
from .scope import Patterns, Scope, matches, selected_bones, selected_objects, works_on_bones
from .transaction import Transaction
from .users import active_channels, played_by
from .versions import Channels, assign, channels_in, new_channels

# Location, scale, and a rotation of up to four components.
CURVES_PER_PART = 10
# Empirical: matrices that differ by less than this, relative to their size, differ only by rounding.
SAME_MATRIX = 1e-4
# Frames on which the bake is compared with the source. Empirical: each costs a scene evaluation.
CHECKED_FRAMES = 12


def parts_in_scope(context: Context, scope: str) -> list[Part]:
    if scope == "ALL_ACTIONS":
        return parts_by_name(context.scene, Patterns())
    if works_on_bones(context, scope):
        return [part for rig, bones in selected_bones(context).items() for part in _with_chains(rig, bones)]
    if not selected_objects(context):
        raise CannotRun("No object is selected")
    return [part for obj in selected_objects(context) for part in _parts_of(obj)]


def parts_by_name(scene: Scene, patterns: Patterns) -> list[Part]:
    objects = [
        obj
        for obj in scene.objects
        if matches(obj.name, patterns.objects) and (patterns.objects or _moves(obj))
    ]
    if not patterns.bones:
        return [part for obj in objects for part in _parts_of(obj)]
    named = {
        obj: {name for _, name in _parts_of(obj)[1:] if matches(name, patterns.bones)} for obj in objects
    }
    return [part for obj, bones in named.items() if bones for part in _with_chains(obj, bones)]


def _moves(obj: Object) -> bool:
    return bool(played_by(obj) or drivers_of(obj) or any(constraints_of(obj)) or _is_simulated(obj))


def _is_simulated(obj: Object) -> bool:
    return bool(obj.rigid_body and obj.rigid_body.type == "ACTIVE" and not obj.rigid_body.kinematic)


def _parts_of(obj: Object) -> list[Part]:
    return [(obj, ""), *((obj, bone.name) for bone in (obj.pose.bones if obj.pose else ()))]


def _with_chains(rig: Object, bones: set[str]) -> list[Part]:
    """An IK chain is baked whole, because its constraint can only be switched off whole."""
    chains = [
        set(chain_of(rig.pose.bones[bone], constraint)) for bone, constraint in constraints_of(rig) if bone
    ]
    while more := [chain for chain in chains if chain & bones and chain - bones]:
        bones = bones.union(*more)
    return [part for part in _parts_of(rig) if part[1] in bones]


def bake_visual(scene: Scene, parts: list[Part], transaction: Transaction, notes: Notes) -> Work[Scope]:
    """Key the evaluated pose of the parts on every frame, and return the new curves."""
    objects = list(dict.fromkeys(obj for obj, _ in parts))
    frames = _frames(scene, objects, len(parts))
    current = scene.frame_current, scene.frame_subframe
    try:
        local, world, parent_moves = yield from _sample(scene, parts, frames)
        curves: dict[Channels, set[FCurve]] = {}
        for obj in objects:
            bones = [bone for owner, bone in parts if owner == obj]
            channels = _baked_action(obj, bones, transaction)
            # A parent that is baked too, or that stands still, goes on carrying its child.
            if (
                "" in bones
                and obj in parent_moves
                and obj.parent not in objects
                and not _is_sheared(world[obj, ""])
            ):
                local[obj, ""] = world[obj, ""]
                _unparent(obj, transaction)
            _switch_off(obj, bones, transaction)
            curves[channels] = {
                curve for bone in bones for curve in _key(channels, obj, bone, frames, local[obj, bone])
            }
        _check(scene, world, frames, notes)
    finally:
        scene.frame_set(current[0], subframe=current[1])
    return Scope(curves)


def _frames(scene: Scene, objects: list[Object], part_count: int) -> np.ndarray:
    """The scene's range, and as much more as the objects' own actions need."""
    if not objects:
        raise CannotRun("Nothing in the scene moves")
    ends = [scene.frame_start, scene.frame_end]
    for obj in objects:
        if obj.library:
            raise CannotRun(f'"{obj.name}" is linked from another file, and cannot be baked')
        if obj.animation_data and obj.animation_data.use_tweak_mode:
            raise CannotRun(f'Leave NLA tweak mode on "{obj.name}" before baking')
        if (channels := active_channels(obj)) and channels.curves():
            ends += np.array(channels.action.frame_range).tolist()
    count = int(np.ceil(max(ends)) - np.floor(min(ends))) + 1
    if count > MOST_FRAMES or count * part_count * CURVES_PER_PART > MOST_SAMPLES:
        raise CannotRun(
            f"Baking {count:,} frames of {part_count:,} objects and bones is past the limit of "
            f"{MOST_FRAMES:,} frames and {MOST_SAMPLES:,} samples. Shorten the frame range"
        )
    return np.arange(count) + int(np.floor(min(ends)))


_Matrices = dict[Part, np.ndarray]


def _sample(
    scene: Scene, parts: list[Part], frames: np.ndarray
) -> Work[tuple[_Matrices, _Matrices, set[Object]]]:
    """Each part's local and world matrices, and the objects whose parent moves."""
    local = {part: np.empty((len(frames), 4, 4), np.float32) for part in parts}

    def note_local_matrices(sample: int) -> None:
        for part, matrices in local.items():
            matrices[sample] = _local_matrix(*part)

    world = yield from sample_poses(scene, parts, frames, note_local_matrices)
    carried = [obj for obj, bone in parts if obj.parent and not bone]
    carriers = {obj: world[obj, ""] @ np.linalg.pinv(local[obj, ""]) for obj in carried}
    return local, world, {obj for obj, carrier in carriers.items() if _differ(carrier, carrier[0])}


def _local_matrix(obj: Object, bone: str) -> Any:
    if bone:
        pose_bone = obj.pose.bones[bone]
        return obj.convert_space(
            pose_bone=pose_bone, matrix=pose_bone.matrix, from_space="POSE", to_space="LOCAL"
        )
    return obj.matrix_parent_inverse.inverted_safe() @ obj.matrix_local if obj.parent else obj.matrix_world


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() > SAME_MATRIX * np.abs(second).max())


def _is_sheared(matrices: np.ndarray) -> bool:
    products = matrices[:, :3, :3].swapaxes(1, 2) @ matrices[:, :3, :3]
    return _differ(products * np.eye(3), products)


def _baked_action(obj: Object, bones: list[str], transaction: Transaction) -> Channels:
    """A copy of what the object plays, without the transform curves of the baked parts."""
    previous, had_data = active_channels(obj), obj.animation_data is not None
    if previous:
        channels = previous.in_copy(previous.action.copy())
        for mark in (originals.RECORD, originals.STASH_MARK):
            channels.action.pop(mark, None)
        transaction.set(previous.action, "use_fake_user", True)
    else:
        channels = new_channels(obj.name)
    transaction.on_rollback(lambda: bpy.data.actions.remove(channels.action))
    transaction.on_rollback(lambda: assign(obj, previous) if had_data else obj.animation_data_clear())
    action: Any = channels.action
    action.name, action.use_frame_range = f"{previous.action.name if previous else obj.name} Baked", False
    for other in channels_in(action):
        if other != channels:
            action.slots.remove(other.slot)
    for curve in channels.curves():
        if paths.transform_name(curve.data_path) and paths.split_bone(curve.data_path)[0] in bones:
            channels.remove_curve(curve)
    assign(obj, channels)
    for name, value in (
        ("action_blend_type", "REPLACE"),
        ("action_influence", 1.0),
        ("action_extrapolation", "HOLD"),
    ):
        transaction.set(obj.animation_data, name, value)
    return channels


def _unparent(obj: Object, transaction: Transaction) -> None:
    transaction.set(obj, "matrix_parent_inverse", Matrix())
    for name in ("parent_bone", "parent_type"):
        transaction.set(obj, name, getattr(obj, name))
    transaction.set(obj, "parent", None)


def _switch_off(obj: Object, bones: list[str], transaction: Transaction) -> None:
    for bone, constraint in list(constraints_of(obj)):
        if bone in bones:
            transaction.set(constraint, "enabled", False)
    for driver in drivers_of(obj):
        if paths.transform_name(driver.data_path) and paths.split_bone(driver.data_path)[0] in bones:
            transaction.set(driver, "mute", True)
    for bone in bones:
        holder = obj.pose.bones[bone] if bone else obj
        # The new keys overwrite these, and a rollback has to bring them back.
        for name in paths.TRANSFORMS:
            transaction.set(holder, name, tuple(getattr(holder, name)))
    if "" in bones:
        for name, (_, rest) in paths.TRANSFORMS.items():
            if hasattr(obj, f"delta_{name}"):
                transaction.set(obj, f"delta_{name}", rest)
        if _is_simulated(obj):
            transaction.set(obj.rigid_body, "kinematic", True)


def _key(
    channels: Channels, obj: Object, bone: str, frames: np.ndarray, matrices: np.ndarray
) -> list[FCurve]:
    mode = (obj.pose.bones[bone] if bone else obj).rotation_mode
    locations, quaternions, scales = zip(
        *(Matrix(matrix).decompose() for matrix in matrices.tolist()), strict=True
    )
    if mode == "AXIS_ANGLE":
        rotations = [(quaternion.angle, *quaternion.axis) for quaternion in quaternions]
    else:
        rotations = [quat if mode == "QUATERNION" else quat.to_euler(mode) for quat in quaternions]
    rows = {
        "location": np.array(locations).T,
        paths.rotation_name(mode): continuous(mode, np.array(rotations).T),
        "scale": np.array(scales).T,
    }
    curves = []
    for name, components in rows.items():
        for index, values in enumerate(components):
            curves.append(
                channels.ensure_curve(paths.join_bone(bone, name), index, bone or "Object Transforms")
            )
            Keyframes.through(frames, values, LINEAR, curves[-1].auto_smoothing).write_to(curves[-1])
    return curves


def _check(scene: Scene, world: _Matrices, frames: np.ndarray, notes: Notes) -> None:
    """Note the parts whose baked keys do not reproduce their world matrices."""
    samples = np.unique(np.linspace(0, len(frames) - 1, CHECKED_FRAMES).astype(int))
    for (obj, bone), played in finish(sample_poses(scene, list(world), frames[samples])).items():
        wanted = world[obj, bone]
        if np.abs(played - wanted[samples]).max() > 10 * SAME_MATRIX * np.abs(wanted).max():
            note = "keys cannot hold the shear or offset that these had, so they play differently"
            notes.add(note, f'"{bone or obj.name}"')
