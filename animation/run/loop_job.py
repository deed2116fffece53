"""Make Loop on Blender's data: read whole actions, and write each one's cycle to a new action."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import bpy
import numpy as np
from bpy.types import FCurve

from ...core.base.checks import CannotRun
from ...core.base.progress import Work, within
from ...core.base.report import Breach, Measurement, Notes, Report, report_of
from ...core.base.settings import EditableSettings, LoopSettings, Settings, SimplifySettings
from ...core.base.take import KeyRange, Patterns
from ...core.jobs.method import Fitted, Loop
from ...core.solver.problem import Problem
from ..check.promises import unrepeated_places
from ..curves import keyframes, originals, paths
from ..curves.keyframes import AUTO, AUTO_CLAMPED, CONSTANT, LINEAR, Keyframes, add_cycle, evaluate
from ..curves.scope import Scope
from ..curves.sources import Reading, Source, flaw_of
from ..curves.transaction import at_first_frame
from ..curves.users import Users, active_channels, ids_of, strips_playing, time_map
from ..curves.versions import Channels, put
from ..rig.reading import Reader, SceneTake
from ..rig.relations import armature_of, find_dependency_groups, holder_of
from ..rig.rigs import build_rig
from .job import Job
from .source_keys import Ghosts

# A take has few keys if its moving curves have one on less than this share of the samples.
FEW_KEYS = 0.7
# Of a curve's range: a smaller change is rounding.
UNCHANGED = 1e-4
NOT_REPEATED = "as the scene plays, these do not repeat (another layer, a constraint or a driver moves them)"


class Written(NamedTuple):
    loop: Loop
    curves: list[FCurve]  # for each row of the loop
    copies: list[Channels]
    delay: float  # from the take's frames to the loop's


class LoopJob(Job):
    """The take's actions are not changed. Rolling the transaction back removes the new ones."""

    _settings: LoopSettings

    def read(self) -> Work[None]:
        """A loop is of whole actions, with those of the objects that carry them and of their shape keys."""
        self._written: dict[SceneTake, Written] = {}
        unread = dict.fromkeys(self.scope.curves)
        groups = find_dependency_groups(list(unread), self._users)
        with at_first_frame():
            for group in groups:
                family = [member for obj in group.moved for member in (obj, *obj.children_recursive)]
                blocks = [block for obj in family + group.skins for block in ids_of(obj) if block != obj]
                extras = filter(None, map(active_channels, blocks)) if group.plays_now else ()
                together = list(dict.fromkeys([*group.channels, *extras]))
                reading = self._read(together)
                self._add(reading, build_rig(group, reading, self._users, Notes()), group)
                unread = {channels: None for channels in unread if channels not in together}
                yield len(self.takes) / len(groups)
            for channels in unread:
                self._add(self._read([channels]), None, None)

    def write(self, results: dict[Problem, Fitted]) -> None:
        for problem, fitted in results.items():
            if fitted.loop:
                self._written[self._take_of[problem]] = self._write(self._take_of[problem], fitted.loop)

    def check(self, scale: float) -> Work[dict[Problem, Breach]]:
        """Nothing is fitted again, so what does not repeat in the scene is only named."""
        scene = bpy.context.scene
        for take, (loop, _, copies, _) in self._written.items():
            yield from within(self._reduce_keys(take), 0, 0)
            objects = list(take.group.moved) if take.group else []
            is_shown = any(active_channels(obj) in copies for obj in objects if obj.name in scene.objects)
            if is_shown and (places := (yield from unrepeated_places(scene, objects, loop.cycle, loop.size))):
                self._notes.add(NOT_REPEATED, *places)
        return {}

    def _report(self, notes: Notes) -> Work[Report]:
        yield 1.0
        notes.extend(self._notes)
        measurements = []
        for loop, curves, _, delay in self._written.values():
            played = np.array([evaluate(curve, loop.take.times + delay) for curve in curves])
            errors, slides, contacts = loop.measure(played)
            found = Measurement(errors, slides, contacts=contacts, repairs=loop.repairs, cycle=loop.cycle)
            measurements.append(found.of_clip(loop.take.clip).retimed(1, delay))
        before = sum(source.key_count for take in self._written for source in take.sources)
        after = sum(len(curve.keyframe_points) for each in self._written.values() for curve in each.curves)
        return report_of(before, after, measurements, notes)

    def ghosts(self, scale: float) -> Ghosts:
        return {}

    def _read(self, together: list[Channels]) -> Reading:
        for curve in (curve for channels in together for curve in channels.curves()):
            if flaw := flaw_of(Keyframes.of(curve)):
                raise CannotRun(f'"{curve.id_data.name}" cannot be looped: in {curve.data_path}, {flaw}')
        # With nothing in scope, the reader takes the keys as they show, and not a kept original.
        reader = Reader(Scope({}), self._users, self.method, Notes())
        reading = reader.read(reader.properties_in(*together))
        take, curves, allowed = reading.take, [], np.arange(len(reading.take.times))
        if self.scope.selected_keys_only:
            chosen = [Keyframes.of(curve) for slot in together for curve in self.scope.curves.get(slot, ())]
            frames = np.concatenate([[], *(keys.times[keys["select_control_point"]] for keys in chosen)])
            first, last = frames.min(initial=np.inf), frames.max(initial=-np.inf)
            allowed = allowed[(take.times >= first) & (take.times <= last)]
        for source, described in zip(reading.sources, take.curves, strict=True):
            key_range = KeyRange(allowed, take.times.searchsorted(source.current().times), whole=True)
            curves.append(replace(described, ranges=() if _is_stepped(source) else (key_range,)))
        return Reading(replace(take, curves=tuple(curves), originals={}), reading.sources)

    def _write(self, take: SceneTake, loop: Loop) -> Written:
        delay = 1 - loop.cycle.start if self._settings.from_frame_one else 0.0
        times, sources = loop.take.times + delay, take.sources
        copies = self._copy(list(dict.fromkeys(source.channels for source in sources)), times)
        curves = []
        for row, (channels, path, index) in enumerate(self._addresses(take, loop)):
            curves.append(curve := copies[channels].ensure_curve(path, index, paths.split_bone(path)[0]))
            keys = _own_keys(sources[row], loop, row, delay) if row < len(sources) else None
            keys = keys or _dense_keys(times, loop.take.values[row], loop.signs[row])
            for modifier in list(curve.modifiers):  # they are in the keys now
                curve.modifiers.remove(modifier)
            keys.write_to(curve)
            add_cycle(curve, "REPEAT_OFFSET" if loop.accumulates[row] else "REPEAT")
            curve.update()  # automatic handles look across the seam from now on
        for channels, copy in copies.items():
            for owner in self._users.of(channels):
                self._play(owner, channels, copy)
            if not channels.action.library:
                self._transaction.set(channels.action, "use_fake_user", True)
            if not copy.action.users:
                copy.action.use_fake_user = True
        return Written(loop, curves, list(copies.values()), delay)

    def _addresses(self, take: SceneTake, loop: Loop) -> list[tuple[Channels, str, int]]:
        """The curve of each row: the take's, and then those that root motion has added."""
        own, added = [(at.channels, at.curve.data_path, at.curve.array_index) for at in take.sources], {}
        for node in loop.rig.nodes if loop.rig and take.group else ():
            location, rotation, bone = node.transform.location, node.transform.rotation, node.place.bone
            for name, prop in (("location", location), (paths.rotation_name(rotation.kind), rotation)):
                for index in np.flatnonzero(prop.rows >= len(take.sources)).tolist():
                    obj = next(obj for obj in take.group.roles if obj.name == node.place.owner)
                    loose = set(take.group.skins) - set(obj.children_recursive)
                    if not bone and obj in map(armature_of, loose):
                        raise CannotRun(f'Root Motion moves "{obj.name}", so parent its meshes to it first')
                    # The take has no curve that would put the value back.
                    self._transaction.keep(holder_of(obj, bone), name)
                    added[prop.rows[index]] = take.group.roles[obj], paths.join_bone(bone, name), index
        return own + [added[row] for row in sorted(added)]

    def _reduce_keys(self, take: SceneTake) -> Work[None]:
        """Of the curves that got a key on every sample: to as few as the take had, and of the same kind."""
        loop, curves, copies, _ = self._written[take]
        times = loop.take.times
        dense = {curve for curve in curves if len(curve.keyframe_points) == len(times)}
        own = [each.current() for each, curve in zip(take.sources, curves, strict=False) if curve in dense]
        counts = [np.ptp(keys.times.searchsorted(times[[0, -1]])) + 1 for keys in own]
        if not own or not (fewer := _reducer(own, float(np.mean(counts) / len(times)), self._settings)):
            return
        scope = Scope({copy: dense.intersection(copy.curves()) for copy in copies})
        job = Job(scope, fewer, self._transaction, Notes())
        yield from job.read()
        report = yield from job.run()
        if isinstance(fewer, EditableSettings):
            # The keys grow about as the detail does. The seam costs half a key more, on average.
            detail = (sum(counts) + len(counts) / 2) / report.keys_after
            job.change_amount(replace(fewer, detail=float(np.clip(detail, 0.1, 10))))
            yield from job.run()

    def _play(self, owner: Any, take: Channels, loop: Channels) -> None:
        """In the take's place: as the active action, or in its strips."""
        data, start, end = owner.animation_data, loop.action.frame_start, loop.action.frame_end
        users: list[Any] = [data] if active_channels(owner) == take else strips_playing(owner, take)
        if users and (data.use_tweak_mode or data.is_property_readonly("action")):
            self._notes.add("the loop was not assigned (linked, or in NLA tweak mode)", f'"{owner.name}"')
            return
        for user in users:
            self._transaction.on_rollback(partial(put, user, take))
            put(user, loop)
            if user != data:
                # The strip keeps its length, which the Cycles modifiers fill.
                self._transaction.set(user, "use_sync_length", False)
                if self._settings.from_frame_one:
                    length = user.action_frame_end - user.action_frame_start
                    self._set_span(user, "action_frame", start, start + length)
            if self._settings.set_range and not self._written:
                scale, offset = time_map(None if user == data else user)
                first, following = sorted(math.ceil(frame * scale + offset - 1e-3) for frame in (start, end))
                scene = bpy.context.scene
                # The loop's last frame is its first again, and would show twice.
                for name in ("frame", "frame_preview")[: 1 + scene.use_preview_range]:
                    self._set_span(scene, name, max(first, 0), max(first, 0) + following - first - 1)

    def _set_span(self, holder: Any, name: str, start: float, end: float) -> None:
        """Blender keeps a start before its end, so the end makes room first."""
        self._transaction.set(holder, f"{name}_end", max(end, getattr(holder, f"{name}_end")))
        self._transaction.set(holder, f"{name}_start", start)
        self._transaction.set(holder, f"{name}_end", end)

    def _copy(self, slots: list[Channels], times: np.ndarray) -> dict[Channels, Channels]:
        """Each slot in a copy of its action that has no other slots, and repeats on these times."""
        copies: dict[Channels, Channels] = {}
        for take in dict.fromkeys(channels.action for channels in slots):
            own = [channels for channels in slots if channels.action == take]
            copies |= zip(own, originals.plain_copy(own), strict=True)
            copy: Any = self._transaction.own(copies[own[0]].action)
            originals.store_marks(copy, [], self._transaction)
            copy.name, copy.use_fake_user = f"{take.name} Loop", False
            copy.use_frame_range = copy.use_cyclic = True
            copy.frame_range = times[0], times[-1]
        return copies


