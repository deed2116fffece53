"""Let Blender evaluate a dependency group with other values, on copies, leaving the scene untouched."""

from typing import Any

import bpy
import numpy as np
from bpy.types import ID, Object

from ..core.progress import finish
from .dependency_groups import DependencyGroup
from .keyframes import LINEAR, Keyframes
from .poses import sample_poses
from .reading import is_muted
from .relations import Part, pointers_of
from .sources import Source
from .versions import assign, new_channels

NAME = "KeySpline Evaluation Copy"


def evaluate_copies(
    group: DependencyGroup, sources: list[Source], parts: list[Part], values: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """World matrices (parts, times, 4, 4) while each source's curve has its row of `values`."""
    made: list[ID] = []
    try:
        scene = bpy.data.scenes.new(NAME)
        made.append(scene)
        render = bpy.context.scene.render
        scene.render.fps, scene.render.fps_base = render.fps, render.fps_base
        copies = _copy_objects(group.objects, made)
        for copy in copies.values():
            scene.collection.objects.link(copy)
        for channels in group.channels:
            scratch = new_channels(NAME)
            made.append(scratch.action)
            for source, row in zip(sources, values, strict=True):
                if source.channels == channels and not is_muted(source.curve):
                    curve = scratch.ensure_curve(source.curve.data_path, source.curve.array_index)
                    Keyframes.through(times, row, LINEAR).write_to(curve)
            for obj in (obj for obj, role in group.roles.items() if role == channels):
                data = copies[obj].animation_data_create()
                data.use_tweak_mode, data.use_nla = False, False
                data.action_influence, data.action_blend_type = 1, "REPLACE"
                assign(copies[obj], scratch)
        copied = [(copies[obj], bone) for obj, bone in parts]
        return np.array(list(finish(sample_poses(scene, copied, times)).values()))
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
