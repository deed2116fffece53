"""Read from a take what its new keys must respect: ranges, cuts, impacts, holds, seams and hand-set keys."""

from collections import defaultdict
from dataclasses import dataclass, fields, replace
from itertools import pairwise

import numpy as np

from ...base.arrays import stretches
from ...base.keys import BezierKeys, LinearKeys
from ...base.settings import EditableSettings
from ...base.take import DENSE_GAP, LOCATION, Edit, KeyRange, Take, find_flat
from ...signal.reference import ends_negated
from ...solver.problem import Problem
from .handles import AUTOMATIC, FITTED, GIVEN, Chains, ahead, behind

# Sizes are in tolerances, and contrasts are against the neighbouring samples. All are empirical: the T-poses
# of the CMU takes are cuts, their marker swaps are not, and a ball that bounces by a centimetre has impacts.
# A property's step is a cut from either size and contrast on. Where this share of the curves is cut, all are.
CUT_SIZE, CUT_CONTRAST, LARGE_CUT_SIZE, LARGE_CUT_CONTRAST, CUT_SHARE = 15, 10, 100, 4, 0.3
# An object's location has an impact where it turns back with a second difference of this size and contrast.
IMPACT_SIZE, IMPACT_CONTRAST = 10, 3
# A value that does not change at all for this many steps is held. Less may be a few dropped frames.
SHORTEST_HOLD = 8
# Sparse keys are samples of a capture only if they are evenly spaced, and this many.
FEWEST_SAMPLES = 24
# A change below this is the rounding of float32, and no work of the cleaning.
UNCHANGED = 1e-4


@dataclass(frozen=True, eq=False)
class Targets:
    """The curves to fit. Arrays are (curves, samples), unless their comment says otherwise."""

    style: str
    times: np.ndarray  # (samples,)
    rows: np.ndarray  # (curves,): of the take
    limb: np.ndarray  # (curves,), rising: the curves of a limb have their keys on its columns
    unit: np.ndarray  # (curves,), rising: the curves of a unit get the same keys
    bundle: np.ndarray  # (curves,), rising: likewise, even where one of them needs a key at a jump
    is_cycle: np.ndarray  # (curves,): Blender computes its handles across the seam
    values: np.ndarray
    slopes: np.ndarray  # that a key here must have, or NaN
    fitted: np.ndarray  # a segment covers the step to the next sample: it is in a key range, and no cut
    forced: np.ndarray  # must be a key
    pinned: np.ndarray  # a key here has exactly this value
    corners: np.ndarray

    def on_samples(self, samples: np.ndarray) -> "Targets":
        """On some samples, which include all forced keys between the first and the last."""
        arrays = {field.name: getattr(self, field.name).take(samples, axis=1) for field in fields(self)[7:]}
        part = replace(self, times=self.times[samples], is_cycle=self.is_cycle & False, **arrays)
        part.forced[:, [0, -1]] |= part.fitted[:, [0, -2]]
        part.fitted[:, -1] = part.corners[:, 0] = part.corners[:, -1] = False
        return part

    def by_limb(self, mask: np.ndarray) -> np.ndarray:
        return np.logical_or.reduceat(mask, np.flatnonzero(np.diff(self.limb, prepend=-1)))

    def chains(self, keyed: np.ndarray) -> Chains:
        """Keys on the curves, where the mask `keyed` has them. Their slopes are a first guess."""
        cells = np.flatnonzero(keyed)
        cells = cells.repeat(1 + self.corners.take(cells))
        curve, sample = np.divmod(cells, len(self.times))
        is_last = ~self.fitted.take(cells) | (cells == ahead(cells))
        is_first, given = behind(is_last), self.slopes.take(cells)
        is_new = np.diff(curve, prepend=-1) > 0
        on_seam = self.is_cycle[curve] & (is_new | ahead(is_new))
        kind = np.where(is_first | is_last | (self.style != "AUTO"), FITTED, AUTOMATIC)
        kind = np.where(on_seam, AUTOMATIC, np.where(np.isnan(given), kind, GIVEN))
        before, after = sample - ~is_first, sample + ~is_last
        rise = self.values[curve, after].astype(np.float64) - self.values[curve, before]
        guess = rise / np.where(after > before, self.times[after] - self.times[before], 1)
        numbers = self.values.take(cells).astype(np.float64), np.where(np.isnan(given), guess, given)
        flags = kind, self.pinned.take(cells), is_last, on_seam
        return Chains(self.style, curve, sample, self.times[sample], *numbers, *flags)

    def edits(self, take: Take, keys: Chains, poses: np.ndarray) -> list[list[Edit]]:
        """For each limb. The two sides of a corner become one key, and a cut becomes a straight segment."""
        cells, is_first = keys.curve * len(self.times) + keys.sample, behind(keys.is_last)
        arrives, leaves = np.unique(cells, return_index=True)[1], np.flatnonzero(np.diff(cells, append=-1))
        edits: list[list[Edit]] = [[] for _ in range(self.limb[-1] + 1)]
        for curve, row in enumerate(self.rows.tolist()):
            for key_range in take.curves[row].ranges:
                first, last = cells[arrives].searchsorted(
                    curve * len(self.times) + key_range.samples[[0, -1]]
                )
                into, out = arrives[first : last + 1], leaves[first : last + 1]
                found: BezierKeys = LinearKeys.through(keys.times[into], keys.values[into])
                if self.style != "LINEAR":
                    slopes_in = np.where(is_first[into], found.slopes_in, keys.slopes[into])
                    slopes_out = np.where(keys.is_last[out], found.slopes_out, keys.slopes[out])
                    slopes_in[0], slopes_out[-1] = slopes_out[0], slopes_in[-1]
                    found = BezierKeys(
                        found.times, found.values, slopes_in, slopes_out, keys.kind[into] == AUTOMATIC
                    )
                breakdown = ~poses[keys.sample[into]]
                breakdown[[0, -1]] = False
                edits[self.limb[curve]].append(
                    Edit(row, key_range, replace(found, is_clamped=True, breakdown=breakdown))
                )
        return edits


