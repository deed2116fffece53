"""An F-curve's keys as arrays, which can be spliced with new keys and put back exactly."""

import zlib
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve

from ...core.base.keys import BezierKeys, LinearKeys
from ...core.base.take import Edit
from .versions import new_channels

CONSTANT, LINEAR, BEZIER = range(3)
FREE, AUTO, VECTOR, ALIGNED, AUTO_CLAMPED = range(5)
AUTOMATIC = (AUTO, AUTO_CLAMPED)
KEYFRAME, EXTREME, BREAKDOWN = range(3)

POINTS = ("co", "handle_left", "handle_right")
HANDLE_TYPES = ("handle_left_type", "handle_right_type")
SELECTION = ("select_control_point", "select_left_handle", "select_right_handle")
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("interpolation", *HANDLE_TYPES, "type", "easing"), np.int32),
    **dict.fromkeys((*POINTS, "back", "amplitude", "period"), np.float32),
    **dict.fromkeys(SELECTION, bool),
}
# What Blender gives a new key, where that is not zero.
_NEW_KEY = {"back": 1.70158, "amplitude": 0.8, "period": 4.1, **dict.fromkeys(SELECTION, True)}
# From this many keys on, a curve's keys are read again rather than cached, and its backup is compacted.
# Empirical: it trades time against memory.
LONG_CURVE = 5000


class Keyframes:
    """One array for each attribute of Blender's Keyframe. Those of a live curve are read on first use."""

    def __init__(self, arrays: dict[str, np.ndarray], smoothing: str, curve: FCurve | None = None) -> None:
        self._arrays, self._curve = arrays, curve
        self.smoothing: Any = smoothing
        self.sampled = False

    @classmethod
    def of(cls, curve: FCurve) -> "Keyframes":
        if not len(curve.sampled_points):
            return cls({}, curve.auto_smoothing, curve)
        points = np.empty((len(curve.sampled_points), 2), np.float32)
        curve.sampled_points.foreach_get("co", points.ravel())
        keys = cls.through(points[:, 0], points[:, 1], LINEAR, curve.auto_smoothing)
        keys.sampled = True
        return keys

    @classmethod
    def through(
        cls, times: np.ndarray, values: np.ndarray, interpolation: int, smoothing: str = "NONE"
    ) -> "Keyframes":
        """Plain selected keys with flat handles."""
        points = np.empty((len(times), 2), np.float32)
        points[:, 0], points[:, 1] = times, values
        arrays = {name: np.empty(len(times), kind) for name, kind in _TYPES.items() if name not in POINTS}
        for name, array in arrays.items():
            array.fill(_NEW_KEY.get(name, 0))
        arrays["interpolation"].fill(interpolation)
        offset = np.array([(times[1:] - times[:-1]).min(initial=1) / 3, 0], np.float32)
        arrays |= {"co": points, "handle_left": points - offset, "handle_right": points + offset}
        return cls(arrays, smoothing)

    @classmethod
    def merged(cls, parts: "list[Keyframes]") -> "Keyframes":
        """The keys of all parts in order of time."""
        order = np.argsort(np.concatenate([part.times for part in parts]), kind="stable")
        arrays = {name: np.concatenate([part[name] for part in parts])[order] for name in _TYPES}
        return cls(arrays, parts[0].smoothing)

    @classmethod
    def from_bytes(cls, stored: Any, smoothing: str) -> "Keyframes":
        arrays = {name: np.frombuffer(stored[name], kind).copy() for name, kind in _TYPES.items()}
        return cls(arrays | {name: arrays[name].reshape(-1, 2) for name in POINTS}, smoothing)

    def as_bytes(self) -> dict[str, Any]:
        return {name: self[name].tobytes() for name in _TYPES}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._arrays:
            assert self._curve is not None
            points = self._curve.keyframe_points
            self._arrays[name] = np.empty((len(points), 2) if name in POINTS else len(points), _TYPES[name])
            points.foreach_get(name, self._arrays[name].ravel())
        return self._arrays[name]

    def __len__(self) -> int:
        return len(self["co"])

    @property
    def times(self) -> np.ndarray:
        return self["co"][:, 0]

    @property
    def values(self) -> np.ndarray:
        return self["co"][:, 1]

    def take(self, which: np.ndarray) -> "Keyframes":
        return Keyframes({name: self[name][which] for name in _TYPES}, self.smoothing)

    def copy(self, frames: Any = 0, values: Any = 0) -> "Keyframes":
        """With the keys and their handles moved by so many `frames` and `values`, numbers or arrays."""
        keys = self.take(np.arange(len(self)))
        for name in POINTS:
            keys[name][:, 0] += frames
            keys[name][:, 1] += values
        return keys

    def detached(self) -> "Keyframes":
        """Read everything now. In a long curve, attributes that all keys share then take no memory."""
        for name in _TYPES:
            array = self[name]
            if name not in POINTS and len(array) >= LONG_CURVE and (array == array[0]).all():
                self._arrays[name] = np.broadcast_to(array[0], array.shape)
        self._curve = None
        return self

    def slopes(self, handle: str, which: np.ndarray | int) -> np.ndarray:
        """The slopes of some keys' left or right handles; zero for a handle without length."""
        offset = self[handle][which].astype(np.float64) - self["co"][which]
        run, rise = offset.T
        return np.divide(rise, run, out=np.zeros(run.shape), where=run != 0)

    def checksum(self) -> int:
        """Changes when a key is added, removed or moved."""
        return zlib.crc32(self["co"].tobytes())

    def write_to(self, curve: FCurve, attributes: Iterable[str] = _TYPES) -> None:
        """Replace the curve's keys, without Blender's update, so that every handle stays as it is here."""
        if len(curve.sampled_points):
            curve.convert_to_keyframes(0, 1)
        points = curve.keyframe_points
        points.clear()
        if curve.auto_smoothing != self.smoothing:
            curve.auto_smoothing = self.smoothing
        points.add(len(self))
        self.overwrite(curve, attributes)
        if self.sampled:
            curve.convert_to_samples(round(self.times[0]), round(self.times[-1]) + 1)

    def overwrite(self, curve: FCurve, attributes: Iterable[str]) -> None:
        """For a curve with as many keys."""
        write = curve.keyframe_points.foreach_set
        for name in attributes:
            write(name, self[name].ravel())
        curve.id_data.update_tag()


