"""One weighted least-squares problem for the values and slopes of all keys of a rig."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, cg

from ..metrics.base import Jacobian
from ..reduction.band import second_differences
from ..reduction.segments import COLUMNS, GRAM, PIECE_ORDER, ROWS, SLOPE_IN, SLOPE_OUT, VALUE, hermite_basis
from .joint_keys import Blocks, JointKeys

# Where rounding has made the preconditioner indefinite, its diagonal is raised by these shares in turn.
RIDGES = (1e-6, 1e-3, 1.0, 1e3)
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


def _number_unknowns(keys: JointKeys, samples: np.ndarray) -> np.ndarray:
    """Shaped like the keys' numbers. They count from one, and zero stands for all that are not free."""
    covered = np.roll(samples.searchsorted(keys.sample, side="right"), -1) - samples.searchsorted(keys.sample)
    complete = keys.opens_piece & (covered == np.roll(keys.sample, -1) - keys.sample + 1)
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


class Priors(NamedTuple):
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

    def __init__(self, keys: JointKeys, samples: np.ndarray, priors: Priors) -> None:
        self.keys, self.samples = keys, samples
        self._priors = Priors(*(array.take(samples, axis=2) for array in priors))
        self._reference = keys.blocks.reference.take(samples, axis=2)
        self._number = _number_unknowns(keys, samples)
        self._piece, self._inside = keys.piece_at(np.arange(len(self._reference))[:, None], samples)
        self._functions = _basis_functions(keys, self._piece, self._inside, samples)
        columns = np.tile(3 * self._piece.reshape(-1, 1) + VALUE + np.arange(4), (2, 1))
        self._basis = _sparse_rows(self._functions.reshape(4, -1).T, columns, 3 * len(keys))
        self._basis_transposed = self._basis.T

    def evaluate(self) -> np.ndarray:
        """The curves on the samples."""
        return np.where(self._inside[:, None], self._sample(self.keys.numbers)[0], self._reference)

    def solve(self, terms: list[Term], iterations: int, refactor: bool) -> None:
        """Changes the keys' numbers and the terms' residuals. The first call must `refactor`."""
        normals = [term.jacobian.normal_matrix(term.weights) for term in terms]
        if refactor:
            self._factor(np.sum([normal.find_blocks() for normal in normals], axis=0))

        def multiply(step: np.ndarray) -> np.ndarray:
            sampled = self._sample(step.take(self._number))
            changes = sampled[0].astype(np.float32)
            return self._project(self._with_priors(sampled, sum(normal.apply(changes) for normal in normals)))

        right = -self._project(self.gradient(terms))
        normal, inverse = (
            LinearOperator((len(right),) * 2, apply, dtype=float)
            for apply in (multiply, lambda loads: dpbtrs(self._cholesky, loads, lower=True)[0])
        )
        # Where a scale passes through zero, the system can be too ill-conditioned for float32.
        with np.errstate(over="ignore", invalid="ignore"):
            step = cg(normal, right, rtol=CONVERGED, maxiter=iterations, M=inverse)[0].take(self._number)
        if np.isfinite(step).all():
            self.keys.numbers[:] += step
            changes = self._sample(step)[0].astype(np.float32)
            for term in terms:
                term.residuals += term.jacobian.apply(changes)

    def gradient(self, terms: list[Term]) -> np.ndarray:
        """Half that of the objective, by the values and by the offsets: (2, blocks, dimensions, samples)."""
        loads = sum(term.jacobian.apply_transposed(term.residuals * term.weights[:, None]) for term in terms)
        deviations = self._sample(self.keys.numbers) - [self._reference, self._priors.offsets]
        return self._with_priors(deviations, loads)

    def _with_priors(self, deviations: np.ndarray, loads: np.ndarray | int) -> np.ndarray:
        """Turn deviations of the values and offsets into the priors' loads, in place, and add other loads."""
        deviations[0] = np.einsum("bijf,bjf->bif", self._prior_stiffness, deviations[0]) + loads
        deviations[1] *= self._priors.offset_weights
        return deviations

    def _factor(self, stiffness: np.ndarray) -> None:
        """Add the priors to the terms' stiffness, and factor the banded system of each block."""
        keys, reference = self.keys, self._reference
        identity = np.eye(reference.shape[1])[..., None]
        self._prior_stiffness = self._priors.value_weights[:, None] * identity
        if keys.blocks.is_unit.any():
            shares = np.full(keys.blocks.may_key.shape, LENGTH_STIFFNESS)
            shares[keys.block, keys.sample] = UNIT_STIFFNESS
            radial = np.einsum("bddf->bf", stiffness + self._prior_stiffness) * shares[:, self.samples]
            radial *= keys.blocks.is_unit[:, None]
            self._prior_stiffness += np.einsum("bif,bjf,bf->bijf", reference, reference, radial)
        self.stiffness = stiffness + self._prior_stiffness
        bands = self._banded(np.array([self.stiffness, self._priors.offset_weights[:, None] * identity]))
        diagonal = np.where(bands[0] > 0, bands[0], 1)
        for ridge in RIDGES:
            bands[0] = diagonal * (1 + ridge)
            self._cholesky, failed = dpbtrf(bands, lower=True)
            if not failed:
                break

    def _banded(self, stiffness: np.ndarray) -> np.ndarray:
        """B' S B in LAPACK's lower band storage, for the stiffness S of the values and of the offsets."""
        dimensions, (pieces, piece) = stiffness.shape[2], np.unique(self._piece, return_inverse=True)
        # Each product of two basis functions, times the stiffness, is summed over the samples of each piece.
        products = (self._functions[ROWS] * self._functions[COLUMNS]).reshape(len(ROWS), -1).T
        targets = np.tile(len(ROWS) * piece.reshape(-1, 1) + np.arange(len(ROWS)), (2, 1))
        by_sample = np.moveaxis(stiffness, -1, 2).reshape(-1, dimensions**2)
        sums = _sparse_rows(products, targets, len(ROWS) * len(pieces)).T @ by_sample

        pairs = np.array(np.triu_indices(4 * dimensions))
        function, dimension = divmod(pairs, dimensions)
        entries = sums.reshape(len(pieces), -1, dimensions, dimensions)[:, GRAM[*function], *dimension]
        unknowns = self._number.reshape(-1, dimensions)[3 * pieces[:, None] + VALUE + np.arange(4)]
        first, second = unknowns.reshape(len(pieces), -1)[:, pairs].swapaxes(0, 1)
        low, width = np.minimum(first, second), 4 * dimensions
        places = ((width - 1) * low + np.maximum(first, second)) * (low > 0)
        bands = np.bincount(places.ravel(), entries.ravel(), width * (self._number.max() + 1))
        bands[0] = 0
        return bands.reshape(-1, width).T

    def _sample(self, numbers: np.ndarray) -> np.ndarray:
        blocks, dimensions, samples = self._reference.shape
        sampled = (self._basis @ numbers.reshape(-1, dimensions)).reshape(2, blocks, samples, dimensions)
        return np.ascontiguousarray(sampled.swapaxes(2, 3))

    def _project(self, loads: np.ndarray) -> np.ndarray:
        """The transpose of `_sample`, summed for each unknown."""
        numbers = self._basis_transposed @ loads.swapaxes(2, 3).reshape(-1, loads.shape[2])
        unknowns = np.bincount(self._number.ravel(), numbers.ravel())
        unknowns[0] = 0
        return unknowns


def _sparse_rows(entries: np.ndarray, columns: np.ndarray, width: int) -> csr_array:
    """From equally many entries in each row."""
    starts = np.arange(0, columns.size + 1, columns.shape[1], dtype=np.int32)
    return csr_array((entries.ravel(), columns.astype(np.int32).ravel(), starts), (len(columns), width))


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
    functions[:, :, straight] = 0
    functions[:, 0, straight] = hermite_basis(elapsed[straight], length[straight], degree=1)[PIECE_ORDER]
    return functions * inside