def loop_scope(scope: Scope, settings: LoopSettings, patterns: Patterns | None) -> Scope:
    """Without the actions that are in scope only by the way, unless they are all that there is."""
    wanted, users = list(scope.curves), Users()
    if patterns is None and settings.scope != "ALL_ACTIONS":  # importers leave clips in NLA tracks
        wanted = [slot for slot in wanted if slot in map(active_channels, users.of(slot))]
    elif patterns and not patterns.objects:  # a file's cameras and props would get cycles of other lengths
        wanted = [slot for slot in wanted if any("pose.bones" in at.data_path for at in scope.curves[slot])]
    return replace(scope, curves={slot: scope.curves[slot] for slot in wanted} or scope.curves)


def _is_stepped(source: Source) -> bool:
    """A switch or a counter, which has no values between its own."""
    is_transform = paths.transform_name(source.curve.data_path)
    return source.discrete or (not is_transform and (source.current()["interpolation"] == CONSTANT).all())


def _reducer(own: list[Keyframes], ratio: float, settings: LoopSettings) -> Settings | None:
    """The job that gives keys like the take's `own`, which are on a `ratio` of the samples."""

    def mostly(name: str, kind: int) -> bool:
        return bool(np.concatenate([keys[name] == kind for keys in own]).mean() > 0.5)

    distance, interpolation = settings.max_distance, settings.interpolation
    fewer = SimplifySettings(max_distance=distance, interpolation=interpolation)
    if ratio >= FEW_KEYS:
        return fewer if distance or interpolation != "AUTO" else None
    if interpolation == "AUTO" and mostly("interpolation", LINEAR):
        fewer = replace(fewer, interpolation="LINEAR")
    if fewer.interpolation != "LINEAR" and mostly("handle_right_type", AUTO_CLAMPED):
        return EditableSettings(max_distance=distance, jitter=0, spikes=False)
    handles = "AUTO" if mostly("handle_right_type", AUTO) else "SMOOTH"
    return replace(fewer, handles=handles, target="ERROR" if distance else "RATIO", keep_ratio=ratio)