def find_targets(problem: Problem, settings: EditableSettings) -> tuple[Targets, list[Edit]]:
    """The curves that move, and edits for those that hardly do. Limbs keyed by hand are in neither."""
    take, tolerances = problem.prepared.take, problem.tolerances.between
    flat, style = find_flat(take, tolerances.min(axis=1)), settings.handles
    style, limbs = "LINEAR" if settings.interpolation == "LINEAR" else style, defaultdict(list)
    for prop in take.properties:
        for row in (row for row in prop.keyed.tolist() if take.curves[row].ranges):
            limb = problem.limbs.get(row, prop) if settings.key_times == "LIMB" else prop
            limbs[None if settings.key_times == "POSE" else limb].append(row)
    moving, still = [], []
    for rows in limbs.values():
        own = [row for row in rows if not flat[row]]
        if not (own and _is_hand_keyed(take, own) and _is_unchanged(problem, own)):
            moving += [own] * bool(own)
            still += [
                [_flat_edit(take, row, part, tolerances[row], style) for part in take.curves[row].ranges]
                for row in rows
                if flat[row]
            ]
    return _targets(problem, moving, style, settings.key_times == "LIMB"), worth_writing(problem, still)


def worth_writing(problem: Problem, groups: list[list[Edit]]) -> list[Edit]:
    """A group of curves that has no more keys already stays as it is, unless its values were changed."""
    return [
        edit
        for edits in groups
        if sum(len(edit.key_range.keys) - len(edit.keys) for edit in edits) > 0
        or not _is_unchanged(problem, [edit.row for edit in edits])
        for edit in edits
    ]


def _is_unchanged(problem: Problem, rows: list[int]) -> bool:
    """By cleaning, grounding and the Euler filter."""
    return np.allclose(problem.prepared.take.values[rows], problem.prepared.raw.values[rows], 0, UNCHANGED)


def _is_hand_keyed(take: Take, rows: list[int]) -> bool:
    """Samples are dense, or many and evenly spaced."""
    keys = np.concatenate([key_range.keys for row in rows for key_range in take.curves[row].ranges])
    gaps = np.diff(take.times[np.unique(keys)])
    return bool(
        np.median(gaps) > DENSE_GAP and (len(gaps) < FEWEST_SAMPLES or np.median(gaps) > 1.01 * gaps.min())
    )


def _flat_edit(take: Take, row: int, key_range: KeyRange, tolerances: np.ndarray, style: str) -> Edit:
    """One key for a curve that hardly moves. It has more where an end differs, or must join something."""
    curve, samples, values = take.curves[row], key_range.samples, take.values[row].astype(np.float64)
    ends, level = samples[[0, -1]], np.median(values[samples])
    differs = np.abs(values[ends] - level) > tolerances[ends]
    at = np.unique([*ends, *samples[[1, -2]][differs], *key_range.kept])
    if key_range.whole and not (differs.any() or key_range.kept or curve.cycle or curve.in_cyclic_action):
        at = at[:1]
    levels = np.where(np.isin(at, ends[differs | (not key_range.whole)]), values[at], level)
    keys = BezierKeys(
        take.times[at], levels, 0 * levels, 0 * levels, np.full(len(at), style == "AUTO"), is_clamped=True
    )
    return Edit(row, key_range, LinearKeys.through(keys.times, levels) if style == "LINEAR" else keys)


