"""Find what a tracker gets wrong for a stretch of time: drop-outs, flips, swapped limbs and repeated poses.

Each fault has a sign that motion lacks. A drop-out repeats a value exactly and then jumps. A flip is a large
step that a later step undoes. In a swap, left and right each continue the other's path.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter1d, median_filter
from scipy.spatial.transform import Rotation

from ..base.arrays import padded
from ..base.rotations import angles_between, from_scipy, inverse, product
from .glitches import LONGEST_GLITCH
from .reference import FLAT
from .smoothing import FEWEST_SAMPLES, Properties, find_jitter

# All empirical, from CMU takes with such faults added, and from game clips, which must show none.
# A jump exceeds the sum of these multiples: of the steps beside it, the median second difference, the range.
_JUMP_STEPS, _JUMP_NOISE, _LEAST_JUMP = 1.5, 5.0, 0.005
# A drop-out ends this near to where the motion was heading, as a share of the jump.
_OFF_COURSE = 0.3
# Another stretch stands in for a gap if that share of it on each side misses by this share of the variance.
_CONTEXT, _ALIKE = 0.4, 0.3
# The least angle of a flip, and of one that is as short as a spike.
_FLIP, _SHORT_FLIP = np.radians(60), np.radians(135)
# A flip's step is this many times the usual step there, and this many times the misfit of the step back.
_FLIP_CONTRAST = 3.0
# A flip this near to a quarter or half turn about an axis is taken to be exactly that.
_SNAP = np.radians(10)
# A swap shrinks the squared surprise to this share, from at least this many times its median.
_SWAP_GAIN, _SWAP_NOISE = 0.15, 20.0
# Other twins are swapped with those if that shrinks theirs by this factor.
_SWAP_MARGIN = 1.5
# A take is recorded at too high a rate if this share of its poses are repeats, in runs up to this long.
_REPEATED_SHARE, _MOST_REPEATS = 0.15, 4

LONG = "LONG"  # the kind of a fault that lasts too long to repair
# Two properties, and an orthogonal map (9, 9) from the second's rotation matrices to the first's.
Twins = tuple[int, int, np.ndarray]


@dataclass(frozen=True, eq=False)
class Fault:
    kind: str  # as in `Repair`
    index: int  # of its property
    start: int
    stop: int
    quaternions: np.ndarray | None = None  # the motion that belongs there; without them it is bridged
    shift: int = 0  # to a stretch of the take that lends a drop-out its motion

    def within(self, longest: int) -> "Fault":
        return self if self.stop - self.start <= longest else Fault(LONG, self.index, self.start, self.stop)

    @property
    def checked(self) -> list[int]:
        """The samples on which its repair must do no harm. Inside a flip or a swap, the motion is another."""
        ends = [] if self.kind in ("DROP_OUT", LONG) else [self.start - 1, self.stop]
        return ends + list(range(self.start, self.stop)) * (self.kind == "SPIKE")


def find_repeats(times: np.ndarray, properties: Properties) -> tuple[np.ndarray, np.ndarray] | None:
    """If poses repeat all through a take: each one's first sample, and the time that it shows."""
    is_new = np.append(True, np.diff(np.concatenate([values for _, values in properties])).any(axis=0))
    counts = np.diff(np.flatnonzero(is_new), append=len(times))
    usual = counts[counts <= _MOST_REPEATS]
    if (usual - 1).sum() < _REPEATED_SHARE * usual.sum() or usual.sum() < 0.75 * len(times):
        return None
    # A longer run is a drop-out, and keeps samples at the usual rate.
    for start, count in zip(np.flatnonzero(is_new), counts, strict=True):
        poses = round(count / usual.mean()) if count > _MOST_REPEATS else 1
        is_new[start + np.arange(poses) * count // poses] = True
    firsts = np.flatnonzero(is_new)
    # Animation on twos has no jitter.
    shown = [(kind, values[:, firsts]) for kind, values in properties]
    if len(firsts) < 2 * FEWEST_SAMPLES or find_jitter(np.arange(len(firsts)), shown, sure=True).mean() < 0.5:
        return None
    middles = np.add.reduceat(times, firsts) / np.diff(firsts, append=len(times))
    # The camera's rate was steady, though each of its poses may last one frame or two.
    steady = np.linspace(middles[0], middles[-1], len(firsts))
    return firsts, steady + gaussian_filter1d(middles - steady, _MOST_REPEATS)


def find_drop_outs(properties: list[np.ndarray], noisy: np.ndarray) -> list[Fault]:
    """Runs of one value in the midst of motion. Curves that stop on the same samples are judged together."""
    curves = np.concatenate(properties)
    owners = np.repeat(np.arange(len(properties)), [len(values) for values in properties])
    steps, low, high = np.diff(curves), curves.min(axis=1), curves.max(axis=1)
    rows, edges = np.nonzero(np.diff(padded((steps == 0) & (high - low > FLAT)[:, None])))
    runs = np.array([rows[::2], edges[::2] + 1, edges[1::2] + 1])
    rows, start, stop = runs[:, (runs[1] > 3) & (runs[2] < curves.shape[1] - 2)]
    earlier, before, out, after, later = steps[rows, [start - 3, start - 2, stop - 1, stop, stop + 1]]
    noise = _JUMP_NOISE * np.median(np.abs(np.diff(steps)), axis=1) + _LEAST_JUMP * (high - low)
    limit = _JUMP_STEPS * np.maximum(np.abs(earlier), np.abs(after)) + noise[rows]
    # A tracker that writes zeros jumps at both ends. An animator eases into a hold, or snaps between two.
    jumps, jumps_in = np.abs(out) > limit, np.abs(before) > limit
    jumps &= steps[rows, start - 4] * earlier * after * later != 0
    jumps &= noisy[owners[rows]] | (np.abs(before) > np.abs(earlier) / 2)
    # It ends where the motion was heading. If not, it must be all of a property, and no joint at its limit.
    travel = (stop - start + 1 + jumps_in) * (np.where(jumps_in, earlier, before) + after) / 2
    on_course = np.abs(out + jumps_in * before - travel) < _OFF_COURSE * np.abs(out)
    moves = np.cumsum([np.diff(values, prepend=0).any(axis=0) for values in properties], axis=1)
    is_whole = moves[owners[rows], stop - 1] == moves[owners[rows], start - 1]
    is_free = (low[rows] < curves[rows, start]) & (curves[rows, start] < high[rows])
    is_lost = jumps & (on_course | (is_whole & is_free))

    faults, spans = [], defaultdict(list)
    for run in np.flatnonzero(is_lost | is_whole).tolist():
        spans[int(start[run]), int(stop[run])].append(run)
    for (first, end), alike in spans.items():
        members = set(owners[rows[alike]].tolist())
        # Noise never stops by itself. A whole body may pause on purpose, but then it does not jump.
        is_limb = is_free[alike].any() and 1 < noisy[list(members)].sum() < noisy.sum()
        # One joint that repeats once is likely balanced by another, and smoothing deals with it.
        is_plain = len(members) > 1 or end - first > 1 or jumps_in[alike].any()
        if is_limb or (is_plain and is_lost[alike].any()):
            is_zeroed = bool(2 * (jumps & jumps_in)[alike].sum() > jumps[alike].sum())
            faults += [Fault("DROP_OUT", index, first - is_zeroed, end) for index in members]
    return faults


def find_stand_in(points: np.ndarray, missing: np.ndarray, start: int, stop: int) -> int:
    """The shift to the stretch of curves (curves, n) that is most alike around a gap, or 0 if none is alike.

    A walk then gets its lost step from another, as in motion matching, where a spline would glide.
    """
    reach = round(_CONTEXT * (stop - start)) + 1
    around = np.r_[max(start - reach, 0) : start, stop : min(stop + reach, len(missing))]
    shifts = np.arange(-around[0], len(missing) - around[-1])
    shifts = shifts[np.convolve(missing, np.ones(stop - start), "valid")[start + shifts] == 0]
    misses = sum(np.square(points[:, at + shifts] - points[:, [at]]).sum(axis=0) for at in around)
    is_alike = misses < _ALIKE * len(around) * points[:, around].var(axis=1).sum()
    return int(shifts[np.argmin(misses)]) if is_alike.any() else 0


def find_flips(index: int, quaternions: np.ndarray) -> list[Fault]:
    """Stretches that are off by one large rotation, about the bone's own axes or its parent's."""
    steps = angles_between(quaternions[:, :-1], quaternions[:, 1:])
    if steps.max() < _FLIP:
        return []
    is_jump = steps > np.maximum(_FLIP, _FLIP_CONTRAST * median_filter(steps, 7, mode="mirror"))
    # Between two holds, a half turn and back is an animator's snap.
    is_jump &= np.convolve(steps > FLAT, np.ones(3))[1:-1] == 3
    faults: list[Fault] = []
    jumps = np.flatnonzero(is_jump[1:-1]) + 2
    for start, stop in zip(jumps[:-1].tolist(), jumps[1:].tolist(), strict=True):
        is_spike = stop - start <= LONGEST_GLITCH and steps[start - 1] < _SHORT_FLIP
        if is_spike or (faults and faults[-1].stop == start):
            continue
        near, far = quaternions[:, [start - 1, stop]], quaternions[:, [start - 2, stop + 1]]
        inside = quaternions[:, start:stop]
        expected = product(near, product(inverse(far), near))
        own, parents = _turned_back(inside, expected), _turned_back(inverse(inside), inverse(expected))
        misfit, _, motion = own if own[1] <= parents[1] else (*parents[:2], inverse(parents[2]))
        if _FLIP_CONTRAST * misfit < steps[start - 1]:
            faults.append(Fault("FLIP", index, start, stop, motion))
    return faults


def _turned_back(inside: np.ndarray, expected: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The angle between the local turns that fit the two ends, how unlikely the turn is, and its result."""
    turns = product(inverse(inside[:, [0, -1]]), expected)
    turns[:, 1] *= np.copysign(1, turns[:, 0] @ turns[:, 1])
    misfit = float(angles_between(*turns.T))
    round_turn = np.rint(np.sqrt(2) * turns.mean(axis=1, keepdims=True))
    round_turn /= max(np.linalg.norm(round_turn), 1)
    off = min(angles_between(round_turn, turns).mean(), _SNAP)
    turn = round_turn if off < _SNAP else np.linspace(turns[:, 0], turns[:, 1], inside.shape[1], axis=1)
    return misfit, misfit + off, product(inside, turn / np.linalg.norm(turn, axis=0))


def find_swaps(points: list[np.ndarray], twins: list[Twins], longest: int) -> list[Fault]:
    """Stretches in which the rotation matrices (9, n) of twin bones have changed places."""
    # Axes: entering or leaving, twins, and the sample that the step leads to.
    stay, cross = np.zeros((2, 2, len(twins), points[0].shape[1]))
    for number, (left, right, across) in enumerate(twins):
        pair = np.array([points[left], across @ points[right]])
        ahead, behind = 2 * pair[..., 1:-1] - pair[..., :-2], 2 * pair[..., 1:-1] - pair[..., 2:]
        for costs, seen in ((stay, pair), (cross, pair[::-1])):
            costs[0, number, 2:] = np.square(seen[..., 2:] - ahead).sum(axis=(0, 1))
            costs[1, number, 1:-1] = np.square(seen[..., :-2] - behind).sum(axis=(0, 1))
    usual = np.median(stay[0], axis=1, keepdims=True)
    is_clear = (cross < _SWAP_GAIN * stay) & (stay > _SWAP_NOISE * usual + FLAT) & (usual > 0)
    faults, free = [], defaultdict[int, int](int)
    for start, stop in combinations(np.flatnonzero(is_clear.any(axis=(0, 1))).tolist(), 2):
        if stop - start > longest:
            continue
        ends = np.s_[[0, 1], :, [start, stop]]
        # A swap of two samples or more can be seen from inside too.
        seen_at = np.s_[[0, 1, 1, 0], :, [start, stop] * 2] if stop - start > 1 else ends
        gains = stay[seen_at].sum(axis=0) - _SWAP_MARGIN * cross[seen_at].sum(axis=0)
        fits = (gains > 0) & (cross[ends] < stay[ends] + _JUMP_NOISE * usual.T).all(axis=0)
        fits &= [free[left] <= start for left, *_ in twins]
        if not (is_clear[seen_at] & fits).any(axis=1).all():
            continue
        for number in sorted(np.flatnonzero(fits), key=(-gains).__getitem__):
            left, right, across = twins[number]
            for index, motion in ((left, across @ points[right]), (right, across.T @ points[left])):
                if free[index] <= start:
                    turns = Rotation.from_matrix(motion[:, start:stop].T.reshape(-1, 3, 3))
                    faults.append(Fault("SWAP", index, start, stop, from_scipy("QUATERNION", turns)))
                    free[index] = stop + 1
    return faults
