"""The latest results, and how panels show them. They hold no Blender data, and are not saved."""

import textwrap
import uuid
from dataclasses import dataclass, field
from functools import partial

import bpy
from bpy.types import Context, Scene, UILayout

from ..animation.curves.originals import MARKS
from ..animation.curves.scope import Scope
from ..animation.curves.versions import channels_in
from ..animation.run.review import Review
from ..animation.run.source_keys import Address, Ghosts, address_of
from ..core.base.report import Error, Report
from ..core.base.settings import Settings
from . import wording

# How far undo can go back and still find its result. Each holds a copy of the dense values.
RESULTS_KEPT = 4
# In pixels at a scale of one. Blender's labels do not wrap.
LETTER_WIDTH, MARGINS, USUAL_WIDTH = 6.0, 75, 280


@dataclass(frozen=True, eq=False)
class Recipe:
    """What it takes to run a result's job again."""

    settings: Settings
    curves: set[Address]
    selected_keys_only: bool

    def is_corrected(self) -> bool:
        actions = {address[0] for address in self.curves}
        return any(action.get(MARKS) for action in bpy.data.actions if action.session_uid in actions)

    def scope(self) -> Scope:
        found = {
            channels: {curve for curve in channels.curves() if address_of(channels, curve) in self.curves}
            for action in bpy.data.actions
            for channels in channels_in(action)
        }
        return Scope(
            {channels: curves for channels, curves in found.items() if curves}, self.selected_keys_only
        )


@dataclass(frozen=True, eq=False)
class Result:
    report: Report
    ghosts: Ghosts
    review: Review = field(default_factory=Review)  # only of a run by hand
    recipe: Recipe | None = None  # if the take is still known


_results: dict[str, Result] = {}
_preview: Result | None = None


def latest(scene: Scene) -> Result | None:
    return _preview or _results.get(scene.keyspline.result_id)  # type: ignore[attr-defined]


def record(scene: Scene, result: Result | None) -> None:
    """The scene holds only an id, so that undo and redo bring back the result that fits the keys."""
    result_id = uuid.uuid4().hex if result else ""
    scene.keyspline.result_id = result_id  # type: ignore[attr-defined]
    if result:
        _results[result_id] = result
    for old in list(_results)[:-RESULTS_KEPT]:
        del _results[old]


def preview(result: Result | None) -> None:
    """Show a result that is not confirmed yet."""
    global _preview
    _preview = result


def forget() -> None:
    preview(None)
    _results.clear()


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
    slides, length = report.slides, partial(wording.length, context.scene)
    if slides and report.contacts:
        # What is left of a slide can be mere rounding, whose digits would not fit.
        left = slides.slide_after * (slides.slide_after > slides.slide_before / 1000)
        before, after = length(slides.slide_before), length(left)
        _pair(layout, "Foot Slide", f"{after}, as in the take" if before == after else f"{before} → {after}")
    elif slides and slides.drift:
        _pair(layout, "Planted Feet", f"within {length(slides.drift)}")


def _pair(layout: UILayout, name: str, value: str) -> None:
    split = layout.split(factor=0.42)
    left = split.row()
    left.alignment = "RIGHT"
    left.label(text=name)
    split.label(text=value, translate=False)
