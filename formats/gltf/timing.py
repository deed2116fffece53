"""The times at which an animation is fitted and checked. glTF has no frames, so any time may be played."""

import numpy as np

from ..errors import check_size
from .samplers import CUBIC, ROTATION, STEP, Sampler

# Between two samples the source must be nearly straight. So a step is split until it turns by at most this
# many radians, and a cubic piece into this many parts or into frames, within limits.
LARGEST_TURN = 0.25
FEWEST_CUBIC_PARTS, MOST_CUBIC_PARTS = 4, 32
# A jump is sampled this share of its step before it too, so that the pose on both sides counts.
BEFORE_JUMP = 1 / 64
# In frames. A sample that follows another more closely gets no key that it does not have already.
CLOSEST_KEYS = 0.05
# The bound is confirmed at these shares of each step.
CHECKED_SHARES = np.array([0, 0.25, 0.5, 0.75])


class Timing:
    """`seconds` and `frames` are the same samples. With `halve_steps` there is one between any two keys.

    With `on_frames`, steps are split into frames alone, so that a method for capture sees a cut as one step.
    """

    def __init__(
        self, name: str, samplers: list[Sampler], rate: float, *, halve_steps: bool, on_frames: bool
    ) -> None:
        keys = np.unique(np.concatenate([sampler.times for sampler in samplers]))
        check_size(name, len(keys))
        steps, parts, early = np.diff(keys), np.ones(len(keys) - 1), [np.empty(0)]
        for sampler in samplers:
            lengths = np.diff(sampler.times)
            pieces = np.ones(len(lengths))
            if sampler.path == ROTATION and sampler.interpolation != STEP:
                units = sampler(sampler.times)
                pieces = 2 * np.arccos(np.abs((units[1:] * units[:-1]).sum(axis=1)).clip(0, 1)) / LARGEST_TURN
            if sampler.interpolation == CUBIC:
                pieces = np.maximum(
                    pieces, np.clip(np.rint(lengths * rate), FEWEST_CUBIC_PARTS, MOST_CUBIC_PARTS)
                )
            piece = sampler.times.searchsorted(keys[:-1], side="right") - 1
            inside = (piece >= 0) & (piece < len(lengths))
            needed = pieces[piece[inside]] * steps[inside] / lengths[piece[inside]]
            parts[inside] = np.maximum(parts[inside], np.ceil(needed - 1e-3))
            changes = (sampler.values[1:] != sampler.values[:-1]).any(axis=1)
            jumps = sampler.times[1:][changes & ((lengths == 0) | (sampler.interpolation == STEP))]
            after = keys.searchsorted(jumps[jumps > keys[0]])
            early.append(keys[after] - BEFORE_JUMP * steps[after - 1])
        self._checked_shares = CHECKED_SHARES[:1] if on_frames else CHECKED_SHARES
        parts = np.maximum(np.rint(steps * rate), 1) if on_frames else parts
        check_size(name, parts.sum() * (1 + halve_steps))
        is_curved = any(sampler.interpolation == CUBIC for sampler in samplers)
        # A cubic cannot follow a slerp over a wide turn, such as a cut, without keys inside it.
        candidates = _split(keys, parts) if is_curved or on_frames or halve_steps else keys
        seconds = np.concatenate([_split(keys, parts * (1 + halve_steps)), candidates, *early])
        self.seconds = np.unique(seconds.astype("<f4")).astype(np.float64)
        frames = self.seconds * rate
        # Whole frames are given back the digits that float32 took from their seconds.
        is_whole = np.abs(frames - np.rint(frames)) <= np.spacing(self.seconds.astype("<f4")) * rate
        snapped = np.where(is_whole, np.rint(frames), frames)
        self.frames = snapped if (np.diff(snapped) > 0).all() else frames
        self.may_key = np.isin(self.seconds, candidates.astype("<f4"))
        self.may_key[self.may_key] = np.diff(self.frames[self.may_key], prepend=-np.inf) > CLOSEST_KEYS

    def seconds_at(self, frames: np.ndarray) -> np.ndarray:
        return np.interp(frames, self.frames, self.seconds)

    def checked_frames(self) -> np.ndarray:
        inside = self.frames[:-1, None] + np.diff(self.frames)[:, None] * self._checked_shares
        return np.append(inside, self.frames[-1])


def _split(keys: np.ndarray, parts: np.ndarray) -> np.ndarray:
    ends = np.append(0, np.cumsum(parts))
    return np.interp(np.arange(ends[-1] + 1), ends, keys)
