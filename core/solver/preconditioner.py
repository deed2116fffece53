"""The normal equations of each block on its own: banded, and all factored in one LAPACK call."""

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse import csc_array

from .joint_keys import SLOPE_IN, SLOPE_OUT, VALUE, JointKeys

# Where rounding has made the preconditioner indefinite, its diagonal is raised by these shares in turn.
RIDGES = (1e-6, 1e-3, 1.0, 1e3)
# The ten products of two of a piece's four basis functions.
_FIRST, _SECOND = np.triu_indices(4)
_PRODUCT = np.zeros((4, 4), int)
_PRODUCT[_FIRST, _SECOND] = _PRODUCT[_SECOND, _FIRST] = np.arange(len(_FIRST))


class BandedBlocks:
    """`piece` is that of each block on each sample, and `functions` are its basis functions there."""

    def __init__(
        self, keys: JointKeys, samples: np.ndarray, piece: np.ndarray, functions: np.ndarray
    ) -> None:
        dimensions = keys.numbers.shape[2]
        self._number = _number_unknowns(keys, samples)
        self._size = int(self._number.max()) + 1
        flat = self._number.reshape(-1, dimensions)
        is_free = self._number.any(axis=(1, 2))
        pieces = np.flatnonzero(keys.opens_piece & (is_free | np.roll(is_free, -1)))
        slot = np.full(len(keys), len(pieces))
        slot[pieces] = np.arange(len(pieces))
        # Sums each product of two basis functions over the samples of each piece.
        products = (functions[_FIRST] * functions[_SECOND]).reshape(len(_FIRST), 2, -1)
        targets = (len(_FIRST) * slot[piece, None] + np.arange(len(_FIRST))).ravel().astype(np.int32)
        starts = np.arange(0, targets.size + 1, len(_FIRST), dtype=np.int32)
        shape = (len(_FIRST) * (len(pieces) + 1), len(piece))
        self._sums = [
            csc_array((products[:, kind].T.ravel(), targets, starts), shape=shape) for kind in (0, 1)
        ]

        # Where each entry of a piece's matrix goes in LAPACK's lower band storage.
        unknowns = flat[3 * pieces[:, None] + VALUE + np.arange(4)].reshape(-1, 4 * dimensions)
        first, second = np.triu_indices(4 * dimensions)
        (function, dimension), (other_function, other_dimension) = (
            divmod(first, dimensions),
            divmod(second, dimensions),
        )
        self._entries = (
            _PRODUCT[function, other_function] * dimensions + dimension
        ) * dimensions + other_dimension
        low, high = (pick(unknowns[:, first], unknowns[:, second]) for pick in (np.minimum, np.maximum))
        self._width = 4 * dimensions
        self._places = np.where(low > 0, (self._width - 1) * low + high, 0).ravel()

    def factor(self, stiffness: np.ndarray, offset_weights: np.ndarray) -> None:
        """For the blocks' stiffness (blocks, dimensions, dimensions, samples) and the prior on offsets."""
        dimensions = stiffness.shape[1]
        sums = self._sums[0] @ stiffness.transpose(0, 3, 1, 2).reshape(-1, dimensions**2)
        sums[:, :: dimensions + 1] += self._sums[1] @ offset_weights.swapaxes(1, 2).reshape(-1, dimensions)
        entries = sums.reshape(-1, len(_FIRST) * dimensions**2)[:-1].take(self._entries, axis=1)
        bands = np.bincount(self._places, entries.ravel(), self._width * self._size).reshape(self._size, -1).T
        bands[:, 0] = 0
        diagonal = np.where(bands[0] > 0, bands[0], 1)
        for ridge in RIDGES:
            bands[0] = diagonal * (1 + ridge)
            self._cholesky, failed = dpbtrf(bands, lower=True)
            if not failed:
                return

    def solve(self, right: np.ndarray) -> np.ndarray:
        return dpbtrs(self._cholesky, right, lower=True)[0]

    def spread(self, unknowns: np.ndarray) -> np.ndarray:
        """From unknowns to the keys' numbers."""
        return unknowns.take(self._number)

    def collect(self, numbers: np.ndarray) -> np.ndarray:
        unknowns = np.bincount(self._number.ravel(), numbers.ravel(), self._size)
        unknowns[0] = 0
        return unknowns


def _number_unknowns(keys: JointKeys, samples: np.ndarray) -> np.ndarray:
    """Shaped like the keys' numbers. They count from one, and zero stands for all that are not free."""
    counts = samples.searchsorted(keys.sample, side="right")
    complete = keys.opens_piece & (
        np.roll(counts, -1) - samples.searchsorted(keys.sample) == np.roll(keys.sample, -1) - keys.sample + 1
    )
    closes_piece = np.roll(keys.opens_piece, 1)
    movable = (complete | ~keys.opens_piece) & (np.roll(complete, 1) | ~closes_piece)
    free = ~keys.fixed & movable[:, None, None]
    free[:, SLOPE_OUT] &= (keys.opens_piece & ~keys.opens_step)[:, None]
    free[:, SLOPE_IN] &= (closes_piece & ~np.roll(keys.opens_step, 1))[:, None]
    aligned = ~keys.broken & keys.opens_piece & closes_piece
    free[aligned, SLOPE_IN] &= free[aligned, SLOPE_OUT]
    free[aligned, SLOPE_OUT] = False
    number = free.cumsum().reshape(free.shape) * free
    number[aligned, SLOPE_OUT] = number[aligned, SLOPE_IN]
    return number
