"""Apply, save and remove presets of the sidebar's Simplify settings."""

from typing import Any

from bpy.props import StringProperty
from bpy.types import Context, Event, Operator

from ..core.checks import CannotRun, InputError
from ..core.settings import SimplifySettings
from . import preset_files
from .modal import redraw_editors
from .properties import values_from
from .stored import store, stored_in


class PresetOperator(Operator):
    bl_options = {"INTERNAL"}

    name: StringProperty(  # type: ignore[valid-type]
        name="Name", description="Name the preset", options={"SKIP_SAVE"}
    )

    def execute(self, context: Context) -> Any:
        try:
            self.apply(context)
        except (CannotRun, InputError, OSError) as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        redraw_editors()
        return {"FINISHED"}

    def apply(self, context: Context) -> None:
        raise NotImplementedError


class KEYSPLINE_OT_apply_preset(PresetOperator):
    """Take Simplify's settings from this preset"""

    bl_idname = "keyspline.apply_preset"
    bl_label = "Apply Preset"
    bl_options = {"INTERNAL", "UNDO"}

    @classmethod
    def description(cls, context: Context, properties: Any) -> str:
        return preset_files.BUILT_IN.get(properties.name, (cls.__doc__ or "",))[0]

    def apply(self, context: Context) -> None:
        store(context.scene, "simplify", preset_files.load(self.properties.name))


class KEYSPLINE_OT_save_preset(PresetOperator):
    """Save Simplify's settings under a name, for use in any file"""

    bl_idname = "keyspline.save_preset"
    bl_label = "Save Preset"
    bl_property = "name"

    def invoke(self, context: Context, event: Event) -> Any:
        return context.window_manager.invoke_props_dialog(self, confirm_text="Save")

    def apply(self, context: Context) -> None:
        values = values_from(stored_in(context.scene).simplify, SimplifySettings)
        preset_files.save(self.properties.name.strip(), values)


class KEYSPLINE_OT_remove_preset(PresetOperator):
    """Delete this preset"""

    bl_idname = "keyspline.remove_preset"
    bl_label = "Remove Preset"

    def invoke(self, context: Context, event: Event) -> Any:
        title = f'Delete the preset "{self.properties.name}"?'
        return context.window_manager.invoke_confirm(self, event, title=title, confirm_text="Delete")

    def apply(self, context: Context) -> None:
        preset_files.remove(self.properties.name)
