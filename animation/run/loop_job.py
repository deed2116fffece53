"""Make Loop on Blender's data: read whole actions, and write each one's cycle to a new action."""

from dataclasses import replace
from functools import partial
from typing import Any

import bpy
import numpy as np
from bpy.types import ID, FCurve, Object

from ...core.base.checks import CannotRun
from ...core.base.progress import Work
from ...core.base.report import Notes, Report
from ...core.base.take import KeyRange
from ...core.jobs.loops.looping import Loop
from ...core.jobs.method import Fitted
from ...core.jobs.pipeline import Breach, report_of
from ...core.solver.problem import Problem
from ..check.promises import unrepeated_places
from ..curves import originals, paths
from ..curves.keyframes import ALIGNED, BEZIER, CONSTANT, Keyframes
from ..curves.marks import store_marks
from ..curves.scope import Scope
from ..curves.sources import ReadOptions, Source, flaw_of
from ..curves.transaction import at_first_frame
from ..curves.users import Users, active_channels, ids_of
from ..curves.versions import Channels, assign, channels_in
from ..rig.dependencies import find_dependency_groups
from ..rig.reading import Reader, Reading
from ..rig.rigs import build_rig
from ..rig.takes import SceneTake
from .job import Job
from .recall import Ghosts

NOT_REPEATED = "as the scene plays, these do not repeat (another layer, a constraint or a driver moves them)"


class LoopJob(Job):
    """The take's actions are not changed. Rolling the transaction back removes the new ones."""

    def read(self) -> Work[None]:
        """A loop is of whole actions, with those of the objects that carry them and of their shape keys."""
        self._copies: dict[SceneTake, list[Channels]] = {}
        unread = dict.fromkeys(self.scope.curves)
        groups = find_dependency_groups(list(unread), self._users)
        with at_first_frame(bpy.context.scene):
            for group in groups:
                objects = [obj for obj in group.objects if obj in group.moved]
                family = [
                    member for obj in objects for member in (obj, *obj.children_recursive)
                ] + group.skins
                blocks = [block for obj in family for block in ids_of(obj) if not isinstance(block, Object)]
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
                self._copies[self._take_of[problem]] = self._write(
                    self._take_of[problem].sources, fitted.loop
                )

    def check(self, scale: float) -> Work[dict[Problem, Breach]]:
        """A loop has no bound, so what does not repeat in the scene is only named."""
        scene = bpy.context.scene
        for take, copies in self._copies.items():
            objects = [obj for obj in take.group.objects if obj in take.group.moved] if take.group else []
            loop = self._pipeline.results[take.problem].loop
            is_shown = any(active_channels(obj) in copies for obj in objects if obj.name in scene.objects)
            if (
                loop
                and is_shown
                and (places := (yield from unrepeated_places(scene, objects, loop.cycle, loop.size)))
            ):
                self._notes.add(NOT_REPEATED, *places)
        return {}

    def _report(self, notes: Notes) -> Work[Report]:
        yield 1.0
        notes.extend(self._notes)
        before = sum(source.key_count for take in self._copies for source in take.sources)
        curves = [curve for copies in self._copies.values() for copy in copies for curve in copy.curves()]
        measurements = [self._pipeline.measurements[take.problem] for take in self._copies]
        return report_of(before, sum(len(curve.keyframe_points) for curve in curves), measurements, notes)

    def ghosts(self, scale: float) -> Ghosts:
        return {}

    def _read(self, together: list[Channels]) -> Reading:
        for curve in (curve for channels in together for curve in channels.curves()):
            if flaw := flaw_of(Keyframes.of(curve)):
                raise CannotRun(f'"{curve.id_data.name}" cannot be looped: in {curve.data_path}, {flaw}')
        # With nothing in scope, the reader takes the keys as they show, and not a kept original.
        reader = Reader(Scope({}), self._users, ReadOptions(), None, Notes())
        reading = reader.read([prop for channels in together for prop in reader.properties_in(channels)])
        take, curves = reading.take, []
        allowed = np.flatnonzero(self._allowed(reading))
        for source, described in zip(reading.sources, take.curves, strict=True):
            key_range = KeyRange(allowed, take.times.searchsorted(source.current().times), whole=True)
            curves.append(replace(described, ranges=() if _is_stepped(source) else (key_range,)))
        return replace(reading, take=replace(take, curves=tuple(curves), originals={}))

    def _allowed(self, reading: Reading) -> np.ndarray:
        """The samples between selected keys, if the scope is of keys."""
        times = reading.take.times
        if not self.scope.selected_keys_only:
            return np.ones(len(times), bool)
        chosen = [np.empty(0)]
        for source in reading.sources:
            if source.curve in self.scope.curves.get(source.channels, ()):
                keys = source.current()
                chosen.append(keys.times[keys["select_control_point"]])
        frames = np.concatenate(chosen)
        return (times >= frames.min(initial=np.inf)) & (times <= frames.max(initial=-np.inf))

    def _write(self, sources: list[Source], loop: Loop) -> list[Channels]:
        times = loop.take.times
        copies = self._copy(list(dict.fromkeys(source.channels for source in sources)), times)
        for row, source in enumerate(sources):
            curve = copies[source.channels].find_curve(source.curve.data_path, source.curve.array_index)
            assert curve
            values = loop.take.values[row]
            is_constant = _is_stepped(source) or (source.current()["interpolation"] == CONSTANT).all()
            keys = _loop_keys(times, values, loop.signs[row], is_constant)
            _repeat(curve, keys, with_offset=bool(loop.accumulates[row]))
        for channels, copy in copies.items():
            for owner in self._users.of(channels):
                if active_channels(owner) == channels and self._can_assign(owner):
                    self._transaction.on_rollback(partial(assign, owner, channels))
                    assign(owner, copy)
            if not channels.action.library:
                self._transaction.set(channels.action, "use_fake_user", True)
            if not copy.action.users:
                copy.action.use_fake_user = True
        return list(copies.values())

    def _copy(self, slots: list[Channels], times: np.ndarray) -> dict[Channels, Channels]:
        """Each slot in a copy of its action that has no other slots, and repeats on these times."""
        copies: dict[Channels, Channels] = {}
        for take in dict.fromkeys(channels.action for channels in slots):
            copy: Any = take.copy()
            self._transaction.on_rollback(partial(bpy.data.actions.remove, copy))
            copies |= {channels: channels.in_copy(copy) for channels in slots if channels.action == take}
            for other in (other for other in channels_in(copy) if other not in copies.values()):
                copy.slots.remove(other.slot)
            originals.unmark(copy)
            store_marks(copy, [])
            copy.name, copy.use_fake_user = f"{take.name} Loop", False
            copy.use_frame_range = copy.use_cyclic = True
            copy.frame_range = times[0], times[-1]
        return copies

    def _can_assign(self, owner: ID) -> bool:
        data: Any = owner.animation_data  # type: ignore[attr-defined]
        if data.is_property_readonly("action"):
            self._notes.add("the loop was not assigned (linked, or in NLA tweak mode)", f'"{owner.name}"')
        return not data.is_property_readonly("action")


