"""Fit the channel groups of a rig together: from their separate fits to joint keys, and back."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ..base.progress import Work, within
from ..base.take import ABSENT, Take
from ..reduction.band import second_differences
from ..reduction.segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, Segments
from ..reduction.spans import Fit
from .group_fit import GroupFit
from .joint_keys import SLOPE_IN, SLOPE_OUT, VALUE, Blocks, JointKeys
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


def fit_jointly(
    take: Take,
    groups: list[GroupFit],
    borders: np.ndarray,
    solve: Callable[[JointKeys, Priors], Work[JointKeys]],
    tolerances: Tolerances,
    scale: float = 1.0,
    *,
    straight_steps: bool = True,
    free_handles: bool = False,
) -> Work[None]:
    """Replace the groups' fits with what `solve` makes of them, window by window."""
    windows = len(borders) - 1
    for number, (first, last) in enumerate(pairwise(borders)):
        members = [member for group in groups if (member := _Member.of(take, group, first, last))]
        if members:
            keys = _joint_keys(take, members, np.arange(first, last + 1), straight_steps, free_handles)
            priors = _priors(keys.blocks, members, tolerances, scale)
            keys = yield from within(solve(keys, priors), number / windows, (number + 1) / windows)
            for index, member in enumerate(members):
                member.take_back(keys, index)


class _Member:
    """The pieces of one group that lie in one window."""

    def __init__(self, take: Take, group: GroupFit, fit: Fit, pieces: Segments, origin: int) -> None:
        self.group, self.fit, self.pieces = group, fit, pieces
        self.inside = slice(pieces.first[0], pieces.last[-1] + 1)  # of the group's samples
        self.samples = group.channels.samples - origin  # the group's, counted in the window
        by_property: dict[object, list[int]] = {}
        for dimension, row in enumerate(group.channels.rows.tolist()):
            by_property.setdefault(take.property_of[row], []).append(dimension)
        self.blocks = list(by_property.values())

    @classmethod
    def of(cls, take: Take, group: GroupFit, first: int, last: int) -> "_Member | None":
        fit, samples = group.fit, group.channels.samples
        if fit is None:
            return None
        pieces = fit.pieces[(samples[fit.pieces.first] >= first) & (samples[fit.pieces.last] <= last)]
        return cls(take, group, fit, pieces, first) if len(pieces) else None

    def keys(self) -> tuple[np.ndarray, ...]:
        """The arrays of JointKeys from `sample` on, for all of the group's dimensions."""
        pieces, spans = self.pieces, self.fit.spans
        at, ends = pieces.key_samples, pieces.ends
        numbers = np.zeros((len(at), 3, ends.shape[2]))
        numbers[:-1, VALUE], numbers[-1, VALUE] = ends[START_VALUE], ends[END_VALUE, -1]
        numbers[:-1, SLOPE_OUT], numbers[1:, SLOPE_IN] = ends[START_SLOPE], ends[END_SLOPE]
        leaving, arriving = spans.containing(at), spans.containing(at - 1)
        required = (spans.first[leaving] == at) | (spans.last[arriving] == at)
        pinned = required[:, None, None] & ~np.isnan(
            np.stack([spans.ends[END_SLOPE, arriving], spans.ends[START_SLOPE, leaving]], axis=1)
        )
        held = self.held()
        fixed = np.zeros(numbers.shape, bool)
        fixed[:, SLOPE_IN], fixed[:, SLOPE_OUT] = held[:, at - 1].T, held[:, at].T
        fixed[:, VALUE] = fixed[:, SLOPE_IN] | fixed[:, SLOPE_OUT] | required[:, None]
        fixed[:, ::2] |= pinned
        corner = required & ~pinned.all(axis=(1, 2))
        return self.samples[at], numbers, fixed, corner, required

    def end_slopes(self) -> np.ndarray:
        """(2, dimensions): the track's, at those of its ends that lie in the window."""
        track = self.fit.track
        if track.end_slopes is None:
            return np.full((2, len(track.values)), np.nan)
        in_window = [[self.inside.start == 0], [self.inside.stop == len(track.times)]]
        return np.where(in_window, track.end_slopes, np.nan)

    def held(self) -> np.ndarray:
        """(dimensions, the group's samples)"""
        held = np.zeros(self.fit.track.values.shape, bool)
        held[:, :-1] = self.fit.held
        return held

    def take_back(self, keys: JointKeys, index: int) -> None:
        """Give the group the keys of its blocks."""
        fit, blocks = self.fit, np.flatnonzero(keys.blocks.group == index)
        start, stop = keys.block.searchsorted([blocks[0], blocks[-1] + 1])
        by_block = keys.numbers[start:stop].reshape(len(blocks), -1, *keys.numbers.shape[1:])
        at = self.samples.searchsorted(keys.sample[start : start + by_block.shape[1]])
        numbers = np.empty((len(at), 3, len(fit.track.values)))
        for dimensions, found in zip(self.blocks, by_block, strict=True):
            numbers[..., dimensions] = found[..., : len(dimensions)]
        ends = np.array(
            [numbers[:-1, SLOPE_OUT], numbers[:-1, VALUE], numbers[1:, VALUE], numbers[1:, SLOPE_IN]]
        )
        pieces = Segments(at[:-1], at[1:], ends)
        window = Segments(at[:1], at[-1:], ends[:, :1])
        self.group.fit = replace(fit, pieces=fit.pieces.replaced(window, pieces), has_step_slopes=True)


