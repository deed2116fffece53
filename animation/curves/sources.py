"""F-curves as sources: which keys may be replaced, what they evaluate to, and writing new ones."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from bpy.types import FCurve

from ...core.base.arrays import stretches
from ...core.base.report import Notes
from ...core.base.take import CLOSEST_KEYS, DENSE_GAP, Curve, Edit, KeyRange, Take, spaced_out
from ...core.jobs.method import Method
from . import keyframes, originals
from .keyframes import BEZIER, CONSTANT, LINEAR, POINTS, Keyframes, evaluate, evaluate_keys, with_edits
from .transaction import Transaction
from .versions import Channels

# Empirical: a key further than this share of the curve's range from its original is taken to be a filtered
# rotation, so the original cannot be spliced in there.
BORDER_SHARE = 0.1
# Empirical limits for detecting integer curves: from the first size on, float32 alone may make values
# whole; the second is the number of segments probed.
LARGEST_ROUNDED, ROUNDING_PROBES = 1e3, 8
# A run that removes no more than this share of its keys has saved almost nothing.
LEAST_SAVED_SHARE = 0.02

UNSELECTED = "no curve has three selected keys in a row. Select a longer run of keys"
STEPPED = (
    "the keys are Constant, and their steps have new values. "
    "If they are samples of a smooth motion, set Key > Interpolation Mode to Linear first"
)
SPARSE = "the keys are already few. A larger tolerance may remove some"
NOISY = (
    "the tolerance is below the noise or detail in the curves. "
    "Raise it, or remove the noise with Clean Capture"
)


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


Plan = dict[Source, list[Edit]]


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
    curve, keys, cycle = source.curve, source.start(source.current()), keyframes.cycle_of(source.curve)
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


class Writer:
    """Edits can be written again, or taken back."""

    def __init__(self, transaction: Transaction, free_handles: bool) -> None:
        self._transaction, self._free_handles = transaction, free_handles
        self.backups: dict[Source, Keyframes] = {}
        self._written: dict[Source, Keyframes] = {}

    @cached_property
    def kept(self) -> list[originals.Pair]:
        """Read this before writing, which makes them look edited."""
        return originals.unedited_in_file()

    def write(self, plan: Plan, *, steps: bool = True) -> None:
        """Curves that have no edits get the keys that they started from, less repeated `steps`."""
        for source, edits in plan.items():
            if edits or (steps and source.steps):
                keys = with_edits(self._start(source), edits, source.steps, self._free_handles)
                keys.write_to(source.curve)
                self._written[source] = keys
            elif source.original or source in self.backups:
                self._written.pop(source, None)
                self._start(source).write_to(source.curve)
        self._keep_ranges(plan)

    def old_keys(self, wanted: Callable[[Source], bool] = bool) -> AbstractContextManager[None]:
        """For a while, give the wanted curves that were written the keys that they started from."""
        sources = filter(wanted, self._written)
        return keyframes.swapped((at.curve, self._written[at], self._start(at)) for at in sources)

    def other_keys(self, plan: Plan) -> AbstractContextManager[None]:
        """For a while, give the curves that were written these edits instead."""
        return keyframes.swapped(
            (source.curve, self._written[source], with_edits(self._start(source), plan[source], source.steps))
            for source in filter(plan.get, self._written)
        )

    @contextmanager
    def first_keys(self, wanted: Callable[[Channels], bool] = bool) -> Iterator[None]:
        """Like `old_keys`, but a curve whose original an earlier run kept plays that."""
        pairs = [pair for pair in self.kept if wanted(pair.channels)]
        kept = {pair.curve for pair in pairs}
        with self.old_keys(lambda at: wanted(at.channels) and at.curve not in kept), originals.played(pairs):
            yield

    def _start(self, source: Source) -> Keyframes:
        if source not in self.backups:
            backup = self.backups[source] = source.current().detached()
            self._transaction.on_rollback(lambda: backup.write_to(source.curve))
        return source.start(self.backups[source])

    def _keep_ranges(self, plan: Plan) -> None:
        """Give a one-key curve a second key if its slot's frame range would otherwise shrink."""
        still = [each for each in plan if each in self.backups and len(each.curve.keyframe_points) == 1]
        ends = {source: float(self.backups[source].times[-1]) for source in reversed(still)}
        last = {source.channels: (source, ends[source]) for source in sorted(ends, key=ends.__getitem__)}
        for channels, (source, end) in last.items():
            if all(other.range()[1] < end for other in channels.curves()):
                keys = Keyframes.of(source.curve).take(np.array([0, 0]))
                thirds = np.array([[-1, 1]]).T * (end - keys.times[0]) / 3
                keys["co"][1, 0] = end
                keys["handle_left"][:, 0], keys["handle_right"][:, 0] = keys.times + thirds
                keys.write_to(source.curve)
                self._written[source] = keys


def explain_no_saving(plan: Plan, saved: int, method: Method, notes: Notes) -> None:
    """Add a note if a run was in vain. The reason that applies to the most keys is given."""
    if saved > LEAST_SAVED_SHARE * sum(source.keys_in_scope for source in plan):
        return
    # Without a bound, new keys may be the point even where they are no fewer.
    if not method.is_bounded and any(plan.values()):
        return
    reason = _reason(list(plan))
    if method.is_bounded or reason in (UNSELECTED, STEPPED):
        outcome = "nothing was changed" if method.keeps_key_times else "nothing was saved"
        notes.add(f"{'almost ' * (saved > 0)}{outcome}: {reason}")
    elif not (method.keeps_key_times or notes.lines()):
        notes.add("nothing was saved: the keys are already as few as these settings ask for")


def _reason(sources: list[Source]) -> str:
    weights = dict.fromkeys((SPARSE, UNSELECTED, STEPPED, NOISY), 0)
    for source in sources:
        keys = source.current()
        chosen = keys["select_control_point"] | (not source.selected_keys_only)
        # A key can go only if both of its neighbours are in the run too.
        inner = np.flatnonzero(chosen[:-2] & chosen[1:-1] & chosen[2:]) + 1
        if not len(inner):
            weights[UNSELECTED if len(keys) > 2 and not chosen.all() else SPARSE] += 1
        elif not source.discrete and np.mean(keys["interpolation"][inner] == CONSTANT) > 0.5:
            weights[STEPPED] += len(inner)
        else:
            is_dense = np.mean(np.diff(keys.times)[inner]) <= DENSE_GAP and not source.discrete
            weights[NOISY if is_dense else SPARSE] += len(inner)
    return max(weights, key=weights.__getitem__)
