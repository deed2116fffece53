"""A run by hand starts from the dense take, with no box to tick."""

import bpy
import numpy as np
import pytest

from keyspline.animation.run.source_keys import ON_TOP
from keyspline.core.base.settings import SimplifySettings
from keyspline.operators.runs import Run
from support.running import by_hand
from support.scenes import add_chain, animate_bones, curves_of, distances, rig_points, select_bones, snapshot

FRAMES = np.arange(1, 81)


@pytest.fixture
def rig(empty_scene):
    rig = add_chain()
    animate_bones(rig, FRAMES, noise=0.002)
    return rig


def moved(rig, points):
    return distances(rig_points(rig, FRAMES, skin=0), points).max()


@pytest.mark.parametrize("first", ["simplify", "make_editable", "fit_bspline"])
def test_a_tighter_second_run_is_within_its_bound_of_the_take(rig, first):
    dense = rig_points(rig, FRAMES, skin=0)
    by_hand(first, scale=20)
    assert moved(rig, dense) > 0.003
    report = by_hand("simplify", max_distance=0.002).report
    assert moved(rig, dense) <= report.errors[0].largest + 1e-6 <= 0.002 + 1e-6
    assert report.keys_before == 12 * len(FRAMES)
    assert ON_TOP not in report.remarks
    assert len(bpy.data.actions) == 1
    assert "keyspline_original" not in bpy.data.actions[0]


def test_a_script_works_on_the_keys_as_they_are(rig):
    by_hand("simplify", scale=20)
    sparse = rig_points(rig, FRAMES, skin=0)
    bpy.ops.keyspline.simplify(max_distance=0.001)
    assert moved(rig, sparse) <= 0.001


def test_the_error_of_other_bones_counts(rig):
    dense = rig_points(rig, FRAMES, skin=0)
    by_hand("simplify", max_distance=0.01)
    select_bones(rig, "b3")
    report = by_hand("simplify", max_distance=0.002, scope="SELECTED_BONES").report
    assert 0.002 < moved(rig, dense) <= report.errors[0].largest + 1e-6


@pytest.mark.parametrize("point", ["co", "handle_right"])
def test_an_edit_is_kept_and_the_error_is_said_to_come_on_top(rig, point):
    by_hand("simplify", scale=5, handles="FREE")
    getattr(curves_of(rig)[0].keyframe_points[1], point).y += 0.4
    edited = np.array([curves_of(rig)[0].evaluate(frame) for frame in FRAMES])
    for _ in range(2):
        assert ON_TOP in by_hand("simplify", measure="CURVE", max_error=0.01).report.remarks
        assert np.abs([curves_of(rig)[0].evaluate(frame) for frame in FRAMES] - edited).max() <= 0.01


def test_reopening_or_discarding_loses_the_take_and_says_so(rig, tmp_path):
    by_hand("simplify", scale=10, keep_original=True)
    bpy.ops.keyspline.discard_original()
    assert ON_TOP in by_hand("simplify").report.remarks
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "sparse.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "sparse.blend"))
    assert ON_TOP in by_hand("simplify").report.remarks


@pytest.mark.parametrize("keep", [False, True])
def test_cleaning_stays_under_later_jobs_and_starts_again_from_the_raw_take(rig, keep):
    raw = snapshot(curves_of(rig))
    by_hand("clean", jitter=3, keep_original=keep)
    cleaned, points = snapshot(curves_of(rig)), rig_points(rig, FRAMES, skin=0)
    for distance in (0.02, 0.0005):
        by_hand("simplify", max_distance=distance, keep_original=keep)
        assert moved(rig, points) <= distance
    by_hand("clean", jitter=3, keep_original=keep)
    assert snapshot(curves_of(rig)) == cleaned != raw
    if keep:
        bpy.ops.keyspline.restore_original()
        assert snapshot(curves_of(rig)) == raw


def test_keep_original_can_be_turned_on_late(rig):
    dense = snapshot(curves_of(rig))
    by_hand("make_editable")
    by_hand("simplify", keep_original=True)
    bpy.ops.keyspline.restore_original()
    assert snapshot(curves_of(rig)) == dense


def test_cancelling_a_second_run_leaves_the_first_result(rig):
    by_hand("make_editable")
    first = snapshot(curves_of(rig))
    run = Run(bpy.context, SimplifySettings(), by_hand=True, drafts=True)
    while not run.shown:
        run.advance(0)
    assert snapshot(curves_of(rig)) != first
    run.cancel()
    assert snapshot(curves_of(rig)) == first
    assert len(bpy.data.actions) == 1
