"""The user's own presets, in Blender's folder for them."""

import re
from pathlib import Path
from typing import Any

import bpy

from ..core.checks import CannotRun
from ..core.presets import BUILT_IN, DEFAULTS, USER_FOLDER, preset_text, read_preset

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


def save(name: str, values: dict[str, Any]) -> None:
    if name in BUILT_IN:
        raise CannotRun(f'"{name}" comes with KeySpline; choose another name')
    if not name or name[0] == "." or len(name) > LONGEST_NAME or re.search(r'[\\/:*?"<>|\x00-\x1f]', name):
        raise CannotRun(
            f"A preset needs a name of 1 to {LONGEST_NAME} letters, "
            'without a leading dot or any of \\ / : * ? " < > |'
        )
    text = preset_text(values)
    user_folder().mkdir(parents=True, exist_ok=True)
    (user_folder() / f"{name}.json").write_text(text, encoding="utf-8")


def remove(name: str) -> None:
    _existing(name).unlink()


def _existing(name: str) -> Path:
    if name not in user_presets():
        raise CannotRun(f'You have no preset called "{name}"')
    return user_folder() / f"{name}.json"
