"""Turn raw values into the reference that a fit aims at: continuous rotations, even samples, closed loops."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from ..base.arrays import stretches
from ..base.rotations import TURN, angle_components, continuous, to_quaternions
from ..base.take import ABSENT, LOCATION, KeyRange, Property, Take, is_euler

# Keys up to this many frames apart are samples of a motion. A turn between sparser ones is authored,
SAMPLED_GAP = 3
# unless there are this many of them, and no gap is this many times the usual one. All empirical.
FEWEST_EVEN_KEYS, EVEN_GAPS = 12, 1.6
# A step that unwrapping shortens by more than this, in radians or quaternion units, was a jump.
LEAST_JUMP = 0.2
# No other notation of Euler angles is nearer than a step below this, in radians.
SMALL_STEP = 1.0
# Changes below this are float32 rounding, in values of about one.
FLAT = 1e-5
# A location that ends further from its start than this share of its range is root motion, not a gap to
# close. Empirical.
TRAVEL_SHARE = 0.5
# In a curve's mean second differences: how near to its start most curves of a cycle are heading at its end,
# and beyond which a curve travels. Empirical, on game clips and on generated cycles with jitter.
USUAL_MISS, LARGEST_MISS = 2, 3


def varies(curves: np.ndarray) -> bool:
    """Whether any of some curves (curves, samples) changes by more than rounding."""
    return bool(np.ptp(curves, axis=1).max(initial=0) > FLAT)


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
    samples = part.samples[(part.samples >= start) & (part.samples <= end)]
    slopes = None if part.key_slopes is None else part.key_slopes[first : last + 1]
    return KeyRange(samples, part.keys[first : last + 1], whole=False, key_slopes=slopes)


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


@dataclass(frozen=True, eq=False)
class PreparedTake:
    raw: Take  # as it was read
    take: Take  # with the reference: the values that the new keys should follow
    euler_filtered: tuple[Property, ...]  # rotations that lost wraps or sign flips, with equal orientations
    unit: tuple[Property, ...]  # quaternions whose keys can be of unit length
    gaps: dict[int, float]  # by row: the gap between a loop's ends that was spread over the cycle


def prepare(take: Take, *, continuous_rotations: bool, close_loops: bool) -> PreparedTake:
    values = take.values
    filtered, unit = [], []
    for rotation in (prop for prop in take.properties if prop.is_rotation and continuous_rotations):
        unwrapped = _continuous_values(take, rotation)
        if unwrapped is not None and rotation.kind == "QUATERNION":
            unit.append(rotation)
        if unwrapped is not None and np.abs(unwrapped - values[rotation.keyed]).max() > FLAT:
            values = take.values.copy() if values is take.values else values
            values[rotation.keyed] = unwrapped
            filtered.append(rotation)
    gaps: dict[int, float] = {}
    if close_loops:
        values = values.copy()
        for prop in take.properties:
            gaps |= _close_loop(take, prop, values, prop in unit)
    return PreparedTake(take, replace(take, values=values), tuple(filtered), tuple(unit), gaps)


def _continuous_values(take: Take, rotation: Property) -> np.ndarray | None:
    """The keyed components made continuous, or None if that would affect keys that are not editable."""
    editable = [row for row in rotation.keyed if take.curves[row].ranges]
    layouts = {tuple(key_range.signature for key_range in take.curves[row].ranges) for row in editable}
    has_modifiers = any(take.curves[row].added is not None for row in rotation.keyed)
    if rotation.keeps_notation or has_modifiers or len(layouts) != 1:
        return None
    source = rotation.gather(take.values)
    result = source.copy()
    fixed = ~np.isin(rotation.rows, editable)
    # An offset cycle and a linear extrapolation would change with the end values.
    has_free_ends = not any(
        curve.cycle == "REPEAT_OFFSET" or np.nan_to_num(curve.ranges[0].end_slopes).any()
        for curve in (take.curves[row] for row in editable)
    )
    for key_range in take.curves[editable[0]].ranges:
        inside = slice(key_range.samples[0], key_range.samples[-1] + 1)
        keys = key_range.keys - inside.start
        unwrapped = without_wraps(rotation.kind, take.times[inside], source[:, inside], keys)
        # Where at most the sign changes, keep the exact source values rather than normalised ones.
        signed = np.copysign(source[:, inside], unwrapped)
        unwrapped = np.where((np.abs(unwrapped - signed) <= FLAT).all(axis=0), signed, unwrapped)
        changed = np.abs(unwrapped - source[:, inside]) > FLAT
        ends_changed = changed[:, [0, -1]].any()
        if changed[fixed].any() or (ends_changed and not (key_range.whole and has_free_ends)):
            return None
        result[:, inside] = unwrapped
        if ends_changed:
            for component in np.flatnonzero(~fixed):
                _extend(take, rotation.rows[component], result[component])
    return result[rotation.rows != ABSENT]


def _extend(take: Take, row: int, values: np.ndarray) -> None:
    """Recompute the extrapolated samples of a changed curve, in place."""
    first, last = take.curves[row].ranges[0].samples[[0, -1]]
    values[:] = np.interp(take.extrapolated_times(row, first, last), take.times, values)


def ends_negated(values: np.ndarray) -> bool:
    """Whether a quaternion (4, samples) ends nearer to minus its start, as after a full turn."""
    return bool(values[:, 0] @ values[:, -1] < 0)


def sign_and_turns(kind: str, values: np.ndarray) -> tuple[float, np.ndarray]:
    """A property (components, samples) is closed if it ends on `sign` times its start, plus `turns`."""
    turns, angles = np.zeros(len(values)), angle_components(kind)
    turns[angles] = TURN * np.rint((values[angles, -1] - values[angles, 0]) / TURN)
    return -1 if kind == "QUATERNION" and ends_negated(values) else 1, turns


def _close_loop(take: Take, prop: Property, values: np.ndarray, unit: bool) -> dict[int, float]:
    """Spread the gap between each curve's ends over it, in place. Root motion and whole turns stay."""
    gaps = {}
    for component in np.flatnonzero(prop.rows != ABSENT):
        curve = take.curves[row := int(prop.rows[component])]
        if not curve.ranges or not curve.ranges[0].whole or curve.cycle in ("REPEAT_OFFSET", "MIRROR"):
            continue
        first, last = curve.ranges[0].samples[[0, -1]]
        sign, turns = sign_and_turns(prop.kind, prop.gather(values[:, [first, last]]))
        end = sign * float(values[row, first]) + turns[component]
        gap = float(float(values[row, last]) - end)
        travels = prop.kind == LOCATION and abs(gap) > TRAVEL_SHARE * np.ptp(values[row, first : last + 1])
        if gap and not travels:
            values[row] -= np.interp(take.times, take.times[[first, last]], [0, gap])
            values[row, last], gaps[row] = end, gap
            _extend(take, row, values[row])
    if unit and gaps:
        values[prop.keyed] /= np.linalg.norm(prop.gather(values), axis=0)
    return gaps


