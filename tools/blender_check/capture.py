"""Take a faulty capture to an exported clip with the sidebar, and edit it on the way as an animator would."""

import sys
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Euler

from .take import ADDON, curves, expect, keys, rig, stored
from .window import (
    Hands,
    Steps,
    editor,
    inside,
    open_sidebar,
    play,
    screenshot,
    wait,
    wait_for_work,
    wait_until,
)


def result() -> dict[str, Any]:
    return sys.modules[ADDON].last_result()


def suggestions() -> list[str]:
    report = sys.modules[f"{ADDON}.operators.results"].latest(bpy.context.scene).report
    return [suggestion.setting for suggestion in report.suggestions]


def point(bone: str, frame: float) -> np.ndarray:
    bpy.context.scene.frame_set(round(frame))
    return np.array(rig().matrix_world @ rig().pose.bones[bone].head)


def frames_of(is_breakdown: bool) -> list[float]:
    found = (key for curve in curves() for key in curve.keyframe_points)
    return sorted({key.co.x for key in found if (key.type == "BREAKDOWN") == is_breakdown})


def select_keys(first: float, last: float, path: str = "", index: int | None = None) -> None:
    for curve in curves():
        wanted = curve.data_path.startswith(path) and index in (None, curve.array_index)
        for key in curve.keyframe_points:
            key.select_control_point = wanted and first <= key.co.x <= last
            key.select_left_handle = key.select_right_handle = key.select_control_point


def overshoot() -> float:
    """How far any curve leaves the range of the keys on both sides."""
    worst = 0.0
    for curve in curves():
        for first, last in zip(curve.keyframe_points[:-1], curve.keyframe_points[1:], strict=True):
            values = [curve.evaluate(frame) for frame in np.linspace(first.co.x, last.co.x, 7)]
            worst = max(worst, np.ptp(values) - abs(last.co.y - first.co.y))
    return worst


