"""Use the menus, the redo panel, the slider and the sidebar, and check the keys after each step."""

import sys
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from .stage import LEG, arrange, look_at_figure, select_bones, view_all
from .take import ADDON, curves, expect, keys, moved_from, rig, stored
from .walk import FRAMES
from .window import (
    Hands,
    Steps,
    editor,
    inside,
    is_busy,
    open_sidebar,
    play,
    region,
    screenshot,
    wait,
    wait_for_work,
    wait_until,
    window,
)

DENSITY = "GRAPH_MT_key_density"
# Places in the menus, from the end.
CLEAN_SLIDER, EDITABLE_SLIDER, SIMPLIFY, SIMPLIFY_SLIDER = 6, 4, 3, 2
RIGHT_ARROW = 0.7  # of Max Distance, as a share of the sidebar's width
SLOW = {"scope": "SELECTED_OBJECTS", "target": "RATIO", "effort": "BEST"}
LEG_KEYS = len(LEG) * 3 * FRAMES
# Blender's float32 matrices.
ROUNDING = 1e-6


def live_run() -> Any:
    live = sys.modules[f"{ADDON}.operators.modal"].LiveRun.current
    return live and live.run


def last_result() -> Any:
    return sys.modules[f"{ADDON}.operators.results"].latest(bpy.context.scene)


def last_error() -> Any:
    return last_result().report.errors[0]


def last_operator() -> Any:
    return bpy.context.window_manager.operators[-1]


