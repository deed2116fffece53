"""Animation samplers as the glTF 2.0 specification evaluates them, and the times at which to fit them."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.base.keys import slerp_weights
from ..clips import LARGEST_TURN, Timing, as_float32, bezier, on_frames, rounding_noise, split_steps
from ..safety import FileError, check_size
from .document import Document, Entry, Packer, component_of

TRANSLATION, ROTATION, SCALE, WEIGHTS = "translation", "rotation", "scale", "weights"
STEP, LINEAR, CUBIC = "STEP", "LINEAR", "CUBICSPLINE"
WIDTH_OF = {TRANSLATION: 3, ROTATION: 4, SCALE: 3}
FLOAT32 = np.dtype("<f4")
SHORT_ONE = 32767  # the normalised 16-bit integer that stands for one
USUAL_RATES = (24, 25, 30, 48, 50, 60, 72, 90, 100, 120, 240)
NTSC_RATES = tuple(rate / 1.001 for rate in (24, 30, 48, 60, 120))
# With cubic keys, each step is sampled on its frames, but in no fewer and no more parts than these.
FEWEST_CUBIC_PARTS, MOST_CUBIC_PARTS = 4, 32
# A jump is sampled this share of its step before it too, so that the pose on both sides counts.
BEFORE_JUMP = 1 / 64


@dataclass(frozen=True, eq=False)
class Sampler:
    path: str
    interpolation: str
    times: np.ndarray  # (keys,), in seconds
    values: np.ndarray  # (keys, components); a rotation has w first, as in a take, where the file has it last
    tangents: np.ndarray | None = None  # (2, keys, components): in and out, per second
    component: np.dtype = FLOAT32

    @classmethod
    def read(cls, document: Document, entry: Entry, path: str) -> "Sampler":
        times, output = document.read(entry["input"]), document.read(entry["output"])
        interpolation = entry.get("interpolation", LINEAR)
        if interpolation not in (STEP, LINEAR, CUBIC):
            raise FileError(f"a sampler has the unknown interpolation {str(interpolation)[:20]}")
        if times.shape[1] != 1 or (np.diff(times[:, 0]) < 0).any():
            raise FileError(f"the key times in accessor {entry['input']} are not in rising order")
        parts = 3 if interpolation == CUBIC else 1
        width, rest = divmod(output.size, parts * len(times))
        if rest or width != WIDTH_OF.get(path, width):
            raise FileError(f"a sampler has {len(times):,} key times and {output.size:,} numbers of {path}")
        triples = np.roll(output.reshape(len(times), parts, width), int(path == ROTATION), -1).swapaxes(0, 1)
        if path == ROTATION and not triples[parts // 2].any(axis=1).all():
            raise FileError(f"a rotation in accessor {entry['output']} has a length of zero")
        accessor = document.entry("accessors", entry["output"])
        component = component_of(accessor) if accessor.get("normalized") else FLOAT32
        tangents = triples[::2] if interpolation == CUBIC else None
        return cls(path, interpolation, times[:, 0], triples[parts // 2], tangents, component)

    def write(self, packer: Packer, width: int = 0) -> Entry:
        """`width` is that of the output accessor, if the path does not tell it."""
        output = self.values
        if self.tangents is not None:
            output = np.stack([self.tangents[0], self.values, self.tangents[1]], axis=1)
        output = np.roll(self._numbers(output), -(self.path == ROTATION), -1)
        output = output.reshape(-1, width or WIDTH_OF.get(self.path, 1))
        times = self.times[:, None].astype(FLOAT32)
        entry: Entry = {"input": packer.add(times, is_input=True), "output": packer.add(output)}
        return entry if self.interpolation == LINEAR else entry | {"interpolation": self.interpolation}

    @property
    def output_bytes(self) -> int:
        return self.values.size * self.component.itemsize * (1 if self.tangents is None else 3)

    def as_stored(self) -> "Sampler":
        """With the digits that the file keeps."""
        one = 1.0 if self.component.kind == "f" else float(np.iinfo(self.component).max)
        tangents = None if self.tangents is None else self._numbers(self.tangents).astype(np.float64) / one
        values = self._numbers(self.values).astype(np.float64) / one
        return replace(self, times=as_float32(self.times), values=values, tangents=tangents)

    def distance_from(self, value: np.ndarray) -> float:
        """About the furthest that a component gets from this value."""
        values = unit(self.values) if self.path == ROTATION else self.values
        values = values * np.where(values @ value < 0, -1, 1)[:, None] if self.path == ROTATION else values
        slope = 0 if self.tangents is None else np.abs(self.tangents).max(initial=0)
        return np.abs(values - value).max(initial=0) + slope * np.diff(self.times).max(initial=0)

    def is_constant(self, value: np.ndarray | None = None) -> bool:
        """Whether it holds one value, or that one, but for rounding."""
        value = self(self.times[:1])[0] if value is None else value
        size = max(np.abs(value).max(initial=0), self.path == WEIGHTS)
        return self.distance_from(value) <= rounding_noise(size)

    def only(self, keys: np.ndarray) -> "Sampler":
        """Some of its keys, without their tangents."""
        mode = STEP if self.interpolation == STEP and len(keys) > 1 else LINEAR
        return Sampler(self.path, mode, self.times[keys], self.values[keys], None, self.component)

    def without_repeats(self) -> "Sampler":
        if self.is_constant():
            return self.only(np.array([0]))
        changes = np.append(True, np.diff(self.values, axis=0).any(axis=1))
        changes[-1] = True
        return self.only(np.flatnonzero(changes)) if self.interpolation == STEP else self

    def _numbers(self, values: np.ndarray) -> np.ndarray:
        if self.component.kind == "f":
            return values.astype(self.component)
        limits = np.iinfo(self.component)
        return np.rint(values * limits.max).clip(limits.min, limits.max).astype(self.component)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Values (len(times), components). Rotations have unit length."""
        key = np.clip(np.searchsorted(self.times, times, side="right") - 1, 0, None)
        result = start = self.values[key]
        if self.interpolation != STEP and len(self.times) > 1:
            following = np.minimum(key + 1, len(self.times) - 1)
            length, end = (self.times[following] - self.times[key])[:, None], self.values[following]
            t = np.clip((times - self.times[key])[:, None] / np.where(length > 0, length, np.inf), 0, 1)
            if self.tangents is not None:
                leaving, arriving = length * self.tangents[1, key], length * self.tangents[0, following]
                result = bezier(start, start + leaving / 3, end - arriving / 3, end, t)
            elif self.path == ROTATION:
                start, end = unit(start), unit(end)
                end *= np.where((start * end).sum(axis=1, keepdims=True) < 0, -1, 1)
                first, second = slerp_weights(start, end, t)
                result = first * start + second * end
            else:
                result = start + t * (end - start)
        return unit(result) if self.path == ROTATION else result


