"""The keys that an editable curve must have, and a first fit through chosen keys."""

from typing import NamedTuple

import numpy as np

from ..masks import stretches
from ..metrics.base import Metric
from ..reduction.fit import Fit
from ..reduction.segments import Segments
from ..solver.group_fit import GroupFit

# Sizes are in tolerances, and contrasts are against the larger of the steps before and after. All are
# empirical: marker swaps in the CMU takes are smoothed over, and their T-poses are cuts.
# A jump is a cut from any of these sizes and contrasts on, if it moves at least this share of the rig.
CUTS, CUT_SHARE = ((15, 10), (100, 4)), 0.4
# In a smaller part of the rig it must reach this size and contrast,
LONE_CUT = (300, 30)
# and on a frame that is cut anyway, only this.
JOINING_CUT = (3, 2)
# A limb holds if none of its curves changes at all for this many steps. Less may be a few dropped frames.
SHORTEST_HOLD = 8


class Anchors(NamedTuple):
    """Indices into a group's own samples."""

    samples: np.ndarray
    cuts: np.ndarray  # the sample before each
    holds: np.ndarray  # (holds, 2): the first and last sample of each


def find_anchors(groups: list[GroupFit], metrics: list[Metric]) -> list[Anchors]:
    """Each group's ends, kept samples, cuts and holds."""
    steps = [np.abs(np.diff(group.track.values)) / group.widths[:, 1:] for group in groups]
    lengths = [np.diff(group.track.times) for group in groups]
    jumping = np.zeros(metrics[0].take.values.shape, bool)
    for group, sizes, length in zip(groups, steps, lengths, strict=True):
        jumping[group.channels.rows[:, None], group.channels.samples[:-1]] = np.any(
            [_jumps(sizes, length, *cut) for cut in CUTS], axis=0
        )
    at = np.flatnonzero(jumping.any(axis=0))
    in_cut = np.zeros_like(jumping)
    for metric in sorted(metrics, key=lambda metric: metric.sees_rig):
        moved = (metric.moves.T @ jumping[np.ix_(metric.rows, at)]).mean(axis=0)
        in_cut[np.ix_(metric.rows, at)] = moved >= CUT_SHARE if metric.sees_rig else moved > 0
    found = []
    for group, sizes, length in zip(groups, steps, lengths, strict=True):
        joins = in_cut[group.channels.rows[:, None], group.channels.samples[:-1]] & _jumps(
            sizes, length, *JOINING_CUT
        )
        cuts = np.flatnonzero((joins | _jumps(sizes, length, *LONE_CUT)).any(axis=0))
        holds = stretches(~sizes.any(axis=0))
        holds = holds[holds[:, 1] - holds[:, 0] >= SHORTEST_HOLD]
        samples = np.concatenate([[0, sizes.shape[1]], group.track.kept, cuts, cuts + 1, holds.ravel()])
        found.append(Anchors(np.unique(samples.astype(np.intp)), cuts, holds))
    return found


def _jumps(steps: np.ndarray, lengths: np.ndarray, size: float, contrast: float) -> np.ndarray:
    speeds = np.pad(steps.max(axis=0) / lengths, 1)
    return steps > np.maximum(size, contrast * lengths * np.maximum(speeds[:-2], speeds[2:]))


def fit_through(group: GroupFit, anchors: Anchors, columns: np.ndarray) -> Fit:
    """Keys on the reference at the anchors and at some samples of the take, for a solve to start from."""
    track, at = group.track, anchors.samples
    values, count = track.values.astype(np.float64), len(track.times)
    held = np.zeros((len(values), count - 1), bool)
    for first, last in anchors.holds:
        held[:, first:last] = True
    keys = np.union1d(at, group.channels.samples.searchsorted(columns))
    slopes = np.zeros_like(values)
    slopes[:, keys] = np.gradient(values[:, keys], track.times[keys], axis=1)
    pinned = np.gradient(values, track.times, axis=1)
    pinned[:, anchors.holds.ravel()] = slopes[:, anchors.holds.ravel()] = 0
    pinned[:, [0, -1]] = np.nan if track.end_slopes is None else track.end_slopes.T
    pinned[:, np.append(anchors.cuts, anchors.cuts + 1)] = np.nan
    slopes[:, at] = np.where(np.isnan(pinned), slopes, pinned)[:, at]
    slopes[:, np.append(anchors.cuts, anchors.cuts + 1)] = 0

    def segments(keys: np.ndarray, tangents: np.ndarray) -> Segments:
        first, last = keys[:-1], keys[1:]
        ends = [
            np.where(held[:, first], 0, tangents[:, first]),
            values[:, first],
            values[:, last],
            np.where(held[:, first], 0, tangents[:, last]),
        ]
        return Segments(first, last, np.array(ends).transpose(0, 2, 1))

    return Fit(track, held, segments(at, pinned), segments(keys, slopes), has_step_slopes=True)


def flat_fit(group: GroupFit) -> Fit:
    """One key for a curve that hardly moves. It has more where an end differs, or must join something."""
    track, last = group.track, len(group.track.times) - 1
    values = track.values.astype(np.float64)
    level = np.median(values, axis=1)
    differs = (np.abs(values[:, [0, -1]] - level[:, None]) > group.widths[:, [0, -1]]).any(axis=0)
    keys = np.unique([0, last, 1 * differs[0], last - differs[1], *track.kept]).astype(np.intp)
    levels = np.tile(level, (len(keys), 1))
    for end in (0, -1):
        if differs[end] or not group.channels.whole:
            levels[end] = values[:, end]
    pieces = Segments(
        keys[:-1], keys[1:], np.array([0 * levels[1:], levels[:-1], levels[1:], 0 * levels[1:]])
    )
    is_still = track.standalone and not differs.any() and not len(track.kept)
    return Fit(
        track, None if is_still else np.zeros((len(values), last), bool), pieces, pieces, has_step_slopes=True
    )
