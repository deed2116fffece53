"""The state of one take during a bounded fit: its groups, what they evaluate to, and its violations.

What the joint solve leaves or does not cover is mended by tolerance scaling: the bands of the curves behind
a violation are narrowed for a refit. That costs more keys, but needs no Jacobian.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..base.arrays import in_blocks
from ..base.progress import Work, within
from ..base.settings import SimplifySettings
from ..base.take import channel_groups, find_flat
from ..metrics.base import Metric
from ..reduction.band import Band
from .group_fit import GroupFit, float32_noise, update_keys
from .joint_fit import Window, priors_for, window_borders
from .problem import Bound, Problem, find_pops
from .refinement import JOINT_EFFORTS, Refinement

# These are empirical, on CMU takes.
# Of the curves that move a violated part, those that deviate at least this share of the worst are narrowed.
SUSPECT_SHARE = 0.6
# They are brought this much further in than the excess asks.
UNDERSHOOT = 0.85
# From this round on, every curve that can move the part is narrowed, and more with each round.
GENTLE_ROUNDS = 5
NARROWEST = 1e-12  # of a curve's values
# Rounding takes no more than this share of a bound; past that, Blender's own evaluation decides.
MOST_ROUNDING = 0.5
# Many curves can hold one planted foot together, so its tighter bound counts less in the starting keys:
# by its factor to one minus this power. Empirical, on CMU takes.
CONTACT_EASING = 0.15
# With fewer moving curves than this, as of one rigid body, the joint solve saves too little for its cost.
FEWEST_JOINT_CURVES = 8


def shrink_factors(metric: Metric, errors: np.ndarray, deviations: np.ndarray, round_: int) -> np.ndarray:
    """By what factor (rows, samples) each curve's band must shrink; one where it need not.

    `errors` (parts, samples) are in units of the bound, and `deviations` (rows, samples) in tolerances.
    """
    urgency = max(0, round_ - GENTLE_ROUNDS + 1)
    factors = np.ones(deviations.shape)
    for error, movers in zip(errors, metric.moves.T, strict=True):
        violated = np.flatnonzero(error > 1)
        if len(violated):
            index = np.ix_(np.flatnonzero(movers), violated)
            least = (0 if urgency else SUSPECT_SHARE) * deviations[index].max(axis=0, initial=0)
            factor = UNDERSHOOT ** (1 + urgency) / error[violated]
            factors[index] = np.where(
                deviations[index] > least, np.minimum(factors[index], factor), factors[index]
            )
    return factors


def narrow(group: GroupFit, samples: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Apply factors (dimensions, samples of the take), and give a mask of the track's violated samples.

    The whole of each piece that will be refitted is narrowed, or the violation would only move along it.
    """
    assert group.fit is not None
    pieces, violated = group.fit.pieces, np.zeros(len(group.track.times), bool)
    shrink = np.ones((len(factors), len(pieces) + 2))
    for dimension, factor in enumerate(factors):
        inside, nearest = group.nearest_samples(samples[factor < 1])
        violated[nearest] = True
        np.minimum.at(shrink[dimension], 1 + pieces.containing(nearest), factor[factor < 1][inside])
    shrink = np.minimum.reduce([shrink[:, :-2], shrink[:, 1:-1], shrink[:, 2:]])
    floor = NARROWEST * (1 + np.abs(group.track.values).max(axis=1, keepdims=True))
    group.widths[:] = np.maximum(group.widths * shrink[:, pieces.containing(np.arange(len(violated)))], floor)
    return violated


