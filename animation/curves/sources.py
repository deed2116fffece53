"""One F-curve as a source: which of its keys may be replaced, and what it evaluates to."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from bpy.types import FCurve

from ...core.base.arrays import stretches
from ...core.base.take import CLOSEST_KEYS, Curve, KeyRange, spaced_out
from .keyframes import (
    AUTO,
    AUTO_CLAMPED,
    BEZIER,
    CONSTANT,
    EXTREME,
    LINEAR,
    Keyframes,
    evaluate,
    scratch_curve,
)
from .splicing import spliced, step_keyframes
from .versions import Channels

# Empirical: a key further than this share of the curve's range from its original is taken to be a renotated
# rotation, so the original cannot be spliced in there.
BORDER_SHARE = 0.1
# Empirical limits for detecting integer curves: from the first size on, float32 alone may make values
# whole; the second is the number of segments probed.
LARGEST_ROUNDED, ROUNDING_PROBES = 1e3, 8

# By a curve's key times: the samples of a take that are keys, and those that may become keys.
Layouts = dict[bytes, tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class ReadOptions:
    """Which keys may be replaced, and what else the method needs to know of them."""

    selected_keys_only: bool = False
    keep_extremes: bool = False
    key_slopes: bool = False


@dataclass(eq=False)
class Source:
    channels: Channels
    curve: FCurve
    editable: bool
    cached_keys: Keyframes | None  # its keys as they were, unless they are too many to hold
    discrete: bool = False
    original: FCurve | None = None  # the kept dense curve to start from
    key_count: int = 0
    keys_in_scope: int = 0
    repeated_steps: int = 0
    steps: list[Keyframes] = field(default_factory=list)  # stepped key ranges, without repeated values

    def current(self) -> Keyframes:
        return self.cached_keys or Keyframes.of(self.curve)

    def keyframes(self, current: Keyframes, selected_keys_only: bool) -> Keyframes:
        """The keys to fit: the kept original if there is one, or else `current`.

        With only some keys selected, the original replaces only the selected key ranges.
        """
        if self.original is None:
            return current
        original = Keyframes.of(self.original).detached()
        selected = current["select_control_point"]
        if not selected_keys_only or selected.all():
            whole = original.take(np.arange(len(original)))
            whole["select_control_point"][:] = selected.any()
            return whole
        parts = []
        for first, last in stretches(selected[1:] & selected[:-1]):
            inside = (original.times >= current.times[first]) & (original.times <= current.times[last])
            part = original.take(np.flatnonzero(inside))
            if len(part) > 1 and _borders_match(
                part, current.take(np.array([first, last])), np.ptp(original.values)
            ):
                part["select_control_point"][:] = True
                parts.append(part)
        return spliced(current, parts)


def _borders_match(part: Keyframes, borders: Keyframes, extent: float) -> bool:
    same_times = (part.times[[0, -1]] == borders.times).all()
    return bool(same_times and np.abs(part.values[[0, -1]] - borders.values).max() <= BORDER_SHARE * extent)


def flaw_of(keys: Keyframes) -> str | None:
    """Why these keys cannot be read, if they cannot."""
    if not all(np.isfinite(keys[name]).all() for name in ("co", "handle_left", "handle_right")):
        return "a key is NaN or infinite"
    if (keys.times[1:] - keys.times[:-1] < CLOSEST_KEYS - 1e-3).any():
        return "keys are out of order or on the same frame"
    return None


def cycle_of(curve: Any) -> str:
    for modifier in curve.modifiers:
        if modifier.type == "CYCLES" and not modifier.mute:
            modes = [mode for mode in (modifier.mode_after, modifier.mode_before) if mode != "NONE"]
            return modes[0] if modes else ""
    return ""


class CurveSampler:
    """Samples curves on the times of one take. Curves with the same key times share their index arrays."""

    def __init__(self, times: np.ndarray, options: ReadOptions, layouts: Layouts) -> None:
        """`layouts` is a cache for these times, and no others."""
        self._times, self._options, self._layouts = times, options, layouts

    def sample(self, source: Source, keys: Keyframes, kept_frames: np.ndarray) -> tuple[np.ndarray, Curve]:
        """The curve's values without its modifiers, and its description. Fills in the counts of `source`."""
        key_samples, candidates = self._layout(keys.times)
        values, added = self._values(source, keys, key_samples)
        chosen = np.full(max(len(keys) - 1, 0), source.editable)
        if self._options.selected_keys_only:
            chosen &= keys["select_control_point"][1:] & keys["select_control_point"][:-1]
        kept = (
            candidates[np.isin(self._times[candidates], kept_frames)] if len(kept_frames) else candidates[:0]
        )
        if self._options.keep_extremes:
            kept = np.append(kept, key_samples[keys["type"] == EXTREME])

        discrete = source.discrete or _rounds(source.curve, keys)
        stepped = np.ones_like(chosen) if discrete else keys["interpolation"][:-1] == CONSTANT
        if source.curve.extrapolation == "LINEAR" and len(chosen):
            # The slope beyond an end comes from that key and its neighbour, and would be lost in a step.
            chosen[[0, -1]] &= ~stepped[[0, -1]] | (keys["interpolation"][[0, -1]] == CONSTANT)
        if cycle_of(source.curve) and len(chosen) and chosen[0] != chosen[-1]:
            # Blender computes automatic handles across the seam, so a change at one end would move the other.
            other_end = -1 if chosen[0] else 0
            chosen[[0, -1]] &= keys["handle_left_type"][other_end] not in (AUTO, AUTO_CLAMPED)
        source.key_count = len(keys)
        source.keys_in_scope = (
            int(keys["select_control_point"].sum()) if self._options.selected_keys_only else len(keys)
        )
        for first, last in stretches(chosen & stepped):
            samples = _between(candidates, key_samples[first], key_samples[last])
            needed = np.append(True, np.diff(values[samples]) != 0) | np.isin(samples, kept)
            is_still = last - first == len(chosen) and needed.sum() == 1 and not cycle_of(source.curve)
            needed[-1] = not is_still
            if needed.sum() <= last - first:
                source.steps.append(
                    step_keyframes(self._times[samples[needed]], values[samples[needed]], keys)
                )
                source.repeated_steps += int(last - first + 1 - needed.sum())
        ranges = tuple(
            KeyRange(
                _between(candidates, key_samples[first], key_samples[last]),
                key_samples[first : last + 1],
                bool(last - first == len(chosen)),
                (_border_slope(source.curve, keys, first, -1), _border_slope(source.curve, keys, last, 1)),
                tuple(kept[(kept > key_samples[first]) & (kept < key_samples[last])].tolist()),
                _key_slopes(keys, first, last) if self._options.key_slopes else None,
            )
            for first, last in stretches(chosen & ~stepped)
        )
        action = source.channels.action
        return values, Curve(
            ranges,
            (key_samples[0], key_samples[-1]),
            cycle_of(source.curve),
            action.use_cyclic and action.use_frame_range,
            added,
        )

    def _layout(self, key_times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        label = key_times.tobytes()
        if label not in self._layouts:
            key_samples = candidates = np.searchsorted(self._times, key_times)
            between = np.arange(key_samples[0], key_samples[-1])
            if len(between) >= len(key_samples):
                candidates = spaced_out(self._times, key_samples, between[self._times[between] % 1 == 0])
            self._layouts[label] = key_samples, candidates
        return self._layouts[label]

    def _values(
        self, source: Source, keys: Keyframes, key_samples: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None]:
        curve, times = source.curve, self._times
        modified = any(modifier.type != "CYCLES" and not modifier.mute for modifier in curve.modifiers)
        if len(key_samples) == len(times) and not modified and not source.discrete:
            return keys.values, None
        if not modified and source.original is None:
            return evaluate(curve, times), None
        with scratch_curve(keys, curve.extrapolation) as scratch:
            values = evaluate(scratch, times)
        if not any(not modifier.mute for modifier in curve.modifiers):
            return values, None
        with scratch_curve(Keyframes.of(curve), curve.extrapolation) as scratch:
            added = evaluate(curve, times) - evaluate(scratch, times)
        return values, added if added.any() else None


def _between(samples: np.ndarray, first: int, last: int) -> np.ndarray:
    return samples[np.searchsorted(samples, first) : np.searchsorted(samples, last) + 1]


def _rounds(curve: FCurve, keys: Keyframes) -> bool:
    """Whether Blender evaluates the curve to whole numbers, which shows even where it has no owner."""
    if (keys.values != np.rint(keys.values)).any() or len(curve.modifiers):
        return False
    changes = np.flatnonzero((np.diff(keys.values) != 0) & (keys["interpolation"][:-1] != CONSTANT))[
        :ROUNDING_PROBES
    ]
    # An irrational share of the way, at which a float curve between whole numbers is not whole.
    probes = keys.times[changes] + np.diff(keys.times)[changes] / np.pi
    return (
        bool(len(probes))
        and np.abs(keys.values).max() < LARGEST_ROUNDED
        and not (evaluate(curve, probes) % 1).any()
    )


def _border_slope(curve: FCurve, keys: Keyframes, key: int, side: int) -> float:
    """The slope that a key range must end with on one side (-1 or 1), or NaN if it is free."""
    outer, inner = ("handle_left", "handle_right")[::-side]
    modes = keys["interpolation"]
    if 0 <= key + side < len(keys):
        slope = float(keys.slopes(outer, key))
        smooth = modes[key - 1] == modes[key] == BEZIER and np.isclose(
            slope, keys.slopes(inner, key), rtol=1e-3
        )
        return slope if smooth else np.nan
    if curve.extrapolation != "LINEAR":
        return np.nan
    if modes[key] == LINEAR:
        run, rise = keys["co"][key].astype(np.float64) - keys["co"][key - side]
        return rise / run
    return 0.0 if modes[key] == CONSTANT else float(keys.slopes(outer, key))


def _key_slopes(keys: Keyframes, first: int, last: int) -> np.ndarray:
    which = np.arange(first, last + 1)
    slopes = (keys.slopes("handle_left", which) + keys.slopes("handle_right", which)) / 2
    return np.where(keys["interpolation"][which] == BEZIER, slopes, np.nan)
