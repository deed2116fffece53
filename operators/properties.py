"""Blender properties made from the settings' one definition.

Panels show views in place of some settings: Simplify's limits as they really apply, and lengths in
millimetres. A view stores nothing, and writes through to its setting.
"""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, IntProperty

from ..core.base.presets import TOLERANCE_SCALE
from ..core.base.settings import InterpolateSettings, Option, Settings, SimplifySettings, options_of
from . import accessors

LIMITS = ("max_distance", "max_error", "max_angle", "max_percent", "max_pixels")
# A field that is dragged down stops here, because zero means automatic or is refused.
LEAST = 1e-7
Chosen = TypeVar("Chosen", bound=Settings)

ODD_DEGREE = options_of(InterpolateSettings)["degree"][1]


def shown_as(holder: Any, name: str) -> str:
    """The property that panels show for a setting."""
    prefixes = ("mm_", "real_") if bpy.context.scene.unit_settings.system == "METRIC" else ("real_",)
    return next((prefix + name for prefix in prefixes if hasattr(holder, prefix + name)), name)


def _views_of(settings: type[Settings]) -> dict[str, Any]:
    hidden: Any = {"HIDDEN", "SKIP_SAVE"}
    made: dict[str, Any] = {}
    for name, (_, option) in options_of(settings).items():
        source, common = name, {"name": option.label, "description": option.description, "options": hidden}
        if settings is SimplifySettings and name in LIMITS:
            source, common["description"] = f"real_{name}", option.description.partition("; zero")[0]
            common["min"] = LEAST
            made[source] = FloatProperty(**common, **accessors.of_limit(name), **_float_arguments(option))  # type: ignore[func-returns-value]
        if option.unit == "DISTANCE":
            # Blender shows lengths in metres, and only those of a camera in millimetres.
            common |= accessors.in_millimetres(source) | {"soft_min": max(option.low, -1e9)}
            made[f"mm_{name}"] = FloatProperty(**common, unit="CAMERA", step=10, precision=3)  # type: ignore[func-returns-value]
    if settings is SimplifySettings:
        # Last, so that a call copied from the Info editor stays automatic on a rig of another size.
        made["automatic_distance"] = BoolProperty(  # type: ignore[func-returns-value]
            name="Automatic",
            description="Use the default distance for the size of what is selected",
            get=accessors.is_automatic,
            set=accessors.set_automatic,
            options=hidden,
        )
    return made


def options_in(settings: type[Settings]) -> dict[str, tuple[Any, Option]]:
    """Each property's name, with its default and its description."""
    scale = {"tolerance_scale": (1.0, TOLERANCE_SCALE)} if settings is SimplifySettings else {}
    return options_of(settings) | scale


def properties_of(settings: type[Settings], defaults: Mapping[str, Any] = {}) -> dict[str, Any]:
    """The annotations that give an operator or a property group a property for each setting."""
    made = {
        name: _property(defaults.get(name, default), option)
        for name, (default, option) in options_in(settings).items()
    }
    return made | _views_of(settings)


def settings_from(holder: Any, settings: type[Chosen]) -> Chosen:
    return settings(**{name: getattr(holder, name) for name in options_of(settings)})


def values_from(holder: Any, settings: type[Settings]) -> dict[str, Any]:
    return {name: getattr(holder, name) for name in options_in(settings)}


def _property(default: Any, option: Option) -> Any:
    # Never remembered by Blender: scripts get the defaults, and menus get the scene's settings.
    common: dict[str, Any] = {"name": option.label, "description": option.description, "default": default}
    common["options"] = {"SKIP_SAVE"}
    if option.choices:
        return EnumProperty(items=[(name, *texts) for name, texts in option.choices.items()], **common)
    if isinstance(default, bool):
        return BoolProperty(**common)
    # Soft limits only: Blender would clamp a script's wrong value in silence, where the settings name it.
    if isinstance(default, int):
        step = 2 if option is ODD_DEGREE else 1
        return IntProperty(
            soft_min=int(option.low), soft_max=int(min(option.high, 1000)), step=step, **common
        )
    return FloatProperty(**_float_arguments(option), **common)


def _float_arguments(option: Option) -> dict[str, Any]:
    low = option.low + (1e-5 if option.low_excluded else 0)
    limits: dict[str, Any] = {
        name: limit for name, limit in (("soft_min", low), ("soft_max", option.high)) if math.isfinite(limit)
    }
    fine = option.unit in ("NONE", "DISTANCE") and not 1 < option.high < math.inf
    return limits | {"subtype": option.unit, "precision": 4 if fine else 2, "step": 0.01 if fine else 5}
