"""Load real files the way a user would."""

import csv

import bpy
import numpy as np

from . import scenes

HUMAN_HEIGHT = 1.8


def load(path, **bvh_options):
    """Open or import a file, and give its first armature, if any, selected alone."""
    if path.suffix == ".blend":
        bpy.ops.wm.open_mainfile(filepath=str(path), use_scripts=False)
    elif path.suffix == ".bvh":
        bpy.ops.import_anim.bvh(filepath=str(path), **bvh_options)
    else:
        (bpy.ops.import_scene.fbx if path.suffix == ".fbx" else bpy.ops.import_scene.gltf)(filepath=str(path))
    rig = next((obj for obj in bpy.context.scene.objects if obj.pose), None)
    scenes.select_only(rig)
    if path.suffix == ".bvh":
        rig.scale *= HUMAN_HEIGHT / np.ptp([bone.head_local for bone in rig.data.bones], axis=0).max()
    return rig


def thin(rig, path, fps):
    """Drop a BVH take's first frame, keep linear keys at about `fps`, and set the scene's rate."""
    rate = 1 / float(path.read_text().split("Frame Time:")[1].split()[0])
    step = max(1, round(rate / fps))
    for curve in scenes.curves_of(rig):
        points = curve.keyframe_points
        values = [point.co[1] for point in points][1::step]
        points.clear()
        points.add(len(values))
        points.foreach_set("co", np.c_[1 : len(values) + 1, values].ravel())
        points.foreach_set("interpolation", [1] * len(values))
        curve.update()
    bpy.context.scene.render.fps, bpy.context.scene.frame_end = round(rate / step), len(values)


def load_face(path):
    with path.open(newline="") as file:
        names, *rows = csv.reader(file)
    values = np.array([row[2:] for row in rows], dtype=float).T
    face = scenes.add_mesh("Face")
    face.shape_key_add(name="Basis")
    for name, weights in zip(names[2:], values, strict=True):
        scenes.key(face.shape_key_add(name=name), "value", np.arange(len(weights)), weights)


def frames_of(curves):
    ranges = np.array([curve.range() for curve in curves])
    return np.arange(np.ceil(ranges.min()), np.floor(ranges.max()) + 1)
