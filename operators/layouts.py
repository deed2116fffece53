"""The settings as redo panels and the sidebar show them: only those that apply.

Each job has one amount, which is always in view, and options, which are folded away.
"""

from typing import Any

import bpy
from bpy.types import UILayout

from .properties import real

INPUT = ["scope", "source"]


def main_setting(simplify: Any) -> str:
    if simplify.target == "RATIO":
        return "keep_ratio"
    return "max_error" if simplify.measure == "CURVE" else "max_distance"


def draw_tolerance(layout: UILayout, simplify: Any) -> None:
    main = main_setting(simplify)
    row = layout.row(align=True)
    row.prop(simplify, real(main))
    if main == "max_distance":
        switch = row.row(align=True)
        switch.ui_units_x = 2
        switch.prop(simplify, "automatic_distance", text="Auto", toggle=True)


def draw_simplify_options(layout: UILayout, simplify: Any, for_file: bool = False) -> None:
    error = ["target", "measure"]
    if simplify.measure != "CURVE" and simplify.target == "ERROR":
        error += ["max_angle", "max_percent"]
    if simplify.measure in ("AUTO", "WORLD"):
        error += ["max_pixels"] * _has_moving_camera()
        if bpy.data.armatures:
            error += ["skin_distance", "hold_contacts", *["contact_factor"] * simplify.hold_contacts]
    _fold(layout, "Error", simplify, list(map(real, error)))
    has_handles = simplify.interpolation == "BEZIER" or (simplify.interpolation == "AUTO" and not for_file)
    keys = ["interpolation", *["handles"] * has_handles, "key_times", "cyclic", "effort"]
    keys += ["keep_extremes"] * (not for_file)
    _fold(layout, "Keys", simplify, [*keys, "keep_markers", "key_peaks"])
    _fold(layout, "Input", simplify, INPUT)


def draw_editable_options(layout: UILayout, editable: Any) -> None:
    _fields(layout, editable, _locking(editable))
    _fold(layout, "Keys", editable, ["key_times", "min_gap"])
    _fold(layout, "Cleaning", editable, ["jitter", "spikes"])
    _fold(layout, "Input", editable, INPUT)


def draw_clean_options(layout: UILayout, clean: Any) -> None:
    _fields(layout, clean, ["spikes", *_locking(clean)])
    _fold(layout, "Input", clean, INPUT)


def draw_loop_options(layout: UILayout, loop: Any) -> None:
    _fields(layout, loop, ["in_place", "min_length", "max_length"])
    _fold(layout, "Input", loop, INPUT)


def draw_bspline(layout: UILayout, bspline: Any, with_amount: bool = True) -> None:
    names = [*["control_points"] * with_amount, "degree", "knots", "snap_to_frames"]
    _fields(layout, bspline, names + ["pin_ends"] * (bspline.knots != "PERIODIC"))
    _fold(layout, "Input", bspline, INPUT)


def draw_interpolate(layout: UILayout, interpolate: Any, with_amount: bool = True) -> None:
    amount = ["keep", *{"EVERY_NTH": ["step"], "WITHIN_ERROR": ["max_error"]}.get(interpolate.keep, [])]
    names = [*amount * with_amount, "degree", "ends"]
    if interpolate.ends == "CLAMPED":
        names += ["custom_ends", *["start_derivative", "end_derivative"] * interpolate.custom_ends]
    _fields(layout, interpolate, names)
    _fold(layout, "Input", interpolate, INPUT)


def _has_moving_camera() -> bool:
    cameras: list[Any] = [obj for obj in bpy.data.objects if obj.type == "CAMERA"] if bpy.data.cameras else []
    return any(
        obj.animation_data or obj.data.animation_data or obj.parent or obj.constraints for obj in cameras
    )


def _locking(holder: Any) -> list[str]:
    return ["lock_feet", *["contacts"] * holder.lock_feet] if bpy.data.armatures or holder.lock_feet else []


def _fields(layout: UILayout, holder: Any, names: list[str]) -> None:
    form = layout.column()
    form.use_property_split, form.use_property_decorate = True, False
    for name in names:
        form.prop(holder, name)


def _fold(layout: UILayout, title: str, holder: Any, names: list[str]) -> None:
    try:
        header, body = layout.panel(f"{holder.bl_rna.identifier}_{title}", default_closed=True)
    except RuntimeError:
        # Menus and popovers cannot fold.
        header = body = layout
    header.label(text=title)
    if body:
        _fields(body, holder, names)
