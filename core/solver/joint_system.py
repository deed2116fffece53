"""One weighted least-squares problem for the values and slopes of all keys of a rig."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse import csc_array, csr_array
from scipy.sparse.linalg import LinearOperator, cg

from ..base.keys import slerp_weights
from ..metrics.jacobians import Jacobian
from ..reduction.band import second_differences
from ..reduction.segments import PIECE_ORDER, SLOPE_IN, SLOPE_OUT, VALUE, hermite_basis
from .joint_keys import Blocks, JointKeys

# Where rounding has made the preconditioner indefinite, its diagonal is raised by these shares in turn.
RIDGES = (1e-6, 1e-3, 1.0, 1e3)
# The ten products of two of a piece's four basis functions.
_FIRST, _SECOND = np.triu_indices(4)
_PRODUCT = np.zeros((4, 4), int)
_PRODUCT[_FIRST, _SECOND] = _PRODUCT[_SECOND, _FIRST] = np.arange(len(_FIRST))
# A quaternion key's length is this many times as stiff as its rotation, so that normalising changes little.
UNIT_STIFFNESS = 30
# Between keys it is this stiff, or the solve would stretch it until the Jacobian no longer held.
LENGTH_STIFFNESS = 0.01
# Conjugate gradients stop when their residual has fallen to this share, near the precision of float32.
CONVERGED = 1e-5
# Empirical, on CMU takes. A curve at its mean tolerance costs as much as this many residuals at their bound,
# which keeps a child from making up for its parents with motion that was never there.
VALUE_PRIOR = 1.0
# Halfway between two samples, a curve should stay within this many tolerances of a smooth arc.
OFFSET_SHARE = 0.5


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
        function, dimension = divmod(np.array([first, second]), dimensions)
        self._entries = (
            _PRODUCT[function[0], function[1]] * dimensions + dimension[0]
        ) * dimensions + dimension[1]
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


@dataclass(eq=False)
class Term:
    """One metric's share of the objective: the weighted squares of its residuals."""

    jacobian: Jacobian
    residuals: np.ndarray  # (residuals, components, samples); a solve updates them to first order
    weights: np.ndarray  # (residuals, samples)


@dataclass(eq=False)
class Priors:
    """Keep each curve near its own reference. All arrays are (blocks, dimensions, samples)."""

    value_weights: np.ndarray
    # Halfway to the next sample, a curve should be this far from its chord. This stops ringing.
    offsets: np.ndarray
    offset_weights: np.ndarray

    @classmethod
    def of(cls, blocks: Blocks, tolerances: np.ndarray) -> "Priors":
        second = np.zeros(blocks.reference.shape)
        second[..., 1:-1] = second_differences(blocks.times, blocks.reference)
        following = np.roll(second, -1, axis=2)
        # The smaller second difference, and none if they disagree: beside a cut, the chord is the best guess.
        arc = np.minimum(np.abs(second), np.abs(following)) / 8
        value_weights = np.broadcast_to(VALUE_PRIOR / tolerances.mean(axis=2, keepdims=True) ** 2, arc.shape)
        offsets = -np.sign(second) * arc * (second * following > 0)
        return cls(value_weights, offsets, (OFFSET_SHARE * tolerances + arc) ** -2)


