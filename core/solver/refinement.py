"""Bring a rig within its bounds with few keys: solve jointly, reweight, and add keys at what is left."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from ..base.arrays import lengths
from ..base.progress import Work, within
from ..base.take import ABSENT
from ..metrics.base import Jacobian
from ..reduction.segments import PIECE_ORDER, SLOPE_IN, SLOPE_OUT, VALUE, hermite_basis, ranges
from .joint_keys import Blocks, JointKeys
from .joint_system import JointSystem, Priors, Term
from .problem import Bound

# The numbers here are empirical, on CMU takes at 30 and 120 fps; key counts change little with any of them.
# Each round multiplies a residual's weight by its error over AIM, clipped to these factors. Raising
# them to a power converges no sooner, and oscillates at low frame rates.
AIM, LEAST_FACTOR, LARGEST_FACTOR = 0.8, 0.75, 2.0
LARGEST_WEIGHT = 1e5  # beyond which float32 Jacobians lose their digits
ROUNDS_PER_FACTOR = 3  # the weights change slowly enough to keep the preconditioner for this long
MOST_PASSES, MOST_IDLE_PASSES = 60, 5  # an idle pass finds no place for a key
MARGIN = 8  # a later pass solves this many samples to each side of a violation, and the pieces that change
# Aligning one handle of a straight step may move its middle by this many of the curve's tolerances.
STEP_OFFSET = 0.14
# Residuals that only the Jacobian has predicted must stay within this share of the limit.
PREDICTED_SHARE = 0.95
# Where a part's error exceeds its proxy residuals, they are tightened by that and this margin, by
# at most this factor, over this many samples.
STEERING_MARGIN, LARGEST_TIGHTENING, TIGHTENED_SAMPLES = 1.04, 4, 5
POP_SUSPECT = 0.8  # a pop is blamed on the curves that leave their chord by this share of the worst


@dataclass(frozen=True)
class JointEffort:
    # The solve starts from keys that were fitted alone, within this many of each curve's tolerances. Curves
    # with key times of their own start closer, because the preconditioner cannot couple them.
    starting_width: float
    starting_width_per_curve: float
    rounds: int  # of reweighting in each pass; the first has half as many again
    iterations: int  # of conjugate gradients in each round


JOINT_EFFORTS = {"FAST": JointEffort(0.95, 0.53, 2, 3), "BEST": JointEffort(1.15, 0.85, 5, 10)}


class Violations(NamedTuple):
    """Residuals that are longer than their bound, in order of time."""

    sample: np.ndarray
    error: np.ndarray
    moved_by: np.ndarray  # (violations, groups)


class QuadraticModel(NamedTuple):
    """The objective to second order around the present keys, on all of the blocks' samples."""

    gradient: np.ndarray  # (blocks, dimensions, samples)
    stiffness: np.ndarray  # (blocks, dimensions, dimensions, samples): each block's Hessian


