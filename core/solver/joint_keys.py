"""The keys of many curves as flat arrays: the unknowns of the joint solve.

Curves come in blocks. A block is the curves of one property that share their key times.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.keys import BezierKeys, LinearKeys
from ..base.take import ABSENT, Take
from ..reduction.reducer import Fit
from ..reduction.segments import END_SLOPE, SLOPE_IN, SLOPE_OUT, START_SLOPE, VALUE, Segments
from ..reduction.track import Style
from .group_fit import GroupFit

# Values in one window, which bounds the memory, and its fewest samples. All curves get a key between windows.
WINDOW_VALUES, SHORTEST_WINDOW = 150_000, 256
# To join a loop's seam, a straight step may bend this many times as far as it may to align a handle.
# Empirical: that is just under the limit for pops.
SEAM_SLACK = 12


@dataclass(frozen=True, eq=False)
class Blocks:
    """What stays the same while keys are solved, added and removed. Arrays are padded to one width."""

    samples: np.ndarray  # of the take
    times: np.ndarray  # (samples,)
    style: Style
    reference: np.ndarray  # (blocks, dimensions, samples)
    rows: np.ndarray  # (blocks, dimensions): of the take, or ABSENT
    group: np.ndarray  # (blocks,): blocks of one group share their key times
    may_key: np.ndarray  # (blocks, samples)
    held: np.ndarray  # like reference: the step to the next sample is part of a hold
    end_slopes: np.ndarray  # (blocks, 2, dimensions): of a loop's seam, or of what lies beyond; else NaN
    is_unit: np.ndarray  # (blocks,): a quaternion, whose keys have unit length
    rotation_steps: np.ndarray  # (blocks,): what a quaternion is rounded to, or zero

    @property
    def is_linear(self) -> bool:
        return self.style.handles == "LINEAR"

    def gather(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Its curves on some of its samples, out of values for the whole take."""
        return values[self.rows[..., None], self.samples[samples]] * (self.rows != ABSENT)[..., None]

    @cached_property
    def rank(self) -> np.ndarray:
        """Counts the samples that may be keys."""
        return self.may_key.cumsum(axis=1)


