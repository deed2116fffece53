"""Find what an animator would notice if it were lost: holds, corners, cuts and peaks.

Values and tolerances have shape (dimensions, samples).
"""

import numpy as np

from ..masks import stretches
from .tube import Band, second_differences

SHORTEST_HOLD = 2  # steps
# Slow motion stored with few digits is a staircase of equal values. A hold is told from a stair
# by the motion around it: this many tolerances within its own length.
HOLD_CONTRAST = 4.0
LONG_REST = 12  # steps; this long at a curve's lowest or highest value is a hold in any case
# A corner bends this many times more than the samples near it, and by this many tolerances.
CORNER_CONTRAST = 6.0
CORNER_SIZE = 1.5
# A major peak stands out by this share of the curve's range, and by this many tolerances.
PEAK_SHARE = 0.1
PEAK_SIZE = 4.0


def find_holds(values: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Which steps (dimensions, samples - 1) belong to a stretch of exactly equal values."""
    level = values[:, 1:] == values[:, :-1]
    held = np.zeros_like(level)
    for row in np.flatnonzero((level[:, 1:] & level[:, :-1]).any(axis=1)):
        curve = values[row]
        first, last = stretches(level[row]).T
        length = last - first
        around = np.stack([np.maximum(first - length, 0), np.minimum(last + length + 1, len(curve))], axis=1)
        padded = np.append(curve, 0)
        motion = (np.maximum.reduceat(padded, around.ravel()) - np.minimum.reduceat(padded, around.ravel()))[
            ::2
        ]
        rests = (length >= LONG_REST) & ((curve[first] == curve.min()) | (curve[first] == curve.max()))
        real = (length >= SHORTEST_HOLD) & ((motion > HOLD_CONTRAST * tolerance[row, first]) | rests)
        held[row, level[row]] = np.repeat(real, length)
    return held


def find_corners(times: np.ndarray, values: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Which samples change slope abruptly. A cut, or a corner between frames, gives two in a row."""
    reach = 3
    padded = np.zeros((len(values), len(times) + 2 * reach))
    padded[:, reach + 1 : -reach - 1] = second_differences(times, values)
    bend = {
        offset: padded[:, reach + offset : reach + offset + len(times)] for offset in range(-reach, reach + 1)
    }
    size = {offset: np.abs(each) for offset, each in bend.items()}
    nearby = np.maximum.reduce([size[-3], size[-2], np.minimum(size[-1], size[1]), size[2], size[3]])
    corners = size[0] > np.maximum(CORNER_CONTRAST * nearby, CORNER_SIZE * tolerance)
    if not corners.any():
        return corners
    # A corner between two frames shares its bend unevenly. The lesser half shows as a change of bend.
    found = corners.copy()
    for side in (-1, 1):
        change, usual = np.abs(bend[0] - bend[side]), np.abs(bend[side] - bend[2 * side])
        found |= np.roll(corners, side, axis=1) & (
            change > np.maximum(CORNER_CONTRAST * usual, CORNER_SIZE * tolerance)
        )
    return found


def find_major_peaks(values: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """The samples at which any dimension has a prominent peak or valley."""
    from scipy.signal import find_peaks

    peaks = [np.empty(0, np.intp)]
    for curve, width in zip(values, tolerance, strict=True):
        prominence = np.maximum(PEAK_SHARE * np.ptp(curve), PEAK_SIZE * width)
        for signed in (curve, -curve):
            _, found = find_peaks(signed, prominence=prominence, plateau_size=1)
            peaks.append(found["left_edges"])
    return np.unique(np.concatenate(peaks))


def band_without_overshoot(values: np.ndarray, band: Band, held: np.ndarray) -> Band:
    """Cut the band off at a hold's value wherever the curve eases into or out of that hold."""
    if not held.any():
        return band
    low, high = band.low.copy(), band.high.copy()
    for row in np.flatnonzero(held.any(axis=1)):
        for way in (slice(None), slice(None, None, -1)):
            _cut_after_holds(values[row, way], held[row, way], low[row, way], high[row, way])
    return Band(low, high)


def _cut_after_holds(curve: np.ndarray, held: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
    position = np.arange(len(curve))
    in_hold = np.append(held, False) | np.append(False, held)
    hold_end = np.maximum.accumulate(np.where(in_hold, position, -1))
    rest = curve[hold_end]
    side = np.sign(curve - rest)
    same_side = side == side[np.minimum(hold_end + 1, len(curve) - 1)]
    strays = np.cumsum(~(same_side & (low < rest) & (rest < high)))
    leaving = (hold_end >= 0) & ~in_hold & (strays == strays[hold_end])
    np.copyto(low, rest, where=leaving & (side > 0))
    np.copyto(high, rest, where=leaving & (side < 0))
    # A band that is even about the held value makes that value the exact fit.
    even = np.maximum(np.minimum(curve - low, high - curve), (high - low) / 4)
    np.copyto(low, curve - even, where=in_hold)
    np.copyto(high, curve + even, where=in_hold)
