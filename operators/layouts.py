"""The settings as redo panels and the sidebar show them: only those that apply."""

from typing import Any

from bpy.types import Context, UILayout

from ..core.metrics.units import DISTANCE, VALUE
from . import wording


def main_setting(simplify: Any) -> str:
    if simplify.target == "RATIO":
        return "keep_ratio"
    return "max_error" if simplify.measure == "CURVE" else "max_distance"


def draw_tolerance(layout: UILayout, context: Context, simplify: Any) -> None:
    main = main_setting(simplify)
    column = _form(layout).column(align=True)
    column.prop(simplify, main)
    if main == "keep_ratio":
        return
    column.prop(simplify, "tolerance_scale")
    allowed = getattr(simplify, main) * simplify.tolerance_scale
    if main == "max_distance" and not allowed:
        _hint(column, "At zero, the distance is automatic")
    elif simplify.tolerance_scale != 1:
        quantity = DISTANCE if main == "max_distance" else VALUE
        _hint(column, f"Together: {wording.size(context.scene, quantity, allowed)}")


def draw_simplify_options(layout: UILayout, simplify: Any, for_file: bool = False) -> None:
    if not for_file:
        _form(layout).prop(simplify, "keep_original")
    error = ["target", "measure"]
    if simplify.measure != "CURVE" and simplify.target == "ERROR":
        error += ["max_angle", "max_percent"]
    if simplify.measure in ("AUTO", "WORLD"):
        error += [
            "max_pixels",
            "skin_distance",
            "hold_contacts",
            *["contact_factor"] * simplify.hold_contacts,
        ]
    _fold(layout, "Error", simplify, error)
    keys = [
        "interpolation",
        *["handles"]
        * (simplify.interpolation == "BEZIER" or (simplify.interpolation == "AUTO" and not for_file)),
    ]
    keys += [
        "key_times",
        "cyclic",
        "effort",
        *["keep_extremes"] * (not for_file),
        "keep_markers",
        "key_peaks",
    ]
    _fold(layout, "Keys", simplify, keys)
    _fold(layout, "Input", simplify, ["scope", "source"])


def draw_editable(layout: UILayout, editable: Any) -> None:
    _fields(layout, editable, ["detail", *_locking(editable), "keep_original"])
    _fold(layout, "Keys", editable, ["key_times", "min_gap"])
    _fold(layout, "Cleaning", editable, ["jitter", "spikes"])
    _fold(layout, "Input", editable, ["scope", "source"])


def draw_clean(layout: UILayout, clean: Any) -> None:
    _fields(layout, clean, ["jitter", "spikes", *_locking(clean), "keep_original"])
    _fold(layout, "Input", clean, ["scope", "source"])


def draw_loop(layout: UILayout, loop: Any) -> None:
    _fields(layout, loop, ["in_place", "min_length", "max_length"])
    _fold(layout, "Input", loop, ["scope", "source"])


def draw_bspline(layout: UILayout, bspline: Any) -> None:
    names = ["control_points", "degree", "knots", "snap_to_frames"]
    if bspline.knots != "PERIODIC":
        names.append("pin_ends")
    _fields(layout, bspline, [*names, "keep_original"])
    _fold(layout, "Input", bspline, ["scope", "source"])


def draw_interpolate(layout: UILayout, interpolate: Any) -> None:
    amount = {"EVERY_NTH": ["step"], "WITHIN_ERROR": ["max_error"]}.get(interpolate.keep, [])
    names = ["keep", *amount, "degree", "ends"]
    if interpolate.ends == "CLAMPED":
        names += ["custom_ends", *["start_derivative", "end_derivative"] * interpolate.custom_ends]
    _fields(layout, interpolate, [*names, "keep_original"])
    _fold(layout, "Input", interpolate, ["scope", "source"])


def _locking(holder: Any) -> list[str]:
    return ["lock_feet", *["contacts"] * holder.lock_feet]


def _form(layout: UILayout) -> UILayout:
    column = layout.column()
    column.use_property_split, column.use_property_decorate = True, False
    return column


def _fields(layout: UILayout, holder: Any, names: list[str]) -> None:
    form = _form(layout)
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


def _hint(layout: UILayout, text: str) -> None:
    row = layout.row()
    row.active, row.alignment = False, "RIGHT"
    row.label(text=text)