class TakeSolver:
    def __init__(self, problem: Problem, settings: SimplifySettings, scale: float) -> None:
        self._problem, self._settings, self._scale = problem, settings, scale
        self._take = take = problem.prepared.take
        self._tolerances = tolerances = problem.tolerances
        flat = find_flat(take, scale * tolerances.shares[:, 0] * tolerances.alone.min(axis=1))
        self.groups = [
            GroupFit(
                problem.prepared,
                channels,
                tolerances.alone[channels.rows] * scale * tolerances.shares[channels.rows],
                settings,
            )
            for channels in channel_groups(
                take,
                settings.key_times,
                None if take.key_format.vector_keys else flat,
                problem.limbs if settings.key_times == "LIMB" else None,
            )
        ]
        # Where each curve is judged alone on its own samples, its band is the whole of the bound.
        self._skips_samples = any(group.skips_samples for group in self.groups)
        self.checked = [metric for metric in problem.metrics if metric.share < 1 or self._skips_samples]
        self._joint = self._choose_joint_groups(flat)
        self._borders = window_borders(list(self._joint), len(take.times))
        for group in self._joint:
            # With its first key required, it cannot become one constant, which the solve could not change.
            group.keep_samples(np.append(self._borders, group.channels.samples[0]))
        self._result = take.values.copy() if self.checked else take.values
        self._played: dict[GroupFit, object] = {}  # the keys that `_result` has for each group
        self._unchecked = np.ones(len(take.times), bool)  # samples that changed since they were measured
        self._unmeasured: set[Metric] = set()  # to be checked on all samples

    @property
    def is_joint(self) -> bool:
        return bool(self._joint)

    def solves_jointly(self, group: GroupFit) -> bool:
        return group in self._joint

    def first_band(self, group: GroupFit) -> Band:
        if group not in self._joint:
            return group.band()
        effort = JOINT_EFFORTS[self._settings.effort]
        width = (
            effort.starting_width_per_curve if self._settings.key_times == "CURVE" else effort.starting_width
        )
        index = np.ix_(group.channels.rows, group.channels.samples)
        eased = self._tolerances.tightening(index) ** CONTACT_EASING
        return group.band(width * eased / self._tolerances.shares[group.channels.rows])

    def solve_jointly(self) -> Work[None]:
        """From the separate fits of the groups that move a rig."""
        self._leave_what_saves_nothing()
        self._joint = {group: None for group in self._joint if not group.on_source_keys}
        self._play([group for group in self.groups if group not in self._joint or group.fit is None])
        if not self._joint:
            return
        rows = np.concatenate([group.channels.rows for group in self._joint])
        bounds = [self._bound(metric) for metric in self._problem.metrics if np.isin(metric.rows, rows).any()]
        satisfied, windows = True, len(self._borders) - 1
        for number, (first, last) in enumerate(pairwise(self._borders)):
            if window := Window(self._take, list(self._joint), first, last):
                satisfied &= yield from within(
                    self._refine(window, bounds), number / windows, (number + 1) / windows
                )
        if any(group.outgrows_source and not group.must_be_written for group in self._joint):
            # The other curves may rely on the errors of one that now goes back to its source.
            self._play(list(self._joint))
            for _ in self.solve_jointly():
                yield 1.0
        elif satisfied and not self._skips_samples and self._settings.interpolation != "LINEAR":
            # The solve has measured these very keys, on the samples and between them.
            self._play(list(self._joint))
            self._unchecked[:] = False
            self._unmeasured = set(self.checked) - {bound.metric for bound in bounds}

    def _refine(self, window: Window, bounds: list[Bound]) -> Work[bool]:
        """Gives whether the bounds hold. Keys that are meant for editing also lose needless neighbours."""
        settings, (keys, smooth) = self._settings, window.keys(self._settings.handles == "FREE")
        priors, effort = (
            priors_for(keys.blocks, smooth, self._tolerances, self._scale),
            JOINT_EFFORTS[settings.effort],
        )
        refinement = Refinement(keys, bounds, priors, self._result, self._tolerances.between, effort)
        for_editing = settings.key_peaks or settings.key_times in ("POSE", "LIMB")
        satisfied = yield from within(refinement.satisfy(), 0, 0.4 if for_editing else 1)
        keys = refinement.keys
        for side in (1, 0) if for_editing and satisfied else ():
            holds = yield from within(refinement.drop_adjacent_keys(side), 0.7 - 0.3 * side, 1 - 0.3 * side)
            if not holds or refinement.keys.count > keys.count:
                break
            keys = refinement.keys
        window.store(keys)
        return satisfied

    def find_violations(self, round_: int) -> dict[GroupFit, np.ndarray]:
        """Narrow the bands behind each violation, and give the samples to refit, if there are any."""
        self._leave_what_saves_nothing()
        if not self.checked:
            return {}
        self._play(self.groups)
        changed, unmeasured = np.flatnonzero(self._unchecked), self._unmeasured
        violations: dict[GroupFit, np.ndarray] = {}
        self._unchecked[:], self._unmeasured = False, set()
        for metric in self.checked if len(changed) else [m for m in self.checked if m in unmeasured]:
            unchecked = np.arange(len(self._unchecked)) if metric in unmeasured else changed
            for samples, errors, deviations in [
                *self._on_samples(metric, unchecked),
                *self._between_samples(metric, unchecked),
            ]:
                self._unchecked[samples] = True
                factors = np.ones((len(self._result), len(samples)))
                factors[metric.rows] = shrink_factors(metric, errors, deviations, round_)
                for group in self.groups:
                    if group.fit is not None and (factors[group.channels.rows] < 1).any():
                        violations[group] = violations.get(group, False) | narrow(
                            group, samples, factors[group.channels.rows]
                        )
        return {group: violated for group, violated in violations.items() if violated.any()}

    def _on_samples(self, metric: Metric, samples: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """The violated samples, the errors there, and the curves' deviations in tolerances."""
        limit = self._bound(metric).limit
        errors = self._problem.errors(metric, self._result, samples, limit) / limit
        if (violated := (errors > 1).any(axis=0)).any():
            index = np.ix_(metric.rows, samples[violated])
            deviations = np.abs(self._result[index] - self._take.values[index].astype(np.float64))
            yield samples[violated], errors[:, violated], deviations / self._tolerances.alone[index]

    def _between_samples(self, metric: Metric, samples: np.ndarray) -> Iterator[tuple[np.ndarray, ...]]:
        """As `_on_samples`, for sub-frame overshoot on the steps beside some samples."""
        times = self._take.times

        def play(values: np.ndarray, steps: np.ndarray, share: float) -> None:
            at = times[steps] * (1 - share) + times[steps + 1] * share
            for group in self.groups:
                if group.keys is not None and len(group.keys) > 1:
                    inside = slice(*at.searchsorted(group.keys.times[[0, -1]]))
                    values[group.channels.rows, inside] = group.keys(at[inside]).T

        if metric.sees_rig:
            steps = np.union1d(samples - 1, samples)
            steps = steps[(steps >= 0) & (steps < len(times) - 1)]
            for pops in find_pops(self._bound(metric), steps, self._result, play, self._tolerances.between):
                yield from ((pops.steps + end, pops.errors, pops.deviations) for end in (0, 1))

    def _choose_joint_groups(self, flat: np.ndarray) -> dict[GroupFit, None]:
        """An ordered set. The solve handles neither automatic handles nor curves that repeat."""
        coupled = np.zeros(len(flat), bool)
        for metric in self._problem.metrics:
            coupled[metric.rows] |= metric.couples_properties and self._settings.handles != "AUTO"
        coupled &= ~flat & np.isfinite(self._tolerances.alone[:, 0])
        groups = [group for group in self.groups if coupled[group.channels.rows].any() and not group.repeats]
        return dict.fromkeys(groups if coupled.sum() >= FEWEST_JOINT_CURVES else [])

    def _leave_what_saves_nothing(self) -> None:
        """Drop the fits that have no fewer keys than their source.

        A renotated rotation is written whole or not at all, and so may keep as many keys as it had.
        """
        renotated = {int(row): prop for prop in self._problem.prepared.renotated for row in prop.keyed}
        for group in self.groups:
            needed = group.channels.rows[0] in renotated
            if not group.fit or group.must_be_written or group.fit is group.on_source_keys:
                continue
            if group.outgrows_source or len(group.fit) >= group.source_keys + needed:
                group.keep_source_times()
        left = {
            renotated.get(row) for group in self.groups if group.fit is None for row in group.channels.rows
        }
        for group in self.groups:
            if any(row in renotated and renotated[row] in left for row in group.channels.rows):
                group.fit = None

    def _play(self, groups: list[GroupFit]) -> None:
        update_keys(groups, self._settings.handles)
        for group in groups:
            if self._played.get(group, self) is not group.keys:
                before = self._result[group.channels.rows]
                group.play(self._result)
                self._unchecked |= (before != self._result[group.channels.rows]).any(axis=0)
                self._played[group] = group.keys

    def _bound(self, metric: Metric) -> Bound:
        # Roundings of different curves are independent, and add in squares.
        margin = np.sqrt(self._rounding[metric.rows] ** 2 @ metric.moves).max() + metric.rounding
        limit = self._scale * (1 - min(float(margin) / self._scale, MOST_ROUNDING))
        return Bound(metric, self._scale, limit, self._problem.judged[metric])

    @cached_property
    def _rounding(self) -> np.ndarray:
        """Of each curve, in its tolerances."""
        take, noise = self._take, np.zeros(len(self._result))
        for where, rows in in_blocks(np.arange(len(noise)), len(take.times)):
            noise[where] = float32_noise(take.times, take.values[rows])[:, 0] / self._tolerances.alone[
                rows
            ].min(axis=1)
        return noise * (np.ptp(take.values, axis=1) > 0)
