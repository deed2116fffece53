"""Every panel and menu draws into a real layout, and shows what applies. test_drawing.py runs this."""

from types import SimpleNamespace

import bpy
import numpy as np
import pytest

from keyspline.operators import CLASSES, results, wording
from keyspline.operators.properties import options_in
from keyspline.ui import panels
from support.running import by_hand
from support.scenes import add_object, count_keys, curves_of, key, select_keys, wobble

OPERATORS = {cls.__name__.removeprefix("KEYSPLINE_OT_"): cls for cls in CLASSES}


SIMPLIFY = {"keyspline.make_editable", "keyspline.clean", "keyspline.simplify", "keyspline.simplify_slider"}
SIMPLIFY |= {"keyspline.make_loop", "keyspline.make_editable_slider", "keyspline.clean_slider"}
SPLINES = {"keyspline.fit_bspline", "keyspline.interpolate"}


class Drawn:
    def __init__(self, draw):
        layout = bpy.context.window_manager.popover_begin__internal().layout
        draw(layout)
        buttons = list(self._buttons(layout.introspect()))
        self.text = "\n".join(button.get("draw_string", "") for button in buttons)
        names = [button["rna"].split(".")[-1].split("[")[0] for button in buttons if "rna" in button]
        self.settings = [name.removeprefix("real_").removeprefix("mm_") for name in names]
        self.operators = {
            b["operator"].removeprefix("bpy.ops.").split("(")[0] for b in buttons if "operator" in b
        }

    def _buttons(self, items):
        for item in items:
            yield from self._buttons(item["items"]) if "items" in item else [item]


def sidebar(name, editor="graph_editor", method="draw"):
    panel = getattr(bpy.types, f"KEYSPLINE_PT_{editor}_{name}")

    def draw(layout):
        getattr(panel, method)(
            SimpleNamespace(
                layout=layout, bl_space_type=panel.bl_space_type, job=getattr(panel, "job", None)
            ),
            bpy.context,
        )

    return Drawn(draw)


def redo_panel(operator, **values):
    properties = bpy.context.window_manager.operator_properties_last(operator.bl_idname)
    for name, (default, _) in options_in(operator.job.settings).items():
        setattr(properties, name, values.get(name, default))

    def draw(layout):
        holder = SimpleNamespace(layout=layout, properties=properties, job=operator.job)
        operator.draw(holder, bpy.context)

    return Drawn(draw)


@pytest.mark.parametrize(
    ("kind", "menu", "entries"),
    [
        ("GRAPH_EDITOR", "GRAPH_MT_key_density", SIMPLIFY),
        ("GRAPH_EDITOR", "GRAPH_MT_key", SPLINES),
        ("DOPESHEET_EDITOR", "DOPESHEET_MT_key", SIMPLIFY | SPLINES),
        ("VIEW_3D", "VIEW3D_MT_object_animation", SIMPLIFY | SPLINES),
        ("VIEW_3D", "KEYSPLINE_MT_presets", {"keyspline.apply_preset", "keyspline.save_preset"}),
        ("VIEW_3D", "KEYSPLINE_MT_remove_preset", {"keyspline.remove_preset"}),
    ],
)
def test_menus(rig, editor, capfd, kind, menu, entries):
    editor.type = kind
    bpy.ops.keyspline.save_preset(name="Mine")
    drawn = Drawn(lambda layout: layout.menu_contents(menu))
    bpy.ops.keyspline.remove_preset(name="Mine")
    assert {name for name in drawn.operators if name.startswith("keyspline")} == entries
    assert "Traceback" not in capfd.readouterr().err


def test_the_pose_menu_has_the_animation_menu(rig, editor):
    editor.type = "VIEW_3D"
    bpy.ops.object.mode_set(mode="POSE")
    assert "Animation" in Drawn(lambda layout: layout.menu_contents("VIEW3D_MT_pose")).text.splitlines()


