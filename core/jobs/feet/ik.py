"""IK Feet: describe each leg for an IK solver, and find the keys of the control that its foot follows.

A control turns about the ball of the foot, so its location is flat while the ball stands. Make Editable's
search chooses its keys. Near full extension a millimetre along the leg moves the knee by centimetres (Kovar,
Schreiner and Gleicher, "Footskate cleanup for motion capture editing", 2002). One Gauss-Newton solve
therefore finds the values of the controls' and the root's keys together, so that the knees bend as in the
take and every standing foot is in reach.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.sparse import block_diag, bmat, csr_array, diags_array
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from ...base.arrays import stretches
from ...base.progress import finish
from ...base.report import DISTANCE
from ...base.rotations import from_scipy, to_matrices
from ...base.settings import EditableSettings
from ...base.take import ChannelPath, Curve, Edit, KeyRange, Take
from ...rig import affine
from ...rig.legs import Body, Leg
from ...rig.nodes import descendants
from ...rig.playback import Playback
from ...rig.points import DISTANCE_PER_SIZE
from ...solver.problem import Problem
from ..editable.columns import Search
from ..editable.fitting import cap_of
from ..editable.handles import Chains
from ..editable.targets import Targets
from ..method import Fitted
from .locking import find_foot_contacts

# The solver starts from a knee with at least this bend in radians, so that it bends the right way. Measured
# with Blender's solver on CMU takes: at 0.1 it flipped knees that the take overstretches.
START_BEND = 0.3
# A knee whose mean bend has a smaller sine does not show its direction, and is taken to point like the foot.
CLEAR_BEND = 0.15
# All numbers from here on are empirical, on CMU takes, and lengths are shares of the leg's.
# How far a ball may wander and still count as standing, and how much too short its leg may be.
STANDING, OVERREACH = 0.005, 3e-4
# The least offset of a knee from the line from hip to ankle, and the most that an overstretched leg gains.
LEAST_OFFSET, STRAIGHTENING = 0.012, 0.003
# The weights of the root's shift and of the foot's error, beside the knee's. A foot's turn counts at a lever.
ROOT_WEIGHT, FOOT_WEIGHT, FOOT_LEVER = 3.0, 2.0, 0.15
# The weight of the second difference of the knee's error, which is what shows as a pop.
JOLT_WEIGHT = 0.5
# The error that the search counts as one.
ERROR_UNIT = 0.001
# Axes that differ in length by this share make Blender's solver miss by millimetres.
UNEVEN_SCALE = 0.01
# Errors beyond this share of the cap get a key, in up to this many rounds of this many steps.
KEPT_SHARE, ROUNDS, SOLVE_STEPS = 0.85, 6, 5
STEP_LENGTHS, NUDGE = (1, 0.5, 0.25, 0.1, 0), 1e-5
CHANNELS = 7  # of a control: its location, and its quaternion


@dataclass(frozen=True, eq=False)
class IkLeg:
    chain: list[str]  # the bones from the thigh to the foot
    hinges: dict[str, np.ndarray]  # by the bone below each knee: the axis that it bends about, in its space
    ball: np.ndarray  # in the foot's space
    scale: float  # of the foot in its armature
    clarity: float  # the least mean sine of its knees' bends

    @property
    def foot(self) -> str:
        return self.chain[-1]


@dataclass(frozen=True, eq=False)
class RootCurve:
    """One of the root's location, as Make Editable has keyed it."""

    times: np.ndarray
    values: np.ndarray
    wanted: np.ndarray  # what it plays with these values
    play: Callable[[np.ndarray], np.ndarray]  # gives the keys other values, and evaluates the take's times


