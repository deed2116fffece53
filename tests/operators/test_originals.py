import json

import bpy
import numpy as np
import pytest

from support import scenes
from support.running import call, notes_of, report_of, simplify
from support.scenes import add_chain, add_object, animate_bones, count_keys, curves_of, key, sample, snapshot

FRAMES = np.arange(1.0, 101)


@pytest.fixture
def rig():
    rig = add_chain()
    animate_bones(rig, FRAMES, noise=0.001)
    return rig


def test_switching_and_restoring_survive_saving(rig, tmp_path):
    original = snapshot(curves_of(rig))
    simplify(keep_original=True)
    result = snapshot(curves_of(rig))
    assert result != original
    for expected in (original, result):
        bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot.blend"))
        bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "shot.blend"))
        call("toggle_original")
        assert snapshot(curves_of(bpy.data.objects["Rig"])) == expected
    call("restore_original")
    assert snapshot(curves_of(bpy.data.objects["Rig"])) == original
    assert len(bpy.data.actions) == 1


@pytest.mark.parametrize("switched", [False, True])
def test_simplifying_again_starts_from_the_original(rig, switched):
    simplify(max_distance=0.002, keep_original=True)
    fine = snapshot(curves_of(rig))
    simplify(max_distance=0.05, scope="ALL_ACTIONS")
    assert count_keys(curves_of(rig)) < sum(len(keys) for *_, keys in fine) < 1200
    if switched:
        call("toggle_original")
    simplify(max_distance=0.002, keep_original=True)
    assert snapshot(curves_of(rig)) == fine
    assert len(bpy.data.actions) == 2


def test_a_selection_is_refined_from_the_original():
    curve = key(add_object(), "location", FRAMES, np.sin(FRAMES / 6), 0)
    simplify(max_distance=0.05, keep_original=True)
    first, last = scenes.key_frames(curve)[1:5:3]
    for point in curve.keyframe_points:
        point.select_control_point = first <= point.co[0] <= last
    before = sample(curve, FRAMES)
    simplify(max_distance=0.001, scope="SELECTED_KEYS")
    inside = (first < FRAMES) & (last > FRAMES)
    assert np.abs(sample(curve, FRAMES) - np.sin(FRAMES / 6))[inside].max() <= 0.001
    assert (sample(curve, FRAMES) == before)[~inside].all()


def test_edits_to_the_result_are_not_lost(rig):
    simplify(keep_original=True)
    curve = curves_of(rig)[0]
    curve.keyframe_points[0].co.y = 2
    assert "Edited since the last run" in notes_of()
    assert curve.evaluate(1) == 2


def test_a_copy_of_the_action_has_its_own_original(rig):
    original = snapshot(curves_of(rig))
    simplify(keep_original=True)
    first = rig.animation_data.action
    for action in (first.copy(), first):
        scenes.play(rig, action)
        assert snapshot(curves_of(rig)) != original
        call("restore_original")
        assert snapshot(curves_of(rig)) == original


def test_a_renamed_bone_is_restored(rig):
    simplify(keep_original=True)
    assert all(len(curve.keyframe_points) < 100 for curve in curves_of(rig))
    rig.data.bones["b1"].name = "elbow"
    call("restore_original")
    assert count_keys(curves_of(rig)) == 1200


def test_discarding_keeps_the_result(rig):
    simplify(keep_original=True)
    result = snapshot(curves_of(rig))
    call("toggle_original")
    assert snapshot(curves_of(rig)) != result
    call("discard_original")
    assert snapshot(curves_of(rig)) == result
    assert len(bpy.data.actions) == 1
    with pytest.raises(RuntimeError, match="No original was kept"):
        call("restore_original")


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_format(version):
    """Version 1, as Blender 4.2 stored it, must open for ever. A later one is refused, not misread."""
    obj = add_object()
    curve = key(obj, "location", FRAMES, FRAMES, 0)
    stash = curve.id_data.copy()
    stash["keyspline_stash"] = version
    key(obj, "location", [1, 100], [1, 100], 0)
    entries = [{"slot": None, "path": "location", "index": 0, "position": 0, "checksum": 0}]
    record = {"version": version, "action": stash, "showing_original": False, "curves": json.dumps(entries)}
    curve.id_data["keyspline_original"] = record
    if version == 1:
        call("restore_original")
    else:
        with pytest.raises(RuntimeError, match="newer KeySpline"):
            call("restore_original")
    assert len(curve.keyframe_points) == (100 if version == 1 else 2)


def test_runs_on_parts_of_a_rig_are_bounded_together(rig):
    before = scenes.played_points(rig, FRAMES)
    for bones in (["b2", "b3"], ["b1"], ["b0"]):
        scenes.select_bones(rig, *bones)
        report = report_of(scope="SELECTED_BONES", keep_original=True, max_distance=0.01)
        moved = scenes.distances(scenes.played_points(rig, FRAMES), before).max()
        assert moved <= report.errors[0].largest + 1e-5
        assert report.errors[0].largest <= 0.01
        assert report.keys_after < report.keys_before / 2


