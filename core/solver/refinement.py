"""Bring a rig within its bounds with few keys: solve jointly, reweight, and add keys at what is left."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..base.progress import Work, within
from ..base.take import ABSENT
from ..metrics.base import lengths
from ..reduction.segments import VALUE
from .joint_keys import JointKeys
from .joint_system import JointSystem, Priors, Term
from .key_changes import (
    QuadraticModel,
    Violations,
    choose_insertions,
    keys_near,
    spare_adjacent_keys,
    without_keys,
)
from .problem import Bound, find_pops

# The numbers here are empirical, on CMU takes at 30 and 120 fps; key counts change little with any of them.
# Each round multiplies a residual's weight by its error over AIM, clipped to these factors. Raising
# them to a power converges no sooner, and oscillates at low frame rates.
AIM, LEAST_FACTOR, LARGEST_FACTOR = 0.8, 0.75, 2.0
LARGEST_WEIGHT = 1e5  # beyond which float32 Jacobians lose their digits
MOST_PASSES, MOST_IDLE_PASSES = 60, 5  # an idle pass finds no place for a key
MOST_OFFERS = 3  # the most keys that one violation gets in a pass
# A later pass solves this many mean piece lengths to each side of a violation, up to this many samples.
MARGIN, LARGEST_MARGIN = 2.0, 16
# Aligning one handle of a straight step may move its middle by this many of the curve's tolerances.
STEP_OFFSET = 0.14
# Residuals that only the Jacobian has predicted must stay within this share of the limit.
PREDICTED_SHARE = 0.95
# Where a part's error exceeds its proxy residuals, they are tightened by that and this margin, by
# at most this factor, over this many samples.
STEERING_MARGIN, LARGEST_TIGHTENING, TIGHTENED_SAMPLES = 1.04, 4, 5
# At a pop, the curves that deviate at least this share of the worst are held this much more stiffly.
POP_SUSPECT, POP_DAMPING = 0.1, 16


@dataclass(frozen=True)
class JointEffort:
    # The solve starts from keys that were fitted alone, within this many of each curve's tolerances. Curves
    # with key times of their own start closer, because the preconditioner cannot couple them.
    starting_width: float
    starting_width_per_curve: float
    rounds: int  # of reweighting in each pass; the first has half as many again
    iterations: int  # of conjugate gradients in each round
    patience: int  # after each this many passes, a violation gets one more key at a time


JOINT_EFFORTS = {"FAST": JointEffort(0.95, 0.53, 2, 3, 1), "BEST": JointEffort(1.15, 0.85, 5, 10, 8)}


class Refinement:
    """Minimises the number of keys, heuristically, subject to every residual being within its limit.

    Iteratively reweighted least squares (Lawson's iteration) moves the keys' values and slopes toward the
    minimax fit. Keys are inserted at the violations that outlast a few rounds, and later passes solve only
    the samples around those. Last come pops between samples, and what is too costly to measure in
    every pass.

    `values` (curves, samples) are the whole take's, and are kept up to date. `tolerances` are shaped alike.
    """

    def __init__(
        self,
        keys: JointKeys,
        bounds: list[Bound],
        priors: Priors,
        values: np.ndarray,
        tolerances: np.ndarray,
        effort: JointEffort,
    ) -> None:
        self._effort = effort
        self._keys, self._bounds, self._priors, self._values = keys, bounds, priors, values
        self._tolerances = tolerances
        self._step_tolerances = (
            STEP_OFFSET * bounds[0].scale * tolerances[keys.blocks.rows[..., None], keys.blocks.samples]
        )
        # A step with a judged sample inside must stay as straight as the solve takes it to be.
        is_judged = bounds[0].judged[:, keys.blocks.samples].any(axis=0)
        self._may_bend = np.roll(keys.blocks.may_key | ~is_judged, -1, axis=1)[:, None]
        self._residuals: list[np.ndarray] = []
        blocks = keys.blocks
        self._jacobians = [bound.metric.jacobian(blocks.rows, blocks.samples) for bound in bounds]
        # Multiply the residuals: zero where one does not count, and above one where it has been tightened.
        self._error_scales = [
            bound.judged[:, blocks.samples][bound.metric.part_of].astype(np.float32) for bound in bounds
        ]
        self._weights = [np.ones(scales.shape, np.float32) for scales in self._error_scales]
        self._errors = [np.zeros(scales.shape, np.float32) for scales in self._error_scales]
        _, dimensions, count = shape = blocks.reference.shape
        self._model = QuadraticModel(
            np.zeros(shape), np.zeros((len(blocks.rows), dimensions, dimensions, count))
        )
        member = blocks.group == np.arange(blocks.group.max() + 1)[:, None]
        self._moved_by = [(member @ jacobian.moves).T for jacobian in self._jacobians]

    @property
    def keys(self) -> JointKeys:
        return self._keys.with_step_slopes(self._step_tolerances * self._may_bend)

    def drop_adjacent_keys(self, side: int) -> Work[bool]:
        """Try to drop the first (0) or second (1) of neighbouring keys. Gives whether bounds hold."""
        before, count = self._keys, len(self._keys.blocks.times)
        spare = spare_adjacent_keys(before, side, self._priors, self._step_tolerances / STEP_OFFSET)
        if not spare.any():
            return True
        weights = deepcopy(self._weights)
        self._keys = without_keys(before, spare)
        yield from within(self._solve(np.arange(count), self._effort.rounds), 0, 0)
        violations = self._violations()
        violated = np.zeros((count, violations.moved_by.shape[1]), bool)
        np.logical_or.at(violated, violations.sample, violations.moved_by)
        self._keys = without_keys(before, spare & ~keys_near(before, spare, violated.T))
        self._weights = weights
        return (yield from self.satisfy())

    def satisfy(self) -> Work[bool]:
        """Gives whether every bound now holds."""
        samples = np.arange(len(self._keys.blocks.times))
        unchecked, unconfirmed = np.ones((2, len(samples)), bool)
        idle = 0
        for number in range(MOST_PASSES):
            rounds, done = self._effort.rounds * (2 if number else 3) // 2, 1 - 0.6**number
            yield from within(self._solve(samples, rounds), done, done)
            unchecked[samples] = unconfirmed[samples] = True
            violations = self._violations()
            if len(violations.sample):
                offers = 1 + min(number // self._effort.patience, MOST_OFFERS - 1)
                block, sample = choose_insertions(self._keys, violations, self._model, offers)
                steps, pieces = violations.sample, self._keys.piece_at(block, sample)[0]
                if not number:  # most pops show already, and later passes can deal with both at once
                    popping = self._damp_pops(np.flatnonzero(unchecked[:-1]))
                    steps, pieces = np.append(steps, popping[0]), np.append(pieces, popping[1])
                    unchecked[:] = False
                samples = self._around(steps, pieces)
                self._keys = self._keys.with_keys_at(block, sample)
                idle = 0 if len(block) else idle + 1
                if idle > MOST_IDLE_PASSES:  # curves outside the solve are the cause
                    break
            else:
                steps, pieces = self._damp_pops(np.flatnonzero(unchecked[:-1] | unchecked[1:]))
                unchecked[:] = False
                if not len(steps):
                    steps = self._confirm(np.flatnonzero(unconfirmed))
                    unconfirmed[:] = False
                if not len(steps):
                    return True
                samples = self._around(steps, pieces)
            yield 1 - 0.6 ** (number + 1)
        return False

    def _confirm(self, samples: np.ndarray) -> np.ndarray:
        """Measure what is too costly to measure in every pass. Gives the samples that are violated now."""
        at = self._keys.blocks.samples[samples]
        for index, bound in enumerate(self._bounds):
            metric, errors = bound.metric, self._errors[index]
            if metric.proxies is not None:
                excess = metric.errors(self._values, at, bound.limit) * bound.judged[:, at] / bound.limit
                factors = np.ones_like(errors)
                for part in np.flatnonzero((excess > 1).any(axis=1)):
                    inside = np.ix_(metric.proxies[part], samples[excess[part] > 1])
                    wanted = STEERING_MARGIN * excess[part, excess[part] > 1]
                    needed = wanted / np.maximum(errors[inside].max(axis=0), wanted / LARGEST_TIGHTENING)
                    factors[inside] = np.maximum(factors[inside], needed)
                    errors[inside] = np.maximum(errors[inside], 1.001 / factors[inside])
                factors = maximum_filter1d(factors, TIGHTENED_SAMPLES)
                self._error_scales[index] *= factors
                errors *= factors
        return self._violations().sample

    def _damp_pops(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pull the curves behind each pop toward their chords. Gives the steps that pop, and those pieces."""
        if self._keys.blocks.is_linear:  # they follow their chords already
            return steps[:0], steps[:0]
        keys, blocks = self.keys, self._keys.blocks
        origin, real = blocks.samples[0], blocks.rows != ABSENT

        def play(values: np.ndarray, at: np.ndarray, share: float) -> None:
            at = at - origin
            piece, inside = keys.piece_at(np.arange(len(real))[:, None], at)
            block, step = (inside & (keys.sample[piece + 1] > at)).nonzero()
            times = blocks.times[at[step]] * (1 - share) + blocks.times[at[step] + 1] * share
            played = keys.spline_at(piece[block, step], times)[:, VALUE]
            pair, dimension = real[block].nonzero()
            values[blocks.rows[block[pair], dimension], step[pair]] = played[pair, dimension]

        found = [np.empty((2, 0), np.intp)]
        for bound in self._bounds:
            for pops in find_pops(bound, blocks.samples[steps], self._values, play, self._tolerances):
                deviations = np.zeros((len(self._values), len(pops.steps)))
                deviations[bound.metric.rows] = pops.deviations * (bound.metric.moves @ (pops.errors > 1))
                deviations = deviations[blocks.rows] * real[..., None]
                block, dimension, step = (deviations > POP_SUSPECT * deviations.max(axis=(0, 1))).nonzero()
                index = block, dimension, pops.steps[step] - origin
                self._priors.offset_weights[index] *= POP_DAMPING
                self._priors.offsets[index] /= 2
                self._step_tolerances[index] /= POP_DAMPING
                found.append(np.array([index[2], keys.piece_at(block, index[2])[0]]))
        steps, pieces = np.concatenate(found, axis=1)
        return steps, pieces

    def _solve(self, samples: np.ndarray, rounds: int) -> Work[None]:
        system = JointSystem(self._keys, samples)
        whole = len(samples) == len(self._keys.blocks.times)
        if not self._residuals:
            changes = (self._play(system) - self._keys.blocks.reference).astype(np.float32)
            self._residuals = [
                jacobian.apply(changes) if bound.metric.is_costly else self._measure(bound, samples)
                for bound, jacobian in zip(self._bounds, self._jacobians, strict=True)
            ]
        terms = [
            Term(
                jacobian if whole else jacobian.on_samples(samples),
                residuals.take(samples, axis=2),
                weights.take(samples, axis=1),
            )
            for jacobian, residuals, weights in zip(
                self._jacobians, self._residuals, self._weights, strict=True
            )
        ]
        # A new key changes its curve where it makes a straight step.
        blocks = self._keys.blocks
        before = (
            self._values[blocks.rows[..., None], blocks.samples[samples]] * (blocks.rows != ABSENT)[..., None]
        )
        changes = (system.evaluate()[0] - before).astype(np.float32)
        for term in terms:
            term.residuals += term.jacobian.apply(changes)
        priors = Priors(*(array.take(samples, axis=2) for array in vars(self._priors).values()))
        for number in range(rounds):
            yield number / rounds
            system.solve(terms, priors, self._effort.iterations)
            for term, bound, scales in zip(terms, self._bounds, self._error_scales, strict=True):
                term.weights = _reweighted(
                    term.weights, lengths(term.residuals) * scales.take(samples, axis=1) / bound.limit
                )
        self._keys.stop_at_holds()
        self._keys.normalise()
        played = self._play(system)
        for index, (term, bound) in enumerate(zip(terms, self._bounds, strict=True)):
            if bound.metric.is_costly:
                term.residuals = term.jacobian.apply((played - system.reference).astype(np.float32))
            else:
                term.residuals = self._measure(bound, samples)
            self._weights[index][:, samples] = term.weights
            self._residuals[index][..., samples] = term.residuals
            limit = bound.limit * (PREDICTED_SHARE if bound.metric.is_costly else 1)
            self._errors[index][:, samples] = (
                lengths(term.residuals) * self._error_scales[index][:, samples] / limit
            )
        self._model.gradient[..., samples] = system.gradient(terms, priors)[0]
        self._model.stiffness[..., samples] = system.stiffness

    def _play(self, system: JointSystem) -> np.ndarray:
        """Bring the take's values up to date, and give the blocks'."""
        blocks, played = self._keys.blocks, system.evaluate()[0]
        real = blocks.rows != ABSENT
        self._values[blocks.rows[real][:, None], blocks.samples[system.samples]] = played[real]
        return played

    def _measure(self, bound: Bound, samples: np.ndarray) -> np.ndarray:
        at = self._keys.blocks.samples[samples]
        return bound.metric.residuals(self._values, at).astype(np.float32, order="C")

    def _violations(self) -> Violations:
        found = []
        for errors, moved_by in zip(self._errors, self._moved_by, strict=True):
            residual, sample = (errors > 1).nonzero()
            found.append((sample, errors[residual, sample], moved_by[residual]))
        sample, error, moved_by = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(sample)
        return Violations(sample[order], error[order], moved_by[order])

    def _around(self, violated: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        keys, count = self._keys, len(self._keys.blocks.times)
        margin = min(int(MARGIN * keys.blocks.may_key.sum() / len(keys)) + 1, LARGEST_MARGIN)
        starts = np.append(violated - margin, keys.sample[pieces]).clip(0, count)
        stops = np.append(violated + margin + 1, keys.sample[pieces + 1] + 1).clip(0, count)
        return np.flatnonzero(
            (np.bincount(starts, minlength=count + 1) - np.bincount(stops, minlength=count + 1)).cumsum()
        )


def _reweighted(weights: np.ndarray, errors: np.ndarray) -> np.ndarray:
    return np.clip(weights * np.clip(errors / AIM, LEAST_FACTOR, LARGEST_FACTOR), 1, LARGEST_WEIGHT)
