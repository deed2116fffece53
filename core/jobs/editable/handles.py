"""The keys of many curves as flat arrays, with the slopes that Blender's Auto Clamped handles give them.

Blender's rule, with Continuous Acceleration: handles reach a third of each segment. A key's slope is zero at
an extreme, and elsewhere at most three times the smaller secant, which keeps each segment monotone (Fritsch
and Carlson, "Monotone piecewise cubic interpolation", 1980). Within those bounds the slopes are those of the
C2 cubic spline. That system is diagonally dominant, so projected Jacobi iteration solves it, in cycles too.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

# Where a key's slope comes from: Blender's rule, the fit, or what the key has to join.
AUTOMATIC, FITTED, GIVEN = range(3)
# Each Jacobi iteration at least halves the error, so this many reach the precision of float32.
EXACT = 24


@dataclass(eq=False)
class Chains:
    """Runs of keys that cubic segments join, end to end. A corner ends one chain and starts the next."""

    style: str  # "AUTO", "SMOOTH" or "LINEAR"
    curve: np.ndarray
    sample: np.ndarray
    times: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    kind: np.ndarray
    pinned: np.ndarray  # its value may not change
    is_last: np.ndarray  # of its chain
    on_seam: np.ndarray  # the first or last key of a cycle, whose automatic handles look across the seam

    def __getitem__(self, which: np.ndarray) -> "Chains":
        return Chains(self.style, *(getattr(self, field.name)[which] for field in fields(self)[1:]))

    def excerpts(self, which: np.ndarray, is_cut: np.ndarray, is_last: np.ndarray) -> "Chains":
        """Some keys as chains of their own. Those in `is_cut` lose a neighbour, and stay as they are."""
        part = self[which]
        kind = np.where(is_cut | part.on_seam, GIVEN, part.kind)
        no_seam = is_last & False
        return replace(part, kind=kind, pinned=part.pinned | is_cut, is_last=is_last, on_seam=no_seam)

    def inherit(self, earlier: "Chains", played: np.ndarray) -> None:
        """Start from an earlier solution: from its keys, and elsewhere from what it `played`."""
        own, known = (
            2 * (each.curve * played.shape[1] + each.sample) - each.is_last for each in (self, earlier)
        )
        old = known.searchsorted(own).clip(max=len(known) - 1)
        self.values = np.where(self.pinned, self.values, played[self.curve, self.sample])
        self.slopes = np.where((known[old] == own) & (self.kind != GIVEN), earlier.slopes[old], self.slopes)

    @cached_property
    def lengths(self) -> np.ndarray:
        """Of the segment that each key starts, or one where it starts none."""
        return np.where(self.is_last, 1, ahead(self.times) - self.times)

    @cached_property
    def _system(self) -> tuple[np.ndarray, ...]:
        """For each key: its two segments, the next key, and the weights of its neighbours' slopes."""
        key, is_first = np.arange(len(self.times)), behind(self.is_last)
        # The end of a chain has its one segment on both sides.
        left = key - ~is_first
        right = np.where(self.is_last, left, key)
        starts, ends = np.flatnonzero(self.on_seam).reshape(-1, 2).T
        left[starts], right[ends] = left[ends], right[starts]
        before, after = self.lengths[left], self.lengths[right]
        share = (self.kind == AUTOMATIC) / (2 * (before + after))
        return left, right, np.minimum(right + 1, key[-1]), share * after, share * before

    def secants(self) -> np.ndarray:
        return (ahead(self.values) - self.values) * ~self.is_last / self.lengths

    def update_slopes(self, iterations: int = EXACT) -> None:
        """Apply Blender's rule. Fitted slopes among automatic ones are clamped too, so none overshoots."""
        if self.style != "AUTO":
            return
        (left, right, following, left_weight, right_weight), secants = self._system, self.secants()
        before, after, slopes = secants[left], secants[right], self.slopes
        is_given = self.kind == GIVEN
        low = np.where(is_given, slopes, 3 * np.minimum(np.maximum(before, after), 0))
        high = np.where(is_given, slopes, 3 * np.maximum(np.minimum(before, after), 0))
        wanted = 3 * (left_weight * before + right_weight * after) + slopes * (self.kind != AUTOMATIC)
        for _ in range(iterations):
            slopes = wanted - left_weight * slopes[left] - right_weight * slopes[following]
            np.minimum(np.maximum(slopes, low, out=slopes), high, out=slopes)
        self.slopes, self._is_free = slopes, (low < slopes) & (slopes < high)

    def coefficients(self) -> np.ndarray:
        """(4, keys): each segment's start value, start tangent, end value and end tangent."""
        start, end = (self.secants(),) * 2 if self.style == "LINEAR" else (self.slopes, ahead(self.slopes))
        return np.array([self.values, start * self.lengths, ahead(self.values), end * self.lengths])

    def sampling(self, curves: int, times: np.ndarray, samples: np.ndarray) -> tuple[csr_array, np.ndarray]:
        """The matrix from `coefficients` to some samples, and where (curves, samples) the keys reach."""
        cells = (np.arange(curves)[:, None] * len(times) + samples).ravel()
        own = self.curve * len(times) + self.sample
        key = np.maximum(own.searchsorted(cells, "right") - 1, 0)
        reached = (cells == own[key]) | (~self.is_last[key] & (cells > own[key]))
        u = (times[cells % len(times)] - self.times[key]) / self.lengths[key]
        basis = np.c_[(1 - u) ** 2 * (1 + 2 * u), u * (1 - u) ** 2, u * u * (3 - 2 * u), u * u * (u - 1)]
        columns, starts = key[:, None] + len(own) * np.arange(4), np.arange(0, basis.size + 1, 4)
        entries = (basis * reached[:, None]).ravel(), columns.ravel(), starts
        return csr_array(entries, shape=(len(cells), 4 * len(own))), reached.reshape(curves, -1)

    def gradients(self, by_coefficients: np.ndarray, iterations: int) -> tuple[np.ndarray, np.ndarray]:
        """The chain rule, back through `coefficients` and `update_slopes`: by values and by fitted slopes."""
        count, (by_start, by_end) = len(self.times), by_coefficients[1::2] * self.lengths
        by_slopes, by_secants = by_start + behind(by_end), (by_start + by_end) * (self.style == "LINEAR")
        if self.style == "AUTO":
            (left, right, following, left_weight, right_weight), direct = self._system, by_slopes
            for _ in range(iterations):
                free = by_slopes * self._is_free
                by_slopes = direct - np.bincount(left, left_weight * free, count)
                by_slopes -= np.bincount(following, right_weight * free, count)
            sizes = np.abs(self.secants())
            clamped = by_slopes * (~self._is_free & (self.slopes != 0) & (self.kind != GIVEN))
            by_slopes, by_left = by_slopes * self._is_free, sizes[left] < sizes[right]
            by_secants += 3 * np.bincount(left, left_weight * by_slopes + clamped * by_left, count)
            by_secants += 3 * np.bincount(right, right_weight * by_slopes + clamped * ~by_left, count)
        by_rises = by_secants * ~self.is_last / self.lengths
        return by_coefficients[0] - by_rises + behind(by_coefficients[2] + by_rises), by_slopes


def ahead(array: np.ndarray) -> np.ndarray:
    """Each key's entry of the next key. This is several times quicker than `np.roll`."""
    return np.concatenate([array[1:], array[:1]])


def behind(array: np.ndarray) -> np.ndarray:
    return np.concatenate([array[-1:], array[:-1]])