def _own_keys(source: Source, loop: Loop, row: int, delay: float) -> Keyframes | None:
    """Steps, or the take's few keys where they are the closed cycle already."""
    times, values, keys = loop.take.times, loop.take.values[row], source.current()
    before = evaluate(source.curve, times)
    if _is_stepped(source) or (keys["interpolation"] == CONSTANT).all():
        steps = np.r_[True, np.diff(before[:-1]) != 0, True]
        return Keyframes.through(times[steps] + delay, values[steps], CONSTANT)
    keys = keys.take((keys.times >= times[0]) & (keys.times <= times[-1]))
    is_same = np.abs(before - values).max() <= UNCHANGED * np.ptp(values)
    is_plain = loop.signs[row] > 0 and all(modifier.type == "CYCLES" for modifier in source.curve.modifiers)
    has_ends = np.isin(times[[0, -1]], keys.times).all()
    if not (is_same and is_plain and has_ends and len(keys) < FEW_KEYS * len(times)):
        return None
    keys.values[-1] = values[-1]
    return keys.copy(frames=delay)


def _dense_keys(times: np.ndarray, values: np.ndarray, sign: float) -> Keyframes:
    """With handles that line up across the seam. `sign` is -1 for a quaternion that ends on its negative."""
    if not np.ptp(values):
        times, values = times[[0, -1]], values[[0, -1]]
    keys, steps = Keyframes.through(times, values, keyframes.BEZIER), np.diff(times)
    chords = np.diff(values.astype(np.float64)) / steps
    slopes = (np.append(sign * chords[-1], chords) + np.append(chords, sign * chords[0])) / 2
    left, right = -np.append(steps[-1], steps) / 3, np.append(steps, steps[0]) / 3
    for name, reach in (("handle_left", left), ("handle_right", right)):
        keys[name][:] = np.stack([times + reach, values + slopes * reach], axis=1)
        keys[f"{name}_type"][:] = keyframes.ALIGNED if np.ptp(values) else AUTO_CLAMPED
    return keys
