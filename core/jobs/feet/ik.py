"""IK Feet: describe each leg for an IK solver, and find the keys of the control that its foot follows.

A control turns about the ball of the foot, so its location is flat while the ball stands. Make Editable's
search chooses its keys. Near full extension a millimetre along the leg moves the knee by centimetres (Kovar,
Schreiner and Gleicher, "Footskate cleanup for motion capture editing", 2002). A Gauss-Newton solve therefore
finds the keys' values, so that the knee bends as in the take and a standing foot is in reach.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import maximum_filter1d
from scipy.sparse import block_diag, diags_array, hstack, vstack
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
# The weight of the foot's error beside the knee's, and the lever at which its turn counts.
FOOT_WEIGHT, FOOT_LEVER = 2.0, 0.15
# The weight of the second difference of the knee's error, which is what shows as a pop.
JOLT_WEIGHT = 1.0
# The error that the search counts as one.
ERROR_UNIT = 0.0016
# Axes that differ in length by this share make Blender's solver miss by millimetres.
UNEVEN_SCALE = 0.01
# Errors beyond this share of the cap get a key, in up to this many rounds of this many steps.
KEPT_SHARE, ROUNDS, SOLVE_STEPS = 0.55, 6, 5
# The shares of a step that are tried in turn, and the step of the finite differences.
STEP_LENGTHS, NUDGE = (1, 0.5, 0.25, 0.1, 0), 1e-5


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
class LegTarget:
    """In the space of the control's location, with the samples on the last axis."""

    values: np.ndarray  # (7, samples): the control's location, and its quaternion
    still: np.ndarray  # the steps on which the ball stands
    ankle: np.ndarray  # (3,): from the ball, before the control turns it
    hip: np.ndarray  # as it is keyed
    length: np.ndarray  # of the straight leg
    slack: np.ndarray  # how much shorter than that the leg should be

    def slack_at(self, values: np.ndarray) -> np.ndarray:
        ankle = values[:3] + np.einsum("kcf,c->kf", to_matrices("QUATERNION", values[3:]), self.ankle)
        return self.length - np.linalg.norm(ankle - self.hip, axis=0)

    def knee_offset(self, slack: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its distance from the line from hip to ankle, and the slope of that. Near straight it is linear."""
        bent = np.maximum(slack, 2 * LEAST_OFFSET**2 * self.length)
        slope = np.sqrt(self.length / (8 * bent))
        return slope * (bent + slack), slope


class LegMotion:
    """One armature in one take, as cleaned and as keyed. Matrices are (nodes, samples, 4, 4)."""

    def __init__(self, problem: Problem, fitted: Fitted, played: np.ndarray, owner: str) -> None:
        assert problem.rig
        self.take = take = replace(fitted.followed or problem.prepared.take, originals={})
        self._rig, self._owner = problem.rig, owner
        self._feet = fitted.feet or find_foot_contacts(take, self._rig)
        self.size = self._feet.body.size if self._feet else np.inf
        self.cycle = max(curve.cycle for curve in take.curves)
        self._nodes = {at.place.bone: n for n, at in enumerate(self._rig.nodes) if at.place.owner == owner}
        playback, samples = Playback(take, self._rig), np.arange(len(take.times))
        self._wanted = affine.to_matrices(playback.evaluate(take.values, samples))
        self._keyed = affine.to_matrices(playback.evaluate(played, samples))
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

    def target(self, leg: IkLeg, space: np.ndarray, ball: np.ndarray) -> LegTarget:
        """For a control whose location is in `space`, and places the point `ball` of the foot."""
        inverse, chain = np.linalg.inv(space), [self._nodes[name] for name in leg.chain]
        wanted, keyed = inverse @ self._wanted[chain], inverse @ self._keyed[chain]
        length, slack, _ = _measure(leg, wanted)
        times, planted = self.take.times, np.zeros(len(slack) - 1, bool)
        for contact in self._feet.contacts(self._feet.positions) if self._feet else ():
            if contact.place == ChannelPath(self._owner, leg.foot) and not contact.is_skid:
                planted |= (times[:-1] >= contact.start) & (times[1:] <= contact.end)
        path, still = _flatten(wanted[-1, :, :3] @ [*ball, 1], planted, length.mean(), bool(self.cycle))
        values = np.vstack([path.T, from_scipy("QUATERNION", rotations_in(wanted[-1]))])
        hip = keyed[0, :, :3, 3].T
        return LegTarget(values, still, -leg.scale * ball, hip, _measure(leg, keyed)[0], slack)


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
    sines = (np.cross(bones[:-1], bones[1:]) * hinges).sum(axis=2)
    cosines = (bones[:-1] * bones[1:]).sum(axis=2)
    angles = (np.arctan2(sines, cosines) + np.pi / 2) % (2 * np.pi) - np.pi / 2
    length = np.linalg.norm(bones, axis=2).sum(axis=0)
    slack = length - np.linalg.norm(bones.sum(axis=0), axis=1)
    return length, np.maximum(slack - STRAIGHTENING * length * (angles < 0).all(axis=0), 0), angles


def rotations_in(matrices: np.ndarray) -> Rotation:
    """Of matrices (samples, 4, 4) that may have scale and shear. The Y axis, along the bone, is kept."""
    y, z = _unit(matrices[:, :3, 1]), _unit(np.cross(matrices[:, :3, 0], matrices[:, :3, 1]))
    return Rotation.from_matrix(np.stack([np.cross(y, z), y, z], axis=-1))


def _flatten(ball: np.ndarray, planted: np.ndarray, length: float, loops: bool) -> tuple[np.ndarray, ...]:
    """A ball's path (samples, 3) made still where it stays near one point, and the steps on which it is."""
    level, still, samples = ball.copy(), np.zeros(len(ball) - 1, bool), np.arange(len(ball))
    speeds, waiting = np.linalg.norm(np.diff(ball, axis=0), axis=1), list(stretches(planted))
    for start, stop in waiting:
        if stop - start < 2:
            continue
        seed, span = start + int(speeds[start:stop].argmin()), samples[start : stop + 1]
        centre = ball[seed]
        for _ in range(3):  # mean shift
            far = span[np.linalg.norm(ball[span] - centre, axis=1) > STANDING * length]
            first = far[far < seed].max(initial=start - 1) + 1
            last = far[far > seed].min(initial=stop + 1) - 1
            centre = ball[first : last + 1].mean(axis=0)
        if last - first > 1:
            ends = [end for end in (0, len(ball) - 1) if loops and first <= end <= last]
            level[first : last + 1], still[first:last] = ball[ends[0]] if ends else centre, True
            waiting += [(start, first - 2), (last + 2, stop)]
    known = _ends_of(still)
    known[[0, -1]] = True
    shift = [np.interp(samples, samples[known], row[known]) for row in (level - ball).T]
    return np.where(known[:, None], level, ball + np.transpose(shift)), still


def _ends_of(steps: np.ndarray) -> np.ndarray:
    """The samples on either side of the steps in a mask."""
    return np.append(steps, False) | np.append(False, steps)


def fit_control(motion: LegMotion, leg: LegTarget, settings: EditableSettings, share: float) -> list[Edit]:
    """One edit for each channel of the control, at a `share` of the usual errors."""
    times, cycle, poses, stands = motion.take.times, motion.cycle, motion.poses, _ends_of(leg.still)
    style = "LINEAR" if settings.interpolation == "LINEAR" else settings.handles
    fitted, forced, pinned, corners = np.zeros((4, *leg.values.shape), bool)
    fitted[:, :-1] = forced[:, poses] = forced[:, [0, -1]] = True
    pinned[:, [0, -1]], slopes = bool(cycle), np.full(leg.values.shape, np.nan)
    pinned[:3] |= stands
    forced[:3] |= np.diff(leg.still, prepend=False, append=False)
    slopes[:3, stands] = 0 if style == "SMOOTH" else np.nan
    rows = np.arange(len(leg.values))
    limb, is_cycle = 0 * rows, np.full(len(rows), style == "AUTO" and cycle.startswith("REPEAT"))
    unit = limb if style == "SMOOTH" else rows
    targets = Targets(
        style, times, rows, limb, unit, unit, is_cycle, leg.values, slopes, fitted, forced, pinned, corners
    )

    length, gains = leg.length.mean(), leg.knee_offset(leg.slack)[1]
    levers = np.c_[[1.0] * 3 + [2 * FOOT_LEVER * length] * 4]
    weights = (levers / (share * ERROR_UNIT * length)) ** 2 * (1 + np.minimum(gains / FOOT_WEIGHT, 2) ** 2)
    search = Search(targets, weights, motion.take.fps, settings)
    finish(search.start(np.inf))
    finish(search.improve(np.ones_like(fitted), (0.2, 0.1)))
    cap = cap_of(settings, DISTANCE, DISTANCE_PER_SIZE * motion.size, share * KEPT_SHARE)
    limit = float(cap / np.linalg.norm(motion.armature[0, :3, 0]))
    for _ in range(ROUNDS):
        keys = targets.chains(search.keyed)
        errors = _solve(keys, targets, levers, leg, limit) * ~(pinned | search.keyed)
        if not (added := (errors == maximum_filter1d(errors, 5)) & (errors > limit)).any():
            break
        search.keyed |= added
    return _edits(targets, keys, poses)


def _edits(targets: Targets, keys: Chains, poses: np.ndarray) -> list[Edit]:
    every = np.arange(len(targets.times))
    curves = (Curve((KeyRange(every, every, whole=True),), (0, every[-1])),) * len(targets.rows)
    return targets.edits(Take(targets.times, targets.values, curves, ()), keys, poses)[0]


def _solve(keys: Chains, targets: Targets, levers: np.ndarray, leg: LegTarget, limit: float) -> np.ndarray:
    """Change the values of the keys. Gives the errors (curves, samples) that each curve causes."""
    times, stands = targets.times, _ends_of(leg.still)
    # Roughly how the curves follow their free keys: as if they were linear. Each step's residuals are exact.
    knots = [np.pad(keys.times[keys.curve == row], 1, "edge") for row in targets.rows]
    basis = block_diag([BSpline.design_matrix(times, own, 1) for own in knots], "csr")
    basis = basis @ diags_array(1.0 - keys.pinned)
    priors, emphases = FOOT_WEIGHT * levers.repeat(len(times)), np.ones(len(times))
    taken = leg.knee_offset(leg.slack)[0].clip(0)
    aims = np.hypot(taken, LEAST_OFFSET * leg.length)
    jolts = JOLT_WEIGHT * diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(len(times) - 2, len(times)))

    def play(values: np.ndarray) -> np.ndarray:
        keys.values = values
        keys.update_slopes()
        return np.array([edit.keys(times) for edit in _edits(targets, keys, targets.forced[0])])

    def residuals(played: np.ndarray) -> np.ndarray:
        offsets = leg.knee_offset(leg.slack_at(played))[0]
        return np.append(priors * (played - leg.values).ravel(), knee @ (offsets - aims))

    played = play(keys.values)
    for iteration in range(SOLVE_STEPS + 1):
        offsets, gains = leg.knee_offset(slack := leg.slack_at(played))
        nudged = [leg.slack_at(played + NUDGE * unit[:, None]) for unit in np.eye(len(played))]
        slopes, misses = (nudged - slack) / NUDGE * gains, np.abs(taken - offsets)
        if iteration == SOLVE_STEPS:
            break
        emphases[stands & (slack < -OVERREACH * leg.length)] *= 3
        emphases[misses > limit] *= 1.5
        knee = vstack([diags_array(emphases), jolts])
        jacobian = vstack([diags_array(priors), knee @ hstack(list(map(diags_array, slopes)))]) @ basis
        normal, before, values = jacobian.T @ jacobian, residuals(played), keys.values
        step = spsolve((normal + diags_array(1.0 * (normal.diagonal() == 0))).tocsc(), -jacobian.T @ before)
        # The Jacobian is rough about handles and near a straight knee, so a whole step can overshoot.
        for length in STEP_LENGTHS:
            played = play(values + length * step)
            if np.linalg.norm(residuals(played)) <= np.linalg.norm(before):
                break
    # The knee's error is put down to the free channel that does most against it.
    effects = np.abs(slopes) / levers * ~targets.pinned
    foot = np.sqrt(3) * np.abs(played - leg.values) * levers
    return np.maximum(misses * (effects == effects.max(axis=0)), foot)