@contextmanager
def swapped(changes: Iterable[tuple[FCurve, Keyframes, Keyframes]]) -> Iterator[None]:
    """For a while, each curve plays the second keys in place of the first, which it has now.

    Only what decides how keys play is written, because writing is most of the last check's cost.
    """
    with ExitStack() as stack:
        for curve, current, keys in changes:
            modes = keys["interpolation"]
            shaping = POINTS if (modes == BEZIER).any() else ["co"]
            names = list(_TYPES) if modes.max(initial=0) > BEZIER else ["interpolation", *shaping]
            if len(keys) != len(current) or keys.sampled or current.sampled:
                stack.callback(current.write_to, curve)
                keys.write_to(curve, names)
            else:
                if (modes == current["interpolation"]).all():
                    names.remove("interpolation")
                stack.callback(current.overwrite, curve, names)
                keys.overwrite(curve, names)
        yield


def is_muted(curve: FCurve) -> bool:
    return curve.mute or bool(curve.group and curve.group.mute)


def cycle_of(curve: Any) -> str:
    cycles = [found for found in curve.modifiers if found.type == "CYCLES" and not found.mute]
    modes = [mode for found in cycles[:1] for mode in (found.mode_after, found.mode_before)]
    return next((mode for mode in modes if mode != "NONE"), "")


def add_cycle(curve: Any, mode: str) -> None:
    cycles = curve.modifiers.new("CYCLES")
    cycles.mode_before = cycles.mode_after = mode


def evaluate(curve: FCurve, times: np.ndarray) -> np.ndarray:
    """What Blender plays, modifiers included."""
    if len(curve.keyframe_points) == 1 and curve.extrapolation == "CONSTANT" and not curve.modifiers:
        return np.full(len(times), curve.evaluate(0), np.float32)
    return np.fromiter(map(curve.evaluate, times.tolist()), np.float32, len(times))


def evaluate_keys(keys: Keyframes, times: np.ndarray, extrapolation: Any, cycle: str = "") -> np.ndarray:
    """What Blender would play with these keys on a curve of their own."""
    channels = new_channels("KeySpline Scratch")
    try:
        curve = channels.ensure_curve("location", 0)
        curve.extrapolation = extrapolation
        keys.write_to(curve)
        if cycle:
            add_cycle(curve, cycle)
        return evaluate(curve, times)
    finally:
        bpy.data.actions.remove(channels.action)


def spliced(source: Keyframes, parts: list[Keyframes]) -> Keyframes:
    """Each part starts and ends on keys of the source, and replaces what lies between them."""
    # Smoothing is a setting of the whole curve, and the keys outside the parts depend on it.
    for part in parts:
        if part.smoothing != source.smoothing:
            _freeze_handles(part, slice(None))
    keep = np.ones(len(source), bool)
    bounds = [np.searchsorted(source.times, part.times[[0, -1]]) for part in parts]
    for first, last in bounds:
        keep[first + 1 : last] = False
    result = source.take(np.flatnonzero(keep))
    position = np.cumsum(keep) - 1
    for part, (first, last) in zip(parts, bounds, strict=True):
        result["interpolation"][position[first]] = part["interpolation"][0]
        if last == len(source) - 1:
            result["interpolation"][-1] = part["interpolation"][-1]
        _join_at_key(result, position[first], part, 0, "handle_right", at_end=first == 0)
        _join_at_key(result, position[last], part, -1, "handle_left", at_end=last == len(source) - 1)
    return Keyframes.merged([result, *(part.take(np.arange(1, len(part) - 1)) for part in parts)])


