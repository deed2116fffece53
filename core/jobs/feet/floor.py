"""Move a whole body so that it stands on a level floor, and travels as its planted feet say.

All follows from two facts. A body that is not falling is held up by its lowest limb, and one that is falling
keeps the horizontal velocity of its centre of mass. Flights are found by a morphological opening of the
lowest point's height with a parabola. The floor and the travel are weighted Whittaker smoothers (Eilers, "A
perfect smoother", 2003). Lengths are in units of the rig's size, and times are in samples.
"""

from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter1d, grey_opening
from scipy.sparse import diags_array, eye_array
from scipy.sparse.linalg import splu
from scipy.spatial.transform import Rotation

from ...base.arrays import stretches
from ...base.report import Notes
from ...base.rotations import continuous, from_scipy, to_quaternions, to_scipy
from ...base.settings import CleanSettings
from ...base.take import ABSENT, Take
from ...rig import affine
from ...rig.contacts import FootPaths
from ...rig.gait import on_samples
from ...rig.kinematics import local_transforms
from ...rig.legs import UP, Body
from ...rig.nodes import descendants
from .solve import editable_samples

# In sizes a second squared, for a body of 1.8 m.
GRAVITY = 5.45
# A flight falls at more than this share of gravity, and a drift in height at less. Empirical, on CMU takes.
FALLING = 0.3
# A limb within about this height of the floor bears weight, and a flight gets higher. Empirical, likewise.
CLEARANCE = 0.01
# In radians a second. Legs swing at 6.5 to 12 in CMU takes and game cycles. If they swing further than
# STRIDE, and at less than the second number, the take is taken to be in slow motion.
USUAL_SWING, SLOWEST_SWING, STRIDE = 9.0, 3.5, 0.2
# In seconds: the widths over which the floor's height and the body's velocity are smooth, and beyond which a
# shift of the feet is no wobble.
DRIFT_WIDTH, PINNED_WIDTH, VELOCITY_WIDTH, WOBBLE_WIDTH = 0.2, 0.04, 0.03, 0.5
LOAD = 2
DYN = 0.08
USUAL_TILT = 0.3
SIG = 2.5
# In sizes a second: a point that slips this fast counts half as a support.
SLIPPING = 0.1
# Hips that move less than this are pinned.
PINNED = 0.005
# The usual errors of the signs of tilt, on CMU takes: of the balance and of flat soles in radians, and of
# the heights of two standing feet and of a path's height in sizes.
BALANCE_ERROR, SOLE_ERROR, PAIR_ERROR, PATH_ERROR = 0.035, 0.01, 0.012, 0.02
# A path that is this much steeper than the body's balance, in radians, goes over stairs or a slope.
STEEPEST = 0.2
# A wobble is taken out if that leaves this share of the body's acceleration, or less.
STEADIED, LEAST_WOBBLE = 0.5, 0.04


def smoothed(values: np.ndarray, weights: np.ndarray, width: float, order: int) -> np.ndarray:
    """Values (..., samples) with small differences of some order. Those of no weight are bridged."""
    differences = eye_array(len(weights), format="csr")
    for _ in range(order):
        differences = differences[1:] - differences[:-1]
    stiffness, weights = width ** (2 * order), weights + 1e-9 * max(1, width) ** order
    return (
        splu((diags_array(weights) + stiffness * differences.T @ differences).tocsc())
        .solve((weights * values).T)
        .T
    )