class Editing:
    def __init__(self, folder: Path) -> None:
        self.folder, self.hands = folder, Hands()
        self.dense, self.joints = keys(), np.load(folder / "joints.npy")

    def steps(self) -> Steps:
        yield from arrange()
        yield from self.menu_and_redo_panel()
        yield from self.slider()
        yield from self.other_sliders()
        yield from self.long_work()
        yield from self.spline_operators()
        yield from open_sidebar()
        yield from self.presets()
        yield from self.trying_again()
        yield from self.sidebar()
        yield from self.slider_with_a_budget_on_a_bake()
        yield from self.other_editors()
        yield from self.disabling()

    def undo(self, redo: bool = False) -> Steps:
        yield from self.hands.move_into()
        yield from self.hands.press("Z", ctrl=True, shift=redo)
        yield from wait()

    def back_to_dense(self) -> Steps:
        yield from self.undo()
        expect(keys() == self.dense, "undo brings back the dense keys exactly")

    def shot(self, name: str, part: Any = None) -> Steps:
        return screenshot(self.folder / f"guide-{name}.png", part)

    def expect_within(self, bound: float, what: str) -> None:
        moved = moved_from(self.joints)
        claim = f"{what}: {len(keys())} keys, and joints within {moved * 1000:.2f} of {bound * 1000:.2f} mm"
        expect(len(self.dense) - len(keys()) > LEG_KEYS * 3 / 4 and moved <= bound + ROUNDING, claim)

    def menu_and_redo_panel(self) -> Steps:
        yield from self.hands.open_menu(DENSITY, from_end=SIMPLIFY)
        yield from self.hands.press("RET")
        yield from wait_for_work()
        self.expect_within(last_error().bound, "from the menu")
        first = keys()
        if region("HUD").height < 60:
            yield from self.hands.move_into("HUD", 0.3, 0.5)
            yield from self.hands.press("LEFTMOUSE")
            yield from wait(15)
        yield from self.hands.type_into("HUD", "mm_max_distance", "8")
        yield from wait_until(lambda: keys() != first, "the redo panel to run")
        self.expect_within(0.008, "8 mm in the redo panel")
        expect(len(keys()) < len(first), "that is fewer keys")
        second = keys()
        yield from self.hands.move_into()
        yield from self.shot("redo", editor())
        yield from self.back_to_dense()
        yield from self.undo(redo=True)
        expect(keys() == second, "redo brings back the result exactly")
        expect(abs(last_error().bound - 0.008) < ROUNDING, "and its report")
        yield from self.back_to_dense()

    def drag(self, pixels: int, **modifiers: bool) -> Steps:
        for _ in range(4):
            yield from self.hands.move(self.hands.x + pixels / 4, self.hands.y, **modifiers)
        yield from wait_until(lambda: live_run().is_settled, "the slider's result")

    def slider(self) -> Steps:
        yield from self.hands.choose(DENSITY, from_end=SIMPLIFY_SLIDER)
        yield from self.drag(0)
        start = len(keys())
        yield from self.drag(200)
        expect(
            len(keys()) < start < len(self.dense), f"dragging right goes from {start} to {len(keys())} keys"
        )
        yield from self.shot("slider")
        yield from self.drag(-320)
        expect(len(keys()) > start, f"dragging left gives {len(keys())} keys")
        scale = live_run().scale
        yield from self.drag(120, shift=True)
        expect(1 < live_run().scale / scale < 1.1, "Shift moves it finely")
        yield from self.drag(8, ctrl=True)
        bound = last_error().bound
        expect(abs(bound - float(f"{bound:.1g}")) < ROUNDING, f"Ctrl rounds it to {bound:.3g}")
        yield from self.hands.type("7mm", confirm=False)
        yield from self.drag(0)
        expect(abs(last_error().bound - 0.007) < ROUNDING, "typing 7mm sets it")
        yield from self.hands.press("ESC")
        expect(not is_busy() and keys() == self.dense, "Esc restores the keys exactly")

        yield from self.hands.choose(DENSITY, from_end=SIMPLIFY_SLIDER)
        yield from self.drag(160)
        shown = keys()
        yield from self.hands.press("LEFTMOUSE")
        yield from wait_for_work()
        expect(keys() == shown, "a click keeps what was showing")
        self.expect_within(last_error().bound, "the slider")
        yield from self.hands.click("HUD", "keep_original", across=0.2)
        yield from wait_until(lambda: len(bpy.data.actions) == 2, "the redo panel to keep the original")
        expect(keys() == shown, "the redo panel reproduces the slider's keys")
        yield from self.back_to_dense()

    def other_sliders(self) -> Steps:
        for place, name in ((EDITABLE_SLIDER, "detail"), (CLEAN_SLIDER, "jitter")):
            yield from self.hands.choose(DENSITY, from_end=place)
            yield from self.drag(0)
            start = keys()
            yield from self.hands.type("2")
            yield from wait_for_work()
            value = getattr(last_operator().properties, name)
            expect(value == 2 and (keys() != start or name == "jitter"), f"typing 2 sets the {name}")
            yield from self.back_to_dense()

    def trying_again(self) -> Steps:
        select_bones(*rig().pose.bones.keys())
        shown = stored().simplify.real_max_distance
        yield from self.hands.click("UI", "mm_max_distance", across=RIGHT_ARROW)
        stepped = stored().simplify.real_max_distance
        expect(
            shown < stepped < 1.5 * shown, f"one step takes Max Distance from {shown:.3g} to {stepped:.3g}"
        )
        yield from self.hands.click("UI", "keyspline.make_editable(", across=0.25)
        yield from wait_for_work()
        yield from self.hands.click("UI", "keyspline.simplify(", across=0.25)
        yield from wait_for_work()
        self.expect_within(stepped, "Simplify after Make Editable starts from the dense take")
        expect(len(bpy.data.actions) == 1, "and leaves no other action")
        yield from self.undo()
        yield from self.back_to_dense()

    def long_work(self) -> Steps:
        for confirm in (False, True):
            yield from self.hands.move_into()
            with inside():
                bpy.ops.keyspline.simplify("INVOKE_DEFAULT", True, **SLOW)  # type: ignore[attr-defined]
            yield from wait_until(lambda: live_run().progress > 0.2, "progress")
            if confirm:
                yield from wait_for_work()
                expect(len(keys()) <= len(self.dense) / 10, f"long work ends with {len(keys())} keys")
                expect(last_operator().properties.target == "RATIO", "and has a redo panel")
                yield from self.back_to_dense()
            else:
                yield from self.hands.press("ESC")
                expect(not is_busy() and keys() == self.dense, "Esc cancels long work, and changes nothing")

    def spline_operators(self) -> Steps:
        yield from self.hands.choose("GRAPH_MT_key", from_end=2)
        yield from wait_for_work()
        first, count = len(keys()), last_operator().properties.control_points
        moved, reported = moved_from(self.joints), last_error().largest
        expect(
            moved <= reported + ROUNDING < 0.05, f"{count} control points, within {reported:.3g} in the world"
        )
        yield from self.hands.type_into("HUD", "control_points", str(count + 10))
        yield from wait_until(lambda: len(keys()) != first, "the redo panel to run")
        expect(first < len(keys()) < len(self.dense), f"more control points: {first} to {len(keys())} keys")
        yield from self.hands.move_into()
        yield from self.shot("bspline", editor())
        yield from self.back_to_dense()
        yield from self.hands.choose("GRAPH_MT_key", from_end=1)
        yield from wait_for_work()
        self.expect_within(last_error().largest, "Interpolate keeps a few keys")
        for wheel, degree in (("WHEELUPMOUSE", 5), ("WHEELDOWNMOUSE", 3)):
            yield from self.hands.hover("HUD", "degree")
            yield from self.hands.press(wheel, ctrl=True)
            yield from wait(10)
            expect(last_operator().properties.degree == degree, f"one step takes its degree to {degree}")
        yield from self.back_to_dense()

    def presets(self) -> Steps:
        settings = stored().simplify
        yield from self.hands.choose("KEYSPLINE_MT_presets", from_end=2)
        expect(settings.key_times == "POSE", "the Key Poses preset sets the sidebar")
        yield from self.hands.choose("KEYSPLINE_MT_presets", from_end=1)
        yield from self.hands.type("mine")
        yield from self.hands.press("RET")
        yield from self.hands.choose("KEYSPLINE_MT_presets", from_end=8)
        expect(settings.key_times == "PROPERTY", "the Default preset sets it back")
        yield from self.hands.choose("KEYSPLINE_MT_presets", from_end=3)
        expect(settings.key_times == "POSE", "a saved preset is in the menu")
        yield from self.hands.choose("KEYSPLINE_MT_presets", from_end=8)
        bpy.ops.keyspline.remove_preset(name="mine")  # type: ignore[attr-defined]

    def sidebar(self) -> Steps:
        select_bones(*rig().pose.bones.keys())
        yield from self.hands.click("UI", "keep_original", across=0.2)
        yield from self.hands.click("UI", "keyspline.simplify(", across=0.25)
        yield from wait_for_work()
        self.expect_within(last_error().bound, "the sidebar's button")
        result, error = keys(), last_error()
        yield from self.hands.click("UI", "keyspline.jump_to_error")
        there = bpy.context.scene.frame_current, rig().data.bones.active.name
        cause = last_result().review.causes[error.quantity]
        selected = [(curve.data_path, curve.array_index) for curve in curves() if curve.select]
        expect(there == (error.frame, cause.place.bone), f"the jump goes to the largest error, {there}")
        expect(selected == [cause.address[2:]], f"and selects its cause, {selected}")
        stored().motion_beside = True
        look_at_figure()
        yield from view_all()
        yield from self.hands.move_into()
        yield from self.shot("sidebar")
        yield from self.hands.click("UI", "keyspline.toggle_original")
        expect(keys() == self.dense, "Show Original shows the dense keys")
        yield from self.hands.press("LEFTMOUSE")
        expect(keys() == result, "and a second click the result")
        yield from self.hands.click("UI", "keyspline.restore_original", across=0.25)
        expect(keys() == self.dense and len(bpy.data.actions) == 1, "Restore Original leaves the dense keys")

    def slider_with_a_budget_on_a_bake(self) -> Steps:
        settings, action = stored().simplify, rig().animation_data.action.name
        settings.target, settings.source, settings.keep_ratio = "RATIO", "VISUAL", 0.3
        yield from self.hands.click("UI", "keyspline.simplify_slider", across=0.83)
        yield from self.drag(0)
        start = len(keys())
        yield from self.drag(-120)
        expect(len(keys()) < start, f"under a budget, the slider goes from {start} to {len(keys())} keys")
        yield from self.hands.press("RIGHTMOUSE")
        restored = keys() == self.dense and bpy.data.actions.keys() == [action]
        expect(restored, "a right-click takes back the keys and the baked action")
        settings.target, settings.source = "ERROR", "CURVES"

    def other_editors(self) -> Steps:
        for kind, menu in (("DOPESHEET", "DOPESHEET_MT_key"), ("VIEW_3D", "VIEW3D_MT_object_animation")):
            editor().ui_type = kind
            select_bones(*rig().pose.bones.keys())
            yield from open_sidebar()
            yield from self.hands.choose(menu, from_end=SIMPLIFY + 2)
            yield from wait_for_work()
            self.expect_within(last_error().bound, f"from {menu}")
            yield from self.back_to_dense()
        bpy.ops.keyspline.simplify()  # type: ignore[attr-defined]
        expect(len(bpy.data.actions) == 1, "a script gets the defaults, not the settings last used")

    def disabling(self) -> Steps:
        editor().ui_type = "FCURVES"
        before = keys()
        yield from self.hands.choose(DENSITY, from_end=SIMPLIFY_SLIDER)
        yield from self.drag(200)
        with bpy.context.temp_override(window=window()):
            bpy.ops.preferences.addon_disable(module=ADDON)
        yield from self.hands.move_into()
        expect(keys() == before, "disabling the add-on during a drag restores the keys")
        bpy.context.preferences.use_preferences_save = False


def main(folder: str) -> None:
    play(Editing(Path(folder)).steps(), Path(folder) / "editing.passed")
