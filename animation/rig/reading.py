"""Read the curves in scope into takes."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve, Object, Scene

from ...core.base.checks import MOST_FRAMES, MOST_SAMPLES, CannotRun
from ...core.base.report import Notes
from ...core.base.take import ABSENT, OTHER, ChannelPath, Property, Take, is_rotation
from ..curves import originals, paths
from ..curves.keyframes import LONG_CURVE, Keyframes, evaluate, scratch_curve
from ..curves.layers import is_mixed_by_value, is_pose
from ..curves.marks import marks_of
from ..curves.scope import Scope
from ..curves.sources import CurveSampler, Layouts, ReadOptions, Source, cycle_of, flaw_of
from ..curves.users import Users, curves_on, strip_of, time_map
from ..curves.versions import Channels
from .snapshots import stacked_values

# Empirical: a rotation's curve that a run moved by this share of its size was negated, scaled or unwrapped.
RENOTATED_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Reading:
    """A take, with the F-curve behind each of its rows."""

    take: Take
    sources: list[Source]


def is_muted(curve: FCurve) -> bool:
    return curve.mute or bool(curve.group and curve.group.mute)


class Reader:
    def __init__(
        self, scope: Scope, users: Users, options: ReadOptions, markers: Scene | None, notes: Notes
    ) -> None:
        self._scope, self._users, self._options = scope, users, options
        self._markers, self._notes = markers, notes
        self._layouts: dict[bytes, Layouts] = defaultdict(dict)  # by a take's times
        self._grids: dict[bytes, np.ndarray] = {}
        self._originals: dict[FCurve, FCurve] = {}
        self._samples = 0

    def properties_in(self, channels: Channels) -> list[list[Source]]:
        """Every readable curve, in scope or not, grouped by property."""
        found: dict[tuple[str, bool], list[Source]] = defaultdict(list)
        owner = next(iter(self._users.of(channels)), None)
        kept = self._unedited_originals(channels)
        self._originals |= kept
        kept = self._usable_as_start(channels, kept)
        for curve in channels.curves():
            keys = Keyframes.of(curve)
            in_scope = curve in self._scope.curves.get(channels, ())
            flaw = flaw_of(keys)
            reason = flaw or _protection(curve)
            if in_scope and reason:
                self._notes.add(f"left alone ({reason})", self._name(channels, curve))
            if len(keys) and not flaw:
                editable = in_scope and not reason
                discrete = paths.is_discrete(owner, curve.data_path, curve.array_index)
                source = Source(
                    channels,
                    curve,
                    editable,
                    keys if len(keys) < LONG_CURVE else None,
                    discrete,
                    kept.get(curve) if editable else None,
                )
                found[curve.data_path, is_muted(curve)].append(source)
        return list(found.values())

    def read(self, properties: list[list[Source]]) -> Reading:
        sources = [source for group in properties for source in group]
        times = self._times(sources)
        sampler = CurveSampler(times, self._options, self._layouts[times.tobytes()])
        values, curves = np.empty((len(sources), len(times)), np.float32), []
        for row, source in enumerate(sources):
            values[row], curve = sampler.sample(
                source, self._keys(source), self._marked_frames(source.channels)
            )
            curves.append(curve)
        rows = {source: row for row, source in enumerate(sources)}
        described = tuple(self._describe(group, rows) for group in properties)
        offsets, kept = self._offsets(sources, times, values), self._inherited(sources, times, values)
        render = bpy.context.scene.render
        fps = render.fps / render.fps_base
        clip = sources[0].channels.action.name
        owners = {source.channels: self._channel_path(source.channels, "").owner for source in sources}
        marks = tuple(mark for channels, owner in owners.items() for mark in marks_of(channels, owner))
        take = Take(times, values, tuple(curves), described, fps, offsets, kept, clip=clip, marks=marks)
        return Reading(take, sources)

    def _offsets(self, sources: list[Source], times: np.ndarray, values: np.ndarray) -> dict[int, np.ndarray]:
        """For transform keys that are added or multiplied: how far what the stack plays is from them."""
        offsets: dict[int, np.ndarray] = {}
        for channels in dict.fromkeys(source.channels for source in sources):
            owner = next((user for user in self._users.of(channels) if not is_pose(user, channels)), None)
            if isinstance(owner, Object):
                rows = [
                    row
                    for row, source in enumerate(sources)
                    if source.channels == channels and paths.transform_name(source.curve.data_path)
                ]
                played = stacked_values(owner, channels, [sources[row].curve for row in rows], times)
                offsets |= {rows[index]: shown - values[rows[index]] for index, shown in played.items()}
        return offsets

    def _inherited(
        self, sources: list[Source], times: np.ndarray, values: np.ndarray
    ) -> dict[int, np.ndarray]:
        """The kept originals of curves that this run does not wholly start from, where they differ."""
        found = {}
        for row, source in enumerate(sources):
            stashed = self._originals.get(source.curve)
            if stashed and (source.original is None or self._options.selected_keys_only):
                with scratch_curve(Keyframes.of(stashed).detached(), source.curve.extrapolation) as scratch:
                    if cycle := cycle_of(source.curve):
                        modifier: Any = scratch.modifiers.new("CYCLES")
                        modifier.mode_before = modifier.mode_after = cycle
                    original = evaluate(scratch, times)
                if not np.array_equal(original, values[row]):
                    found[row] = original
        return found

    def _keys(self, source: Source) -> Keyframes:
        return source.keyframes(source.current(), self._options.selected_keys_only)

    def _times(self, sources: list[Source]) -> np.ndarray:
        """Every key and every whole frame between them."""
        distinct = dict.fromkeys(self._keys(source).times.tobytes() for source in sources)
        label = b"".join(distinct)
        if label not in self._grids:
            keys = np.frombuffer(label, np.float32).astype(np.float64)
            if np.ptp(keys) > MOST_FRAMES:
                raise CannotRun(
                    f'The keys of "{sources[0].channels.action.name}" span {np.ptp(keys):,.0f} frames, '
                    f"and the limit is {MOST_FRAMES:,}. Delete stray keys, or split the action"
                )
            self._grids[label] = np.union1d(keys, np.arange(np.ceil(keys.min()), keys.max()))
        self._samples += len(sources) * len(self._grids[label])
        if self._samples > MOST_SAMPLES:
            raise CannotRun(
                f"The curves have more than {MOST_SAMPLES:,} samples together, the limit for one run. "
                "Work on fewer objects or actions at a time"
            )
        return self._grids[label]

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
        is_read = any(path in self._users.read_paths(owner) for owner in owners)
        keeps_notation = is_rotation(kind) and (
            is_read
            or any(
                is_mixed_by_value(owner, kind) or curves_on(owner, paths.mode_path(path)) for owner in owners
            )
        )
        span = paths.usable_range(owners[0], path) if owners and kind == OTHER else 0.0
        return Property(self._channel_path(channels, path), kind, components, defaults, keeps_notation, span)

    def _channel_path(self, channels: Channels, path: str) -> ChannelPath:
        owners = self._users.of(channels)
        return ChannelPath(owners[0].name if owners else channels.action.name, *paths.split_bone(path))

    def _name(self, channels: Channels, curve: FCurve) -> str:
        return f"{self._channel_path(channels, curve.data_path)}[{curve.array_index}]"

    def _marked_frames(self, channels: Channels) -> np.ndarray:
        if self._markers is None:
            return np.empty(0)
        owners = self._users.of(channels)
        scale, offset = time_map(strip_of(owners[0], channels) if owners else None)
        frames = [(marker.frame - offset) / scale for marker in self._markers.timeline_markers]
        return np.rint(frames + [marker.frame for marker in channels.action.pose_markers])

    def _unedited_originals(self, channels: Channels) -> dict[FCurve, FCurve]:
        """Kept originals, except where starting from them would lose edits made to the result."""
        kept = {pair.curve: pair.stashed for pair in originals.unedited_pairs(channels)}
        for pair in originals.pairs_of(channels.action):
            if pair.curve not in kept and pair.curve in self._scope.curves.get(channels, ()):
                self._notes.add(
                    "edited since the last run, so not started from the original",
                    self._name(channels, pair.curve),
                )
        return kept

    def _usable_as_start(self, channels: Channels, kept: dict[FCurve, FCurve]) -> dict[FCurve, FCurve]:
        """A rotation that was negated or unwrapped cannot go back to its original one component at a time."""
        in_scope = self._scope.curves.get(channels, ())
        mixed = {
            curve.data_path
            for curve, stashed in kept.items()
            if (curve not in in_scope or _protection(curve))
            and paths.transform_name(curve.data_path) in paths.ROTATIONS
            and _is_renotated(curve, Keyframes.of(stashed))
        }
        return {curve: stashed for curve, stashed in kept.items() if curve.data_path not in mixed}


def _is_renotated(curve: FCurve, original: Keyframes) -> bool:
    change = np.abs(evaluate(curve, original.times) - original.values).max(initial=0)
    return bool(change > RENOTATED_SHARE * np.abs(original.values).max(initial=0))


def _protection(curve: FCurve) -> str | None:
    if curve.id_data.library or curve.id_data.override_library:
        return "linked from another file"
    return "locked" if curve.lock or (curve.group and curve.group.lock) else None
