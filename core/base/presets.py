"""Named sets of Simplify's settings: those that come with KeySpline, and JSON files."""

import json
from pathlib import Path
from typing import Any

from .checks import CannotRun, InputError
from .settings import Option, SimplifySettings, options_of

# Automatic bounds differ from rig to rig, so the slider and the presets need a relative number.
TOLERANCE_SCALE = Option(
    "Tolerance Scale",
    "Multiply every allowed error, automatic ones too; higher gives fewer keys",
    low=0.001,
    high=1000,
)
FORMAT_VERSION = 1
USER_FOLDER = ("presets", "keyspline")  # in Blender's folder of the user's scripts
# A preset says how to simplify, and leaves alone what is simplified and what is kept.
NOT_IN_PRESETS = ("scope", "source", "keep_original")
DEFAULTS = {
    name: default for name, (default, _) in options_of(SimplifySettings).items() if name not in NOT_IN_PRESETS
} | {"tolerance_scale": 1.0}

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


def read_preset(path: Path) -> dict[str, Any]:
    """A value for every setting that presets cover."""
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
        if content["version"] > FORMAT_VERSION:
            raise ValueError("it was saved by a newer KeySpline; update the add-on")
        return _checked(DEFAULTS | content["settings"])
    except KeyError as error:
        raise CannotRun(f'The preset "{path}" has no {error}') from error
    except (OSError, TypeError, ValueError) as error:
        raise CannotRun(f'The preset "{path}" cannot be used: {error}') from error


def preset_text(values: dict[str, Any]) -> str:
    content = {"version": FORMAT_VERSION, "settings": _checked({key: values[key] for key in DEFAULTS})}
    return json.dumps(content, indent=2) + "\n"


def checked_scale(scale: Any) -> float:
    low, high = TOLERANCE_SCALE.low, TOLERANCE_SCALE.high
    if not isinstance(scale, int | float) or not low <= scale <= high:
        raise InputError(f"tolerance_scale must be from {low:g} to {high:g}, not {scale!r}")
    return scale


def _checked(values: dict[str, Any]) -> dict[str, Any]:
    for name, value in values.items():
        if name not in DEFAULTS:
            raise ValueError(f"{name} is not a setting that presets hold")
        if isinstance(DEFAULTS[name], bool) and not isinstance(value, bool):
            raise ValueError(f"{name} must be true or false, not {value!r}")
    settings = SimplifySettings(**{name: values[name] for name in values if name != "tolerance_scale"})
    scale = checked_scale(values["tolerance_scale"])
    return {name: getattr(settings, name, scale) for name in values}