@pytest.mark.parametrize("kind", panels.EDITORS)
def test_every_panel_draws_before_and_after_a_run(rig, editor, kind):
    editor.type = kind
    filled = set(panels.PANELS) - {"settings"}
    assert all(sidebar(name, kind.lower()).text for name in filled - {"result"})
    assert "keyspline.jump_to_error" not in sidebar("result", kind.lower()).operators
    curves_of(rig)[0].lock = True
    bpy.ops.keyspline.simplify(scope="SELECTED_OBJECTS", keep_original=True, max_distance=0.004)
    assert all(sidebar(name, kind.lower()).text for name in filled)
    drawn = sidebar("result", kind.lower())
    assert f"660 → {count_keys(curves_of(rig)[1:])} keys" in drawn.text
    assert "of 4 mm" in drawn.text
    assert "(locked)" in drawn.text
    assert {"keyspline.jump_to_error", "keyspline.restore_original"} < drawn.operators
    assert ("show_ghost" in drawn.settings) == (kind == "GRAPH_EDITOR")


def test_the_sidebar_leads_with_the_jobs(rig, editor):
    drawn = sidebar("jobs")
    assert drawn.operators >= SIMPLIFY | {"keyspline.export_glb", "keyspline.export_fbx"}
    assert drawn.settings == [
        *("jitter", "lock_feet", "floor", "rebuild_travel"),
        *("detail", "ik_feet"),
        *("in_place", "root_motion"),
        "max_distance",
        "automatic_distance",
        "keep_original",
    ]
    assert not [name for name in set(panels.PANELS) - {"jobs"} if "keep_original" in sidebar(name).settings]


def test_an_editor_without_curves_says_what_to_do(rig, editor):
    assert "no curves" not in sidebar("jobs").text
    editor.spaces.active.dopesheet.show_only_selected = True
    rig.select_set(False)
    assert "no curves" in sidebar("jobs").text


def test_settings_for_rigs_are_hidden_without_one(editor):
    shown = sidebar("simplify").settings + sidebar("jobs").settings
    assert not {"lock_feet", "skin_distance", "hold_contacts"} & set(shown)


def test_the_result_offers_only_overlays_that_draw(rig, editor):
    by_hand("simplify")
    assert sidebar("result").settings == ["show_ghost", "show_error"]
    assert sidebar("result", "dopesheet_editor").settings == ["show_error"]
    assert sidebar("result", "view_3d").settings == ["show_motion", "motion_beside"]
    assert "Mostly From" in sidebar("result").text
    by_hand("simplify", measure="CURVE")
    assert "show_band" in sidebar("result").settings


def test_the_share_of_keys_is_of_the_selected_range(rig, editor):
    select_keys(rig, 21, 40)
    bpy.ops.keyspline.simplify(scope="SELECTED_KEYS")
    left = count_keys(curves_of(rig)) - 12 * 40
    assert f"240 → {left} keys ({left / 240:.1%})" in sidebar("result").text


def test_the_header_names_the_preset(editor):
    bpy.ops.keyspline.apply_preset(name="Faithful")
    assert sidebar("simplify", method="draw_header_preset").text == "Faithful"
    bpy.ops.keyspline.apply_preset(name="Editable")
    assert sidebar("simplify", method="draw_header_preset").text == "Loose"
    bpy.context.scene.keyspline.simplify.effort = "BEST"
    assert sidebar("simplify", method="draw_header_preset").text == "Custom"


