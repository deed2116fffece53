"""The KeySpline tab in the sidebars of the Graph Editor, the Dope Sheet and the 3D Viewport."""

from typing import Any

import bpy
from bpy.types import Context, Panel, UILayout

from ..animation.curves.originals import shows_original
from ..animation.curves.scope import actions_with_originals
from ..core.jobs.table import BY_NAME, JOBS, JobType
from ..operators import layouts, poses, results
from ..operators.loading import load_in_background
from ..operators.modal import LiveRun
from ..operators.originals import rigs_with_ik_feet
from ..operators.results import Result, draw_paragraph, draw_report
from ..operators.stored import FORMAT_VERSION, SHARED, stored_in
from .corrections import draw_corrections
from .menus import SPLINE_JOBS, preset_in_use

EDITORS = ("GRAPH_EDITOR", "DOPESHEET_EDITOR", "VIEW_3D")
BUTTON_HEIGHT = 1.3
# The usual order of the work, each step with its jobs and other operators.
STEPS = {
    "Repair and Ground": ("clean",),
    "Make Editable": ("make_editable",),
    "Edit": ("toggle_poses",),
    "Loop": ("make_loop",),
    "Simplify and Export": ("simplify", "export_glb", "export_fbx"),
}
NOTHING_SHOWN = "This editor shows no curves. Select some bones, or use this tab in the 3D Viewport"


class SidebarPanel(Panel):
    bl_region_type = "UI"
    bl_category = "KeySpline"
    parent = ""  # its name in PANELS

    @classmethod
    def poll(cls, context: Context) -> bool:
        return getattr(context.space_data, "mode", "") != "DRIVERS"


class JobsPanel(SidebarPanel):
    bl_label = "KeySpline"

    def draw(self, context: Context) -> None:
        layout, stored = self.layout, stored_in(context.scene)
        # Whoever opens the tab is about to click.
        load_in_background()
        if stored.format_version > FORMAT_VERSION:
            draw_paragraph(layout, context, "A newer KeySpline saved these settings; check them before use")
        for number, (title, names) in enumerate(STEPS.items(), 1):
            column = layout.column(align=True)
            column.label(text=f"{number}. {title}")
            for name in names:
                _draw_step(column, name, stored)
        layout.prop(stored, "keep_original")
        if (
            self.bl_space_type != "VIEW_3D"
            and stored.simplify.scope == "AUTO"
            and not context.visible_fcurves
        ):
            draw_paragraph(layout, context, NOTHING_SHOWN)


class ResultPanel(SidebarPanel):
    bl_label = "Last Result"

    @classmethod
    def poll(cls, context: Context) -> bool:
        return super().poll(context) and bool(results.latest(context.scene) or _kept(context)[1])

    def draw(self, context: Context) -> None:
        layout, result = self.layout, results.latest(context.scene)
        scope, kept = _kept(context)
        if result:
            draw_report(layout, context, result, jump_buttons=True)
            draw_corrections(layout, context, result)
        _draw_overlays(layout, stored_in(context.scene), self.bl_space_type, result)
        if kept:
            _draw_originals(layout, scope, all(map(shows_original, kept)))


class FoldedPanel(SidebarPanel):
    bl_options = {"DEFAULT_CLOSED"}

    def draw(self, context: Context) -> None:
        pass


class SettingsPanel(FoldedPanel):
    bl_label = "Settings"


class JobPanel(FoldedPanel):
    job: JobType

    def draw_header_preset(self, context: Context) -> None:
        if self.job.name == "simplify":
            row = self.layout.row()
            row.emboss = "NONE"
            row.menu("KEYSPLINE_MT_presets", text=preset_in_use(context), icon="PRESET")

    def draw(self, context: Context) -> None:
        stored = stored_in(context.scene)
        if self.job.suits_take and not stored.suit_splines:
            layouts.draw_amount(self.layout, self.job, getattr(stored, self.job.name))
        layouts.draw_options(
            self.layout, self.job, getattr(stored, self.job.name), (*SHARED, *self.job.switches)
        )


