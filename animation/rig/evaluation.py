"""Let Blender evaluate world matrices: of the scene itself, or of copies that are given other values."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import bpy
import numpy as np
from bpy.types import ID, FCurve, Object, Scene

from ...core.base.progress import Work, finish
from ..curves.keyframes import write_samples
from ..curves.layers import strips_show_through
from ..curves.sources import Source
from ..curves.transaction import Transaction, at_first_frame, go_to, keep_enabled
from ..curves.versions import assign, new_channels
from .dependencies import DependencyGroup, plays_alone
from .reading import is_muted
from .relations import Part, constraints_of, drivers_of, pointers_of

NAME = "KeySpline Evaluation Copy"


def sample_poses(
    scene: Scene, parts: list[Part], times: np.ndarray, on_frame: Callable[[int], None] = lambda _: None
) -> Work[dict[Part, np.ndarray]]:
    """Each part's world matrices (times, 4, 4). `on_frame` gets each sample's index while it is posed.

    The scene is left on the last of the times.
    """
    objects: list[Any] = list(dict.fromkeys(obj for obj, _ in parts))
    worlds = {obj: np.empty((len(times), 4, 4)) for obj in objects}
    poses = {
        obj: np.empty((len(times), len(obj.pose.bones), 4, 4), np.float32) for obj in objects if obj.pose
    }
    # Rigid bodies are simulated in order, from the start of their cache.
    if scene.rigidbody_world and scene.rigidbody_world.collection:
        for frame in range(scene.rigidbody_world.point_cache.frame_start, int(times[0])):
            scene.frame_set(frame)
    for sample, time in enumerate(times.tolist()):
        go_to(scene, time)
        for obj in objects:
            # Blender copies results back to the objects only in the scene that is showing.
            posed = obj if scene == bpy.context.scene else obj.evaluated_get(scene.view_layers[0].depsgraph)
            worlds[obj][sample] = posed.matrix_world
            if obj in poses:
                posed.pose.bones.foreach_get("matrix", poses[obj][sample].ravel())
        on_frame(sample)
        yield sample / len(times)
    sampled = {(obj, ""): matrices for obj, matrices in worlds.items()}
    for obj, columns in poses.items():
        # foreach_get gives each matrix transposed, so one product for each frame covers all the bones.
        in_world = columns.reshape(len(times), -1, 4) @ worlds[obj].swapaxes(1, 2)
        by_bone = in_world.reshape(columns.shape).transpose(1, 0, 3, 2)
        sampled.update(zip(((obj, bone.name) for bone in obj.pose.bones), by_bone, strict=True))
    return {part: sampled[part] for part in parts}


def evaluate_copies(
    group: DependencyGroup,
    sources: list[Source],
    parts: list[Part],
    drivers: list[FCurve],
    values: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """World matrices (parts, times, 4, 4) while each source's curve has its row of `values`.

    After the parts comes one matrix for each of the drivers, whose X is the driver's value.
    """
    made: list[ID] = []
    changes = Transaction()
    try:
        # An unkeyed channel of a copy keeps the value that it had, which another strip may have set.
        with nullcontext() if all(map(plays_alone, group.roles)) else at_first_frame(bpy.context.scene):
            copies = _copy_objects(group.objects, made)
        carriers = [_carrier_of(driver, copies, made) for driver in drivers]
        scene = _scene_for([*copies.values(), *carriers], made)
        for copy in (*copies.values(), *carriers):
            scene.collection.objects.link(copy)
        for channels in group.channels:
            scratch = new_channels(NAME)
            made.append(scratch.action)
            for source, row in zip(sources, values, strict=True):
                if source.channels == channels and not is_muted(source.curve):
                    curve = scratch.ensure_curve(source.curve.data_path, source.curve.array_index)
                    write_samples(curve, times, row)
            for obj in (obj for obj, role in group.roles.items() if role == channels):
                data = copies[obj].animation_data_create()
                data.use_tweak_mode, data.use_nla = False, strips_show_through(obj, channels)
                data.action_influence, data.action_blend_type = 1, "REPLACE"
                assign(copies[obj], scratch)
        for copy in copies.values():
            keep_enabled(copy, changes)
        copied = [(copies[obj], bone) for obj, bone in parts] + [(carrier, "") for carrier in carriers]
        return np.array(list(finish(sample_poses(scene, copied, times)).values()))
    finally:
        changes.rollback()
        bpy.data.batch_remove(made)


def _carrier_of(driver: FCurve, copies: dict[Object, Any], made: list[ID]) -> Object:
    """An empty whose X is computed as the driver's value is, from the copies."""
    carrier: Any = bpy.data.objects.new(NAME, None)
    made.append(carrier)
    curve = carrier.animation_data_create().drivers.from_existing(src_driver=driver)
    curve.data_path, curve.array_index = "location", 0
    _retarget(curve, copies)
    return carrier


