"""The sample times of a take, continued into the cycles before and after if it loops."""

import numpy as np

from .differences import in_steps

# Samples of each neighbouring cycle. The seam of a loop is smooth if the smoothing is narrower than this.
_LOOP_MARGIN = 128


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
