"""Choose where new keys help most against a rig's violations, and where one key may do for two."""

from typing import NamedTuple

import numpy as np

from ..reduction.segments import PIECE_ORDER, SLOPE_IN, SLOPE_OUT, VALUE, hermite_basis, ranges
from .joint_keys import JointKeys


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
    sample = _allowed_inside(
        keys, piece, np.rint((first + last) / 4 + violations.sample[worst] / 2).astype(np.intp)
    )
    offer, member = np.repeat(np.arange(len(piece)), sizes[group]), ranges(leader[group], sizes[group])
    gains = np.bincount(offer, _key_gains(keys, model, member, first[offer], sample[offer], last[offer]))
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
    owner, at = np.repeat(np.arange(len(block)), counts), ranges(first + 1, counts)
    rising = at <= sample[owner]
    start = times[np.where(rising, first[owner], sample[owner])]
    elapsed, length = times[at] - start, times[np.where(rising, sample[owner], last[owner])] - start
    basis = hermite_basis(elapsed, length, 1 if keys.blocks.is_linear else 3)[PIECE_ORDER]
    functions, starts = np.where(rising, basis[:1:-1], basis[:2])[..., None], counts.cumsum() - counts
    loads = np.add.reduceat(functions * model.gradient[block[owner], :, at], starts, axis=1)
    loads *= ~keys.blocks.held[block, :, sample]
    grams = np.add.reduceat(
        functions[..., None] ** 2 * model.stiffness[block[owner], :, :, at], starts, axis=1
    )
    diagonal = np.arange(loads.shape[2])
    grams[..., diagonal, diagonal] = grams[..., diagonal, diagonal] * (1 + 1e-4) + 1e-30
    return np.einsum("knd,knd->n", loads, np.linalg.solve(grams, loads[..., None])[..., 0])


def adjacent_keys(keys: JointKeys, side: int) -> np.ndarray:
    """A mask of the first (`side` 0) or second (1) keys of pairs on neighbouring samples, unless required."""
    # A straight step is what lets a hold end in a corner.
    around = (keys.sample + np.arange(-1, 2)[:, None]).clip(0, len(keys.blocks.times) - 1)
    steps = keys.opens_step & ~keys.blocks.held[keys.block, :, around].any(axis=(0, 2))
    return np.roll(steps & ~np.roll(keys.opens_step, 2 * side - 1), side) & ~keys.required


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