def _freeze_handles(keys: Keyframes, which: slice | list[int]) -> None:
    """Automatic handles stay where they are from now on."""
    for name in HANDLE_TYPES:
        kinds = keys[name][which]
        keys[name][which] = np.where(np.isin(kinds, AUTOMATIC), ALIGNED, kinds)


def _join_at_key(result: Keyframes, key: int, part: Keyframes, end: int, inner: str, at_end: bool) -> None:
    """Give a bordering key the part's inner handle. Its outer one is frozen, so that nothing beyond moves."""
    if at_end:
        for name in (*POINTS, *HANDLE_TYPES):
            result[name][key] = part[name][end]
        return
    result[inner][key] = part[inner][end] + (result["co"][key] - part["co"][end])
    left, right = result.slopes("handle_left", key), result.slopes("handle_right", key)
    aligned = np.isclose(left, right, rtol=1e-5, atol=0)
    result["handle_left_type"][key] = result["handle_right_type"][key] = ALIGNED if aligned else FREE


def with_edits(source: Keyframes, edits: list[Edit], steps: list[Keyframes], free: bool = False) -> Keyframes:
    """With `free`, handles that Blender does not compute are Free, even where they line up."""
    if edits and edits[0].values_only:
        return _with_values(source, edits)
    parts = [_bezier_keyframes(edit.keys, source, free) for edit in edits]
    if edits and edits[0].key_range.whole:
        return parts[0]
    if len(steps) == 1 and len(steps[0]) == 1:
        return steps[0]
    return spliced(source, parts + steps)


def _with_values(source: Keyframes, edits: list[Edit]) -> Keyframes:
    """Move keys up or down. Their handles move along, and tilt by as much as the curve does there."""
    keys = source.copy()
    for edit in edits:
        at = _nearest_before(source, edit.keys.times)
        shift = edit.keys.values.astype(np.float32) - keys.values[at].astype(np.float64)
        tilt = np.gradient(shift, edit.keys.times)
        tilt[[0, -1]] *= edit.key_range.whole
        for name in ("handle_left", "handle_right"):
            keys[name][at, 1] += shift + tilt * (keys[name][at, 0] - keys.times[at])
        keys["co"][at, 1] = edit.keys.values
        # Blender would recalculate the automatic handles of a bordering key, and move what lies beyond it.
        _freeze_handles(keys, [key for key in at[[0, -1]] if 0 < key < len(keys) - 1])
    return keys


def step_keyframes(times: np.ndarray, values: np.ndarray, source: Keyframes) -> Keyframes:
    """Constant keys. Those that the source has already stay as they are."""
    keys = source.take(_nearest_before(source, times))
    keys = keys.copy(times.astype(np.float32) - keys.times, values.astype(np.float32) - keys.values)
    keys["interpolation"][:] = CONSTANT
    return keys


def _nearest_before(source: Keyframes, times: np.ndarray) -> np.ndarray:
    return source.times[1:].searchsorted(times.astype(np.float32), side="right")


def _bezier_keyframes(keys: BezierKeys, source: Keyframes, free_handles: bool) -> Keyframes:
    interpolation = LINEAR if isinstance(keys, LinearKeys) else BEZIER
    smoothing = "CONT_ACCEL" if keys.automatic.any() else source.smoothing
    result = Keyframes.through(keys.times, keys.values + 0.0, interpolation, smoothing)  # no minus zero
    slopes = {"handle_left": keys.slopes_in, "handle_right": keys.slopes_out}
    for name, times in zip(slopes, keys.handle_times, strict=True):
        # The value follows the rounded frame, which keeps the slope exact far from frame zero.
        result[name][:, 0] = times
        result[name][:, 1] = keys.values + slopes[name] * (result[name][:, 0] - keys.times)
    aligned = np.abs(keys.slopes_in - keys.slopes_out) <= 1e-9 * np.abs(keys.slopes_out)
    manual = FREE if free_handles else np.where(aligned, ALIGNED, FREE)
    kinds = np.where(keys.automatic, AUTO_CLAMPED if keys.is_clamped else AUTO, manual)
    result["handle_left_type"][:] = result["handle_right_type"][:] = kinds
    before = _nearest_before(source, keys.times)
    result["type"][:] = np.where(source.times[before] == result.times, source["type"][before], KEYFRAME)
    if keys.breakdown is not None:
        plain = result["type"] != EXTREME
        result["type"][plain] = np.where(keys.breakdown, BREAKDOWN, KEYFRAME)[plain]
    for name in SELECTION:
        result[name][:] = source["select_control_point"][before]
    return result