class SplinesPanel(FoldedPanel):
    bl_label = "Spline Tools"

    def draw(self, context: Context) -> None:
        column = self.layout.column(align=True)
        for job in SPLINE_JOBS:
            column.operator(f"keyspline.{job.name}")
        self.layout.prop(stored_in(context.scene), "suit_splines")


def _draw_step(column: UILayout, name: str, stored: Any) -> None:
    """An operator's button. Under that of a job come its amount and its switches."""
    if not (job := BY_NAME.get(name)):
        is_stepped = name == "toggle_poses" and poses.is_stepped(bpy.context)
        column.operator(f"keyspline.{name}", depress=is_stepped)
        return
    row = column.row(align=True)
    row.scale_y = BUTTON_HEIGHT
    row.operator(f"keyspline.{job.name}", text=job.short_label, icon=job.icon)  # type: ignore[arg-type]
    if job.slider:
        row.operator(f"keyspline.{job.name}_slider", text="", icon="ARROW_LEFTRIGHT")
    layouts.draw_amount(column, job, getattr(stored, job.name))
    layouts.draw_switches(column, job, stored)
    if "ik_feet" in job.switches and rigs_with_ik_feet(bpy.context):
        column.operator("keyspline.remove_ik_feet")


def _job_panel(job: JobType) -> type[SidebarPanel]:
    members = {"job": job, "bl_label": job.short_label, "parent": "splines" if job.suits_take else "settings"}
    return type(job.name, (JobPanel,), members)


def _kept(context: Context) -> tuple[str, list[Any]]:
    """The scope to look in, and its actions with originals. Those of a live run are only its source keys."""
    scope = "ALL_ACTIONS" if stored_in(context.scene).simplify.scope == "ALL_ACTIONS" else "SELECTED_OBJECTS"
    return scope, [] if LiveRun.current else actions_with_originals(context, scope)


def _draw_overlays(layout: UILayout, stored: Any, editor: str, result: Result | None) -> None:
    """Only the switches that have something to show in this editor."""
    if editor == "VIEW_3D":
        if result and result.review.motions:
            row = layout.row()
            row.prop(stored, "show_motion")
            beside = row.row()
            beside.active = stored.show_motion
            beside.prop(stored, "motion_beside")
        return
    names = ["show_ghost"] * (editor == "GRAPH_EDITOR" and (not result or bool(result.ghosts)))
    if result:
        has_band = any(trace.band is not None for traces in result.ghosts.values() for trace in traces)
        names += ["show_band"] * (editor == "GRAPH_EDITOR" and has_band and stored.show_ghost)
        names += ["show_error"] * bool(result.review.timeline)
        names += ["show_contacts"] * bool(result.report.contacts or result.report.repairs)
    flow = layout.grid_flow(row_major=True, columns=2)
    for name in names:
        flow.prop(stored, name)


def _draw_originals(layout: UILayout, scope: str, showing_original: bool) -> None:
    column = layout.column(align=True)
    text = "Show Result" if showing_original else "Show Original"
    column.operator("keyspline.toggle_original", text=text, depress=showing_original).scope = scope
    row = column.row(align=True)
    row.operator("keyspline.restore_original").scope = scope
    row.operator("keyspline.discard_original").scope = scope


PANELS: dict[str, type[SidebarPanel]] = {
    "jobs": JobsPanel,
    "result": ResultPanel,
    "settings": SettingsPanel,
    "splines": SplinesPanel,
    **{job.name: _job_panel(job) for job in JOBS},
}


def _panel_in(editor: str, name: str) -> type:
    """A panel class belongs to one editor."""
    panel, prefix = PANELS[name], f"KEYSPLINE_PT_{editor.lower()}_"
    members = {"bl_space_type": editor, "bl_order": list(PANELS).index(name)}
    return type(
        prefix + name, (panel,), members | ({"bl_parent_id": prefix + panel.parent} if panel.parent else {})
    )


CLASSES = [_panel_in(editor, name) for editor in EDITORS for name in PANELS]
