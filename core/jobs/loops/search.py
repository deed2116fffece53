"""Find the two samples of a take between which it repeats best.

For each length, every pose is compared with the one that much later, as in the difference function of YIN
(de Cheveigné and Kawahara, 2002). A limb repeats where that difference stays small for a whole cycle, against
how much the limb moves. The limbs that repeat choose the cycle, and the others only choose among equals. If
nothing repeats, a single action will do that ends in the pose and the velocity that it began with.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ...base.arrays import in_blocks, spread_samples
from ...base.progress import Work
from ...base.take import Take
from ...rig.legs import UP, Body, Leg
from ...rig.model import Rig
from ...rig.nodes import descendants
from ...rig.playback import Playback
from ...rig.points import SKIN_PER_SIZE, Points, rig_size
from ...signal.reference import FLAT, varies
from .travel import headings, yawed, yawed_path

# In samples: the shortest cycle, and the longest that is looked for unless the user asks for more.
SHORTEST, LONGEST = 4, 720
# A pose is described by at most this many points, and a limb by that many principal components.
MOST_POINTS, COMPONENTS = 150, 6
# Of the rig's size, or of each curve's range: less motion than this is none.
LEAST_RANGE = 1e-4
# Long cycles start on fewer samples, but on at least this many in each cycle.
STARTS = 24
# Cycles are compared on at least this many samples, so that noise does not repeat by chance.
FEWEST_COMPARED = 24
# The rest is empirical, on CMU takes at 30 and 120 fps, on game clips and on generated gaits.
# The legs count this many times as much as an arm, because they cannot be blended without sliding.
LEG_WEIGHT = 3.0
# A body's widest seam, as a share of its size, and the largest turn in radians that is no part of its action.
WIDEST_GAP, LARGEST_TURN = 0.06, 2.0
# A limb repeats if it differs from its next cycle by at most the first of these shares of its motion, and a
# single action's seam has at most the second. An object's few numbers meet by chance much more often.
BODY_GAPS, OBJECT_GAPS = (0.55, 0.35), (0.25, 0.1)
# A take repeats if the limbs that do make this share of its motion.
CARRIED_SHARE = 0.7
# At the seam, velocities count by how far they lead in this share of the cycle, or in the time that the take
# needs for that share of the cycle's motion, if it is shorter.
VELOCITY_SHARE, MOTION_SHARE = 1 / 16, 0.5
# In a take that is one cycle, they are known from one side only, and count by this share.
END_VELOCITY = 0.3
# A cycle has at least this share of the motion of all the take's poses, and a single action has this many
# times the noise.
LEAST_MOTION, NOISE_MARGIN = 0.1, 3.0
# A path travels if it gets further than this many times its sway about a straight line.
TRAVEL_SWAYS = 2.0
# Seams below this share of the motion are equally good. The seam of limbs that do not repeat, the difference
# from the next cycle, a turn of one radian, and ends that lie between the take's keys add these shares.
GOOD_SEAM, BLENDED_COST, REPEAT_COST, TURN_COST, UNKEYED_COST = 0.1, 0.5, 0.3, 0.3, 0.05
# The cost grows with the length to this power, so that two strides win only with a much better seam.
LENGTH_POWER = 0.6

# The ranks of candidates, from the best.
REPEATS, RETURNS, OPEN, STILL = range(4)


@dataclass(frozen=True, order=True)
class Candidate:
    rank: int
    cost: float = np.inf  # of an OPEN one: its seam, in units of the widest that would do
    first: int = 0
    last: int = 0
    turn: float = 0.0  # in radians, from the first sample to the last


@dataclass(frozen=True, eq=False)
class Paths:
    """Positions (points, 3, samples) in the world. There are no points if nothing moves."""

    body: np.ndarray
    limbs: dict[Leg, np.ndarray]  # each from its first joint on
    size: float
    has_bones: bool = False

    @cached_property
    def hips(self) -> np.ndarray:
        """The points that tell where the body is and which way it faces."""
        joints = [points[0] for leg, points in self.limbs.items() if leg.is_foot]
        return np.array(joints) if len(joints) > 1 else self.body


def paths_of(take: Take, rig: Rig | None) -> Paths:
    """Root bones and still points are no part of a pose."""
    if not rig:
        return Paths(np.empty((0, 3, len(take.times))), {}, 0.0)
    playback, count = Playback(take, rig), len(take.times)
    size = rig_size(rig.nodes, playback.survey)
    points, below = Points(rig.nodes, SKIN_PER_SIZE * size, 0.0, {}), descendants(rig.nodes)
    has_bones = bool(points.on_bones.any())
    wanted = (points.on_bones if has_bones else points.is_position).copy()
    for index, node in enumerate(rig.nodes):
        moves = varies(take.values[node.transform.location.keyed])
        if moves and below[index, points.node[wanted]].mean() > 0.5:
            wanted &= ~below[points.node, index] | (points.node == index)
    chosen = np.flatnonzero(wanted)
    chosen = chosen[spread_samples(len(chosen), MOST_POINTS)]
    legs = Body(take, rig, playback, size).legs
    # The head and the tail of each bone.
    groups = [chosen, *((points.node.searchsorted(leg.nodes)[:, None] + [0, 1]).ravel() for leg in legs)]
    blocks = in_blocks(np.arange(count), len(points))
    positions = [points.locate(playback.source_worlds(at))[np.concatenate(groups)] for _, at in blocks]
    body, *limbs = np.split(np.concatenate(positions, axis=-1), np.cumsum([*map(len, groups)])[:-1])
    moves = np.ptp(body, axis=2).max(axis=1) > LEAST_RANGE * size
    return Paths(body[moves], dict(zip(legs, limbs, strict=True)), size, has_bones)


def search(
    take: Take, paths: Paths, allowed: np.ndarray, keyed: np.ndarray, lengths: range
) -> Work[Candidate]:
    """A body that gets about is compared whatever way it faces, unless turning is part of its action."""
    size, straight = paths.size, np.zeros(len(take.times))
    if not len(paths.body):
        ranges = np.ptp(take.values, axis=1, keepdims=True)
        poses = take.values / np.where(ranges > FLAT, ranges, np.inf) / np.sqrt(len(ranges))
        motion = Motion([poses], straight[None], straight, LEAST_RANGE, np.inf)
        return (yield from find_cycle(motion, allowed, keyed, lengths))
    centre, widest = paths.hips.mean(axis=0), WIDEST_GAP * size if paths.has_bones else np.inf
    limbs = [paths.body - centre, *(own - own[0] for leg, own in paths.limbs.items() if not leg.is_foot)]
    if legs := [own - own[0] for leg, own in paths.limbs.items() if leg.is_foot]:
        limbs, widest = [*limbs, LEG_WEIGHT * np.concatenate(legs)], LEG_WEIGHT * widest
    travels = paths.has_bones and np.ptp(centre[:UP], axis=1).max() > size
    best = Candidate(STILL)
    for angles in [headings(paths.hips - centre), straight] if travels else [straight]:
        turned = [yawed(limb, -angles).reshape(-1, len(angles)) / np.sqrt(len(limb)) for limb in limbs]
        motion = Motion(turned, yawed_path(centre, -angles), angles, LEAST_RANGE * size, widest)
        found = yield from find_cycle(motion, allowed, keyed, lengths)
        if abs(found.turn) < LARGEST_TURN and (best := min(best, found)).rank < OPEN:
            break
    return best


def find_cycle(motion: "Motion", allowed: np.ndarray, keyed: np.ndarray, lengths: range) -> Work[Candidate]:
    """The best in `allowed`. `keyed` is the share of the curves that have a key on each sample."""
    best, barred = Candidate(STILL), np.append(0, np.cumsum(~allowed))
    # By stride: the starts, which are on keys where they can be. A range's first sample is always one.
    spread: dict[int, np.ndarray] = {}
    preference = keyed + (np.diff(allowed, prepend=False) & allowed)
    # Beyond that many, a whole take can still be its own cycle.
    for number, length in enumerate(tried := [*lengths[: LONGEST - 1], lengths[-1]]):
        stride = 1 + length // STARTS
        if stride not in spread:
            groups = np.pad(preference, (0, -len(keyed) % stride), constant_values=-1).reshape(-1, stride)
            spread[stride] = stride * np.arange(len(groups)) + groups.argmax(axis=1)
        starts = spread[stride][spread[stride] + length < len(keyed)]
        starts = starts[barred[starts + length + 1] == barred[starts]]
        best = min(best, motion.best_of(starts, length, keyed, best))
        yield number / len(tried)
    return best


class Motion:
    """Limbs (features, samples) return to their values, and the path (3, samples) may travel.

    The length of a difference is a distance. Motion below `still` is none. A body has a `widest` seam,
    and that of an object is infinite, as it can move much further than its size.
    """

    def __init__(
        self, limbs: list[np.ndarray], path: np.ndarray, headings: np.ndarray, still: float, widest: float
    ) -> None:
        # (limbs and then the path, components, samples)
        rows = np.array([_principal(limb) for limb in (*limbs, path)])
        self._rows, self._headings, self._widest = rows, headings, widest
        self._velocities = gaussian_filter1d(np.gradient(rows, axis=-1), 0.7, mode="nearest")
        self._pace = max(np.percentile(_squares(self._velocities[:-1]).sum(axis=0), 95) ** 0.5, 1e-30)
        # Fourth differences multiply the variance of white noise by 70, and leave little of the motion.
        self._noise = np.sqrt(np.median(_squares(np.diff(rows, 4)).sum(axis=0)) / 70)
        self._least = max(still, LEAST_MOTION * np.sqrt(rows[:-1].var(axis=-1).sum()))
        moments = rows[-1] * np.arange(rows.shape[-1])
        self._sums = [_running(each) for each in (rows, _squares(rows), moments)]

    def best_of(self, starts: np.ndarray, length: int, keyed: np.ndarray, best: Candidate) -> Candidate:
        """Arrays with a plural name hold mean squares (limbs and the path, starts)."""
        repeat_gap, action_gap = BODY_GAPS if (is_body := self._widest < np.inf) else OBJECT_GAPS
        # Most starts are ruled out by their poses alone, and then by their velocities.
        excess, is_whole = 1 if best.rank < OPEN else max(best.cost, 1), length == len(keyed) - 1
        seams = _squares(self._rows[..., starts + length] - self._rows[..., starts])
        if not (hopeful := seams[:-1].sum(axis=0) < (excess * self._widest) ** 2).any():
            return Candidate(STILL)
        starts, seams, ends = starts[hopeful], seams[:, hopeful], starts[hopeful] + length
        amounts = self._amounts(starts, length)
        amount = np.maximum(np.sqrt(amounts.sum(axis=0)), self._least)
        reach = np.minimum(VELOCITY_SHARE * length, MOTION_SHARE * amount / self._pace)
        travels = seams[-1] * (seams[-1] > TRAVEL_SWAYS**2 * amounts[-1])
        if is_whole:
            reach *= np.where(is_body | (travels == 0), END_VELOCITY, 1)
        seams += _squares(self._velocities[..., ends] - self._velocities[..., starts]) * reach**2
        seams[-1] -= travels
        seam, scale = np.sqrt(seams.sum(axis=0)), length**LENGTH_POWER
        hopeful = (amount > self._least) & (seam / excess < np.minimum(repeat_gap * amount, self._widest))
        if best.rank == REPEATS:
            hopeful &= (BLENDED_COST * seam + GOOD_SEAM * amount) * scale < best.cost * amount**2
        if not hopeful.any():
            return Candidate(STILL)

        differences = self._differences(starts, length)
        repeating = differences < repeat_gap**2 * amounts
        carried = np.sqrt((amounts * repeating).sum(axis=0))
        # Any two moments of an object's path have some velocity in common, so its travel needs more proof.
        seam = np.sqrt(seam**2 + travels * ~(repeating[-1] | is_body | is_whole))
        repeats = carried > np.maximum(CARRIED_SHARE * amount, self._least)
        repeats &= seam < np.minimum(repeat_gap * carried, self._widest)
        cost = seam / np.minimum(action_gap * amount, self._widest)
        is_noise = amount < NOISE_MARGIN * self._noise
        ranks = np.select([~hopeful, repeats, is_noise, cost < 1], [STILL, REPEATS, STILL, RETURNS], OPEN)
        rank, turn = ranks.min(), self._headings[ends] - self._headings[starts]
        if rank == REPEATS:
            amount = np.where(repeats, carried, amount)
            seam = np.sqrt(np.where(repeating, seams, BLENDED_COST**2 * seams).sum(axis=0))
            seam += REPEAT_COST * np.sqrt(differences.sum(axis=0, where=repeating))
            # A long cycle in a short take is compared only in part, and the rest may hold anything.
            scale *= max(1, length / (len(keyed) - length)) ** 2
        if rank < OPEN:
            flaw = GOOD_SEAM + TURN_COST * turn**2 + UNKEYED_COST * (1 - keyed[starts] * keyed[ends])
            cost = (seam / amount + flaw) * scale / amount
        pick = np.where(ranks == rank, cost, np.inf).argmin()
        cost = cost[pick] if rank < STILL else np.inf
        return Candidate(rank, cost, starts[pick], ends[pick], float(turn[pick]))

    def _differences(self, starts: np.ndarray, length: int) -> np.ndarray:
        """From the next cycle, over a whole one around each seam. The path may shift evenly."""
        shifts = self._rows[..., length:] - self._rows[..., :-length]
        width = min(wanted := max(length, FEWEST_COMPARED), shifts.shape[-1])
        first = (starts - width // 2).clip(0, shifts.shape[-1] - width)
        differences = _means(_running(_squares(shifts)), first, width)
        differences[-1] -= _squares(_means(_running(shifts[-1]), first, width))
        # With less than half of that, the take is too short to tell.
        return differences.clip(0 if 2 * width >= wanted else np.inf)

    def _amounts(self, starts: np.ndarray, length: int) -> np.ndarray:
        """How far each limb is from its mean pose in each cycle, and the path from its steady travel."""
        means, squares, moments = (_means(sums, starts, length) for sums in self._sums)
        amounts = squares - _squares(means)
        amounts[-1] -= _squares(moments - means[-1] * (starts + (length - 1) / 2)) / ((length**2 - 1) / 12)
        return amounts.clip(0)


def _principal(rows: np.ndarray) -> np.ndarray:
    rows = np.pad(rows - rows.mean(axis=1, keepdims=True), ((0, max(0, COMPONENTS - len(rows))), (0, 0)))
    return np.linalg.eigh(rows @ rows.T)[1][:, -COMPONENTS:].T @ rows


def _squares(vectors: np.ndarray) -> np.ndarray:
    return np.einsum("...cs,...cs->...s", vectors, vectors)


def _running(rows: np.ndarray) -> np.ndarray:
    """Sums of the samples before each one."""
    return np.concatenate([np.zeros_like(rows[..., :1]), rows.cumsum(axis=-1)], axis=-1)


def _means(running: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    return (running[..., starts + count] - running[..., starts]) / count
