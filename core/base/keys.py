"""Bezier keys: what every fitting method returns and what gets written to an F-curve."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class BezierKeys:
    """A chain of cubics with handles at one third of each segment, constant beyond its ends.

    `values` and the slopes have shape (keys,) or (keys, dimensions). `automatic` marks the keys
    whose handles Blender would compute by itself: as Auto Clamped if `is_clamped`, or else as Automatic.
    `breakdown` marks the keys between main poses.
    """

    times: np.ndarray
    values: np.ndarray
    slopes_in: np.ndarray
    slopes_out: np.ndarray
    automatic: np.ndarray
    is_clamped: bool = field(default=False, kw_only=True)
    breakdown: np.ndarray | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.times)

    def __call__(self, t: ArrayLike, nu: int = 0) -> np.ndarray:
        """The curve, or its derivative of order `nu`, at a time or an array of times."""
        from scipy.interpolate import PPoly

        t = np.asarray(t, dtype=np.float64)
        if len(self) == 1:
            return np.full(t.shape + self.values.shape[1:], 0.0 if nu else self.values[0])
        length = self._per_key(np.diff(self.times))
        chord = np.diff(self.values, axis=0) / length
        start, end = self.slopes_out[:-1] - chord, self.slopes_in[1:] - chord
        powers = [
            (start + end) / length**2,
            -(2 * start + end) / length,
            self.slopes_out[:-1],
            self.values[:-1],
        ]
        inside = np.clip(t, self.times[0], self.times[-1])
        result = PPoly.construct_fast(np.array(powers), self.times)(inside, nu)
        if nu:
            return result * self._per_key(inside == t)
        return np.where(self._per_key(inside == self.times[-1]), self.values[-1], result)

    @property
    def handle_left(self) -> np.ndarray:
        """(time, value) of each left handle: shape (keys, 2) or (keys, dimensions, 2)."""
        return self._handles(self.handle_times[0], self.slopes_in)

    @property
    def handle_right(self) -> np.ndarray:
        """(time, value) of each right handle, shaped like `handle_left`."""
        return self._handles(self.handle_times[1], self.slopes_out)

    def component(self, index: int) -> "BezierKeys":
        """One dimension of vector keys."""
        return replace(
            self,
            values=self.values[:, index],
            slopes_in=self.slopes_in[:, index],
            slopes_out=self.slopes_out[:, index],
        )

    @property
    def handle_times(self) -> tuple[np.ndarray, np.ndarray]:
        """The times of the left and of the right handles. The outermost two mirror their partners."""
        thirds = (self.times[1:] - self.times[:-1]) / 3
        thirds = np.concatenate([thirds[:1], thirds, thirds[-1:]]) if len(thirds) else np.full(2, 1 / 3)
        return self.times - thirds[:-1], self.times + thirds[1:]

    def _handles(self, times: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        values = self.values + self._per_key(times - self.times) * slopes
        return np.stack([np.broadcast_to(self._per_key(times), values.shape), values], axis=-1)

    def _per_key(self, array: np.ndarray) -> np.ndarray:
        return array[..., None] if self.values.ndim == 2 else array


@dataclass(frozen=True, eq=False)
class LinearKeys(BezierKeys):
    """Straight pieces, whose slopes are their chords. The dimensions in `slerped` are quaternions."""

    slerped: tuple[tuple[int, ...], ...] = ()

    @classmethod
    def through(
        cls, times: np.ndarray, values: np.ndarray, slerped: tuple[tuple[int, ...], ...] = ()
    ) -> "LinearKeys":
        slopes = np.zeros((len(times) + 1, *values.shape[1:]))
        slopes[1:-1] = (np.diff(values, axis=0).T / np.diff(times)).T
        return cls(times, values, slopes[:-1], slopes[1:], np.zeros(len(times), bool), slerped)

    def __call__(self, t: ArrayLike, nu: int = 0) -> np.ndarray:
        if nu or len(self) == 1:
            return super().__call__(t, nu)
        t = np.clip(np.asarray(t, dtype=np.float64), self.times[0], self.times[-1])
        key = np.minimum(self.times.searchsorted(t, side="right") - 1, len(self) - 2)
        share = self._per_key((t - self.times[key]) / (self.times[key + 1] - self.times[key]))
        start, end = self.values[key], self.values[key + 1]
        result = np.where(share == 1, end, start + share * (end - start))
        for group in map(list, self.slerped):
            first, second = slerp_weights(start[..., group], end[..., group], share)
            result[..., group] = first * start[..., group] + second * end[..., group]
        return result

    def component(self, index: int) -> BezierKeys:
        return LinearKeys.through(self.times, self.values[:, index])


def slerp_weights(start: np.ndarray, end: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of two unit quaternions (..., 4), for the point `share` (..., 1) of the way along their arc."""
    angle = 2 * np.arcsin(np.clip(np.linalg.norm(end - start, axis=-1, keepdims=True) / 2, 1e-9, 1 - 1e-9))
    return np.sin(angle * (1 - share)) / np.sin(angle), np.sin(angle * share) / np.sin(angle)


def flat_keys(times: ArrayLike, value: ArrayLike) -> BezierKeys:
    """Keys that hold one value, a number or a vector."""
    times = np.asarray(times, dtype=np.float64)
    values = np.array([value] * len(times), dtype=np.float64)
    return BezierKeys(times, values, np.zeros_like(values), np.zeros_like(values), np.zeros(len(times), bool))
