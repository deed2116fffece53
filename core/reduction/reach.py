"""How far one cubic can follow a curve from each sample, which tells the search where to look."""

from functools import cache

import numpy as np

from .band import PackedBand
from .segments import Segments

# A cubic goes through any four samples, so this is the shortest stretch that can fail.
SHORTEST = 4
LENGTH_RATIO = 1.3
STARTS_PER_LENGTH = 4
# The least-squares error, in half-widths, from which a cubic that must join its neighbours fails.
BREAKING_ERROR = 1.0
BLAS_BLOCK = 1 << 14


def estimate_reach(packed: PackedBand, spans: Segments) -> np.ndarray:
    """For each sample, after how many more a cubic that starts there leaves the band or its span."""
    times, centre, inverse_tolerance = (
        packed.times[::2],
        packed.centre[:, ::2].copy(),
        packed.inverse_tolerance[:, ::2].copy(),
    )
    size = len(times)
    blocked_at = np.repeat(spans.last + 1, spans.last - spans.first + 1)
    own_start = np.repeat(spans.first, spans.last - spans.first + 1)
    position = np.arange(size)
    length = SHORTEST
    while (open_ := blocked_at - position > length).any():
        starts = np.flatnonzero(open_)
        starts = starts[(starts - own_start[starts]) % max(1, length // STARTS_PER_LENGTH) == 0]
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
        # What holds no cubic blocks every stretch around it too.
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
