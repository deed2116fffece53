"""Rotations in Blender's modes, as arrays with the components on the first axis.

A mode is "QUATERNION" (w, x, y, z), "AXIS_ANGLE" (angle, x, y, z) or an Euler order such as "XYZ".
"""

import numpy as np

TURN = 2 * np.pi


def to_quaternions(mode: str, values: np.ndarray) -> np.ndarray:
    """The unit quaternions that Blender shows for these values."""
    values = np.asarray(values, dtype=np.float64)
    if mode == "QUATERNION":
        # Blender turns an all-zero quaternion into half a turn about X.
        return _normalised(values, fallback=1)
    if mode == "AXIS_ANGLE":
        half = np.where(values[1:].any(axis=0), values[0] / 2, 0)
        return np.concatenate([[np.cos(half)], _normalised(values[1:], fallback=1) * np.sin(half)])
    first, second, third = ("XYZ".index(axis) for axis in mode)
    sign = 1 if (second - first) % 3 == 1 else -1
    (c1, c2, c3), (s1, s2, s3) = (f(values[[first, second, third]] / 2) for f in (np.cos, np.sin))
    result = np.empty((4, *values.shape[1:]))
    result[0] = c1 * c2 * c3 + sign * s1 * s2 * s3
    result[1 + first] = s1 * c2 * c3 - sign * c1 * s2 * s3
    result[1 + second] = c1 * s2 * c3 + sign * s1 * c2 * s3
    result[1 + third] = c1 * c2 * s3 - sign * s1 * s2 * c3
    return result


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
    """The chords between unit quaternions, stretched to the length of the angle between their rotations."""
    # The chord keeps its digits for small angles, where the arccosine of a dot product loses half.
    chords = np.where((first * second).sum(axis=0) < 0, -second, second) - first
    lengths = np.maximum(np.linalg.norm(chords, axis=0), 1e-30)
    return chords * (4 * np.arcsin(lengths / 2) / lengths)


def continuous(mode: str, values: np.ndarray, may_jump: np.ndarray | bool = True) -> np.ndarray:
    """The same orientations (components, samples), without the jumps that only their notation makes.

    `may_jump` marks the steps to mend. On the others a large change is a fast turn that was meant.
    """
    if mode == "QUATERNION":
        units = to_quaternions(mode, values)
        return _joined(units, -units, [], may_jump)
    values = np.array(values, dtype=np.float64)
    if mode == "AXIS_ANGLE":
        values[0] *= values[1:].any(axis=0)
        values[1:] = _normalised(values[1:], fallback=1)
        return _joined(values, -values, [0], may_jump)
    # Half a turn about the first and last axes, with the middle angle mirrored, changes nothing.
    twin = values + np.pi
    middle = "XYZ".index(mode[1])
    twin[middle] = np.pi - values[middle]
    return _joined(values, twin, [0, 1, 2], may_jump)


def _joined(
    values: np.ndarray, twin: np.ndarray, angles: list[int], may_jump: np.ndarray | bool
) -> np.ndarray:
    """Follow whichever of two notations is nearer to the sample before, and unwrap the angles."""

    def step_size(following: np.ndarray) -> np.ndarray:
        step = following[:, 1:] - values[:, :-1]
        step[angles] -= TURN * np.rint(step[angles] / TURN)
        return np.einsum("cn,cn->n", step, step)

    swaps = np.cumsum((step_size(twin) < step_size(values)) & may_jump) % 2 == 1
    result = np.where(np.append(False, swaps), twin, values)
    wraps = np.rint(np.diff(result[angles]) / TURN) * may_jump
    result[angles, 1:] -= TURN * np.cumsum(wraps, axis=1)
    return result


def _normalised(vectors: np.ndarray, fallback: int) -> np.ndarray:
    """Unit vectors; a zero vector becomes the axis with the index `fallback`."""
    lengths = np.linalg.norm(vectors, axis=0)
    units = vectors / np.where(lengths > 0, lengths, 1)
    units[fallback] += lengths == 0
    return units
