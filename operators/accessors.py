"""Getters and setters of the properties that store nothing themselves.

Blender never releases a property's callbacks. If their globals led to `bpy`, the bpy 4.2 module would never
be finalised, and would crash as Python exits. So nothing at the top of this file may import it.
"""

import math
from typing import Any


def of_shared(name: str, groups: list[str]) -> dict[str, Any]:
    """For the sidebar's one switch, which several jobs store."""

    def set_(stored: Any, value: bool) -> None:
        for group in groups:
            setattr(getattr(stored, group), name, value)

    return {"get": lambda stored: any(getattr(getattr(stored, group), name) for group in groups), "set": set_}


def in_millimetres(name: str) -> dict[str, Any]:
    def per_unit() -> float:
        import bpy

        return 1000 * bpy.context.scene.unit_settings.scale_length

    return {
        "get": lambda holder: getattr(holder, name) * per_unit(),
        "set": lambda holder, value: setattr(holder, name, value / per_unit()),
    }


def of_limit(name: str) -> dict[str, Any]:
    """For a limit of Simplify as it really applies."""

    def get(holder: Any) -> float:
        return (getattr(holder, name) or _automatic_distance()) * holder.tolerance_scale

    def set_(holder: Any, value: float) -> None:
        # Blender also sets a field that was opened and left as it was.
        if not math.isclose(value, get(holder), rel_tol=1e-4):
            setattr(holder, name, value / holder.tolerance_scale)

    return {"get": get, "set": set_}


def is_automatic(holder: Any) -> bool:
    return not holder.max_distance and holder.tolerance_scale == 1


def set_automatic(holder: Any, automatic: bool) -> None:
    if automatic:
        holder.max_distance, holder.tolerance_scale = 0, 1
    elif is_automatic(holder):
        holder.max_distance = _automatic_distance()


def _automatic_distance() -> float:
    import bpy

    from .automatic import distance

    return distance(bpy.context)