class _Constraint:
    """One bound during a solve. Its arrays are (residuals, samples), on all of the blocks' samples."""

    def __init__(self, bound: Bound, blocks: Blocks, values: np.ndarray) -> None:
        self.bound, self._blocks, metric = bound, blocks, bound.metric
        self._jacobian = metric.jacobian(blocks.rows, blocks.samples)
        members = blocks.group == np.arange(blocks.group.max() + 1)[:, None]
        self.moved_by = (members @ self._jacobian.moves).T
        # Multiply the residuals: zero where one does not count, and above one where it has been tightened.
        self._scales = bound.mask[np.ix_(metric.part_of, blocks.samples)] / np.float32(bound.limit)
        self.weights, self.errors = np.ones_like(self._scales), np.zeros_like(self._scales)
        self._residuals = self._measured(self._jacobian, values, np.arange(len(blocks.samples)))

    def term(self, samples: np.ndarray, changes: np.ndarray) -> Term:
        """Its share of the objective on some samples, after changes to the curves there."""
        is_whole = len(samples) == len(self._blocks.samples)
        jacobian = self._jacobian if is_whole else self._jacobian.on_samples(samples)
        residuals = self._residuals.take(samples, axis=2) + jacobian.apply(changes)
        return Term(jacobian, residuals, self.weights.take(samples, axis=1))

    def reweight(self, term: Term, samples: np.ndarray) -> None:
        errors = lengths(term.residuals) * self._scales.take(samples, axis=1)
        factors = np.clip(errors / AIM, LEAST_FACTOR, LARGEST_FACTOR)
        self.weights[:, samples] = term.weights = np.clip(term.weights * factors, 1, LARGEST_WEIGHT)

    def measure(self, term: Term, values: np.ndarray, samples: np.ndarray) -> None:
        self._residuals[..., samples] = term.residuals = self._measured(term.jacobian, values, samples)
        share = PREDICTED_SHARE if self.bound.metric.is_costly else 1
        self.errors[:, samples] = lengths(term.residuals) * self._scales[:, samples] / share

    def confirm(self, values: np.ndarray, samples: np.ndarray) -> None:
        """Where the residuals only stand in for a part, measure that, and tighten them if it is too far."""
        if (proxies := self.bound.metric.proxies) is None:
            return
        excess, errors = self.bound.errors(values, self._blocks.samples[samples]), self.errors
        factors = np.ones_like(errors)
        for part in np.flatnonzero((excess > 1).any(axis=1)):
            inside = np.ix_(proxies[part], samples[excess[part] > 1])
            wanted = STEERING_MARGIN * excess[part, excess[part] > 1]
            needed = wanted / np.maximum(errors[inside].max(axis=0), wanted / LARGEST_TIGHTENING)
            factors[inside] = np.maximum(factors[inside], needed)
            errors[inside] = np.maximum(errors[inside], 1.001 / factors[inside])
        factors = maximum_filter1d(factors, TIGHTENED_SAMPLES)
        self._scales *= factors
        errors *= factors

    def _measured(self, jacobian: Jacobian, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        metric, blocks = self.bound.metric, self._blocks
        if metric.is_costly:
            deviations = blocks.gather(values, samples) - blocks.reference.take(samples, axis=2)
            return jacobian.apply(deviations.astype(np.float32))
        return metric.residuals(values, blocks.samples[samples]).astype(np.float32, order="C")


class Refinement:
    """Minimises the number of keys, heuristically, subject to every residual being within its limit.

    Iteratively reweighted least squares (Lawson's iteration) moves the keys' values and slopes toward the
    minimax fit. Keys are inserted at the violations that outlast a few rounds and at pops between samples,
    and later passes solve only the samples around those. Last comes what is too costly to measure in
    every pass.

    `values` (curves, samples) are the whole take's, and are kept up to date. `tolerances` are shaped alike.
    """

    def __init__(
        self, keys: JointKeys, bounds: list[Bound], values: np.ndarray, tolerances: np.ndarray, effort: str
    ) -> None:
        self._keys, self._values, self._tolerances = keys, values, tolerances
        self._effort = JOINT_EFFORTS[effort]
        self._blocks = blocks = keys.blocks
        own_tolerances = bounds[0].scale * tolerances[blocks.rows[..., None], blocks.samples]
        self._priors = Priors.of(blocks, own_tolerances)
        # A step with a sample inside on which errors count must stay as straight as the solve takes it to be.
        may_bend = np.roll(blocks.may_key | ~bounds[0].mask[:, blocks.samples].any(axis=0), -1, axis=1)
        self._step_tolerances = np.where(may_bend[:, None], STEP_OFFSET * own_tolerances, 0)
        count, dimensions, samples = blocks.reference.shape
        self._model = QuadraticModel(0 * blocks.reference, np.zeros((count, dimensions, dimensions, samples)))
        self._constraints = [_Constraint(bound, blocks, values) for bound in bounds]

    @property
    def keys(self) -> JointKeys:
        return self._keys.with_step_slopes(self._step_tolerances)

    def drop_adjacent_keys(self, side: int) -> Work[bool]:
        """Try to drop the first (0) or second (1) of neighbouring keys. Gives whether bounds hold."""
        before, spare = self._keys, _adjacent_keys(self._keys, side)
        if not spare.any():
            return True
        self._keys = _without_keys(before, spare)
        yield from within(self._solve(np.arange(len(self._blocks.times)), self._effort.rounds), 0, 0)
        self._keys = _without_keys(before, spare & ~_keys_near(before, spare, self._violations()))
        return (yield from self.satisfy())

    def satisfy(self) -> Work[bool]:
        """Gives whether every bound now holds."""
        samples = np.arange(len(self._blocks.times))
        unconfirmed, idle = np.ones(len(samples), bool), 0
        for number in range(MOST_PASSES):
            rounds, done = self._effort.rounds * (2 if number else 3) // 2, 1 - 0.6**number
            yield from within(self._solve(samples, rounds), done, done)
            unconfirmed[samples] = True
            wanted, violations = self._straighten_pops(samples), self._violations()
            faulty = np.append(violations.sample, wanted.nonzero()[1])
            if not len(faulty):
                for constraint in self._constraints:
                    constraint.confirm(self._values, np.flatnonzero(unconfirmed))
                # What this tightens is solved again before it gets a key.
                faulty, unconfirmed[:], idle = self._violations().sample, False, 0
                if not len(faulty):
                    return True
            wanted[_choose_insertions(self._keys, violations, self._model)] = True
            wanted[self._keys.block, self._keys.sample] = False
            block, sample = (wanted & self._blocks.may_key).nonzero()
            samples = self._around(faulty, self._keys.piece_at(block, sample)[0])
            self._keys = self._keys.with_keys_at(block, sample)
            idle = 0 if len(block) else idle + 1
            if idle > MOST_IDLE_PASSES:  # curves outside the solve are the cause
                break
        return False

    def _straighten_pops(self, samples: np.ndarray) -> np.ndarray:
        """A mask (blocks, samples) of the keys that make the curves behind each pop run straight there.

        Holding them nearer to their chords instead takes twice the passes, and no fewer keys.
        """
        keys, blocks = self.keys, self._blocks
        origin, real = blocks.samples[0], blocks.rows != ABSENT

        def play(values: np.ndarray, at: np.ndarray, share: np.ndarray) -> None:
            at, every = at - origin, np.arange(len(real))[:, None]
            piece, inside = keys.piece_at(every, at)
            inside &= keys.sample[piece + 1] > at
            played = keys.evaluate(every, blocks.times[at] * (1 - share) + blocks.times[at + 1] * share)
            block, dimension, step = (inside[:, None] & real[..., None]).nonzero()
            values[blocks.rows[block, dimension], step] = played[block, step, dimension]

        popping = np.zeros((blocks.group.max() + 1, len(blocks.times)), bool)
        steps = blocks.samples[samples[samples < len(blocks.times) - 1]]
        # Linear keys follow their chords already.
        for bound in (constraint.bound for constraint in self._constraints if not blocks.is_linear):
            for pops in bound.find_pops(steps, self._values, play, self._tolerances):
                offsets = np.zeros((len(self._values), len(pops.samples)))
                offsets[bound.metric.rows] = pops.deviations * (bound.metric.moves @ (pops.errors > 1))
                offsets = offsets[blocks.rows] * real[..., None]
                block, dimension, pop = (offsets > POP_SUSPECT * offsets.max(axis=(0, 1))).nonzero()
                self._step_tolerances[block, dimension, pops.samples[pop] - origin] = 0
                popping[blocks.group[block], pops.samples[pop] - origin + np.c_[[0, 1]]] = True
        return popping[blocks.group]

    def _solve(self, samples: np.ndarray, rounds: int) -> Work[None]:
        system, constraints = JointSystem(self._keys, samples, self._priors), self._constraints
        changes = self._play(system)
        terms = [constraint.term(samples, changes) for constraint in constraints]
        for number in range(rounds):
            yield number / rounds
            system.solve(terms, self._effort.iterations, refactor=number % ROUNDS_PER_FACTOR == 0)
            for constraint, term in zip(constraints, terms, strict=True):
                constraint.reweight(term, samples)
        self._keys.stop_at_holds()
        self._keys.normalise()
        self._play(system)
        for constraint, term in zip(constraints, terms, strict=True):
            constraint.measure(term, self._values, samples)
        self._model.gradient[..., samples] = system.gradient(terms)[0]
        self._model.stiffness[..., samples] = system.stiffness

    def _play(self, system: JointSystem) -> np.ndarray:
        """Bring the take's values up to date, and give how much the blocks' have changed."""
        blocks, played, real = self._blocks, system.evaluate(), self._blocks.rows != ABSENT
        changes = played - blocks.gather(self._values, system.samples)
        self._values[np.ix_(blocks.rows[real], blocks.samples[system.samples])] = played[real]
        return changes.astype(np.float32)

    def _violations(self) -> Violations:
        found = []
        for constraint in self._constraints:
            residual, sample = (constraint.errors > 1).nonzero()
            found.append((sample, constraint.errors[residual, sample], constraint.moved_by[residual]))
        sample, error, moved_by = map(np.concatenate, zip(*found, strict=True))
        order = np.argsort(sample)
        return Violations(sample[order], error[order], moved_by[order])

    def _around(self, violated: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        keys, count = self._keys, len(self._blocks.times)
        starts = np.append(violated - MARGIN, keys.sample[pieces]).clip(0, count)
        stops = np.append(violated + MARGIN + 1, keys.sample[pieces + 1] + 1).clip(0, count)
        depth = np.bincount(starts, minlength=count + 1) - np.bincount(stops, minlength=count + 1)
        return np.flatnonzero(depth.cumsum())


def _choose_insertions(
    keys: JointKeys, violations: Violations, model: QuadraticModel
) -> tuple[np.ndarray, np.ndarray]:
    """The blocks and samples of new keys: about one key for each cluster of violations.

    Each piece that can move a violation offers a key, halfway from its middle to its worst violation. Offers
    are taken greedily by how much they lower the objective for each key that they cost, as in matching
    pursuit. A piece whose worst violation a better offer covers already is skipped.
    """
    blocks = keys.blocks
    sizes = np.bincount(blocks.group)
    leader = sizes.cumsum() - sizes
    # The worst violation of each piece. The first block of a group stands for all of it.
    by_error = np.argsort(-violations.error)
    violation, group = violations.moved_by[by_error].nonzero()
    violation = by_error[violation]
    piece, inside = keys.piece_at(leader[group], violations.sample[violation])
    key = piece + (keys.sample[piece + 1] == violations.sample[violation])
    on_key = keys.sample[key] == violations.sample[violation]
    # No new key changes a value that is fixed.
    inside &= ~(on_key & keys.fixed[key, VALUE].all(axis=1) & (sizes[group] == 1))
    on_key &= inside & (key == piece) & keys.opens_piece[piece - 1]
    pairs = np.stack([np.where(inside, piece, -1), np.where(on_key, piece - 1, -1)], axis=1).ravel()
    piece, worst = np.unique(pairs, return_index=True)
    rank = blocks.rank.take(keys.position)
    usable = (piece >= 0) & (rank[piece + 1] - rank[piece] > 1)
    piece, worst, group = piece[usable], violation[worst[usable] // 2], group[worst[usable] // 2]
    if not len(piece):
        return piece, piece

    first, last = keys.sample[piece], keys.sample[piece + 1]
    wanted = np.rint((first + last) / 4 + violations.sample[worst] / 2).astype(np.intp)
    sample = _allowed_inside(keys, piece, wanted)
    offer, member = np.repeat(np.arange(len(piece)), sizes[group]), ranges(leader[group], sizes[group])
    gains = np.bincount(offer, _key_gains(keys, model, member, np.array([first, sample, last])[:, offer]))
    costs = np.bincount(blocks.group, (blocks.rows >= 0).sum(axis=1))[group]

    taken, covered = np.zeros(len(piece), bool), np.zeros(len(violations.sample), bool)
    starts, stops = violations.sample.searchsorted(first), violations.sample.searchsorted(last, side="right")
    offers = np.column_stack([np.arange(len(piece)), worst, group, starts, stops])
    for index, peak, mover, start, stop in offers[np.argsort(-gains / costs)].tolist():
        if not covered[peak]:
            taken[index] = True
            covered[start:stop] |= violations.moved_by[start:stop, mover]
    return member[taken[offer]], sample[offer][taken[offer]]


def _allowed_inside(keys: JointKeys, piece: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """For each of the samples, a near one that is inside its piece and may be a key."""
    allowed = np.flatnonzero(keys.blocks.may_key)
    origin = keys.position[piece] - keys.sample[piece]
    low, high = (allowed.searchsorted(keys.position[key]) for key in (piece, piece + 1))
    return allowed[allowed.searchsorted(origin + samples).clip(low + 1, high - 1)] - origin


def _key_gains(keys: JointKeys, model: QuadraticModel, block: np.ndarray, splits: np.ndarray) -> np.ndarray:
    """How much the objective falls with each new key. `splits` (3, keys) are its sample between two others.

    Only the new key's value and slope change. For each of the two, that is g' H^-1 g in its basis function.
    """
    first, sample, last = splits
    times, counts = keys.blocks.times, last - first - 1
    owner, at = np.repeat(np.arange(len(block)), counts), ranges(first + 1, counts)
    rising = at <= sample[owner]
    start = times[np.where(rising, first[owner], sample[owner])]
    elapsed, length = times[at] - start, times[np.where(rising, sample[owner], last[owner])] - start
    basis = hermite_basis(elapsed, length, 1 if keys.blocks.is_linear else 3)[PIECE_ORDER]
    functions, starts = np.where(rising, basis[:1:-1], basis[:2])[..., None], counts.cumsum() - counts
    loads = np.add.reduceat(functions * model.gradient[block[owner], :, at], starts, axis=1)
    loads *= ~keys.blocks.held[block, :, sample]
    stiffness = model.stiffness[block[owner], :, :, at]
    grams = np.add.reduceat(functions[..., None] ** 2 * stiffness, starts, axis=1)
    diagonal = np.arange(loads.shape[2])
    grams[..., diagonal, diagonal] = grams[..., diagonal, diagonal] * (1 + 1e-4) + 1e-30
    return np.einsum("knd,knd->n", loads, np.linalg.solve(grams, loads[..., None])[..., 0])


def _adjacent_keys(keys: JointKeys, side: int) -> np.ndarray:
    """A mask of the first (`side` 0) or second (1) keys of pairs on neighbouring samples, unless required."""
    # A straight step is what lets a hold end in a corner.
    around = (keys.sample + np.arange(-1, 2)[:, None]).clip(0, len(keys.blocks.times) - 1)
    steps = keys.opens_step & ~keys.blocks.held[keys.block, :, around].any(axis=(0, 2))
    return np.roll(steps & ~np.roll(keys.opens_step, 2 * side - 1), side) & ~keys.required


def _without_keys(keys: JointKeys, spare: np.ndarray) -> JointKeys:
    """A key that no longer ends a straight step gets the slope of its other side."""
    fewer = keys[~spare]
    aligned = np.flatnonzero(keys.broken[~spare] & ~fewer.broken)
    follows_removed = np.roll(spare, 1)[~spare][aligned]
    inner = np.where(follows_removed, SLOPE_IN, SLOPE_OUT)
    outer = np.where(follows_removed, SLOPE_OUT, SLOPE_IN)
    # The outer slope may be that of a hold, which must stay flat.
    keeps_inner = fewer.fixed[aligned, inner] & ~fewer.fixed[aligned, outer]
    slopes = np.where(keeps_inner, fewer.numbers[aligned, inner], fewer.numbers[aligned, outer])
    fewer.numbers[aligned, SLOPE_IN] = fewer.numbers[aligned, SLOPE_OUT] = slopes
    return fewer


def _keys_near(keys: JointKeys, chosen: np.ndarray, violations: Violations) -> np.ndarray:
    """Which chosen keys have a violation between their neighbours that their curves can move."""
    index, found = np.flatnonzero(chosen), np.zeros(len(keys), bool)
    counts = np.pad(violations.moved_by.cumsum(axis=0), ((1, 0), (0, 0)))
    around = violations.sample.searchsorted([keys.sample[index - 1], keys.sample[index + 1] + 1])
    found[index] = np.less(*counts[around, keys.blocks.group[keys.block[index]]])
    return found
