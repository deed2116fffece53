"""Turn the mirror's F-curves into samplers that play the same."""

import numpy as np

from ...animation import keyframes
from ...animation.keyframes import Keyframes, evaluate
from .mirror import MirrorChannel
from .samplers import CUBIC, LINEAR, ROTATION, STEP, Sampler


def to_sampler(track: MirrorChannel, path: str, origin: float, fps: float) -> Sampler:
    """A sampler's components share their keys, so each curve is split at the keys of the others."""
    keys = [Keyframes.of(curve) for curve in track.curves]
    frames = np.unique(np.concatenate([curve.times for curve in keys])).astype(np.float64)
    values = played(track, frames)
    lengths = np.linalg.norm(values, axis=1, keepdims=True) if path == ROTATION else 1.0
    times = (frames - origin) / fps
    modes = set(np.concatenate([curve["interpolation"][:-1] for curve in keys]).tolist())
    if modes <= {keyframes.CONSTANT}:
        return Sampler(path, STEP, times, values / lengths)
    if modes == {keyframes.LINEAR}:
        return Sampler(path, LINEAR, times, values / lengths)
    slopes = np.stack([_slopes(curve, frames) for curve in keys], axis=-1) @ track.matrix.T
    # Keys of rotations must have unit length. Dividing the tangents alike keeps the turn at each key.
    return Sampler(path, CUBIC, times, values / lengths, slopes * fps / lengths)


def played(track: MirrorChannel, frames: np.ndarray) -> np.ndarray:
    """The channel's values (frames, components), as Blender evaluates its curves."""
    values = np.stack([evaluate(curve, frames) for curve in track.curves], axis=1)
    return values @ track.matrix.T + track.offset


def _slopes(keys: Keyframes, frames: np.ndarray) -> np.ndarray:
    """The slopes (2, frames) just before and just after each frame, for handles at thirds."""
    times, result = keys.times.astype(np.float64), np.zeros((2, len(frames)))
    if len(times) < 2:
        return result
    chords = np.diff(keys.values.astype(np.float64)) / np.diff(times)
    segments, curved = np.arange(len(chords)), keys["interpolation"][:-1] == keyframes.BEZIER
    start = np.where(curved, keys.slopes("handle_right", segments), chords)
    end = np.where(curved, keys.slopes("handle_left", segments + 1), chords)
    for row, found in zip(
        result, (np.searchsorted(times, frames), np.searchsorted(times, frames, "right")), strict=True
    ):
        inside = (found > 0) & (found < len(times))
        at = found[inside] - 1
        t = (frames[inside] - times[at]) / np.diff(times)[at]
        row[inside] = (
            6 * t * (1 - t) * chords[at] + (1 - t) * (1 - 3 * t) * start[at] + t * (3 * t - 2) * end[at]
        )
    return result