def _joint_keys(
    take: Take, members: list[_Member], samples: np.ndarray, straight_steps: bool, free_handles: bool
) -> JointKeys:
    layout = [(index, dimensions) for index, member in enumerate(members) for dimensions in member.blocks]
    width = max(len(dimensions) for _, dimensions in layout)
    rows = np.full((len(layout), width), ABSENT)
    may_key, held = np.zeros((len(layout), len(samples)), bool), np.zeros((*rows.shape, len(samples)), bool)
    is_unit, parts, found = np.zeros(len(layout), bool), [], [member.keys() for member in members]
    end_slopes = np.full((2, *rows.shape), np.nan)
    for block, (index, dimensions) in enumerate(layout):
        member, (sample, numbers, fixed, corner, required) = members[index], found[index]
        rows[block, : len(dimensions)] = member.group.channels.rows[dimensions]
        may_key[block, member.samples[member.inside]] = True
        held[block][: len(dimensions), member.samples[member.inside]] = member.held()[
            dimensions, member.inside
        ]
        end_slopes[:, block, : len(dimensions)] = member.end_slopes()[:, dimensions]
        is_unit[block] = any(set(unit) == set(dimensions) for unit in member.fit.track.unit_groups)
        padded, padded_fixed = np.zeros((len(sample), 3, width)), np.ones((len(sample), 3, width), bool)
        padded[..., : len(dimensions)], padded_fixed[..., : len(dimensions)] = (
            numbers[..., dimensions],
            fixed[..., dimensions],
        )
        parts.append((np.full(len(sample), block), sample, padded, padded_fixed, corner, required))
    reference = take.values[rows[..., None], samples] * (rows != ABSENT)[..., None].astype(np.float64)
    group = np.array([index for index, _ in layout])
    blocks = Blocks(
        samples,
        take.times[samples],
        rows,
        group,
        reference,
        may_key,
        held,
        is_unit,
        end_slopes,
        straight_steps,
        free_handles,
    )
    if (track := members[0].fit.track).is_linear:
        steps = np.array([member.fit.track.rotation_step for member in members])[group] * is_unit
        blocks = replace(blocks, is_linear=True, slerps=track.slerps, rotation_steps=steps)
    return JointKeys(blocks, *map(np.concatenate, zip(*parts, strict=True)))


def _priors(blocks: Blocks, members: list[_Member], tolerances: Tolerances, scale: float) -> Priors:
    index = (blocks.rows[..., None], blocks.samples)
    smooth = np.zeros(blocks.may_key.shape, bool)
    for block, number in enumerate(blocks.group):
        member = members[number]
        smooth_at = member.fit.track.smooth_at
        smooth[block, member.samples[member.inside]] = True if smooth_at is None else smooth_at[member.inside]
    second = np.zeros(blocks.reference.shape)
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
