"""Describe a camera: its settings on each frame, and the depth of the nearest thing that it sees."""

from dataclasses import replace
from typing import Any

import bpy
import numpy as np
from bpy.types import Object
from mathutils import Vector
from scipy.ndimage import minimum_filter1d

from ...core.base.take import ABSENT
from ...core.rig.model import FOCUS, Camera
from ...core.rig.nodes import NO_NODE
from ..curves.transaction import go_to, playing
from .relations import Part, Rows, focus_part, lineage
from .skins import positions_of, transformed

# In metres: everything from this depth on counts, even in an empty scene.
USUAL_DEPTH = 2.0
# The scene is surveyed on no more than this many frames, with this many rays along each side of the
# picture, and this many vertices of each near object.
MOST_SURVEYED_FRAMES, RAYS, MOST_VERTICES = 300, 4, 2000
_SHAPES = ("MESH", "CURVE", "SURFACE", "FONT", "META")


def setting_paths(data: Any) -> list[str]:
    """In the order of `Camera.settings`."""
    sensor = "sensor_height" if data.sensor_fit == "VERTICAL" else "sensor_width"
    return ["lens", sensor, "shift_x", "shift_y", "ortho_scale", "dof.focus_distance", "dof.aperture_fstop"]


def shown_state(obj: Any) -> np.ndarray:
    """The settings that the camera has now, with the focus where its target is."""
    state = np.array([obj.data.path_resolve(path) for path in setting_paths(obj.data)])
    if part := focus_part(obj):
        target, bone = part
        position = target.matrix_world @ (target.pose.bones[bone].head if bone else Vector())
        view = obj.matrix_world
        state[FOCUS] = abs((position - view.translation).dot(view.col[2].xyz.normalized()))
    return state


def read_camera(obj: Any, rows: Rows, index: dict[Part, int], times: np.ndarray) -> Camera:
    """`rows` are those of its data's curves, and `times` the scene's time on each sample."""
    scene, data = bpy.context.scene, obj.data
    render, focus = scene.render, focus_part(obj)
    # A preview at a lower percentage is no reason for a looser bound.
    zoom = max(render.resolution_percentage / 100, 1)
    width, height = zoom * render.resolution_x, zoom * render.resolution_y
    is_wide = width * render.pixel_aspect_x >= height * render.pixel_aspect_y
    camera = Camera(
        index[obj, ""],
        np.array([rows.get((path, 0), ABSENT) for path in setting_paths(data)]),
        np.empty((7, 0)),
        np.ones(1),
        (width, height),
        width if data.sensor_fit == "HORIZONTAL" or (data.sensor_fit == "AUTO" and is_wide) else height,
        is_orthographic=data.type == "ORTHO",
        blurs=data.dof.use_dof,
        focus_node=index[focus] if focus else NO_NODE,
    )
    # It can see all shapes but those that ride along with it.
    carriers = {above for above in lineage(obj) if above == obj or above.animation_data}
    shapes = [at for at in scene.objects if at.type in _SHAPES and at.visible_get() and not at.hide_render]
    shapes = [shape for shape in shapes if carriers.isdisjoint(lineage(shape))]
    surveyed, states, near = np.unique(times[:: -(-len(times) // MOST_SURVEYED_FRAMES)]), [], []
    with playing([obj]):
        for time in surveyed.tolist():
            if shapes or data.animation_data or focus:
                go_to(scene, time)
            states.append(shown_state(obj))
            limit = USUAL_DEPTH / scene.unit_settings.scale_length
            limit = min(limit, states[-1][FOCUS]) if camera.blurs else limit
            depth = _nearest_depth(obj, camera, states[-1], shapes, limit) if shapes else limit
            near.append(max(depth, min(data.clip_start, limit), 1e-3))
    settings = np.array([np.interp(times, surveyed, row) for row in np.transpose(states)])
    return replace(camera, settings=settings, near=np.interp(times, surveyed, minimum_filter1d(near, 3)))


def _nearest_depth(eye: Object, camera: Camera, state: np.ndarray, shapes: list[Any], limit: float) -> float:
    """Of the nearest point in the picture on the present frame, or `limit`."""
    view = replace(camera, node=0).view(np.array(eye.matrix_world)[None, :3, :, None])
    to_camera = np.linalg.pinv(np.vstack([view[..., 0], [0, 0, 0, 1]]))
    to_camera = to_camera @ np.array([obj.matrix_world for obj in shapes])
    corners = transformed(np.array([obj.bound_box for obj in shapes]), to_camera)
    # Two points on each ray, at the depths 1 and 0.
    scenery = camera.scenery(np.eye(4)[:3, :, None], state[:, None], np.zeros(1, np.intp), RAYS)
    grid = scenery[: RAYS**2, :3, 0]
    starts = grid * [1, 1, 0] * camera.is_orthographic
    reach = np.concatenate([starts, starts + limit * (grid - starts)])
    overlaps = (corners.min(axis=1) <= reach.max(axis=0)) & (corners.max(axis=1) >= reach.min(axis=0))
    for number in np.flatnonzero(overlaps.all(axis=1)):
        obj, matrix, points = shapes[number], to_camera[number], corners[number]
        if obj.type == "MESH":
            shown = obj.evaluated_get(bpy.context.evaluated_depsgraph_get())
            vertices = positions_of(shown.data)
            # Large faces have no vertex in the picture, but rays meet them.
            rays = transformed(np.stack([starts, grid], axis=1), np.linalg.pinv(matrix))
            casts = [shown.ray_cast(start, end - start) for start, end in rays if shown.data.polygons]
            local = [*vertices[:: 1 + len(vertices) // MOST_VERTICES], *(at[1] for at in casts if at[0])]
            points = transformed(np.reshape(local, (-1, 3)), matrix)
        depths = -points[:, 2:]
        low, high = (starts[end] + depths * (grid[end] - starts[end]) for end in (0, -1))
        slack = 1e-3 * np.abs(high - low)
        inside = ((points >= low - slack) & (points <= high + slack))[:, :2].all(axis=1)
        limit = float(depths[inside & (depths[:, 0] > 0)].min(initial=limit))
    return limit
