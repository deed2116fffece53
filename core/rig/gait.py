"""Find where feet are meant to be planted, also while they slide, with the pace and the ground's velocity.

A foot is on the ground while it moves much more slowly over the ground than it does under its hip, which
holds in a walk and a run at any frame rate.
Contacts are on the steps from one sample to the next, and lengths are in units of the rig's size. All numbers
are empirical, on CMU takes at 30 and 120 fps, on game cycles and on generated gaits.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, minimum_filter1d

from ..base.arrays import stretches
from .legs import GROUND_HEIGHT, UP, Body, Leg

# A foot may be planted below this share of its speed under the hip, of the pace, or of the size in a second.
SLIDE_SHARE, PACE_SHARE, CREEP = 0.45, 0.12, 0.05
# A point stands still below this share of the pace, and that share of the size in a second.
STILL_SHARE, STILL_SPEED = 0.13, 0.08
# SLIDE_SHARE is larger for a foot that is as low as it gets within this many time scales.
LEVEL_SLIDE_SHARE, LEVEL_REACH = 0.8, 25
# A contact begins and ends where the foot, less its usual slide, is slower than this share of the pace.
EDGE_SHARE = 0.06
# Or slower than this many times its median, as in keys by hand, unless it rises or sinks at that share.
EDGE_SPREAD, LIFT_SHARE = 3.0, 0.15
# The ball of the foot is the pivot, unless another point is stiller by EDGE_SHARE or by this many times
# its own speed.
BALL_PREFERENCE = 3.0
# This many times the jitter of the foot's velocity is added to the first of those.
JITTER_MARGIN = 2.0
# Above the ground, a hand is planted only while its shoulder moves this many times as fast, for that many
# time scales.
GRIP_CONTRAST, GRIP_TIME = 4, 8
# A twitch that leaves the foot within this distance does not end a contact.
TWITCH = 0.025
# How far a foot on the ground may be above the lowest limb, and the least lift of a step.
FLOOR_MARGIN, LEAST_LIFT = 0.025, 0.012
# A foot skids if it goes this far along the ground at speed, or that far in one contact.
SKID, LONGEST_SLIDE = 0.06, 0.25
# It also skids if it goes this far, and that many times as far as in the take's median contact.
UNUSUAL_SLIDE, SLIDE_CONTRAST = 0.1, 3.0
# The time scales at each end of a chosen range in which the foot is not held.
EASING = 5
# The pace is this percentile of the feet's speeds under their hips. The time in which it covers this share of
# the rig's size is the time scale, within these numbers of samples.
PACE_PERCENTILE, PACE_STRETCH, TIME_SCALES = 90, 0.05, (1.0, 8.0)
# Velocities are smoothed until their noise is this share of the pace.
NOISE_SHARE = 0.03
# On the spot, the body travels at less than this share of the speed at which the ground passes under it,
# and the lowest foot goes the ground's way at more than that share of its speed, three times out of four.
SPOT_TRAVEL, SPOT_FOLLOWING = 0.25, 0.3


class LegContacts(NamedTuple):
    """What one leg does on each step."""

    planted: np.ndarray
    skids: np.ndarray
    pivots: np.ndarray  # the point that stands, where the foot is planted

    def slips(self, positions: np.ndarray) -> np.ndarray:
        """How far (3, steps) the pivot moves on each step, given positions over the ground."""
        steps = np.arange(len(self.pivots))
        return (positions[self.pivots, :, steps + 1] - positions[self.pivots, :, steps]).T


class ContactSearch:
    def __init__(self, body: Body, times: np.ndarray, positions: np.ndarray) -> None:
        """From the body's positions (points, 3, samples), with Z up."""
        self._legs, self._times, positions, fps = body.legs, times, positions / body.size, body.take.fps
        feet = [leg for leg in body.legs if leg.is_foot] or body.legs
        raw, self._step = np.diff(positions) / np.diff(times), float(np.median(np.diff(times)))
        rough = gaussian_filter1d(raw, 1, mode="nearest")
        swings = [np.linalg.norm(rough[leg.sole] - rough[leg.joints[0]], axis=1) for leg in feet]
        self._pace = pace = float(np.percentile(np.concatenate(swings), PACE_PERCENTILE))
        self._creep = CREEP / fps if fps else 0.0
        self.time_scale = scale = float(np.clip(PACE_STRETCH / max(pace * self._step, 1e-30), *TIME_SCALES))
        width = _smoothing_for_noise(positions[np.concatenate([leg.sole for leg in feet])], pace * self._step)
        velocities = gaussian_filter1d(raw, np.clip(width, scale / 3, scale), mode="nearest")
        self.still = np.linalg.norm(velocities, axis=1) <= min(STILL_SHARE * pace, STILL_SPEED / (fps or 1))
        # From here on, positions and velocities are those over the ground.
        self._ground = ground = _ground_velocity(times, positions, velocities, feet)
        self._positions, self._velocities = positions - ground[:, None] * times, velocities - ground[:, None]
        self._floor = self._positions[np.concatenate([leg.sole for leg in body.legs]), UP].min(axis=0)

    def contacts(self, marks: np.ndarray) -> list[LegContacts]:
        """`marks` (legs, steps) add a contact where they are positive, and remove one where negative."""
        by_leg = {leg: self._contacts_of(leg) for leg in self._legs}
        # Captured hands slide much more than feet, so each is compared with its own kind.
        for are_feet in (True, False):
            self._mark_long_slides([contact for leg, contact in by_leg.items() if leg.is_foot == are_feet])
        for (leg, contact), marked in zip(by_leg.items(), marks, strict=True):
            contact.planted[marked != 0], contact.skids[marked != 0] = marked[marked != 0] > 0, False
            for start, stop in stretches(marked > 0):
                contact.pivots[start:stop] = self._pivots(leg, start, stop)[0]
        return list(by_leg.values())

    def ground(self, by_leg: list[LegContacts]) -> np.ndarray:
        """Its velocity, if the take is on the spot. The mean over the contacts leaves the least to mend."""
        slips = np.hstack([contact.slips(self._positions)[:, contact.planted] for contact in by_leg])
        duration = sum(np.diff(self._times)[contact.planted].sum() for contact in by_leg)
        return self._ground + (self._ground != 0) * slips.sum(axis=1) / (duration or 1)

    def with_room_to_ease(self, chosen: np.ndarray) -> np.ndarray:
        """The keys at the ends of a chosen range stay, so a foot needs time to get from them and back."""
        inner = chosen.copy()
        for start, stop in stretches(chosen):
            room = min(round(EASING * self.time_scale), (stop - start) // 4)
            inner[start : start + room * (start > 0)] = False
            inner[stop - room * (stop < len(inner)) : stop] = False
        return inner

    def _contacts_of(self, leg: Leg) -> LegContacts:
        planted, shortest = self._slow(leg), max(2, self.time_scale)
        contact = LegContacts(planted, np.zeros_like(planted), np.full(len(planted), leg.sole[-1]))
        for start, stop in stretches(planted):
            is_long = stop - start >= shortest or start == 0 or stop == len(planted)
            planted[start:stop] = is_long and self._is_supported(leg, start, stop)
        self._join(leg, planted, contact.skids)
        for start, stop in stretches(planted):
            contact.pivots[start:stop], velocities = self._pivots(leg, start, stop)
            planted[start:stop] = self._settled(velocities, 1.5 * shortest)
        slips = contact.slips(self._positions)
        for start, stop in stretches(planted):
            # Smoothed velocities blur a contact's ends. With little noise, they can be told exactly.
            speeds = np.linalg.norm(slips[:, start:stop].T - np.median(slips[:, start:stop], axis=1), axis=1)
            calm = np.flatnonzero(speeds <= EDGE_SPREAD * np.median(speeds) + 1e-4)
            planted[start : start + min(calm[0], round(shortest))] = False
            planted[max(start + calm[-1] + 1, stop - round(shortest)) : stop] = False
        return contact

    def _mark_long_slides(self, by_leg: list[LegContacts]) -> None:
        """In place. A contact is a skid if it slides very far, or fast and much further than the others."""
        found = []
        for contact in by_leg:
            slips = contact.slips(self._positions)
            for start, stop in stretches(contact.planted):
                found.append((contact, start, stop, excursion(slips[:, start:stop])))
        usual = np.median([slide for *_, slide in found] or 0)
        for contact, start, stop, slide in found:
            creep = 2 * self._creep * self._step * (stop - start)
            if slide > min(LONGEST_SLIDE, max(UNUSUAL_SLIDE, SLIDE_CONTRAST * usual, creep)):
                contact.planted[start:stop], contact.skids[start:stop] = False, True

    def _low(self, leg: Leg, start: int = 0, stop: int | None = None) -> np.ndarray:
        """Which points of a foot (points, steps) are low enough to stand on. An elbow is not."""
        heights = self._positions[leg.sole, UP, :-1][:, start:stop]
        return heights - heights.min(axis=0) < GROUND_HEIGHT

    def _slow(self, leg: Leg) -> np.ndarray:
        velocities = self._velocities[leg.sole]
        swing = np.linalg.norm(velocities - self._velocities[leg.joints[0]], axis=1)
        heights = self._positions[leg.sole, UP, :-1]
        is_down = heights < minimum_filter1d(heights, int(LEVEL_REACH * self.time_scale)) + LEAST_LIFT
        share = np.where(is_down & leg.is_foot, LEVEL_SLIDE_SHARE, SLIDE_SHARE)
        limit = np.maximum(share * swing, max(PACE_SHARE * self._pace, self._creep))
        return ((np.linalg.norm(velocities, axis=1) <= limit) & self._low(leg)).any(axis=0)

    def _is_supported(self, leg: Leg, start: int, stop: int) -> bool:
        """It is the lowest limb at some time, a hand that grips, or a foot that comes down onto a step."""
        inside = self._positions[leg.sole, UP, start : stop + 1].min(axis=0)
        margin = FLOOR_MARGIN if leg.is_foot else GROUND_HEIGHT / 2
        if (inside - self._floor[start : stop + 1]).min() < margin:
            return True
        if not leg.is_foot:
            speeds = np.linalg.norm(self._velocities[[leg.sole[0], leg.joints[0]], :, start:stop], axis=1)
            return bool((GRIP_CONTRAST * speeds[0] < speeds[1]).sum() > GRIP_TIME * self.time_scale)
        first = max(0, 2 * start - stop)
        heights = self._positions[leg.sole, UP, first : 2 * stop - start + 1].mean(axis=0)
        before, during, after = np.split(heights, [start - first, stop + 1 - first])
        level, sides = np.median(during), (before, after)
        return all(not len(side) or side.max() > level + LEAST_LIFT / 2 for side in sides)

    def _join(self, leg: Leg, planted: np.ndarray, skids: np.ndarray) -> None:
        """In place. Where a foot moves and is not lifted, it stays planted or it skids."""
        count = len(planted)
        for start, stop in stretches(~planted):
            paths = self._positions[leg.sole, :, start : stop + 1]
            # At an end of the take, nothing tells that the foot is on the ground there.
            levels = paths[:, UP, [0 if start else -1, -1 if stop < count else 0]].min(axis=1)
            lift = (paths[:, UP].max(axis=1) - levels).min()
            distance = np.linalg.norm(paths - paths[..., :1], axis=1).max(axis=1).min()
            is_inside = start > 0 and stop < count
            is_down = (paths[:, UP].min(axis=0) - self._floor[start : stop + 1]).max() < FLOOR_MARGIN
            if lift < LEAST_LIFT and (is_inside or is_down) and distance <= SKID:
                planted[start:stop] = leg.is_foot or is_inside
            elif leg.is_foot:
                skids[start:stop] = self._skids(leg, start, stop)

    def _skids(self, leg: Leg, start: int, stop: int) -> np.ndarray:
        """The steps between two contacts on which a foot glides at the height of one of them."""
        found = np.zeros(stop - start, bool)
        paths, count = self._positions[leg.sole, :, start : stop + 1], self._velocities.shape[-1]
        ends = [end for end, is_contact in ((0, start > 0), (-1, stop < count)) if is_contact]
        levels = paths[:, UP, ends] if ends else paths[:, UP].min(axis=1, keepdims=True)
        level = (np.abs(paths[:, UP, None] - levels[..., None]) < LEAST_LIFT / 2).all(axis=0)
        gliding = level.any(axis=0)
        for first, last in stretches(gliding[1:] & gliding[:-1]):
            distance = np.linalg.norm(paths[..., last] - paths[..., first], axis=1).min()
            hip = np.diff(self._positions[leg.joints[0]][:, [start + first, start + last]])
            # A foot that outruns its hip is in a low swing.
            found[first:last] = SKID < distance < 1.5 * np.linalg.norm(hip) and last - first > 2
        return found

    def _pivots(self, leg: Leg, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """The point that stands on each step of a contact, and its velocity less the usual slide."""
        velocities, steps = self._velocities[leg.sole, :, start:stop], np.arange(stop - start)
        # The ball is the first point after the ankle.
        is_ball = (np.arange(len(leg.sole)) == 1)[:, None]
        barred = np.where(self._low(leg, start, stop), 0, np.inf)
        # Jitter must not move the pivot from point to point, or the foot would wander.
        jitter = np.median(np.linalg.norm(np.diff(velocities), axis=1)) if len(steps) > 1 else 0
        slide = np.zeros((3, 1))
        for _ in range(2):
            speeds = np.hypot(np.linalg.norm(velocities - slide, axis=1), jitter / 2)
            handicap = np.minimum(BALL_PREFERENCE * speeds, EDGE_SHARE * self._pace + JITTER_MARGIN * jitter)
            chosen = (speeds + handicap * ~is_ball + barred).argmin(axis=0)
            slide[:UP, 0] = np.median(velocities[chosen, :UP, steps], axis=0)
        return np.array(leg.sole)[chosen], velocities[chosen, :, steps].T - slide

    def _settled(self, velocities: np.ndarray, shortest: float) -> np.ndarray:
        """The steps of a contact on which the foot is not still landing, lifting off or being moved."""
        speeds = np.linalg.norm(velocities, axis=0)
        still = speeds <= max(EDGE_SHARE * self._pace, self._creep, EDGE_SPREAD * np.median(speeds))
        still &= np.abs(velocities[UP]) <= max(LIFT_SHARE * self._pace, self._creep)
        found = stretches(still)
        long = [(start, stop) for start, stop in found if stop - start >= min(shortest, np.diff(found).max())]
        settled = np.zeros_like(still)
        for start, stop in long:
            settled[start:stop] = True
        for (_, start), (stop, _) in pairwise(long):
            path = velocities[:, start:stop].cumsum(axis=1) * self._step
            is_level = np.abs(path[UP]).max() < LEAST_LIFT / 4
            settled[start:stop] = np.linalg.norm(path[:, -1]) < (SKID if is_level else TWITCH)
        return settled


def excursion(slips: np.ndarray) -> float:
    """The furthest that some steps (3, steps) lead from their start."""
    return float(np.linalg.norm(slips.cumsum(axis=1), axis=0).max(initial=0))


def _smoothing_for_noise(paths: np.ndarray, stride: float) -> float:
    """The width of the Gaussian that leaves NOISE_SHARE of `stride` in the steps of some noisy paths."""
    if paths.shape[-1] < 5 or not stride:
        return 0.0
    # Fourth differences multiply white noise by the root of 70. Their lower quartile ignores real motion.
    noise = np.percentile(np.linalg.norm(np.diff(paths, 4), axis=1), 25) / np.sqrt(70)
    return float((0.376 * noise / (NOISE_SHARE * stride)) ** (2 / 3))


def _ground_velocity(
    times: np.ndarray, positions: np.ndarray, velocities: np.ndarray, feet: list[Leg]
) -> np.ndarray:
    """That of the feet while each is low, if it is steady while the body stays where it is."""
    lows = []
    for leg in feet:
        heights = positions[leg.sole, UP, 1:] + positions[leg.sole, UP, :-1]
        lowest = heights.min(axis=0)
        # In a run, a foot is in the air for three quarters of the time.
        steps = np.flatnonzero(lowest <= np.percentile(lowest, 20) + 1e-3)
        lows.append(velocities[np.array(leg.sole)[heights.argmin(axis=0)[steps]], :, steps])
    found = np.concatenate(lows)
    ground = np.median(found, axis=0)
    ground[UP] *= abs(ground[UP]) > SPOT_TRAVEL * np.linalg.norm(ground)
    speed, duration = np.linalg.norm(ground), np.ptp(times)
    hips = positions[[leg.joints[0] for leg in feet]].mean(axis=0)
    stays = np.linalg.norm(hips[:, -1] - hips[:, 0]) < SPOT_TRAVEL * speed * duration
    is_steady = np.percentile(found @ ground, 25) > SPOT_FOLLOWING * speed**2
    return ground if stays and is_steady and speed * duration > LONGEST_SLIDE else np.zeros(3)
