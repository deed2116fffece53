"""One glTF animation as a take, and the take's edits as samplers."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.base.keys import BezierKeys, LinearKeys, flat_keys
from ...core.base.patterns import matches
from ...core.base.settings import SimplifySettings
from ...core.base.take import Curve, Edit, KeyFormat, KeyRange, Property, Take, spaced_out
from ..clips import ClipFacts, FileClip, Request, constant, rig_of, rounding_noise
from ..errors import LARGEST_VALUE, FileError, check_size
from .document import Entry
from .samplers import CUBIC, LINEAR, ROTATION, SHORT_ONE, STEP, WEIGHTS, Sampler, Timing, unit
from .skeleton import KINDS, Skeleton, Target, take_order

KEY_FORMAT = KeyFormat(vector_keys=True, rotation_step=1 / SHORT_ONE, has_frames=False)
# About what an accessor of key times takes in the JSON.
INPUT_JSON_BYTES = 110
# Keys that are usually fewer frames apart are samples. Their sampler stays linear if cubics take more room.
DENSE_GAP = 1.5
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
    def __init__(
        self,
        name: str,
        channels: list[Channel],
        skeleton: Skeleton,
        request: Request,
        rate: float,
        near_rest: set[Target],
    ) -> None:
        """The targets `near_rest` are put at rest, and the fit makes up for that."""
        self.name, self.channels, self._rate = name, channels, rate
        times = np.concatenate([channel.source.times[[0, -1]] for channel in channels] or [np.zeros(1)])
        self.start, self.end = times.min(), times.max()
        self.duration = float(self.end - self.start)
        self.keys_before = sum(channel.source.values.size for channel in channels)
        self._facts = request.facts.get(name, ClipFacts())
        is_named = any(matches(alias, request.patterns.actions) for alias in (name, *self._facts.actions))
        self.chosen = {
            c for c in channels if is_named and c.is_free and request.patterns.choose(skeleton.places[c.node])
        }
        self.is_chosen = bool(self.chosen)
        for channel in channels:
            if np.abs(channel.source.values).max() > LARGEST_VALUE:
                raise FileError(
                    f'in "{name}", {skeleton.places[channel.node]} has a value above {LARGEST_VALUE:g}'
                )
            channel.result = _without_repeats(channel.source) if channel in self.chosen else channel.source
        self._unfitted = {channel: channel.result for channel in channels}
        self._rested = {
            c: replace(
                c.source.only(np.array([0])), values=skeleton.rest(*c.target)[None], component=np.dtype("<f4")
            )
            for c in self.chosen
            if c.target in near_rest and not is_constant(c.source, skeleton.rest(*c.target))
        }
        self._moving = [c for c in channels if c in self._rested or not is_constant(c.source)]
        if self.chosen.intersection(self._moving) and self.duration:
            self._read_take(skeleton, request)

    @property
    def keys_after(self) -> int:
        return sum(channel.result.values.size for channel in self.channels if channel.result)

    def play(self, times: np.ndarray, *, source: bool) -> np.ndarray:
        seconds, parts = self._timing.seconds_at(times), []
        for channel in self._moving:
            values = take_order(
                channel.source.path, (channel.source if source else channel.result)(seconds)
            ).T
            if channel.source.path == ROTATION and self.take:
                # With the take's signs, so that components can be compared.
                nearest = self.take.times.searchsorted(times).clip(0, len(self.take.times) - 1)
                reference = self.take.values[self._rows[channel][:, None], nearest]
                values = values * np.where((values * reference).sum(axis=0) < 0, -1, 1)
            parts.append(values)
        return np.concatenate(parts)

    def apply(self, edits: list[Edit], tolerances: np.ndarray | None = None) -> None:
        by_row = {edit.row: edit for edit in edits}
        for channel in self._moving:
            rows, source = self._rows[channel].tolist(), channel.source
            found = [by_row[row] for row in rows if row in by_row]
            if not found:
                # Without edits, the clip is left alone.
                channel.result = (edits and self._rested.get(channel)) or self._unfitted[channel]
                continue
            keys = [by_row[row].keys if row in by_row else self._source_keys(row, found[0]) for row in rows]
            as_samples = found[0].values_only and source.interpolation == LINEAR
            result = self._sampler(source, _on_shared_times(keys), as_samples)
            is_dense = np.median(np.diff(source.times)) * self._rate < DENSE_GAP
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
        seconds = self._timing.seconds_at(keys[0].times).astype("<f4").astype(np.float64)
        distinct = np.append(np.diff(seconds) > 0, True)
        seconds, numbers = seconds[distinct], numbers[:, distinct]
        component: np.dtype = np.dtype("<f4")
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
            if is_linear and is_rounded:
                component = np.dtype("<i2")
            else:
                # Keys must have unit length. Dividing the tangents alike keeps the turn at each key.
                numbers /= np.linalg.norm(numbers[0], axis=1, keepdims=True)
        if is_linear:
            return Sampler(path, LINEAR, seconds, numbers[0], component=component).as_stored()
        return Sampler(path, CUBIC, seconds, numbers[0], numbers[1:] * self._rate).as_stored()

    def _read_take(self, skeleton: Skeleton, request: Request) -> None:
        sources = [channel.source for channel in self._moving]
        is_cubic = getattr(request.settings, "interpolation", None) == "BEZIER"
        timing = self._timing = Timing(
            f'"{self.name}"',
            sources,
            self._rate,
            halve_steps=is_cubic,
            on_frames=not isinstance(request.settings, SimplifySettings),
        )
        check_size(f'"{self.name}"', len(timing.frames), sum(source.values.shape[1] for source in sources))
        self.checked_times = timing.checked_frames()
        values = self.play(timing.frames, source=True)
        properties = {
            c.target: constant(
                KINDS[c.source.path], take_order(c.source.path, c.source(c.source.times[:1])[0])
            )
            for c in self.channels
        }
        curves: list[Curve] = []
        self._rows: dict[Channel, np.ndarray] = {}
        for channel in self._moving:
            path, width = channel.source.path, channel.source.values.shape[1]
            rows = self._rows[channel] = len(curves) + np.arange(width)
            place = replace(skeleton.places[channel.node], path=path)
            properties[channel.target] = Property(place, KINDS[path], rows, np.zeros(width))
            if path == ROTATION:
                flips = (values[rows, 1:] * values[rows, :-1]).sum(axis=0) < 0
                values[rows, 1:] *= np.cumprod(np.where(flips, -1, 1))
            curves += [self._curve(channel, is_cubic)] * width
        keyed = tuple(properties[channel.target] for channel in self._moving)
        originals: dict[int, np.ndarray] = {}
        for channel, rested in self._rested.items():
            rows = self._rows[channel]
            originals |= dict(zip(rows.tolist(), values[rows].astype(np.float32), strict=True))
            values[rows] = rested.values.T
        self.take = Take(
            timing.frames,
            values.astype(np.float32),
            tuple(curves),
            keyed,
            self._rate,
            originals=originals,
            key_format=KEY_FORMAT,
        )
        nodes, self.meshes = skeleton.build(properties)
        self.rig = rig_of(nodes, self.meshes, values)

    def _curve(self, channel: Channel, is_cubic: bool) -> Curve:
        source, timing = channel.source, self._timing
        keys = timing.seconds.searchsorted(source.times)
        extent = int(keys[0]), int(keys[-1])
        # Two keys at one time are a jump, which only the sampler's own keys can make.
        steps = source.interpolation == STEP or (np.diff(keys) == 0).any()
        if channel not in self.chosen or channel in self._rested or steps:
            return Curve((), extent)
        others = np.flatnonzero(timing.may_key[keys[0] : keys[-1]]) + keys[0]
        samples = spaced_out(timing.frames, keys, others)
        markers = [time for time in self._facts.markers if source.times[0] < time < source.times[-1]]
        kept = tuple(int(samples[np.abs(timing.seconds[samples] - time).argmin()]) for time in markers)
        key_range = KeyRange(
            samples,
            keys,
            True,
            kept=kept,
            most_keys=self._most_keys(source, is_cubic),
            is_linear=source.interpolation == LINEAR,
        )
        return Curve((key_range,), extent, in_cyclic_action=self._facts.loops)

    def _most_keys(self, source: Sampler, is_cubic: bool) -> int:
        """How many keys with times of their own take no more room than the source's values."""
        count, width = source.values.shape
        key_bytes = width * (12 if is_cubic else 2 if source.path == ROTATION else 4)
        room = (
            source.output_bytes
            if is_cubic or source.tangents is not None
            else min(source.output_bytes, count * key_bytes)
        )
        shares_times = sum(np.array_equal(c.source.times, source.times) for c in self._moving) > 1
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
