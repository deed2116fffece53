"""Sample world matrices as Blender evaluates them, with constraints, drivers and physics."""

from collections.abc import Callable
from typing import Any

import bpy
import numpy as np
from bpy.types import Scene

from ..core.progress import Work
from .relations import Part
from .scene_state import go_to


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
