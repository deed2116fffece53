"""What a scene stores: the settings that the sidebar shows, and that menu entries start from."""

from typing import Any

from bpy.props import BoolProperty, IntProperty, PointerProperty, StringProperty
from bpy.types import PropertyGroup, Scene

from ..core.base.settings import CleanSettings, options_of
from ..core.jobs.table import JOBS
from . import accessors
from .properties import properties_of

# Blender saves a choice as its position in the list, so reordering choices needs a new version too.
FORMAT_VERSION = 1
# The sidebar has one of each of these for all the jobs that store it.
SHARED = ("keep_original", "lock_feet", "floor", "rebuild_travel")
SWITCHES = {
    "suit_splines": ("Suit the Take", "Start with as many control points or keys as the take needs", True),
    "show_ghost": ("Original Curves", "Draw the original curves behind the result", True),
    "show_band": ("Allowed Error", "Draw it as a band around curves that have a bound of their own", True),
    "show_error": ("Error over Time", "Draw the largest error of each frame, with the worst in red", True),
    "show_contacts": ("Marks", "Draw the repairs, and the contacts that Lock Feet found", True),
    "show_motion": ("Original Motion", "Draw the original's bones, and the path of the worst in red", True),
    "motion_beside": ("Beside", "Draw the original to the left of the result, instead of through it", False),
}


GROUPS = {
    job.name: type(
        f"KEYSPLINE_PG_{job.name}",
        (PropertyGroup,),
        {"__annotations__": properties_of(job.settings, job.by_hand)},
    )
    for job in JOBS
}


def _shared_switch(name: str) -> Any:
    option = options_of(CleanSettings)[name][1]
    access = accessors.of_shared(name, [job.name for job in JOBS if name in options_of(job.settings)])
    return BoolProperty(name=option.label, description=option.description, options=set(), **access)  # type: ignore[func-returns-value]


class KEYSPLINE_PG_scene(PropertyGroup):
    # Blender saves no value that was never set, so a scene without a version has the first.
    format_version: IntProperty(default=1, options={"HIDDEN"})  # type: ignore[valid-type]
    result_id: StringProperty(options={"HIDDEN"})  # type: ignore[valid-type]


KEYSPLINE_PG_scene.__annotations__ |= {name: PointerProperty(type=group) for name, group in GROUPS.items()}  # type: ignore[func-returns-value]
KEYSPLINE_PG_scene.__annotations__ |= {
    name: BoolProperty(name=label, description=description, default=default, options=set())  # type: ignore[func-returns-value]
    for name, (label, description, default) in SWITCHES.items()
}
KEYSPLINE_PG_scene.__annotations__ |= {name: _shared_switch(name) for name in SHARED}
CLASSES = [*GROUPS.values(), KEYSPLINE_PG_scene]


def stored_in(scene: Scene) -> Any:
    return scene.keyspline  # type: ignore[attr-defined]


def store(scene: Scene, group: str, values: dict[str, Any]) -> None:
    stored = stored_in(scene)
    stored.format_version = FORMAT_VERSION
    for name, value in values.items():
        setattr(stored if name in SHARED else getattr(stored, group), name, value)
