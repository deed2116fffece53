"""A report as redo panels and the sidebar show it."""

import textwrap
from functools import partial

from bpy.types import Context, UILayout

from ..core.report import Error, Report
from . import wording
from .results import Result

# In pixels at a scale of one. Blender's labels do not wrap.
LETTER_WIDTH, MARGINS, USUAL_WIDTH = 6.0, 75, 280


def draw_report(layout: UILayout, context: Context, result: Result, *, jump_buttons: bool) -> None:
    scene, report = context.scene, result.report
    column = layout.column(align=True)
    column.label(text=wording.keys(report), icon="KEYFRAME_HLT")
    for cycle in report.cycles:
        draw_paragraph(layout, context, cycle.describe(partial(wording.length, scene)))
    for number, error in enumerate(report.errors):
        _draw_error(column, context, error, in_full=not number, with_rms=not jump_buttons)
        if error.largest and jump_buttons:
            jump = column.operator("keyspline.jump_to_error", text=wording.where(error), icon="VIEWZOOM")
            jump.label = error.quantity.label
        elif error.largest:
            _pair(column, "At", wording.where(error))
        if not number and (cause := result.review.causes.get(error.quantity)):
            _pair(column, "Mostly From", wording.curve(cause))
        column.separator()
    _draw_feet(column, context, report)
    for note in report.remarks + report.notes:
        draw_paragraph(layout, context, note)


def draw_paragraph(layout: UILayout, context: Context, text: str) -> None:
    region = context.region
    in_sidebar = region and region.type == "UI"
    width = region.width / (context.preferences.system.ui_scale or 1) if in_sidebar else USUAL_WIDTH
    column = layout.column(align=True)
    column.scale_y = 0.8
    for number, line in enumerate(textwrap.wrap(text, max(20, int((width - MARGINS) / LETTER_WIDTH)))):
        column.label(text=line, icon="BLANK1" if number else "INFO")


def _draw_error(layout: UILayout, context: Context, error: Error, *, in_full: bool, with_rms: bool) -> None:
    scene, name = context.scene, error.quantity.label
    if error.bound is None and in_full:
        _pair(layout, f"Mean {name}", wording.size(scene, error.quantity, error.mean))
        _pair(layout, "99% Within", wording.size(scene, error.quantity, error.p99))
        if with_rms:
            _pair(layout, "RMS", wording.size(scene, error.quantity, error.rms))
    _pair(layout, f"Largest {name}", wording.largest(scene, error))


def _draw_feet(layout: UILayout, context: Context, report: Report) -> None:
    contacts, length = report.contacts, partial(wording.length, context.scene)
    if contacts and report.footfalls:
        before, after = length(contacts.slide_before), length(contacts.slide_after)
        _pair(layout, "Foot Slide", f"{after}, as in the take" if before == after else f"{before} → {after}")
    elif contacts and contacts.drift:
        _pair(layout, "Planted Feet", f"within {length(contacts.drift)}")


def _pair(layout: UILayout, name: str, value: str) -> None:
    split = layout.split(factor=0.42)
    left = split.row()
    left.alignment = "RIGHT"
    left.label(text=name)
    split.label(text=value, translate=False)
