"""The keys of an AnimationCurve: reading, evaluating and writing them.

A key's attributes describe the piece after it: its interpolation, the slope with which it leaves, and the
slope with which it arrives at the next key. Runs of keys share one set of attributes.
Automatic and TCB tangents follow ufbx, which found the FBX SDK's rules by experiment.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...core.base.keys import LinearKeys
from ...core.base.rotations import to_quaternions, turns_between
from ...core.base.take import Edit, Take
from ..clips import as_float32, bezier
from ..safety import LARGEST_VALUE, FileError, check_size
from .tree import FbxFile, Record

CONSTANT, LINEAR, CUBIC = 0x2, 0x4, 0x8
HOLDS_NEXT = 0x100  # of a constant piece
TCB, USER, BROKEN = 0x200, 0x400, 0x800
CLAMPED, TIME_INDEPENDENT, NO_OVERSHOOT = 0x1000, 0x2000, 0x4000  # of automatic tangents
WEIGHTED_OUT, WEIGHTED_IN = 0x1000000, 0x2000000
# Two weights of a third, each as 16 bits in ten-thousandths, in the place of one float.
THIRDS = np.array([3333, 3333], "<u2").view("<f4")[0]
# Halvings that find a time on a piece with weighted tangents, to float32's precision.
BISECTIONS = 26
# How far the two paths may part, as a share of the angle that the rotation may be off if no other is.
# Empirical: the joints of three CMU takes then keep their bound in Blender.
PATH_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class FbxKeys:
    ticks: np.ndarray  # (keys,), int64
    values: np.ndarray  # (keys,)
    flags: np.ndarray  # (keys,)
    attributes: np.ndarray  # (keys, 4), float32: two slopes per second, then packed weights and velocities
    second: int  # in ticks
    # How it goes on before and after its keys, as a letter and a number of repetitions; -1 is for ever.
    extrapolation: tuple[tuple[str, int], ...] = (("C", -1), ("C", -1))

    @classmethod
    def read(cls, file: FbxFile, record: Record, second: int) -> "FbxKeys":
        check_size("a curve", getattr(record.value("KeyTime"), "count", 0))
        ticks, values = file.array(record, "KeyTime", "i"), file.array(record, "KeyValueFloat")
        flags, runs = (file.array(record, name, "i") for name in ("KeyAttrFlags", "KeyAttrRefCount"))
        attributes = file.array(record, "KeyAttrDataFloat")
        if len(values) != len(ticks):
            raise FileError(f"a curve has {len(ticks):,} key times and {len(values):,} values")
        if not (np.abs(values) <= LARGEST_VALUE).all():
            raise FileError("a curve has a value that is not a finite number of a usable size")
        if (np.diff(ticks.astype(np.float64)) < 0).any() or (np.abs(ticks / 2.0**62) > 1).any():
            raise FileError("the key times of a curve are not in rising order, or are too large")
        is_whole = len(runs) == len(flags) == len(attributes) / 4 and ((runs >= 0) & (runs <= 2**31)).all()
        if not is_whole or runs.sum() < len(ticks) or (len(ticks) and attributes.itemsize != 4):
            raise FileError("the key attributes of a curve do not match its keys")
        run = np.cumsum(runs).searchsorted(np.arange(len(ticks)), side="right")
        flags, attributes = flags[run], attributes.astype("<f4").reshape(-1, 4)[run]
        # Assimp writes no interpolation, which all readers play as linear.
        flags = np.where(flags & (CONSTANT | CUBIC), flags, flags | LINEAR)
        if not (np.abs(attributes[flags & CUBIC > 0, :2]) <= LARGEST_VALUE).all():
            raise FileError("a curve has a slope that is not a finite number of a usable size")
        ends = [record.child(f"{end}-Extrapolation") for end in ("Pre", "Post")]
        modes = tuple((chr(end.value("Type", ord("C"))), int(end.value("Repetition", -1))) for end in ends)
        return cls(ticks.astype(np.int64), values.astype(np.float64), flags, attributes, second, modes)

    @classmethod
    def sampled(cls, seconds: np.ndarray, values: np.ndarray, second: int, steps: bool = False) -> "FbxKeys":
        """Linear keys on all samples, or with `steps` constant ones wherever the value changes."""
        at = np.unique([0, *np.flatnonzero(np.diff(values)) + 1, len(values) - 1]) if steps else slice(None)
        ticks = np.rint(seconds[at] * second).astype(np.int64)
        flags = np.full(len(ticks), CONSTANT if steps else LINEAR | USER)
        attributes = np.tile(np.array([0, 0, THIRDS, 0], "<f4"), (len(ticks), 1))
        return cls(ticks, as_float32(values[at]), flags, attributes, second)

    def with_slopes(self, slopes_in: np.ndarray, slopes_out: np.ndarray) -> "FbxKeys":
        """Cubic keys. The slopes are per second."""
        attributes = self.attributes.copy()
        attributes[:, 0], attributes[:-1, 1] = slopes_out, slopes_in[1:]
        is_broken = ~np.isclose(slopes_in, slopes_out, rtol=1e-5, atol=0)
        return replace(self, flags=CUBIC | USER | BROKEN * is_broken, attributes=attributes)

    def with_values(self, values: np.ndarray) -> "FbxKeys":
        """The keys move up or down, and given tangents tilt by as much as the curve does there."""
        stored, attributes = as_float32(values), self.attributes.copy()
        tilt = np.gradient(stored - self.values, self.seconds) * self._has(CUBIC) * self._has(USER)
        attributes[:, 0] += tilt
        attributes[:-1, 1] += tilt[1:]
        return replace(self, values=stored, attributes=attributes)

    def write(self, record: Record) -> None:
        rows = np.column_stack([self.flags, self.attributes.view("<i4")])
        starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
        record.put(Record.of("KeyTime", self.ticks.astype("<i8")))
        record.put(Record.of("KeyValueFloat", self.values.astype("<f4")))
        record.put(Record.of("KeyAttrFlags", self.flags[starts].astype("<i4")))
        record.put(Record.of("KeyAttrDataFloat", self.attributes[starts].ravel()))
        record.put(Record.of("KeyAttrRefCount", np.diff(starts, append=len(rows)).astype("<i4")))

    def __len__(self) -> int:
        return len(self.ticks)

    @cached_property
    def seconds(self) -> np.ndarray:
        return self.ticks / self.second

    @property
    def jumps(self) -> np.ndarray:
        """A mask of the pieces that step."""
        is_instant = np.diff(self.ticks) == 0
        return (~self._has(LINEAR | CUBIC)[:-1] | is_instant) & (np.diff(self.values) != 0)

    @property
    def is_cubic(self) -> bool:
        return bool(self._has(CUBIC)[:-1].any())

    @property
    def is_extrapolated(self) -> bool:
        return any(mode in "RMAK" and repetitions for mode, repetitions in self.extrapolation)

    def swing(self) -> float:
        """At least half of how far it gets from its first value."""
        lengths = np.diff(self.seconds) * self._has(CUBIC)[:-1]
        return float(max(np.ptp(self.values), np.abs(self._slopes * lengths).max(initial=0) / 3))

    def __call__(self, seconds: np.ndarray) -> np.ndarray:
        if len(self) < 2 or self.ticks[0] == self.ticks[-1]:
            return np.full(len(seconds), self.values[-1])
        first, last = self.seconds[[0, -1]]
        inside, added = np.clip(seconds, first, last), np.zeros(len(seconds))
        for end, (mode, repetitions) in zip((0, -1), self.extrapolation, strict=True):
            beyond = seconds > last if end else seconds < first
            if mode not in "RMAK" or not beyond.any():
                continue
            limit = repetitions if repetitions >= 0 and mode != "K" else np.inf
            cycles = np.minimum(np.abs(seconds[beyond] - self.seconds[end]) / (last - first), limit)
            started, direction = np.ceil(cycles), 1 if end else -1
            if mode == "K":
                added[beyond] = direction * cycles * (last - first) * self._slopes[end, end]
                continue
            phase = cycles - started + 1
            phase = np.where((mode == "M") & (started % 2 == 1), 1 - phase, phase)
            inside[beyond] = first + (last - first) * (phase if end else 1 - phase)
            added[beyond] = (mode == "A") * direction * started * (self.values[-1] - self.values[0])
        return self._inside(inside) + added

    def _inside(self, seconds: np.ndarray) -> np.ndarray:
        key = np.minimum(self.seconds.searchsorted(seconds, side="right") - 1, len(self) - 2)
        length, start, end = np.diff(self.seconds)[key], self.values[key], self.values[key + 1]
        share = np.divide(seconds - self.seconds[key], length, out=np.ones(len(key)), where=length > 0)
        held = np.where((share == 1) | (self._has(HOLDS_NEXT)[key] & (share > 0)), end, start)
        result = np.where(self._has(LINEAR)[key], start + share * (end - start), held)
        if not self.is_cubic:
            return result
        (leaving, arriving), t = self._weights[:, key], share
        if self._has(WEIGHTED_OUT | WEIGHTED_IN).any():
            t = np.full(len(key), 0.5)
            for halving in range(2, BISECTIONS):
                t += np.sign(share - bezier(0, leaving, 1 - arriving, 1, t)) * 0.5**halving
            t = np.where(share % 1 == 0, share, t)
        rises = self._slopes[:, key] * self._weights[:, key] * length
        cubic = bezier(start, start + rises[0], end - rises[1], end, t)
        return np.where(self._has(CUBIC)[key], cubic, result)

    def _has(self, flag: int) -> np.ndarray:
        return self.flags & flag > 0

    @cached_property
    def _weights(self) -> np.ndarray:
        """(2, pieces): the lengths of each piece's two handles, as shares of it."""
        packed = self.attributes[:-1].copy().view("<u2")[:, 4:6].T / 1e4
        return np.where([self._has(WEIGHTED_OUT)[:-1], self._has(WEIGHTED_IN)[:-1]], packed, 1 / 3)

    @cached_property
    def _slopes(self) -> np.ndarray:
        """(2, pieces): with which each piece leaves and arrives, per second."""
        if len(self) < 2:
            return np.empty((2, 0))
        lengths, rises = np.maximum(np.diff(self.seconds), 1 / self.second), np.diff(self.values)
        chords = rises / lengths
        before, after = np.append(chords[0], chords), np.append(chords, chords[-1])
        left, right = np.append(0, lengths), np.append(lengths, 0)
        is_cubic, is_tcb = self._has(CUBIC), self._has(CUBIC) & self._has(TCB)
        given = np.where(is_cubic, self.attributes[:, :2].T, 0).astype(np.float64)

        # Automatic tangents (2, keys), out and in. In the place of each, the file has a bias in percent.
        biases = np.array([given[0], -np.append(0, (given[1] * ~is_tcb)[:-1])]) / 100
        biases[:, 0], biases[:, -1] = biases[0, 0], biases[1, -1]
        secant = (before * left + after * right) / (left + right)
        blended = (secant + (before * right + after * left) / (left + right)) / 2
        pull = np.where(biases > 0, after, before) - blended
        way = np.sign(np.where(np.abs(pull) > 1e-5, pull, biases))
        beyond = 40 * way * np.maximum(np.abs(biases) - 5, 0) ** 2
        automatic = np.where(self._has(TIME_INDEPENDENT), secant, blended + np.abs(biases) * pull + beyond)
        automatic[:, self._has(CLAMPED) & (before * after == 0)] = 0
        # No handle may reach beyond the value of the next key. The end keys are then flat.
        handles = np.maximum([np.append(np.inf, self._weights[1]), np.append(self._weights[0], np.inf)], 1e-9)
        limit = np.maximum((np.sign(automatic)[:, None] * [before, after] / handles).min(axis=1), 0)
        automatic = np.where(self._has(NO_OVERSHOOT), automatic.clip(-limit, limit), automatic)

        tension, continuity, bias = np.nan_to_num(np.where(is_tcb, self.attributes[:, :3].T, 0)).astype(float)
        shares = np.array([left > 0, right > 0]) / np.where(left * right > 0, 2, 1)
        toward, away = (1 - tension) * shares * [(1 + bias) * before, (1 - bias) * after]
        tcb_in, tcb_out = (toward + away + sign * continuity * (toward - away) for sign in (-1, 1))

        leaving = np.where(is_tcb, tcb_out, np.where(self._has(USER), given[0], automatic[0]))[:-1]
        is_given = self._has(USER) | ~is_cubic
        arriving = np.where(is_tcb[1:], tcb_in[1:], np.where(is_given[1:], given[1, :-1], automatic[1, 1:]))
        return np.where(is_cubic[:-1], [leaving, arriving], chords * self._has(LINEAR)[:-1])