def test_runs_on_single_components_are_bounded_together():
    curves = key(add_object(), "location", FRAMES, scenes.wobble(FRAMES, noise=0.002))
    before = sample(curves, FRAMES)
    for chosen in curves:
        for curve in curves:
            curve.lock = curve != chosen
        simplify(keep_original=True, measure="TRANSFORM", max_distance=0.01)
    assert np.linalg.norm(sample(curves, FRAMES) - before, axis=0).max() <= 0.01
    assert count_keys(curves) < 200


def test_an_earlier_error_beyond_the_bound_is_reported(rig):
    before = scenes.played_points(rig, FRAMES)
    simplify(keep_original=True, max_distance=0.05, max_angle=0.1)
    scenes.select_bones(rig, "b3")
    report = report_of(scope="SELECTED_BONES", max_distance=0.002)
    moved = scenes.distances(scenes.played_points(rig, FRAMES), before).max()
    assert 0.01 < moved <= report.errors[0].largest + 1e-5
    assert "earlier run" in report.notes[0]


def test_one_component_of_a_mended_rotation_does_not_get_its_flips_back():
    obj = add_object()
    obj.rotation_mode = "QUATERNION"
    turn = np.array([np.cos(FRAMES / 70), 0 * FRAMES, 0 * FRAMES, np.sin(FRAMES / 70)])
    curves = key(obj, "rotation_quaternion", FRAMES, turn * np.where(FRAMES > 50, -1, 1))
    before = scenes.matrices(obj, FRAMES)
    simplify(keep_original=True, max_angle=0.01)
    curves[0].lock = True
    simplify(max_angle=0.01)
    assert scenes.angles(before, scenes.matrices(obj, FRAMES)).max() <= 0.01


@pytest.mark.parametrize("earlier", ["layer", "parent in a strip"])
def test_runs_on_other_actions_count_toward_the_bound(rig, earlier):
    owner = rig if earlier == "layer" else add_object("Parent")
    if owner != rig:
        key(owner, "rotation_euler", FRAMES, scenes.wobble(FRAMES, 9))
        rig.parent = owner
    first, data = curves_of(owner), owner.animation_data
    data.nla_tracks.new().strips.new("Strip", 1, data.action)
    data.action = None
    if owner == rig:
        animate_bones(rig, FRAMES)
        data.action_blend_type = "COMBINE"
    second, before = curves_of(rig), scenes.played_points(rig, FRAMES)
    for chosen in (first, second):
        for curve in first + second:
            curve.lock = curve not in chosen
        report = report_of(scope="ALL_ACTIONS", measure="WORLD", keep_original=True, max_distance=0.005)
        moved = scenes.distances(scenes.played_points(rig, FRAMES), before).max()
        assert moved <= min(0.005, 1.002 * report.errors[0].largest) + 1e-5
        assert count_keys(chosen) < len(chosen) * len(FRAMES) / 2


def test_a_visual_bake_starts_from_the_kept_original(rig):
    bpy.context.scene.frame_end = len(FRAMES)
    before = scenes.played_points(rig, FRAMES)
    simplify(keep_original=True, max_distance=0.05, max_angle=0.1)
    simplify(keep_original=True, source="VISUAL", max_distance=0.003)
    assert scenes.distances(scenes.played_points(rig, FRAMES), before).max() <= 0.003


def test_a_kept_original_of_other_frames_costs_no_keys():
    counts = []
    for keep_original in (False, True):
        rig = add_chain()
        animate_bones(rig, FRAMES)
        for first, last in ((1, 50), (50, 100)):
            scenes.select_keys(rig, first, last)
            simplify(scope="SELECTED_KEYS", keep_original=keep_original)
        counts.append(sum(frame > 50 for curve in curves_of(rig) for frame in scenes.key_frames(curve)))
    assert counts[1] <= 1.15 * counts[0]


def test_a_kept_original_of_other_frames_does_not_bring_glitches_back():
    results = []
    for keep_original in (False, True):
        rig = add_chain()
        animate_bones(rig, FRAMES)
        curves_of(rig)[0].keyframe_points[74].co[1] += 0.5
        scenes.select_keys(rig, 1, 40)
        simplify(scope="SELECTED_KEYS", keep_original=keep_original)
        scenes.select_keys(rig, 50, 100)
        call("make_editable", scope="SELECTED_KEYS")
        results.append(sample(curves_of(rig), FRAMES[50:]))
    assert np.abs(results[1] - results[0]).max() < 1e-4


@pytest.mark.parametrize("settings", [{}, {"interpolation": "LINEAR"}, {"key_times": "CURVE"}])
def test_one_bone_again_keeps_the_bound_that_the_first_run_held(settings):
    """The first run's errors cancel along the chain, and no longer do with one bone back at its original."""
    rig = add_chain(6)
    animate_bones(rig, FRAMES, noise=0.001)
    take = scenes.rig_points(rig, FRAMES, skin=0)
    simplify(max_distance=0.006, keep_original=True)
    scenes.select_bones(rig, rig.pose.bones[0].name)
    assert not notes_of(max_distance=0.006, scope="SELECTED_BONES", **settings)
    assert scenes.distances(take, scenes.rig_points(rig, FRAMES, skin=0)).max() <= 0.006
