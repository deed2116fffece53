"""Let Blender evaluate a cast with other values, on copies, so that the user's scene is not touched."""

from typing import Any

import bpy
import numpy as np
from bpy.types import ID, Object

from .casts import Cast
from .keyframes import LINEAR, Keyframes
from .reading import is_muted
from .relations import Part, pointers_of
from .sources import Source
from .versions import assign, new_channels

NAME = "KeySpline Stand-in"


def evaluate_cast(
    cast: Cast, sources: list[Source], parts: list[Part], values: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """World matrices (parts, times, 4, 4) while each source's curve has its row of `values`."""
    made: list[ID] = []
    try:
        scene = bpy.data.scenes.new(NAME)
        made.append(scene)
        scene.render.fps, scene.render.fps_base = (
            bpy.context.scene.render.fps,
            bpy.context.scene.render.fps_base,
        )
        copies = _copy_objects(cast.objects, made)
        for copy in copies.values():
            scene.collection.objects.link(copy)
        for channels in cast.channels:
            scratch = new_channels(NAME)
            made.append(scratch.action)
            for source, row in zip(sources, values, strict=True):
                if source.channels == channels and not is_muted(source.curve):
                    curve = scratch.ensure_curve(source.curve.data_path, source.curve.array_index)
                    Keyframes.through(times, row, LINEAR).write_to(curve)
            for obj in (obj for obj, role in cast.roles.items() if role == channels):
                data = copies[obj].animation_data_create()
                data.use_tweak_mode, data.use_nla = False, False
                data.action_influence, data.action_blend_type = 1, "REPLACE"
                assign(copies[obj], scratch)
        return _play(scene, copies, parts, times)
    finally:
        bpy.data.batch_remove(made)


def _copy_objects(objects: list[Object], made: list[ID]) -> dict[Object, Any]:
    copies: dict[Object, Any] = {}
    for obj in objects:
        copy: Any = obj.copy()
        copies[obj] = copy
        made.append(copy)
        copy.hide_viewport = False
        if obj.pose and copy.data.pose_position != "POSE":
            copy.data = obj.data.copy()
            made.append(copy.data)
            copy.data.pose_position = "POSE"
    for obj, copy in copies.items():
        if obj.parent:
            copy.parent = copies[obj.parent]
            copy.parent_type, copy.parent_bone = obj.parent_type, obj.parent_bone
            copy.matrix_parent_inverse = obj.matrix_parent_inverse
        for _, holder, attribute, _ in list(pointers_of(copy)):
            if getattr(holder, attribute) in copies:
                setattr(holder, attribute, copies[getattr(holder, attribute)])
    return copies


def _play(scene: Any, copies: dict[Object, Any], parts: list[Part], times: np.ndarray) -> np.ndarray:
    worlds = {obj: np.empty((len(times), 4, 4), np.float32) for obj in copies}
    poses = {obj: np.empty((len(times), len(obj.pose.bones), 4, 4), np.float32) for obj in copies if obj.pose}
    for sample, time in enumerate(times.tolist()):
        scene.frame_set(int(time // 1), subframe=time % 1)
        for obj, copy in copies.items():
            evaluated = copy.evaluated_get(scene.view_layers[0].depsgraph)
            worlds[obj][sample] = evaluated.matrix_world
            if obj in poses:
                evaluated.pose.bones.foreach_get("matrix", poses[obj][sample].ravel())
    # Blender hands matrices over column by column.
    return np.array(
        [
            worlds[obj] @ poses[obj][:, copies[obj].pose.bones.find(bone)].swapaxes(1, 2)
            if bone
            else worlds[obj]
            for obj, bone in parts
        ],
        dtype=np.float64,
    )
