"""Every operator call of 0.1.0 and 0.2.0 still works."""

import bpy
import numpy as np
import pytest

from support import scenes
from support.released import SETTINGS, defaults_of
from support.scenes import curves_of, key, sample, snapshot

FRAMES = np.arange(1.0, 82)
# A closed loop, so that the settings that close one leave the motion as it is.
SWING = 0.3 * np.sin((FRAMES - 1) * np.pi / 40 + np.c_[[0, 1, 2]])
SIMPLIFY = SETTINGS["simplify"] | {"tolerance_scale": (1.0, 2.0)}
FITTING = SETTINGS | {"simplify": SIMPLIFY, "simplify_slider": SIMPLIFY}
FITTING |= {f"{job}_slider": SETTINGS[job] for job in ("clean", "make_editable")}
EXPORT = SIMPLIFY | {"filepath": ("",)}
ORIGINALS = {"scope": ("SELECTED_OBJECTS", "ALL_ACTIONS")}
PRESETS = {"name": ("",)}
KINDS = ("FIRST", "DISTANCE", "ANGLE", "VALUE", "PERCENT")
OPERATORS = {
    **FITTING,
    **dict.fromkeys(("toggle_original", "restore_original", "discard_original"), ORIGINALS),
    **dict.fromkeys(("apply_preset", "save_preset", "remove_preset"), PRESETS),
    **dict.fromkeys(("export_glb", "export_fbx"), EXPORT),
    "jump_to_error": {"kind": KINDS, "label": ("",), "to_cause": (False,)},
}


def call(operator, /, **properties):
    assert getattr(bpy.ops.keyspline, operator)(**properties) == {"FINISHED"}


@pytest.fixture
def rig(empty_scene):
    bpy.context.scene.frame_end = len(FRAMES)
    rig = scenes.add_chain(2)
    for bone in rig.pose.bones:
        key(bone, "rotation_euler", FRAMES, SWING)
    scenes.select_bones(rig, "b0", "b1")
    for curve in curves_of(rig):
        curve.keyframe_points.foreach_set("select_control_point", [True] * len(FRAMES))
    return rig


def assert_has(properties, table):
    for name, values in table.items():
        found = properties[name]
        assert found.default == pytest.approx(values[0]), name
        assert type(found.default) is type(values[0]), name
        if found.type == "ENUM":
            # Files and keymaps store the number.
            choices = [(item.value, item.identifier) for item in found.enum_items]
            assert choices[: len(values)] == list(enumerate(values)), name


@pytest.mark.parametrize("operator", OPERATORS)
def test_properties_keep_their_defaults_and_choices(operator):
    assert_has(getattr(bpy.ops.keyspline, operator).get_rna_type().properties, OPERATORS[operator])


@pytest.mark.parametrize("group", SETTINGS)
def test_the_scene_keeps_its_settings(group):
    assert_has(getattr(bpy.context.scene.keyspline, group).bl_rna.properties, FITTING[group])


@pytest.mark.parametrize(
    ("operator", "name", "value"),
    [
        (operator, name, value)
        for operator, table in FITTING.items()
        for name, values in table.items()
        for value in values[1:]
    ],
)
def test_each_value_of_each_property_works_on_a_rig(rig, operator, name, value):
    before = scenes.rig_points(rig, FRAMES)
    thinning = {"keep": "EVERY_NTH"} if operator == "interpolate" else {}
    properties = defaults_of(FITTING[operator]) | thinning | {name: value}
    if name == "max_length":
        properties[name] = len(FRAMES)  # the rig's one cycle
    call(operator, **properties)
    # These two leave dense keys dense.
    if not operator.startswith(("clean", "make_loop")):
        assert max(len(curve.keyframe_points) for curve in curves_of(rig)) < len(FRAMES)
    first, last = rig.animation_data.action.frame_range
    inside = (first <= FRAMES) & (last >= FRAMES)
    assert scenes.distances(scenes.rig_points(rig, FRAMES[inside]), before[inside]).max() < 0.02


@pytest.mark.parametrize("operator", ["simplify", "simplify_slider", "fit_bspline", "interpolate"])
def test_no_property_is_required(operator):
    curves = key(scenes.add_object(), "location", FRAMES, SWING, interpolation="LINEAR")
    before = snapshot(curves)
    call(operator)
    assert snapshot(curves) != before
    assert np.abs(sample(curves, FRAMES) - SWING).max() < 0.01


@pytest.mark.parametrize("scope", ORIGINALS["scope"])
def test_originals(rig, scope):
    original = snapshot(curves_of(rig))
    call("simplify", keep_original=True)
    result = snapshot(curves_of(rig))
    assert result != original
    for operator, expected in (("toggle", original), ("toggle", result), ("restore", original)):
        call(f"{operator}_original", scope=scope)
        assert snapshot(curves_of(rig)) == expected
    call("simplify", keep_original=True)
    call("discard_original", scope=scope)
    assert snapshot(curves_of(rig)) == result
    assert len(bpy.data.actions) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_jumps(kind):
    thing = scenes.add_object()
    for name in ("location", "rotation_euler", "scale"):
        key(thing, name, FRAMES, 1 + SWING)
    call("simplify", measure="CURVE" if kind == "VALUE" else "TRANSFORM")
    bpy.context.scene.frame_set(500)
    call("jump_to_error", kind=kind)
    assert bpy.context.scene.frame_current in FRAMES


def test_presets():
    for name in ("Default", "Faithful", "Editable", "Game Export", "Key Poses"):
        call("apply_preset", name=name)
    sidebar = bpy.context.scene.keyspline.simplify
    sidebar.max_distance = 0.25
    call("save_preset", name="Mine")
    sidebar.max_distance = 0
    call("apply_preset", name="Mine")
    call("remove_preset", name="Mine")
    assert sidebar.max_distance == 0.25
    with pytest.raises(RuntimeError):
        call("apply_preset", name="Mine")