class Support:
    """How a take's limbs carry its body. A cycle is repeated, so that it stays closed."""

    def __init__(self, feet: FootPaths) -> None:
        self._feet, self._legs, self._size = feet, feet.body.legs, feet.body.size
        self._paths = feet.repeated(affine.apply(feet.to_ground, feet.positions)) / self._size
        self._marks = np.array([np.tile(feet.marks(leg), 3 if feet.closed else 1) for leg in self._legs])
        self._second = (feet.body.take.fps or 30) / np.median(np.diff(feet.times))
        reach = np.array([self._paths[leg.sole[0]] - self._paths[leg.joints[0]] for leg in self._legs])
        velocities = gaussian_filter1d(np.diff(reach), 0.03 * max(self._second, 30))
        swing = np.sqrt(np.mean(np.diff(velocities) ** 2) / max(np.mean(velocities**2), 1e-30)) * self._second
        # Importers often put a capture of 120 Hz on the frames of a 24 fps scene.
        if swing < SLOWEST_SWING and np.ptp(reach, axis=-1).max() > STRIDE:
            self._second *= min(USUAL_SWING / swing, 10)
        self._gravity = GRAVITY / self._second**2
        # The trunk, which lies between the limbs' roots, has about as much mass as all limbs.
        roots = self._paths[[leg.joints[0] for leg in self._legs]].mean(axis=0)
        limbs = [self._paths[leg.joints[-3:]].mean(axis=0) for leg in self._legs]
        masses = [3 if leg.is_foot else 1 for leg in self._legs]
        self._centre = 0.6 * roots + 0.4 * np.average(limbs, axis=0, weights=masses)
        root = feet.body.posed(feet.body.take.values).source_worlds.row(
            root_nodes(feet.body)[0], feet.samples
        )
        root = affine.compose(feet.to_ground, root)[:, affine.ORIGIN] / self._size
        self.is_pinned = np.ptp(root, axis=1) < PINNED
        self.is_pinned[UP] |= 4 * root[UP].std() < self._paths[:, UP].min(axis=0).std()
        self.climbs = False

    def place(self, floor_height: float | None, rebuild_travel: bool) -> np.ndarray:
        """The maps (3, 4, samples) that move the body, in the ground's space.

        With neither a floor nor new travel, only a wobble of the whole body is taken out.
        """
        turn = np.eye(3)
        for _ in range(3 * (floor_height is not None)):
            turn = self._levelling(turn, rebuild_travel) @ turn
        if floor_height is not None and turn[:UP, UP] @ self._information @ turn[:UP, UP] < SIG:
            turn = np.eye(3)
        paths, centre = turn @ self._paths, turn @ self._centre
        lows = self._feet.repeated(
            self._feet.body.lowest(self._feet.samples, np.tensordot(turn[UP], self._feet.to_ground, 1))
        )
        floor, bearing = self._floor(lows / self._size, centre[UP])
        shift, wobbles = self._travel(paths, centre, floor, bearing)
        if not rebuild_travel:
            shift = wobbles * (shift - smoothed(shift, np.ones(len(floor)), WOBBLE_WIDTH * self._second, 2))
        if floor_height is not None:
            shift[UP] = floor_height / self._size - floor
        elif rebuild_travel and self.is_pinned[UP]:
            shift[UP] = np.percentile(floor, 10) - floor
        shift = self._feet.cropped(shift) * self._size
        if self._feet.closed:
            gap = shift[:, -1:] - shift[:, :1]
            shift -= gap * (np.abs(gap) < PINNED * self._size) * np.linspace(0, 1, shift.shape[1])
        shift[:UP] -= shift[:UP, :1] * rebuild_travel
        # The body turns about the floor beneath its first pose, and so begins where it did.
        start = np.append(self._feet.cropped(self._centre)[:UP, 0], self._feet.cropped(floor)[0]) * self._size
        shift[:UP] += (start - turn @ start)[:UP, None]
        return np.concatenate([turn[..., None].repeat(shift.shape[1], axis=2), shift[:, None]], axis=1)

    def bearing(self, lows: np.ndarray) -> np.ndarray:
        """How much each limb bears (limbs, samples), given its lowest heights."""
        return self._feet.cropped(self._floor(self._feet.repeated(lows), self._centre[UP])[1])

    def _floor(self, lows: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The floor's height, and how much each limb bears (limbs, samples), from their lowest heights."""
        planted, lifted = on_samples(self._marks > 0), ~on_samples(self._marks >= 0)
        low = lows.min(axis=0)
        bearing = np.maximum(np.exp(-np.square((lows - low) / CLEARANCE / 2)) * ~lifted, planted)
        grounded = (~self._flights(low, centre) & (bearing.max(axis=0) > 0.5)) | planted.any(axis=0)
        # Under pinned hips the feet show all of the body's rise and fall. Elsewhere they show a slow drift.
        width = PINNED_WIDTH if self.is_pinned[UP] else DRIFT_WIDTH
        floor = smoothed(low, grounded * 1.0, width * self._second, 2)
        if self.is_pinned[UP]:
            lift = self._ballistic(centre - floor) * ~planted.any(axis=0)
            floor = smoothed(low - lift, grounded * 1.0, width * self._second, 2)
            grounded &= lift < CLEARANCE
        return floor, bearing * grounded

    def _flights(self, low: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Where the lowest point rises and comes down faster than any drift, and the body falls with it."""
        offsets = np.arange(-round(self._second), round(self._second) + 1)
        clearance = low - grey_opening(
            low, structure=-FALLING * self._gravity / 2 * offsets**2, mode="nearest"
        )
        falls = gaussian_filter1d(np.gradient(np.gradient(centre)), VELOCITY_WIDTH * self._second)
        flying = clearance > CLEARANCE / 5
        for start, stop in stretches(flying):
            is_high = clearance[start:stop].max() > CLEARANCE
            flying[start:stop] = is_high and falls[start:stop].min() < -FALLING * self._gravity
        return flying

    def _ballistic(self, heights: np.ndarray) -> np.ndarray:
        """How far a body is above the heights at which it would stand, as it cannot fall faster than gravity."""
        thrown = []
        for path in (heights.tolist(), heights[::-1].tolist()):
            for sample in range(2, len(path)):
                path[sample] = max(path[sample], 2 * path[sample - 1] - path[sample - 2] - self._gravity)
            thrown.append(np.array(path))
        # Thrown from the take-off and back from the landing. A parabola joins the two.
        forward, backward = thrown[0] > heights, thrown[1][::-1] > heights
        lift = np.zeros(len(heights))
        take_offs, landings = stretches(forward)[:, 0], stretches(backward)[:, 1]
        for sample, _ in stretches(forward & backward):
            start = take_offs[take_offs.searchsorted(sample, "right") - 1]
            stop = landings[landings.searchsorted(sample, "right")]
            steps = np.arange(1, stop - start + 1)
            arc = np.interp(steps, [0, len(steps) + 1], heights[[start - 1, stop]])
            arc += self._gravity / 2 * steps * steps[::-1] - heights[start:stop]
            lift[start:stop] = np.maximum(lift[start:stop], arc)
        return lift

    def _travel(self, paths: np.ndarray, centre: np.ndarray, floor: np.ndarray, bearing: np.ndarray) -> tuple[np.ndarray, bool]:
        """The level shift (3, samples) that stills the bearing points, and whether it steadies the body."""
        points = np.concatenate([leg.sole for leg in self._legs])
        load = gaussian_filter1d(np.gradient(np.gradient(centre[UP] - floor)), VELOCITY_WIDTH * self._second)
        bearing = bearing * np.clip(1 + load / self._gravity, 0, 2) ** LOAD
        bearing = bearing.repeat([len(leg.sole) for leg in self._legs], axis=0)
        weights = bearing = np.minimum(bearing[:, 1:], bearing[:, :-1]) + 1e-12
        own = np.diff(centre[:UP])
        implied, rising = own - np.diff(paths[points, :UP]), np.diff(paths[points, UP] - floor)
        for _ in range(5):
            mean = np.einsum("pf,pkf->kf", weights, implied) / weights.sum(axis=0)
            velocity = smoothed(mean, weights.max(axis=0), VELOCITY_WIDTH * self._second, 1)
            slips = np.square(implied - velocity).sum(axis=1) + np.square(rising)
            weights = bearing / (1 + slips / (SLIPPING / self._second) ** 2)
        captured = smoothed(own, weights.max(axis=0), VELOCITY_WIDTH * self._second, 1)
        before, after = (np.median(np.hypot(*np.diff(each))) for each in (captured, velocity))
        wobbles = before > max(after / STEADIED, LEAST_WOBBLE * self._gravity)
        return np.pad((velocity - own).cumsum(axis=1), ((0, 1), (1, 0))), bool(wobbles)

    def _levelling(self, turn: np.ndarray, rebuild_travel: bool) -> np.ndarray:
        """A further turn towards level. Each sign of tilt gives rows of a least-squares system in the slope."""
        paths, centre = turn @ self._paths, turn @ self._centre
        lows = np.array([paths[leg.joints + leg.sole, UP].min(axis=0) for leg in self._legs])
        floor, bearing = self._floor(lows, centre[UP])
        soles = np.array([paths[leg.sole[:2]].mean(axis=0) for leg in self._legs])
        soles[:, UP] = lows

        # The ground pushes through the centre of mass on average, also in a run that leans into a turn.
        path = centre + rebuild_travel * self._travel(paths, centre, floor, bearing)[0]
        path[UP] -= floor
        force = gaussian_filter1d(np.gradient(np.gradient(path, axis=1), axis=1), PINNED_WIDTH * self._second)
        force[UP] += self._gravity
        shares = np.exp(-np.square((lows - lows.min(axis=0)) / CLEARANCE / 4)) * bearing.max(axis=0)
        arms = np.einsum("lf,lkf->kf", shares / (shares.sum(axis=0) + 1e-3), centre - soles)
        moment = (force[UP] * arms[:UP] - arms[UP] * force[:UP]).sum(axis=1)
        lean = moment / max(self._gravity * arms[UP].sum(), 1e-30)
        velocity = np.diff(path[:UP]) * self._second * DYN
        weight = np.linalg.inv(
            np.linalg.cholesky(BALANCE_ERROR**2 * np.eye(2) + velocity @ velocity.T / len(floor))
        )
        signs = [(weight, weight @ -lean), (np.eye(2) / USUAL_TILT, turn[:UP, UP] / USUAL_TILT)]

        # The floor under the body's path is level.
        spread, rise = (centre[:UP] - centre[:UP].mean(axis=1, keepdims=True)).T, floor - floor.mean()
        ascent = spread.T @ rise / (np.square(spread).sum() + len(rise) * STRIDE**2)
        self.climbs = np.linalg.norm(ascent) > max(STEEPEST, 2 * np.linalg.norm(lean))
        weight = (not self.climbs) / (PATH_ERROR * np.sqrt(len(rise)))
        signs.append((weight * spread, weight * rise))

        # Two feet that stand together are at one height.
        for first, second in combinations(np.flatnonzero([leg.is_foot for leg in self._legs]), 2):
            gap = soles[first] - soles[second]
            speed = np.linalg.norm(np.gradient(gap, axis=1), axis=0) * self._second / SLIPPING / 2
            together = (
                np.maximum(bearing[first], bearing[second])
                / (1 + speed**4)
                / (1 + (gap[UP] / 3 / CLEARANCE) ** 2)
            )
            weights = np.sqrt(together / (together.sum() / 4 + 0.1 * self._second)) / PAIR_ERROR
            signs.append(((weights * gap[:UP]).T, weights * gap[UP]))

        # A foot that stands is often as flat as at rest.
        for leg, bears in zip(self._legs, bearing, strict=True):
            if leg.is_foot and len(leg.sole) > 1 and bears.any():
                along = paths[leg.sole[1]] - paths[leg.sole[0]]
                along /= np.linalg.norm(along, axis=0)
                pitch = np.arcsin(along[UP]) - leg.pitch
                weights = np.sqrt(bears / bearing.sum()) / SOLE_ERROR / (1 + (pitch / SOLE_ERROR / 2) ** 2)
                signs.append(((weights * along[:UP]).T, weights * pitch))
        rows, heights = (np.concatenate(parts) for parts in zip(*signs, strict=True))
        slope = np.linalg.lstsq(rows, heights, rcond=None)[0]
        self._information = rows.T @ rows
        return Rotation.align_vectors([0, 0, 1], [*-slope, 1])[0].as_matrix()


def suggest(paths: FootPaths, settings: CleanSettings, notes: Notes) -> None:
    pass


def root_nodes(body: Body) -> list[int]:
    """What moves the whole body: the hips, or the bones without a parent where constraints pose the limbs."""
    nodes, constrained = body.rig.nodes, body.rig.constrained
    armature = nodes[body.nodes[0]].armature
    tops = [index for index, node in enumerate(nodes) if node.parent == node.armature == armature]
    if constrained is not None and constrained[body.nodes].any():
        return [index for index in tops if not constrained[index]]
    trunk = [
        index for index in np.flatnonzero(descendants(nodes)[:, body.nodes].all(axis=1)) if index >= armature
    ]
    keyed = [
        index for index in trunk if len(nodes[index].transform.location.keyed) and not nodes[index].connected
    ]
    moving = [
        index
        for index in keyed
        if np.ptp(body.take.values[nodes[index].transform.location.keyed], axis=1).any()
    ]
    return (moving or [index for index in keyed if index != armature])[-1:] or tops


def moved(body: Body, maps: np.ndarray) -> Take:
    """The take with its body moved by maps of the world (3, 4, samples), as far as its roots have curves."""
    take, samples = body.take, np.arange(len(body.take.times))
    values, posed = take.values.copy(), body.posed(take.values)
    for index in root_nodes(body):
        node, world = body.rig.nodes[index], posed.source_worlds.row(index, samples)
        (basis,) = local_transforms([node], posed.as_played(take.values, samples))
        change = affine.compose(affine.invert(world), affine.compose(maps, world))
        location, rotation = node.transform.location, node.transform.rotation
        shift = np.einsum("ijf,jf->if", basis[:, :3], change[:, affine.ORIGIN])
        changes = {location: shift}
        if np.abs(maps[:, :3, 0] - np.eye(3)).max() > 1e-5:
            before = rotation.gather(take.values)
            turns = to_scipy(to_quaternions(rotation.kind, before)) * Rotation.from_matrix(
                change[:, :3].transpose(2, 0, 1)
            )
            after = continuous(rotation.kind, np.c_[before[:, 0], from_scipy(rotation.kind, turns)])
            changes[rotation] = after[:, 1:] - before
        for prop, steps in changes.items():
            values[prop.keyed] += steps[prop.rows != ABSENT] * editable_samples(take, prop.keyed)
    return replace(take, values=values)
