"""From a take to a closed cycle: search, close, plant the feet, and remove the travel if asked."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...base.arrays import in_blocks, spread_samples, stretches
from ...base.checks import CannotRun
from ...base.progress import Work, within
from ...base.report import Contact, Cycle, Error, Slides, combine_errors, summarise
from ...base.rotations import TURN, continuous, from_quaternions, to_quaternions, turns_between
from ...base.settings import LoopSettings
from ...base.take import ABSENT, Curve, KeyRange, Property, Take
from ...metrics.selection import plain_metrics
from ...metrics.world import SURVEY_SAMPLES, WorldMetric
from ...rig.affine import ORIGIN
from ...rig.legs import UP
from ...rig.model import Rig
from ...rig.nodes import NO_NODE, descendants
from ...rig.playback import Playback
from ...rig.points import SKIN_PER_SIZE, Points, rig_size
from ...signal.reference import ends_negated, prepare
from ...signal.timeline import even_samples
from ..feet.locking import find_foot_contacts, lock_feet
from .search import LONGEST, SHORTEST, Candidate, find_cycle
from .travel import FLAT, Carriers, body_travel, headings, straightened, yawed, yawed_path

# A difference in slope is taken out over this share of the cycle on each side of the seam. Empirical.
SLOPE_SHARE = 1 / 6
# A take that is one cycle already may bend at its seam this many times as much as anywhere inside.
SEAM_BEND = 1.5
# Numbers that change this many times as fast as their orientation, and by this many radians, are near gimbal
# lock. Blending them would swing the bone.
GIMBAL_RATIO, GIMBAL_STEP = 2.0, 0.02
# Poses are described by at most this many points.
MOST_POINTS = 150
# Of the rig's size, or of each curve's range: less motion than this is none.
STILL = 1e-4
# Of the rig's size: the widest seam, and what a turn of one radian adds to a seam. Empirical, on CMU takes.
WIDEST_GAP, TURN_COST = 0.06, 0.012
# In radians: a smaller turn in one cycle is blended like any gap, and a larger one is part of the action.
LEAST_TURN, LARGEST_TURN = 0.01, 2.0
# Feet that closing has moved by less than this share of the rig's size are left as they were.
UNMOVED = 2e-4


def close_cycle(take: Take, first: int, last: int, offsets: np.ndarray) -> np.ndarray:
    """The values (curves, samples) from `first` to `last`, where each curve ends `offsets` from its start.

    Whole turns stay, and so does a quaternion that ends on its negative. Curves without a key range are
    stepped, and only get their last value.
    """
    source, offsets, signs = take.values.astype(np.float64), offsets.copy(), np.ones(len(offsets))
    rotations = [prop for prop in take.properties if prop.is_rotation]
    for prop in rotations:
        if prop.kind == "QUATERNION":
            signs[prop.keyed] = _end_sign(prop.gather(source[:, [first, last]]))
        else:
            angles = prop.rows[:1] if prop.kind == "AXIS_ANGLE" else prop.rows
            angles = angles[angles != ABSENT]
            offsets[angles] = TURN * np.rint((source[angles, last] - source[angles, first]) / TURN)
    values, before = _closed(take.times, source, first, last, signs, offsets), source[:, first : last + 1]
    is_stepped = np.array([not curve.ranges for curve in take.curves])
    values[is_stepped, :-1] = before[is_stepped, :-1]

    for prop in rotations:
        if (
            ABSENT in prop.rows
            or is_stepped[prop.rows].any()
            or np.allclose(values[prop.rows], before[prop.rows])
        ):
            continue
        if prop.kind == "QUATERNION":
            values[prop.rows] = to_quaternions(prop.kind, values[prop.rows])
        elif _is_near_gimbal_lock(prop, before[prop.rows], offsets[prop.rows]):
            units = continuous("QUATERNION", to_quaternions(prop.kind, source[prop.rows]))
            sign = np.full(4, _end_sign(units[:, [first, last]]))
            values[prop.rows] = from_quaternions(
                prop.kind, _closed(take.times, units, first, last, sign, 0 * sign)
            )
    return values


def continuation(cycle: Take) -> tuple[np.ndarray, np.ndarray]:
    """For each curve of a closed cycle: the sign with which it ends, and whether it ends on an offset."""
    ends = cycle.values[:, [0, -1]]
    signs, accumulates = np.ones(len(ends)), ends[:, 0] != ends[:, 1]
    for prop in (prop for prop in cycle.properties if prop.is_rotation):
        turns = np.diff(ends[prop.keyed])[:, 0] / TURN
        if prop.kind == "QUATERNION":
            signs[prop.keyed] = _end_sign(prop.gather(ends))
        # A rotation that ends in its other notation starts again from the first.
        is_whole = prop.kind != "QUATERNION" and np.abs(turns - np.rint(turns)).max() < 1e-4
        accumulates[prop.keyed] = is_whole & (np.rint(turns) != 0)
    return signs, accumulates


def _closed(
    times: np.ndarray, source: np.ndarray, first: int, last: int, signs: np.ndarray, offsets: np.ndarray
) -> np.ndarray:
    """A gap in value is spread evenly, which adds no acceleration. One in slope is eased near the seam."""
    inside, values = times[first : last + 1], source[:, first : last + 1]
    period, gaps = np.ptp(inside), values[:, -1] - signs * values[:, 0] - offsets
    slopes = np.gradient(source, times, axis=1, edge_order=2) - gaps[:, None] / period
    kinks = slopes[:, last] - signs * slopes[:, first]
    if len(inside) == len(times):
        # At the ends of a take, slopes are only guesses.
        chords = np.diff(values) / np.diff(inside)
        kinks *= np.abs(chords[:, -1] - signs * chords[:, 0]) > SEAM_BEND * np.abs(np.diff(chords)).max(
            axis=1
        )
    width = max(SLOPE_SHARE * period, 2 * np.diff(inside).max())
    from_start, from_end = _bump(inside - inside[0], width), _bump(inside[-1] - inside[::-1], width)[::-1]
    values = values - gaps[:, None] * (inside - inside[0]) / period
    values += kinks[:, None] / 2 * (signs[:, None] * from_start + from_end)
    values[:, -1] = signs * values[:, 0] + offsets
    return values


def _bump(distances: np.ndarray, width: float) -> np.ndarray:
    """Starts at zero with a slope of one over the first step, and dies away within `width`."""
    bump = distances * np.maximum(1 - distances / width, 0) ** 3
    return bump * distances[1] / bump[1]


def _end_sign(ends: np.ndarray) -> float:
    return -1.0 if ends_negated(ends) else 1.0


def _is_near_gimbal_lock(prop: Property, values: np.ndarray, offsets: np.ndarray) -> bool:
    """On some step, or across the seam."""
    values = np.column_stack([values, values[:, 0] + offsets])
    units = to_quaternions(prop.kind, values)
    turns = np.linalg.norm(turns_between(units[:, :-1], units[:, 1:]), axis=0)
    return bool((np.linalg.norm(np.diff(values), axis=0) > GIMBAL_RATIO * turns + GIMBAL_STEP).any())


@dataclass(frozen=True, eq=False)
class Loop:
    take: Take  # one cycle; its last sample is the first of the next
    signs: np.ndarray  # for each curve: -1 in a quaternion that ends on its negative, else 1
    accumulates: np.ndarray  # the curves of which each cycle starts where the last one ended
    cycle: Cycle
    size: float  # of the rig; zero if there is none
    errors: list[Error]  # how far closing has moved it from the take
    slides: Slides | None
    contacts: list[Contact]


def make_loop(take: Take, rig: Rig | None, settings: LoopSettings) -> Work[Loop]:
    """The cycle lies within the samples of the key ranges. Curves without a key range are stepped."""
    allowed = np.full(len(take.times), not take.editable_properties)
    for key_range in (key_range for curve in take.curves for key_range in curve.ranges):
        allowed[key_range.samples] = True
    samples = even_samples(take)
    take, allowed = _cut(take, samples), allowed[samples]
    lengths = _lengths(take.times, allowed, settings)
    take = prepare(take, continuous_rotations=True, close_loops=False).take
    positions, size = _body_positions(take, rig) if rig else (np.empty(0), 0.0)
    rig = rig if len(positions) else None
    found, turn = yield from within(_search(take, positions, size, allowed, lengths), 0, 0.5)

    # With a sample more on each side, for the slopes at the seam.
    around = np.arange(max(0, found.first - 1), min(len(take.times), found.last + 2))
    first, last = found.first - around[0], found.last - around[0]
    wide, offsets, travel = _cut(take, around), np.zeros(len(take.curves)), np.zeros(3)
    inside = np.arange(first, last + 1)
    source = straight = _cut(wide, inside)
    if rig:
        origin, positions = positions[..., 0].mean(axis=0), positions[..., around]
        centre = positions.mean(axis=0)
        if turn:
            angles = turn * (source.times.mean() - wide.times) / np.ptp(source.times)
            wide = straightened(wide, rig, centre, angles)
            positions = yawed(positions - centre, angles) + (centre := yawed_path(centre, angles))
            straight = _cut(wide, inside)
        carriers = Carriers(straight, rig, body_travel(positions[..., inside], size))
        offsets[carriers.rows], travel = carriers.offsets, carriers.travel
    closed = replace(source, values=close_cycle(wide, first, last, offsets).astype(np.float32))
    contacts: list[Contact] = []
    slides, ground = None, np.zeros(3)
    if feet := find_foot_contacts(closed, rig):
        before, ground = feet.locate(straight.values), feet.gait.ground
        if np.abs(feet.positions - before).max() > UNMOVED * size or turn:
            # A cycle on the spot was probably keyed by hand, so it only loses the slide that closing added.
            closed, feet = yield from within(lock_feet(feet, before if ground.any() else None), 0.5, 1)
        slides, contacts = feet.measure(source.values, closed.values)
        if slides and turn:
            slides = replace(slides, drift=feet.drift(before, feet.locate(closed.values)))
    errors = _errors(straight, rig, closed.values)

    times = closed.times
    if rig and settings.in_place and travel.any():
        share = (times - times[0]) / np.ptp(times)
        home = _armature_origin(source, rig) if carriers.on_bones else origin
        shift = home - (centre[:, inside] - travel[:, None] * share).mean(axis=1)
        shift[UP] = (origin[UP] - centre[UP, first]) * (travel[UP] != 0)
        closed.values[carriers.rows] += carriers.moving_by(shift)[:, None] - carriers.offsets[:, None] * share
        closed.values[carriers.rows, -1] = closed.values[carriers.rows, 0]
    velocity = (travel / np.ptp(times) if travel.any() else -ground) * take.fps
    kind = ("REMOVED" if settings.in_place else "KEPT") if travel.any() else "NONE"
    owner = take.properties[0].place.owner
    cycle = Cycle(owner, float(times[0]), float(times[-1]), tuple((velocity + 0.0).tolist()), kind, turn)
    return Loop(closed, *continuation(closed), cycle, size, errors, slides, contacts)


def _search(
    take: Take, positions: np.ndarray, size: float, allowed: np.ndarray, lengths: range
) -> Work[tuple[Candidate, float]]:
    """The best cycle, and the angle by which the body turns in it, if that has to be taken out."""
    count = len(take.times)
    if not len(positions):
        ranges = np.ptp(take.values, axis=1, keepdims=True)
        poses = take.values / np.where(ranges > FLAT, ranges, np.inf) / np.sqrt(len(ranges))
        return (yield from find_cycle(poses, np.zeros((1, count)), allowed, lengths, STILL, np.inf)), 0.0
    centre = positions.mean(axis=0)
    poses = (positions - centre) / np.sqrt(len(positions))
    is_body = any(prop.place.bone for prop in take.properties)
    # An object can move much further than its size.
    widest = WIDEST_GAP * size if is_body else np.inf
    search = partial(find_cycle, allowed=allowed, lengths=lengths, still=STILL * size, widest=widest)
    if is_body and np.ptp(centre[:UP], axis=1).max() > size:
        angles = headings(poses)
        facing = np.vstack([yawed(poses, -angles).reshape(-1, count), TURN_COST * size * angles])
        with suppress(CannotRun):
            found = yield from search(facing, yawed_path(centre, -angles))
            turn = float(angles[found.last] - angles[found.first])
            if abs(turn) < LARGEST_TURN:
                return found, turn * (abs(turn) > LEAST_TURN)
    return (yield from search(poses.reshape(-1, count), centre)), 0.0


def _cut(take: Take, samples: np.ndarray) -> Take:
    """Some samples as a take of its own, in which every curve has a key on each, and its modifiers baked."""
    values, every = take.values[:, samples], np.arange(len(samples))
    curves = []
    for row, curve in enumerate(take.curves):
        values[row] += 0 if curve.added is None else curve.added[samples]
        curves.append(
            Curve((KeyRange(every, every, whole=True),) if curve.ranges else (), (0, len(samples) - 1))
        )
    offsets = {row: offset[samples] for row, offset in take.offsets.items()}
    return Take(take.times[samples], values, tuple(curves), take.properties, take.fps, offsets)


def _lengths(times: np.ndarray, allowed: np.ndarray, settings: LoopSettings) -> range:
    """In samples."""
    available = int(np.diff(stretches(allowed)).max(initial=1)) - 1
    step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    shortest = max(SHORTEST, int(np.ceil(settings.min_length / step - 1e-3)))
    longest = int(settings.max_length / step + 1e-3) if settings.max_length else shortest + LONGEST - 1
    if available < shortest:
        where = "take has" if allowed.all() else "selected keys span"
        raise CannotRun(f"the {where} {available * step:g} frames, and a cycle needs {shortest * step:g}")
    if longest < shortest:
        raise CannotRun(f"a cycle needs {shortest * step:g} frames, and max_length is {settings.max_length}")
    return range(shortest, min(longest, available) + 1)


def _body_positions(take: Take, rig: Rig) -> tuple[np.ndarray, float]:
    """(points, 3, samples) and the rig's size. Root bones and still points are no part of a pose."""
    playback, count = Playback(take, rig), len(take.times)
    size = rig_size(rig.nodes, playback.source_worlds(np.arange(0, count, 1 + count // SURVEY_SAMPLES)))
    points, below = Points(rig.nodes, SKIN_PER_SIZE * size, 0.0), descendants(rig.nodes)
    wanted = (points.on_bones if points.on_bones.any() else points.is_position).copy()
    for index, node in enumerate(rig.nodes):
        moves = np.ptp(take.values[node.transform.location.keyed], axis=1).max(initial=0) > FLAT
        if moves and below[index, points.node][wanted].mean() > 0.5:
            wanted &= ~below[points.node, index] | (points.node == index)
    chosen = np.flatnonzero(wanted)
    chosen = chosen[spread_samples(len(chosen), MOST_POINTS)]
    blocks = in_blocks(np.arange(count), len(points))
    positions = np.concatenate(
        [points.locate(playback.source_worlds(at))[chosen] for _, at in blocks], axis=-1
    )
    return positions[np.ptp(positions, axis=2).max(axis=1) > STILL * size], size


def _armature_origin(take: Take, rig: Rig) -> np.ndarray:
    armature = next(node.armature for node in rig.nodes if node.armature != NO_NODE)
    return Playback(take, rig).source_worlds(np.array([0]))[armature, :, ORIGIN, 0]


def _errors(source: Take, rig: Rig | None, values: np.ndarray) -> list[Error]:
    errors = []
    world = rig and WorldMetric(source, rig, 0.0, skin_distance=0.0, max_angle=1.0, contact_factor=None)
    for metric in [world] if world else plain_metrics(source):
        sizes = metric.assess(values, np.ones((len(metric.parts), len(source.times)), bool)).sizes
        errors.append(summarise(metric.quantity, sizes, metric.parts, source.times, None))
    return combine_errors(errors)