def unit(quaternions: np.ndarray) -> np.ndarray:
    return quaternions / np.maximum(np.linalg.norm(quaternions, axis=-1, keepdims=True), 1e-30)


def frame_rate_of(samplers: list[Sampler]) -> float:
    """glTF has only seconds. Take the lowest usual rate with every key on a frame, or else the keys' own."""
    steps = np.concatenate([np.empty(0), *(np.diff(sampler.times) for sampler in samplers)])
    if not (steps > 0).any():
        return USUAL_RATES[0]
    keys = np.unique(np.concatenate([sampler.times for sampler in samplers]))
    key_rate = round(1 / np.median(steps[steps > 0]))
    for rate in USUAL_RATES + NTSC_RATES:
        # A rate far above the keys' own fits by chance, and only multiplies the samples.
        if (key_rate < USUAL_RATES[0] or rate < 2 * key_rate) and not (on_frames(keys * rate) % 1).any():
            return rate
    return int(np.clip(key_rate, USUAL_RATES[0], USUAL_RATES[-1]))


def timing_between_keys(name: str, samplers: list[Sampler], rate: float, halve_steps: bool) -> Timing:
    """For Simplify: the keys, and enough samples between them. With `halve_steps`, one between any two."""
    keys = np.unique(np.concatenate([sampler.times for sampler in samplers]))
    check_size(f'"{name}"', len(keys), width := sum(sampler.values.shape[1] for sampler in samplers))
    steps, parts, early = np.diff(keys), np.ones(len(keys) - 1), []
    if is_curved := any(sampler.interpolation == CUBIC for sampler in samplers):
        parts = np.rint(steps * rate).clip(FEWEST_CUBIC_PARTS, MOST_CUBIC_PARTS)
    for sampler in samplers:
        if sampler.path == ROTATION and sampler.interpolation != STEP:
            parts = np.maximum(parts, np.ceil(turn_angles(sampler(keys)) / LARGEST_TURN))
        is_instant = (np.diff(sampler.times) == 0) | (sampler.interpolation == STEP)
        jumps = sampler.times[1:][is_instant & np.diff(sampler.values, axis=0).any(axis=1)]
        after = keys.searchsorted(jumps[jumps > keys[0]])
        early.append(keys[after] - BEFORE_JUMP * steps[after - 1])
    check_size(f'"{name}"', parts.sum() * (1 + halve_steps), width)
    # A cubic cannot follow a slerp over a wide turn, such as a cut, without keys inside it.
    candidates = split_steps(keys, parts) if is_curved or halve_steps else keys
    others = np.concatenate([split_steps(keys, parts * (1 + halve_steps)), *early])
    # Whole frames are given back the digits that float32 took from their seconds.
    rounding = np.spacing(np.float32(np.abs(keys).max())) * rate
    return Timing(as_float32(candidates), as_float32(others), rate, float(rounding))


def turn_angles(units: np.ndarray) -> np.ndarray:
    """In radians, from each quaternion (keys, 4) to the next."""
    return 2 * np.arccos(np.abs((units[1:] * units[:-1]).sum(axis=1)).clip(0, 1))
