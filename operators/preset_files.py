"""Named sets of Simplify's settings: those that come with KeySpline, and the user's own JSON files."""

import json
import re
from pathlib import Path
from typing import Any

import bpy

from ..core.checks import CannotRun
from ..core.settings import SimplifySettings
from .properties import checked_scale, options_in

FORMAT_VERSION = 1
# A preset says how to simplify, and leaves alone what is simplified and what is kept.
NOT_IN_PRESETS = ("scope", "source", "keep_original")
DEFAULTS = {
    name: default for name, (default, _) in options_in(SimplifySettings).items() if name not in NOT_IN_PRESETS
}
LONGEST_NAME = 60

# Tolerances are relative, so that each suits a rig of any size.
BUILT_IN: dict[str, tuple[str, dict[str, Any]]] = {
    "Default": ("Go back to the default settings", {}),
    "Editable": (
        "Leave few keys, with smooth handles, on the peaks where an animator would set them",
        {"tolerance_scale": 3.0, "key_peaks": True},
    ),
    "Game Export": (
        "Search for the fewest keys, on frames that each property's components share as glTF needs",
        {"handles": "FREE", "effort": "BEST"},
    ),
    "Faithful": ("Allow a quarter of the usual error", {"tolerance_scale": 0.25}),
    "Key Poses": (
        "Keep a tenth of the frames, the same ones on every bone",
        {"key_times": "POSE", "target": "RATIO", "keep_ratio": 0.1, "hold_contacts": False},
    ),
}


def user_folder() -> Path:
    return Path(bpy.utils.user_resource("SCRIPTS")) / "presets" / "keyspline"


def user_presets() -> list[str]:
    names = (path.stem for path in user_folder().glob("*.json"))
    return sorted((name for name in names if name not in BUILT_IN), key=str.casefold)


def load(name: str) -> dict[str, Any]:
    """A value for every setting that presets cover."""
    if name in BUILT_IN:
        return DEFAULTS | BUILT_IN[name][1]
    path = _existing(name)
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        if content["version"] > FORMAT_VERSION:
            raise ValueError("it was saved by a newer KeySpline; update the add-on")
        return _checked(DEFAULTS | content["settings"])
    except KeyError as error:
        raise CannotRun(f'The preset "{path}" has no {error}') from error
    except (OSError, TypeError, ValueError) as error:
        raise CannotRun(f'The preset "{path}" cannot be used: {error}') from error


def save(name: str, values: dict[str, Any]) -> None:
    if name in BUILT_IN:
        raise CannotRun(f'"{name}" comes with KeySpline; choose another name')
    if not name or name[0] == "." or len(name) > LONGEST_NAME or re.search(r'[\\/:*?"<>|\x00-\x1f]', name):
        raise CannotRun(
            f"A preset needs a name of 1 to {LONGEST_NAME} letters, "
            'without a leading dot or any of \\ / : * ? " < > |'
        )
    content = {"version": FORMAT_VERSION, "settings": _checked({key: values[key] for key in DEFAULTS})}
    user_folder().mkdir(parents=True, exist_ok=True)
    (user_folder() / f"{name}.json").write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")


def remove(name: str) -> None:
    _existing(name).unlink()


def _existing(name: str) -> Path:
    if name not in user_presets():
        raise CannotRun(f'You have no preset called "{name}"')
    return user_folder() / f"{name}.json"


def _checked(values: dict[str, Any]) -> dict[str, Any]:
    for name, value in values.items():
        if name not in DEFAULTS:
            raise ValueError(f"{name} is not a setting that presets hold")
        if isinstance(DEFAULTS[name], bool) and not isinstance(value, bool):
            raise ValueError(f"{name} must be true or false, not {value!r}")
    settings = SimplifySettings(**{name: values[name] for name in values if name != "tolerance_scale"})
    scale = checked_scale(values["tolerance_scale"])
    return {name: getattr(settings, name, scale) for name in values}