@dataclass(frozen=True, eq=False)
class JointKeys:
    """Sorted by block, then by sample. Piece k goes from key k to key k + 1."""

    blocks: Blocks
    block: np.ndarray  # (keys,)
    sample: np.ndarray  # (keys,): an index into the blocks' samples
    numbers: np.ndarray  # (keys, 3, dimensions); a solve changes them in place
    fixed: np.ndarray  # like numbers
    corner: np.ndarray  # (keys,): its two slopes may differ
    required: np.ndarray  # (keys,): it may not be removed

    def __len__(self) -> int:
        return len(self.block)

    def __getitem__(self, which: np.ndarray) -> "JointKeys":
        return JointKeys(self.blocks, *(array[which] for array in self._arrays))

    @cached_property
    def position(self) -> np.ndarray:
        """Block and sample in one rising number."""
        return self.block * len(self.blocks.times) + self.sample

    @cached_property
    def opens_piece(self) -> np.ndarray:
        return np.append(self.block[1:] == self.block[:-1], False)

    @cached_property
    def opens_step(self) -> np.ndarray:
        """Which keys begin a straight piece with no sample inside, or any piece among linear keys."""
        if self.blocks.is_linear:
            return self.opens_piece
        rank = self.blocks.rank.take(self.position)
        return self.opens_piece & (np.roll(rank, -1) - rank == 1)

    @cached_property
    def broken(self) -> np.ndarray:
        return self.corner | self.opens_step | np.roll(self.opens_step, 1) | self.blocks.style.breaks_keys

    @property
    def count(self) -> int:
        """Of the keys on all curves."""
        return int((self.blocks.rows != ABSENT).sum(axis=1)[self.block].sum())

    def piece_at(self, block: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The piece that holds each sample, and whether there is one: a block may cover only some samples."""
        position = block * len(self.blocks.times) + sample
        key = self.position.searchsorted(position, side="right") - 1
        inside = (self.block[key] == block) & (key >= 0)
        inside &= self.opens_piece[key] | (self.position[key] == position)
        return np.where(self.opens_piece[key], key, np.maximum(key - 1, 0)), inside

    def evaluate(self, block: np.ndarray, at: np.ndarray, order: int = 0) -> np.ndarray:
        """The curves (..., dimensions) of some blocks at times within their keys, or a derivative."""
        # With the blocks laid end to end in time, they are one curve.
        period, (slopes_in, values, slopes_out) = 2 * np.ptp(self.blocks.times), self.numbers.swapaxes(0, 1)
        times = self.block * period + self.blocks.times[self.sample]
        if self.blocks.is_linear:
            return LinearKeys.through(times, values)(block * period + at, order)
        keys = BezierKeys(times, values, slopes_in, slopes_out, np.zeros(len(self), bool))
        return keys(block * period + at, order)

    def with_keys_at(self, block: np.ndarray, sample: np.ndarray) -> "JointKeys":
        """With more keys inside its pieces. The curves stay as they are, apart from new straight steps."""
        blocks, no = self.blocks, np.zeros(len(block), bool)
        numbers = np.stack([self.evaluate(block, blocks.times[sample], order) for order in (1, 0, 1)], axis=1)
        fixed = (blocks.held[block, :, sample] | (blocks.rows[block] == ABSENT))[:, None].repeat(3, axis=1)
        added = (block, sample, numbers, fixed, no, no)
        keys = JointKeys(blocks, *map(np.concatenate, zip(self._arrays, added, strict=True)))
        return keys[np.argsort(keys.position, kind="stable")]

    def normalise(self) -> None:
        """Give quaternion keys unit length. Scaling value and slope together hardly changes the rotation."""
        keys = np.flatnonzero(self.blocks.is_unit[self.block])
        numbers, free = self.numbers[keys], ~self.fixed[keys]
        squares = numbers[:, VALUE] ** 2
        moving = (squares * free[:, VALUE]).sum(axis=1)
        wanted = 1 - squares.sum(axis=1) + moving
        # Where the free components are all near zero, the fixed ones have the length already.
        factor = np.sqrt(np.where(np.minimum(moving, wanted) > 0.01, wanted / np.maximum(moving, 0.01), 1))
        self.numbers[keys] = np.where(free, numbers * factor[:, None, None], numbers)
        steps = self.blocks.rotation_steps[self.block, None]
        keys = np.flatnonzero(steps)
        self.numbers[keys, VALUE] = np.rint(self.numbers[keys, VALUE] / steps[keys]) * steps[keys]

    def stop_at_holds(self) -> None:
        """Keep a curve that eases into or out of a hold on its reference's side of the held value.

        A cubic stays within its Bezier control points, so it is enough to clamp those.
        """
        blocks, numbers = self.blocks, self.numbers
        after = blocks.held[self.block, :, self.sample] & self.opens_piece[:, None]
        before = np.roll(after, 1, axis=0)
        for side, boundary in ((1, before & ~after), (-1, after & ~before)):
            hold, dimension = boundary.nonzero()
            key = (hold + side) % len(self)
            block, rest = self.block[hold], numbers[hold, VALUE, dimension]
            beside = (self.sample[hold] + side).clip(0, len(blocks.times) - 1)
            sign = np.sign(blocks.reference[block, dimension, beside] - rest)
            eases = (self.block[key] == block) & ~self.fixed[key, VALUE, dimension]
            eases &= sign * (blocks.reference[block, dimension, self.sample[key]] - rest) > 0
            hold, key, dimension, rest, sign = (array[eases] for array in (hold, key, dimension, rest, sign))
            height = np.maximum(sign * (numbers[key, VALUE, dimension] - rest), 0)
            numbers[key, VALUE, dimension] = rest + sign * height
            steepest = 3 * height / np.abs(blocks.times[self.sample[key]] - blocks.times[self.sample[hold]])
            facing = VALUE - side
            slope = side * sign * np.minimum(side * sign * numbers[key, facing, dimension], steepest)
            numbers[key, facing, dimension] = slope
            aligned = ~self.broken[key]
            numbers[key[aligned], VALUE + side, dimension[aligned]] = slope[aligned]

    def with_step_slopes(self, tolerances: np.ndarray) -> "JointKeys":
        """With slopes for straight pieces: their chords, or aligned handles that are nearly the same.

        `tolerances` (blocks, dimensions, samples) are how far each handle may move the middle of its piece.
        """
        numbers, times, steps = self.numbers.copy(), self.blocks.times, np.flatnonzero(self.opens_step)
        length = (times[self.sample[steps + 1]] - times[self.sample[steps]])[:, None]
        chords = (numbers[steps + 1, VALUE] - numbers[steps, VALUE]) / length
        numbers[steps, SLOPE_OUT] = numbers[steps + 1, SLOPE_IN] = chords
        after_step = np.roll(self.opens_step, 1)
        share = np.where(after_step & self.opens_step, 0.5, after_step)[:, None]
        aligned = numbers[:, SLOPE_IN] * (1 - share) + numbers[:, SLOPE_OUT] * share
        # A slope that differs from the chord by d moves the middle of the step by d * length / 8.
        allowed = 8 * tolerances[self.block[steps], :, self.sample[steps]] / length
        is_inner = self.opens_piece & np.roll(self.opens_piece, 1)
        may_align = is_inner & ~self.corner & (not self.blocks.style.breaks_keys)
        for key, side, end in ((steps, SLOPE_OUT, 0), (steps + 1, SLOPE_IN, 1)):
            usable = may_align[key, None] & (np.abs(aligned[key] - chords) <= allowed)
            # At a hold or an end, the handle is aligned only if it keeps the step between its two values.
            usable &= ~self.fixed[key, VALUE] | (aligned[key] * chords >= 0)
            numbers[key, side] = np.where(usable & (chords != 0), aligned[key], chords)
            joining = self.blocks.end_slopes[self.block[key], end]
            joins = ~is_inner[key, None] & (np.abs(joining - chords) <= SEAM_SLACK * allowed) & (chords != 0)
            numbers[key, side] = np.where(joins, joining, numbers[key, side])
        return replace(self, numbers=numbers)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.block, self.sample, self.numbers, self.fixed, self.corner, self.required


def window_borders(groups: list[GroupFit], samples: int) -> np.ndarray:
    """The samples at which a long take is cut into windows, with its two ends."""
    curves, may_key = sum(len(group.channels.rows) for group in groups), np.zeros(samples, np.intp)
    windows = -(-samples // max(SHORTEST_WINDOW, WINDOW_VALUES // max(curves, 1)))
    borders = np.linspace(0, samples - 1, windows + 1).astype(np.intp)
    # No window solves a piece that crosses a border, so borders move to where most groups can have a key.
    for group in groups:
        may_key[group.channels.samples] += 1
    nearby = borders[1:-1, None] + np.arange(SHORTEST_WINDOW // 8)
    borders[1:-1] += may_key[nearby].argmax(axis=1)
    return borders


def gather_keys(take: Take, groups: list[GroupFit], samples: np.ndarray, style: Style) -> JointKeys | None:
    """The pieces of the groups' fits that lie within consecutive samples, or None if there are none."""
    members = []
    for number, group in enumerate(groups):
        by_property = defaultdict(list)
        for dimension, row in enumerate(group.channels.rows.tolist()):
            by_property[take.property_of[row]].append(dimension)
        members += [(number, dimensions) for dimensions in by_property.values()]
    width = max(len(dimensions) for _, dimensions in members)

    blocks, keys = list[tuple](), list[tuple]()
    for number, dimensions in members:
        fit, channels = groups[number].fit, groups[number].channels
        assert fit and fit.held is not None
        track, at = fit.track, channels.samples - samples[0]
        pieces = fit.pieces[(at[fit.pieces.first] >= 0) & (at[fit.pieces.last] < len(samples))]
        if not pieces:
            continue
        padded, real = np.resize(dimensions, width), np.arange(width) < len(dimensions)
        inside = np.arange(pieces.first[0], pieces.last[-1] + 1)
        may_key = np.zeros(len(samples), bool)
        may_key[at[inside]] = True
        holds, held = np.zeros((width, len(track.times)), bool), np.zeros((width, len(samples)), bool)
        holds[:, :-1] = fit.held[padded] & real[:, None]
        held[:, at[inside]] = holds[:, inside]
        at_ends = np.c_[[inside[0] == 0, inside[-1] == len(track.times) - 1]] & real
        end_slopes = np.where(at_ends, track.end_slopes[:, padded], np.nan)
        is_unit = any(set(unit) == set(dimensions) for unit in track.unit_groups)
        rows = np.where(real, channels.rows[padded], ABSENT)
        blocks.append((rows, number, may_key, held, end_slopes, is_unit, is_unit * track.rotation_step))

        numbers, (pinned, required) = pieces.key_numbers()[..., padded] * real, _pins(fit, pieces.key_samples)
        before, after = holds[:, pieces.key_samples - 1].T, holds[:, pieces.key_samples].T
        fixed = pinned[..., padded] | np.stack([before, before | after, after], axis=1) | ~real
        corner, block = required & ~pinned.all(axis=(1, 2)), np.full(len(numbers), len(keys))
        keys.append((block, at[pieces.key_samples], numbers, fixed, corner, required))
    if not keys:
        return None
    rows, *others = map(np.array, zip(*blocks, strict=True))
    reference = take.values[rows[..., None], samples] * (rows != ABSENT)[..., None].astype(np.float64)
    layout = Blocks(samples, take.times[samples], style, reference, rows, *others)
    return JointKeys(layout, *map(np.concatenate, zip(*keys, strict=True)))


def _pins(fit: Fit, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which numbers (keys, 3, dimensions) of the keys on some samples a span pins, and which keys end one."""
    spans = fit.spans
    leaving, arriving = spans.containing(samples), spans.containing(samples - 1)
    required = (spans.first[leaving] == samples) | (spans.last[arriving] == samples)
    pinned = required[:, None, None].repeat(3, axis=1).repeat(spans.ends.shape[2], axis=2)
    pinned[:, SLOPE_IN] &= ~np.isnan(spans.ends[END_SLOPE, arriving])
    pinned[:, SLOPE_OUT] &= ~np.isnan(spans.ends[START_SLOPE, leaving])
    return pinned, required


def store_keys(keys: JointKeys, groups: list[GroupFit]) -> None:
    """The reverse of `gather_keys`: put the keys in place of those that the groups have on their samples."""
    blocks = keys.blocks
    for number in np.unique(blocks.group):
        group, mine = groups[number], keys[blocks.group[keys.block] == number]
        assert group.fit
        rows = blocks.rows[blocks.group == number]
        count = len(mine) // len(rows)
        # A group's curves are in the order of their properties, as its blocks are.
        numbers = np.concatenate(np.split(mine.numbers, len(rows)), axis=2)[..., rows.ravel() != ABSENT]
        at = group.channels.samples.searchsorted(blocks.samples[mine.sample[:count]])
        window, pieces = Segments.through(at[[0, -1]], numbers[[0, -1]]), Segments.through(at, numbers)
        group.fit = replace(group.fit, pieces=group.fit.pieces.replaced(window, pieces))
