"""From the separate fits of a rig's channel groups to the keys of the joint solve, and back."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..base.take import ABSENT, Take
from ..reduction.band import second_differences
from ..reduction.segments import END_SLOPE, START_SLOPE, Segments
from ..reduction.spans import Fit
from .group_fit import GroupFit
from .joint_keys import Blocks, JointKeys
from .joint_system import Priors
from .problem import Tolerances

# Values in one window, which bounds the memory, and its fewest samples. All curves get a key between windows.
WINDOW_VALUES, SHORTEST_WINDOW = 150_000, 256
# Empirical, on CMU takes. A curve at its loosest tolerance costs as much as this many residuals at their
# bound, which keeps a child from making up for its parents with motion that was never there.
VALUE_PRIOR = 4.0
# Halfway between two samples, a curve should stay within this many tolerances of a smooth arc.
OFFSET_SHARE = 0.5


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


class Window:
    """The fits of some groups between two borders, as joint keys with their priors.

    Each group has one block for each of its properties.
    """

    def __init__(self, take: Take, groups: list[GroupFit], first: int, last: int) -> None:
        self._take, self._samples = take, np.arange(first, last + 1)
        self._members: list[tuple[GroupFit, Fit, Segments, list[list[int]]]] = []
        for group in groups:
            if fit := group.fit:
                at = group.channels.samples
                pieces = fit.pieces[(at[fit.pieces.first] >= first) & (at[fit.pieces.last] <= last)]
                blocks: dict[object, list[int]] = {}
                for dimension, row in enumerate(group.channels.rows.tolist()):
                    blocks.setdefault(take.property_of[row], []).append(dimension)
                self._members += [(group, fit, pieces, list(blocks.values()))] * bool(len(pieces))

    def __bool__(self) -> bool:
        return bool(self._members)

    def keys(self, free_handles: bool) -> tuple[JointKeys, np.ndarray]:
        """With a mask (blocks, samples) of where the curves may follow a smooth arc between samples."""
        samples, sizes = self._samples, [len(block) for *_, blocks in self._members for block in blocks]
        rows = np.full((len(sizes), max(sizes)), ABSENT)
        may_key, smooth = np.zeros((2, len(rows), len(samples)), bool)
        held, end_slopes = np.zeros((*rows.shape, len(samples)), bool), np.full((2, *rows.shape), np.nan)
        member, is_unit, parts = np.zeros(len(rows), np.intp), np.zeros(len(rows), bool), list[tuple]()
        for number, (group, fit, pieces, blocks) in enumerate(self._members):
            track, inside = fit.track, slice(pieces.first[0], pieces.last[-1] + 1)
            at, holds = group.channels.samples - samples[0], np.zeros(track.values.shape, bool)
            holds[:, :-1] = fit.held
            numbers, (fixed, corner, required) = pieces.key_numbers(), _constraints(fit, pieces, holds)
            at_ends = [[inside.start == 0], [inside.stop == len(track.times)]]
            for block, dimensions in enumerate(blocks, len(parts)):
                real = slice(len(dimensions))
                member[block], rows[block, real] = number, group.channels.rows[dimensions]
                may_key[block, at[inside]] = True
                smooth[block, at[inside]] = True if track.smooth_at is None else track.smooth_at[inside]
                held[block][real, at[inside]] = holds[dimensions, inside]
                if track.end_slopes is not None:
                    end_slopes[:, block, real] = np.where(at_ends, track.end_slopes[:, dimensions], np.nan)
                is_unit[block] = any(set(unit) == set(dimensions) for unit in track.unit_groups)
                wide = np.zeros((len(numbers), 3, rows.shape[1]))
                wide_fixed = np.ones(wide.shape, bool)
                wide[..., real], wide_fixed[..., real] = numbers[..., dimensions], fixed[..., dimensions]
                parts.append(
                    (np.full(len(wide), block), at[pieces.key_samples], wide, wide_fixed, corner, required)
                )
        reference = self._take.values[rows[..., None], samples] * (rows != ABSENT)[..., None].astype(
            np.float64
        )
        times = self._take.times[samples]
        layout = Blocks(
            samples, times, rows, member, reference, may_key, held, is_unit, end_slopes, free_handles
        )
        if track.is_linear:
            steps = np.array([fit.track.rotation_step for _, fit, *_ in self._members])[member] * is_unit
            layout = replace(layout, is_linear=True, slerps=track.slerps, rotation_steps=steps)
        return JointKeys(layout, *map(np.concatenate, zip(*parts, strict=True))), smooth

    def store(self, keys: JointKeys) -> None:
        """Give each group the keys of its blocks."""
        starts = keys.block.searchsorted(np.arange(len(keys.blocks.rows) + 1))
        by_block = (slice(*pair) for pair in pairwise(starts))
        for group, fit, _, blocks in self._members:
            found = [next(by_block) for _ in blocks]
            at = group.channels.samples.searchsorted(self._samples[keys.sample[found[0]]])
            numbers = np.empty((len(at), 3, len(fit.track.values)))
            for dimensions, inside in zip(blocks, found, strict=True):
                numbers[..., dimensions] = keys.numbers[inside, :, : len(dimensions)]
            window, pieces = Segments.through(at[[0, -1]], numbers[[0, -1]]), Segments.through(at, numbers)
            group.fit = replace(fit, pieces=fit.pieces.replaced(window, pieces), has_step_slopes=True)


def _constraints(fit: Fit, pieces: Segments, held: np.ndarray) -> tuple[np.ndarray, ...]:
    """`fixed`, `corner` and `required` of JointKeys, from the ends of the fit's spans and its holds."""
    at, spans = pieces.key_samples, fit.spans
    leaving, arriving = spans.containing(at), spans.containing(at - 1)
    required = (spans.first[leaving] == at) | (spans.last[arriving] == at)
    slopes = np.stack([spans.ends[END_SLOPE, arriving], spans.ends[START_SLOPE, leaving]], axis=1)
    pinned = required[:, None, None] & ~np.isnan(slopes)
    before, after = held[:, at - 1].T, held[:, at].T
    fixed = np.stack(
        [before | pinned[:, 0], before | after | required[:, None], after | pinned[:, 1]], axis=1
    )
    return fixed, required & ~pinned.all(axis=(1, 2)), required


def priors_for(blocks: Blocks, smooth: np.ndarray, tolerances: Tolerances, scale: float) -> Priors:
    index, second = (blocks.rows[..., None], blocks.samples), np.zeros(blocks.reference.shape)
    if len(blocks.times) > 2:
        second[..., 1:-1] = second_differences(blocks.times, blocks.reference)
    following, smooth = np.roll(second, -1, axis=2), (smooth & np.roll(smooth, -1, axis=1))[:, None]
    # The smaller second difference, and none where they disagree: beside a cut, the chord is the best guess.
    least = np.minimum(np.abs(second), np.abs(following)) * smooth
    offsets = -np.sign(second) * least * (second * following > 0) / 8
    between = scale * tolerances.between[index]
    return Priors(
        VALUE_PRIOR / (scale * np.broadcast_to(tolerances.loosest, tolerances.between.shape)[index]) ** 2,
        offsets,
        (OFFSET_SHARE * between + least / 8) ** -2,
    )
