"""The distance that a Max Distance of zero stands for, on what is selected."""

from collections.abc import Hashable
from typing import Any

from bpy.types import Context

from ..animation.curves.scope import selected_objects
from .loading import load_in_background

# Until the solver is loaded, the distance is about this share of the objects' dimensions.
ROUGH_SHARE = 1 / 600

_distances: dict[Hashable, float] = {}


def distance(context: Context) -> float:
    """What the last run on these objects used, or else an estimate."""
    objects = _subjects(context)
    if (label := _label(objects)) not in _distances:
        if not load_in_background():
            return ROUGH_SHARE * (max((max(obj.dimensions) for obj in objects), default=0) or 1.0)
        from ..animation.rig.skins import estimated_distance

        _distances[label] = estimated_distance(objects)
    return _distances[label]


def record(context: Context, used: float) -> None:
    _distances[_label(_subjects(context))] = used


def forget() -> None:
    _distances.clear()


def _subjects(context: Context) -> list[Any]:
    objects = selected_objects(context)
    return [obj for obj in objects if obj.animation_data or obj.pose] or objects


def _label(objects: list[Any]) -> Hashable:
    """A rig that is scaled gets another distance."""
    return tuple((obj.session_uid, f"{obj.matrix_world.median_scale:.3g}") for obj in objects)
