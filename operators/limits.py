"""Simplify's limits as they really apply: automatic ones too, and times the scale of a slider or a preset.

Panels show these in place of the settings. They store nothing, and write through to the settings.
"""

from collections.abc import Callable
from typing import Any

from bpy.props import BoolProperty, FloatProperty

from ..core.settings import SimplifySettings, options_of
from . import accessors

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
            **accessors.of_limit(name),
            **arguments_of(option),
        )
    # Last, so that a call copied from the Info editor stays automatic on a rig of another size.
    made["automatic_distance"] = BoolProperty(  # type: ignore[func-returns-value]
        name="Automatic",
        description="Use the default distance for the size of what is selected",
        get=accessors.is_automatic,
        set=accessors.set_automatic,
        options=options,
    )
    return made
