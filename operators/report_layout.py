"""A report as redo panels and the sidebar show it."""

import textwrap
from functools import partial

from bpy.types import Context, UILayout

from ..core.report import Error, Report
from . import wording

# In pixels at a scale of one. Blender's labels do not wrap.
LETTER_WIDTH, MARGINS, USUAL_WIDTH = 6.0, 75, 280


def draw_report(layout: UILayout, context: Context, report: Report, *, jump_buttons: bool) -> None:
    scene = context.scene
    column = layout.column(align=True)
    column.label(text=wording.keys(report), icon="KEYFRAME_HLT")
    for cycle in report.cycles:
        draw_paragraph(layout, context, cycle.describe(partial(wording.length, scene)))
    for error in report.errors:
        column.separator()
        _draw_error(column, context, error, jump_buttons)
    if report.contacts:
        slides = report.contacts.slide_before, report.contacts.slide_after
        column.separator()
        _pair(column, "Contacts", f"within {wording.length(scene, report.contacts.drift)}")
        _pair(column, "Slide", " → ".join(wording.length(scene, slide) for slide in slides))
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


def _draw_error(layout: UILayout, context: Context, error: Error, jump_button: bool) -> None:
    scene, name = context.scene, error.quantity.label
    if error.bound is None:
        _pair(layout, f"Mean {name}", wording.size(scene, error.quantity, error.mean))
        _pair(layout, "99% Within", wording.size(scene, error.quantity, error.p99))
        _pair(layout, "RMS", wording.size(scene, error.quantity, error.rms))
    _pair(layout, "Largest" if error.bound is None else "Largest Error", wording.largest(scene, error))
    if not error.largest:
        return
    if jump_button:
        jump = layout.operator("keyspline.jump_to_error", text=wording.where(error), icon="VIEWZOOM")
        jump.label = name
    else:
        _pair(layout, "At", wording.where(error))


def _pair(layout: UILayout, name: str, value: str) -> None:
    split = layout.split(factor=0.4)
    left = split.row()
    left.alignment = "RIGHT"
    left.label(text=name)
    split.label(text=value, translate=False)
