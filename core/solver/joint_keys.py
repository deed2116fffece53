"""The keys of many curves as flat arrays: the unknowns of the joint solve.

Curves come in blocks. A block is the curves of one property that share their key times.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.take import ABSENT
from ..reduction.segments import PIECE_ORDER, SLOPE_IN, SLOPE_OUT, VALUE, hermite_basis

# To join a loop's seam, a straight step may bend this many times as far as it may to align a handle.
# Empirical: that is just under the limit for pops.
SEAM_SLACK = 12


@dataclass(frozen=True, eq=False)
class Blocks:
    """What stays the same while keys are solved, added and removed. Arrays are padded to one width."""

    samples: np.ndarray  # of the take
    times: np.ndarray  # (samples,)
    rows: np.ndarray  # (blocks, dimensions): of the take, or ABSENT
    group: np.ndarray  # (blocks,): blocks of one group share their key times
    reference: np.ndarray  # (blocks, dimensions, samples)
    may_key: np.ndarray  # (blocks, samples)
    held: np.ndarray  # like reference: the step to the next sample is part of a hold
    is_unit: np.ndarray  # (blocks,): a quaternion, whose keys have unit length
    end_slopes: np.ndarray  # (2, blocks, dimensions): of a loop's seam, or of what lies beyond; else NaN
    free_handles: bool = False
    is_linear: bool = False  # every piece is straight; the two fields below apply only then
    slerps: bool = False
    rotation_steps: np.ndarray | None = None  # (blocks,): what a quaternion is rounded to, or zero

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
        return self.corner | self.opens_step | np.roll(self.opens_step, 1) | self.blocks.free_handles

    @property
    def count(self) -> int:
        """Of the keys on all curves."""
        return int((self.blocks.rows != ABSENT).sum(axis=1)[self.block].sum())

    def piece_at(self, block: np.ndarray, sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The piece that holds each sample, and whether there is one: a block may cover only some samples."""
        position = block * len(self.blocks.times) + sample
        key = self.position.searchsorted(position, side="right") - 1
        inside = (
            (self.block[key] == block)
            & (key >= 0)
            & (self.opens_piece[key] | (self.position[key] == position))
        )
        return np.where(self.opens_piece[key], key, np.maximum(key - 1, 0)), inside

    def spline_at(self, piece: np.ndarray, at: np.ndarray) -> np.ndarray:
        """The numbers (n, 3, dimensions) of keys at the times `at` that would not change these pieces."""
        times, end = self.blocks.times, piece + 1
        start = times[self.sample[piece]]
        length = times[self.sample[end]] - start
        ends = np.concatenate([self.numbers[piece, VALUE:], self.numbers[end, :SLOPE_OUT]], axis=1)
        u = (at - start) / length
        if self.blocks.is_linear:
            chord = (ends[:, -1] - ends[:, 0]) / length[:, None]
            return np.stack([chord, ends[:, 0] + chord * (at - start)[:, None], chord], axis=1)
        rise = 6 * u * (1 - u) / length
        slope_basis = np.array([-rise, (1 - u) * (1 - 3 * u), u * (3 * u - 2), rise])
        value = np.einsum("kn,nkd->nd", hermite_basis(u * length, length)[PIECE_ORDER], ends)
        slope = np.einsum("kn,nkd->nd", slope_basis, ends)
        return np.stack([slope, value, slope], axis=1)

    def with_keys_at(self, block: np.ndarray, sample: np.ndarray) -> "JointKeys":
        """With more keys inside its pieces. The curves stay as they are, apart from new straight steps."""
        blocks, no = self.blocks, np.zeros(len(block), bool)
        numbers = self.spline_at(self.piece_at(block, sample)[0], blocks.times[sample])
        fixed = (blocks.held[block, :, sample] | (blocks.rows[block] == ABSENT))[:, None].repeat(3, axis=1)
        added = (block, sample, numbers, fixed, no, no)
        keys = JointKeys(blocks, *map(np.concatenate, zip(self._arrays, added, strict=True)))
        return keys[np.argsort(keys.position, kind="stable")]

    def copy(self) -> "JointKeys":
        return replace(self, numbers=self.numbers.copy())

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
        if self.blocks.rotation_steps is not None:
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
        keys, times, steps = self.copy(), self.blocks.times, np.flatnonzero(self.opens_step)
        numbers, length = keys.numbers, (times[self.sample[steps + 1]] - times[self.sample[steps]])[:, None]
        chords = (numbers[steps + 1, VALUE] - numbers[steps, VALUE]) / length
        numbers[steps, SLOPE_OUT] = numbers[steps + 1, SLOPE_IN] = chords
        after_step = np.roll(self.opens_step, 1)
        share = np.where(after_step & self.opens_step, 0.5, after_step)[:, None]
        aligned = numbers[:, SLOPE_IN] * (1 - share) + numbers[:, SLOPE_OUT] * share
        # A slope that differs from the chord by d moves the middle of the step by d * length / 8.
        allowed = 8 * tolerances[self.block[steps], :, self.sample[steps]] / length
        is_inner = (
            self.opens_piece & np.roll(self.opens_piece, 1) & ~self.corner & (not self.blocks.free_handles)
        )
        is_end = ~(self.opens_piece & np.roll(self.opens_piece, 1)) & (not self.blocks.is_linear)
        for key, side, end in ((steps, SLOPE_OUT, 0), (steps + 1, SLOPE_IN, 1)):
            usable = is_inner[key, None] & (np.abs(aligned[key] - chords) <= allowed)
            # At a hold or an end, the handle is aligned only if it keeps the step between its two values.
            usable &= ~self.fixed[key, VALUE] | (aligned[key] * chords >= 0)
            numbers[key, side] = np.where(usable & (chords != 0), aligned[key], chords)
            joining = self.blocks.end_slopes[end, self.block[key]]
            joins = is_end[key, None] & (np.abs(joining - chords) <= SEAM_SLACK * allowed) & (chords != 0)
            numbers[key, side] = np.where(joins, joining, numbers[key, side])
        return keys

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.block, self.sample, self.numbers, self.fixed, self.corner, self.required
