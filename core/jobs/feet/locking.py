"""Lock the feet of a take, and measure how far they slide."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import bsr_array, csr_array, diags_array, eye_array, kron
from scipy.sparse.linalg import splu

from ...base.arrays import stretches
from ...base.progress import Work, within
from ...base.report import Contact, Notes, Slides
from ...base.settings import CleanSettings
from ...base.take import Take
from ...rig.contacts import FEWEST_SAMPLES
from ...rig.gait import Gait, LegContacts, excursion, find_gait, on_samples
from ...rig.legs import Body, Leg
from ...rig.model import Rig
from ...rig.nodes import NO_NODE
from ...signal.timeline import even_samples
from .solve import FootSolver, FootTarget, choose_unknowns, controls_of, editable_samples

# Weights of squared lengths, with time in units of the gait's time scale. Empirical, on CMU takes.
# The slip of a planted foot; then the offset along each axis, its velocity and its acceleration.
SLIP, OFFSET, VELOCITY, ACCELERATION = 1e5, (0.01, 0.01, 0.2), 1.0, 3.0
# The offset of a foot that skids, and of one whose curves may not change.
SKIDDING, FIXED = 30.0, 1e10
# An offset along a straight leg, which only the hips can follow. It halves where the knee is this share of
# the rig's size from the line from hip to ankle.
REACH, STRAIGHT_KNEE = 1.0, 0.02
# A foot is held if it slides by less than this share of the rig's size.
HELD = 0.01
# Empirical: a point stands with the pivot while they part by less than this share of the size in a
# time scale.
FLAT_FOOT = 1e-3
# A take is a closed cycle if its last pose is its first within this share of the rig's size.
SAME_POSE = 1e-4
NO_LEGS = "no feet were locked (nothing in scope is a take of a rig with legs)"
NO_CONTACTS = "no feet were locked (no contact was found on the chosen frames, or no whole leg is chosen)"
SKIDS = "left sliding (it looks like a skid; to hold it, select its keys and set Slides to Whole Range)"
LOOSE = "still sliding (the leg cannot reach, the hips are not chosen, or there are too few keys)"


def find_offsets(
    leg: Leg,
    contact: LegContacts,
    positions: np.ndarray,
    slips: np.ndarray,
    editable: np.ndarray,
    time_scale: float,
    closed: bool,
) -> np.ndarray:
    """The least and smoothest offsets (3, samples) whose steps cancel the slips of a planted foot.

    `positions` (points, 3, samples) and `slips` (3, steps) are in units of the rig's size. The whole foot
    gets one offset, so it rolls and pivots as in the take. If `closed`, the last sample repeats the first.
    """
    count = len(editable)
    samples = np.arange(count)
    folding = csr_array((np.ones(count), (samples, samples % (count - closed))))
    velocity = csr_array(
        time_scale * (eye_array(count - 1, count, k=1) - eye_array(count - 1, count)) @ folding
    )
    acceleration = time_scale * (velocity[samples[1:] % (count - 1)] - velocity)[: count - 2 + closed]
    held = SLIP * contact.planted
    in_time = (
        velocity.T @ diags_array(held + VELOCITY) @ velocity + ACCELERATION * acceleration.T @ acceleration
    )

    pinning = SKIDDING * on_samples(contact.skids) + FIXED * ~editable
    blocks = np.diag(OFFSET) + pinning[:, None, None] * np.eye(3)
    if leg.knees:
        bends = [np.tensordot(leg.knee_mix(knee, positions), positions[list(knee)], 1) for knee in leg.knees]
        straightness = 1 / (1 + np.square(bends).sum(axis=(0, 1)) / STRAIGHT_KNEE**2)
        along = positions[leg.knees[-1][2]] - positions[leg.knees[0][0]]
        along /= np.maximum(np.linalg.norm(along, axis=0), 1e-9)
        blocks += np.einsum("f,if,jf->fij", REACH * straightness, along, along)
    unfolding = kron(folding, np.eye(3))
    in_space = unfolding.T @ bsr_array((blocks, samples, np.arange(count + 1))) @ unfolding

    loads = velocity.T @ (-time_scale * held * slips).T
    solved = splu((kron(in_time, eye_array(3)) + in_space).tocsc()).solve(loads.ravel())
    return (folding @ solved.reshape(-1, 3)).T


@dataclass(frozen=True, eq=False)
class FootContacts:
    """Where the feet of a take stand."""

    body: Body
    samples: np.ndarray  # of the take; evenly spaced
    positions: np.ndarray  # (points, 3, samples)
    gait: Gait
    closed: bool  # the last sample is the first of the next cycle

    @property
    def times(self) -> np.ndarray:
        return self.body.take.times[self.samples]

    def over_ground(self, positions: np.ndarray) -> np.ndarray:
        return positions - self.gait.ground[:, None] * self.times

    def locate(self, values: np.ndarray) -> np.ndarray:
        return self.body.locate(self.body.posed(values), self.samples)

    def contacts(self, positions: np.ndarray) -> list[Contact]:
        """With how far each slides at these positions."""
        found, times = [], self.times.tolist()
        paths, allowed = self.over_ground(positions), HELD * self.body.size
        for leg, contact in zip(self.body.legs, self.gait.legs, strict=True):
            slips, ankle = contact.slips(paths), positions[2 * self.body.nodes.index(leg.foot)]
            for mask, is_skid in ((contact.planted, False), (contact.skids, True)):
                for start, stop in stretches(mask):
                    slide, travel = (
                        excursion(slips[:, start:stop]),
                        np.linalg.norm(ankle[:, stop] - ankle[:, start]),
                    )
                    found.append(
                        Contact(leg.place, times[start], times[stop], slide, is_skid, allowed, float(travel))
                    )
        return found

    def standing_points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The node and the end of each point, and the samples of the take on which a foot stands on it."""
        points, times = np.arange(len(self.positions)), self.body.take.times
        planted = np.zeros((len(points), len(times)), bool)
        for leg, contact in zip(self.body.legs, self.gait.legs, strict=True):
            for point in leg.sole:
                standing = on_samples(contact.planted & (contact.pivots == point))
                planted[point] = np.interp(times, self.times, standing) == 1
        return np.array(self.body.nodes)[points // 2], points % 2, planted

    def measure(self, before: np.ndarray, after: np.ndarray) -> tuple[Slides | None, list[Contact]]:
        """From two sets of values for the take."""
        positions = self.locate(before), self.locate(after)
        contacts = [self.contacts(paths) for paths in positions]
        slides = [[contact.slide for contact in found if not contact.is_skid] for found in contacts]
        found = [replace(new, slide_before=old.slide) for old, new in zip(*contacts, strict=True)]
        return Slides(max(slides[0]), max(slides[1]), self.drift(*positions)) if slides[0] else None, found

    def drift(self, before: np.ndarray, after: np.ndarray) -> float:
        """The furthest that a planted point is from where it was."""
        moved, steps = np.linalg.norm(after - before, axis=1), np.arange(len(self.samples) - 1)
        by_leg = self.gait.legs
        return max(
            float(moved[contact.pivots, steps].max(where=contact.planted, initial=0)) for contact in by_leg
        )


@dataclass(frozen=True, eq=False)
class Grounded:
    take: Take
    feet: FootContacts | None = None


def ground_take(take: Take, rig: Rig | None, settings: CleanSettings) -> Work[Grounded]:
    feet = (
        find_foot_contacts(take, rig, whole_ranges=settings.contacts == "RANGE")
        if settings.lock_feet
        else None
    )
    return Grounded(*(yield from lock_feet(feet))) if feet else Grounded(take)


def find_foot_contacts(take: Take, rig: Rig | None, *, whole_ranges: bool = False) -> FootContacts | None:
    """The contacts of the legs whose curves may change, where they may. None if the rig has no legs.

    With `whole_ranges` those feet count as planted throughout, and so do hands if no foot may change.
    """
    # Feet are locked as they will play. A kept original would hide every change to its curves.
    take, samples = replace(take, originals={}), even_samples(take)
    if (
        not rig
        or not any(node.armature != NO_NODE for node in rig.nodes)
        or len(samples) < FEWEST_SAMPLES
        or not (body := Body(take, rig)).legs
    ):
        return None
    positions = body.locate(body.posed(take.values), samples)
    shift = positions[..., -1] - positions[..., 0]
    closed = bool(np.ptp(shift, axis=0).max() < SAME_POSE * body.size)
    forced = None
    if whole_ranges:
        chosen = _editable(body, samples)
        any_foot = any(leg.is_foot and mask.any() for leg, mask in zip(body.legs, chosen, strict=True))
        forced = [
            (mask[1:] | mask[:-1]) & (leg.is_foot or not any_foot)
            for leg, mask in zip(body.legs, chosen, strict=True)
        ]
    times, steps = take.times[samples], len(samples) - 1
    if not closed or forced:
        gait = find_gait(times, positions, body.legs, body.size, take.fps, forced)
        return FootContacts(body, samples, positions, gait, closed)
    # A contact can lie across the seam, so the cycles before and after are searched too.
    laps, sources = np.divmod(np.arange(-steps, 2 * steps + 1), steps)
    repeated = positions[..., sources] + shift[..., None] * laps
    gait = find_gait(times[sources] + np.ptp(times) * laps, repeated, body.legs, body.size, take.fps)
    by_leg = [LegContacts(*(mask[steps:-steps] for mask in vars(contact).values())) for contact in gait.legs]
    # A body that drifts away on feet that never lift has no cycle.
    closed = np.abs(shift).max() < SAME_POSE * body.size or not any(
        contact.planted.all() for contact in by_leg
    )
    return FootContacts(
        body, samples, positions, replace(gait, legs=by_leg, still=gait.still[:, steps:-steps]), bool(closed)
    )


def lock_feet(feet: FootContacts, tolerated: np.ndarray | None = None) -> Work[tuple[Take, FootContacts]]:
    """The take with its feet locked, and only the contacts that could be changed.

    The feet go on sliding as they do at the positions `tolerated`, if those are given.
    """
    body, gait = feet.body, feet.gait
    paths, targets, controls, by_leg = feet.over_ground(feet.positions), [], [], []
    excess = (paths if tolerated is None else feet.positions - tolerated) / body.size
    for leg, contact, editable in zip(body.legs, gait.legs, _editable(body, feet.samples), strict=True):
        chosen = editable[1:] | editable[:-1]
        by_leg.append(replace(contact, planted=contact.planted & chosen, skids=contact.skids & chosen))
        # A foot that may not change is still a target, so that the hips do not drag it along.
        if leg.is_foot or contact.planted.any():
            offsets = find_offsets(
                leg,
                by_leg[-1],
                paths / body.size,
                contact.slips(excess),
                editable,
                gait.time_scale,
                feet.closed,
            )
            rolling = np.linalg.norm(np.diff(paths[leg.sole]) - contact.slips(paths), axis=1)
            down = (contact.planted | contact.skids) & (rolling < FLAT_FOOT * body.size / gait.time_scale)
            standing = np.array([on_samples(steps) for steps in down])
            targets.append(FootTarget(leg, offsets * body.size, standing))
            controls += controls_of(body, leg) if editable.any() else []
    feet = replace(feet, gait=replace(gait, legs=by_leg))
    if not any(contact.planted.any() for contact in by_leg):
        return body.take, feet
    unknowns = choose_unknowns(body, controls)
    solver = FootSolver(body, feet.samples, feet.positions, unknowns, targets, gait.time_scale, feet.closed)
    values = yield from within(solver.solve(), 0, 1)
    return replace(body.take, values=values), feet


def _editable(body: Body, samples: np.ndarray) -> list[np.ndarray]:
    """For each leg, the samples on which one of its curves above the foot may change."""
    found: list[np.ndarray] = []
    for leg in body.legs:
        foot = [body.rig.nodes[node].transform.rotation for node in leg.nodes[leg.nodes.index(leg.foot) :]]
        controls = [prop for prop in controls_of(body, leg) if prop not in foot]
        rows = np.array([row for prop in controls for row in prop.keyed], np.intp)
        found.append(editable_samples(body.take, rows)[:, samples].sum(axis=0) > 0)
    return found


def describe_grounding(groundings: list[Grounded], settings: CleanSettings, notes: Notes) -> None:
    if not settings.lock_feet:
        return
    all_feet = [grounded.feet for grounded in groundings if grounded.feet]
    contacts = [contact for feet in all_feet for contact in feet.contacts(feet.positions)]
    counts = Counter(str(contact.place) for contact in contacts if not contact.is_skid)
    if counts:
        total, names = counts.total(), ", ".join(f"{count:,} of {name}" for name, count in counts.items())
        notes.remarks.append(f"Locked {total:,} contact{'s' * (total != 1)}: {names}")
    else:
        notes.add(NO_CONTACTS if all_feet else NO_LEGS)
    if any(feet.gait.ground.any() for feet in all_feet):
        notes.remarks.append("The take is on the spot, so planted feet move with the ground")
    for skid in (contact for contact in contacts if contact.is_skid):
        notes.add(SKIDS, str(skid), size=skid.slide)


def describe_loose(contacts: list[Contact], notes: Notes) -> None:
    for contact in contacts:
        if not contact.is_skid and not contact.is_held:
            notes.add(LOOSE, str(contact), size=contact.slide)
