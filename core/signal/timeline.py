"""The sample times of a take: evenly spaced, or continued into the cycles before and after."""

from collections import Counter

import numpy as np

from ..base.arrays import in_steps
from ..base.take import Take
from .reference import ROUNDING

# Samples of each neighbouring cycle. The seam of a loop is smooth if the smoothing is narrower than this.
_LOOP_MARGIN = 128


def even_samples(take: Take) -> np.ndarray:
    """The keys that most moving curves share, if they are as dense as frames; else the whole frames."""
    moving = np.flatnonzero(np.ptp(take.values, axis=1) > ROUNDING)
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


class Timeline:
    """Extends arrays along their last axis to match `times`, and crops them again."""

    def __init__(self, times: np.ndarray, loop: bool) -> None:
        self.loop = loop
        self.count = len(times)
        self.margin = min(_LOOP_MARGIN, 2 * (self.count - 1)) if loop else 0
        self._laps, self._sources = np.divmod(
            np.arange(-self.margin, self.count + self.margin), self.count - 1
        )
        self._laps[self.margin + self.count - 1], self._sources[self.margin + self.count - 1] = (
            0,
            self.count - 1,
        )
        self.times = self.extend(in_steps(times))

    def extend(self, values: np.ndarray, sign: float = 1) -> np.ndarray:
        """Each cycle starts where the last ended. `sign` is -1 for a quaternion that ends on its negative."""
        if not self.loop:
            return values
        travel = values[..., -1:] - sign * values[..., :1]
        return values[..., self._sources] * np.where(self._laps % 2, sign, 1) + travel * self._laps

    def extend_mask(self, mask: np.ndarray) -> np.ndarray:
        """For a mask of samples or of steps."""
        if not self.loop:
            return mask
        if mask.shape[-1] == self.count:
            return mask[..., self._sources]
        return mask[..., self._sources[:-1] % (self.count - 1)]

    def crop(self, values: np.ndarray) -> np.ndarray:
        return values[..., self.margin : values.shape[-1] - self.margin]
