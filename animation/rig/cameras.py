"""Describe a camera: its settings on each frame, and the depth of the nearest thing that it sees."""

from dataclasses import replace
from typing import Any

import bpy
import numpy as np
from bpy.types import Object, Scene
from scipy.ndimage import minimum_filter1d

from ...core.base.take import ABSENT
from ...core.rig.model import FOCUS, Camera
from ...core.rig.nodes import NO_NODE
from ..curves.transaction import go_to, playing
from .relations import Part, lineage
from .skins import positions_of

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


def focus_part(obj: Any) -> Part | None:
    """What a camera keeps in focus."""
    dof = obj.data.dof if obj.type == "CAMERA" else None
    if not (dof and dof.use_dof and dof.focus_object):
        return None
    target = dof.focus_object
    return target, dof.focus_subtarget if target.pose and dof.focus_subtarget in target.pose.bones else ""


def shown_state(obj: Any) -> np.ndarray:
    """The settings that the camera has now, with the focus where its target is."""
    state = np.array([obj.data.path_resolve(path) for path in setting_paths(obj.data)])
    if part := focus_part(obj):
        target, bone = part
        position = (
            target.matrix_world @ target.pose.bones[bone].head if bone else target.matrix_world.translation
        )
        view = obj.matrix_world
        state[FOCUS] = abs((position - view.translation).dot(view.col[2].xyz.normalized()))
    return state


def read_camera(obj: Any, rows: dict[str, int], index: dict[Part, int], times: np.ndarray) -> Camera:
    """`rows` are those of its data's curves, by path, and `times` the scene's time on each sample."""
    scene, data = bpy.context.scene, obj.data
    render, focus = scene.render, focus_part(obj)
    # A preview at a lower percentage is no reason for a looser bound.
    width, height = np.array([render.resolution_x, render.resolution_y]) * max(
        render.resolution_percentage / 100, 1
    )
    is_wide = width * render.pixel_aspect_x >= height * render.pixel_aspect_y
    camera = Camera(
        index[obj, ""],
        np.array([rows.get(path, ABSENT) for path in setting_paths(data)]),
        np.empty((7, 0)),
        np.ones(1),
        (width, height),
        width if data.sensor_fit == "HORIZONTAL" or (data.sensor_fit == "AUTO" and is_wide) else height,
        is_orthographic=data.type == "ORTHO",
        blurs=data.dof.use_dof,
        focus_node=index[focus] if focus else NO_NODE,
    )
    surveyed = np.unique(times[:: -(-len(times) // MOST_SURVEYED_FRAMES)])
    shapes = _Shapes(scene, obj)
    states, near = [], []
    with playing(scene, [obj]):
        for time in surveyed.tolist():
            if shapes.objects or data.animation_data or focus:
                go_to(scene, time)
            states.append(shown_state(obj))
            depth = USUAL_DEPTH / scene.unit_settings.scale_length
            depth = min(depth, states[-1][FOCUS]) if camera.blurs else depth
            near.append(max(shapes.nearest(camera, states[-1], depth), min(data.clip_start, depth), 1e-3))
    return replace(
        camera,
        settings=np.array([np.interp(times, surveyed, row) for row in np.transpose(states)]),
        near=np.interp(times, surveyed, minimum_filter1d(near, 3)),
    )


class _Shapes:
    """The objects that a camera can see, but for those that ride along with it."""

    def __init__(self, scene: Scene, camera: Object) -> None:
        self._camera = camera
        carriers = {obj for obj in lineage(camera) if obj == camera or obj.animation_data}
        self.objects: list[Any] = [
            obj
            for obj in scene.objects
            if obj.type in _SHAPES and obj.visible_get() and not obj.hide_render
            if carriers.isdisjoint(lineage(obj))
        ]

    def nearest(self, camera: Camera, state: np.ndarray, limit: float) -> float:
        """The depth of the nearest point in the picture on the present frame, or `limit`."""
        if not self.objects:
            return limit
        matrices = np.array([obj.matrix_world for obj in self.objects])
        boxes = np.array([obj.bound_box for obj in self.objects])
        view = replace(camera, node=0).view(np.array(self._camera.matrix_world)[None, :3, :, None])
        to_camera = np.linalg.pinv(np.vstack([view[..., 0], [0, 0, 0, 1]])) @ matrices
        corners = boxes @ to_camera[:, :3, :3].swapaxes(1, 2) + to_camera[:, None, :3, 3]
        # Two points on each ray, at the depths 1 and 0.
        grid = camera.scenery(np.eye(4)[:3, :, None], state[:, None], np.zeros(1, np.intp), RAYS)[
            : RAYS**2, :3, 0
        ]
        starts = grid * [1, 1, 0] * camera.is_orthographic
        reach = np.concatenate([starts, starts + limit * (grid - starts)])
        overlaps = (corners.min(axis=1) <= reach.max(axis=0)) & (corners.max(axis=1) >= reach.min(axis=0))
        for number in np.flatnonzero(overlaps.all(axis=1)):
            obj, matrix, points = self.objects[number], to_camera[number], corners[number]
            if obj.type == "MESH":
                shown = obj.evaluated_get(bpy.context.evaluated_depsgraph_get())
                vertices = positions_of(shown.data)
                local = [
                    *vertices[:: 1 + len(vertices) // MOST_VERTICES],
                    *_hits(shown, matrix, starts, grid),
                ]
                points = np.reshape(local, (-1, 3)) @ matrix[:3, :3].T + matrix[:3, 3]
            depths = -points[:, 2:]
            low, high = (starts[end] + depths * (grid[end] - starts[end]) for end in (0, -1))
            slack = 1e-3 * np.abs(high - low)
            inside = ((points >= low - slack) & (points <= high + slack))[:, :2].all(axis=1)
            limit = float(depths[inside & (depths[:, 0] > 0)].min(initial=limit))
        return limit


def _hits(obj: Any, to_camera: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> list[Any]:
    """Where rays meet a mesh, in its space. Large faces have no vertex in the picture."""
    inverse = np.linalg.pinv(to_camera)
    starts, ends = (points @ inverse[:3, :3].T + inverse[:3, 3] for points in (starts, ends))
    casts = (
        [obj.ray_cast(start, end - start) for start, end in zip(starts, ends, strict=True)]
        if obj.data.polygons
        else []
    )
    return [cast[1] for cast in casts if cast[0]]