def _targets(problem: Problem, limbs: list[list[int]], style: str, own_keys: bool) -> Targets:
    """With `own_keys`, a curve has a key on its limb's column only if it needs one."""
    take, rows = problem.prepared.take, np.array([row for limb in limbs for row in limb], np.intp)
    limb = np.repeat(np.arange(len(limbs)), list(map(len, limbs)))
    props = [take.property_of[row] for row in rows.tolist()]
    group = np.cumsum([0, *(after is not before for before, after in pairwise(props))])
    bundle = limb if not own_keys else group if take.key_format.vector_keys else np.arange(len(rows))
    unit = limb if style == "SMOOTH" else bundle
    values, tolerances = take.values[rows], problem.tolerances.between[rows]
    fitted, forced, pinned, corners = masks = np.zeros((4, *values.shape), bool)
    slopes, is_cycle = np.full(values.shape, np.nan, np.float32), np.zeros(len(rows), bool)
    targets = Targets(style, take.times, rows, limb, unit, bundle, is_cycle, values, slopes, *masks)
    if not len(rows):
        return targets
    for curve, row in enumerate(rows.tolist()):
        for key_range in take.curves[row].ranges:
            first, last = ends = key_range.samples[[0, -1]]
            fitted[curve, first:last] = forced[curve, [*ends, *key_range.kept]] = pinned[curve, ends] = True
            slopes[curve, ends] = key_range.end_slopes
            if key_range.whole and (take.curves[row].cycle or take.curves[row].in_cyclic_action):
                _close_seam(take, targets, curve, tolerances[curve, ends].min())
    steps, lengths = np.diff(values) * fitted[:, :-1], np.diff(take.times)
    _mark_cuts(targets, shared(group, np.abs(steps) / tolerances[:, 1:]), lengths)
    # The rotations of a limb hold together, because single angles of a capture also repeat by rounding.
    by_limb, by_property = (shared(each, steps != 0) for each in (limb, group))
    for curve, prop in enumerate(props):
        for first, last in stretches(
            ~(by_limb if prop.is_rotation else by_property)[curve] & fitted[curve, :-1]
        ):
            if last - first >= SHORTEST_HOLD:
                forced[curve, [first, last]] = pinned[curve, first : last + 1] = True
                slopes[curve, first : last + 1] = 0 if style == "SMOOTH" else slopes[curve, first : last + 1]
        if prop.kind == LOCATION and not (prop.place.bone and len(limbs) > 1):
            impacts = _impacts(steps[curve] / lengths, tolerances[curve])
            corners[curve] = impacts & fitted[curve] & behind(fitted[curve])
    masks[1:3] |= corners
    forced |= shared(bundle, forced) & fitted
    return targets


def _close_seam(take: Take, targets: Targets, curve: int, tolerance: float) -> None:
    """Make ends that nearly meet equal, and give them the slope with which they join."""
    row, values, times = int(targets.rows[curve]), targets.values[curve], take.times
    cycle, prop, (first, last) = take.curves[row].cycle, take.property_of[row], take.curves[row].extent
    negated = prop.kind == "QUATERNION" and ends_negated(prop.gather(take.values[:, [first, last]]))
    sign = -1 if negated else 1
    if cycle not in ("MIRROR", "REPEAT_OFFSET") and abs(sign * values[last] - values[first]) <= tolerance:
        values[last] = sign * values[first]
    rise = values[first + 1] - values[first] + sign * (values[last] - values[last - 1])
    slope = (cycle != "MIRROR") * rise / (times[first + 1] - times[first] + times[last] - times[last - 1])
    targets.slopes[curve, [first, last]] = slope, sign * slope
    targets.is_cycle[curve] = targets.style == "AUTO" and cycle.startswith("REPEAT") and not negated


def _mark_cuts(targets: Targets, sizes: np.ndarray, lengths: np.ndarray) -> None:
    """`sizes` are the steps of each curve's property, in tolerances."""
    speeds = np.pad(sizes / lengths, ((0, 0), (1, 1)))
    around = lengths * np.maximum(speeds[:, :-2], speeds[:, 2:])
    cuts = sizes > np.maximum(CUT_SIZE, CUT_CONTRAST * around)
    cuts |= sizes > np.maximum(LARGE_CUT_SIZE, LARGE_CUT_CONTRAST * around)
    cuts = (cuts | (cuts.mean(axis=0) >= CUT_SHARE)) & targets.fitted[:, :-1]
    targets.fitted[:, :-1] &= ~cuts
    for mask in (targets.forced, targets.pinned):
        mask[:, :-1] |= cuts
        mask[:, 1:] |= cuts
    targets.is_cycle[cuts[:, [0, -1]].any(axis=1)] = False


def _impacts(speeds: np.ndarray, tolerances: np.ndarray) -> np.ndarray:
    """A bounce between two samples bends the curve on both, so the contrast is with those two away."""
    bends = np.pad(np.abs(np.diff(speeds)), 3)
    is_sharp = bends[2:-2] > np.maximum(
        IMPACT_SIZE * tolerances, IMPACT_CONTRAST * np.maximum(bends[:-4], bends[4:])
    )
    return is_sharp & np.pad(speeds[:-1] * speeds[1:] < 0, 1)


def shared(groups: np.ndarray, array: np.ndarray) -> np.ndarray:
    """For each curve, the largest of its group's entries. The `groups` rise from zero."""
    return np.maximum.reduceat(array, np.flatnonzero(np.diff(groups, prepend=-1)))[groups]
