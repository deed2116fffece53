"""Bend the curves of a cycle so that its end runs into its start, in value and in slope."""

import numpy as np

from ..preprocess.reference import ends_negated
from ..rotations import TURN, continuous, from_quaternions, to_quaternions, turns_between
from ..take import ABSENT, Property, Take

# A difference in slope is taken out over this share of the cycle on each side of the seam. Empirical.
SLOPE_SHARE = 1 / 6
# A take that is one cycle already may bend at its seam this many times as much as anywhere inside.
SEAM_BEND = 1.5
# Numbers that change this many times as fast as their orientation, and by this many radians, are near gimbal
# lock. Blending them would swing the bone.
GIMBAL_RATIO, GIMBAL_STEP = 2.0, 0.02


def close_cycle(take: Take, first: int, last: int, offsets: np.ndarray) -> np.ndarray:
    """The values (curves, samples) from `first` to `last`, where each curve ends `offsets` from its start.

    Whole turns stay, and so does a quaternion that ends on its negative. Curves without a key range are
    stepped, and only get their last value.
    """
    source, offsets, signs = take.values.astype(np.float64), offsets.copy(), np.ones(len(offsets))
    rotations = [prop for prop in take.properties if prop.is_rotation]
    for prop in rotations:
        if prop.kind == "QUATERNION":
            signs[prop.keyed] = _end_sign(prop.gather(source[:, [first, last]]))
        else:
            angles = prop.rows[:1] if prop.kind == "AXIS_ANGLE" else prop.rows
            angles = angles[angles != ABSENT]
            offsets[angles] = TURN * np.rint((source[angles, last] - source[angles, first]) / TURN)
    values, before = _closed(take.times, source, first, last, signs, offsets), source[:, first : last + 1]
    is_stepped = np.array([not curve.ranges for curve in take.curves])
    values[is_stepped, :-1] = before[is_stepped, :-1]

    for prop in rotations:
        if (
            ABSENT in prop.rows
            or is_stepped[prop.rows].any()
            or np.allclose(values[prop.rows], before[prop.rows])
        ):
            continue
        if prop.kind == "QUATERNION":
            values[prop.rows] = to_quaternions(prop.kind, values[prop.rows])
        elif _is_near_gimbal_lock(prop, before[prop.rows], offsets[prop.rows]):
            units = continuous("QUATERNION", to_quaternions(prop.kind, source[prop.rows]))
            sign = np.full(4, _end_sign(units[:, [first, last]]))
            values[prop.rows] = from_quaternions(
                prop.kind, _closed(take.times, units, first, last, sign, 0 * sign)
            )
    return values


def continuation(cycle: Take) -> tuple[np.ndarray, np.ndarray]:
    """For each curve of a closed cycle: the sign with which it ends, and whether it ends on an offset."""
    ends = cycle.values[:, [0, -1]]
    signs, accumulates = np.ones(len(ends)), ends[:, 0] != ends[:, 1]
    for prop in (prop for prop in cycle.properties if prop.is_rotation):
        turns = np.diff(ends[prop.keyed])[:, 0] / TURN
        if prop.kind == "QUATERNION":
            signs[prop.keyed] = _end_sign(prop.gather(ends))
        # A rotation that ends in its other notation starts again from the first.
        is_whole = prop.kind != "QUATERNION" and np.abs(turns - np.rint(turns)).max() < 1e-4
        accumulates[prop.keyed] = is_whole & (np.rint(turns) != 0)
    return signs, accumulates


def _closed(
    times: np.ndarray, source: np.ndarray, first: int, last: int, signs: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """A gap in value is spread evenly, which adds no acceleration. One in slope is eased near the seam."""
    inside, values = times[first : last + 1], source[:, first : last + 1]
    period, gaps = np.ptp(inside), values[:, -1] - signs * values[:, 0] - offsets
    slopes = np.gradient(source, times, axis=1, edge_order=2) - gaps[:, None] / period
    kinks = slopes[:, last] - signs * slopes[:, first]
    if len(inside) == len(times):
        # At the ends of a take, slopes are only guesses.
        chords = np.diff(values) / np.diff(inside)
        kinks *= np.abs(chords[:, -1] - signs * chords[:, 0]) > SEAM_BEND * np.abs(np.diff(chords)).max(
            axis=1
        )
    width = max(SLOPE_SHARE * period, 2 * np.diff(inside).max())
    from_start, from_end = _bump(inside - inside[0], width), _bump(inside[-1] - inside[::-1], width)[::-1]
    values = values - gaps[:, None] * (inside - inside[0]) / period
    values += kinks[:, None] / 2 * (signs[:, None] * from_start + from_end)
    values[:, -1] = signs * values[:, 0] + offsets
    return values


def _bump(distances: np.ndarray, width: float) -> np.ndarray:
    """Starts at zero with a slope of one over the first step, and dies away within `width`."""
    bump = distances * np.maximum(1 - distances / width, 0) ** 3
    return bump * distances[1] / bump[1]


def _end_sign(ends: np.ndarray) -> float:
    return -1.0 if ends_negated(ends) else 1.0


def _is_near_gimbal_lock(prop: Property, values: np.ndarray, offsets: np.ndarray) -> bool:
    """On some step, or across the seam."""
    values = np.column_stack([values, values[:, 0] + offsets])
    units = to_quaternions(prop.kind, values)
    turns = np.linalg.norm(turns_between(units[:, :-1], units[:, 1:]), axis=0)
    return bool((np.linalg.norm(np.diff(values), axis=0) > GIMBAL_RATIO * turns + GIMBAL_STEP).any())
