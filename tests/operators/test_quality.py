"""Each job's key count and error on generated takes, so that a pass which stops working is noticed.

The figures are measurements, and no limits. One that improves is entered anew, and so is one that a change
makes worse on purpose, with the reason in the commit.
"""

import bpy
import numpy as np
import pytest

from support import gaits, scenes
from support.running import call

# Shares of each figure. NumPy's versions round differently, which moves a few keys.
KEY_MARGIN, ERROR_MARGIN = 0.03, 0.04

# The job and its settings, the take's rotation mode and jitter in radians, the keys, the mean error in mm.
PINS = [
    ("simplify", {}, "XYZ", 0.001, 1931, 0.597),
    ("simplify", {}, "QUATERNION", 0.001, 2453, 0.597),
    ("simplify", {"effort": "BEST", "hold_contacts": False}, "XYZ", 0.0003, 1030, 0.841),
    ("simplify", {"handles": "FREE", "hold_contacts": False}, "XYZ", 0.001, 1102, 0.803),
    ("simplify", {"handles": "AUTO"}, "XYZ", 0.001, 4348, 0.517),
    ("simplify", {"interpolation": "LINEAR"}, "XYZ", 0.001, 4769, 0.788),
    ("simplify", {"key_times": "LIMB"}, "XYZ", 0.001, 2673, 0.561),
    ("simplify", {"measure": "CURVE", "max_error": 0.004}, "XYZ", 0.001, 1241, 2.07),
    ("simplify", {"measure": "TRANSFORM"}, "XYZ", 0.001, 1120, 1.81),
    ("simplify", {"target": "RATIO", "keep_ratio": 0.15}, "XYZ", 0.001, 1156, 1.26),
    ("make_editable", {}, "XYZ", 0.005, 512, 4.41),
    ("make_editable", {}, "QUATERNION", 0.003, 814, 4.37),
    ("make_editable", {"detail": 2}, "XYZ", 0.005, 973, 2.02),
    ("make_editable", {"handles": "SMOOTH"}, "XYZ", 0.005, 727, 3.09),
    ("clean", {}, "XYZ", 0.015, 7800, 3.9),
    ("clean", {"lock_feet": True}, "QUATERNION", 0.015, 10200, 3.98),
    ("make_loop", {}, "XYZ", 0.0, 512, 0.939),
    ("fit_bspline", {"control_points": 40, "knots": "ADAPTIVE"}, "XYZ", 0.001, 1482, 2.88),
    ("interpolate", {"keep": "WITHIN_ERROR", "max_error": 0.01}, "XYZ", 0.001, 2151, 2.55),
]


def measure(job, settings, mode, jitter):
    """The keys that a job leaves on an uneven walk, and its mean distance from the walk without jitter."""
    walk = gaits.figure(count=200, mode=mode, uneven=0.1)
    truth, random = scenes.rig_points(walk.rig, walk.frames)[:, :, :2], np.random.default_rng(0)
    for curve in scenes.curves_of(walk.rig):
        if "rotation" in curve.data_path:
            for point in curve.keyframe_points:
                point.co_ui.y += random.normal(0, jitter / (2 if mode == "QUATERNION" else 1))
            curve.update()
    call(job, **settings)
    first, last = bpy.context.object.animation_data.action.frame_range
    inside = (walk.frames >= first) & (walk.frames <= last)
    errors = scenes.distances(scenes.rig_points(walk.rig, walk.frames[inside])[:, :, :2], truth[inside])
    return scenes.count_keys(scenes.curves_of(walk.rig)), 1000 * errors.mean()


@pytest.mark.parametrize(("job", "settings", "mode", "jitter", "keys", "error"), PINS, ids=str)
def test_keys_and_error_stay_as_measured(job, settings, mode, jitter, keys, error):
    # Rounding now and then sends Make Editable's search another way, so it gets three nearly equal takes.
    found = []
    for number in range(3 if job == "make_editable" else 1):
        bpy.ops.wm.read_homefile(use_empty=True)
        found.append(measure(job, settings, mode, jitter * (1 + 2e-5 * number)))
    found_keys, found_error = np.median(found, axis=0)
    assert found_keys == pytest.approx(keys, rel=KEY_MARGIN)
    assert found_error == pytest.approx(error, rel=ERROR_MARGIN)