def only_playing(scope: Scope) -> Scope:
    """Without the clips that importers leave in NLA tracks, unless no action in scope is the active one."""
    users = Users()
    active = {
        channels: curves
        for channels, curves in scope.curves.items()
        if any(active_channels(owner) == channels for owner in users.of(channels))
    }
    return replace(scope, curves=active or scope.curves)


def only_characters(scope: Scope) -> Scope:
    """For whole files, whose cameras and props would each get a cycle of another length."""
    posing = {
        channels: curves
        for channels, curves in scope.curves.items()
        if any(paths.split_bone(curve.data_path)[0] for curve in curves)
    }
    return replace(scope, curves=posing or scope.curves)


def _is_stepped(source: Source) -> bool:
    """A switch or a counter, which has no values between its own."""
    is_transform = paths.transform_name(source.curve.data_path)
    return source.discrete or (not is_transform and (source.current()["interpolation"] == CONSTANT).all())


def _loop_keys(times: np.ndarray, values: np.ndarray, sign: float, is_constant: bool) -> Keyframes:
    """With handles that line up across the seam. `sign` is -1 for a quaternion that ends on its negative."""
    if not np.ptp(values):
        times, values = times[[0, -1]], values[[0, -1]]
    keys = Keyframes.through(times, values, CONSTANT if is_constant else BEZIER)
    steps = np.diff(times)
    chords = np.diff(values.astype(np.float64)) / steps
    slopes = (np.append(sign * chords[-1], chords) + np.append(chords, sign * chords[0])) / 2
    for name, lengths in (
        ("handle_left", -np.append(steps[-1], steps)),
        ("handle_right", np.append(steps, steps[0])),
    ):
        keys[name][:] = np.stack([times + lengths / 3, values + slopes * lengths / 3], axis=1)
        keys[f"{name}_type"][:] = ALIGNED
    return keys


def _repeat(curve: FCurve, keys: Keyframes, with_offset: bool) -> None:
    """The curve's other modifiers are in the keys now."""
    for modifier in list(curve.modifiers):
        curve.modifiers.remove(modifier)
    keys.write_to(curve)
    cycles: Any = curve.modifiers.new("CYCLES")
    cycles.mode_before = cycles.mode_after = "REPEAT_OFFSET" if with_offset else "REPEAT"