def split_wide_turns(take: Take, edits: list[Edit], tolerances: np.ndarray) -> list[Edit]:
    """With more keys on the same straight pieces. `tolerances` is (curves, samples).

    Blender and three.js turn Euler keys into quaternions and blend those, which is another path.
    """
    by_row = {edit.row: edit for edit in edits}
    for prop in (prop for prop in take.properties if prop.is_rotation):
        found = [by_row.get(row) for row in prop.keyed.tolist()]
        if not all(edit and isinstance(edit.keys, LinearKeys) for edit in found):
            continue
        samples = found[0].key_range.samples
        times, limits = take.times[samples], PATH_SHARE * tolerances[prop.keyed][:, samples].min(axis=0)
        angles = np.tile(prop.defaults[:, None], len(times))
        angles[prop.rows >= 0] = [edit.keys(times) for edit in found]
        key_times = np.hstack([times[[0, -1]], *(edit.keys.times for edit in found)])
        keys = old = np.flatnonzero(np.isin(times, key_times))
        true = to_quaternions(prop.kind, angles)
        while True:
            blended = np.array([np.interp(times, times[keys], row[keys]) for row in true])
            blended = to_quaternions("QUATERNION", blended)
            off = np.flatnonzero(np.linalg.norm(turns_between(true, blended), axis=0) > limits)
            if not len(after := keys.searchsorted(np.setdiff1d(off, keys))):
                break
            keys = np.union1d(keys, (keys[after - 1] + keys[after]) // 2)
        for edit in found:
            at = np.union1d(edit.keys.times, times[np.setdiff1d(keys, old)])
            by_row[edit.row] = replace(edit, keys=LinearKeys.through(at, edit.keys(at)))
    return list(by_row.values())
