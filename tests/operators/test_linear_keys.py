"""Simplify with linear keys, inside Blender."""

import bpy
import numpy as np

from support import scenes


def test_linear_keys_keep_the_bound_on_a_rig():
    rig, frames = scenes.add_chain(), np.arange(1, 121)
    scenes.animate_bones(rig, frames)
    before, dense = scenes.rig_points(rig, frames)[:, :, :2], scenes.count_keys(scenes.curves_of(rig))
    bpy.ops.keyspline.simplify(interpolation="LINEAR", max_distance=0.01)
    curves = scenes.curves_of(rig)
    assert {key.interpolation for curve in curves for key in curve.keyframe_points} == {"LINEAR"}
    assert scenes.count_keys(curves) < dense / 2
    assert scenes.distances(before, scenes.rig_points(rig, frames)[:, :, :2]).max() <= 0.01
