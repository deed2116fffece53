"""The original's motion, the error over time and its cause, against what Blender plays."""

import bpy
import numpy as np
import pytest

from keyspline.ui.motion import segments_of, shown_motions
from keyspline.ui.timeline import columns_of
from support.running import by_hand
from support.scenes import add_chain, add_object, curves_of, distances, key, rig_points, wobble

FRAMES = np.arange(1, 61)


def ends(rig):
    """(frames, bones, 2, 3): heads and tails."""
    return rig_points(rig, FRAMES)[:, :, :2]


def test_the_viewport_shows_the_take_after_any_number_of_runs(rig):
    dense = ends(rig)
    by_hand("make_editable", detail=0.3)
    by_hand("fit_bspline", control_points=5)
    assert distances(ends(rig), dense).max() > 0.01
    (motion,) = shown_motions(bpy.context)
    assert np.abs([segments_of(motion, frame) for frame in FRAMES] - dense).max() < 1e-5
    rig.animation_data.action = rig.animation_data.action.copy()
    assert not list(shown_motions(bpy.context))


def test_an_empty_in_a_strip_is_shown_in_scene_time():
    thing, path = add_object(), wobble(FRAMES)
    key(thing, "location", FRAMES, path)
    data = thing.animation_data
    data.nla_tracks.new().strips.new("Strip", 201, data.action)
    data.action = None
    assert by_hand("simplify").review.timeline.frames[0] == 201
    (motion,) = shown_motions(bpy.context)
    assert segments_of(motion, 211).mean(axis=(0, 1)) == pytest.approx(path[:, 10], abs=1e-5)


@pytest.mark.parametrize("constrained", [False, True])
def test_a_bump_shows_on_its_frames_and_the_jump_finds_its_curve(constrained):
    rig = add_chain()
    for number, bone in enumerate(rig.pose.bones):
        values = 0.1 * np.sin(FRAMES / 20 + np.c_[[0, 1, 2]] + number)
        values[2, 39] += 0.3 * (number == 1)
        key(bone, "rotation_euler", FRAMES, values)
    if constrained:
        rig.pose.bones["b2"].constraints.new("LIMIT_SCALE")
    dense = rig_points(rig, FRAMES, skin=0.02)
    result = by_hand("fit_bspline", control_points=6)
    timeline, error = result.review.timeline, result.report.errors[0]
    moved = distances(rig_points(rig, FRAMES, skin=0.02), dense).max(axis=(1, 2))
    assert timeline.sizes == pytest.approx(moved, abs=1e-4)
    assert (error.kind, error.largest) == ("DISTANCE", pytest.approx(moved.max(), abs=1e-4))
    assert 40 in timeline.frames[timeline.at_fault] and timeline.at_fault.sum() <= 3
    for pixels in (7, 600):
        sizes, at_fault = columns_of(timeline, [-20, 80], pixels)
        assert sizes.max() == timeline.sizes.max() and at_fault[int(0.6 * pixels)] and not sizes[0]

    assert error.place.bone == "b3"
    bpy.ops.keyspline.jump_to_error(to_cause=True)
    selected = [(curve.data_path, curve.array_index) for curve in curves_of(rig) if curve.select]
    assert selected == [('pose.bones["b1"].rotation_euler', 2)]
    assert (bpy.context.scene.frame_current, rig.data.bones.active.name) == (40, "b1")


@pytest.mark.parametrize("name", ["fit_bspline", "interpolate"])
def test_splines_suit_a_slow_and_a_quick_take(name):
    frames, counts = np.arange(1, 301), []
    for period in (150, 25):
        bpy.ops.wm.read_homefile(use_empty=True)
        rig = add_chain()
        for bone in rig.pose.bones:
            key(bone, "rotation_euler", frames, 0.3 * np.sin(2 * np.pi * frames / period + np.c_[[0, 1, 2]]))
        dense = rig_points(rig, frames)
        counts.append(by_hand(name, suits=True).report.keys_after)
        assert distances(rig_points(rig, frames), dense).mean() < 0.01
    assert 2 * counts[0] < counts[1] < 12 * 300 / 2


@pytest.mark.parametrize("name", ["fit_bspline", "interpolate"])
def test_splines_suit_a_take_that_starts_with_a_rest_pose(name):
    rig, frames = add_chain(), np.arange(1, 801)
    for bone in rig.pose.bones:
        key(
            bone,
            "rotation_euler",
            frames,
            (0.5 + 0.2 * np.sin(frames / 20 + np.c_[[0, 1, 2]])) * (frames > 1),
        )
    dense = rig_points(rig, frames[:40])
    assert by_hand(name, suits=True).report.keys_after < 12 * 800 / 4
    assert distances(rig_points(rig, frames[:40]), dense).max() < 0.05 * distances(dense[0], dense[1]).max()


def test_interpolate_keeps_keys_that_were_set_by_hand():
    frames = np.array([1, 9, 20, 26, 40, 51])
    curves = key(add_object(), "location", frames, wobble(frames))
    by_hand("interpolate", suits=True)
    assert [point.co.x for point in curves[0].keyframe_points] == frames.tolist()
