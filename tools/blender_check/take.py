"""Import the walk, and read it back without KeySpline's own code."""

import sys
from typing import Any

import bpy
import numpy as np

from .walk import FRAMES

ADDON = "bl_ext.user_default.keyspline"


def expect(condition: object, claim: str) -> None:
    if not condition:
        raise AssertionError(f"Not true: {claim}")
    print(f"ok: {claim}", flush=True)


def rig() -> Any:
    return bpy.data.objects["walk"]


def stored() -> Any:
    scene: Any = bpy.context.scene
    return scene.keyspline


def curves() -> list[Any]:
    data = rig().animation_data
    if hasattr(data, "action_slot"):
        return list(data.action.layers[0].strips[0].channelbag(data.action_slot).fcurves)
    return list(data.action.fcurves)


def keys() -> list[tuple]:
    """Everything about every key, to compare exactly."""
    return [
        (number, *key.co, *key.handle_left, *key.handle_right, key.interpolation, key.handle_left_type)
        for number, curve in enumerate(curves())
        for key in curve.keyframe_points
    ]


def joints() -> np.ndarray:
    """The tail of every bone on every frame, as Blender plays it."""
    scene, found = bpy.context.scene, []
    current = scene.frame_current
    for frame in range(1, FRAMES + 1):
        scene.frame_set(frame)
        found.append([tuple(rig().matrix_world @ bone.tail) for bone in rig().pose.bones])
    scene.frame_set(current)
    return np.array(found)


def moved_from(original: np.ndarray) -> float:
    return float(np.linalg.norm(joints() - original, axis=-1).max())


def main(folder: str) -> None:
    expect(ADDON in bpy.context.preferences.addons, f"the add-on is enabled in {bpy.app.version_string}")
    expect("scipy" not in sys.modules, "enabling it did not import SciPy")
    for obj in list(bpy.data.objects):
        bpy.data.objects.remove(obj)
    bpy.ops.import_anim.bvh(filepath=f"{folder}/walk.bvh")  # type: ignore[attr-defined]
    bpy.context.scene.frame_end = FRAMES
    np.save(f"{folder}/joints.npy", joints())
    bpy.ops.wm.save_as_mainfile(filepath=f"{folder}/walk.blend")
