"""The KeySpline tab in the sidebars of the Graph Editor, the Dope Sheet and the 3D Viewport."""

import bpy
from bpy.types import Context, Panel, UILayout

from ..animation.originals import shows_original
from ..animation.scope import actions_with_originals
from ..operators import layouts, results
from ..operators.report_layout import draw_paragraph, draw_report
from ..operators.stored import FORMAT_VERSION, stored_in
from .menus import preset_in_use

EDITORS = ("GRAPH_EDITOR", "DOPESHEET_EDITOR", "VIEW_3D")
BUTTON_HEIGHT = 1.4


class SidebarPanel(Panel):
    bl_region_type = "UI"
    bl_category = "KeySpline"

    @classmethod
    def poll(cls, context: Context) -> bool:
        return getattr(context.space_data, "mode", "") != "DRIVERS"


class EditablePanel(SidebarPanel):
    bl_label = "Make Editable"

    def draw(self, context: Context) -> None:
        _button_row(self.layout).operator("keyspline.make_editable", icon="KEYFRAME_HLT")
        layouts.draw_editable(self.layout, stored_in(context.scene).make_editable)


class CleanPanel(SidebarPanel):
    bl_label = "Clean Capture"
    bl_options = {"DEFAULT_CLOSED"}

    def draw(self, context: Context) -> None:
        _button_row(self.layout).operator("keyspline.clean", icon="MOD_SMOOTH")
        layouts.draw_clean(self.layout, stored_in(context.scene).clean)


class LoopPanel(SidebarPanel):
    bl_label = "Make Loop"
    bl_options = {"DEFAULT_CLOSED"}

    def draw(self, context: Context) -> None:
        _button_row(self.layout).operator("keyspline.make_loop", icon="FILE_REFRESH")
        layouts.draw_loop(self.layout, stored_in(context.scene).make_loop)


class SimplifyPanel(SidebarPanel):
    bl_label = "Simplify"

    def draw_header_preset(self, context: Context) -> None:
        row = self.layout.row()
        row.emboss = "NONE"
        row.menu("KEYSPLINE_MT_presets", text=preset_in_use(context), icon="PRESET")

    def draw(self, context: Context) -> None:
        layout, stored = self.layout, stored_in(context.scene)
        if stored.format_version > FORMAT_VERSION:
            draw_paragraph(layout, context, "A newer KeySpline saved these settings; check them before use")
        layouts.draw_tolerance(layout, context, stored.simplify)
        row = _button_row(layout)
        row.operator("keyspline.simplify", text="Simplify", icon="IPO_BEZIER")
        row.operator("keyspline.simplify_slider", text="Slider", icon="ARROW_LEFTRIGHT")
        layouts.draw_simplify_options(layout, stored.simplify)


class ResultPanel(SidebarPanel):
    bl_label = "Last Result"

    def draw(self, context: Context) -> None:
        layout, stored = self.layout, stored_in(context.scene)
        result = results.latest(context.scene)
        scope = "ALL_ACTIONS" if stored.simplify.scope == "ALL_ACTIONS" else "SELECTED_OBJECTS"
        kept = actions_with_originals(context, scope)
        if result:
            draw_report(layout, context, result.report, jump_buttons=True)
        elif not kept:
            layout.label(text="None yet")
            return
        if self.bl_space_type == "GRAPH_EDITOR":
            row = layout.row()
            row.prop(stored, "show_ghost")
            band = row.row()
            band.active = stored.show_ghost
            band.prop(stored, "show_band")
        if result and result.report.footfalls and self.bl_space_type != "VIEW_3D":
            layout.prop(stored, "show_contacts")
        if kept:
            _draw_originals(layout, scope, all(map(shows_original, kept)))


class BSplinePanel(SidebarPanel):
    bl_label = "Fit B-Spline"
    bl_options = {"DEFAULT_CLOSED"}

    def draw(self, context: Context) -> None:
        _button_row(self.layout).operator("keyspline.fit_bspline")
        layouts.draw_bspline(self.layout, stored_in(context.scene).fit_bspline)


class InterpolatePanel(SidebarPanel):
    bl_label = "Interpolate with Spline"
    bl_options = {"DEFAULT_CLOSED"}

    def draw(self, context: Context) -> None:
        _button_row(self.layout).operator("keyspline.interpolate")
        layouts.draw_interpolate(self.layout, stored_in(context.scene).interpolate)


def _button_row(layout: UILayout) -> UILayout:
    row = layout.row(align=True)
    row.scale_y = BUTTON_HEIGHT
    return row


def _draw_originals(layout: UILayout, scope: str, showing_original: bool) -> None:
    column = layout.column(align=True)
    text = "Show Result" if showing_original else "Show Original"
    column.operator("keyspline.toggle_original", text=text, depress=showing_original).scope = scope
    row = column.row(align=True)
    row.operator("keyspline.restore_original").scope = scope
    row.operator("keyspline.discard_original").scope = scope


PANELS = {
    "make_editable": EditablePanel,
    "simplify": SimplifyPanel,
    "clean": CleanPanel,
    "make_loop": LoopPanel,
    "result": ResultPanel,
    "fit_bspline": BSplinePanel,
    "interpolate": InterpolatePanel,
}
# A panel class belongs to one editor.
CLASSES = [
    type(f"KEYSPLINE_PT_{editor.lower()}_{name}", (panel,), {"bl_space_type": editor})
    for editor in EDITORS
    for name, panel in PANELS.items()
]


def register() -> None:
    for cls in CLASSES:
        bpy.utils.register_class(cls)


def unregister() -> None:
    for cls in CLASSES:
        bpy.utils.unregister_class(cls)