class Route:
    def __init__(self, folder: Path) -> None:
        self.folder, self.hands = folder, Hands()

    def steps(self) -> Steps:
        yield from self.import_take()
        yield from self.clean()
        yield from self.make_editable()
        yield from self.edit_keys()
        yield from self.edit_feet()
        yield from self.export()

    def click(self, name: str, across: float = 0.3) -> Steps:
        yield from self.hands.click("UI", name, across)
        yield from wait_for_work()

    def import_take(self) -> Steps:
        bpy.data.objects.remove(rig())
        with inside():
            path = str(self.folder / "capture.bvh")
            bpy.ops.import_anim.bvh(filepath=path, update_scene_fps=True, update_scene_duration=True)  # type: ignore[attr-defined]
        bpy.context.view_layer.objects.active.name = "walk"
        rig().scale *= 1.7 / np.ptp([bone.head_local for bone in rig().data.bones], axis=0).max()
        bpy.context.scene.frame_end = round(curves()[0].range()[1])
        bpy.context.preferences.view.ui_scale = 0.8
        yield from open_sidebar()
        self.look_at(bpy.context.scene.frame_end // 2)

    def look_at(self, frame: float) -> None:
        view = editor().spaces.active.region_3d
        view.view_location = point(rig().pose.bones[0].name, frame) * [1, 1, 0] + [0, 0, 0.8]
        view.view_rotation, view.view_distance = Euler((1.5, 0, -1.3)).to_quaternion(), 5

    def clean(self) -> Steps:
        yield from self.click("keyspline.clean(")
        expect(
            suggestions(), f"Clean Capture repairs {len(result()['repairs'])}, and suggests {suggestions()}"
        )
        yield from screenshot(self.folder / "guide-suggestion.png")
        while wanted := suggestions():
            yield from self.click("keyspline.turn_on(")
            expect(getattr(stored(), wanted[0]), f"the suggestion's button turns on {wanted[0]}")
        if repairs := len(result()["repairs"]):
            yield from self.click("keyspline.jump_to_frame(")
            starts = [repair["start"] for repair in result()["repairs"]]
            expect(bpy.context.scene.frame_current in starts, "a click on a repair goes to it")
            yield from self.click("keyspline.reject_repair(", across=0.82)
            expect(len(result()["repairs"]) == repairs - 1, "its cross rejects it and keeps the others")
            yield from self.hands.press("Z", ctrl=True)
            expect(len(result()["repairs"]) == repairs, "undo brings it back")

    def make_editable(self) -> Steps:
        dense = len(keys())
        if not stored().lock_feet:
            yield from self.click("lock_feet", across=0.15)
        yield from self.click("ik_feet", across=0.15)
        yield from self.click("keyspline.make_editable(")
        expect(len(keys()) < dense / 4, f"Make Editable leaves {len(keys())} of {dense} keys")
        full = keys()
        yield from self.click("keyspline.toggle_poses(")
        expect(not frames_of(True), f"Main Poses Only shows {len(frames_of(False))} poses")
        yield from self.hands.press("LEFTMOUSE")
        expect(keys() == full, "a second click brings the full motion back exactly")
        self.look_at(bpy.context.scene.frame_end // 2)
        yield from screenshot(self.folder / "guide-route.png")

    def type_in(self, kind: str, key: str, text: str) -> Steps:
        """Start a transform with its hotkey, in an editor of this kind, and type its amount."""
        editor().ui_type = kind
        yield from wait()
        editor().spaces.active.dopesheet.show_only_selected = False
        yield from self.hands.move_into()
        yield from self.hands.press(key)
        for letter in text:
            yield from self.hands.press({"y": "Y", "-": "MINUS"}.get(letter, "A"), unicode=letter)
        yield from self.hands.press("RET")

    def edit_keys(self) -> Steps:
        poses, count, before = frames_of(False), len(keys()), overshoot()
        pose = poses[len(poses) // 2]
        select_keys(pose, pose)
        yield from self.type_in("DOPESHEET", "G", "2")
        expect(pose + 2 in frames_of(False) and pose not in frames_of(False), "a main pose is retimed")
        bent = max(curves(), key=lambda curve: np.ptp([key.co.y for key in curve.keyframe_points[:9]]))
        value = bent.evaluate(pose + 2)
        select_keys(pose + 2, pose + 2, bent.data_path, bent.array_index)
        yield from self.type_in("FCURVES", "G", "y0.2")
        expect(bent.evaluate(pose + 2) != value, "one of its values is moved")
        breakdown = next(frame for frame in frames_of(True) if frame not in frames_of(False))
        select_keys(breakdown, breakdown)
        yield from self.hands.press("DEL")
        expect(len(keys()) < count, "a column of breakdowns is deleted")
        select_keys(-np.inf, np.inf)
        bpy.context.scene.frame_set(1)
        yield from self.type_in("DOPESHEET", "S", "2")
        expect(frames_of(False)[-1] == 2 * poses[-1] - 1, "the time is scaled")
        expect(overshoot() <= before + 1e-4, f"no curve overshoots its keys by more than {overshoot():.1g}")
        for _ in range(4):
            yield from self.hands.press("Z", ctrl=True)
        expect(frames_of(False) == poses and len(keys()) == count, "four undo steps take the edits back")

    def edit_feet(self) -> Steps:
        editor().ui_type = "VIEW_3D"
        step = max(result()["planted"][1:-1], key=lambda contact: contact["end"] - contact["start"])
        foot, frames = step["bone"], np.arange(step["start"], step["end"] + 1)
        planted = np.array([point(foot, frame) for frame in frames])
        self.shift(rig().pose.bones[0].name, (0, 0, -0.08), frames[0] - 15, frames[-1] + 15)
        moved = np.linalg.norm([point(foot, frame) for frame in frames] - planted, axis=1).max()
        expect(moved < 0.001, f"with the hips 8 cm lower, a planted foot moves by {1000 * moved:.2f} mm")
        self.shift(f"IK {foot}", (0.05, 0, 0), frames[0], frames[-1])
        moved = np.abs([point(foot, frame) for frame in frames] - planted - (0.05, 0, 0)).max()
        expect(moved < 0.001, "a footstep is moved by 5 cm, and stays planted")
        yield from open_sidebar()
        self.look_at(frames[2])
        yield from screenshot(self.folder / "guide-feet.png", editor())

    def shift(self, name: str, offset: tuple[float, ...], first: float, last: float) -> None:
        """Move the location keys of a bone that has no parent, by an offset in the world."""
        to_bone = np.linalg.inv(np.array(rig().matrix_world @ rig().data.bones[name].matrix_local)[:3, :3])
        for curve in (curve for curve in curves() if curve.data_path == f'pose.bones["{name}"].location'):
            for key in (key for key in curve.keyframe_points if first <= key.co.x <= last):
                key.co_ui.y += (to_bone @ offset)[curve.array_index]
            curve.update()

    def export(self) -> Steps:
        bpy.context.preferences.view.filebrowser_display_type = "SCREEN"
        yield from self.hands.click("UI", "keyspline.export_glb(", 0.3)
        yield from wait_until(lambda: editor().type == "FILE_BROWSER", "the file browser")
        params, clip = editor().spaces.active.params, self.folder / "clip.glb"
        params.directory, params.filename = bytes(self.folder), clip.name
        yield from self.hands.move_into()
        yield from self.hands.press("RET")
        yield from wait_until(clip.exists, "the export")
        expect(
            b"IK " not in clip.read_bytes(), f"the clip has {clip.stat().st_size:,} bytes, and no controls"
        )
        bpy.context.preferences.use_preferences_save = False


def main(folder: str) -> None:
    play(Route(Path(folder)).steps(), Path(folder) / "capture.passed")
