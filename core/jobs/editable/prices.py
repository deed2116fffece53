"""Set the prices at which a take's limbs choose their key columns."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter1d, minimum_filter1d

from ...base.arrays import stretches
from ...base.progress import Work, within
from ...base.settings import EditableSettings
from ...metrics.base import Metric
from ...reduction.segments import Segments
from ...reduction.spans import Fit
from ...solver.group_fit import GroupFit
from ...solver.problem import Problem
from .columns import Limbs, choose_columns, segment_costs, slide_columns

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
# All numbers here are empirical, on CMU takes at 30 and 120 fps, with Euler angles and with quaternions.
# A typical segment with this RMS residual costs as much as a key.
KEY_ERROR = 10.7
# In the choice of columns, a curve's weight grows by these powers of the number of bones that it moves, and
# (for squared errors) of how much tighter a contact holds it.
PARTS_POWER, CONTACT_EMPHASIS = 0.1, 0.5
# With this weight, a take gets as many columns with quaternions as with Euler angles.
QUATERNION_WEIGHT = 1.12
# A key costs this much less where a foot lands or leaves, and where the limb is at an extreme.
CONTACT_DISCOUNT, EXTREME_DISCOUNT = 0.3, 0.25
# The automatic gap is a twentieth of a second, or this share of the typical gap if more, within limits.
GAP_SECONDS, GAP_SHARE, SMALLEST_GAP, LARGEST_GAP = 1 / 20, 0.45, 2, 6
# For that typical gap, speed counts only to this power: glitches are fast, and get keys close together.
GAP_POWER = 0.3
# The first guess at the frames between two keys, and how often it is improved.
FIRST_SPACING, SPACING_STEPS = 12.0, 2
# Steps in the search for the price that gives the detail asked for.
DETAIL_STEPS = 7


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


def columns_for(
    problem: Problem,
    groups: list[GroupFit],
    anchors: list[Anchors],
    borders: np.ndarray,
    settings: EditableSettings,
    emphasis: np.ndarray,
) -> Work[list[np.ndarray]]:
    """For each group, the samples of the take that get keys besides its anchors.

    `emphasis` (groups, samples) multiplies squared errors.
    """
    take = problem.prepared.take
    frames = np.flatnonzero(take.times % 1 == 0)
    if len(frames) < 3:
        return [frames[:0]] * len(groups)
    middles = (take.times[frames[1:]] + take.times[frames[:-1]]) / 2
    forced, open_ = np.zeros((2, len(groups), len(frames)), bool)
    for number, (group, found) in enumerate(zip(groups, anchors, strict=True)):
        nearest = middles.searchsorted(group.track.times[found.samples])
        forced[number, nearest], open_[number, nearest[0] : nearest[-1]] = True, True
        for first, last in middles.searchsorted(group.track.times[found.holds]):
            open_[number, first:last] = False
    open_ &= ~forced
    windows = [
        slice(first, last + 1)
        for first, last in pairwise(np.unique(middles.searchsorted(take.times[borders])))
    ]
    limbs = [_limbs(problem, groups, frames[window], forced[:, window], emphasis) for window in windows]
    costs, speeds = [], np.zeros(forced.shape)
    for number, (window, part) in enumerate(zip(windows, limbs, strict=True)):
        # Forced keys include the cuts, which are not speed.
        beside_forced = binary_dilation(forced[:, window], np.ones((1, 7), bool))
        speeds[:, window] = _speeds(part.curves, part.limb) * ~beside_forced
        start, end = (0.7 * (number + step) / len(windows) for step in (0, 1))
        costs.append((yield from within(segment_costs(part), start, end)))

    def choose(price: float, gap: int) -> np.ndarray:
        keyed = np.zeros(forced.shape, bool)
        for window, cost in zip(windows, costs, strict=True):
            keyed[:, window] = choose_columns(cost, price, gap)
        return keyed

    # The true frame rate is unknown, so errors are summed per typical segment, which is found by iteration.
    least_gap = max(SMALLEST_GAP, int(np.ceil(take.fps * GAP_SECONDS - 1e-3)))
    keyed = choose(1 / (KEY_ERROR**2 * FIRST_SPACING), least_gap)
    for _ in range(SPACING_STEPS):
        price = 1 / (KEY_ERROR**2 * _typical_spacing(keyed, speeds))
        gap = max(least_gap, min(round(GAP_SHARE * _typical_spacing(keyed, speeds**GAP_POWER)), LARGEST_GAP))
        keyed = choose(price, gap)
        yield 0.75
    chosen_gap = settings.min_gap or max(SMALLEST_GAP, round(gap / max(1, settings.detail)))
    if settings.detail == 1 and chosen_gap != gap:
        keyed = choose(price, chosen_gap)
    wanted = (keyed & open_).sum() * settings.detail + len(groups) * (settings.detail - 1)
    if settings.detail != 1:
        # The error of a cubic falls as up to the fourth power of the keys, and it is squared.
        low, high = sorted([0.0, 9 * np.log(settings.detail)])
        usual_price = price
        for step in range(DETAIL_STEPS):
            price = usual_price * np.exp((low + high) / 2)
            keyed = choose(price, chosen_gap)
            low, high = (
                ((low + high) / 2, high) if (keyed & open_).sum() < wanted else (low, (low + high) / 2)
            )
            yield 0.8 + 0.2 * step / DETAIL_STEPS
    for window, part in zip(windows, limbs, strict=True):
        keyed[:, window] = slide_columns(part, keyed[:, window], price, chosen_gap)
        yield 1.0
    return [frames[row] for row in keyed & open_]


def _typical_spacing(keyed: np.ndarray, speeds: np.ndarray) -> float:
    """The geometric mean of all gaps. Slow ones count less, or long idle stretches would blur quick moves."""
    keys = np.flatnonzero(keyed)
    gaps = np.diff(keys, append=keyed.size)
    weights = np.add.reduceat(speeds.ravel(), keys) / gaps * (keys % keyed.shape[1] < keyed.shape[1] - 1)
    return float(np.exp(np.average(np.log(gaps), weights=weights))) if weights.any() else FIRST_SPACING


def _speeds(curves: np.ndarray, limb: np.ndarray) -> np.ndarray:
    """(limbs, frames), with a little smoothing against jitter."""
    slopes = gaussian_filter1d(curves, 1, order=1, mode="nearest")
    return np.sqrt(np.add.reduceat(slopes**2, np.flatnonzero(np.diff(limb, prepend=-1))))


def _limbs(
    problem: Problem, groups: list[GroupFit], samples: np.ndarray, forced: np.ndarray, emphasis: np.ndarray
) -> Limbs:
    take, tolerances = problem.prepared.take, problem.tolerances
    rows = np.concatenate([group.channels.rows for group in groups])
    limb = np.repeat(np.arange(len(groups)), [len(group.channels.rows) for group in groups])
    starts, index = limb.searchsorted(np.arange(len(groups))), np.ix_(rows, samples)
    curves = take.values[index] * (1 / tolerances.between[index]).mean(
        axis=1, keepdims=True, dtype=np.float64
    )
    curves[[take.property_of[row].kind == "QUATERNION" for row in rows.tolist()]] *= QUATERNION_WEIGHT
    for metric in problem.metrics:
        if metric.sees_rig:
            moved = np.ones(len(take.curves))
            moved[metric.rows] = metric.moves.sum(axis=1).clip(1)
            curves *= moved[rows, None] ** PARTS_POWER
    tightening = tolerances.tightening(index)
    emphasis = emphasis[:, samples] * np.maximum.reduceat(tightening, starts) ** CONTACT_EMPHASIS

    # A limb is at an extreme where it moves slowest, and much slower than around there.
    speed = _speeds(curves, limb)
    usual = gaussian_filter1d(speed, 8, mode="nearest")
    slowest = (speed == minimum_filter1d(speed, 7, mode="nearest")) & (speed < usual)
    discount = EXTREME_DISCOUNT * slowest * (1 - speed / np.maximum(usual, 1e-30))
    for metric in problem.metrics:
        moves = np.zeros((len(take.curves), len(metric.parts)), bool)
        moves[metric.rows] = metric.moves
        if (events := metric.contact_changes()) is not None:
            discount = np.maximum(
                discount,
                CONTACT_DISCOUNT * (np.logical_or.reduceat(moves[rows], starts) @ events[:, samples]),
            )
    return Limbs(curves - curves.mean(axis=1, keepdims=True), limb, emphasis, forced, 1 - discount)
