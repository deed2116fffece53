"""File > Export. A worker process converts a copy of the open file, which therefore stays as it is."""

import glob
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
from bpy.props import StringProperty
from bpy.types import Context, Event
from bpy_extras.io_utils import ExportHelper

from .. import batch
from ..animation.curves.versions import is_selected
from ..core.base.checks import CannotRun
from ..core.base.presets import checked_scale
from ..core.base.settings import SimplifySettings
from ..core.jobs.table import BY_NAME
from . import layouts, wording
from .base import BaseOperator
from .modal import close_live_run
from .properties import properties_of, settings_from, values_from
from .stored import stored_in


class ExportOperator(BaseOperator, ExportHelper):  # type: ignore[misc]
    bl_options = {"REGISTER"}
    changes_keys = False
    filename_ext: str

    def invoke(self, context: Context, event: Event) -> Any:
        for name, value in values_from(stored_in(context.scene).simplify, SimplifySettings).items():
            if name not in ("scope", "keep_original") and not self.properties.is_property_set(name):
                setattr(self, name, value)
        return ExportHelper.invoke(self, context, event)

    def draw(self, context: Context) -> None:
        chosen: Any = self.properties
        layouts.draw_amount(self.layout, BY_NAME["simplify"], chosen)
        unused = ["keep_extremes", *["handles"] * (chosen.interpolation == "AUTO")]
        layouts.draw_options(self.layout, BY_NAME["simplify"], chosen, without=unused)

    def apply(self, context: Context) -> str:
        result = self._export(context)
        if unsaved := [image.name for image in bpy.data.images if image.is_dirty]:
            self.warn([f"Images were exported without their unsaved changes: {', '.join(unsaved)}"])
        self.warn(result.notes)
        summary = (
            f"Exported {result.keys_before:,} keys as {result.keys_after:,}, in {result.bytes_after:,} bytes"
        )
        for distance in (found["largest"] for found in result.errors if found["kind"] == "distance"):
            summary += f". Largest error {wording.length(context.scene, distance)}"
        return summary

    def _export(self, context: Context) -> "batch.FileResult":
        from ..batch.outputs import writing

        chosen: Any = self.properties
        if not Path(chosen.filepath).name:
            raise CannotRun("Choose a file to export to")
        path = Path(bpy.path.ensure_ext(bpy.path.abspath(chosen.filepath), self.filename_ext))
        settings = replace(settings_from(chosen, SimplifySettings), keep_original=False)
        scale = checked_scale(chosen.tolerance_scale) if settings.target == "ERROR" else 1.0
        options = batch.Options(**_patterns(context, settings.scope), tolerance_scale=scale)
        close_live_run()
        manager = context.window_manager
        with tempfile.TemporaryDirectory() as folder, writing(path) as draft:
            source, output = Path(folder, "scene.blend"), Path(folder, "scene" + self.filename_ext)
            bpy.ops.wm.save_as_mainfile(filepath=str(source), copy=True, compress=False)
            manager.progress_begin(0, 1)
            try:
                report = batch.run(
                    source, output, settings, options, lambda _, __, share: manager.progress_update(share)
                )
            except batch.UsageError as error:
                raise CannotRun(str(error)) from error
            finally:
                manager.progress_end()
            if not report.ok:
                raise CannotRun(f"Nothing was exported: {report.files[0].message}")
            shutil.copyfile(output, draft)
        return report.files[0]


def _patterns(context: Context, scope: str) -> dict[str, Any]:
    """The whole scene is exported. What is outside the scope gets a key on every frame."""
    if scope == "SELECTED_KEYS":
        raise CannotRun("Whole clips are exported, so the scope cannot be Selected Keys")
    if scope not in ("SELECTED_OBJECTS", "SELECTED_BONES"):
        return {}
    objects = context.view_layer.objects.selected
    names = {"objects": [obj.name for obj in objects]}
    if scope == "SELECTED_BONES":
        names["bones"] = [
            bone.name for obj in objects if obj.pose for bone in obj.pose.bones if is_selected(bone)
        ]
    if not all(names.values()):
        raise CannotRun("Nothing is selected")
    return {kind: tuple(map(glob.escape, found)) for kind, found in names.items()}


class KEYSPLINE_OT_export_glb(ExportOperator):
    """Export the scene as a .glb file, with few keys that stay within an error"""

    bl_idname = "keyspline.export_glb"
    bl_label = "Export glTF"
    filename_ext = ".glb"
    filter_glob: StringProperty(default="*.glb", options={"HIDDEN"})  # type: ignore[valid-type]


class KEYSPLINE_OT_export_fbx(ExportOperator):
    """Export the scene as an .fbx file, with few keys that stay within an error"""

    bl_idname = "keyspline.export_fbx"
    bl_label = "Export FBX"
    filename_ext = ".fbx"
    filter_glob: StringProperty(default="*.fbx", options={"HIDDEN"})  # type: ignore[valid-type]


CLASSES = (KEYSPLINE_OT_export_glb, KEYSPLINE_OT_export_fbx)
for _operator in CLASSES:
    _operator.__annotations__ = properties_of(SimplifySettings) | _operator.__annotations__
