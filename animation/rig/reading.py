"""Read the curves in scope into takes, and remember where each came from in Blender's data."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import bpy
import numpy as np
from bpy.types import ID, FCurve, Key, Object

from ...core.base.checks import MOST_FRAMES, MOST_SAMPLES, CannotRun
from ...core.base.progress import Work
from ...core.base.report import Notes
from ...core.base.take import ABSENT, OTHER, ChannelPath, Property, Take, is_rotation
from ...core.jobs.method import Method
from ...core.metrics.world import WorldMetric
from ...core.rig.model import Rig
from ...core.solver.problem import Problem
from ..curves import paths
from ..curves.keyframes import LONG_CURVE, Keyframes, cycle_of, evaluate, evaluate_keys, is_muted
from ..curves.originals import marks_of, pairs_of, unedited_pairs
from ..curves.scope import Scope
from ..curves.sources import Reading, Source, flaw_of, sample
from ..curves.users import Player, Users, all_drivers, curves_on, is_mixed_by_value, is_pose
from ..curves.versions import Channels, is_linked
from .evaluation import PropertyProbe, play_properties
from .relations import DependencyGroup, find_dependency_groups, rest_size, simulated_bodies, with_sources
from .rigs import build_face, build_rig

EDITED = "edited since the last run, so not started from the original"
# A simulation cannot be played out of order, and the smallest change can send it anywhere.
STILL_SIMULATED = "still simulated, and may collide differently now"
# Empirical: a rotation's curve that a run moved by this share of its size was negated, scaled or unwrapped.
RENOTATED_SHARE = 0.25
# Frames that are played to find how large a driven object gets.
SURVEY_FRAMES = 24
ByRow = dict[int, np.ndarray]
AddTake = Callable[[Reading, Rig | None, DependencyGroup | None], None]


@dataclass(eq=False)
class SceneTake:
    sources: list[Source]  # the F-curve behind each row
    owners: list[ID]  # the users of the first curve
    # The first measures from the kept original, as the report does. Where an earlier run changed only some
    # of the curves, two more measure from those as they are now, and from what this run starts from.
    references: list[Problem]
    problem: Problem  # the one that is fitted
    group: DependencyGroup | None
    players: list[Player]  # of its editable curves
    time_map: tuple[float, float]  # the scale and offset that take action time to scene time

    def in_scene(self, action_times: np.ndarray) -> np.ndarray:
        return action_times * self.time_map[0] + self.time_map[1]

    def in_action(self, scene_times: np.ndarray) -> np.ndarray:
        return (scene_times - self.time_map[1]) / self.time_map[0]

    @property
    def all_players(self) -> list[ID]:
        return [owner for _, owner in self.players]

    @property
    def objects(self) -> list[Object]:
        """Those that Blender has to evaluate to show the take."""
        players = [owner for owner in self.all_players if isinstance(owner, Object)]
        return self.group.objects if self.group else players

    @property
    def skins(self) -> list[Object]:
        """The meshes that its armatures deform."""
        return [obj for obj in self.group.skins if obj.type == "MESH"] if self.group else []

    @property
    def world_metrics(self) -> list[WorldMetric]:
        return [metric for metric in self.problem.metrics if isinstance(metric, WorldMetric)]

    def scene_times(self) -> np.ndarray:
        times = self.problem.prepared.take.times
        return np.concatenate([[], *(player.scene_times(times[times % 1 == 0]) for player in self.players)])

    def is_bounded_at(self, times: np.ndarray) -> np.ndarray:
        """Which scene times show the take on whole frames. Between those only a looser bound applies."""
        bounded, take = np.ones(len(times), bool), self.problem.prepared.take
        for player in self.players:
            bounded &= player.on_whole_frames(times)
        if any(curve.cycle and np.ptp(take.times[list(curve.extent)]) % 1 for curve in take.curves):
            bounded &= (self.in_action(times) >= take.times[0]) & (self.in_action(times) <= take.times[-1])
        return bounded


class Reader:
    def __init__(self, scope: Scope, users: Users, method: Method, notes: Notes) -> None:
        self._scope, self._users, self._method, self._notes = scope, users, method, notes
        self._originals: dict[FCurve, FCurve] = {}
        self._samples = 0

    def properties_in(self, *slots: Channels) -> list[list[Source]]:
        """Every readable curve, in scope or not, grouped by property."""
        found: dict[tuple[Channels, str, bool], list[Source]] = defaultdict(list)
        for channels in slots:
            owner = next(iter(self._users.of(channels)), None)
            in_scope, starts = self._scope.curves.get(channels, ()), self._usable_originals(channels)
            for curve in channels.curves():
                keys = Keyframes.of(curve)
                flaw = flaw_of(keys)
                reason = flaw or _protection(curve)
                if curve in in_scope and reason:
                    self._notes.add(f"left alone ({reason})", self._name(channels, curve))
                if len(keys) and not flaw:
                    editable = curve in in_scope and not reason
                    cached = keys if len(keys) < LONG_CURVE else None
                    source = Source(channels, curve, editable, self._scope.selected_keys_only, cached)
                    source.discrete = paths.is_discrete(owner, curve.data_path, curve.array_index)
                    source.original = starts.get(curve) if editable else None
                    found[channels, curve.data_path, is_muted(curve)].append(source)
        return list(found.values())

    def read(self, properties: list[list[Source]]) -> Reading:
        sources = [source for group in properties for source in group]
        slots, times = list(dict.fromkeys(source.channels for source in sources)), self._times(sources)
        marked = {channels: self._marked_frames(channels) for channels in slots}
        values, curves = np.empty((len(sources), len(times)), np.float32), []
        for row, source in enumerate(sources):
            values[row], curve = sample(source, times, marked[source.channels], self._method)
            curves.append(curve)
        rows = {source: row for row, source in enumerate(sources)}
        described = tuple(self._describe(group, rows) for group in properties)
        offsets, kept = self._offsets(sources, times, values), self._inherited(sources, times, values)
        render, clip = bpy.context.scene.render, slots[0].action.name
        fps = render.fps / render.fps_base
        marks = tuple(mark for slot in slots for mark in marks_of(slot, self._channel_path(slot, "").owner))
        take = Take(times, values, tuple(curves), described, fps, offsets, kept, clip=clip, marks=marks)
        return Reading(take, sources)

    def _offsets(self, sources: list[Source], times: np.ndarray, values: np.ndarray) -> ByRow:
        """For transform keys that are added or multiplied: how far what the stack plays is from them."""
        offsets: ByRow = {}
        for channels in dict.fromkeys(source.channels for source in sources):
            owner = next((user for user in self._users.of(channels) if not is_pose(user, channels)), None)
            if isinstance(owner, Object):
                probes = {
                    PropertyProbe(owner, source.curve.data_path, (source.curve.array_index,)): row
                    for row, source in enumerate(sources)
                    if source.channels == channels and paths.transform_name(source.curve.data_path)
                }
                scale, offset = self._users.time_map(channels, owner)
                for probe, shown in play_properties(owner, list(probes), times * scale + offset).items():
                    offsets[probes[probe]] = shown[:, 0] - values[probes[probe]]
        return offsets

    def _inherited(self, sources: list[Source], times: np.ndarray, values: np.ndarray) -> ByRow:
        """The kept originals of curves that this run does not wholly start from, where they differ."""
        found = {}
        for row, source in enumerate(sources):
            curve, stashed = source.curve, self._originals.get(source.curve)
            if stashed and (source.original is None or source.selected_keys_only):
                found[row] = evaluate_keys(Keyframes.of(stashed), times, curve.extrapolation, cycle_of(curve))
        return {row: original for row, original in found.items() if not np.array_equal(original, values[row])}

    def _times(self, sources: list[Source]) -> np.ndarray:
        distinct = dict.fromkeys(source.start(source.current()).times.tobytes() for source in sources)
        keys = b"".join(distinct)
        if (span := np.ptp(np.frombuffer(keys, np.float32))) > MOST_FRAMES:
            raise CannotRun(
                f'The keys of "{sources[0].channels.action.name}" span {span:,.0f} frames, '
                f"and the limit is {MOST_FRAMES:,}. Delete stray keys, or split the action"
            )
        times = _with_whole_frames(keys)
        self._samples += len(sources) * len(times)
        if self._samples > MOST_SAMPLES:
            raise CannotRun(
                f"The curves have more than {MOST_SAMPLES:,} samples together, the limit for one run. "
                "Work on fewer objects or actions at a time"
            )
        return times

    def _describe(self, group: list[Source], rows: dict[Source, int]) -> Property:
        channels, path = group[0].channels, group[0].curve.data_path
        owners = self._users.of(channels)
        kind, defaults = paths.kind_of(path, owners), np.zeros(len(group))
        components = np.array([rows[source] for source in group])
        if kind != OTHER:
            rest = paths.TRANSFORMS[paths.transform_name(path) or ""][1]
            current = paths.resolve(owners[0] if owners else None, path)
            indices = [source.curve.array_index for source in group]
            if len(set(indices) & set(range(len(rest)))) == len(group):
                fits = hasattr(current, "__len__") and len(current) == len(rest)
                defaults = np.nan_to_num(np.array(current if fits else rest, dtype=np.float64))
                components = np.full(len(rest), ABSENT)
                components[indices] = [rows[source] for source in group]
            else:
                kind = OTHER
        keeps_notation = is_rotation(kind) and any(
            path in self._users.read_paths.get(owner, ())
            or is_mixed_by_value(owner, kind)
            or curves_on(owner, paths.mode_path(path))
            for owner in owners
        )
        span = paths.usable_range(owners[0], path) if owners and kind == OTHER else 0.0
        return Property(self._channel_path(channels, path), kind, components, defaults, keeps_notation, span)

    def _channel_path(self, channels: Channels, path: str) -> ChannelPath:
        owners = self._users.of(channels)
        return ChannelPath(owners[0].name if owners else channels.action.name, *paths.split_bone(path))

    def _name(self, channels: Channels, curve: FCurve) -> str:
        return f"{self._channel_path(channels, curve.data_path)}[{curve.array_index}]"

    def _marked_frames(self, channels: Channels) -> np.ndarray:
        if not self._method.keep_markers:
            return np.empty(0)
        scale, offset = self._users.time_map(channels)
        frames = [(marker.frame - offset) / scale for marker in bpy.context.scene.timeline_markers]
        return np.rint(frames + [marker.frame for marker in channels.action.pose_markers])

    def _usable_originals(self, channels: Channels) -> dict[FCurve, FCurve]:
        """Kept originals, except where starting from them would lose edits made to the result."""
        in_scope = self._scope.curves.get(channels, ())
        kept = {pair.curve: pair.stashed for pair in unedited_pairs(channels)}
        self._originals |= kept
        for pair in pairs_of(channels.action):
            if pair.curve not in kept and pair.curve in in_scope:
                self._notes.add(EDITED, self._name(channels, pair.curve))
        # A rotation that was negated or unwrapped cannot go back to its original one component at a time.
        mixed = {
            curve.data_path
            for curve, stashed in kept.items()
            if (curve not in in_scope or _protection(curve))
            and paths.transform_name(curve.data_path) in paths.ROTATIONS
            and _is_renotated(curve, Keyframes.of(stashed))
        }
        return {curve: stashed for curve, stashed in kept.items() if curve.data_path not in mixed}


@lru_cache(8)
def _with_whole_frames(key_times: bytes) -> np.ndarray:
    """Every key and every whole frame between them. Takes with the same keys share the array."""
    keys = np.frombuffer(key_times, np.float32).astype(np.float64)
    return np.union1d(keys, np.arange(np.ceil(keys.min()), keys.max()))


def _is_renotated(curve: FCurve, original: Keyframes) -> bool:
    change = np.abs(evaluate(curve, original.times) - original.values).max(initial=0)
    return bool(change > RENOTATED_SHARE * np.abs(original.values).max(initial=0))


def _protection(curve: FCurve) -> str | None:
    if is_linked(curve.id_data):
        return "linked from another file"
    return "locked" if curve.lock or (curve.group and curve.group.lock) else None


def read_takes(scope: Scope, method: Method, users: Users, notes: Notes, add: AddTake) -> Work[None]:
    """A dependency group is one take. Of other actions, each property is one, or a whole pose or face."""
    reader, unread = Reader(scope, users, method, notes), dict.fromkeys(scope.curves)
    for group in find_dependency_groups(list(unread), users) if method.rigs else ():
        properties = reader.properties_in(*group.channels)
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
        if any(not driver.mute for driver in all_drivers(owner)):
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
        scene, probe = bpy.context.scene, PropertyProbe(obj, "scale", (0, 1, 2))
        frames = np.unique(np.linspace(scene.frame_start, scene.frame_end, SURVEY_FRAMES).round())
        found.append(play_properties(obj, [probe], frames)[probe].ravel())
    scales = np.abs(np.concatenate(found))
    return rest_size(obj) * float(scales.max(initial=0, where=np.isfinite(scales)))
