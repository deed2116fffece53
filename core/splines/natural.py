"""Natural splines of every odd degree 2k + 1.

The samples give derivatives 0 to k - 1. With derivative k at each sample as the unknown, every segment
is a Hermite polynomial, and continuity of derivative k + 1 is one tridiagonal system whatever the degree.
It is symmetric and strictly diagonally dominant, so it is stable without row exchanges.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from math import comb, factorial, perm

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import PPoly
from scipy.linalg import solveh_banded

from ..base.checks import InputError, choice, finite_array, samples

# Ends that differ by this share of the largest value differ by rounding, as sin(0) and sin(2 pi) do.
_CLOSURE_TOLERANCE = 1e-9
# Values handled at a time. Empirical: the temporaries stay in cache, which keeps the time linear.
_BLOCK_SIZE = 16384


def require_closed(name: str, values: np.ndarray, purpose: str, sign: int = 1) -> None:
    """Raise unless the last of `values` is `sign` times the first, up to rounding."""
    gap = np.abs(values[-1] - sign * values[0]).max()
    if gap > 0 and gap > _CLOSURE_TOLERANCE * max(values.max(), -values.min()):
        raise InputError(
            f"{name} do not close: {purpose} needs the last sample to repeat the first, "
            f"but {name}[0] is {values[0]} and {name}[-1] is {values[-1]}"
        )


def natural_spline(
    times: ArrayLike,
    values: ArrayLike,
    *,
    derivatives: Sequence[ArrayLike] = (),
    ends: str = "free",
    end_derivatives: Sequence[ArrayLike] | None = None,
) -> PPoly:
    """The spline of degree 2k + 1 through the samples, continuous up to derivative k + 1.

    Args:
        times: Shape (n,), strictly increasing, n >= 2.
        values: Shape (n,) or (n, dimensions).
        derivatives: Derivatives 1 to k - 1 with respect to time, each shaped like `values`:
            none for a cubic, slopes for a quintic, slopes and accelerations for a septic.
        ends: "free" (derivative k + 1 is zero at both ends), "clamped" (derivative k is given) or
            "closed" (the last sample repeats the first, and the spline repeats beyond its ends).
        end_derivatives: For clamped ends, derivative k as (start, end), each a number or one per dimension.

    Returns:
        A PPoly with coefficients shaped (2k + 2, n - 1) or (2k + 2, n - 1, dimensions).

    The definition is that of David Eberly, Natural Spline Interpolation (Geometric Tools, 2022). It is
    solved in linear time, as the one tridiagonal system that this module's docstring describes.
    """
    times, values = samples(times, values, at_least=2)
    ends = choice("ends", ends, ("free", "clamped", "closed"))
    named = {"values": values} | _checked_derivatives(derivatives, values.shape)
    clamps = _checked_clamps(end_derivatives, ends, len(named), values.shape[1:])
    if ends == "closed":
        named = {name: _closed(name, array) for name, array in named.items()}
    known = [array.reshape(len(times), -1) for array in named.values()]

    coefficients = _coefficients(times, known, _solve_next_derivative(times, known, ends, clamps))
    return PPoly.construct_fast(
        coefficients.reshape(coefficients.shape[:2] + values.shape[1:]),
        times.copy(),
        extrapolate="periodic" if ends == "closed" else True,
    )


def _checked_derivatives(derivatives: Sequence[ArrayLike], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    if not np.iterable(derivatives):
        raise InputError(f"derivatives must be a sequence of arrays shaped like values, not {derivatives!r}")
    checked = {}
    for index, derivative in enumerate(derivatives):
        name = f"derivatives[{index}]"
        checked[name] = finite_array(name, derivative)
        if checked[name].shape != shape:
            raise InputError(
                f"{name} must have the shape of values, {shape}, not {checked[name].shape}; "
                "derivatives is a sequence with one array per order, such as [slopes]"
            )
    return checked


def _checked_clamps(
    end_derivatives: Sequence[ArrayLike] | None, ends: str, order: int, shape: tuple[int, ...]
) -> list[np.ndarray]:
    if ends != "clamped":
        if end_derivatives is not None:
            raise InputError(f"end_derivatives={end_derivatives!r} needs ends='clamped', not {ends!r}")
        return []
    pair = list(end_derivatives) if end_derivatives is not None and np.iterable(end_derivatives) else []
    if len(pair) != 2 or any(end is None for end in pair):
        raise InputError(
            f"clamped ends need end_derivatives=(start, end), derivative {order} at the first and last "
            f"sample, not {end_derivatives!r}"
        )
    clamps = [finite_array(f"end_derivatives[{index}]", end) for index, end in enumerate(pair)]
    for index, clamp in enumerate(clamps):
        if clamp.shape not in ((), shape):
            raise InputError(
                f"end_derivatives[{index}] must be a number or have the shape of one value, {shape}, "
                f"not {clamp.shape}"
            )
    return clamps


def _closed(name: str, array: np.ndarray) -> np.ndarray:
    require_closed(name, array, "ends='closed'")
    return array if np.array_equal(array[0], array[-1]) else np.concatenate([array[:-1], array[:1]])


@cache
def _hermite_weights(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Two linear maps of (the defects, derivative k on the left, on the right) of a unit segment.

    The first gives the coefficients of powers k + 1 to 2k + 1, the second derivative k + 1 at both ends.
    They are worked out in Python's integers, because inverting the Hermite matrix loses digits.
    """
    terms = range(order + 1)
    # The upper powers are u^(k+1) q(u). Expand u^-(k+1) about 1 to get q, then move q's origin to 0.
    exact = np.array(
        [
            [
                sum(
                    (-1) ** (power + given) * comb(term, power) * comb(order + term - given, order)
                    for term in range(max(power, given), order + 1)
                )
                * perm(order, order - given)
                for given in terms
            ]
            for power in terms
        ],
        dtype=object,
    )
    left_term = np.array([perm(order, given) for given in terms], dtype=object)
    exact = np.column_stack([exact[:, :-1], -(exact @ left_term) // factorial(order), exact[:, -1]])
    at_right = np.array([perm(order + 1 + power, order + 1) for power in terms], dtype=object)
    at_ends = np.stack([factorial(order + 1) * exact[0], at_right @ exact])
    return (exact / factorial(order)).astype(float), (at_ends / factorial(order)).astype(float)


def _segment_blocks(
    times: np.ndarray, known: list[np.ndarray]
) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray]]:
    """Blocks of segments: their left samples, right samples, 1 / length, and defects with two spare rows.

    A defect is what the left sample's Taylor polynomial misses of a derivative at the right sample, in the
    unit of derivative k. All cancellation happens here, identically for the system and the coefficients,
    so rounding acts as a last-digit change of the samples and never as a break in continuity.
    """
    order, dimensions = len(known), known[0].shape[1]
    size = max(1, _BLOCK_SIZE // dimensions)
    for start in range(0, len(times) - 1, size):
        stop = min(start + size, len(times) - 1)
        left, right = slice(start, stop), slice(start + 1, stop + 1)
        lengths = (times[right] - times[left])[:, None]
        rates = 1 / lengths
        rows = np.empty((order + 2, stop - start, dimensions))
        for given, defect in enumerate(rows[:order]):
            np.subtract(known[given][right], known[given][left], out=defect)
            defect *= rates
            for higher in range(given + 1, order):
                defect -= known[higher][left] / factorial(higher - given)
                defect *= rates
        yield left, right, rates, rows


def _solve_next_derivative(
    times: np.ndarray, known: list[np.ndarray], ends: str, clamps: list[np.ndarray]
) -> np.ndarray:
    """Derivative k at every sample, shape (n, dimensions)."""
    order, dimensions = len(known), known[0].shape[1]
    at_ends = _hermite_weights(order)[1]
    coupling, stiffness = at_ends[1, order:]
    band = np.zeros((2, len(times)))
    rhs = np.zeros((len(times), dimensions + (ends == "closed")), order="F")
    for left, right, rates, rows in _segment_blocks(times, known):
        weighted = stiffness * rates[:, 0]
        band[0, left] += weighted
        band[0, right] += weighted
        band[1, left] = coupling * rates[:, 0]
        at_left, at_right = np.einsum("eg,gsd->esd", at_ends[:, :order], rows[:order] * rates)
        rhs[left, :dimensions] += at_left
        rhs[right, :dimensions] -= at_right

    if ends == "clamped":
        rhs[1] -= band[1, 0] * clamps[0]
        rhs[-2] -= band[1, -2] * clamps[1]
        rhs[0], rhs[-1] = clamps
        band[0, [0, -1]], band[1, [0, -2]] = 1, 0
    elif ends == "closed":
        rhs[[0, -1], -1] = 1, -1
    solution = solveh_banded(band, rhs, lower=True, overwrite_ab=True, overwrite_b=True, check_finite=False)
    if ends != "closed":
        return solution
    # The extra column changes derivative k + 1 equally at both ends: add as much of it to the free
    # spline as makes derivative k agree too.
    free, response = solution[:, :-1], solution[:, -1]
    for column in free.T:
        column += response * ((column[-1] - column[0]) / (response[0] - response[-1]))
    return free


def _coefficients(times: np.ndarray, known: list[np.ndarray], solved: np.ndarray) -> np.ndarray:
    """PPoly's coefficients, highest power first, shape (2k + 2, n - 1, dimensions)."""
    order = len(known)
    upper_weights = _hermite_weights(order)[0]
    coefficients = np.empty((2 * order + 2, len(times) - 1, solved.shape[1]))
    by_power = coefficients[::-1]
    for left, right, rates, rows in _segment_blocks(times, known):
        for power, derivative in enumerate([*known, solved]):
            np.multiply(derivative[left], 1 / factorial(power), out=by_power[power, left])
        rows[-2], rows[-1] = solved[left], solved[right]
        scale = rates
        for power, upper in enumerate(np.einsum("pg,gsd->psd", upper_weights, rows), order + 1):
            np.multiply(upper, scale, out=by_power[power, left])
            scale = scale * rates
    return coefficients
