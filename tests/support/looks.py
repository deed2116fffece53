"""Skins, faces and cameras, and what Blender shows of them."""

import bpy
import numpy as np
from bpy_extras.object_utils import world_to_camera_view
from mathutils import Vector

from . import scenes


def add_points(name, points):
    mesh = bpy.data.meshes.new(name)
    mesh.vertices.add(len(points))
    mesh.vertices.foreach_set("co", np.asarray(points, np.float32).ravel())
    return scenes.add_object(name, mesh)


def add_skin(rig, per_bone=200, radius=0.12, bones=None, name="Skin"):
    """A cloud of vertices around each bone, weighted to the three nearest. It is left unselected."""
    random = np.random.default_rng(0)
    bones = bones or [bone for bone in rig.data.bones if bone.use_deform]
    heads, tails = np.array([(bone.head_local, bone.tail_local) for bone in bones]).swapaxes(0, 1)
    around = random.normal(size=(len(bones), per_bone, 3))
    along = heads[:, None] + random.random((len(bones), per_bone, 1)) * (tails - heads)[:, None]
    points = (along + radius * around / np.linalg.norm(around, axis=2, keepdims=True)).reshape(-1, 3)
    skin = add_points(name, points)
    nearness = np.linalg.norm(points[:, None] - (heads + tails) / 2, axis=2) ** -4
    nearness *= nearness >= np.sort(nearness)[:, -min(3, len(bones)), None]
    # Blender takes one weight for many vertices at a time, and normalises them by itself.
    levels = np.rint(20 * nearness / nearness.max(axis=1, keepdims=True))
    for bone, column in zip(bones, levels.T, strict=True):
        group = skin.vertex_groups.new(name=bone.name)
        for level in np.unique(column[column > 0]):
            group.add(np.flatnonzero(column == level).tolist(), level / 20, "REPLACE")
    skin.parent = skin.modifiers.new("Armature", "ARMATURE").object = rig
    scenes.select_only(rig)
    return skin


def add_camera(lens=50, parent=None):
    camera = bpy.context.scene.camera = scenes.add_object("Camera", bpy.data.cameras.new("Camera"), parent)
    camera.data.lens, camera.rotation_euler.x = lens, np.pi / 2
    return camera


def add_shape(mesh, name, offsets):
    if not mesh.data.shape_keys:
        mesh.shape_key_add()
    shape = mesh.shape_key_add(name=name, from_mix=False)
    for point, offset in zip(shape.data, np.broadcast_to(offsets, (len(shape.data), 3)), strict=True):
        point.co += Vector(offset)
    return shape


def drive(holder, name, rig, bone, channel, expression):
    driver = holder.driver_add(name).driver
    variable = driver.variables.new()
    variable.type, driver.expression = "TRANSFORMS", expression
    target = variable.targets[0]
    target.id, target.bone_target, target.transform_type, target.transform_space = (
        rig,
        bone,
        channel,
        "LOCAL_SPACE",
    )


def vertices(obj):
    shown = obj.evaluated_get(bpy.context.evaluated_depsgraph_get())
    points, matrix = np.empty((len(shown.data.vertices), 3), np.float32), np.array(shown.matrix_world)
    shown.data.vertices.foreach_get("co", points.ravel())
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def pixels(camera, points):
    scene = bpy.context.scene
    size = scene.render.resolution_x, scene.render.resolution_y
    return np.array([world_to_camera_view(scene, camera, Vector(point))[:2] for point in points]) * size


def shown(read, frames):
    """What `read` gives on each frame."""
    found = []
    for frame in np.asarray(frames, float).tolist():
        bpy.context.scene.frame_set(int(frame // 1), subframe=frame % 1)
        found.append(np.atleast_1d(np.array(read(), float)))
    return np.array(found)
