"""One glTF animation as a take, and the take's edits as samplers."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.base.keys import BezierKeys, LinearKeys, flat_keys
from ...core.base.take import Curve, Edit, KeyFormat, Property, Take
from .. import clips
from ..clips import AnimationFile, FileClip, Timing, as_float32, rounding_noise, split_steps
from ..errors import LARGEST_VALUE, FileError
from ..skeleton import constant
from . import samplers
from .document import Entry
from .samplers import CUBIC, FLOAT32, LINEAR, ROTATION, SHORT_ONE, STEP, WEIGHTS, Sampler, unit
from .skeleton import KINDS, GltfSkeleton, Target, take_order

# About what an accessor of key times takes in the JSON.
INPUT_JSON_BYTES = 110
# Two quaternions whose dot product is below this are about half a turn apart, or more.
HALF_TURN_DOT = 1e-3


@dataclass(eq=False)
class Channel:
    entry: Entry
    node: int
    source: Sampler
    is_free: bool  # it has its sampler to itself, so that it can be changed
    result: Sampler | None = None  # None once it is dropped

    @property
    def target(self) -> tuple[int, str]:
        return self.node, self.source.path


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
            channel.result = _without_repeats(source) if channel in self.chosen else source
            if channel in self.chosen and channel.target in resting and not is_constant(source, rest):
                self._rested[channel] = Sampler(path, LINEAR, source.times[:1], rest[None])
            prop = constant(KINDS[path], take_order(path, source(source.times[:1])[0]))
            if channel in self._rested or not is_constant(source):
                self._rows[channel], row = row + np.arange(len(rest)), row + len(rest)
                place = replace(places[channel.node], path=path)
                prop = Property(place, prop.kind, self._rows[channel], 0 * rest)
            self.properties[channel.target] = prop
        self._unfitted = {channel: channel.result for channel in channels}
        self.movers = {channel.node for channel in self._rows if channel.source.path != WEIGHTS}

    @property
    def keys_after(self) -> int:
        return sum(channel.result.values.size for channel in self.channels if channel.result)

    def weight_of(self, channel: tuple[int, int]) -> tuple[float, list[int]]:
        node, target = channel
        weights = self.properties.get((node, WEIGHTS)) or constant("", self.skeleton.rest(node, WEIGHTS))
        return weights.defaults[target], weights.keyed[target : target + 1].tolist()

    def values_at(self, seconds: np.ndarray, *, source: bool) -> np.ndarray:
        parts = [np.empty((0, len(seconds)))]
        for channel, rows in self._rows.items():
            sampler = channel.source if source else channel.result
            parts.append(take_order(sampler.path, sampler(seconds)).T)
            if sampler.path == ROTATION and self.take:
                # With the take's signs, so that components can be compared.
                reference = self.take.values[rows[:, None], self.timing.samples_at(seconds)]
                parts[-1] = parts[-1] * np.where((parts[-1] * reference).sum(axis=0) < 0, -1, 1)
        return np.concatenate(parts)

    def resampled(self, seconds: np.ndarray, values: np.ndarray) -> list[tuple[int, Sampler]]:
        dense = []
        for channel in self.channels:
            path, numbers = channel.source.path, self.properties[channel.target].gather(values).T
            numbers = unit(np.roll(numbers, -1, axis=1)) if path == ROTATION else numbers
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
            result = self._sampler(source, _on_shared_times(keys), as_samples)
            # Samples on every frame stay linear if cubics would take more room.
            is_dense = round(np.median(np.diff(source.times)) * self.rate) <= 1
            if result.tangents is not None and result.output_bytes > source.output_bytes and is_dense:
                result = Sampler(source.path, LINEAR, source.times, result(source.times)).as_stored()
            elif result.output_bytes > source.output_bytes and tolerances is not None:
                result = self._unfitted[channel]
            channel.result = result

    def _source_keys(self, row: int, neighbour: Edit) -> BezierKeys:
        """For a component that was not edited, while others of its sampler were."""
        assert self.take
        at = neighbour.key_range.keys
        times, values = self.take.times[at], self.take.values[row, at].astype(np.float64)
        if not np.ptp(values):
            return flat_keys(times[:1], values[0])
        slopes = np.gradient(values, times)
        return BezierKeys(times, values, slopes, slopes, np.zeros(len(times), bool))

    def _sampler(self, source: Sampler, keys: list[BezierKeys], as_samples: bool) -> Sampler:
        """From the keys of each component. With `as_samples`, their slopes mean nothing."""
        parts = [[k.values for k in keys], [k.slopes_in for k in keys], [k.slopes_out for k in keys]]
        numbers, path = np.array(parts).swapaxes(1, 2), source.path
        seconds = as_float32(self.timing.seconds_at(keys[0].times))
        distinct = np.append(np.diff(seconds) > 0, True)
        seconds, numbers = seconds[distinct], numbers[:, distinct]
        component: np.dtype = FLOAT32
        is_linear = as_samples or all(isinstance(k, LinearKeys) for k in keys) or len(seconds) == 1
        if path == ROTATION:
            numbers = np.roll(numbers, -1, axis=2)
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
                flips = (values[rows, 1:] * values[rows, :-1]).sum(axis=0) < 0
                values[rows, 1:] *= np.cumprod(np.where(flips, -1, 1))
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


def _on_shared_times(components: list[BezierKeys]) -> list[BezierKeys]:
    """The same curves, each with the keys of all."""
    times = np.unique(np.concatenate([keys.times for keys in components]))
    shared = []
    for keys in components:
        if len(keys) < len(times):
            slopes, at = np.tile(keys(times, 1), (2, 1)), times.searchsorted(keys.times)
            slopes[:, at] = keys.slopes_in, keys.slopes_out
            keys = replace(keys, times=times, values=keys(times), slopes_in=slopes[0], slopes_out=slopes[1])
        shared.append(keys)
    return shared


def is_constant(sampler: Sampler, value: np.ndarray | None = None) -> bool:
    """Whether it holds one value, or that one, but for rounding."""
    values = unit(sampler.values) if sampler.path == ROTATION else sampler.values
    value = values[0] if value is None else value
    if sampler.path == ROTATION:
        values = values * np.where(values @ value < 0, -1, 1)[:, None]
    noise = rounding_noise(max(np.abs(value).max(initial=0), sampler.path == WEIGHTS))
    sloped = sampler.tangents is not None and np.abs(sampler.tangents).max() * np.ptp(sampler.times) > noise
    return not sloped and np.abs(values - value).max() <= noise


def _without_repeats(sampler: Sampler) -> Sampler:
    if is_constant(sampler):
        return sampler.only(np.array([0]))
    if sampler.interpolation != STEP:
        return sampler
    changes = np.append(True, (sampler.values[1:] != sampler.values[:-1]).any(axis=1))
    changes[-1] = True
    return sampler.only(np.flatnonzero(changes))
