"""Slide key columns to where curves with aligned handles fit best.

The columns were chosen for cubics that need not join. Joined ones prefer slightly other frames.
"""

import numpy as np
from scipy.linalg import solveh_banded
from scipy.sparse import csr_array

from ..reduction.segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, hermite_basis
from .columns import Limbs

# Keys this many apart hardly affect each other, and are tried together.
TRIAL_SPACING = 4
# Each sweep tries moves of these shares of a key's shorter segment, and of at least a frame. Empirical, on
# CMU takes: more sweeps gain under a hundredth of the error.
SWEEPS = (0.25, 0.12, 0.05)
_ORDER = [START_VALUE, START_SLOPE, END_VALUE, END_SLOPE]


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
