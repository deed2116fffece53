"""Draw the original's motion with the result in the 3D Viewport."""

from collections.abc import Iterator
from typing import Any

import bpy
import gpu
import numpy as np
from bpy.types import Context

from ..animation.run.review import Motion, active_action_of
from ..operators import results
from ..operators.stored import stored_in
from . import painting

# The path of the place with the largest error is drawn for this many seconds before and after.
TRAIL_SECONDS = 0.3
# Beside the result, it stands this share of its size away.
DISTANCE_BESIDE = 0.7
LINE_WIDTH, TRAIL_WIDTH, CROSS_SIZE = 2.0, 1.5, 0.05


def shown_motions(context: Context) -> Iterator[Motion]:
    """Those whose object is visible, and still plays the action that they are of."""
    result = results.latest(context.scene)
    for motion in result.review.motions if result and stored_in(context.scene).show_motion else ():
        obj: Any = context.view_layer.objects.get(motion.owner)
        if obj and obj.visible_get() and active_action_of(obj) == motion.action and motion.positions.size:
            yield motion


def segments_of(motion: Motion, frame: float) -> np.ndarray:
    """(segments, 2, 3): the bones and boxes, and a cross for an object that has no size."""
    points = motion.at(frame)
    lone = points[[tip for tip in motion.tips.values() if tip not in motion.edges]]
    arms = CROSS_SIZE * np.eye(3)[:, None] * [[-1], [1]]
    return np.concatenate([points[motion.edges], (lone[:, None, None] + arms).reshape(-1, 2, 3)])


def draw() -> None:
    context: Any = bpy.context
    scene, result = context.scene, results.latest(context.scene)
    if not result or not context.space_data.overlay.show_overlays:
        return
    gpu.state.depth_test_set("NONE")
    frame, timeline = scene.frame_current_final, result.review.timeline
    for motion in shown_motions(context):
        segments, shift = segments_of(motion, frame), np.zeros(3)
        if stored_in(scene).motion_beside:
            rightward = np.array(context.region_data.view_matrix)[0, :3]
            shift = (
                -rightward
                * DISTANCE_BESIDE
                * np.ptp(segments_of(motion, motion.frames[0]), axis=(0, 1)).max()
            )
        painting.lines("LINES", segments.reshape(-1, 3) + shift, (*painting.ORIGINAL, 0.9), LINE_WIDTH)
        if timeline and timeline.error.place in motion.tips:
            near = np.abs(motion.frames - frame) <= TRAIL_SECONDS * scene.render.fps / scene.render.fps_base
            if near.sum() > 1:
                trail = motion.positions[near, motion.tips[timeline.error.place]] + shift
                painting.lines("LINE_STRIP", trail, (*painting.FAULT, 0.8), TRAIL_WIDTH)
