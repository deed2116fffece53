"""Tell a jump in a rotation's notation from a fast turn, and mend the jumps at any key rate."""

import numpy as np

from ..rotations import continuous, to_quaternions

# Keys up to this many frames apart are samples of a motion. A turn between sparser ones is authored,
SAMPLED_GAP = 3
# unless there are this many of them, and no gap is this many times the usual one. All empirical.
FEWEST_EVEN_KEYS, EVEN_GAPS = 12, 1.6
# A step that mending shortens by more than this, in radians or quaternion units, was a jump.
LEAST_JUMP = 0.2


def mended(mode: str, times: np.ndarray, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The rotation (components, samples) without sign flips and wraps. `keys` are indices of samples.

    Between two keys with a jump, Blender swings the long way round. The samples there are put on the
    straight line between the mended keys; all others keep their orientation.
    """
    gaps = np.diff(times[keys])
    is_even = len(keys) >= FEWEST_EVEN_KEYS and gaps.max() <= EVEN_GAPS * np.median(gaps)
    may_jump = ((gaps <= SAMPLED_GAP) | is_even) & ~_spins(mode, values[:, keys])
    at_keys = continuous(mode, values[:, keys], may_jump)
    if len(keys) == len(times):
        return at_keys
    source = to_quaternions(mode, values[:, keys]) if mode == "QUATERNION" else values[:, keys]
    lengths = [np.linalg.norm(np.diff(rows), axis=0) for rows in (source, at_keys)]
    jumps = np.repeat(may_jump & (lengths[0] > lengths[1] + LEAST_JUMP), np.diff(keys))
    swings = np.append(False, jumps)
    swings[keys] = False
    bridged = np.where(swings, [np.interp(times, times[keys], row) for row in at_keys], values)
    return continuous(mode, bridged, jumps)


def _spins(mode: str, values: np.ndarray) -> np.ndarray:
    """The steps in which an angle really turns by more than half a turn, as a propeller's does.

    Such a step has a neighbour of about its size. A wrap differs from both of its own by a whole turn.
    """
    if mode == "QUATERNION":
        return np.zeros(values.shape[1] - 1, bool)
    steps = np.diff(values[:1] if mode == "AXIS_ANGLE" else values)
    alike = np.pad(np.abs(np.diff(steps)) < np.pi / 2, ((0, 0), (1, 1)))
    return ((np.abs(steps) > np.pi) & (alike[:, :-1] | alike[:, 1:])).any(axis=0)
