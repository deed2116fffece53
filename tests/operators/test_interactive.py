"""What the slider and the progress bar rest on. tools/check_blender.py drives them in a real window."""

import bpy
import numpy as np
import pytest

from keyspline.animation.rig.reading import Reader
from keyspline.core.base.settings import SimplifySettings
from keyspline.operators import results
from keyspline.operators.modal import LiveRun
from keyspline.operators.runs import Run
from support import scenes
from support.scenes import add_chain, add_object, animate_bones, count_keys, curves_of, key, snapshot, wobble

FRAMES = np.arange(1, 81)


@pytest.fixture
def rig():
    rig = add_chain()
    animate_bones(rig, FRAMES, noise=0.0005)
    return rig


def settle(run, scale):
    run.scale = scale
    while not run.is_settled:
        run.advance(0)
    return run.result.report


def in_editor():
    return bpy.context.temp_override(area=bpy.context.screen.areas[0])


def test_dragging_reads_once_and_cancelling_restores_exactly(rig, monkeypatch):
    reads, read = [], Reader.read
    monkeypatch.setattr(Reader, "read", lambda *arguments: reads.append(1) or read(*arguments))
    before = snapshot(curves_of(rig))
    run = Run(bpy.context, SimplifySettings(keep_original=True))
    counts = []
    for scale in (1, 8, 0.5):
        counts.append(settle(run, scale).keys_after)
        assert counts[-1] == count_keys(curves_of(rig))
    assert counts[1] < counts[0] < counts[2]
    assert len(reads) == 1
    run.cancel()
    assert snapshot(curves_of(rig)) == before
    assert len(bpy.data.actions) == 1


@pytest.mark.parametrize("source", ["CURVES", "VISUAL"])
def test_cancelling_at_any_point_restores_exactly(rig, source):
    bpy.context.scene.frame_end = 80
    before, action, settings = (
        snapshot(curves_of(rig)),
        rig.animation_data.action,
        SimplifySettings(source=source),
    )
    run, progress = Run(bpy.context, settings), []
    while not run.is_settled:
        run.advance(0)
        progress.append(run.progress)
    run.cancel()
    assert len(progress) > 4
    assert progress == sorted(progress)
    assert 0 <= progress[0] < progress[-1] <= 1
    for steps in np.linspace(0, len(progress) - 1, 6, dtype=int):
        run = Run(bpy.context, settings)
        for _ in range(steps):
            run.advance(0)
        run.cancel()
        assert list(bpy.data.actions) == [action] == [rig.animation_data.action]
        assert snapshot(curves_of(rig)) == before


@pytest.mark.parametrize(
    ("settings", "redo"),
    [
        ({}, {"tolerance_scale": 2.5}),
        ({"measure": "TRANSFORM"}, {"tolerance_scale": 2.5}),
        ({"target": "RATIO", "keep_ratio": 0.125}, {"keep_ratio": 0.3125}),
    ],
)
def test_the_operator_reproduces_a_drag(rig, settings, redo):
    # As the operator has them, in float32.
    defaults = {"max_angle": float(np.float32(np.radians(0.5))), "contact_factor": float(np.float32(0.2))}
    run = Run(bpy.context, SimplifySettings(**defaults, **settings))
    for scale in (1, 7, 0.5, 2.5):
        settle(run, scale)
    dragged = snapshot(curves_of(rig))
    run.cancel()
    assert snapshot(curves_of(rig)) != dragged
    bpy.ops.keyspline.simplify_slider(**settings | redo)
    assert snapshot(curves_of(rig)) == dragged


def test_confirming_in_the_middle_of_a_fit_keeps_the_latest_value_and_the_original(rig):
    before = snapshot(curves_of(rig))
    points = scenes.rig_points(rig, FRAMES, skin=0)
    run = Run(bpy.context, SimplifySettings(max_distance=0.001, keep_original=True))
    run.advance(0)
    run.advance(0)
    run.scale = 4
    assert run.commit().report.errors[0].bound == pytest.approx(0.004)
    run.cancel()
    assert 0.001 < scenes.distances(scenes.rig_points(rig, FRAMES, skin=0), points).max() <= 0.004
    bpy.ops.keyspline.restore_original()
    assert snapshot(curves_of(rig)) == before


def test_a_script_neither_reads_nor_changes_the_sidebar(rig, capfd):
    sidebar = bpy.context.scene.keyspline.simplify
    sidebar.measure = "CURVE"
    bpy.ops.keyspline.simplify(max_distance=0.005)
    assert f"960 keys to {count_keys(curves_of(rig))}" in capfd.readouterr().out
    assert results.latest(bpy.context.scene).report.errors[0].kind == "DISTANCE"
    assert (sidebar.measure, sidebar.max_distance) == ("CURVE", 0)


@pytest.mark.parametrize("scale", [0, -1, float("nan"), 1e4])
def test_a_bad_tolerance_scale_is_named(rig, scale):
    with pytest.raises(RuntimeError, match="tolerance_scale must be"):
        bpy.ops.keyspline.simplify(tolerance_scale=scale)


def test_each_refusal_says_why():
    with in_editor():
        with pytest.raises(RuntimeError, match="The file has no animation"):
            bpy.ops.keyspline.simplify()
        with pytest.raises(RuntimeError, match="There is no result yet"):
            bpy.ops.keyspline.jump_to_error()
        with pytest.raises(RuntimeError, match=r"poll\(\) No original was kept"):
            bpy.ops.keyspline.toggle_original()
    add_chain()
    bpy.ops.object.mode_set(mode="EDIT")
    with in_editor(), pytest.raises(RuntimeError, match="Leave Edit Mode"):
        bpy.ops.keyspline.fit_bspline()


def test_a_live_run_keeps_others_out_and_ends_before_a_file_loads(rig):
    with in_editor():
        live = LiveRun(bpy.context, Run(bpy.context, SimplifySettings()), "Simplify", [])
    live.advance()
    with pytest.raises(RuntimeError, match="still working"):
        bpy.ops.keyspline.simplify()
    bpy.ops.wm.read_homefile(use_empty=True)
    assert live.is_over
    assert results.latest(bpy.context.scene) is None


def test_the_jump_selects_the_worst_bone(rig):
    before = scenes.rig_points(rig, FRAMES)
    bpy.ops.keyspline.simplify(skin_distance=0.03)
    moved = scenes.distances(scenes.rig_points(rig, FRAMES), before).max(axis=2)
    error = results.latest(bpy.context.scene).report.errors[0]
    there = moved[int(error.frame) - 1, rig.pose.bones.find(error.place.bone)]
    assert 0 < there == pytest.approx(moved.max(), abs=1e-6)
    rig.select_set(False)
    bpy.context.scene.frame_set(500)
    bpy.ops.keyspline.jump_to_error()
    assert (bpy.context.scene.frame_current, rig.data.bones.active.name) == (error.frame, error.place.bone)
    assert rig.select_get()
    with pytest.raises(RuntimeError, match="no such error"):
        bpy.ops.keyspline.jump_to_error(kind="PERCENT")


def test_the_jump_goes_by_scene_time():
    thing = add_object()
    key(thing, "location", FRAMES, wobble(FRAMES))
    data = thing.animation_data
    data.nla_tracks.new().strips.new("Strip", 201, data.action)
    data.action = None
    bpy.ops.keyspline.simplify()
    bpy.ops.keyspline.jump_to_error()
    assert bpy.context.scene.frame_current == 200 + results.latest(bpy.context.scene).report.errors[0].frame
