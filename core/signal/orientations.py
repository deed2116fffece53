"""Rotations as three plain curves that a filter can work on, and the way back to their notation.

Components are on the first axis, and samples on the last. Modes are those of `base.rotations`.
"""

import numpy as np

from ..base.rotations import TURN, continuous, turns_between


def unrolled(quaternions: np.ndarray) -> np.ndarray:
    """The running sum (3, ..., n) of the rotation vectors from each unit quaternion to the next.

    A steady spin becomes a straight line, and there is no pole however far the rotation goes. Filtering this
    sum is the usual construction of time-domain filters for orientations.
    """
    steps = rotation_vectors(quaternions[..., :-1], quaternions[..., 1:])
    return np.insert(steps.cumsum(axis=-1), 0, 0, axis=-1)


def rotation_vectors(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The shortest turns (3, ...) from some unit quaternions to others, in the first ones' axes."""
    turns = product(inverse(first), second)
    sines = np.maximum(np.linalg.norm(turns[1:], axis=0), 1e-30)
    return turns[1:] * (np.copysign(2 * np.arctan2(sines, np.abs(turns[0])), turns[0]) / sines)


def angles_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.linalg.norm(turns_between(first, second), axis=0)


def turned(quaternions: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The quaternions, each turned by a rotation vector in its local axes."""
    angles = np.linalg.norm(vectors, axis=0)
    return product(quaternions, np.concatenate([[np.cos(angles / 2)], vectors * np.sinc(angles / TURN) / 2]))


def nearest_notation(mode: str, quaternions: np.ndarray, near: np.ndarray) -> np.ndarray:
    """A mode's values for unit quaternions (4, n), in the notation nearest to `near`."""
    if mode == "QUATERNION":
        return quaternions * np.copysign(1, (quaternions * near).sum(axis=0))
    if mode == "AXIS_ANGLE":
        sines = np.linalg.norm(quaternions[1:], axis=0)
        axes = np.where(sines > 1e-12, quaternions[1:] / np.maximum(sines, 1e-12), near[1:])
        values = np.concatenate([[2 * np.arctan2(sines, quaternions[0])], axes])
        twin, angles = -values, slice(0, 1)
    else:
        values = _euler_angles(mode, quaternions, near)
        middle = "XYZ".index(mode[1])
        twin, angles = values + np.pi, slice(0, 3)
        twin[middle] = np.pi - values[middle]
    for notation in (values, twin):
        notation[angles] -= TURN * np.rint((notation[angles] - near[angles]) / TURN)
    return np.where(((twin - near) ** 2).sum(axis=0) < ((values - near) ** 2).sum(axis=0), twin, values)


def without_false_wraps(mode: str, values: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """Undo the change of sign or whole turn that making a fault continuous left in all later samples."""
    good = np.flatnonzero(~faulty)
    kept, spans = values[:, good], np.diff(good)
    steps = np.linalg.norm(np.diff(kept), axis=0)
    # A fast spin may really cover half a turn during a fault.
    suspect = (spans > 1) & (steps > np.maximum(1, 2 * np.median(steps) * spans))
    if not suspect.any():
        return values
    result = values.copy()
    result[:, good] = rejoined(mode, kept, suspect)
    return result


def rejoined(mode: str, values: np.ndarray, may_jump: np.ndarray) -> np.ndarray:
    """Like `continuous`, but samples whose notation stays also keep their exact values."""
    joined = continuous(mode, values, may_jump)
    return np.where(np.abs(joined - values).max(axis=0) > 0.5, joined, values)


def inverse(quaternions: np.ndarray) -> np.ndarray:
    return np.concatenate([quaternions[:1], -quaternions[1:]])


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    (a, b, c, d), (w, x, y, z) = left, right
    real = a * w - b * x - c * y - d * z
    i = a * x + b * w + c * z - d * y
    j = a * y - b * z + c * w + d * x
    k = a * z + b * y - c * x + d * w
    return np.array([real, i, j, k])


def _euler_angles(mode: str, quaternions: np.ndarray, near: np.ndarray) -> np.ndarray:
    """By way of the outer angles' sum and difference, as gimbal lock leaves one of those well defined."""
    first, second, third = ("XYZ".index(axis) for axis in mode)
    sign = 1 if (second - first) % 3 == 1 else -1
    w, a, b, c = quaternions[[0, 1 + first, 1 + second, 1 + third]]
    c = sign * c
    plus, minus = np.hypot(w + b, a - c), np.hypot(w - b, a + c)
    half_sum = np.where(minus > 1e-7, np.arctan2(a + c, w - b), (near[first] + sign * near[third]) / 2)
    half_difference = np.where(plus > 1e-7, np.arctan2(a - c, w + b), (near[first] - sign * near[third]) / 2)
    angles = np.empty((3, len(w)))
    angles[first] = half_sum + half_difference
    angles[second] = 2 * np.arctan2(plus, minus) - np.pi / 2
    angles[third] = sign * (half_sum - half_difference)
    return angles