@dataclass(frozen=True, eq=False)
class LegTarget:
    """In the space of the control's location, with the samples on the last axis."""

    values: np.ndarray  # (CHANNELS, samples)
    still: np.ndarray  # the steps on which the ball stands
    ankle: np.ndarray  # (3,): from the ball, before the control turns it
    hip: np.ndarray  # with the root's present keys
    by_root: np.ndarray  # (root curves, 3, samples): the hip's shift per unit of each
    length: np.ndarray  # of the straight leg
    slack: np.ndarray  # how much shorter than that the leg should be

    @property
    def stands(self) -> np.ndarray:
        return np.append(self.still, False) | np.append(False, self.still)

    def slack_at(self, shifts: np.ndarray) -> np.ndarray:
        """With the root's curves and then the control's shifted from what they should play."""
        values = self.values + shifts[-CHANNELS:]
        ankle = values[:3] + np.einsum("kcf,c->kf", to_matrices("QUATERNION", values[3:]), self.ankle)
        hip = self.hip + np.einsum("rkf,rf->kf", self.by_root, shifts[:-CHANNELS])
        return self.length - np.linalg.norm(ankle - hip, axis=0)


class LegMotion:
    """One armature in one take, as cleaned and as keyed. Matrices are (nodes, samples, 4, 4)."""

    def __init__(self, problem: Problem, fitted: Fitted, played: np.ndarray, owner: str) -> None:
        assert problem.rig
        self.take = take = replace(fitted.followed or problem.prepared.take, originals={})
        self._rig, self._owner, self._played = problem.rig, owner, played.copy()
        self._feet = fitted.feet or find_foot_contacts(take, self._rig)
        self.size = self._feet.body.size if self._feet else np.inf
        self.cycle = max(curve.cycle for curve in take.curves)
        self._nodes = {
            node.place.bone: at for at, node in enumerate(self._rig.nodes) if node.place.owner == owner
        }
        self._wanted, self._keyed = self._matrices(take.values), self._matrices(played)
        self.armature = self._keyed[self._nodes[""]]
        self.moves_object = not np.allclose(self.armature, self.armature[0], rtol=1e-5, atol=1e-7)
        self.poses = np.zeros(len(take.times), bool)
        for keys in (edit.keys for edit in fitted.edits):
            if keys.breakdown is not None and keys.breakdown.any():
                self.poses |= np.isin(take.times, keys.times[~keys.breakdown])

    def legs(self) -> dict[str, IkLeg | None]:
        """By the foot's name. A foot has a partner on the same bone, which one low hand has not."""
        if not self._feet:
            return {}
        body = self._feet.body
        feet = [leg for leg in body.legs if leg.is_foot and leg.place.owner == self._owner]
        parents = [body.rig.nodes[leg.nodes[0]].parent for leg in feet]
        feet = [leg for leg, parent in zip(feet, parents, strict=True) if parents.count(parent) > 1] or feet
        positions = body.locate(body.posed(self.take.values), np.arange(len(self.take.times)))
        return {leg.place.bone: _describe(body, leg, positions, self._wanted) for leg in feet}

    def rotation_rows(self, bone: str) -> list[int]:
        return self._rig.nodes[self._nodes[bone]].transform.rotation.keyed.tolist()

    def start_bends(self, leg: IkLeg) -> dict[str, float]:
        """What to add to each knee's keys, so that it is never straight, nor folded past the thigh."""
        angles = _measure(leg, self._keyed[[self._nodes[name] for name in leg.chain]])[2]
        bends = np.minimum(START_BEND - angles.min(axis=1), np.pi - angles.max(axis=1) - START_BEND / 3)
        return dict(zip(leg.hinges, bends.clip(0).tolist(), strict=True))

    def is_stretched(self, leg: IkLeg) -> bool:
        scales = np.linalg.norm(self._keyed[[self._nodes[name] for name in leg.chain], :, :3, :3], axis=2)
        return bool((np.ptp(scales, axis=2) > UNEVEN_SCALE * scales.max(axis=2)).any())

    def root_rows(self, legs: list[IkLeg]) -> list[int]:
        """Of the nearest location that moves, and that moves all the legs."""
        nodes, thighs = self._rig.nodes, [self._nodes[leg.chain[0]] for leg in legs]
        for node in np.flatnonzero(descendants(nodes)[:, thighs].all(axis=1))[::-1]:
            rows = nodes[node].transform.location.keyed
            if not nodes[node].connected and np.ptp(self._played[rows], axis=1).any():
                return rows.tolist()
        return []

    def target(self, leg: IkLeg, root_rows: list[int], space: np.ndarray, ball: np.ndarray) -> LegTarget:
        """For a control whose location is in `space`, and places the point `ball` of the foot."""
        inverse, chain, times = (
            np.linalg.inv(space),
            [self._nodes[name] for name in leg.chain],
            self.take.times,
        )
        wanted, keyed = inverse @ self._wanted[chain], inverse @ self._keyed[chain]
        length, slack, _ = _measure(leg, wanted)
        planted = np.zeros(len(times) - 1, bool)
        for contact in self._feet.contacts(self._feet.positions) if self._feet else ():
            if contact.place == ChannelPath(self._owner, leg.foot) and not contact.is_skid:
                planted |= (times[:-1] >= contact.start) & (times[1:] <= contact.end)
        path, still = _flatten(
            wanted[-1, :, :3] @ [*ball, 1], planted, length.mean(), pin_ends=bool(self.cycle)
        )
        values = np.vstack([path.T, from_scipy("QUATERNION", rotations_in(wanted[-1]))])
        hip, by_root = keyed[0, :, :3, 3].T, np.zeros((len(root_rows), 3, len(times)))
        for shift, row in zip(by_root, root_rows, strict=True):
            raised = self._played + np.c_[np.arange(len(self._played)) == row]
            shift += (inverse @ self._matrices(raised)[chain[0]])[:, :3, 3].T - hip
        return LegTarget(values, still, -leg.scale * ball, hip, by_root, _measure(leg, keyed)[0], slack)

    def _matrices(self, values: np.ndarray) -> np.ndarray:
        return affine.to_matrices(Playback(self.take, self._rig).evaluate(values, np.arange(values.shape[1])))


