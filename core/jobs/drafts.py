"""Rough keys, quick enough to follow a slider. They keep no bound, and the real fit always replaces them."""

from dataclasses import replace

import numpy as np
from scipy.linalg import solveh_banded

from ..base.keys import BezierKeys
from ..base.progress import Work, finish
from ..base.settings import CleanSettings, EditableSettings, SimplifySettings
from ..base.take import ChannelGroup, Edit, channel_groups, find_flat
from ..reduction.segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, hermite_basis
from ..solver.problem import Problem
from .cleaning import clean_take, moved_keys

# Empirical, on CMU takes. The real fit has about as many keys as a polyline that is this many tolerances
# off, times this power of the tolerance's scale or of the detail.
SIMPLIFY_WIDTH, SIMPLIFY_POWER, EDITABLE_WIDTH, EDITABLE_POWER = 1.6, 0.7, 40.0, -1.15
MOST_SPLITS = 32
# Pulls keys toward the samples, which decides them where a segment is too short to.
DAMPING = 1e-3

Draftable = SimplifySettings | CleanSettings


class Draft:
    """Of one take. Samples are ranked once, and the keys for any amount are those above a threshold."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._take = problem, problem.prepared.take
        self._ranks: dict[ChannelGroup, np.ndarray] = {}
        self._correction = 1.0

    def prepare(self, settings: Draftable) -> Work[None]:
        if self._ranks or not isinstance(settings, SimplifySettings | EditableSettings):
            return
        take, ranks = self._take, {}
        tolerances = np.maximum(self._problem.tolerances.between.mean(axis=1), 1e-30)
        limbs = self._problem.limbs if settings.key_times == "LIMB" else None
        for group in channel_groups(take, settings.key_times, find_flat(take, tolerances), limbs):
            values = take.values[np.ix_(group.rows, group.samples)] / tolerances[group.rows, None]
            ranks[group] = rank_samples(take.times[group.samples], values)
            yield 0.0
        self._ranks = ranks

    def edits(self, settings: Draftable, scale: float, wanted: np.ndarray) -> list[Edit]:
        """For the curves in the mask `wanted`, and those that share their keys."""
        if not isinstance(settings, SimplifySettings | EditableSettings):
            return self._cleaned(settings, wanted)
        take, threshold, edits = self._take, self._threshold(settings, scale), []
        for group, ranks in self._ranks.items():
            if wanted[group.rows].any():
                times, values = take.times[group.samples], take.values[np.ix_(group.rows, group.samples)]
                edits += group.edits(fit_keys(times, values.T, np.flatnonzero(ranks >= threshold)))
        return edits

    def learn(self, settings: Draftable, scale: float, keys: int) -> None:
        """The real fit had this many keys, so drafts near it should too."""
        if self._ranks and getattr(settings, "target", "ERROR") == "ERROR":
            self._correction *= self._threshold_for(keys) / self._threshold(settings, scale)

    def _threshold(self, settings: Draftable, scale: float) -> float:
        if isinstance(settings, EditableSettings):
            return self._correction * EDITABLE_WIDTH * settings.detail**EDITABLE_POWER
        if isinstance(settings, SimplifySettings) and settings.target == "RATIO":
            total = sum(len(key_range.keys) for group in self._ranks for key_range in group.ranges)
            return self._threshold_for(round(total * settings.keep_ratio * scale))
        return self._correction * SIMPLIFY_WIDTH * scale**SIMPLIFY_POWER

    def _threshold_for(self, keys: int) -> float:
        found = [np.repeat(ranks, len(group.rows)) for group, ranks in self._ranks.items()]
        ranks = np.concatenate([[0], *found])
        place = max(len(ranks) - 1 - keys, 0)
        return float(np.clip(np.partition(ranks, place)[place], 1e-6, 1e6))

    def _cleaned(self, settings: CleanSettings, wanted: np.ndarray) -> list[Edit]:
        """Without Lock Feet, and without the evidence of the other curves."""
        take, curves = self._take, list(self._take.curves)
        for prop in (prop for prop in take.properties if not wanted[prop.keyed].any()):
            for row in prop.keyed:
                curves[row] = replace(curves[row], ranges=())
        take = replace(take, curves=tuple(curves))
        cleaned = finish(clean_take(take, None, settings))
        return moved_keys(replace(self._problem.prepared.raw, curves=take.curves), cleaned.take)


def rank_samples(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For values (dimensions, samples): the error of the Douglas-Peucker polyline that each sample splits."""
    ranks = np.zeros(len(times))
    ranks[[0, -1]] = np.inf
    for _ in range(MOST_SPLITS):
        keys = np.flatnonzero(ranks)
        segment = np.minimum((ranks > 0).cumsum(), len(keys) - 1) - 1
        first, last = keys[segment], keys[segment + 1]
        share = (times - times[first]) / (times[last] - times[first])
        errors = np.abs(values[:, first] * (1 - share) + values[:, last] * share - values).max(axis=0)
        worst = np.flatnonzero((errors == np.maximum.reduceat(errors, keys[:-1])[segment]) & (errors > 0.01))
        if not len(worst):
            break
        worst = worst[np.diff(segment[worst], prepend=-1) > 0]
        ranks[worst] = np.minimum(errors[worst], np.minimum(ranks[first[worst]], ranks[last[worst]]))
    return ranks


def fit_keys(times: np.ndarray, values: np.ndarray, keys: np.ndarray) -> BezierKeys:
    """The least-squares C1 cubic through values (samples, dimensions), with knots on the samples `keys`."""
    starts, counts = keys[:-1], np.diff(keys) + (keys[1:] == keys[-1])
    elapsed, lengths = times - times[starts].repeat(counts), np.diff(times[keys]).repeat(counts)
    basis = hermite_basis(elapsed, lengths)[[START_VALUE, START_SLOPE, END_VALUE, END_SLOPE]]
    # Each key has two unknowns, its value and its slope.
    bands, sums = np.zeros((4, 2 * len(keys))), np.empty((2 * len(keys), values.shape[1]))
    bands[0] = DAMPING
    sums[0::2], sums[1::2] = DAMPING * values[keys], DAMPING * np.gradient(values[keys], times[keys], axis=0)
    for number, weights in enumerate(basis):
        unknowns = slice(number, number + 2 * len(starts), 2)
        bands[: 4 - number, unknowns] += np.add.reduceat(basis[number:] * weights, starts, axis=1)
        sums[unknowns] += np.add.reduceat(weights[:, None] * values, starts)
    solved = solveh_banded(bands, sums, lower=True, check_finite=False)
    return BezierKeys(times[keys], solved[0::2], solved[1::2], solved[1::2], np.zeros(len(keys), bool))
