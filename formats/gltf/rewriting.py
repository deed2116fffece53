"""glTF in, glTF out: each animation becomes a take, and its edits become samplers. Needs no Blender."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...core.base.keys import BezierKeys, LinearKeys, flat_keys
from ...core.base.report import Notes
from ...core.base.rotations import continuous
from ...core.base.take import Curve, Edit, KeyFormat, Property, Take
from ...core.rig.affine import ORIGIN
from ...core.rig.kinematics import world_matrices
from ...core.rig.points import DISTANCE_PER_SIZE, SKIN_PER_SIZE
from .. import clips
from ..clips import AnimationFile, FileClip, Request, Timing, as_float32, split_steps
from ..safety import LARGEST_VALUE, FileError
from ..skeleton import constant
from . import samplers
from .document import Document, Entry, Packer
from .samplers import CUBIC, LINEAR, ROTATION, SCALE, SHORT_ONE, STEP, TRANSLATION, WEIGHTS, Sampler, unit
from .skeleton import KINDS, GltfSkeleton, Target

# About what an accessor of key times takes in the JSON.
INPUT_JSON_BYTES = 110
# Two quaternions whose dot product is below this are about half a turn apart, or more.
HALF_TURN_DOT = 1e-3
# Of the bound, for all baking noise that is put at rest along one limb, added in squares. Planted feet have a
# fifth of the bound. A bone is taken to carry vertices this many skin distances beyond the joints below it.
RESTING_SHARE, SKIN_REACH = 0.08, 6


@dataclass(eq=False)
class Channel:
    entry: Entry
    source: Sampler
    is_free: bool = True  # it has its sampler to itself, so that it can be changed
    result: Sampler | None = None  # None once it is dropped

    def __post_init__(self) -> None:
        self.node: int = self.entry["target"]["node"]
        self.target = self.node, self.source.path


class GltfClip(FileClip):
    skeleton: GltfSkeleton

    def __init__(self, name: str, channels: list[Channel], file: AnimationFile, resting: set[Target]) -> None:
        """The targets `resting` are put at rest, and the fit makes up for that."""
        times = np.concatenate([channel.source.times[[0, -1]] for channel in channels] or [np.zeros(1)])
        super().__init__(name, times.min(), times.max(), file)
        self.channels, self.end, places = channels, times.max(), self.skeleton.places
        self.keys_before = sum(channel.source.values.size for channel in channels)
        self.chosen = {c for c in channels if c.is_free and self.choose(places[c.node])}
        self.take: Take | None = None
        self.properties, self._rested, self._rows = {}, dict[Channel, Sampler](), dict[Channel, np.ndarray]()
        row = 0
        for channel in channels:
            source, path, rest = channel.source, channel.source.path, self.skeleton.rest(*channel.target)
            if np.abs(source.values).max() > LARGEST_VALUE:
                raise FileError(f'in "{name}", {places[channel.node]} has a value above {LARGEST_VALUE:g}')
            channel.result = source.without_repeats() if channel in self.chosen else source
            if channel in self.chosen and channel.target in resting and not source.is_constant(rest):
                self._rested[channel] = Sampler(path, LINEAR, source.times[:1], rest[None])
            prop = constant(KINDS[path], source(source.times[:1])[0])
            if channel in self._rested or not source.is_constant():
                self._rows[channel], row = row + np.arange(len(rest)), row + len(rest)
                place = replace(places[channel.node], path=path)
                prop = Property(place, prop.kind, self._rows[channel], 0 * rest)
            self.properties[channel.target] = prop
        self._unfitted = {channel: channel.result for channel in channels}
        self.movers = {channel.node for channel in self._rows if channel.source.path != WEIGHTS}

    def count_keys(self) -> int:
        return sum(channel.result.values.size for channel in self.channels if channel.result)

    def weight_of(self, channel: tuple[int, int]) -> tuple[float, list[int]]:
        node, target = channel
        weights = self.properties.get((node, WEIGHTS)) or constant("", self.skeleton.rest(node, WEIGHTS))
        return weights.defaults[target], weights.keyed[target : target + 1].tolist()

    def values_at(self, seconds: np.ndarray, *, source: bool) -> np.ndarray:
        parts = [np.empty((0, len(seconds)))]
        for channel, rows in self._rows.items():
            sampler = channel.source if source else channel.result
            parts.append(sampler(seconds).T)
            if sampler.path == ROTATION and self.take:
                # With the take's signs, so that components can be compared.
                reference = self.take.values[rows[:, None], self.timing.samples_at(seconds)]
                parts[-1] = parts[-1] * np.where((parts[-1] * reference).sum(axis=0) < 0, -1, 1)
        return np.concatenate(parts)

    def resampled(self, seconds: np.ndarray, values: np.ndarray) -> list[tuple[int, Sampler]]:
        dense = []
        for channel in self.channels:
            path, numbers = channel.source.path, self.properties[channel.target].gather(values).T
            numbers = unit(numbers) if path == ROTATION else numbers
            mode = STEP if channel.source.interpolation == STEP else LINEAR
            dense.append((channel.node, Sampler(path, mode, seconds, numbers)))
        return dense

    def apply(self, edits: list[Edit], tolerances: np.ndarray | None = None) -> None:
        by_row = {edit.row: edit for edit in edits}
        for channel in self._rows:
            rows, source = self._rows[channel].tolist(), channel.source
            found = [by_row[row] for row in rows if row in by_row]
            if not found:
                # Without edits, the clip is left alone.
                channel.result = (edits and self._rested.get(channel)) or self._unfitted[channel]
                continue
            keys = [by_row[row].keys if row in by_row else self._source_keys(row, found[0]) for row in rows]
            as_samples = found[0].values_only and source.interpolation == LINEAR
            result = self._sampler(source, keys, as_samples)
            # Samples on every frame stay linear if cubics would take more room.
            is_dense = round(np.median(np.diff(source.times)) * self.rate) <= 1
            if result.tangents is not None and result.output_bytes > source.output_bytes and is_dense:
                result = Sampler(source.path, LINEAR, source.times, result(source.times)).as_stored()
            elif result.output_bytes > source.output_bytes and tolerances is not None:
                result = self._unfitted[channel]
            channel.result = result

    def _source_keys(self, row: int, neighbour: Edit) -> BezierKeys:
        """For a component that was not edited, while others of its sampler were."""
        at = neighbour.key_range.keys
        times, values = self.take.times[at], self.take.values[row, at].astype(np.float64)
        if not np.ptp(values):
            return flat_keys(times[:1], values[0])
        slopes = np.gradient(values, times)
        return BezierKeys(times, values, slopes, slopes, np.zeros(len(times), bool))

    def _sampler(self, source: Sampler, keys: list[BezierKeys], as_samples: bool) -> Sampler:
        """From the keys of each component. With `as_samples`, their slopes mean nothing."""
        frames = np.unique(np.concatenate([each.times for each in keys]))
        parts = [[each(frames), each(np.nextafter(frames, -np.inf), 1), each(frames, 1)] for each in keys]
        numbers, path = np.transpose(parts, (1, 2, 0)), source.path  # values, slopes in and slopes out
        seconds = as_float32(self.timing.seconds_at(frames))
        distinct = np.append(np.diff(seconds) > 0, True)
        seconds, numbers = seconds[distinct], numbers[:, distinct]
        component: np.dtype = samplers.FLOAT32
        is_linear = as_samples or all(isinstance(k, LinearKeys) for k in keys) or len(seconds) == 1
        if path == ROTATION:
            steps = numbers[0] * SHORT_ONE
            is_rounded = np.abs(steps - np.rint(steps)).max() < 1e-6
            # Players take the shorter way, and at half a turn that can be the other one.
            wide = np.flatnonzero((numbers[0, 1:] * numbers[0, :-1]).sum(axis=1) < HALF_TURN_DOT)
            if is_linear and len(wide):
                seconds = np.insert(seconds, wide + 1, (seconds[wide] + seconds[wide + 1]) / 2)
                numbers = np.insert(numbers, wide + 1, unit(numbers[:, wide] + numbers[:, wide + 1]), axis=1)
            if is_linear and is_rounded and self.request.quantize:
                component = np.dtype("<i2")
            else:
                # Keys must have unit length. Dividing the tangents alike keeps the turn at each key.
                numbers /= np.linalg.norm(numbers[0], axis=1, keepdims=True)
        if is_linear:
            return Sampler(path, LINEAR, seconds, numbers[0], component=component).as_stored()
        return Sampler(path, CUBIC, seconds, numbers[0], numbers[1:] * self.rate).as_stored()

    def read_take(self) -> Take | None:
        if self.chosen.isdisjoint(self._rows) or not self.duration:
            return None
        sources, request = [channel.source for channel in self._rows], self.request
        is_cubic = getattr(request.settings, "interpolation", None) == "BEZIER"
        if request.simplifies:
            self.timing = samplers.timing_between_keys(self.name, sources, self.rate, halve_steps=is_cubic)
            self.checked_frames = split_steps(self.timing.frames, 4)
        else:
            # Only frames are added, so that a job for capture sees a cut as one step.
            keys = np.unique(np.concatenate([source.times for source in sources]))
            seconds = clips.with_whole_frames(self.name, keys, self.rate, sum(map(len, self._rows.values())))
            self.timing = Timing(as_float32(seconds), [], self.rate)
        values = self.values_at(self.timing.seconds, source=True).astype(np.float32)
        curves, originals = list[Curve](), dict[int, np.ndarray]()
        for channel, rows in self._rows.items():
            source, place = channel.source, self.properties[channel.target].place
            if source.path == ROTATION:
                values[rows] = continuous("QUATERNION", values[rows])
            if channel in self._rested:
                originals |= dict(zip(rows.tolist(), values[rows], strict=True))
                values[rows] = self._rested[channel].values.T
            is_free = channel in self.chosen and channel not in self._rested and source.interpolation != STEP
            if source.interpolation == STEP and channel in self.chosen and not request.simplifies:
                self.notes.add("kept as they are, because they are steps", str(place))
            most_keys = self._most_keys(source, is_cubic) if request.simplifies else None
            about = {"most_keys": most_keys, "is_linear": source.interpolation == LINEAR}
            curves += [self.timing.curve(source.times, is_free, self.facts, **about)] * len(rows)
        keyed = tuple(self.properties[channel.target] for channel in self._rows)
        stored = KeyFormat(vector_keys=True, rotation_step=request.quantize / SHORT_ONE, has_frames=False)
        self.take = Take(self.timing.frames, values, tuple(curves), keyed, self.rate, {}, originals, stored)
        return self.take

    def _most_keys(self, source: Sampler, is_cubic: bool) -> int:
        """How many keys with times of their own take no more room than the source's values."""
        count, width = source.values.shape
        is_short = source.path == ROTATION and self.request.quantize
        key_bytes = width * (12 if is_cubic else 2 if is_short else 4)
        room = source.output_bytes
        if not is_cubic and source.tangents is None:
            room = min(room, count * key_bytes)
        shares_times = sum(np.array_equal(c.source.times, source.times) for c in self._rows) > 1
        room += -min(INPUT_JSON_BYTES, room // 4) if shares_times else 4 * count
        most_floats = source.output_bytes // max(key_bytes, 4 * width)
        return max(1, min(count, room // (key_bytes + 4), most_floats))


def near_rest(skeleton: GltfSkeleton, channels: list[Channel], request: Request) -> set[Target]:
    """The bones' translations and scales that hold only the noise of a bake, and can be put at rest.

    Each such channel costs as much JSON as some twenty keys.
    """
    settings: Any = request.settings
    bones = np.flatnonzero(skeleton.is_bone)
    if not (request.simplifies and (settings.measure, settings.target) == ("WORLD", "ERROR") and len(bones)):
        return set()
    nodes, indices = skeleton.build(set(), set(skeleton.order), {})
    worlds = dict(zip(indices, world_matrices(nodes, np.zeros((0, 1)))[..., 0], strict=True))
    origins = np.array([worlds[node][:, ORIGIN] for node in range(len(skeleton.names))])
    owners = np.array([skeleton.places[bone].owner for bone in bones])
    size = min(np.ptp(origins[bones][owners == owner], axis=0).max() for owner in set(owners))
    budget = RESTING_SHARE * request.scale * (settings.max_distance or DISTANCE_PER_SIZE * size)
    below = cache(lambda node: sorted(skeleton.below({node})))

    moves: dict[Target, float] = {}  # how far each would move a point, at most
    for (node, path), sampler in ((channel.target, channel.source) for channel in channels):
        if size and skeleton.is_bone[node] and path in (TRANSLATION, SCALE):
            rest = skeleton.rest(node, path)
            lever = np.linalg.norm(worlds[skeleton.parents[node]][:, :ORIGIN], axis=0).max()
            if path == SCALE:
                reach = np.linalg.norm(origins[below(node)] - origins[node], axis=1).max()
                lever = (reach + SKIN_REACH * SKIN_PER_SIZE * size) / max(np.abs(rest).min(), 1e-30)
            moves[node, path] = max(moves.get((node, path), 0), lever * sampler.distance_from(rest))
    chosen, squares = set(), np.zeros(len(origins))
    for target in sorted(moves, key=moves.__getitem__):
        if squares[below(target[0])].max() + moves[target] ** 2 <= budget**2:
            squares[below(target[0])] += moves[target] ** 2
            chosen.add(target)
    return chosen


class GltfFile(AnimationFile):
    kind = "glTF"
    skeleton: GltfSkeleton
    clips: list[GltfClip]

    def __init__(self, path: Path, request: Request, notes: Notes) -> None:
        self.document = document = Document(path, request.allow_outside)
        self.packer, self.skeleton = Packer(document), GltfSkeleton(document, notes)
        channels = [self._channels(animation) for animation in document.entries("animations")]
        self.rate = request.fps or samplers.frame_rate_of([c.source for found in channels for c in found])
        self._open_clips(channels, request)

    def set_clips(self, dense: dict[str, list[tuple[int, Sampler]]], request: Request) -> None:
        animations, channels = [], []
        for name, tracks in dense.items():
            targets = [{"node": node, "path": sampler.path} for node, sampler in tracks]
            entries = [{"sampler": at, "target": target} for at, target in enumerate(targets)]
            animations.append({"name": name, "samplers": [{} for _ in tracks], "channels": entries})
            channels.append([Channel(entries[at], track[1].as_stored()) for at, track in enumerate(tracks)])
        if animations:
            self.packer.json["animations"] = animations
        self._open_clips(channels, request)

    def save(self, path: Path, notes: Notes) -> None:
        # Players leave alone what a clip does not mention, so a target goes only if no clip needs it.
        pairs = list(zip(self.clips, self._animations, strict=True))
        needed = {target for clip, animation in pairs for target in _needed_targets(clip, animation)}
        for clip, animation in pairs:
            _drop_channels(clip, needed)
            self._write(clip, animation)
            if any(channel.result and channel.result.interpolation == CUBIC for channel in clip.channels):
                clip.notes.add(f"Blender and Godot {clips.IGNORED_TANGENTS}")
        beside, packer = path.with_name(f"{self.request.stem}.bin"), self.packer
        path.write_bytes(packer.glb(notes) if path.suffix == ".glb" else packer.gltf(beside, notes))

    def _open_clips(self, channels: list[list[Channel]], request: Request) -> None:
        self.request = request.for_files(vector_keys=True)
        self._animations = self.packer.json.get("animations", [])
        resting = near_rest(self.skeleton, [channel for found in channels for channel in found], self.request)
        self.clips = []
        for number, (animation, found) in enumerate(zip(self._animations, channels, strict=True)):
            name = str(animation.get("name", f"animation {number}"))
            self.clips.append(GltfClip(name, found, self, resting))
            if len(found) < len(animation["channels"]):
                fate = "left out of a loop" if request.makes_loops else "left alone"
                self.clips[-1].notes.add(f"channels that target no node's transform or weights are {fate}")

    def _channels(self, animation: Entry) -> list[Channel]:
        """Those that move a node."""
        channels, samplers = [], animation["samplers"]
        users = Counter(entry["sampler"] for entry in animation["channels"])
        for entry in animation["channels"]:
            number, node, path = entry["sampler"], entry["target"].get("node"), entry["target"]["path"]
            if type(number) is not int or not 0 <= number < len(samplers):
                raise FileError(f"a channel names sampler {str(number)[:20]} of only {len(samplers)}")
            if node is None or path not in KINDS:
                continue
            self.document.entry("nodes", node)
            source = Sampler.read(self.document, samplers[number], path)
            if path == WEIGHTS and source.values.shape[1] != len(self.skeleton.rest(node, path)):
                raise FileError(f"the weights of {self.skeleton.places[node]} do not match its morph targets")
            channels.append(Channel(entry, source, is_free=users[number] == 1))
        if len({channel.target for channel in channels}) < len(channels):
            raise FileError("an animation has two channels with the same target")
        return channels

    def _write(self, clip: GltfClip, animation: Entry) -> None:
        channels = {channel.entry["sampler"]: channel for channel in clip.channels}
        samplers, numbers = list[Entry](), {}
        for number, entry in enumerate(animation["samplers"]):
            channel = channels.get(number)
            if channel and not channel.result:
                continue
            if channel and channel.is_free:
                entry.pop("interpolation", None)
                entry |= channel.result.write(self.packer)
            else:
                for end in ("input", "output"):
                    normalized = bool(self.document.entry("accessors", entry[end]).get("normalized"))
                    entry[end] = self.packer.add(self.document.stored(entry[end]), end == "input", normalized)
            numbers[number] = len(samplers)
            samplers.append(entry)
        animation["samplers"] = samplers
        kept = [entry for entry in animation["channels"] if entry["sampler"] in numbers]
        animation["channels"] = [entry | {"sampler": numbers[entry["sampler"]]} for entry in kept]


def _needed_targets(clip: GltfClip, animation: Entry) -> Iterator[Target]:
    for channel in clip.channels:
        names = {*channel.entry, *channel.entry["target"], *animation["samplers"][channel.entry["sampler"]]}
        is_plain = channel in clip.chosen and names.isdisjoint({"extras", "extensions"})
        if not (is_plain and channel.result.is_constant(clip.skeleton.rest(*channel.target))):
            yield channel.target


def _drop_channels(clip: GltfClip, needed: set[Target]) -> None:
    """An animation lasts from its first key to its last, so a constant may have to stay, or get two keys."""
    kept = [channel for channel in clip.channels if channel.target in needed]
    for end, time in ((0, clip.start), (-1, clip.end)):
        anchors = (c for c in kept + clip.channels if c.source.times[end] == time and c.result.is_constant())
        if all(channel.result.times[end] != time for channel in kept) and (anchor := next(anchors, None)):
            times = np.unique([anchor.result.times[0], time])
            anchor.result = replace(anchor.result.only(np.zeros(len(times), np.intp)), times=times)
            kept.append(anchor)
    for channel in set(clip.channels) - set(kept):
        channel.result = None
