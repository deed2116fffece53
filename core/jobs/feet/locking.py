"""Ground a take: stand it on the floor, give it its travel, and lock its feet.

Each foot gets the least and smoothest offset that cancels its slip in every contact, from one sparse
least-squares system. `solve.py` then poses the legs to follow.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.sparse import bsr_array, csr_array, diags_array, eye_array, kron
from scipy.sparse.linalg import splu

from ...base.arrays import on_samples, stretches
from ...base.progress import Work
from ...base.report import Notes
from ...base.settings import CleanSettings
from ...base.take import Take
from ...rig import affine
from ...rig.contacts import HELD, FootContacts, FootPaths, find_paths
from ...rig.gait import LegContacts, excursion
from ...rig.legs import UP, Body, Leg, with_one_player
from ...rig.model import Rig
from .floor import Support, moved
from .solve import FootSolver, FootTarget, controls_of, editable_samples

# Weights of squared lengths, with time in units of the gait's time scale. Empirical, on CMU takes.
# The slip of a planted foot; then the offset along each axis, its velocity and its acceleration.
SLIP, OFFSET, VELOCITY, ACCELERATION = 1e5, (0.01, 0.01, 0.2), 1.0, 3.0
# The offset of a foot that skids, and of one whose curves may not change.
SKIDDING, FIXED = 30.0, 1e10
# An offset along a straight leg, which only the hips can follow. It halves where the knee is this share of
# the rig's size from the line from hip to ankle.
REACH, STRAIGHT_KNEE = 1.0, 0.02
# The offset in a contact that does not slide. It halves at a slide of this share of the size.
ANCHORED, LEAST_SLIDE = 30.0, 1e-3
# Of the rig's size: a contact further above the floor than this is on something else.
ON_FLOOR = 0.05
# The height of a floor that no foot can reach.
NO_FLOOR = -np.inf
# Empirical: a point stands with the pivot while they part by less than this share of the size in a
# time scale.
FLAT_FOOT = 1e-3
# Options are suggested for feet that are this far from the floor, or usually slide that far, in shares of the
# size. CMU takes, as they come, stay below both.
OFF_FLOOR, SLIDING = 0.065, 0.04
NO_SUPPORT = "the floor and the travel were left as they are ({})"
NO_LEGS = "no feet were locked (nothing in scope is a take of a rig with legs)"
NO_CONTACTS = "no feet were locked (no contact was found on the chosen frames, or no whole leg is chosen)"
SKIDS = "left sliding (it looks like a skid; to hold it, add a contact there)"


def find_offsets(
    feet: FootContacts, number: int, slips: np.ndarray, heights: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """The least and smoothest offsets (3, samples) that cancel one leg's planted slips, and meet `heights`.

    Lengths are in units of the rig's size. The whole foot gets one offset, so it rolls and pivots as in the
    take. It is zero where the foot is not `free` to change.
    """
    leg, contact = feet.body.legs[number], feet.by_leg[number]
    count, time_scale, closed = len(free), feet.time_scale, feet.closed
    samples = np.arange(count)
    # In a cycle, the last sample has the unknowns of the first.
    folding = csr_array((np.ones(count), (samples, samples % (count - closed))))
    differences = eye_array(count - 1, count, k=1) - eye_array(count - 1, count)
    velocity = csr_array(time_scale * differences @ folding)
    acceleration = time_scale * (velocity[samples[1:] % (count - 1)] - velocity)[: count - 2 + closed]
    held = SLIP * contact.planted
    smoothness = VELOCITY * velocity.T @ velocity + ACCELERATION * acceleration.T @ acceleration
    slipping = velocity.T @ diags_array(held) @ velocity
    in_time = kron(smoothness, eye_array(3)) + kron(slipping, np.diag([1, 1, 0]))

    pinning = SKIDDING * on_samples(contact.skids) + FIXED * ~free
    for start, stop in stretches(contact.planted):
        pinning[start : stop + 1] += ANCHORED / (1 + (excursion(slips[:, start:stop]) / LEAST_SLIDE) ** 4)
    blocks = np.diag(OFFSET) + pinning[:, None, None] * np.eye(3)
    blocks[:, UP, UP] += SLIP * np.isfinite(heights)
    if leg.knees:
        positions = feet.over_ground(feet.positions) / feet.body.size
        bends = [np.tensordot(leg.knee_mix(knee, positions), positions[list(knee)], 1) for knee in leg.knees]
        straightness = 1 / (1 + np.square(bends).sum(axis=(0, 1)) / STRAIGHT_KNEE**2)
        along = positions[leg.knees[-1][2]] - positions[leg.knees[0][0]]
        along /= np.maximum(np.linalg.norm(along, axis=0), 1e-9)
        blocks += np.einsum("f,if,jf->fij", REACH * straightness, along, along)
    unfolding = kron(folding, np.eye(3))
    in_space = unfolding.T @ bsr_array((blocks, samples, np.arange(count + 1))) @ unfolding

    loads = velocity.T @ (-time_scale * held * slips).T
    loads[:, UP] = folding.T @ (SLIP * np.nan_to_num(heights))
    solved = splu((in_time + in_space).tocsc()).solve(loads.ravel())
    return (folding @ solved.reshape(-1, 3)).T


def _heights(contact: LegContacts, leg: Leg, lows: np.ndarray, rises: np.ndarray, floor: float) -> np.ndarray:
    """How far up a foot should move, or NaN where it is free. Its pivot `rises` on each step."""
    found = np.full(len(lows), np.nan)
    for start, stop in stretches(contact.planted):
        low, path = lows[start : stop + 1], np.append(0, rises[start:stop].cumsum())
        level = np.median(low)
        if level < floor + ON_FLOOR:
            # A foot that stands on its heel may have its toes in the air.
            on_heel = on_samples(contact.pivots[start:stop] == leg.sole[0]) & (len(leg.sole) > 1)
            found[start : stop + 1] = floor - np.where(on_heel, np.minimum(low, level), low)
        else:
            # The pivot is held as far as that brings the sole nearer to the height at which it stood.
            slack = LEAST_SLIDE + 3 * np.median(np.abs(low - level))
            limits = np.minimum(level - low, 0) - slack, np.maximum(level - low, 0) + slack
            found[start : stop + 1] = np.clip(np.median(path) - path, *limits)
    return found


def ground_take(
    take: Take, rig: Rig | None, settings: CleanSettings, notes: Notes
) -> Work[tuple[Take, FootContacts | None]]:
    """The take as the settings ask, and its contacts if it has legs."""
    if not (paths := foot_paths(take, rig)):
        return take, None
    source, moves_root = paths.body, settings.floor or settings.rebuild_travel
    if (up := source.upright[UP])[UP] != 1 and (moves_root or settings.lock_feet):
        axis = "-+"[int(up.sum() > 0)] + "XYZ"[np.abs(up).argmax()]
        outcome = "; Floor stands it up" if settings.floor else ""
        if (remark := f"The rig lies down, with {axis} as up{outcome}") not in notes.remarks:
            notes.remarks.append(remark)
    if moves_root or (settings.lock_feet and settings.contacts == "AUTO"):
        paths = _placed(paths, settings, notes)
    floor = settings.floor_height if settings.floor and paths.body is not source else NO_FLOOR
    is_range = settings.lock_feet and settings.contacts == "RANGE"
    feet = paths.search(paths.positions, _chosen_steps(paths)) if is_range else _contacts_on(paths, floor)
    _suggest(feet, settings, notes)
    if settings.lock_feet or floor > NO_FLOOR:
        take, feet = yield from lock_feet(feet, None if settings.lock_feet else feet.positions, floor)
        take = _lifted(foot_paths(take, source.rig) or paths, floor) if floor > NO_FLOOR else take
    elif paths.body is not source:
        take = paths.body.take
    return take, feet


def find_placement(paths: FootPaths, settings: CleanSettings) -> np.ndarray | None:
    """Maps of the world that give the body its floor and its travel. None if it then has no contact."""
    support, travel = Support(paths), settings.rebuild_travel
    turn, height = (support.levelling(travel), settings.floor_height) if settings.floor else (np.eye(3), None)
    maps = support.place(turn, height, travel)
    maps = affine.conjugate(maps, paths.to_ground)
    if not paths.search(affine.apply(maps, paths.positions)).planted.any():
        return None
    return np.tensordot(paths.body.upright, maps, 1) if settings.floor else maps


def _placed(paths: FootPaths, settings: CleanSettings, notes: Notes) -> FootPaths:
    body, is_asked, reason = paths.body, settings.floor or settings.rebuild_travel, "no contact was found"
    if (maps := find_placement(paths, settings)) is not None:
        wanted = affine.apply(maps, paths.positions)
        reason = "the root is not chosen whole, or not all limbs follow it"
        if is_asked or np.abs(wanted - paths.positions).max() > LEAST_SLIDE * body.size:
            take = moved(paths, maps)
            if np.abs(paths.locate(take.values) - wanted)[..., :-1].max() < HELD * body.size:
                return foot_paths(take, body.rig) or paths
    if is_asked:
        notes.add(NO_SUPPORT.format(reason), f'"{body.legs[0].place.owner}"')
    return paths


def _lifted(paths: FootPaths, floor: float) -> Take:
    """Where a leg could not bend out of the floor, the body rises for a moment."""
    depths = floor - paths.body.lowest(paths.samples, paths.to_ground[UP]).min(axis=0)
    depths = paths.timeline.extend(np.maximum(depths - LEAST_SLIDE * paths.body.size, 0))
    maps = np.eye(3, 4)[..., None].repeat(len(paths.samples), axis=2)
    maps[UP, affine.ORIGIN] = paths.timeline.crop(gaussian_filter1d(maximum_filter1d(depths, 3), 1))
    return moved(paths, maps)


def _suggest(feet: FootContacts, settings: CleanSettings, notes: Notes) -> None:
    """The options that are off and that the take needs. A lone chain, such as a tentacle, needs none."""
    body, size = feet.body, feet.body.size
    if not feet.is_capture or len(body.legs) < 2:
        return
    if not (settings.floor and settings.rebuild_travel):
        support, paths = Support(feet), affine.apply(feet.to_ground, feet.positions)
        placed = affine.apply(support.place(np.eye(3), settings.floor_height, rebuild_travel=True), paths)
        own, travel = (np.hypot(*np.ptp(each.mean(axis=0)[:UP], axis=1)) for each in (paths, placed))
        rises = (placed - paths)[[leg.sole[0] for leg in body.legs], UP]
        gap, side = np.percentile(np.abs(rises), 75), "under" if rises.mean() > 0 else "above"
        if not settings.floor and gap > OFF_FLOOR * size:
            support.levelling(rebuild_travel=True)
            if not support.climbs:
                notes.suggest("floor", f"The feet are {{}} {side} the floor", gap)
        if not settings.rebuild_travel and travel > max(3 * own, size / 2):
            notes.suggest("rebuild_travel", "The feet walk {}, but the body stays where it is", travel)
            return
    slides = [contact.slide for contact in feet.contacts(feet.positions)]
    if not settings.lock_feet and slides and np.median(slides) > SLIDING * size:
        notes.suggest("lock_feet", "Planted feet slide by {}", float(np.median(slides)))


def foot_paths(take: Take, rig: Rig | None) -> FootPaths | None:
    # Feet are locked as they will play. A kept original would hide every change to its curves.
    has_bones = rig and any(node.is_body_bone for node in rig.nodes)
    return find_paths(Body(replace(take, originals={}), with_one_player(rig))) if rig and has_bones else None


def find_foot_contacts(take: Take, rig: Rig | None) -> FootContacts | None:
    """None if the rig has no legs."""
    paths = foot_paths(take, rig)
    return paths.search(paths.positions) if paths else None


def _contacts_on(paths: FootPaths, floor: float) -> FootContacts:
    """Jitter in height hides contacts, so the feet that bear weight are searched as if on the floor."""
    positions = paths.positions.copy()
    if floor > NO_FLOOR:
        for leg, low, bears in zip(paths.body.legs, *Support(paths).bearing(), strict=True):
            positions[leg.sole, UP] += np.maximum(bears, low < floor) * (floor - low)
    return replace(paths.search(positions), positions=paths.positions)


def _chosen_steps(paths: FootPaths) -> list[np.ndarray]:
    """For each leg. Feet are planted wherever they may change, and so are hands if no foot may."""
    chosen = list(zip(paths.body.legs, _editable(paths), strict=True))
    any_foot = any(leg.is_foot and mask.any() for leg, mask in chosen)
    return [(mask[1:] | mask[:-1]) & (leg.is_foot or not any_foot) for leg, mask in chosen]


def lock_feet(
    feet: FootContacts, tolerated: np.ndarray | None = None, floor: float = NO_FLOOR
) -> Work[tuple[Take, FootContacts]]:
    """The take with its feet locked, and the contacts that could be changed.

    The feet go on sliding as they do at the positions `tolerated`, if those are given. With the height of a
    `floor`, planted feet stand on it, and none goes through it.
    """
    body, size, line, changeable = feet.body, feet.body.size, feet.timeline, _editable(feet)
    found, chosen = feet.by_leg, changeable[:, 1:] | changeable[:, :-1]
    by_leg = [
        LegContacts(contact.planted & steps, contact.skids & steps, contact.pivots)
        for contact, steps in zip(found, chosen, strict=True)
    ]
    feet = replace(feet, by_leg=by_leg, is_complete=feet.is_complete and bool(changeable.all()))
    if not feet.planted.any():
        return body.take, feet
    paths, floor = feet.over_ground(feet.positions) / size, floor / size
    excess = paths if tolerated is None else paths - feet.over_ground(tolerated) / size
    lows = np.array([paths[leg.sole, UP].min(axis=0) for leg in body.legs])
    touches = lows < floor
    if floor > NO_FLOOR:
        lows, bearing = Support(feet).bearing()
        lows = lows / size
        touches = lows < floor + ON_FLOOR * (bearing == 1)
    to_world, targets, controls = affine.invert(feet.to_ground)[:, : affine.ORIGIN] * size, [], []
    for number, (leg, contact, low, free) in enumerate(zip(body.legs, found, lows, changeable, strict=True)):
        slips, around = contact.slips(excess), LegContacts(*map(line.tile, by_leg[number]))
        heights = line.crop(_heights(around, leg, line.extend(low), line.tile(slips[UP]), floor))
        heights = np.where(free, np.where(np.isnan(heights) & touches[number], floor - low, heights), np.nan)
        # A foot that may not change is still a target, so that the hips do not drag it along.
        if leg.is_foot or contact.planted.any() or np.isfinite(heights).any():
            offsets, soles = find_offsets(feet, number, slips, heights, free), paths[leg.sole, UP]
            offsets[UP] = np.maximum(offsets[UP], floor - low) * free
            rolling = np.linalg.norm(np.diff(paths[leg.sole]) - contact.slips(paths), axis=1)
            standing = on_samples((contact.planted | contact.skids) & (rolling < FLAT_FOOT / feet.time_scale))
            standing |= (soles < soles.min(axis=0) + HELD) & (low + offsets[UP] < floor + 2 * LEAST_SLIDE)
            targets.append(FootTarget(leg, np.einsum("ijf,jf->if", to_world, offsets), standing))
            controls += controls_of(body, leg) if free.any() else []
    return replace(body.take, values=(yield from FootSolver(feet, controls, targets).solve())), feet


def _editable(paths: FootPaths) -> np.ndarray:
    """For each leg, the samples on which one of its curves above the foot may change."""
    body, found = paths.body, []
    for leg in body.legs:
        foot = [body.rig.nodes[node].transform.rotation for node in leg.nodes[leg.nodes.index(leg.foot) :]]
        controls = [prop for prop in controls_of(body, leg) if prop not in foot]
        rows = np.array([row for prop in controls for row in prop.keyed], np.intp)
        found.append(editable_samples(body.take, rows)[:, paths.samples].any(axis=0))
    return np.array(found)


def describe_grounding(all_feet: list[FootContacts], settings: CleanSettings, notes: Notes) -> None:
    if not all_feet and (settings.floor or settings.rebuild_travel):
        notes.add(NO_SUPPORT.format("nothing in scope is a take of a rig with legs"))
    if not settings.lock_feet:
        return
    contacts = [contact for feet in all_feet for contact in feet.contacts(feet.positions)]
    counts = Counter(str(contact.place) for contact in contacts if not contact.is_skid)
    if counts:
        total, names = counts.total(), ", ".join(f"{count:,} of {name}" for name, count in counts.items())
        planted = np.hstack([feet.planted for feet in all_feet])
        notes.remarks.append(f"Locked {total:,} contact{'s' * (total != 1)}: {names}")
        notes.remarks.append(f"A foot is planted for {planted.mean():.0%} of the take")
    else:
        notes.add(NO_CONTACTS if all_feet else NO_LEGS)
    if any(feet.ground.any() for feet in all_feet):
        notes.remarks.append("The take is on the spot, so planted feet move with the ground")
    for skid in (contact for contact in contacts if contact.is_skid):
        notes.add(SKIDS, str(skid), size=skid.slide)
