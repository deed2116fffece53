"""Apply, save and remove presets of the sidebar's Simplify settings."""

import re
from pathlib import Path
from typing import Any

import bpy
from bpy.props import StringProperty
from bpy.types import Context, Event

from ..core.base.checks import CannotRun
from ..core.base.presets import BUILT_IN, DEFAULTS, USER_FOLDER, preset_text, read_preset
from ..core.base.settings import SimplifySettings
from .base import BaseOperator
from .properties import values_from
from .stored import store, stored_in

LONGEST_NAME = 60


def user_folder() -> Path:
    return Path(bpy.utils.user_resource("SCRIPTS"), *USER_FOLDER)


def user_presets() -> list[str]:
    names = (path.stem for path in user_folder().glob("*.json"))
    return sorted((name for name in names if name not in BUILT_IN), key=str.casefold)


def load(name: str) -> dict[str, Any]:
    """A value for every setting that presets cover."""
    if name in BUILT_IN:
        return DEFAULTS | BUILT_IN[name][1]
    return read_preset(_existing(name))


def _existing(name: str) -> Path:
    if name not in user_presets():
        raise CannotRun(f'You have no preset called "{name}"')
    return user_folder() / f"{name}.json"


class PresetOperator(BaseOperator):
    bl_options = {"INTERNAL"}
    changes_keys = False

    name: StringProperty(  # type: ignore[valid-type]
        name="Name", description="Name the preset", options={"SKIP_SAVE"}
    )


class KEYSPLINE_OT_apply_preset(PresetOperator):
    """Take Simplify's settings from this preset"""

    bl_idname = "keyspline.apply_preset"
    bl_label = "Apply Preset"
    bl_options = {"INTERNAL", "UNDO"}

    @classmethod
    def description(cls, context: Context, properties: Any) -> str:
        return BUILT_IN.get(properties.name, (cls.__doc__ or "",))[0]

    def apply(self, context: Context) -> None:
        store(context.scene, "simplify", load(self.properties.name))


class KEYSPLINE_OT_save_preset(PresetOperator):
    """Save Simplify's settings under a name, for use in any file"""

    bl_idname = "keyspline.save_preset"
    bl_label = "Save Preset"
    bl_property = "name"

    def invoke(self, context: Context, event: Event) -> Any:
        return context.window_manager.invoke_props_dialog(self, confirm_text="Save")

    def apply(self, context: Context) -> None:
        name = self.properties.name.strip()
        if name in BUILT_IN:
            raise CannotRun(f'"{name}" comes with KeySpline; choose another name')
        if not re.fullmatch(rf'(?!\.)[^\\/:*?"<>|\x00-\x1f]{{1,{LONGEST_NAME}}}', name):
            raise CannotRun(
                f"A preset needs a name of 1 to {LONGEST_NAME} letters, "
                'without a leading dot or any of \\ / : * ? " < > |'
            )
        text = preset_text(values_from(stored_in(context.scene).simplify, SimplifySettings))
        user_folder().mkdir(parents=True, exist_ok=True)
        (user_folder() / f"{name}.json").write_text(text, encoding="utf-8")


class KEYSPLINE_OT_remove_preset(PresetOperator):
    """Delete this preset"""

    bl_idname = "keyspline.remove_preset"
    bl_label = "Remove Preset"

    def invoke(self, context: Context, event: Event) -> Any:
        title = f'Delete the preset "{self.properties.name}"?'
        return context.window_manager.invoke_confirm(self, event, title=title, confirm_text="Delete")

    def apply(self, context: Context) -> None:
        _existing(self.properties.name).unlink()


CLASSES = (KEYSPLINE_OT_apply_preset, KEYSPLINE_OT_save_preset, KEYSPLINE_OT_remove_preset)
