"""Entries in Blender's own menus, and the menu of presets."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from bpy.types import Context, Menu

from ..core.jobs.table import JOBS, JobType
from ..operators import presets
from ..operators.originals import rigs_with_ik_feet
from ..operators.stored import stored_in

MAIN_JOBS = [job for job in JOBS if not job.suits_take]
SPLINE_JOBS = [job for job in JOBS if job.suits_take]
# Scripts know it by its name, which next to the Make Editable button would be confusing.
PRESET_LABELS = {"Editable": "Loose"}


def _entries_of(jobs: Iterable[JobType]) -> Callable[[Any, Context], None]:
    def draw(menu: Any, context: Context) -> None:
        layout = menu.layout
        layout.separator()
        previous, layout.operator_context = layout.operator_context, "INVOKE_REGION_WIN"
        for job in jobs:
            layout.operator(f"keyspline.{job.name}")
            if job.slider:
                layout.operator(f"keyspline.{job.name}_slider")
            if "ik_feet" in job.switches and rigs_with_ik_feet(context):
                layout.operator("keyspline.remove_ik_feet")
        layout.operator_context = previous

    return draw


def draw_exports(menu: Any, context: Context) -> None:
    menu.layout.operator("keyspline.export_glb", text="glTF with Few Keys (.glb)")
    menu.layout.operator("keyspline.export_fbx", text="FBX with Few Keys (.fbx)")


ENTRIES = {
    "TOPBAR_MT_file_export": draw_exports,
    "GRAPH_MT_key_density": _entries_of(MAIN_JOBS),
    "GRAPH_MT_key": _entries_of(SPLINE_JOBS),
    "DOPESHEET_MT_key": _entries_of(JOBS),
    # Both Object > Animation and Pose > Animation.
    "VIEW3D_MT_object_animation": _entries_of(JOBS),
}


class KEYSPLINE_MT_presets(Menu):
    """Choose a preset, or save your own"""

    bl_label = "Presets"

    def draw(self, context: Context) -> None:
        layout, own = self.layout, presets.user_presets()
        for names in filter(None, (list(presets.BUILT_IN), own)):
            for name in names:
                layout.operator(
                    "keyspline.apply_preset", text=PRESET_LABELS.get(name, name), translate=False
                ).name = name
            layout.separator()
        layout.operator_context = "INVOKE_DEFAULT"
        layout.operator("keyspline.save_preset", text="Save Preset...", icon="ADD")
        if own:
            layout.menu("KEYSPLINE_MT_remove_preset", icon="REMOVE")


class KEYSPLINE_MT_remove_preset(Menu):
    bl_label = "Remove Preset"

    def draw(self, context: Context) -> None:
        self.layout.operator_context = "INVOKE_DEFAULT"
        for name in presets.user_presets():
            self.layout.operator("keyspline.remove_preset", text=name, translate=False).name = name


def preset_in_use(context: Context) -> str:
    """The built-in preset that the scene's settings equal. Drawing reads no files, so not the user's own."""
    settings = stored_in(context.scene).simplify
    for name in presets.BUILT_IN:
        if all(_same(getattr(settings, key), value) for key, value in presets.load(name).items()):
            return PRESET_LABELS.get(name, name)
    return "Custom"


def _same(stored: Any, value: Any) -> bool:
    return math.isclose(stored, value, rel_tol=1e-6) if isinstance(value, float) else stored == value


CLASSES = (KEYSPLINE_MT_presets, KEYSPLINE_MT_remove_preset)
