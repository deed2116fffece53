"""Choose the frames on which each limb gets its keys, by dynamic programming, and slide them.

The columns were chosen for cubics that need not join. Joined ones prefer slightly other frames.
"""

from dataclasses import dataclass
from math import comb
from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.sparse import csr_array

from ...base.progress import Work
from ...reduction.segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, hermite_basis

# Segment lengths that are tried: every one at first, then about this factor apart, up to this many frames.
LENGTH_GROWTH, LONGEST_SEGMENT = 1.08, 600
# The price of a segment that is shorter than the least gap: only forced keys are worth it.
CROWDING_PRICE = 1e6
# Keys this many apart hardly affect each other, and are tried together.
TRIAL_SPACING = 4
# Each sweep tries moves of these shares of a key's shorter segment, and of at least a frame. Empirical, on
# CMU takes: more sweeps gain under a hundredth of the error.
SWEEPS = (0.25, 0.12, 0.05)
_ORDER = [START_VALUE, START_SLOPE, END_VALUE, END_SLOPE]


class Limbs(NamedTuple):
    """Curves on even frames, and for each limb and frame (limbs, frames) what its keys should respect."""

    curves: np.ndarray  # (curves, frames): in tolerances, about their means
    limb: np.ndarray  # (curves,): in rising order
    emphasis: np.ndarray  # a factor on squared errors
    forced: np.ndarray  # must be a key
    key_prices: np.ndarray


@dataclass(frozen=True, eq=False)
class SegmentCosts:
    """For every limb, every length that is tried, and every frame on which a segment can end."""

    lengths: np.ndarray
    errors: np.ndarray  # (frames, limbs, lengths): sums of squares; infinite across a forced key
    key_prices: np.ndarray  # (frames, limbs)


def segment_costs(limbs: Limbs) -> Work[SegmentCosts]:
    """The squared residuals of one least-squares cubic for each curve, summed over each limb.

    A segment's moments come from those of two shorter ones, so a long one costs no more than a short one.
    """
    curves, limb, emphasis, forced, key_prices = limbs
    count, starts = curves.shape[1], np.flatnonzero(np.diff(limb, prepend=-1))
    squares, emphases, forced_before = (
        np.pad(array.cumsum(axis=1), ((0, 0), (1, 0)))
        for array in (np.add.reduceat(curves**2, starts), emphasis, forced)
    )
    # The moments of `size` samples from each start: the sums of y * t ** k, with t counted from there.
    moments = np.zeros((4, *curves.shape))
    moments[0] = curves
    size, doublings, lengths, errors = 1, {1: moments}, [], []
    while size < min(count, LONGEST_SEGMENT):
        added = max(power for power in doublings if power <= max(1, size * (LENGTH_GROWTH - 1)))
        moments, size = _joined(moments, size, doublings[added]), size + added
        if size > count:
            break
        if 2 * added not in doublings:
            doublings[2 * added] = _joined(doublings[added], added, doublings[added])
        error = np.full((len(starts), count), np.inf, np.float32)
        residual = squares[:, size:] - squares[:, :-size]
        if size > 4:
            projected = np.einsum("jk,kcf->jcf", _orthonormaliser(size), moments)
            residual -= np.add.reduceat(np.einsum("jcf,jcf->cf", projected, projected), starts)
        crosses = forced_before[:, size - 1 : -1] > forced_before[:, 1 : count - size + 2]
        # A cubic takes four degrees of freedom. Uncorrected, that favours short segments and low frame rates.
        total = (
            np.maximum(residual, 0)
            * (size > 4)
            * size
            / max(size - 4, 1)
            * (emphases[:, size:] - emphases[:, :-size])
            / size
        )
        error[:, size - 1 :] = np.where(crosses, np.inf, total)
        lengths.append(size - 1)
        errors.append(error)
        yield min(size / min(count, LONGEST_SEGMENT), 1)
    return SegmentCosts(
        np.array(lengths), np.ascontiguousarray(np.transpose(errors, (2, 1, 0))), key_prices.T
    )


def choose_columns(costs: SegmentCosts, error_price: float, gap: int) -> np.ndarray:
    """Which frames (limbs, frames) get keys: the first, the last, and the cheapest chain between them.

    A segment costs its key's price, plus `error_price` times its squared residuals. This is
    Bellman's optimal segmentation.
    """
    count, limbs, _ = costs.errors.shape
    crowding = CROWDING_PRICE * np.maximum(gap - costs.lengths, 0)
    totals, choices = np.zeros((limbs, count)), np.zeros((limbs, count), np.intp)
    every = np.arange(limbs)
    for frame in range(1, count):
        offers = totals.take(frame - costs.lengths, axis=1, mode="clip") + (
            error_price * costs.errors[frame] + crowding
        )
        choices[:, frame] = best = offers.argmin(axis=1)
        totals[:, frame] = offers[every, best] + costs.key_prices[frame]
    keyed = np.zeros((limbs, count), bool)
    for row, steps in zip(keyed, costs.lengths[choices].tolist(), strict=True):
        frame = count - 1
        while frame > 0:
            row[frame], frame = True, frame - steps[frame]
        row[0] = True
    return keyed


