"""The settings as redo panels and the sidebar show them: only those that apply.

Each job has one amount, which is always in view, and options, which are folded away.
"""

from collections.abc import Callable, Collection
from typing import Any

import bpy
from bpy.types import UILayout

from ..core.jobs.table import JobType
from .properties import shown_as

INPUT = ("scope", "source")
# When each setting applies.
APPLIES: dict[str, Callable[[Any], Any]] = {
    "keep_ratio": lambda chosen: chosen.target == "RATIO",
    "max_distance": lambda chosen: not _has(chosen, target="RATIO") and not _has(chosen, measure="CURVE"),
    "max_error": lambda chosen: _has(chosen, target="ERROR", measure="CURVE")
    or _has(chosen, keep="WITHIN_ERROR"),
    "max_angle": lambda chosen: chosen.measure != "CURVE" and chosen.target == "ERROR",
    "max_percent": lambda chosen: chosen.measure != "CURVE" and chosen.target == "ERROR",
    "max_pixels": lambda chosen: chosen.measure in ("AUTO", "WORLD") and _has_moving_camera(),
    "skin_distance": lambda chosen: chosen.measure in ("AUTO", "WORLD") and bpy.data.armatures,
    "hold_contacts": lambda chosen: APPLIES["skin_distance"](chosen),
    "contact_factor": lambda chosen: chosen.hold_contacts and APPLIES["skin_distance"](chosen),
    "handles": lambda chosen: chosen.interpolation != "LINEAR",
    "lock_feet": lambda chosen: chosen.lock_feet or bpy.data.armatures,
    "contacts": lambda chosen: chosen.lock_feet,
    "floor": lambda chosen: chosen.floor or bpy.data.armatures,
    "floor_height": lambda chosen: chosen.floor,
    "rebuild_travel": lambda chosen: chosen.rebuild_travel or bpy.data.armatures,
    "pin_ends": lambda chosen: chosen.knots != "PERIODIC",
    "step": lambda chosen: chosen.keep == "EVERY_NTH",
    "custom_ends": lambda chosen: chosen.ends == "CLAMPED",
    "start_derivative": lambda chosen: chosen.ends == "CLAMPED" and chosen.custom_ends,
    "end_derivative": lambda chosen: chosen.ends == "CLAMPED" and chosen.custom_ends,
}


def draw_amount(layout: UILayout, job: JobType, chosen: Any) -> None:
    for name in _applying(chosen, job.amount):
        row = layout.row(align=True)
        row.use_property_split, row.use_property_decorate = job.suits_take, False
        row.prop(chosen, shown_as(chosen, name))
        if name == "max_distance":
            switch = row.row(align=True)
            switch.ui_units_x = 2
            switch.prop(chosen, "automatic_distance", text="Auto", toggle=True)


def draw_switches(layout: UILayout, job: JobType, stored: Any) -> None:
    """Those that the sidebar shows beside the job's button."""
    chosen, flow = getattr(stored, job.name), layout.grid_flow(row_major=True, columns=2)
    for name in _applying(chosen, job.switches):
        flow.prop(stored if hasattr(stored, name) else chosen, name)


def draw_options(layout: UILayout, job: JobType, chosen: Any, without: Collection[str] = ()) -> None:
    for title, names in (job.options | {"Input": INPUT}).items():
        shown = [shown_as(chosen, name) for name in _applying(chosen, names) if name not in without]
        if title:
            _fold(layout, title, chosen, shown)
        else:
            _fields(layout, chosen, shown)


def _applying(chosen: Any, names: tuple[str, ...]) -> list[str]:
    return [name for name in names if name not in APPLIES or APPLIES[name](chosen)]


def _has(chosen: Any, **values: str) -> bool:
    return all(getattr(chosen, name, None) == value for name, value in values.items())


def _has_moving_camera() -> bool:
    cameras: list[Any] = [obj for obj in bpy.data.objects if obj.type == "CAMERA"] if bpy.data.cameras else []
    return any(
        obj.animation_data or obj.data.animation_data or obj.parent or obj.constraints for obj in cameras
    )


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
