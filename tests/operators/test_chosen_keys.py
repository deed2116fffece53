"""Only what the user sees as chosen is changed, and a run that saves nothing says why."""

import re

import bpy
import numpy as np
import pytest

from support import scenes
from support.running import THINNING, call, notes_of, report_of, simplify
from support.scenes import add_object, count_keys, curves_of, key, sample, snapshot, wobble

FRAMES = np.arange(1.0, 81)


def in_editor(ui_type):
    window = bpy.context.window_manager.windows[0]
    area = window.screen.areas[0]
    area.ui_type = ui_type
    region = next(region for region in area.regions if region.type == "WINDOW")
    return bpy.context.temp_override(window=window, area=area, region=region)


@pytest.mark.parametrize("name", THINNING)
@pytest.mark.parametrize(("ui_type", "reason"), [("FCURVES", "shows no curve"), ("DRIVERS", "shows drivers")])
def test_an_editor_without_curves_refuses(ui_type, reason, name):
    obj = add_object()
    curves = key(obj, "location", FRAMES, wobble(FRAMES))
    obj.driver_add("scale", 0)
    for curve in curves:
        curve.hide = ui_type == "FCURVES"
    with in_editor(ui_type):
        with pytest.raises(RuntimeError, match=reason):
            call(name)
        assert count_keys(curves) == 240
        call(name, scope="SELECTED_OBJECTS", **THINNING[name])
    assert count_keys(curves) < 100


@pytest.mark.parametrize("scope", ["AUTO", "SELECTED_BONES", "SELECTED_KEYS"])
@pytest.mark.parametrize("how", ["collection", "parent collection", "flag"])
def test_hidden_bones_are_not_selected(how, scope):
    rig = scenes.add_chain(2)
    scenes.animate_bones(rig, FRAMES)
    outer = rig.data.collections.new("Outer")
    inner = rig.data.collections.new("Inner", parent=outer)
    inner.assign(rig.data.bones["b1"])
    bpy.ops.object.mode_set(mode="POSE")
    bone = rig.pose.bones["b1"]
    scenes.select_bones(rig, "b0", "b1")
    if how == "flag":
        (bone if hasattr(bone, "select") else bone.bone).hide = True
    else:
        (inner if how == "collection" else outer).is_visible = False
    simplify(scope=scope)
    assert [len(curve.keyframe_points) < 80 for curve in curves_of(rig)[::3]] == [True, False]


@pytest.mark.parametrize("handles", ["AUTO", "SMOOTH"])
@pytest.mark.parametrize("smoothing", ["NONE", "CONT_ACCEL"])
@pytest.mark.parametrize("cyclic", [False, True])
def test_keys_outside_a_selection_stay_through_a_recalculation(cyclic, smoothing, handles):
    times = np.r_[1:62, 76, 91, 106, 121]
    curve = key(add_object(), "location", times, np.sin(times / 19 + 0.7) + 0.3 * np.sin(times / 6.4), 0)
    curve.auto_smoothing = smoothing
    if cyclic:
        curve.modifiers.new("CYCLES")
    curve.update()
    for point in curve.keyframe_points:
        point.select_control_point = point.co.x <= 61
    frames = np.arange(1, 122)
    before = sample(curve, frames)
    simplify(measure="CURVE", max_error=0.002, handles=handles, scope="SELECTED_KEYS")
    curve.update()
    changes = np.abs(sample(curve, frames) - before)
    assert changes[60:].max() < 1e-5
    assert changes.max() <= 0.002
    assert len(curve.keyframe_points) < 30


@pytest.mark.parametrize("kind", ["Shader", "Geometry"])
def test_nested_node_groups_are_found(kind):
    box = scenes.add_mesh()
    outer, inner = (bpy.data.node_groups.new(name, f"{kind}NodeTree") for name in ("Outer", "Inner"))
    outer.nodes.new(f"{kind}NodeGroup").node_tree = inner
    if kind == "Geometry":
        box.modifiers.new("Nodes", "NODES").node_group = outer
    else:
        box.data.materials.append(material := bpy.data.materials.new("Paint"))
        if not material.node_tree:
            material.use_nodes = True
        material.node_tree.nodes.new("ShaderNodeGroup").node_tree = outer
    curve = key(inner.nodes.new("ShaderNodeValue").outputs[0], "default_value", FRAMES, wobble(FRAMES)[0])
    simplify()
    assert len(curve.keyframe_points) < 20


@pytest.mark.parametrize(
    ("cause", "advice"),
    [
        ("steps", "Constant.*Linear"),
        ("one key", "Select a longer run"),
        ("noise", "below the noise.*Raise it"),
        ("sparse", "already few"),
    ],
)
def test_a_run_that_saves_nothing_says_why(cause, advice):
    frames = FRAMES[::16] if cause == "sparse" else FRAMES
    values = wobble(frames, noise=0.1 * (cause in ("noise", "sparse")))
    curves = key(
        add_object(), "location", frames, values, interpolation="CONSTANT" if cause == "steps" else "BEZIER"
    )
    for point in (point for curve in curves for point in curve.keyframe_points):
        point.select_control_point = cause != "one key" or point.co.x == 9
    before = snapshot(curves)
    notes = notes_of(scope="SELECTED_KEYS", max_distance=1e-5)
    assert snapshot(curves) == before
    assert re.search(f"Nothing was saved.*{advice}", notes)


@pytest.mark.parametrize("name", [*THINNING, "clean", "make_editable"])
@pytest.mark.parametrize(
    ("cause", "advice"), [("steps", "Constant.*Linear"), ("one key", "Select a longer run")]
)
def test_every_operator_says_why_it_did_nothing(cause, advice, name):
    values = wobble(FRAMES)[0]
    values[5] = values[4]
    curve = key(add_object(), "location", FRAMES, values, 0, "CONSTANT" if cause == "steps" else "LINEAR")
    for point in curve.keyframe_points:
        point.select_control_point = cause == "steps" or point.co.x == 9
    assert re.search(f"othing was.*{advice}", notes_of(name, scope="SELECTED_KEYS"))
    assert len(curve.keyframe_points) == 80 - (cause == "steps" and name != "clean")


@pytest.mark.parametrize("name", ["clean", "make_editable"])
@pytest.mark.parametrize("smoothing", ["NONE", "CONT_ACCEL"])
def test_cleaning_a_selection_moves_nothing_outside_it(name, smoothing):
    times, outside = np.r_[-30, -15, 1:62, 76, 91, 106], np.r_[-30:2, 61:107]
    curve = key(add_object(), "location", times, wobble(times, noise=0.02)[0], 0)
    curve.auto_smoothing = smoothing
    curve.update()
    for point in curve.keyframe_points:
        point.select_control_point = 1 <= point.co.x <= 61
    before = sample(curve, outside)
    assert report_of(name, scope="SELECTED_KEYS").errors[0].largest > 0.01
    curve.update()
    assert np.abs(sample(curve, outside) - before).max() < 1e-5


def test_the_selected_keys_of_a_hidden_object_stay():
    shown, hidden = (
        key(add_object(name), "location", FRAMES, wobble(FRAMES)) for name in ("Shown", "Hidden")
    )
    scenes.select_only()
    bpy.data.objects["Hidden"].hide_set(True)
    simplify(scope="SELECTED_KEYS")
    assert count_keys(shown) < count_keys(hidden) == 240
