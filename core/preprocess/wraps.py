"""Tell a jump in a rotation's notation from a fast turn, and remove the jumps at any key rate."""

from dataclasses import replace

import numpy as np

from ..masks import stretches
from ..rotations import continuous, to_quaternions
from ..take import KeyRange, Take, is_euler

# Keys up to this many frames apart are samples of a motion. A turn between sparser ones is authored,
SAMPLED_GAP = 3
# unless there are this many of them, and no gap is this many times the usual one. All empirical.
FEWEST_EVEN_KEYS, EVEN_GAPS = 12, 1.6
# A step that unwrapping shortens by more than this, in radians or quaternion units, was a jump.
LEAST_JUMP = 0.2
# No other notation of Euler angles is nearer than a step below this, in radians.
SMALL_STEP = 1.0


def without_wraps(mode: str, times: np.ndarray, values: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """The rotation (components, samples) without sign flips and wraps. `keys` are indices of samples.

    Between two keys with a jump, Blender swings the long way round. The samples there are put on the
    straight line between the unwrapped keys; all others keep their orientation.
    """
    if is_euler(mode) and np.abs(np.diff(values[:, keys])).max(initial=0) < SMALL_STEP:
        return values
    at_keys, jumping = _unwrapped_keys(mode, times[keys], values[:, keys])
    if len(keys) == len(times):
        return at_keys
    jumps = np.repeat(jumping, np.diff(keys))
    swings = np.append(False, jumps)
    swings[keys] = False
    bridged = np.where(swings, [np.interp(times, times[keys], row) for row in at_keys], values)
    return continuous(mode, bridged, jumps)


def cut_at_jumps(take: Take) -> Take:
    """End the key ranges at each flip or wrap that had to stay, which a smooth spline cannot follow."""
    curves = list(take.curves)
    for rotation in (prop for prop in take.properties if prop.is_rotation):
        values = rotation.gather(take.values)
        for row in rotation.keyed:
            ranges = []
            for part in curves[row].ranges:
                _, jumping = _unwrapped_keys(rotation.kind, take.times[part.keys], values[:, part.keys])
                ranges += [_piece(part, *ends) for ends in stretches(~jumping)] if jumping.any() else [part]
            curves[row] = replace(curves[row], ranges=tuple(ranges))
    return replace(take, curves=tuple(curves))


def _piece(part: KeyRange, first: int, last: int) -> KeyRange:
    """From one of a range's keys to another."""
    start, end = part.keys[[first, last]]
    return KeyRange(
        part.samples[(part.samples >= start) & (part.samples <= end)],
        part.keys[first : last + 1],
        whole=False,
        key_slopes=None if part.key_slopes is None else part.key_slopes[first : last + 1],
    )


def _unwrapped_keys(mode: str, times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Continuous values for keys (components, keys), and which steps between them were jumps."""
    gaps = np.diff(times)
    is_even = len(times) >= FEWEST_EVEN_KEYS and gaps.max() <= EVEN_GAPS * np.median(gaps)
    may_jump = ((gaps <= SAMPLED_GAP) | is_even) & ~_spins(mode, values)
    joined = continuous(mode, values, may_jump)
    source = to_quaternions(mode, values) if mode == "QUATERNION" else values
    before, after = (np.linalg.norm(np.diff(rows), axis=0) for rows in (source, joined))
    return joined, may_jump & (before > after + LEAST_JUMP)


def _spins(mode: str, values: np.ndarray) -> np.ndarray:
    """The steps in which an angle really turns by more than half a turn, as a propeller's does.

    Such a step has a neighbour of about its size. A wrap differs from both of its own by a whole turn.
    """
    if mode == "QUATERNION":
        return np.zeros(values.shape[1] - 1, bool)
    steps = np.diff(values[:1] if mode == "AXIS_ANGLE" else values)
    alike = np.pad(np.abs(np.diff(steps)) < np.pi / 2, ((0, 0), (1, 1)))
    return np.asarray(((np.abs(steps) > np.pi) & (alike[:, :-1] | alike[:, 1:])).any(axis=0))
