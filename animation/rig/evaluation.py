"""Let Blender evaluate world matrices: of the scene itself, or of copies that are given other values."""

from contextlib import nullcontext
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve, Object, Scene

from ...core.base.progress import Work, finish
from ..curves.keyframes import write_samples
from ..curves.layers import strips_show_through
from ..curves.sources import Source
from ..curves.transaction import Transaction, at_first_frame, keep_enabled, temporary_changes
from ..curves.users import all_drivers, driver_targets
from ..curves.versions import Channels, assign, new_channels
from .dependencies import DependencyGroup, plays_alone
from .reading import is_muted
from .relations import Part, constraints_of, drivers_of, part_index, pointers_of, with_sources
from .snapshots import MatrixProbe, OnFrame, take_snapshot

NAME = "KeySpline Evaluation Copy"


def sample_poses(
    scene: Scene, parts: list[Part], times: np.ndarray, on_frame: OnFrame = None
) -> Work[dict[Part, np.ndarray]]:
    """Each part's world matrices (times, 4, 4). The scene is left on the last of the times."""
    hidden = None if scene == bpy.context.scene else scene
    probes = {obj: MatrixProbe(obj, hidden) for obj in dict.fromkeys(obj for obj, _ in parts)}
    simulate_until(scene, times[0])
    shown = yield from take_snapshot(scene, list(probes.values()), times, on_frame)
    return {(obj, bone): shown[probes[obj]][:, part_index(obj, bone)] for obj, bone in parts}


def simulate_until(scene: Scene, time: float) -> None:
    """Rigid bodies are simulated in order, from the start of their cache."""
    if scene.rigidbody_world and scene.rigidbody_world.collection:
        for frame in range(scene.rigidbody_world.point_cache.frame_start, int(time)):
            scene.frame_set(frame)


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
    with temporary_changes() as changes:
        # An unkeyed channel of a copy keeps the value that it had, which another strip may have set.
        with nullcontext() if all(map(plays_alone, group.roles)) else at_first_frame(bpy.context.scene):
            copies = _copy_objects(group.objects, changes)
        carriers = [_carrier_of(driver, copies, changes) for driver in drivers]
        scene = _scene_for([*copies.values(), *carriers], changes)
        for channels in group.channels:
            scratch = new_channels(NAME)
            changes.own(scratch.action)
            for source, row in zip(sources, values, strict=True):
                if source.channels == channels and not is_muted(source.curve):
                    curve = scratch.ensure_curve(source.curve.data_path, source.curve.array_index)
                    write_samples(curve, times, row)
            for obj in (obj for obj, role in group.roles.items() if role == channels):
                _play_alone(copies[obj], scratch, with_strips=strips_show_through(obj, channels))
        copied = [(copies[obj], bone) for obj, bone in parts] + [(carrier, "") for carrier in carriers]
        return np.array(list(finish(sample_poses(scene, copied, times)).values()))


def sample_action(
    rig: Object, channels: Channels, bones: list[str], times: np.ndarray
) -> dict[str, np.ndarray]:
    """Some bones' world matrices (times, 4, 4) on a copy of an armature that plays one action alone."""
    with temporary_changes() as changes:
        copies = _copy_objects(with_sources([rig]), changes)
        scene = _scene_for(list(copies.values()), changes)
        _play_alone(copies[rig], channels, with_strips=False)
        sampled = finish(sample_poses(scene, [(copies[rig], bone) for bone in bones], times))
        return {bone: matrices for (_, bone), matrices in sampled.items()}


def _play_alone(copy: Any, channels: Channels, *, with_strips: bool) -> None:
    data = copy.animation_data_create()
    data.use_tweak_mode, data.use_nla = False, with_strips
    data.action_influence, data.action_blend_type = 1, "REPLACE"
    assign(copy, channels)


def _carrier_of(driver: FCurve, copies: dict[Object, Any], changes: Transaction) -> Object:
    """An empty whose X is computed as the driver's value is, from the copies."""
    carrier: Any = changes.own(bpy.data.objects.new(NAME, None))
    curve = carrier.animation_data_create().drivers.from_existing(src_driver=driver)
    curve.data_path, curve.array_index = "location", 0
    _retarget(curve, copies)
    return carrier


def _scene_for(copies: list[Object], changes: Transaction) -> Scene:
    """A scene of the copies, with the real one's frame rate, and all its properties if drivers read them."""
    real = bpy.context.scene
    variables = [found for copy in copies for curve in drivers_of(copy) for found, _ in driver_targets(curve)]
    readers = [found for found in variables if found.type == "CONTEXT_PROP" or found.targets[0].id == real]
    scene: Any = changes.own(real.copy() if readers else bpy.data.scenes.new(NAME))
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
    for copy in copies:
        keep_enabled(copy, changes)
        scene.collection.objects.link(copy)
    return scene


def _copy_objects(objects: list[Object], changes: Transaction) -> dict[Object, Any]:
    copies: dict[Object, Any] = {obj: obj.copy() for obj in objects}
    made = list(copies.values())
    changes.on_rollback(lambda: bpy.data.batch_remove(made))
    for obj, copy in copies.items():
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
        for driver in all_drivers(copy.data) if obj.pose else ():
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
    for _, target in driver_targets(driver):
        if target.id in copies:
            target.id = copies[target.id]
