"""What a scene stores: the settings that the sidebar shows, and that menu entries start from."""

from typing import Any

from bpy.props import BoolProperty, IntProperty, PointerProperty, StringProperty
from bpy.types import PropertyGroup, Scene

from ..core.settings import (
    BSplineSettings,
    CleanSettings,
    EditableSettings,
    InterpolateSettings,
    LoopSettings,
    SimplifySettings,
)
from .properties import with_properties

# Blender saves a choice as its position in the list, so reordering choices needs a new version too.
FORMAT_VERSION = 1


@with_properties(SimplifySettings)
class KEYSPLINE_PG_simplify(PropertyGroup):
    pass


@with_properties(EditableSettings)
class KEYSPLINE_PG_make_editable(PropertyGroup):
    pass


@with_properties(CleanSettings)
class KEYSPLINE_PG_clean(PropertyGroup):
    pass


@with_properties(LoopSettings)
class KEYSPLINE_PG_make_loop(PropertyGroup):
    pass


@with_properties(BSplineSettings)
class KEYSPLINE_PG_fit_bspline(PropertyGroup):
    pass


@with_properties(InterpolateSettings)
class KEYSPLINE_PG_interpolate(PropertyGroup):
    pass


class KEYSPLINE_PG_scene(PropertyGroup):
    # Blender saves no value that was never set, so a scene without a version has the first.
    format_version: IntProperty(default=1, options={"HIDDEN"})  # type: ignore[valid-type]
    simplify: PointerProperty(type=KEYSPLINE_PG_simplify)  # type: ignore[valid-type]
    make_editable: PointerProperty(type=KEYSPLINE_PG_make_editable)  # type: ignore[valid-type]
    clean: PointerProperty(type=KEYSPLINE_PG_clean)  # type: ignore[valid-type]
    fit_bspline: PointerProperty(type=KEYSPLINE_PG_fit_bspline)  # type: ignore[valid-type]
    interpolate: PointerProperty(type=KEYSPLINE_PG_interpolate)  # type: ignore[valid-type]
    make_loop: PointerProperty(type=KEYSPLINE_PG_make_loop)  # type: ignore[valid-type]
    result_id: StringProperty(options={"HIDDEN"})  # type: ignore[valid-type]
    show_ghost: BoolProperty(  # type: ignore[valid-type]
        name="Ghost",
        description="Draw the original curves behind the result in the Graph Editor",
        default=True,
        options=set(),
    )
    show_band: BoolProperty(  # type: ignore[valid-type]
        name="Band",
        description="Draw the allowed error around the ghost, on curves that have a bound of their own",
        default=True,
        options=set(),
    )
    show_contacts: BoolProperty(  # type: ignore[valid-type]
        name="Contacts",
        description="Draw the contacts that Lock Feet found in the Dope Sheet and the Graph Editor",
        default=True,
        options=set(),
    )


def stored_in(scene: Scene) -> Any:
    return scene.keyspline  # type: ignore[attr-defined]


def store(scene: Scene, group: str, values: dict[str, Any]) -> None:
    stored = stored_in(scene)
    stored.format_version = FORMAT_VERSION
    for name, value in values.items():
        setattr(getattr(stored, group), name, value)
