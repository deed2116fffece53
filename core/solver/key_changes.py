"""Choose where new keys help most against a rig's violations, and where one key may do for two."""

from typing import NamedTuple

import numpy as np

from ..reduction.segments import PIECE_ORDER, SLOPE_IN, SLOPE_OUT, VALUE, hermite_basis, ranges
from .joint_keys import JointKeys
from .joint_system import JointSystem, Priors

# A new key is tried these shares of the way from the middle of its piece to the worst violation there.
TRIED_SHARES = np.array([0, 0.5, 1])
# Without the key, each curve fitted alone must stay within this many tolerances. Empirical, on CMU takes.
LARGEST_DEVIATION = 1.5


class Violations(NamedTuple):
    """Residuals that are longer than their bound, in order of time."""

    sample: np.ndarray
    error: np.ndarray
    moved_by: np.ndarray  # (violations, groups)


class QuadraticModel(NamedTuple):
    """The objective to second order around the present keys, on all of the blocks' samples."""

    gradient: np.ndarray  # (blocks, dimensions, samples)
    stiffness: np.ndarray  # (blocks, dimensions, dimensions, samples): each block's Hessian


def choose_insertions(
    keys: JointKeys, violations: Violations, model: QuadraticModel, offers: int
) -> tuple[np.ndarray, np.ndarray]:
    """The blocks and samples of new keys: about `offers` keys for each cluster of violations.

    Each piece that can move a violation offers its best key. Offers are taken greedily by how much they
    lower the objective for each key that they cost, as in matching pursuit. A piece whose worst violation
    enough better offers cover already is skipped.
    """
    blocks = keys.blocks
    _, leader, sizes = np.unique(blocks.group, return_index=True, return_counts=True)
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
    middle = (first + last) / 2
    tried = np.rint(middle + TRIED_SHARES[:, None] * (violations.sample[worst] - middle)).astype(np.intp)
    tried = _allowed_inside(keys, piece, tried)
    offer = np.repeat(np.arange(len(piece)), sizes[group])
    member = ranges(leader[group], sizes[group])
    gains = np.array(
        [
            np.bincount(offer, _key_gains(keys, model, member, first[offer], samples[offer], last[offer]))
            for samples in tried
        ]
    )
    cost = np.bincount(blocks.group, (blocks.rows >= 0).sum(axis=1))[group]
    sample, gain = tried[gains.argmax(axis=0), np.arange(len(piece))], gains.max(axis=0) / cost

    taken, covered = np.zeros(len(piece), bool), np.zeros(len(violations.sample), np.intp)
    starts, stops = violations.sample.searchsorted(first), violations.sample.searchsorted(last, side="right")
    order = np.argsort(-gain)
    moves = np.ascontiguousarray(violations.moved_by.T)
    for index, peak, mover, start, stop in np.stack(
        [order, *(a[order] for a in (worst, group, starts, stops))], 1
    ).tolist():
        if covered[peak] < offers:
            taken[index] = True
            covered[start:stop] += moves[mover, start:stop]
    return member[taken[offer]], sample[offer][taken[offer]]


def _allowed_inside(keys: JointKeys, piece: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """For each of the samples, a near one that is inside its piece and may be a key."""
    allowed = np.flatnonzero(keys.blocks.may_key)
    origin = keys.position[piece] - keys.sample[piece]
    low, high = (allowed.searchsorted(keys.position[key]) for key in (piece, piece + 1))
    return allowed[allowed.searchsorted(origin + samples).clip(low + 1, high - 1)] - origin


def _key_gains(
    keys: JointKeys,
    model: QuadraticModel,
    block: np.ndarray,
    first: np.ndarray,
    sample: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """How much the objective falls with a key on each sample, between keys on `first` and `last`.

    Only the new key's value and slope change. For each of the two, that is g' H^-1 g in its basis function.
    """
    times, counts = keys.blocks.times, last - first - 1
    owner, at, starts = (
        np.repeat(np.arange(len(block)), counts),
        ranges(first + 1, counts),
        counts.cumsum() - counts,
    )
    rising = at <= sample[owner]
    start = times[np.where(rising, first[owner], sample[owner])]
    elapsed, length = times[at] - start, times[np.where(rising, sample[owner], last[owner])] - start
    if keys.blocks.is_linear:
        functions = np.where(rising, elapsed / length, 1 - elapsed / length)[None]
    else:
        basis = hermite_basis(elapsed, length)[PIECE_ORDER]
        functions = np.where(rising, basis[:1:-1], basis[:2])
    free = ~keys.blocks.held[block, :, sample]
    loads = np.add.reduceat(functions[..., None] * model.gradient[block[owner], :, at], starts, axis=1) * free
    grams = np.add.reduceat(
        functions[..., None, None] ** 2 * model.stiffness[block[owner], :, :, at], starts, axis=1
    )
    diagonal = np.arange(free.shape[1])
    grams[..., diagonal, diagonal] = grams[..., diagonal, diagonal] * (1 + 1e-4) + 1e-30
    return np.einsum("knd,knd->n", loads, np.linalg.solve(grams, loads[..., None])[..., 0])


def spare_adjacent_keys(keys: JointKeys, side: int, priors: Priors, tolerances: np.ndarray) -> np.ndarray:
    """A mask of the first (`side` 0) or second (1) keys of pairs, where their curves can do without them.

    `tolerances` are (blocks, dimensions, samples). The blocks of a group get the same answer.
    """
    # A straight step is what lets a hold end in a corner.
    around = (keys.sample + np.arange(-1, 2)[:, None]).clip(0, len(keys.blocks.times) - 1)
    steps = keys.opens_step & ~keys.blocks.held[keys.block, :, around].any(axis=(0, 2))
    spare = np.roll(steps & ~np.roll(keys.opens_step, 2 * side - 1), side) & ~keys.required
    if not spare.any():
        return spare
    blocks, samples = keys.blocks, np.arange(len(keys.blocks.times))
    system = JointSystem(without_keys(keys, spare), samples)
    system.solve([], priors, 1)
    deviations = (np.abs(system.evaluate()[0] - blocks.reference) / tolerances).max(axis=1)
    too_far = np.zeros((blocks.group.max() + 1, len(samples)), bool)
    np.logical_or.at(too_far, blocks.group, deviations > LARGEST_DEVIATION)
    return spare & ~keys_near(keys, spare, too_far)


def without_keys(keys: JointKeys, spare: np.ndarray) -> JointKeys:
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


def keys_near(keys: JointKeys, chosen: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Which chosen keys have a sample that is `marked` (groups, samples) between their neighbours."""
    index, found = np.flatnonzero(chosen), np.zeros(len(keys), bool)
    counts, group = np.pad(marked.cumsum(axis=1), ((0, 0), (1, 0))), keys.blocks.group[keys.block[index]]
    found[index] = counts[group, keys.sample[index + 1] + 1] > counts[group, keys.sample[index - 1]]
    return found
