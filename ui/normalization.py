"""The Graph Editor's Normalize, which stretches each curve from -1 to 1. Blender does not expose it."""

import numpy as np
from bpy.types import FCurve

from ..animation.keyframes import BEZIER, Keyframes

# Blender only shifts a curve whose range spans no more than this many float32 values.
FLAT_STEPS = 256
# Samples of each Bezier segment, to find its extremes. Empirical: accuracy against drawing time.
SEGMENT_POINTS = 33


def value_range(curve: FCurve, frames: tuple[float, float] | None) -> tuple[float, float]:
    """The curve's lowest and highest value; with `frames`, over the segments that end in that range."""
    keys = Keyframes.of(curve)
    first, last = np.searchsorted(keys.times, (frames[0], frames[1] + 1)) if frames else (0, len(keys))
    starts = np.arange(max(first - 1, 0), last - 1)
    values = keys.values[max(first - 1, 0) : last]
    bezier = starts[keys["interpolation"][starts] == BEZIER]
    controls = np.stack(
        [
            keys.values[bezier],
            keys["handle_right"][bezier, 1],
            keys["handle_left"][bezier + 1, 1],
            keys.values[bezier + 1],
        ]
    )
    t = np.linspace(0, 1, SEGMENT_POINTS)[:, None]
    weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    values = np.append(values, weights @ controls)
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def normalizing(low: float, high: float) -> tuple[float, float]:
    """The scale and offset that take a value to its height in the editor."""
    if high - low <= FLAT_STEPS * np.spacing(np.float32(max(abs(low), abs(high)))):
        return 1.0, -low
    return 2 / (high - low), -(high + low) / (high - low)