def _describe(body: Body, leg: Leg, positions: np.ndarray, worlds: np.ndarray) -> IkLeg | None:
    """From the body's points and the nodes' matrices. None if it has no knee or no foot."""
    points, nodes = positions.transpose(0, 2, 1), body.rig.nodes
    knees = leg.knees or _middle_joint(leg, points[:, 0])
    if not knees or leg.nodes.index(body.nodes[knees[-1][1] // 2]) >= leg.nodes.index(leg.foot):
        return None
    hinges, clarities = {}, []
    for above, knee, below in knees:
        node = body.nodes[knee // 2]
        upper, lower = _unit(points[knee] - points[above]), _unit(points[below] - points[knee])
        axes = _unit(worlds[node, :, :3, :3].swapaxes(1, 2))
        hinge = np.einsum("fck,fk->fc", axes, np.cross(upper, lower)).mean(axis=0)
        clarities.append(float(np.linalg.norm(hinge)))
        if clarities[-1] < CLEAR_BEND and len(leg.sole) > 1:
            forward = _unit(points[leg.sole[-1]] - points[leg.sole[0]])
            hinge = np.einsum("fck,fk->c", axes, np.cross(forward, lower))
        hinges[nodes[node].place.bone] = _unit(hinge)
    chain = leg.nodes[leg.nodes.index(body.nodes[knees[0][0] // 2]) : leg.nodes.index(leg.foot) + 1]
    foot, ball = worlds[leg.foot, 0], points[leg.sole[min(1, len(leg.sole) - 1)], 0]
    scale = np.cbrt(np.linalg.det(foot) / np.linalg.det(worlds[nodes[leg.foot].armature, 0]))
    names = [nodes[node].place.bone for node in chain]
    return IkLeg(names, hinges, np.linalg.solve(foot, [*ball, 1])[:3], float(scale), min(clarities))


def _middle_joint(leg: Leg, pose: np.ndarray) -> list[tuple[int, int, int]]:
    """For a leg that never bends: a joint that is about half way from a higher one to the ankle."""
    *upper, ankle = leg.joints
    heights = np.linalg.norm(pose - pose[ankle], axis=1)
    trios = [(above, knee, ankle) for at, above in enumerate(upper) for knee in upper[at + 1 :]]
    even = [trio for trio in trios if 0.35 < heights[trio[1]] / heights[trio[0]] < 0.65]
    return even[:1]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def _measure(leg: IkLeg, matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From its bones' matrices: the straight leg's length, how much shorter it is, and each knee's angle.

    The solver mirrors an overstretched knee, so such a leg counts as a little straighter than it is.
    """
    knees = [leg.chain.index(name) for name in leg.hinges]
    bones = np.diff(matrices[[0, *knees, -1], :, :3, 3], axis=0)
    hinges = _unit(np.einsum("nfkc,nc->nfk", matrices[knees, :, :3, :3], list(leg.hinges.values())))
    sines, cosines = (
        (np.cross(bones[:-1], bones[1:]) * hinges).sum(axis=2),
        (bones[:-1] * bones[1:]).sum(axis=2),
    )
    angles = (np.arctan2(sines, cosines) + np.pi / 2) % (2 * np.pi) - np.pi / 2
    length = np.linalg.norm(bones, axis=2).sum(axis=0)
    slack = length - np.linalg.norm(bones.sum(axis=0), axis=1)
    return length, np.maximum(slack - STRAIGHTENING * length * (angles < 0).all(axis=0), 0), angles


def rotations_in(matrices: np.ndarray) -> Rotation:
    """Of matrices (samples, 4, 4) that may have scale and shear. The Y axis, along the bone, is kept."""
    y, z = _unit(matrices[:, :3, 1]), _unit(np.cross(matrices[:, :3, 0], matrices[:, :3, 1]))
    return Rotation.from_matrix(np.stack([np.cross(y, z), y, z], axis=-1))


def _flatten(
    ball: np.ndarray, planted: np.ndarray, length: float, *, pin_ends: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A ball's path (samples, 3) made still where it stays near one point, and the steps on which it is."""
    level, still = ball.copy(), np.zeros(len(ball) - 1, bool)
    speeds, waiting = np.linalg.norm(np.diff(ball, axis=0), axis=1), list(stretches(planted))
    for start, stop in waiting:
        if stop - start < 2:
            continue
        seed = start + int(speeds[start:stop].argmin())
        centre = ball[seed]
        for _ in range(3):  # mean shift
            far = (
                np.flatnonzero(np.linalg.norm(ball[start : stop + 1] - centre, axis=1) > STANDING * length)
                + start
            )
            first = far[far < seed].max(initial=start - 1) + 1
            last = far[far > seed].min(initial=stop + 1) - 1
            centre = ball[first : last + 1].mean(axis=0)
        if last - first > 1:
            ends = [end for end in (0, len(ball) - 1) if pin_ends and first <= end <= last]
            level[first : last + 1], still[first:last] = ball[ends[0]] if ends else centre, True
            waiting += [(start, first - 2), (last + 2, stop)]
    known = np.append(still, False) | np.append(False, still)
    known[[0, -1]] = True
    samples = np.arange(len(ball))
    shift = [np.interp(samples, samples[known], row[known]) for row in (level - ball).T]
    return np.where(known[:, None], level, ball + np.transpose(shift)), still


def fit_controls(
    motion: LegMotion, legs: list[LegTarget], root: list[RootCurve], settings: EditableSettings, share: float
) -> list[Edit]:
    """One edit for each channel of each control, at a `share` of the usual errors.

    The root's curves are left playing their new values.
    """
    times, cycle, poses = motion.take.times, motion.cycle, motion.poses
    cap = cap_of(settings, DISTANCE, DISTANCE_PER_SIZE * motion.size) / np.linalg.norm(
        motion.armature[0, :3, 0]
    )
    values, limb = np.vstack([leg.values for leg in legs]), np.arange(len(legs)).repeat(CHANNELS)
    rows, style = np.arange(len(values)), "LINEAR" if settings.interpolation == "LINEAR" else settings.handles
    fitted, forced, pinned, corners = np.zeros((4, *values.shape), bool)
    fitted[:, :-1] = forced[:, poses] = forced[:, [0, -1]] = True
    pinned[:, [0, -1]], slopes = bool(cycle), np.full(values.shape, np.nan)
    for first, leg in zip(rows[::CHANNELS], legs, strict=True):
        pinned[first : first + 3] |= leg.stands
        forced[first : first + 3] |= np.diff(leg.still, prepend=False, append=False)
        slopes[first : first + 3, leg.stands] = 0 if style == "SMOOTH" else np.nan
    is_cycle = np.full(len(rows), style == "AUTO" and cycle.startswith("REPEAT"))
    unit = limb if style == "SMOOTH" else rows
    targets = Targets(
        style, times, rows, limb, unit, unit, is_cycle, values, slopes, fitted, forced, pinned, corners
    )

    length = np.mean([leg.length for leg in legs])
    levers = np.tile([1.0] * 3 + [2 * FOOT_LEVER * length] * 4, len(legs))[:, None]
    gains = np.array([_knee_offset(leg.slack, leg.length)[1] for leg in legs])
    weights = (levers / (share * ERROR_UNIT * length)) ** 2 * (1 + np.minimum(gains / FOOT_WEIGHT, 2) ** 2)[
        limb
    ]
    search = Search(targets, weights, motion.take.fps, settings)
    finish(search.start(np.inf))
    finish(search.improve(np.ones_like(fitted), (0.2, 0.1)))
    for _ in range(ROUNDS):
        keys = targets.chains(search.keyed)
        errors = _solve(keys, targets, levers, legs, root, limit := float(share * KEPT_SHARE * cap))
        errors *= ~pinned & ~search.keyed
        if not (added := (errors == maximum_filter1d(errors, 5)) & (errors > limit)).any():
            break
        search.keyed |= added
    return _edits(targets, keys, poses)


def _edits(targets: Targets, keys: Chains, poses: np.ndarray) -> list[Edit]:
    every = np.arange(len(targets.times))
    curves = (Curve((KeyRange(every, every, whole=True),), (0, every[-1])),) * len(targets.rows)
    limbs = targets.edits(Take(targets.times, targets.values, curves, ()), keys, poses)
    return [edit for limb in limbs for edit in limb]


def _solve(
    keys: Chains,
    targets: Targets,
    levers: np.ndarray,
    legs: list[LegTarget],
    root: list[RootCurve],
    limit: float,
) -> np.ndarray:
    """Change the values of the keys and of the root. Gives the errors (curves, samples) that each causes."""
    times, count = targets.times, len(root)
    pinned_times = times[targets.pinned.all(axis=0)]
    bases = [_hats(times, curve.times, np.isin(curve.times, pinned_times)) for curve in root]
    bases += [_hats(times, keys.times[own], keys.pinned[own]) for own in keys.curve == targets.rows[:, None]]
    rows = [np.r_[:count, count + np.flatnonzero(targets.limb == number)] for number in range(len(legs))]
    root_levers = np.linalg.norm(legs[0].by_root[..., 0], axis=1)
    priors = np.append(ROOT_WEIGHT * root_levers, FOOT_WEIGHT * levers).repeat(len(times))
    lengths, stands = np.array([leg.length for leg in legs]), np.array([leg.stands for leg in legs])
    taken = _knee_offset(np.array([leg.slack for leg in legs]), lengths)[0].clip(0)
    aims, emphases = np.hypot(taken, LEAST_OFFSET * lengths), np.ones(taken.shape)
    second = diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(len(times) - 2, len(times)))

    def slacks_at(shifts: np.ndarray) -> np.ndarray:
        return np.array([leg.slack_at(shifts[own]) for leg, own in zip(legs, rows, strict=True)])

    def play(values: np.ndarray) -> np.ndarray:
        """How far the root's curves and the controls' then are from what they should play."""
        *of_root, keys.values = np.split(values, np.cumsum([len(curve.times) for curve in root], dtype=int))
        keys.update_slopes()
        played = [curve.play(row) for curve, row in zip(root, of_root, strict=True)]
        played += [edit.keys(times) for edit in _edits(targets, keys, targets.forced[0])]
        return played - np.vstack([*(curve.wanted for curve in root), targets.values])

    def residuals(shifts: np.ndarray) -> np.ndarray:
        offsets = _knee_offset(slacks_at(shifts), lengths)[0]
        return np.append(priors * shifts.ravel(), knees @ (offsets - aims).ravel())

    values = np.concatenate([*(curve.values for curve in root), keys.values])
    shifts = play(values)
    for iteration in range(SOLVE_STEPS + 1):
        slacks = slacks_at(shifts)
        offsets, gains = _knee_offset(slacks, lengths)
        nudged = [slacks_at(shifts + NUDGE * unit[:, None]) for unit in np.eye(len(shifts))]
        slopes = (nudged - slacks) / NUDGE * gains  # (curves, legs, samples)
        misses = np.abs(taken - offsets)
        if iteration == SOLVE_STEPS:
            break
        emphases[stands & (slacks < -OVERREACH * lengths)] *= 2
        emphases[misses > limit] *= 1.5
        knees = bmat([[diags_array(emphases.ravel())], [JOLT_WEIGHT * block_diag([second] * len(legs))]])
        by_curve = bmat([list(map(diags_array, own)) for own in slopes.swapaxes(0, 1)])
        jacobian = bmat([[diags_array(priors)], [knees @ by_curve]]) @ block_diag(bases, "csr")
        normal, before = jacobian.T @ jacobian, residuals(shifts)
        step = spsolve((normal + diags_array(1.0 * (normal.diagonal() == 0))).tocsc(), -jacobian.T @ before)
        # The Jacobian is rough about handles and near a straight knee, so a whole step can overshoot.
        for length in STEP_LENGTHS:
            shifts = play(values + length * step)
            if np.linalg.norm(residuals(shifts)) <= np.linalg.norm(before):
                break
        values = values + length * step
    # A knee's error is put down to the free channel that does most against it.
    effects = np.abs(slopes[count:]).sum(axis=1) / levers * ~targets.pinned
    is_blamed = effects == effects.reshape(len(legs), CHANNELS, -1).max(axis=1)[targets.limb]
    return np.maximum(misses[targets.limb] * is_blamed, np.sqrt(3) * np.abs(shifts[count:]) * levers)


def _knee_offset(slack: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A knee's distance from the line from hip to ankle, and its slope. Near straight it goes on linearly."""
    bent = np.maximum(slack, 2 * LEAST_OFFSET**2 * length)
    slope = np.sqrt(length / (8 * bent))
    return slope * (bent + slack), slope


def _hats(times: np.ndarray, key_times: np.ndarray, pinned: np.ndarray) -> csr_array:
    """(samples, keys): roughly how a curve follows its free keys. Each step's residuals are exact."""
    before, share = np.divmod(np.interp(times, key_times, np.arange(len(key_times))), 1)
    share = share * share * (3 - 2 * share)
    columns = np.minimum([before, before + 1], len(key_times) - 1).astype(np.intp).ravel()
    weights = np.append(1 - share, share) * ~pinned[columns]
    return csr_array((weights, (np.tile(np.arange(len(times)), 2), columns)), (len(times), len(key_times)))
