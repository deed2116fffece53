"""Divide the curves in scope into takes, and remember where each came from in Blender's data."""

from collections.abc import Callable
from dataclasses import dataclass

import bpy
import numpy as np
from bpy.types import ID, Key, Object

from ...core.base.progress import Work
from ...core.base.report import Notes
from ...core.base.take import Property
from ...core.jobs.method import Method
from ...core.rig.model import Rig
from ...core.solver.problem import Problem
from ..curves.keyframes import Keyframes
from ..curves.layers import is_playing, on_whole_frames, strips_playing
from ..curves.scope import Scope
from ..curves.sources import ReadOptions, Source
from ..curves.users import Users, curves_on, strip_of, time_map
from ..curves.versions import Channels
from .dependencies import DependencyGroup, find_dependency_groups
from .reading import Reader, Reading
from .relations import rest_size, simulated_bodies, with_sources
from .rigs import build_face, build_rig
from .snapshots import played_scales

# A simulation cannot be played out of order, and the smallest change can send it anywhere.
STILL_SIMULATED = "still simulated, and may collide differently now"
AddTake = Callable[[Reading, Rig | None, DependencyGroup | None], None]


@dataclass(eq=False)
class SceneTake:
    sources: list[Source]  # the F-curve behind each row
    owners: list[ID]  # the users of the first curve
    problem: Problem
    group: DependencyGroup | None
    players: dict[Channels, list[ID]]  # the data-blocks on which the editable curves show in the scene

    @property
    def time_map(self) -> tuple[float, float]:
        """The scale and offset that take action time to scene time."""
        return time_map(strip_of(self.owners[0], self.sources[0].channels) if self.owners else None)

    @property
    def all_players(self) -> list[ID]:
        return [owner for owners in self.players.values() for owner in owners]

    @property
    def objects(self) -> list[Object]:
        """Those that Blender has to evaluate to show the take."""
        players = [owner for owner in self.all_players if isinstance(owner, Object)]
        return self.group.objects if self.group else players

    @property
    def skins(self) -> list[Object]:
        """The meshes that its armatures deform."""
        return [obj for obj in self.group.skins if obj.type == "MESH"] if self.group else []

    def scene_times(self) -> np.ndarray:
        """Where the take's whole frames play, and every scene frame that its strips cover."""
        times = self.problem.prepared.take.times
        frames, found = times[times % 1 == 0], [np.empty(0)]
        for channels, owners in self.players.items():
            for owner in owners:
                strips = strips_playing(owner, channels)
                for strip in strips:
                    scale, offset = time_map(strip)
                    found += [frames * scale + offset, np.arange(np.ceil(strip.frame_start), strip.frame_end)]
                found += [] if strips else [frames]
        return np.concatenate(found)

    def is_bounded_at(self, times: np.ndarray) -> np.ndarray:
        """Which scene times show the take on whole frames. Between those only a looser bound applies."""
        bounded = np.ones(len(times), bool)
        for channels, owners in self.players.items():
            for owner in owners:
                bounded &= on_whole_frames(owner, channels, times)
        take, (scale, offset) = self.problem.prepared.take, self.time_map
        if any(curve.cycle and np.ptp(take.times[list(curve.extent)]) % 1 for curve in take.curves):
            action_times = (times - offset) / scale
            bounded &= (action_times >= take.times[0]) & (action_times <= take.times[-1])
        return bounded


def players_of(sources: list[Source], users: Users) -> dict[Channels, list[ID]]:
    edited = dict.fromkeys(source.channels for source in sources if source.editable)
    return {
        channels: [owner for owner in users.of(channels) if is_playing(owner, channels)]
        for channels in edited
    }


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
            notes.remarks.append(f'The drivers of "{owner.name}" are left alone')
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