@pytest.mark.parametrize(
    ("operator", "values", "first", "shown", "hidden"),
    [
        (OPERATORS["simplify"], {}, "max_distance", "contact_factor max_angle", "max_error keep_ratio"),
        (OPERATORS["simplify"], {"hold_contacts": False}, "max_distance", "hold_contacts", "contact_factor"),
        (OPERATORS["simplify"], {"measure": "CURVE"}, "max_error", "handles", "max_distance max_angle"),
        (OPERATORS["simplify"], {"measure": "TRANSFORM"}, "max_distance", "max_percent", "skin_distance"),
        (OPERATORS["simplify_slider"], {"target": "RATIO"}, "keep_ratio", "measure", "tolerance_scale"),
        (OPERATORS["simplify"], {}, "max_distance", "automatic_distance", "max_pixels tolerance_scale"),
        (OPERATORS["make_editable"], {}, "detail", "lock_feet jitter", "contacts"),
        (OPERATORS["make_editable_slider"], {"lock_feet": True}, "detail", "contacts", ""),
        (OPERATORS["clean_slider"], {}, "jitter", "spikes keep_original", "detail"),
        (OPERATORS["make_loop"], {}, "in_place", "min_length", "keep_original"),
        (OPERATORS["fit_bspline"], {"knots": "PERIODIC"}, "control_points", "degree", "pin_ends"),
        (OPERATORS["interpolate"], {}, "keep", "ends", "step max_error custom_ends"),
        (OPERATORS["interpolate"], {"ends": "CLAMPED"}, "keep", "custom_ends", "start_derivative"),
    ],
)
def test_only_the_options_that_apply(rig, editor, operator, values, first, shown, hidden):
    settings = redo_panel(operator, **values).settings
    assert settings[0] == first
    assert set(shown.split()) <= set(settings)
    assert not set(hidden.split()) & set(settings)


@pytest.mark.parametrize(
    ("operator", "variants"),
    [
        (OPERATORS["simplify"], [{}, {"measure": "CURVE"}, {"target": "RATIO"}]),
        (OPERATORS["make_editable"], [{"lock_feet": True, "floor": True}]),
        (OPERATORS["clean"], [{"lock_feet": True, "floor": True}]),
        (OPERATORS["make_loop"], [{}]),
        (OPERATORS["fit_bspline"], [{}]),
        (
            OPERATORS["interpolate"],
            [{"keep": "EVERY_NTH"}, {"keep": "WITHIN_ERROR", "ends": "CLAMPED", "custom_ends": True}],
        ),
    ],
)
def test_every_setting_can_be_reached(rig, editor, operator, variants):
    add_object("Camera", bpy.data.cameras.new("Camera"), parent=rig)
    shown = {name for values in variants for name in redo_panel(operator, **values).settings}
    # The scale shows in the limits that it multiplies.
    assert shown - {"automatic_distance"} == set(options_in(operator.job.settings)) - {"tolerance_scale"}


@pytest.mark.parametrize(
    ("operator", "values"),
    [(OPERATORS["fit_bspline"], {"control_points": 6}), (OPERATORS["interpolate"], {"keep": "EVERY_NTH"})],
)
def test_spline_redo_panels_show_three_errors(rig, editor, operator, values):
    getattr(bpy.ops.keyspline, operator.job.name)(**values)
    error = results.latest(bpy.context.scene).report.errors[0]
    lines = redo_panel(operator, **values).text.splitlines()
    for name, size in (
        ("Mean Distance", error.mean),
        ("RMS", error.rms),
        ("Largest Distance", error.largest),
    ):
        assert lines[lines.index(name) + 1] == wording.length(bpy.context.scene, size)


@pytest.mark.parametrize(
    ("system", "scale", "bound"), [("METRIC", 1, "50 mm"), ("METRIC", 0.01, "0.5 mm"), ("NONE", 1, "0.05")]
)
def test_distances_are_in_scene_units(editor, system, scale, bound):
    frames = np.arange(1, 61)
    key(add_object(), "location", frames, wobble(frames))
    bpy.context.scene.unit_settings.system, bpy.context.scene.unit_settings.scale_length = system, scale
    bpy.ops.keyspline.simplify(max_distance=0.05)
    assert f" of {bound}\n" in sidebar("result").text


def test_settings_from_a_newer_version_are_pointed_out(editor):
    assert "newer" not in sidebar("jobs").text
    bpy.context.scene.keyspline.format_version += 1
    assert "newer" in sidebar("jobs").text
