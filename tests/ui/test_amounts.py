"""Max Distance shows what applies, and the sliders end on the operator's result."""

from dataclasses import replace

import bpy
import numpy as np
import pytest

from keyspline.operators import results
from keyspline.operators.properties import settings_from, values_from
from keyspline.operators.runs import Run
from keyspline.operators.wording import Amount
from support.running import SETTINGS
from support.scenes import add_chain, animate_bones, count_keys, curves_of, sample, snapshot

FRAMES = np.arange(1, 81)


@pytest.fixture
def rig(empty_scene):
    rig = add_chain()
    animate_bones(rig, FRAMES, noise=0.001)
    return rig


def stored():
    return bpy.context.scene.keyspline


def bound_of_a_run():
    bpy.ops.keyspline.simplify(**values_from(stored().simplify, SETTINGS["simplify"]))
    return results.latest(bpy.context.scene).report.errors[0].bound


@pytest.mark.parametrize(("preset", "size"), [("Default", 1), ("Faithful", 1), ("Editable", 25)])
def test_max_distance_shows_the_bound_before_any_run(rig, preset, size):
    rig.scale = (size,) * 3
    bpy.context.view_layer.update()
    bpy.ops.keyspline.apply_preset(name=preset)
    assert stored().simplify.automatic_distance == (preset == "Default")
    assert stored().simplify.real_max_distance == pytest.approx(bound_of_a_run(), rel=1e-4)


def test_max_distance_goes_by_the_skin(shared):
    bpy.ops.import_scene.gltf(filepath=str(shared / "data/gltf/mannequiny.glb"))
    shown = stored().simplify.real_max_distance
    run = Run(bpy.context, SETTINGS["simplify"]())
    while not run.is_read:
        run.advance(0)
    run.cancel()
    assert shown == pytest.approx(run.distance_bound, rel=0.01)


def test_a_typed_distance_applies_as_it_is_under_any_preset(rig):
    simplify = stored().simplify
    automatic = simplify.real_max_distance
    bpy.ops.keyspline.apply_preset(name="Faithful")
    simplify.real_max_distance = 0.007
    assert not simplify.automatic_distance
    assert bound_of_a_run() == pytest.approx(0.007)
    simplify.automatic_distance = True
    assert (simplify.max_distance, simplify.real_max_distance) == (0, automatic)
    simplify.automatic_distance = False
    assert simplify.max_distance == simplify.real_max_distance == automatic


def test_a_call_copied_from_the_info_editor_stays_automatic(rig):
    automatic = stored().simplify.real_max_distance
    bpy.ops.keyspline.simplify(real_max_distance=0.5, automatic_distance=True)
    assert results.latest(bpy.context.scene).report.errors[0].bound == pytest.approx(automatic)


def test_one_keep_original_stands_for_those_that_were_stored():
    stored().fit_bspline.keep_original = True
    assert stored().keep_original
    stored().keep_original = False
    assert not stored().fit_bspline.keep_original


@pytest.mark.parametrize(
    ("typed", "metres"),
    [("5", 0.005), ("2cm", 0.02), ("1,5 mm", 0.0015), ("0", None), ("5zz", None), (".", None)],
)
def test_typed_lengths(typed, metres):
    amount = Amount("tolerance_scale", "Max Distance", 0.001, 1000, 0.003, "LENGTH")
    value = amount.parse(typed, bpy.context.scene, like=1)
    assert (value and value * 0.003) == pytest.approx(metres)


def advance_until(run, condition):
    while not condition():
        run.advance(0)


@pytest.mark.parametrize(
    ("name", "amount", "fixed"),
    [
        ("simplify", "keep_ratio", {"target": "RATIO"}),
        ("make_editable", "detail", {}),
        ("clean", "jitter", {}),
    ],
)
def test_a_drag_drops_outdated_work_and_ends_on_the_operators_result(rig, name, amount, fixed):
    settings = replace(settings_from(getattr(stored(), name), SETTINGS[name]), **fixed)
    run = Run(bpy.context, settings, by_hand=True, drafts=True)
    for value in (0.125, 0.75, 0.25):
        advance_until(run, lambda: run.is_drafted and not run.is_outdated)
        run.advance(0)
        run.settings, shown, keys = replace(settings, **{amount: value}), run.shown, snapshot(curves_of(rig))
        run.advance(0)
        assert run.shown == shown + 1 and snapshot(curves_of(rig)) != keys
    assert run.result is None
    advance_until(run, lambda: run.is_settled)
    dragged = snapshot(curves_of(rig))
    run.cancel()
    getattr(bpy.ops.keyspline, name)(**fixed, **{amount: 0.25})
    assert snapshot(curves_of(rig)) == dragged


def test_a_draft_resembles_the_result_and_starts_with_the_curves_in_view(rig, editor):
    curves = curves_of(rig)
    for curve in curves[3:]:
        curve.hide = True
    dense = sample(curves, FRAMES)
    run = Run(bpy.context, SETTINGS["simplify"](scope="SELECTED_OBJECTS"), 4, drafts=True)
    advance_until(run, lambda: run.shown)
    assert count_keys(curves[:3]) < 3 * len(FRAMES) / 2
    assert count_keys(curves[3:]) == 9 * len(FRAMES)
    advance_until(run, lambda: run.is_settled)
    run.scale = 8
    advance_until(run, lambda: run.is_drafted)
    drafted = count_keys(curves)
    assert np.abs(sample(curves, FRAMES) - dense).max() < 0.1 * np.ptp(dense)
    assert 0.5 < drafted / run.commit().report.keys_after < 2
