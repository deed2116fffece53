"""Fit the channel groups of some takes until every metric holds.

Each group is first reduced alone, inside a band. The groups of a rig start from wide bands, and are then
solved together. Last, the result is measured exactly, on and between the samples. What the joint solve leaves
or does not cover is mended by tolerance scaling: the bands of the curves behind a violation are narrowed for
a local refit. That costs more keys, but needs no Jacobian.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..base.arrays import batches, in_blocks
from ..base.progress import Work, within
from ..base.settings import SimplifySettings
from ..base.take import ChannelPath, channel_groups, find_flat
from ..metrics.base import Metric
from ..reduction.reducer import Fit, reduce_tracks, refit_locally
from ..reduction.track import BY_NAME, STARTING, Style
from .group_fit import GroupFit, float32_noise
from .joint_keys import JointKeys, gather_keys, store_keys, window_borders
from .problem import Bound, Excess, Problem
from .refinement import JOINT_EFFORTS, Refinement

# These are empirical, on CMU takes.
# Of the curves that move a violated part, those that deviate at least this share of the worst are narrowed.
SUSPECT_SHARE = 0.6
# They are brought this much further in than the excess asks.
UNDERSHOOT = 0.85
# From this round on, every curve that can move the part is narrowed, and more with each round.
GENTLE_ROUNDS = 5
# After this many rounds of local refits, a curve that still causes a violation is left as it was.
MOST_ROUNDS = 40
# A local refit keeps the ends of holds and rests. In one round of this many, whole curves are fitted anew.
RESTART_ROUNDS = 12
# Of the progress bar: the separate fits before a joint solve, and all that comes before the local refits.
STARTING_SHARE, FITTING_SHARE = 0.2, 0.9
# Rounding takes no more than this share of a bound; past that, Blender's own evaluation decides.
MOST_ROUNDING = 0.5
# Many curves can hold one planted foot together, so its tighter bound counts less in the starting keys:
# by its factor to one minus this power. Empirical, on CMU takes.
CONTACT_EASING = 0.2
# With fewer moving curves than this, as of one rigid body, the joint solve saves too little for its cost.
FEWEST_JOINT_CURVES = 8


def solve(solvers: list["TakeSolver"], settings: SimplifySettings) -> Work[list[ChannelPath]]:
    """Fit every group, and give the properties that could not be brought within their bounds."""
    is_linear, effort = settings.interpolation == "LINEAR", BY_NAME[settings.effort]
    style = Style("LINEAR" if is_linear else settings.handles, effort)
    joint = [solver for solver in solvers if solver.joint]
    first_style = Style(style.handles, STARTING[effort]) if len(joint) == len(solvers) else style
    done = STARTING_SHARE if joint else FITTING_SHARE
    yield from within(_fit([group for solver in solvers for group in solver.groups], first_style), 0, done)
    for solver in joint:
        start, done = done, done + (FITTING_SHARE - STARTING_SHARE) / len(joint)
        yield from within(solver.solve_jointly(style), start, done)

    unsolved: list[ChannelPath] = []
    for round_ in range(2 * MOST_ROUNDS):
        solvers = [solver for solver in solvers if solver.find_violations(round_)]
        violated = [group for solver in solvers for group in solver.groups if group.violated is not None]
        if not violated:
            break
        if round_ >= MOST_ROUNDS:
            for group in violated:
                group.fit = None
                unsolved += group.places
            continue
        locally = round_ % RESTART_ROUNDS < RESTART_ROUNDS - 1
        # The errors of a joint solve cancel each other. A refit of whole pieces would undo that around them.
        pinned = [group for group in violated if group.is_joint and is_linear and locally]
        for group in pinned:
            group.pin_violated()
        start, done = done, (1 + done) / 2
        others = [group for group in violated if group not in pinned]
        yield from within(_fit(others, style, locally), start, done)
    return unsolved


def _fit(groups: list[GroupFit], style: Style, locally: bool = False) -> Work[None]:
    """Each group alone: from scratch, or only around its violated samples."""
    for batch, start, end in batches([group.track.values.size for group in groups]):
        bands = [group.band() for group in groups[batch]]
        if locally:
            fits, violated = zip(*((group.fit, group.violated) for group in groups[batch]), strict=True)
            fitting = refit_locally(list(fits), bands, list(violated), style)
        else:
            fitting = reduce_tracks([group.track for group in groups[batch]], bands, style)
        for group, fit in zip(groups[batch], (yield from within(fitting, start, end)), strict=True):
            group.fit, group.widening = fit, 1.0


class TakeSolver:
    """One take's groups, what they evaluate to, and where that breaks a bound."""

    def __init__(self, problem: Problem, settings: SimplifySettings, scale: float) -> None:
        self._problem, self._settings, self._scale = problem, settings, scale
        self._take, self._tolerances = problem.prepared.take, problem.tolerances
        take, alone = self._take, self._tolerances.alone
        # How much of its tolerance each curve gets when it is fitted alone.
        shares = np.ones((len(alone), 1), np.float32)
        for metric in problem.metrics:
            rows = metric.rows[metric.moves.any(axis=1)]
            shares[rows] = np.minimum(shares[rows], metric.share)
        flat = find_flat(take, scale * shares[:, 0] * alone.min(axis=1))
        limbs = problem.limbs if settings.key_times == "LIMB" else None
        apart = None if take.key_format.vector_keys else flat
        self.groups = [
            GroupFit(problem.prepared, each, scale * alone[each.rows] * shares[each.rows], settings)
            for each in channel_groups(take, settings.key_times, apart, limbs)
        ]
        self._prepare_joint_groups(flat, shares)
        # Where each curve is judged alone on its own samples, its band is the whole of the bound.
        self._skips_samples = any(group.skips_samples for group in self.groups)
        checked = [metric for metric in problem.metrics if metric.share < 1 or self._skips_samples]
        self._unchecked = {metric: np.ones(len(take.times), bool) for metric in checked}  # since last changed
        self._result = take.values.copy() if checked else take.values
        self._played: dict[GroupFit, Fit | None] = dict.fromkeys(self.groups)  # the fits that `_result` shows

    @property
    def joint(self) -> list[GroupFit]:
        return [group for group in self.groups if group.is_joint]

    def _prepare_joint_groups(self, flat: np.ndarray, shares: np.ndarray) -> None:
        """The solve handles neither automatic handles nor curves that repeat."""
        settings, (alone, between) = self._settings, self._tolerances
        coupled = np.zeros(len(flat), bool)
        for metric in self._problem.metrics:
            coupled[metric.rows] |= metric.couples_properties
        coupled &= ~flat & np.isfinite(alone[:, 0])
        is_automatic = settings.handles == "AUTO" and settings.interpolation != "LINEAR"
        if is_automatic or coupled.sum() < FEWEST_JOINT_CURVES:
            return
        groups = [group for group in self.groups if coupled[group.channels.rows].any() and not group.repeats]
        self._borders, effort = window_borders(groups, len(self._take.times)), JOINT_EFFORTS[settings.effort]
        width = effort.starting_width_per_curve if settings.key_times == "CURVE" else effort.starting_width
        for group in groups:
            index = np.ix_(group.channels.rows, group.channels.samples)
            with np.errstate(invalid="ignore"):  # the tolerances of a curve that moves nothing are infinite
                tightening = np.fmax(between[index] / alone[index], 1)
            group.is_joint = True
            group.widening = width * tightening**CONTACT_EASING / shares[group.channels.rows]
            # With its first key required, it cannot become one constant, which the solve could not change.
            group.keep_samples(np.append(self._borders, group.channels.samples[0]))

    def solve_jointly(self, style: Style) -> Work[None]:
        """From the separate fits of the groups that move a rig."""
        self._leave_what_saves_nothing()
        for group in self.groups:
            group.is_joint &= bool(group.fit) and not group.on_source_keys
        self._play([group for group in self.groups if not group.is_joint])
        if not (joint := self.joint):
            return
        rows = np.concatenate([group.channels.rows for group in joint])
        bounds = [self._bound(metric) for metric in self._problem.metrics if np.isin(metric.rows, rows).any()]
        satisfied, windows = True, len(self._borders) - 1
        for number, (first, last) in enumerate(pairwise(self._borders)):
            if keys := gather_keys(self._take, joint, np.arange(first, last + 1), style):
                refining = self._refine(keys, bounds)
                satisfied &= yield from within(refining, number / windows, (number + 1) / windows)
        self._play(joint)
        if any(group.outgrows_source and not group.must_be_written for group in joint):
            # The other curves may rely on the errors of one that now goes back to its source.
            yield from within(self.solve_jointly(style), 1, 1)
        elif satisfied and not self._skips_samples and style.handles != "LINEAR":
            # The solve has measured these very keys, on the samples and between them.
            for metric in self._unchecked.keys() & {bound.metric for bound in bounds}:
                self._unchecked[metric][:] = False

    def _refine(self, keys: JointKeys, bounds: list[Bound]) -> Work[bool]:
        """Gives whether the bounds hold. Keys that are meant for editing also lose needless neighbours."""
        settings = self._settings
        refinement = Refinement(keys, bounds, self._result, self._tolerances.between, settings.effort)
        for_editing = settings.key_peaks or settings.key_times in ("POSE", "LIMB")
        satisfied = yield from within(refinement.satisfy(), 0, 0.4 if for_editing else 1)
        keys = refinement.keys
        for side in (1, 0) if for_editing and satisfied else ():
            holds = yield from within(refinement.drop_adjacent_keys(side), 0.7 - 0.3 * side, 1 - 0.3 * side)
            if not holds or refinement.keys.count > keys.count:
                break
            keys = refinement.keys
        store_keys(keys, self.joint)
        return satisfied

    def find_violations(self, round_: int) -> bool:
        """Narrow the bands behind each violation, and mark the samples to refit. Gives whether any is."""
        self._leave_what_saves_nothing()
        for group in self.groups:
            group.violated = None
        self._play(self.groups if self._unchecked else [])
        for metric, unchecked in self._unchecked.items():
            samples, unchecked[:] = np.flatnonzero(unchecked), False
            for excess in self._excesses(self._bound(metric), samples) if len(samples) else ():
                unchecked[excess.samples] = True
                factors = np.ones((len(self._result), len(excess.samples)))
                factors[metric.rows] = self._shrink_factors(metric, excess, round_)
                for group in (group for group in self.groups if (factors[group.channels.rows] < 1).any()):
                    group.narrow(excess.samples, factors[group.channels.rows])
        return any(group.violated is not None for group in self.groups)

    def _excesses(self, bound: Bound, samples: np.ndarray) -> Iterator[Excess]:
        """On some samples, and on the steps beside them."""
        times, errors = self._take.times, bound.errors(self._result, samples)
        if (violated := (errors > 1).any(axis=0)).any():
            index = np.ix_(bound.metric.rows, samples[violated])
            deviations = np.abs(self._result[index] - self._take.values[index].astype(np.float64))
            yield Excess(samples[violated], errors[:, violated], deviations / self._tolerances.alone[index])

        def play(values: np.ndarray, steps: np.ndarray, share: np.ndarray) -> None:
            at = times[steps] * (1 - share) + times[steps + 1] * share
            for group in self.groups:
                if group.fit and len(group.fit) > 1:
                    inside = slice(*at.searchsorted(group.fit.keys.times[[0, -1]]))
                    values[group.channels.rows, inside] = group.fit.keys(at[inside]).T

        steps = np.union1d(samples[samples > 0] - 1, samples[samples < len(times) - 1])
        for pops in bound.find_pops(steps, self._result, play, self._tolerances.between):
            yield from (pops, pops._replace(samples=pops.samples + 1))

    def _shrink_factors(self, metric: Metric, excess: Excess, round_: int) -> np.ndarray:
        """By what factor (rows, samples) each of the metric's bands must shrink; one where it need not."""
        (_, errors, deviations), urgency = excess, max(0, round_ - GENTLE_ROUNDS + 1)
        factors = np.ones(deviations.shape)
        for part in np.flatnonzero((errors > 1).any(axis=1)):
            violated = errors[part] > 1
            index = np.ix_(metric.moves[:, part], violated)
            least = (0 if urgency else SUSPECT_SHARE) * deviations[index].max(axis=0, initial=0)
            factor = UNDERSHOOT ** (1 + urgency) / errors[part, violated]
            factors[index] = np.minimum(factors[index], np.where(deviations[index] > least, factor, 1))
        return factors

    def _leave_what_saves_nothing(self) -> None:
        """Drop the fits that have no fewer keys than their source.

        An Euler-filtered rotation is written whole or not at all, and so may keep as many keys as it had.
        """
        filtered = {int(row): prop for prop in self._problem.prepared.euler_filtered for row in prop.keyed}
        for group in self.groups:
            needed = group.channels.rows[0] in filtered
            if not group.fit or group.must_be_written or group.fit is group.on_source_keys:
                continue
            source_keys = max(len(key_range.keys) for key_range in group.channels.ranges)
            if group.outgrows_source or len(group.fit) >= source_keys + needed:
                group.keep_source_times()
        left = {filtered.get(row) for group in self.groups if not group.fit for row in group.channels.rows}
        for group in self.groups:
            if any(row in filtered and filtered[row] in left for row in group.channels.rows):
                group.fit = None

    def _play(self, groups: list[GroupFit]) -> None:
        changed = np.zeros(len(self._take.times), bool)
        for group in (group for group in groups if self._played[group] is not group.fit):
            before, self._played[group] = self._result[group.channels.rows], group.fit
            group.play(self._result)
            changed |= (before != self._result[group.channels.rows]).any(axis=0)
        for unchecked in self._unchecked.values():
            unchecked |= changed

    def _bound(self, metric: Metric) -> Bound:
        # Roundings of different curves are independent, and add in squares.
        margin = np.sqrt(self._rounding[metric.rows] ** 2 @ metric.moves).max() + metric.rounding
        limit = self._scale * (1 - min(float(margin) / self._scale, MOST_ROUNDING))
        return Bound(metric, self._scale, limit, self._problem.error_masks[metric])

    @cached_property
    def _rounding(self) -> np.ndarray:
        """Of each curve, in its tolerances."""
        take, noise = self._take, np.zeros(len(self._result))
        for where, rows in in_blocks(np.arange(len(noise)), len(take.times)):
            noise[where] = float32_noise(take.times, take.values[rows])[:, 0]
        return noise / self._tolerances.alone.min(axis=1) * (np.ptp(take.values, axis=1) > 0)
