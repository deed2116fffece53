"""Simplify's limits as they really apply: automatic ones too, and times the scale of a slider or a preset.

Panels show these in place of the settings. They store nothing, and write through to the settings.
"""

import math
from collections.abc import Callable
from typing import Any

import bpy
from bpy.props import BoolProperty, FloatProperty

from ..core.settings import SimplifySettings, options_of
from . import automatic

LIMITS = ("max_distance", "max_error", "max_angle", "max_percent", "max_pixels")
# A field that is dragged down stops here, because zero means automatic or is refused.
LEAST = 1e-7


def real(name: str) -> str:
    return f"real_{name}" if name in LIMITS else name


def limit_properties(arguments_of: Callable[[Any], dict[str, Any]]) -> dict[str, Any]:
    """`arguments_of` gives a FloatProperty's arguments for an Option."""
    options: Any = {"HIDDEN", "SKIP_SAVE"}
    made: dict[str, Any] = {}
    for name in LIMITS:
        option = options_of(SimplifySettings)[name][1]
        made[real(name)] = FloatProperty(  # type: ignore[func-returns-value]
            name=option.label,
            description=option.description.partition("; zero")[0],
            min=LEAST,
            options=options,
            **_accessors(name),
            **arguments_of(option),
        )
    # Last, so that a call copied from the Info editor stays automatic on a rig of another size.
    made["automatic_distance"] = BoolProperty(  # type: ignore[func-returns-value]
        name="Automatic",
        description="Use the default distance for the size of what is selected",
        get=_is_automatic,
        set=_set_automatic,
        options=options,
    )
    return made


def _accessors(name: str) -> dict[str, Any]:
    def get(holder: Any) -> float:
        return (getattr(holder, name) or automatic.distance(bpy.context)) * holder.tolerance_scale

    def set_(holder: Any, value: float) -> None:
        # Blender also sets a field that was opened and left as it was.
        if not math.isclose(value, get(holder), rel_tol=1e-4):
            setattr(holder, name, value / holder.tolerance_scale)

    return {"get": get, "set": set_}


def _is_automatic(holder: Any) -> bool:
    return not holder.max_distance and holder.tolerance_scale == 1


def _set_automatic(holder: Any, is_automatic: bool) -> None:
    if is_automatic:
        holder.max_distance, holder.tolerance_scale = 0, 1
    elif _is_automatic(holder):
        holder.max_distance = automatic.distance(bpy.context)