def even_samples(take: Take) -> np.ndarray:
    """The keys that most moving curves share, if they are as dense as frames; else the whole frames."""
    moving = np.flatnonzero(np.ptp(take.values, axis=1) > FLAT)
    ranges = [key_range for row in moving for key_range in take.curves[row].ranges if key_range.whole]
    for signature, _ in Counter(key_range.signature for key_range in ranges).most_common(1):
        keys = next(key_range.keys for key_range in ranges if key_range.signature == signature)
        gaps = np.diff(take.times[keys])
        is_densest = len(keys) == max(len(key_range.keys) for key_range in ranges)
        if is_densest and gaps.max() < 1.5 * min(gaps.min(), 2) and np.ptp(keys) == len(take.times) - 1:
            return keys
    times = take.times
    inner = (times % 1 == 0) & (times > times[0] + 0.4) & (times < times[-1] - 0.4)
    return np.union1d(np.flatnonzero(inner), [0, len(times) - 1])


def following_sample(values: np.ndarray, least_gap: float = 0.0) -> np.ndarray | None:
    """The values that close curves (curves, n) which stop one step before their start, as many cycles do.

    They are closed already if their ends are within `least_gap` times the miss of that step.
    """
    moving, following = np.ptp(values, axis=1) > FLAT, values[:, 0].copy()
    if not moving.any() or values.shape[1] < 4:
        return None
    steps, (first, last) = np.diff(values[moving]), values[moving][:, [0, -1]].T
    ahead = last + (steps[:, 0] + steps[:, -1]) / 2
    misses, gaps = np.abs([ahead - first, last - first]) / (np.abs(np.diff(steps)).mean(axis=1) + FLAT)
    following[moving] = np.where(misses > LARGEST_MISS, ahead, first)
    is_closed = np.median(gaps) <= least_gap * np.median(misses) + FLAT
    return following if np.quantile(misses, 0.8) < USUAL_MISS and not is_closed else None


class Timeline:
    """Puts a cycle between the cycles before and after it, so that a filter meets no end at its seam.

    If `closed`, the last sample is the first of the next cycle. If not, all arrays stay as they are.
    """

    def __init__(self, times: np.ndarray, closed: bool) -> None:
        self.closed, self._margin = closed, (len(times) - 1) * closed
        self.times = self.extend(times)

    def extend(self, values: np.ndarray, sign: float = 1) -> np.ndarray:
        """Each cycle starts where the last ended. `sign` is -1 for a quaternion that ends on its negative."""
        if not self.closed:
            return values
        travel = values[..., -1:] - sign * values[..., :1]
        cycles = sign * (values[..., :-1] - travel), values, sign * values[..., 1:] + travel
        return np.concatenate(cycles, axis=-1)

    def tile(self, flags: np.ndarray) -> np.ndarray:
        """For what does not travel, on the samples or on the steps between them."""
        before, after = flags[..., : self._margin], flags[..., flags.shape[-1] - self._margin :]
        return np.concatenate([before, flags, after], axis=-1)

    def crop(self, values: np.ndarray) -> np.ndarray:
        return values[..., self._margin : values.shape[-1] - self._margin]
