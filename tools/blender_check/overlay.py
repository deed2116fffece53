"""Check on the screen that the ghost lies under the curve that Blender draws, in every kind of display."""

from collections.abc import Generator
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from .stage import arrange, select_bones, view_all
from .take import curves, expect, rig, stored
from .window import Steps, capture, editor, inside, play, region, screenshot, wait

MAGENTA = (1, 0, 1)
# Radians, which is a fraction of a pixel here.
TIGHT = 0.002
MOST_PIXELS_APART = 2.0


def look(folder: Path) -> Generator[None, None, np.ndarray]:
    editor().tag_redraw()
    yield from wait(5)
    main = region()
    return capture(folder / "look.png")[main.y : main.y + main.height, main.x : main.x + main.width]


def heights(mask: np.ndarray) -> np.ndarray:
    """The middle of the marked pixels in each column, or NaN."""
    counts = mask.sum(axis=0)
    return np.where(counts, np.arange(len(mask)) @ mask / np.maximum(counts, 1), np.nan)


def expect_ghost_under_curve(folder: Path, display: str) -> Steps:
    yield from view_all()
    stored().show_ghost = stored().show_band = False
    plain = yield from look(folder)
    stored().show_ghost = True
    ghosted = yield from look(folder)
    curve = heights(plain[..., [0, 2]].min(axis=-1) - plain[..., 1] > 0.25)
    ghost = heights(np.abs(ghosted - plain).max(axis=-1) > 0.02)
    drawn = np.isfinite(curve)
    # Measured across the curve, where it is steep too.
    apart = (np.abs(ghost - curve) / np.hypot(1, np.gradient(curve)))[drawn]
    covered, worst = np.isfinite(ghost[drawn]).mean(), np.nanpercentile(apart, 95)
    good = drawn.sum() > 300 and covered > 0.9 and worst <= MOST_PIXELS_APART
    expect(good, f"{display}: the ghost is under {covered:.0%} of the curve, within {worst:.1f} pixels")


def show_only(path: str, index: int) -> Any:
    for curve in curves():
        curve.hide = not (curve.data_path.endswith(path) and curve.array_index == index)
        curve.select = not curve.hide
    return next(curve for curve in curves() if not curve.hide)


def tweak_in_a_strip() -> None:
    data = rig().animation_data
    strip = data.nla_tracks.new().strips.new("Walk", 60, data.action)
    strip.scale, strip.select = 1.5, True
    data.action = None
    data.nla_tracks.active = data.nla_tracks[0]
    data.use_tweak_mode = True


def band_picture(folder: Path) -> Steps:
    select_bones("Hips")
    show_only('"Hips"].location', 0)
    yield from view_all()
    with inside():
        bpy.ops.keyspline.simplify(measure="TRANSFORM", max_distance=0.004, key_times="CURVE")  # type: ignore[attr-defined]
    yield from screenshot(folder / "guide-band.png", editor())


def steps(folder: Path) -> Steps:
    yield from arrange()
    yield from band_picture(folder)
    space, scene = editor().spaces.active, bpy.context.scene
    space.show_extrapolation = False
    select_bones("Shin.L")
    curve = show_only('"Shin.L"].rotation_euler', 0)
    curve.keyframe_points.foreach_set("select_control_point", [False] * len(curve.keyframe_points))
    curve.color_mode, curve.color = "CUSTOM", MAGENTA
    bpy.ops.keyspline.simplify(measure="CURVE", max_error=TIGHT, keep_original=True)  # type: ignore[attr-defined]
    yield from expect_ghost_under_curve(folder, "degrees")
    scene.unit_settings.system_rotation = "RADIANS"
    yield from expect_ghost_under_curve(folder, "radians")
    space.use_normalization = True
    yield from expect_ghost_under_curve(folder, "normalized")
    scene.use_preview_range = True
    scene.frame_preview_start, scene.frame_preview_end = 70, 112
    yield from expect_ghost_under_curve(folder, "normalized in a preview range")
    tweak_in_a_strip()
    yield from expect_ghost_under_curve(folder, "that, in a moved and scaled NLA strip")
    space.use_auto_normalization = scene.use_preview_range = False
    yield from expect_ghost_under_curve(folder, "with normalization frozen")
    space.use_normalization = False
    yield from expect_ghost_under_curve(folder, "the strip, not normalized")
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "kept.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(folder / "kept.blend"))
    yield from wait(10)
    yield from expect_ghost_under_curve(folder, "the kept original, after reopening the file")


def main(folder: str) -> None:
    play(steps(Path(folder)), Path(folder) / "overlay.passed")
