"""Move a whole body so that it stands on a level floor, and travels as its planted feet say.

A body that is not falling is held up by its lowest limb, and one that is falling keeps the level velocity of
its centre of mass. Flights are found by a morphological opening of the lowest point's height with a parabola.
The floor and the travel are weighted Whittaker smoothers (Eilers, "A perfect smoother", 2003). Lengths are in
units of the rig's size, and times in samples. Empirical numbers are from CMU takes with faults added.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import binary_dilation, gaussian_filter1d, grey_opening
from scipy.spatial.transform import Rotation

from ...base.arrays import on_samples, stretches
from ...base.take import Take
from ...rig import affine
from ...rig.contacts import FootPaths
from ...rig.kinematics import carry
from ...rig.legs import UP, Body
from ...rig.nodes import descendants
from ...signal.reference import FLAT, varies
from ...signal.smoothing import smoothed
from .solve import editable_samples

# In sizes a second squared, for a body of 1.8 m. A flight falls at more than that share of it.
GRAVITY, FALLING = 5.45, 0.3
# A limb within about this height of the lowest bears weight, and a flight gets higher.
CLEARANCE = 0.01
# Legs swing at about this many radians a second. Strides of that length at a third of it are in slow motion.
USUAL_SWING, STRIDE = 10.0, 0.2
# In seconds: how smooth a drift in height is, how smooth the body's own motion, and the longest wobble.
DRIFT_WIDTH, MOTION_WIDTH, WOBBLE_WIDTH = 0.2, 0.035, 0.5
# In sizes a second: a point that slips this fast counts half as a support.
SLIPPING = 0.1
# A root that moves less than this is pinned.
PINNED = 0.005
# The usual errors of the signs of tilt. In radians: of a level camera, of the balance at rest and for each
# size a second of speed, and of a flat sole. In sizes: of two feet's heights, and of a path's.
CAMERA_ERROR, BALANCE_ERROR, SPEED_ERROR, SOLE_ERROR = 0.3, 0.035, 0.08, 0.01
PAIR_ERROR, PATH_ERROR = 0.012, 0.02
# The balance's error also grows by this share of the feet's squared spread, and in takes of fewer seconds.
WIDTH_ERROR, BRIEF = 0.3, 1.0
# A tilt of fewer standard errors is no tilt: in a capture, and in a cycle or a short clip.
SIGNIFICANT = 1.6, 3.5
# A path that climbs by more than this, under a body that does not lean with it, goes up stairs or a slope.
STEEPEST = 0.2
# A body wobbles if it accelerates at this share of gravity, and its feet explain only that share of it.
LEAST_WOBBLE, EXPLAINED = 0.04, 0.75


class Support:
    """How a take's limbs carry its body. A cycle is repeated, so that it stays closed."""

    def __init__(self, feet: FootPaths) -> None:
        body = feet.body
        self._feet, self._legs, self._size = feet, body.legs, body.size
        self._paths = paths = feet.timeline.extend(affine.apply(feet.to_ground, feet.positions)) / body.size
        self._marks = feet.timeline.tile(feet.marks)
        self._second = (body.take.fps or 30) / float(np.median(np.diff(feet.times)))
        hips = paths[[leg.joints[0] for leg in body.legs]]
        reach = paths[[leg.sole[0] for leg in body.legs]] - hips
        velocities = gaussian_filter1d(np.diff(reach), MOTION_WIDTH * max(self._second, 30))
        swing = self._second * np.diff(velocities).std() / max(velocities.std(), 1e-30)
        # Importers often put a capture of 120 Hz on the frames of a 24 fps scene.
        if swing < USUAL_SWING / 3 and np.ptp(reach, axis=-1).max() > STRIDE:
            self._second *= USUAL_SWING / max(float(swing), 1)
        self._gravity, self._width = GRAVITY / self._second**2, MOTION_WIDTH * self._second
        # The trunk, which lies between the limbs' roots, has 60% of the mass. A leg has three times an arm's.
        limbs = [paths[leg.joints[-3:]].mean(axis=0) for leg in body.legs]
        masses = [3 if leg.is_foot else 1 for leg in body.legs]
        self._centre = 0.6 * hips.mean(axis=0) + 0.4 * np.average(limbs, axis=0, weights=masses)
        worlds = body.posed(body.take.values).source_worlds
        root = worlds.row((root_nodes(body) or body.nodes)[0], feet.samples)
        root = affine.compose(feet.to_ground, root)[UP, affine.ORIGIN] / body.size
        self._is_pinned = np.ptp(root) < PINNED or 4 * root.std() < paths[:, UP].min(axis=0).std()
        self.climbs = False  # known after `levelling`

    def place(self, turn: np.ndarray, floor_height: float | None, rebuild_travel: bool) -> np.ndarray:
        """Maps (3, 4, samples) that turn and move the body in the ground's space, and take out a wobble."""
        feet, paths, centre = self._feet, turn @ self._paths, turn @ self._centre
        floor, bearing = self._floor(self._lows(turn), centre[UP])
        shift, wobbles = self._travel(paths, centre, floor, bearing)
        if not rebuild_travel:
            wobbles &= feet.is_capture
            shift = wobbles * (shift - smoothed(shift, np.ones(len(floor)), WOBBLE_WIDTH * self._second, 2))
        if floor_height is not None:
            shift[UP] = floor_height / self._size - floor
        elif rebuild_travel and self._is_pinned:
            shift[UP] = np.percentile(floor, 10) - floor
        shift, start = feet.timeline.crop(shift), feet.timeline.crop(self._centre)[:, 0]
        gap = (shift[:, -1:] - shift[:, :1]) * feet.closed
        shift -= gap * (np.abs(gap) < PINNED) * np.linspace(0, 1, shift.shape[1])
        # The body begins where it did.
        shift[:UP] += (start - turn @ start - shift[:, 0] * rebuild_travel)[:UP, None]
        return np.hstack([turn[..., None].repeat(shift.shape[1], axis=2), self._size * shift[:, None]])

    def bearing(self) -> tuple[np.ndarray, np.ndarray]:
        """Each limb's lowest height in the world's units, and how much it bears (limbs, samples)."""
        lows, line = self._lows(np.eye(3)), self._feet.timeline
        return line.crop(lows) * self._size, line.crop(self._floor(lows, self._centre[UP])[1])

    def _lows(self, turn: np.ndarray) -> np.ndarray:
        feet, heights = self._feet, np.tensordot(turn[UP], self._feet.to_ground, 1)
        return feet.timeline.extend(feet.body.lowest(feet.samples, heights)) / self._size

    def _acceleration(self, path: np.ndarray) -> np.ndarray:
        """In units of gravity."""
        bends = np.gradient(np.gradient(path, axis=-1), axis=-1)
        return gaussian_filter1d(bends, self._width) / self._gravity

    def _floor(self, lows: np.ndarray, centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The floor's height and the limbs' bearing, given their heights and that of the centre of mass."""
        planted, lifted, low = on_samples(self._marks > 0), ~on_samples(self._marks >= 0), lows.min(axis=0)
        bearing = np.maximum(np.exp(-np.square((lows - low) / CLEARANCE / 2)) * ~lifted, planted)
        grounded = planted.any(axis=0) | (bearing.max(axis=0) > 0.5)
        if not self._is_pinned:
            grounded &= planted.any(axis=0) | ~self._flights(lows, centre)
            weights = grounded * 1.0
            for _ in range(3):
                floor = smoothed(low, weights, DRIFT_WIDTH * self._second, 2)
                misses = np.abs(low - floor)
                weights = grounded / (1 + np.square(misses / (5 * np.percentile(misses, 25) + 1e-4)))
            return floor, bearing * grounded
        # Under a pinned root the feet show all of the body's rise and fall, except in flight.
        lift = self._ballistic(centre - smoothed(low, grounded * 1.0, self._width, 2)) * ~planted.any(axis=0)
        return smoothed(low - lift, grounded * 1.0, self._width, 2), bearing * (grounded & (lift < CLEARANCE))

    def _flights(self, lows: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Where the lowest point rises and comes down faster than any drift, and the body falls with it."""
        second = round(self._second)
        parabola = -FALLING * self._gravity / 2 * np.arange(-second, second + 1) ** 2
        low, lowest = lows.min(axis=0), np.pad(lows.argmin(axis=0), 1, mode="edge")
        clearance = low - grey_opening(low, structure=parabola, mode="nearest")
        flying, falling = clearance > CLEARANCE / 20, -self._acceleration(centre)
        for start, stop in stretches(flying):
            # Jitter can lift the feet a little, so in a low hop the body has to fall throughout.
            height, fall = clearance[start:stop].max(), falling[start:stop]
            falls = (fall.max() if height > STRIDE / 4 else fall.mean()) > FALLING
            # A run that was keyed by hand need not fall, but it lands on another foot.
            runs = lowest[start] != lowest[stop + 1]
            flying[start:stop] = height > CLEARANCE / 2 if runs else height > CLEARANCE and falls
        # A foot leaves the floor gently, so the samples beside a flight are in doubt.
        return binary_dilation(flying)

    def _ballistic(self, heights: np.ndarray) -> np.ndarray:
        """How far a body is above the heights at which it would stand. It cannot fall faster than freely."""
        thrown, lift = (heights.tolist(), heights[::-1].tolist()), np.zeros(len(heights))
        for path in thrown:
            for sample in range(2, len(path)):
                path[sample] = max(path[sample], 2 * path[sample - 1] - path[sample - 2] - self._gravity)
        # Where it flies both on from a take-off and back from a landing, a parabola joins the two.
        forward, backward = thrown[0] > heights, thrown[1][::-1] > heights
        take_offs, landings = stretches(forward)[:, 0], stretches(backward)[:, 1]
        for sample, _ in stretches(forward & backward):
            start = take_offs[take_offs.searchsorted(sample, "right") - 1]
            stop = landings[landings.searchsorted(sample, "right")]
            steps = np.arange(1, stop - start + 1)
            arc = np.interp(steps, [0, len(steps) + 1], heights[[start - 1, stop]])
            arc += self._gravity / 2 * steps * steps[::-1] - heights[start:stop]
            lift[start:stop] = np.maximum(lift[start:stop], arc)
        return lift

    def _travel(
        self, paths: np.ndarray, centre: np.ndarray, floor: np.ndarray, bearing: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """The level shift (3, samples) that stills the bearing points, and whether the body wobbles."""
        points = np.concatenate([leg.sole for leg in self._legs])
        # A foot grips as hard as it is pressed down.
        bearing = bearing * np.clip(1 + self._acceleration(centre[UP] - floor), 0, 2) ** 2
        bearing = bearing.repeat([len(leg.sole) for leg in self._legs], axis=0)
        weights = bearing = np.minimum(bearing[:, 1:], bearing[:, :-1]) + 1e-12
        own = np.diff(centre[:UP])
        implied, rising = own - np.diff(paths[points, :UP]), np.diff(paths[points, UP] - floor)
        for _ in range(5):
            mean = np.einsum("pf,pkf->kf", weights, implied) / weights.sum(axis=0)
            velocity = smoothed(mean, weights.max(axis=0), self._width, 1)
            slips = np.square(implied - velocity).sum(axis=1) + np.square(rising)
            weights = bearing / (1 + slips / (SLIPPING / self._second) ** 2)
        captured = smoothed(own, weights.max(axis=0), self._width, 1)
        before, after = (np.median(np.hypot(*np.diff(each))) for each in (captured, velocity))
        wobbles = bool(before > max(after / EXPLAINED, LEAST_WOBBLE * self._gravity))
        return np.pad((velocity - own).cumsum(axis=1), ((0, 1), (1, 0))), wobbles

    def levelling(self, rebuild_travel: bool) -> np.ndarray:
        """The turn that makes the floor level. A tilt hides the contacts, so the fit is repeated."""
        turn = np.eye(3)
        for reach in (15, 8, 4, 4):
            signs = self._signs_of_tilt(turn, reach * CLEARANCE, rebuild_travel)
            rows, rises = map(np.concatenate, zip(*signs, strict=True))
            slope = np.linalg.lstsq(rows, rises, rcond=None)[0]
            turn = Rotation.align_vectors([0, 0, 1], [*-slope, 1])[0].as_matrix() @ turn
        is_sure = np.linalg.norm(rows @ turn[:UP, UP]) > SIGNIFICANT[not self._feet.is_capture]
        return turn if is_sure and np.linalg.norm(slope) < BALANCE_ERROR else np.eye(3)

    def _signs_of_tilt(
        self, turn: np.ndarray, reach: float, rebuild_travel: bool
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs (n, 2) and the floor's rises (n,) over them after a turn, in standard errors.

        The body balances on the limbs that are within `reach` of the lowest.
        """
        paths, centre = turn @ self._paths, turn @ self._centre
        soles = np.array([paths[leg.sole[:2]].mean(axis=0) for leg in self._legs])
        soles[:, UP] = lows = self._lows(turn)
        floor, bearing = self._floor(lows, centre[UP])
        yield np.eye(2) / CAMERA_ERROR, turn[:UP, UP] / CAMERA_ERROR

        # On average the ground pushes through the centre of mass, also in a run that leans into a turn.
        path = centre + self._travel(paths, centre, floor, bearing)[0]
        force = self._acceleration((path if rebuild_travel else centre) - np.outer([0, 0, 1], floor))
        shares = np.exp(-np.square((lows - lows.min(axis=0)) / reach)) * bearing.max(axis=0)
        arms = np.einsum("lf,lkf->kf", shares / (shares.sum(axis=0) + 1e-3), centre - soles)
        lean = ((1 + force[UP]) * arms[:UP] - arms[UP] * force[:UP]).sum(axis=1) / max(arms[UP].sum(), 1e-30)
        # That says less in fast motion, over wide feet, and in a short take.
        feet = [number for number, leg in enumerate(self._legs) if leg.is_foot]
        height = max(np.mean(centre[UP] - floor), CLEARANCE)
        spread = np.hstack(soles[feet or [0], :UP] - soles[feet or [0], :UP].mean(axis=0)) / height
        errors = [SPEED_ERROR * self._second * np.diff(path[:UP]), WIDTH_ERROR * spread * np.hypot(*spread)]
        least = BALANCE_ERROR**2 * (1 + (BRIEF * self._second / len(self._feet.samples)) ** 4)
        variance = least * np.eye(2) + sum(each @ each.T / each.shape[1] for each in errors)
        weight = np.linalg.inv(np.linalg.cholesky(variance))
        yield weight, weight @ -lean

        # The floor is level along the body's path.
        runs, rises = centre[:UP].T - centre[:UP].mean(axis=1), floor - floor.mean()
        ascent = np.linalg.norm(rises @ runs) / (np.square(runs).sum() + len(floor) * STRIDE**2)
        self.climbs = bool(ascent > max(STEEPEST, 2 * np.linalg.norm(lean)))
        weight = (not self.climbs) / (PATH_ERROR * np.sqrt(len(floor)))
        yield weight * runs, weight * rises

        # Two feet that stand together are at one height.
        for first, second in combinations(feet, 2):
            gap = soles[first] - soles[second]
            speed = np.linalg.norm(np.gradient(gap, axis=1), axis=0) * self._second / SLIPPING / 2
            bears = bearing[[first, second]].max(axis=0)
            together = bears / (1 + speed**4) / (1 + (gap[UP] / 3 / CLEARANCE) ** 2)
            weight = np.sqrt(together / (together.sum() / 4 + 0.1 * self._second)) / PAIR_ERROR
            yield (weight * gap[:UP]).T, weight * gap[UP]

        # A sole that is nearly as flat as at rest is flat. This keeps a body that really leans.
        for leg, bears in zip(self._legs, bearing, strict=True):
            if leg.is_foot and len(leg.sole) > 1 and bears.any():
                along = paths[leg.sole[1]] - paths[leg.sole[0]]
                along /= np.maximum(np.linalg.norm(along, axis=0), 1e-30)
                pitch = np.arctan2(along[UP], np.hypot(*along[:UP])) - leg.pitch
                weight = np.sqrt(bears / bearing.sum()) / SOLE_ERROR / (1 + (pitch / SOLE_ERROR / 2) ** 2)
                yield (weight * along[:UP]).T, weight * pitch


def root_nodes(body: Body) -> list[int]:
    """What moves the whole body: the hips, or the bones without a parent where constraints pose the limbs."""
    nodes, constrained = body.rig.nodes, body.rig.constrained
    armature = nodes[body.nodes[0]].armature
    tops = [index for index, node in enumerate(nodes) if node.parent == node.armature == armature]
    if constrained is not None and constrained[body.nodes].any():
        return [index for index in tops if not constrained[index]]
    trunk = armature + np.flatnonzero(descendants(nodes)[armature:, body.nodes].all(axis=1))
    free = [index for index in trunk if not nodes[index].connected]
    locations = {index: body.take.values[nodes[index].transform.location.keyed] for index in free}
    moving = [index for index in free if varies(locations[index])]
    keyed = [index for index in free if len(locations[index]) and index != armature]
    return moving[-1:] or keyed[-1:] or tops


def moved(feet: FootPaths, maps: np.ndarray) -> Take:
    """The take with its body moved by maps of the world (3, 4, samples), as far as its roots have curves."""
    body, take = feet.body, feet.body.take
    posed, samples = body.posed(take.values), np.arange(len(take.times))
    maps = make_interp_spline(feet.times, maps, k=1, axis=-1)(take.times)
    played, turns = posed.as_played(take.values, samples), np.abs(maps[:, :3, 0] - np.eye(3)).max() > FLAT
    wanted = played.copy()
    for index in root_nodes(body):
        carry(body.rig.nodes[index], wanted, posed.source_worlds.row(index, samples), maps, turns=turns)
    changes = (wanted - played) * editable_samples(take, np.arange(len(played)))
    return replace(take, values=(take.values + changes).astype(take.values.dtype))
