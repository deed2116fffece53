"""An F-curve's keys as arrays, with everything needed to put them back exactly."""

import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve

from .versions import new_channels

CONSTANT, LINEAR, BEZIER = range(3)
FREE, AUTO, VECTOR, ALIGNED, AUTO_CLAMPED = range(5)
KEYFRAME, EXTREME, BREAKDOWN = range(3)

POINTS = ("co", "handle_left", "handle_right")
SELECTION = ("select_control_point", "select_left_handle", "select_right_handle")
_TYPES: dict[str, Any] = {
    **dict.fromkeys(("interpolation", "handle_left_type", "handle_right_type", "type", "easing"), np.int32),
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
        return cls(
            arrays | {"co": points, "handle_left": points - offset, "handle_right": points + offset},
            smoothing,
        )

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
        return np.divide(
            offset[..., 1], offset[..., 0], out=np.zeros(offset.shape[:-1]), where=offset[..., 0] != 0
        )

    def checksum(self) -> int:
        """Changes when a key is added, removed or moved."""
        return zlib.crc32(np.ascontiguousarray(self["co"]).tobytes())

    def write_to(self, curve: FCurve) -> None:
        """Replace the curve's keys, without Blender's update, so that every handle stays as it is here."""
        self._write(curve, _TYPES)

    def swap_in(self, curve: FCurve, current: "Keyframes") -> Callable[[], None]:
        """Make a curve that has the `current` keys play these, and give the function that undoes it.

        Only what decides how keys play is written, because writing is most of the last check's cost.
        """
        modes = self["interpolation"]
        shaping = ("handle_left", "handle_right") if (modes == BEZIER).any() else ()
        names = list(_TYPES) if modes.max(initial=0) > BEZIER else ["co", "interpolation", *shaping]
        if len(self) != len(current) or self.sampled or current.sampled:
            self._write(curve, names)
            return lambda: current.write_to(curve)
        if (modes == current["interpolation"]).all():
            names.remove("interpolation")
        self._overwrite(curve, names)
        return lambda: current._overwrite(curve, names)

    def _write(self, curve: FCurve, attributes: Iterable[str]) -> None:
        if len(curve.sampled_points):
            curve.convert_to_keyframes(0, 1)
        points = curve.keyframe_points
        points.clear()
        if curve.auto_smoothing != self.smoothing:
            curve.auto_smoothing = self.smoothing
        points.add(len(self))
        self._overwrite(curve, attributes)
        if self.sampled:
            curve.convert_to_samples(round(self.times[0]), round(self.times[-1]) + 1)

    def _overwrite(self, curve: FCurve, attributes: Iterable[str]) -> None:
        for name in attributes:
            curve.keyframe_points.foreach_set(name, np.ascontiguousarray(self[name]).ravel())
        curve.id_data.update_tag()


def write_samples(curve: FCurve, times: np.ndarray, values: np.ndarray) -> None:
    """Give a new curve linear keys, and nothing that they do not need in order to play."""
    count = 1 if (values == values[0]).all() else len(times)
    points = curve.keyframe_points
    points.add(count)
    points.foreach_set("co", np.stack([times[:count], values[:count]], axis=1).astype(np.float32).ravel())
    points.foreach_set("interpolation", np.full(count, LINEAR, np.int32))


def evaluate(curve: FCurve, times: np.ndarray) -> np.ndarray:
    """What Blender plays, modifiers included."""
    return np.fromiter(map(curve.evaluate, times.tolist()), np.float32, len(times))


@contextmanager
def scratch_curve(keys: Keyframes, extrapolation: Any) -> Iterator[FCurve]:
    """These keys on a curve of their own, without modifiers."""
    channels = new_channels("KeySpline Scratch")
    try:
        curve = channels.ensure_curve("location", 0)
        curve.extrapolation = extrapolation
        keys.write_to(curve)
        yield curve
    finally:
        bpy.data.actions.remove(channels.action)
