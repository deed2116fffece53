"""One F-curve as a source: which of its keys may be replaced, and what it evaluates to."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from bpy.types import FCurve

from ...core.base.arrays import stretches
from ...core.base.take import CLOSEST_KEYS, Curve, KeyRange, Take, spaced_out
from ...core.jobs.method import Method
from . import keyframes
from .keyframes import BEZIER, CONSTANT, LINEAR, POINTS, Keyframes, cycle_of, evaluate, evaluate_keys
from .versions import Channels

# Empirical: a key further than this share of the curve's range from its original is taken to be a filtered
# rotation, so the original cannot be spliced in there.
BORDER_SHARE = 0.1
# Empirical limits for detecting integer curves: from the first size on, float32 alone may make values
# whole; the second is the number of segments probed.
LARGEST_ROUNDED, ROUNDING_PROBES = 1e3, 8


@dataclass(eq=False)
class Source:
    channels: Channels
    curve: FCurve
    editable: bool
    selected_keys_only: bool
    cached_keys: Keyframes | None  # its keys as they were, unless they are too many to hold
    discrete: bool = False
    original: FCurve | None = None  # the kept dense curve to start from
    key_count: int = 0
    keys_in_scope: int = 0
    repeated_steps: int = 0
    steps: list[Keyframes] = field(default_factory=list)  # stepped key ranges, without repeated values

    def current(self) -> Keyframes:
        return self.cached_keys or Keyframes.of(self.curve)

    def start(self, current: Keyframes) -> Keyframes:
        """The keys to fit: the kept original if there is one, or else `current`.

        With only some keys selected, the original replaces only the selected key ranges.
        """
        if self.original is None:
            return current
        original, selected = Keyframes.of(self.original).copy(), current["select_control_point"]
        original["select_control_point"][:] = selected.any()
        if not self.selected_keys_only or selected.all():
            return original
        parts, allowed = [], BORDER_SHARE * np.ptp(original.values)
        for borders in current["co"][stretches(selected[1:] & selected[:-1])]:
            part = original.take((original.times >= borders[0, 0]) & (original.times <= borders[1, 0]))
            if len(part) > 1 and (np.abs(part["co"][[0, -1]] - borders) <= [0, allowed]).all():
                parts.append(part)
        return keyframes.spliced(current, parts)


class Reading(NamedTuple):
    """A take, with the F-curve behind each of its rows."""

    take: Take
    sources: list[Source]


def flaw_of(keys: Keyframes) -> str | None:
    """Why these keys cannot be read, if they cannot."""
    if not all(np.isfinite(keys[name]).all() for name in POINTS):
        return "a key is NaN or infinite"
    if (keys.times[1:] - keys.times[:-1] < CLOSEST_KEYS - 1e-3).any():
        return "keys are out of order or on the same frame"
    return None


def sample(source: Source, times: np.ndarray, marked: np.ndarray, method: Method) -> tuple[np.ndarray, Curve]:
    """The curve's values without its modifiers, and its description. Fills in the counts of `source`.

    The `marked` frames must be keys.
    """
    curve, keys, cycle = source.curve, source.start(source.current()), cycle_of(source.curve)
    key_samples, candidates = _key_samples(times.tobytes(), keys.times.tobytes())
    values, added = _values(source, keys, times)
    kept = candidates[np.isin(times[candidates], marked)] if len(marked) else candidates[:0]
    if method.keep_extremes:
        kept = np.append(kept, key_samples[keys["type"] == keyframes.EXTREME])
    selected = keys["select_control_point"] if source.selected_keys_only else np.ones(len(keys), bool)
    source.key_count, source.keys_in_scope = len(keys), int(selected.sum())

    # These masks are of the segments between keys.
    chosen, is_constant = selected[1:] & selected[:-1] & source.editable, keys["interpolation"] == CONSTANT
    stepped = is_constant[:-1] | (source.discrete or _rounds(curve, keys))
    if curve.extrapolation == "LINEAR" and len(chosen):
        # The slope beyond an end comes from that key and its neighbour, and would be lost in a step.
        chosen[[0, -1]] &= ~stepped[[0, -1]] | is_constant[[0, -1]]
    if cycle and len(chosen) and chosen[0] != chosen[-1]:
        # Blender computes automatic handles across the seam, so a change at one end would move the other.
        chosen[[0, -1]] &= keys["handle_left_type"][-1 if chosen[0] else 0] not in keyframes.AUTOMATIC
    for first, last in stretches(chosen & stepped):
        samples = _between(candidates, key_samples[first], key_samples[last])
        needed = np.append(True, np.diff(values[samples]) != 0) | np.isin(samples, kept)
        is_still = last - first == len(chosen) and needed.sum() == 1 and not cycle
        needed[-1] = not is_still
        if len(steps := samples[needed]) <= last - first:
            source.steps.append(keyframes.step_keyframes(times[steps], values[steps], keys))
            source.repeated_steps += int(last - first + 1 - len(steps))
    ranges = tuple(
        KeyRange(
            _between(candidates, key_samples[first], key_samples[last]),
            key_samples[first : last + 1],
            bool(last - first == len(chosen)),
            (_border_slope(curve, keys, first, -1), _border_slope(curve, keys, last, 1)),
            tuple(kept[(kept > key_samples[first]) & (kept < key_samples[last])].tolist()),
            _key_slopes(keys, first, last) if method.key_slopes else None,
        )
        for first, last in stretches(chosen & ~stepped)
    )
    action, extent = source.channels.action, (key_samples[0], key_samples[-1])
    return values, Curve(ranges, extent, cycle, action.use_cyclic and action.use_frame_range, added)


@lru_cache(8)
def _key_samples(take_times: bytes, key_times: bytes) -> tuple[np.ndarray, np.ndarray]:
    """The samples that are keys, and those that may become keys. Curves with the same keys share them."""
    times = np.frombuffer(take_times)
    keys = np.searchsorted(times, np.frombuffer(key_times, np.float32))
    between = np.arange(keys[0], keys[-1])
    frames = between[times[between] % 1 == 0]
    return keys, keys if len(between) < len(keys) else spaced_out(times, keys, frames)


def _values(source: Source, keys: Keyframes, times: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """What the keys play, and what the curve's modifiers add to that."""
    curve = source.curve
    modifiers = {modifier.type for modifier in curve.modifiers if not modifier.mute}
    if modifiers <= {"CYCLES"} and len(keys) == len(times) and not source.discrete:
        return keys.values, None
    if modifiers <= {"CYCLES"} and source.original is None:
        return evaluate(curve, times), None
    values = evaluate_keys(keys, times, curve.extrapolation)
    if not modifiers:
        return values, None
    added = evaluate(curve, times) - evaluate_keys(Keyframes.of(curve), times, curve.extrapolation)
    return values, added if added.any() else None


