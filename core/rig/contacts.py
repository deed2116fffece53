"""The contacts of a take: which way is up, what the feet stand on, and how far they slide."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.ndimage import binary_dilation

from ..base.arrays import on_samples, stretches
from ..base.report import Contact, Slides
from ..signal.reference import Timeline, even_samples, following_sample
from . import affine
from .gait import ContactSearch, LegContacts, excursion
from .legs import UP, Body
from .nodes import NO_NODE

FEWEST_SAMPLES = 4
SHORTEST_CAPTURE = 1.5  # in seconds
# A foot is held if it slides by less than this share of the rig's size.
HELD = 0.01
# A take is a closed cycle if its last pose is its first within this share of the rig's size.
SAME_POSE = 1e-4
# A cycle that does not repeat its first pose has at most this many samples, and its limbs move by that share
# of the size. In a long or quiet take, the ends can meet by chance.
LONGEST_CYCLE, LEAST_SWING = 150, 0.05


@dataclass(frozen=True, eq=False)
class FootPaths:
    """Where the limbs of a take are."""

    body: Body
    samples: np.ndarray  # of the take, evenly spaced. A cycle that does not repeat its first ends on that.
    times: np.ndarray
    positions: np.ndarray  # (points, 3, samples), in the world
    to_ground: np.ndarray  # (3, 4, samples): to the space in which the ground is at rest and Z is up
    closed: bool  # the last sample is the first of the next cycle

    @property
    def is_capture(self) -> bool:
        """A cycle or a short clip was probably keyed as it is meant."""
        return not self.closed and np.ptp(self.times) > SHORTEST_CAPTURE * self.body.take.fps

    def locate(self, values: np.ndarray) -> np.ndarray:
        positions = self.body.locate(self.body.posed(values), self.samples)
        if not self.samples[-1]:
            positions[..., -1] += self.positions[..., -1] - self.positions[..., 0]
        return positions

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.times, self.closed)

    @cached_property
    def marks(self) -> np.ndarray:
        """(legs, steps): 1 where the animator says that a foot is planted, -1 where not, and else 0."""
        found = np.zeros((len(self.body.legs), len(self.samples) - 1), np.int8)
        for (own, leg), mark in product(zip(found, self.body.legs, strict=True), self.body.take.marks):
            if (mark.owner, mark.bone) == (leg.place.owner, leg.place.bone):
                inside = (self.times >= mark.start) & (self.times <= mark.end)
                own[inside[1:] & inside[:-1] & (mark.kind == "CONTACT")] = 1
                own[(inside[1:] | inside[:-1]) & (mark.kind == "NO_CONTACT")] = -1
        return found

    def search(self, positions: np.ndarray, chosen: list[np.ndarray] | None = None) -> "FootContacts":
        """The contacts at these positions. With `chosen`, each leg is planted on those steps instead."""
        body, line = self.body, self.timeline
        search = ContactSearch(body, line.times, line.extend(affine.apply(self.to_ground, positions)))
        marks = line.tile(self.marks)
        if chosen:
            is_chosen = [search.with_room_to_ease(line.tile(steps)) for steps in chosen]
            marks = np.where(marks, marks, np.where(is_chosen, 1, -1))
        found = search.contacts(marks)
        by_leg = [LegContacts(*map(line.crop, contact)) for contact in found]
        # A body that drifts away on feet that never lift has no cycle.
        drifts = np.abs(positions[..., -1] - positions[..., 0]).max() > SAME_POSE * body.size
        is_dragged = drifts and self.samples[-1] and any(leg.planted.all() for leg in by_leg)
        paths = body, self.samples, self.times, positions, self.to_ground, self.closed and not is_dragged
        ground, still = search.ground(found) * body.size, line.crop(search.still)
        return FootContacts(*paths, by_leg, ground, search.time_scale, still, is_complete=not chosen)


@dataclass(frozen=True, eq=False)
class FootContacts(FootPaths):
    """Where the feet of a take stand."""

    by_leg: list[LegContacts]
    ground: np.ndarray  # (3,): the ground's velocity per frame, which is zero except on the spot
    time_scale: float  # of the gait, in samples
    still: np.ndarray  # (points, steps): which points hardly move in the world
    is_complete: bool  # these are all contacts that the search finds

    @property
    def planted(self) -> np.ndarray:
        """The steps on which any foot is."""
        return np.any([leg.planted for leg in self.by_leg], axis=0)

    def over_ground(self, positions: np.ndarray) -> np.ndarray:
        return affine.apply(self.to_ground, positions) - self.ground[:, None] * self.times

    def contacts(self, positions: np.ndarray) -> list[Contact]:
        """With how far each slides along the ground at these positions."""
        found, times, last = [], self.times.tolist(), int(self.samples.argmax())
        paths, held = self.over_ground(positions), HELD * self.body.size
        for leg, contact in zip(self.body.legs, self.by_leg, strict=True):
            slips, ankle = contact.slips(paths), positions[2 * self.body.nodes.index(leg.foot)]
            for mask, is_skid in ((contact.planted, False), (contact.skids, True)):
                for start, stop in stretches(mask[:last]):
                    slide = excursion(slips[:UP, start:stop])
                    travel = float(np.linalg.norm(ankle[:, stop] - ankle[:, start]))
                    found.append(Contact(leg.place, times[start], times[stop], slide, is_skid, held, travel))
        return found

    def largest_slide(self, positions: np.ndarray) -> float:
        return max((found.slide for found in self.contacts(positions) if not found.is_skid), default=0.0)

    def drift(self, before: np.ndarray, after: np.ndarray) -> float:
        """The furthest that a planted point is from where it was."""
        moved, steps = np.linalg.norm(after - before, axis=1), np.arange(len(self.samples) - 1)
        return max(float(moved[leg.pivots, steps].max(where=leg.planted, initial=0)) for leg in self.by_leg)

    def measure(self, before: np.ndarray, after: np.ndarray) -> tuple[Slides | None, list[Contact]]:
        """From two sets of values for the take."""
        positions = self.locate(before), self.locate(after)
        pairs = zip(*map(self.contacts, positions), strict=True)
        found = [replace(new, slide_before=old.slide) for old, new in pairs]
        if all(contact.is_skid for contact in found):
            return None, found
        # The result is searched again, as the next job will search it.
        result = self.search(positions[1]) if self.is_complete else self
        slides = self.largest_slide(positions[0]), result.largest_slide(positions[1])
        return Slides(*slides, self.drift(*positions)), found

    def standing_points(self, *, in_world: bool = False) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The node and the end of each point, and the samples of the take on which a foot stands on it.

        With `in_world`, those are all points of a planted foot that stand still, and not only its pivot.
        """
        body, points = self.body, np.arange(len(self.positions))
        planted = np.zeros((len(points), len(body.take.times)), bool)
        for leg, contact in zip(body.legs, self.by_leg, strict=True):
            # A heel stands before the foot has settled, and a toe after it has begun to lift.
            near = binary_dilation(contact.planted, iterations=round(2 * self.time_scale))
            for point in points[np.isin(body.nodes, leg.nodes[leg.nodes.index(leg.foot) :]).repeat(2)]:
                steps = near & self.still[point] if in_world else contact.planted & (contact.pivots == point)
                planted[point] = np.interp(body.take.times, self.times, on_samples(steps)) == 1
        return np.array(body.nodes)[points // 2], points % 2, planted


def find_paths(body: Body) -> FootPaths | None:
    """None if the rig has no legs, or the take is too short to tell a contact."""
    samples = even_samples(body.take)
    if not body.legs or len(samples) < FEWEST_SAMPLES:
        return None
    times, positions = body.take.times[samples], body.locate(body.posed(body.take.values), samples)
    to_ground = _ground_space(body, samples, positions)
    poses = positions - positions.mean(axis=0)
    closed = bool(np.abs(poses[..., -1] - poses[..., 0]).max() < SAME_POSE * body.size)
    swings = np.ptp(poses, axis=-1).max() > LEAST_SWING * body.size
    closed &= swings or np.abs(positions[..., -1] - positions[..., 0]).max() < SAME_POSE * body.size
    may_be_cycle = swings and not closed and len(samples) <= LONGEST_CYCLE
    if may_be_cycle and following_sample(np.vstack(poses)) is not None:
        centre = positions.mean(axis=0)
        lap = centre[:, -1] - centre[:, 0] + np.diff(centre)[:, [0, -1]].mean(axis=1)
        lap *= np.abs(lap) > HELD * body.size
        samples, times, closed = np.append(samples, 0), np.append(times, 2 * times[-1] - times[-2]), True
        positions = np.dstack([positions, positions[..., 0] + lap])
        to_ground = np.dstack([to_ground, 2 * to_ground[..., -1] - to_ground[..., -2]])
    return FootPaths(body, samples, times, positions, to_ground, closed)


def _ground_space(body: Body, samples: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """That of the rig's moving parent, if the feet are stiller there than in the world, as on a boat."""
    nodes, upright = body.rig.nodes, np.c_[body.upright, np.zeros(3)][..., None]
    spaces, armature = [upright.repeat(len(samples), axis=2)], nodes[body.nodes[0]].armature
    platform = nodes[armature].parent if len(nodes[armature].rows) else armature
    if nodes[armature].parent != NO_NODE:
        worlds = body.posed(body.take.values).source_worlds.row(platform, samples)
        spaces.append(affine.compose(affine.compose(upright, worlds[..., :1]), affine.invert(worlds)))
    soles = positions[np.concatenate([leg.sole for leg in body.legs])]
    slips = [np.linalg.norm(np.diff(affine.apply(space, soles)), axis=1).min(axis=0) for space in spaces]
    return spaces[int(np.median(slips, axis=1).argmin())]
