"""How far one cubic can follow a curve from each sample, which tells the search where to look."""

from functools import cache

import numpy as np

from .band import PackedBand
from .segments import Segments

# A cubic goes through any four samples, so this is the shortest stretch that can fail.
SHORTEST = 4
# Empirical: the resolution of the estimate, in length and in position, against its cost.
LENGTH_RATIO = 1.3
STARTS_PER_LENGTH = 4
# Empirical: the least-squares error, in half-widths, above which a cubic that must also join its neighbours
# is taken to fail.
BREAKING_ERROR = 1.0
# Values in one matrix product. Empirical: small enough for BLAS to use one thread.
BLAS_BLOCK = 1 << 14


def estimate_reach(packed: PackedBand, spans: Segments) -> np.ndarray:
    """For each sample, about how many steps one cubic can cover before it leaves the band or its span.

    Returns integers (samples,). The spans must cover all the samples of `packed`. Windows of geometrically
    growing length are projected onto the cubics, and the first whose residual leaves the band sets the
    reach. The heuristic is this project's own. It only guides the search, which checks every fit.
    """
    times, centre = packed.times[::2], packed.centre[:, ::2].copy()
    inverse_tolerance = packed.inverse_tolerance[:, ::2].copy()
    size = len(times)
    blocked_at = np.repeat(spans.last + 1, spans.last - spans.first + 1)
    span_start = np.repeat(spans.first, spans.last - spans.first + 1)
    position = np.arange(size)
    length = SHORTEST
    while (open_ := blocked_at - position > length).any():
        starts = np.flatnonzero(open_)
        starts = starts[(starts - span_start[starts]) % max(1, length // STARTS_PER_LENGTH) == 0]
        index = np.arange(length + 1)[:, None] + starts
        window = centre.take(index, axis=1)
        if packed.evenly_spaced:
            basis = _even_cubics(length)
            # In blocks, because BLAS starts threads for larger products, and their waiting slows the rest.
            for block in np.array_split(window, 1 + window[0].size // BLAS_BLOCK, axis=2):
                block -= basis.T @ (basis @ block)
        else:
            basis = _orthonormal_cubics(times[index])
            window -= np.einsum("kpn,dkn->dpn", basis, np.einsum("kpn,dpn->dkn", basis, window))
        window *= inverse_tolerance.take(index, axis=1)
        blocked = starts[np.abs(window, out=window).max(axis=(0, 1)) > BREAKING_ERROR]
        # If no cubic fits a window, none fits a window that contains it.
        blocked_at[blocked] = blocked + length
        blocked_at = np.minimum.accumulate(blocked_at[::-1])[::-1]
        length = round(length * LENGTH_RATIO)
    return blocked_at - position


@cache
def _even_cubics(length: int) -> np.ndarray:
    return _orthonormal_cubics(np.arange(length + 1.0)[:, None])[..., 0]


def _orthonormal_cubics(times: np.ndarray) -> np.ndarray:
    """A basis (4, points, windows) for the cubics on each column of times, by Gram-Schmidt."""
    u = (times - times[0]) / (times[-1] - times[0]) - 0.5
    basis = [np.full(u.shape, len(u) ** -0.5)]
    for _ in range(3):
        direction = basis[-1] * u
        for earlier in basis[-2:]:
            direction -= earlier * (direction * earlier).sum(axis=0)
        basis.append(direction / np.linalg.norm(direction, axis=0))
    return np.array(basis)