def _joined(first: np.ndarray, size: int, second: np.ndarray) -> np.ndarray:
    """The moments of the `size` samples of `first`, followed by those of `second`."""
    shift = np.array([[comb(k, j) * float(size) ** max(k - j, 0) for j in range(4)] for k in range(4)])
    following = second[..., size:]
    return first[..., : following.shape[-1]] + np.einsum("kj,jcf->kcf", shift, following)


def _orthonormaliser(size: int) -> np.ndarray:
    """From moments to coefficients in an orthonormal basis of the cubics on `size` even samples."""
    scales = float(size) ** -np.arange(4)
    triangle = np.linalg.qr(np.vander(np.arange(size), 4, increasing=True) * scales)[1]
    return np.linalg.inv(triangle.T) * scales


def slide_columns(limbs: Limbs, keyed: np.ndarray, error_price: float, gap: int) -> np.ndarray:
    """A local search from the mask `keyed` (limbs, frames), on the objective of `choose_columns`."""
    count = keyed.shape[1]
    position = np.arange(len(limbs.limb)) - limbs.limb.searchsorted(limbs.limb)
    curves = np.zeros((len(keyed), count, position.max() + 1))
    curves[limbs.limb, :, position] = limbs.curves
    curves, weights = curves.reshape(keyed.size, -1), error_price * limbs.emphasis.ravel()
    keys, prices = np.flatnonzero(keyed), limbs.key_prices.ravel()
    movable = ~limbs.forced.ravel()[keys] & (keys % count > 0) & (keys % count < count - 1)
    errors = _errors(curves, weights, keys)
    for share in SWEEPS:
        for phase in range(TRIAL_SPACING):
            moved = np.flatnonzero(movable & (np.arange(len(keys)) % TRIAL_SPACING == phase))
            if not len(moved):
                continue
            here, before, after = keys[moved], keys[moved - 1], keys[moved + 1]
            step = np.maximum(1, np.rint(share * np.minimum(here - before, after - here))).astype(np.intp)
            options = np.array(
                [
                    here,
                    np.where(here - step - before >= gap, here - step, here),
                    np.where(after - here - step >= gap, here + step, here),
                ]
            )
            # Each trial is scored on the samples that are nearer to it than to the next.
            regions = np.append(0, (here[1:] + here[:-1]) // 2)
            costs = [np.add.reduceat(errors, regions) + prices[here]]
            for option in options[1:]:
                keys[moved] = option
                costs.append(np.add.reduceat(_errors(curves, weights, keys), regions) + prices[option])
            keys[moved] = options[np.argmin(costs, axis=0), np.arange(len(moved))]
            errors = _errors(curves, weights, keys)
    result = np.zeros(keyed.size, bool)
    result[keys] = True
    return result.reshape(keyed.shape)


def _errors(curves: np.ndarray, weights: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The weighted squared residual on each sample, of the least-squares C1 spline on these keys.

    Limbs lie end to end in `curves` (samples, curves). No sample lies between two, so none joins them.
    """
    counts = np.diff(keys, append=len(curves))
    elapsed = np.arange(len(curves)) - keys.repeat(counts)
    basis = hermite_basis(elapsed, counts.repeat(counts))[_ORDER]
    columns = 2 * np.arange(len(keys)).repeat(counts)[:, None] + np.arange(4)
    shape = len(curves), 2 * len(keys) + 2
    design = csr_array((basis.T.ravel(), columns.ravel(), np.arange(0, basis.size + 1, 4)), shape=shape)
    bands = np.zeros((4, shape[1]))
    for row in range(4):
        sums = np.add.reduceat(basis[row] * weights * basis[row:], keys, axis=1)
        bands[: 4 - row, row : row + 2 * len(keys) : 2] += sums
    bands[0] = bands[0] * (1 + 1e-9) + 1e-9 * weights.mean()
    residuals = (
        design @ solveh_banded(bands, design.T @ (weights[:, None] * curves), lower=True, check_finite=False)
        - curves
    )
    return weights * np.einsum("sc,sc->s", residuals, residuals)
