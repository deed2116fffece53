"""Divide the curves in scope into takes, the curves that are measured together, and read each."""

from collections.abc import Callable

import bpy
import numpy as np
from bpy.types import ID, Key, Object

from ..core.methods import Method
from ..core.progress import Work
from ..core.report import Notes
from ..core.skeleton.rig import Rig
from ..core.take import Property
from .dependency_groups import DependencyGroup, find_dependency_groups
from .findings import STILL_SIMULATED
from .keyframes import Keyframes
from .reading import Reader, Reading
from .relations import rest_size, simulated_bodies, with_sources
from .rigs import build_face, build_rig
from .scene_takes import SceneTake
from .scope import Scope
from .snapshots import played_scales
from .sources import ReadOptions, Source
from .users import Users, curves_on

AddTake = Callable[[Reading, Rig | None, DependencyGroup | None], None]


def read_takes(scope: Scope, method: Method, users: Users, notes: Notes, add: AddTake) -> Work[None]:
    """A dependency group is one take. Of other actions, each property is one, or a whole pose or face."""
    options = ReadOptions(scope.selected_keys_only, method.keep_extremes, method.key_slopes)
    reader = Reader(scope, users, options, bpy.context.scene if method.keep_markers else None, notes)

    unread = dict.fromkeys(scope.curves)
    for group in find_dependency_groups(list(unread), users) if method.rigs else ():
        properties = [prop for channels in group.channels for prop in reader.properties_in(channels)]
        if _any_editable(properties):
            reading = reader.read(properties)
            add(reading, build_rig(group, reading, users, notes), group)
        for channels in group.channels:
            unread.pop(channels, None)
        yield 1 - len(unread) / len(scope.curves)
    for number, channels in enumerate(unread):
        properties = [prop for prop in reader.properties_in(channels) if _any_editable([prop])]
        face = next((user for user in users.of(channels) if isinstance(user, Key) and method.rigs), None)
        is_one_take = properties and (method.whole_poses or face)
        for together in [properties] if is_one_take else [[prop] for prop in properties]:
            reading = reader.read(together)
            add(reading, build_face(face, reading) if face else None, None)
            yield 1 - (len(unread) - number) / len(scope.curves)


def note_left_alone(scope: Scope, takes: list[SceneTake], users: Users, notes: Notes) -> None:
    """Tell of the drivers in scope, and of simulated bodies that the takes can collide with."""
    for owner in dict.fromkeys(owner for channels in scope.curves for owner in users.of(channels)):
        drivers = getattr(getattr(owner, "animation_data", None), "drivers", ())
        if any(not driver.mute for driver in drivers):
            notes.add("drivers are left alone", f'"{owner.name}"')
    scene = bpy.context.scene
    if bodies := simulated_bodies(scene):
        colliders = with_sources([obj for obj in scene.objects if obj.rigid_body])
        if any(owner in colliders for take in takes for owner in take.all_players):
            notes.add(STILL_SIMULATED, *(f'"{obj.name}"' for obj in bodies))


def _any_editable(properties: list[list[Source]]) -> bool:
    return any(source.editable for sources in properties for source in sources)


def size_of(owners: list[ID], prop: Property) -> float:
    """The size of what a location moves: of its rig for a bone, else of its object. Zero if unknown."""
    obj = owners[0] if owners else None
    if not isinstance(obj, Object):
        return 0.0
    if prop.place.bone and obj.pose:
        return rest_size(obj)
    # An object that grows from nothing is as large as it gets.
    curves = [curve for axis in range(3) for curve in curves_on(obj, "scale", axis)]
    found = [np.array(obj.scale), *(Keyframes.of(curve).values for curve in curves if not curve.driver)]
    if any(curve.driver for curve in curves):
        found.append(played_scales(obj).ravel())
    scales = np.abs(np.concatenate(found))
    return rest_size(obj) * float(scales.max(initial=0, where=np.isfinite(scales)))
