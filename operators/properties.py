"""Blender properties made from the settings' one definition."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

from bpy.props import BoolProperty, EnumProperty, FloatProperty, IntProperty

from ..core.settings import Option, Settings, options_of

Chosen = TypeVar("Chosen", bound=Settings)


def with_properties(settings: type[Settings]) -> Callable[[type], type]:
    """Give an operator or a property group a property for each setting."""

    def decorate(cls: type) -> type:
        made = {name: _property(default, option) for name, (default, option) in options_of(settings).items()}
        cls.__annotations__ = made | cls.__dict__.get("__annotations__", {})
        return cls

    return decorate


def settings_from(holder: Any, settings: type[Chosen]) -> Chosen:
    return settings(**{name: getattr(holder, name) for name in options_of(settings)})


def _property(default: Any, option: Option) -> Any:
    common = {"name": option.label, "description": option.description, "default": default, "options": set()}
    if option.choices:
        return EnumProperty(items=[(name, *texts) for name, texts in option.choices.items()], **common)
    if isinstance(default, bool):
        return BoolProperty(**common)
    # Soft limits only: Blender would clamp a script's wrong value in silence, where the settings name it.
    if isinstance(default, int):
        return IntProperty(soft_min=int(option.low), soft_max=int(min(option.high, 1000)), **common)
    low = option.low + (1e-5 if option.low_excluded else 0)
    limits = {
        name: limit for name, limit in (("soft_min", low), ("soft_max", option.high)) if math.isfinite(limit)
    }
    fine = option.unit in ("NONE", "DISTANCE")
    return FloatProperty(
        subtype=option.unit, precision=4 if fine else 2, step=0.01 if fine else 5, **limits, **common
    )