def _scene_for(copies: list[Object], made: list[ID]) -> Scene:
    """An empty scene with the real one's frame rate, and with all its properties if drivers read them."""
    real = bpy.context.scene
    variables: list[Any] = [
        variable for copy in copies for curve in drivers_of(copy) for variable in curve.driver.variables
    ]
    readers = [found for found in variables if found.type == "CONTEXT_PROP" or found.targets[0].id == real]
    scene: Any = real.copy() if readers else bpy.data.scenes.new(NAME)
    made.append(scene)
    scene.render.fps, scene.render.fps_base = real.render.fps, real.render.fps_base
    scene.render.frame_map_new = scene.render.frame_map_old
    for members in (scene.collection.children, scene.collection.objects):
        for member in list(members):
            members.unlink(member)
    for view_layer in list(scene.view_layers) if readers else ():
        if view_layer.name != bpy.context.view_layer.name:
            scene.view_layers.remove(view_layer)
    if scene.rigidbody_world:
        scene.rigidbody_world.collection = scene.rigidbody_world.constraints = None
    for variable in readers:
        if variable.type != "CONTEXT_PROP":
            variable.targets[0].id = scene
    return scene


def _copy_objects(objects: list[Object], made: list[ID]) -> dict[Object, Any]:
    copies: dict[Object, Any] = {}
    for obj in objects:
        copy: Any = obj.copy()
        copies[obj] = copy
        made.append(copy)
        if obj.pose:
            # Blender poses an armature neither in Rest Position nor in Edit Mode.
            copy.data = obj.data.copy()
            made.append(copy.data)
            copy.data.pose_position = "POSE"
            for bone in copy.pose.bones if any(constraints_of(obj)) else ():
                bone.custom_shape = None
    for obj, copy in copies.items():
        if obj.parent:
            copy.parent = copies[obj.parent]
            copy.parent_type, copy.parent_bone = obj.parent_type, obj.parent_bone
            copy.matrix_parent_inverse = obj.matrix_parent_inverse
        for _, holder, attribute, _ in list(pointers_of(copy)):
            if getattr(holder, attribute) in copies:
                setattr(holder, attribute, copies[getattr(holder, attribute)])
        # A driver of the armature's data would have Blender evaluate the original too.
        for driver in copy.data.animation_data.drivers if obj.pose and copy.data.animation_data else ():
            _retarget(driver, copies)
    _straighten_bones(list(copies.values()))
    return copies


def _straighten_bones(copies: list[Any]) -> None:
    """Bendy bones are slow, and move other bones only through constraints that follow their shape."""
    followed = {
        (getattr(holder, attribute), bone)
        for copy in copies
        for _, holder, attribute, bone in pointers_of(copy)
        if getattr(holder, "use_bbone_shape", False) or hasattr(holder, "weight")
    }
    for copy in copies:
        for bone in copy.data.bones if copy.pose else ():
            if bone.bbone_segments > 1 and (copy, bone.name) not in followed:
                bone.bbone_segments = 1


def _retarget(driver: Any, copies: dict[Object, Any]) -> None:
    for target in (target for variable in driver.driver.variables for target in variable.targets):
        if target.id in copies:
            target.id = copies[target.id]
