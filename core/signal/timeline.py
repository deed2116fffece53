"""The sample times of a take: evenly spaced, or continued into the cycles before and after."""

from collections import Counter

import numpy as np

from ..base.take import Take
from .reference import FLAT

# In a curve's mean second differences: how near to its start most curves of a cycle are heading at its end,
# and beyond which a curve travels. Empirical, on game clips and on generated cycles with jitter.
USUAL_MISS, LARGEST_MISS = 2, 3


def even_samples(take: Take) -> np.ndarray:
    """The keys that most moving curves share, if they are as dense as frames; else the whole frames."""
    moving = np.flatnonzero(np.ptp(take.values, axis=1) > FLAT)
    ranges = [key_range for row in moving for key_range in take.curves[row].ranges if key_range.whole]
    for signature, _ in Counter(key_range.signature for key_range in ranges).most_common(1):
        keys = next(key_range.keys for key_range in ranges if key_range.signature == signature)
        gaps = np.diff(take.times[keys])
        is_densest = len(keys) == max(len(key_range.keys) for key_range in ranges)
        if is_densest and gaps.max() < 1.5 * min(gaps.min(), 2) and np.ptp(keys) == len(take.times) - 1:
            return keys
    times = take.times
    inner = (times % 1 == 0) & (times > times[0] + 0.4) & (times < times[-1] - 0.4)
    return np.union1d(np.flatnonzero(inner), [0, len(times) - 1])


def following_sample(values: np.ndarray, least_gap: float = 0.0) -> np.ndarray | None:
    """The values that close curves (curves, n) which stop one step before their start, as many cycles do.

    They are closed already if their ends are within `least_gap` times the miss of that step.
    """
    moving, following = np.ptp(values, axis=1) > FLAT, values[:, 0].copy()
    if not moving.any() or values.shape[1] < 4:
        return None
    steps, (first, last) = np.diff(values[moving]), values[moving][:, [0, -1]].T
    ahead = last + (steps[:, 0] + steps[:, -1]) / 2
    misses, gaps = np.abs([ahead - first, last - first]) / (np.abs(np.diff(steps)).mean(axis=1) + FLAT)
    following[moving] = np.where(misses > LARGEST_MISS, ahead, first)
    is_closed = np.median(gaps) <= least_gap * np.median(misses) + FLAT
    return following if np.quantile(misses, 0.8) < USUAL_MISS and not is_closed else None


class Timeline:
    """Puts a cycle between the cycles before and after it, so that a filter meets no end at its seam.

    If `closed`, the last sample is the first of the next cycle. If not, all arrays stay as they are.
    """

    def __init__(self, times: np.ndarray, closed: bool) -> None:
        self.closed, self._margin = closed, (len(times) - 1) * closed
        self.times = self.extend(times)

    def extend(self, values: np.ndarray, sign: float = 1) -> np.ndarray:
        """Each cycle starts where the last ended. `sign` is -1 for a quaternion that ends on its negative."""
        if not self.closed:
            return values
        travel = values[..., -1:] - sign * values[..., :1]
        cycles = sign * (values[..., :-1] - travel), values, sign * values[..., 1:] + travel
        return np.concatenate(cycles, axis=-1)

    def tile(self, flags: np.ndarray) -> np.ndarray:
        """For what does not travel, on the samples or on the steps between them."""
        before, after = flags[..., : self._margin], flags[..., flags.shape[-1] - self._margin :]
        return np.concatenate([before, flags, after], axis=-1)

    def crop(self, values: np.ndarray) -> np.ndarray:
        return values[..., self._margin : values.shape[-1] - self._margin]