class JointSystem:
    """Minimises the terms and the priors over some samples, with the key times fixed.

    With x the keys' numbers, B their Hermite basis and J the Jacobian on each sample, the normal matrix is
    B' J' W J B. It is never formed. Conjugate gradients apply it, with the banded system of each block
    as the preconditioner (block Jacobi). Keys whose pieces reach beyond the samples stay as they are.
    """

    def __init__(self, keys: JointKeys, samples: np.ndarray) -> None:
        self.keys, self.samples = keys, samples
        self.reference = keys.blocks.reference.take(samples, axis=2)
        piece, inside = keys.piece_at(np.arange(len(self.reference))[:, None], samples)
        self._piece, self._inside = piece.ravel(), inside[:, None]
        self._functions = _basis_functions(keys, piece, inside, samples)
        columns = np.tile((3 * self._piece + VALUE)[:, None] + np.arange(4), (2, 1)).astype(np.int32)
        starts = np.arange(0, columns.size + 1, 4, dtype=np.int32)
        data = self._functions.reshape(4, -1).T.ravel()
        self._basis = csr_array((data, columns.ravel(), starts), shape=(len(columns), 3 * len(keys)))
        self._basis_transposed = self._basis.T
        self._banded: BandedBlocks | None = None

    def evaluate(self) -> np.ndarray:
        """The curves on the samples."""
        return np.where(self._inside, self._sample(self.keys.numbers)[0], self.reference)

    def solve(self, terms: list[Term], priors: Priors, iterations: int) -> None:
        """Changes the keys' numbers and the terms' residuals, and sets `stiffness`: J' W J by block."""
        normals = [term.jacobian.normal_matrix(term.weights) for term in terms]
        self.stiffness = sum(
            (normal.blocks for normal in normals),
            np.zeros_like(self.reference[:, None] * self.reference[:, :, None]),
        )
        diagonal = np.arange(self.reference.shape[1])
        self.stiffness[:, diagonal, diagonal] += priors.value_weights
        radial = self._radial = self._radial_weights()
        if radial is not None:
            self.stiffness += self.reference[:, None] * (self.reference * radial)[:, :, None]
        self._banded = banded = self._banded or BandedBlocks(
            self.keys, self.samples, self._piece, self._functions
        )
        banded.factor(self.stiffness, priors.offset_weights)

        def multiply(step: np.ndarray) -> np.ndarray:
            loads = self._sample(banded.spread(step))
            changes = loads[0].astype(np.float32)
            loads[0] *= priors.value_weights
            loads[0] += sum(normal.apply(changes) for normal in normals)
            if radial is not None:
                loads[0] += self.reference * (radial * (self.reference * changes).sum(axis=1, keepdims=True))
            loads[1] *= priors.offset_weights
            return banded.collect(self._project(loads))

        right = -banded.collect(self._project(self.gradient(terms, priors)))
        normal, inverse = (
            LinearOperator((len(right),) * 2, apply, dtype=float) for apply in (multiply, banded.solve)
        )
        # Where a scale passes through zero, the system can be too ill-conditioned for float32.
        with np.errstate(over="ignore", invalid="ignore"):
            step = banded.spread(cg(normal, right, rtol=CONVERGED, maxiter=iterations, M=inverse)[0])
        if not np.isfinite(step).all():
            return
        self.keys.numbers[:] += step
        changes = self._sample(step)[0].astype(np.float32)
        for term in terms:
            term.residuals += term.jacobian.apply(changes)

    def gradient(self, terms: list[Term], priors: Priors) -> np.ndarray:
        """Half that of the objective, by the values and by the offsets: (2, blocks, dimensions, samples)."""
        loads = self._sample(self.keys.numbers)
        loads[0] -= self.reference
        radial = self._radial
        lengthening = 0 if radial is None else radial * (self.reference * loads[0]).sum(axis=1, keepdims=True)
        loads[0] *= priors.value_weights
        loads[0] += self.reference * lengthening
        for term in terms:
            loads[0] += term.jacobian.apply_transposed(term.residuals * term.weights[:, None])
        loads[1] = (loads[1] - priors.offsets) * priors.offset_weights
        return loads

    def _radial_weights(self) -> np.ndarray | None:
        blocks = self.keys.blocks
        if not blocks.is_unit.any():
            return None
        shares = np.full(blocks.may_key.shape, LENGTH_STIFFNESS)
        shares[self.keys.block, self.keys.sample] = UNIT_STIFFNESS
        trace = np.einsum("bddf->bf", self.stiffness)
        return (trace * shares[:, self.samples] * blocks.is_unit[:, None])[:, None]

    def _sample(self, numbers: np.ndarray) -> np.ndarray:
        blocks, dimensions, samples = self.reference.shape
        sampled = (self._basis @ numbers.reshape(-1, dimensions)).reshape(2, blocks, samples, dimensions)
        return np.ascontiguousarray(sampled.swapaxes(2, 3))

    def _project(self, loads: np.ndarray) -> np.ndarray:
        return self._basis_transposed @ loads.swapaxes(2, 3).reshape(-1, loads.shape[2])


def _basis_functions(
    keys: JointKeys, piece: np.ndarray, inside: np.ndarray, samples: np.ndarray
) -> np.ndarray:
    """(4, 2, blocks, samples): each number's weight in the value, and in the offset halfway to the next."""
    times = keys.blocks.times
    key_times = times[keys.sample]
    start, length = key_times[piece], np.append(np.diff(key_times), 1)[piece]
    length[~inside] = 1
    elapsed, step = times[samples] - start, np.append(np.diff(times), 0)[samples]
    functions = np.empty((4, 2, *piece.shape))
    functions[:, 0] = hermite_basis(elapsed, length)[PIECE_ORDER]
    # A cubic leaves the chord of a step by minus an eighth of its second derivative there.
    u, factor = (elapsed + step / 2) / length, np.where(elapsed < length, -(step**2) / 8 / length, 0)
    functions[0, 1] = (12 * u - 6) * factor / length
    functions[1:, 1] = (6 * u - 4) * factor, (6 * u - 2) * factor, -functions[0, 1]
    straight = keys.opens_step[piece]
    share = elapsed[straight] / length[straight]
    functions[:, :, straight] = 0
    functions[0, 0, straight], functions[3, 0, straight] = 1 - share, share
    if keys.blocks.slerps.any():
        # A solve hardly changes the angle between two keys, so the slerp's weights can stand for a basis.
        arc = keys.blocks.slerps[:, None] & inside
        first, second = (keys.numbers[piece[arc] + side, VALUE] for side in (0, 1))
        weights = slerp_weights(first, second, (elapsed / length)[arc][:, None])
        functions[0, 0, arc], functions[3, 0, arc] = (weight[:, 0] for weight in weights)
    return functions * inside
