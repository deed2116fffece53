"""Rotations in Blender's modes, as arrays with the components on the first axis and samples on the last.

A mode is "QUATERNION" (w, x, y, z), "AXIS_ANGLE" (angle, x, y, z) or an Euler order such as "XYZ".
"""

import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from .take import is_euler

TURN = 2 * np.pi


def to_quaternions(mode: str, values: np.ndarray) -> np.ndarray:
    """The unit quaternions that Blender shows for these values."""
    values = np.asarray(values, dtype=np.float64)
    if mode == "QUATERNION":
        # Blender turns an all-zero quaternion into half a turn about X.
        return _normalised(values)
    if mode == "AXIS_ANGLE":
        half = np.where(values[1:].any(axis=0), values[0] / 2, 0)
        return np.concatenate([[np.cos(half)], _normalised(values[1:]) * np.sin(half)])
    first, second, third = ("XYZ".index(axis) for axis in mode)
    sign = 1 if (second - first) % 3 == 1 else -1
    (c1, c2, c3), (s1, s2, s3) = (f(values[[first, second, third]] / 2) for f in (np.cos, np.sin))
    result = np.empty((4, *values.shape[1:]))
    result[0] = c1 * c2 * c3 + sign * s1 * s2 * s3
    result[1 + first] = s1 * c2 * c3 - sign * c1 * s2 * s3
    result[1 + second] = c1 * s2 * c3 + sign * s1 * c2 * s3
    result[1 + third] = c1 * c2 * s3 - sign * s1 * s2 * c3
    return result


def from_quaternions(mode: str, quaternions: np.ndarray) -> np.ndarray:
    """Values (components, samples) without jumps, for a sequence of orientations."""
    if mode == "QUATERNION":
        return continuous(mode, quaternions)
    return from_scipy(mode, to_scipy(quaternions))


def to_scipy(quaternions: np.ndarray) -> Rotation:
    """From quaternions (4, samples). SciPy has w last."""
    return Rotation.from_quat(np.roll(quaternions, -1, axis=0).T)


def from_scipy(mode: str, turns: Rotation) -> np.ndarray:
    """Like `from_quaternions`."""
    if mode == "QUATERNION":
        return continuous(mode, np.roll(turns.as_quat().T, 1, axis=0))
    if mode == "AXIS_ANGLE":
        vectors = turns.as_rotvec().T
        return continuous(mode, np.vstack([np.linalg.norm(vectors, axis=0), vectors]))
    with warnings.catch_warnings():
        # At gimbal lock SciPy picks one of many right answers, and says so.
        warnings.simplefilter("ignore", UserWarning)
        return continuous(mode, turns.as_euler(mode.lower()).T[[mode.index(axis) for axis in "XYZ"]])


def to_matrices(mode: str, values: np.ndarray) -> np.ndarray:
    """Rotation matrices, on the first two axes."""
    w, x, y, z = to_quaternions(mode, values) * np.sqrt(2)
    return np.array(
        [
            [1 - y * y - z * z, x * y - w * z, x * z + w * y],
            [x * y + w * z, 1 - x * x - z * z, y * z - w * x],
            [x * z - w * y, y * z + w * x, 1 - x * x - y * y],
        ]
    )


def turns_between(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The chords (4, ...) between unit quaternions, scaled so that their length is the rotation angle."""
    # The chord keeps its digits for small angles, where the arccosine of a dot product loses half.
    chords = np.where((first * second).sum(axis=0) < 0, -second, second) - first
    lengths = np.maximum(np.linalg.norm(chords, axis=0), 1e-30)
    return chords * (4 * np.arcsin(lengths / 2) / lengths)


def continuous(mode: str, values: np.ndarray, may_jump: np.ndarray | bool = True) -> np.ndarray:
    """The same orientations (components, samples), without the jumps that only their notation makes.

    Each sample takes the equivalent notation nearest to the sample before: q or -q, the negated axis and
    angle, or the other Euler solution, with angles unwrapped by whole turns. This is the usual quaternion
    sign fix and Euler filter. Quaternions and axes come back normalised.

    `may_jump` (samples - 1,) marks the steps to make continuous. On the others a large change is an
    intended fast turn.
    """
    values = to_quaternions(mode, values) if mode == "QUATERNION" else np.array(values, dtype=np.float64)
    if mode == "AXIS_ANGLE":
        values[0] *= values[1:].any(axis=0)
        values[1:] = _normalised(values[1:])
    equivalent, angles = _other_notation(mode, values), angle_components(mode)

    def step_size(following: np.ndarray) -> np.ndarray:
        step = following[:, 1:] - values[:, :-1]
        step[angles] -= TURN * np.rint(step[angles] / TURN)
        return np.einsum("cn,cn->n", step, step)

    swaps = np.cumsum((step_size(equivalent) < step_size(values)) & may_jump) % 2 == 1
    result = np.where(np.append(False, swaps), equivalent, values)
    wraps = np.rint(np.diff(result[angles]) / TURN) * may_jump
    result[angles, 1:] -= TURN * np.cumsum(wraps, axis=1)
    return result


def angle_components(kind: str) -> slice:
    """Those to which a whole turn can be added. What is no rotation has none."""
    return slice(3 if is_euler(kind) else int(kind == "AXIS_ANGLE"))


def _other_notation(mode: str, values: np.ndarray) -> np.ndarray:
    if not is_euler(mode):
        return -values
    # Half a turn about the first and last axes, with the middle angle mirrored, changes nothing.
    other, middle = values + np.pi, "XYZ".index(mode[1])
    other[middle] = np.pi - values[middle]
    return other


def _normalised(vectors: np.ndarray) -> np.ndarray:
    """Unit vectors. As in Blender, a zero vector gets a one as its second component."""
    lengths = np.linalg.norm(vectors, axis=0)
    units = vectors / np.where(lengths > 0, lengths, 1)
    units[1] += lengths == 0
    return units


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
    else:
        values = _euler_angles(mode, quaternions, near)
    twin, angles = _other_notation(mode, values), angle_components(mode)
    for notation in (values, twin):
        notation[angles] -= TURN * np.rint((notation[angles] - near[angles]) / TURN)
    return np.where(((twin - near) ** 2).sum(axis=0) < ((values - near) ** 2).sum(axis=0), twin, values)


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