def _between(samples: np.ndarray, first: int, last: int) -> np.ndarray:
    return samples[np.searchsorted(samples, first) : np.searchsorted(samples, last) + 1]


def _rounds(curve: FCurve, keys: Keyframes) -> bool:
    """Whether Blender evaluates the curve to whole numbers, which shows even where it has no owner."""
    if (keys.values != np.rint(keys.values)).any() or len(curve.modifiers):
        return False
    changes = np.flatnonzero((np.diff(keys.values) != 0) & (keys["interpolation"][:-1] != CONSTANT))
    # An irrational share of the way, at which a float curve between whole numbers is not whole.
    probes = (keys.times[changes] + np.diff(keys.times)[changes] / np.pi)[:ROUNDING_PROBES]
    is_small = np.abs(keys.values).max() < LARGEST_ROUNDED
    return bool(len(probes) and is_small and not (evaluate(curve, probes) % 1).any())


def _border_slope(curve: FCurve, keys: Keyframes, key: int, side: int) -> float:
    """The slope that a key range must end with on one side (-1 or 1), or NaN if it is free."""
    outer, inner = ("handle_left", "handle_right")[::-side]
    modes = keys["interpolation"]
    if 0 <= key + side < len(keys):
        slope = float(keys.slopes(outer, key))
        is_aligned = np.isclose(slope, keys.slopes(inner, key), rtol=1e-3)
        return slope if is_aligned and modes[key - 1] == modes[key] == BEZIER else np.nan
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
