"""From a take to a closed cycle: search, close, plant the feet, and remove the travel if asked."""

from dataclasses import replace

import numpy as np

from ...base.arrays import stretches
from ...base.checks import CannotRun
from ...base.progress import Work, within
from ...base.report import Contact, Cycle, Error, Repair, Slides, combine_errors, summarise
from ...base.rotations import angles_between, continuous, from_quaternions, to_quaternions
from ...base.settings import CleanSettings, LoopSettings, SimplifySettings
from ...base.take import ABSENT, Curve, KeyRange, Take
from ...metrics.selection import plain_metrics
from ...metrics.world import WorldMetric
from ...rig.legs import with_one_player
from ...rig.model import Rig
from ...rig.playback import Playback
from ...signal.reference import even_samples, following_sample, prepare, sign_and_turns
from ..cleaning import clean_take
from ..feet.locking import find_foot_contacts, lock_feet
from ..method import FitRequest, Fitted, Loop, Method
from .search import LEAST_RANGE, LONGEST, OPEN, REPEATS, SHORTEST, STILL, Candidate, Paths, paths_of, search
from .travel import RootChannels, body_travel, find_root, straightened, with_root_motion, yawed, yawed_path

# A difference in slope is taken out over this share of the cycle on each side of the seam. Empirical.
SLOPE_SHARE = 1 / 6
# A take that is one cycle already may bend at its seam this many times as much as anywhere inside.
SEAM_BEND = 1.5
# Near gimbal lock, blending a rotation's numbers swings the bone. It is blended as a quaternion if they would
# turn it by this many radians more.
GIMBAL_TURN = 0.01
# A clip is one step short of closing only if its gap is this share of what that step would miss. Empirical.
LEAST_GAP = 0.5
# Of the rig's size: a point that leaves its path by this much in one sample may be a glitch. Empirical.
GLITCH = 0.1
# In radians: a smaller turn in one cycle is blended like any gap.
LEAST_TURN = 0.01
# Feet that closing has moved by less than this share of the rig's size are left as they were.
UNMOVED = 2e-4


def loop_method(settings: LoopSettings) -> Method:
    def fit(request: FitRequest) -> Work[list[Fitted]]:
        """A take that does not repeat is left alone and noted. Raises CannotRun if none repeats."""
        results, refusals, count = [], [], len(request.problems)
        for number, problem in enumerate(request.problems):
            take = problem.prepared.raw
            try:
                work = make_loop(take, problem.rig, settings)
                results.append(Fitted(loop=(yield from within(work, number / count, (number + 1) / count))))
            except CannotRun as refusal:
                results.append(Fitted())
                refusals.append(f'No loop was found in "{take.clip}": {refusal}')
                request.notes.add(f"no loop was found ({refusal})", f'"{take.clip}"')
        if len(refusals) == count:
            raise CannotRun(". ".join(refusals[:3]))
        return results

    return Method(
        fit, lambda *_: [], for_capture=False, from_take=False, rigs=True, continuous_rotations=False
    )


def close_cycle(take: Take, first: int, last: int, offsets: np.ndarray) -> np.ndarray:
    """The values (curves, samples) from `first` to `last`, where each curve ends `offsets` from its start.

    Whole turns stay, and so does a quaternion that ends on its negative. Curves without a key range are
    stepped, and only get their last value.
    """
    source, inside = take.values.astype(np.float64), slice(first, last + 1)
    values = source[:, inside].copy()
    is_stepped = np.array([not curve.ranges for curve in take.curves])
    for prop in take.properties:
        sign, turns = sign_and_turns(prop.kind, prop.gather(source[:, inside]))
        own = offsets[prop.keyed] + turns[prop.rows != ABSENT]
        values[prop.keyed] = closed = _closed(take.times, source[prop.keyed], inside, sign, own)
        is_whole = prop.is_rotation and ABSENT not in prop.rows and not is_stepped[prop.rows].any()
        if is_whole and not np.allclose(closed, source[prop.rows, inside]):
            values[prop.rows] = _as_rotation(prop.kind, take.times, source[prop.rows], inside, closed)
    values[is_stepped] = source[is_stepped][:, np.r_[first:last, first]]
    return values


def _as_rotation(
    mode: str, times: np.ndarray, source: np.ndarray, inside: slice, closed: np.ndarray
) -> np.ndarray:
    """A rotation whose numbers were `closed`: normalised, or closed as a quaternion if they swing wide."""
    if mode == "QUATERNION":
        return to_quaternions(mode, closed)
    units = continuous("QUATERNION", to_quaternions(mode, source))
    blended = _closed(times, units, inside, *sign_and_turns("QUATERNION", units[:, inside]))
    blended = to_quaternions("QUATERNION", blended)
    swing = angles_between(units[:, inside], to_quaternions(mode, closed)).max()
    is_wide = swing > angles_between(units[:, inside], blended).max() + GIMBAL_TURN
    return from_quaternions(mode, blended) if is_wide else closed


def continuation(cycle: Take) -> tuple[np.ndarray, np.ndarray]:
    """For each curve of a closed cycle: the sign with which it ends, and whether it ends on an offset."""
    signs, accumulates = np.ones(len(cycle.curves)), cycle.values[:, 0] != cycle.values[:, -1]
    for prop in (prop for prop in cycle.properties if prop.is_rotation):
        ends = prop.gather(cycle.values[:, [0, -1]])
        signs[prop.keyed], turns = sign_and_turns(prop.kind, ends)
        # A rotation that ends in its other notation starts again from the first.
        is_whole = np.allclose(ends[:, 0] + turns, ends[:, 1], atol=1e-3)
        accumulates[prop.keyed] = is_whole & (turns[prop.rows != ABSENT] != 0)
    return signs, accumulates


def _closed(times: np.ndarray, source: np.ndarray, inside: slice, sign: float, lap: np.ndarray) -> np.ndarray:
    """One property's values `inside`, ending on `sign` times their start plus `lap`.

    A gap in value is spread evenly, which adds no acceleration. One in slope is eased near the seam.
    """
    elapsed, values = times[inside] - times[inside][0], source[:, inside]
    period, gaps, is_all = elapsed[-1], values[:, -1] - sign * values[:, 0] - lap, len(elapsed) == len(times)
    # Both ends give way, which halves the change. A take that is one cycle keeps its first pose.
    starts = sign * gaps / 2 * (not is_all)
    rises = (sign - 1) * starts - gaps
    slopes = np.gradient(source, times, axis=1, edge_order=2)[:, inside] + rises[:, None] / period
    kinks = slopes[:, -1] - sign * slopes[:, 0]
    if is_all:
        # At the ends of a take, slopes are only guesses.
        chords = np.diff(values) / np.diff(elapsed)
        bends = np.linalg.norm(np.diff(chords, append=sign * chords[:, :1]), axis=0)
        kinks *= bends[-1] > SEAM_BEND * bends[:-1].max()
    width = max(SLOPE_SHARE * period, 2 * np.diff(elapsed).max())
    easing = sign * _bump(elapsed, width) + _bump(period - elapsed[::-1], width)[::-1]
    values = values + starts[:, None] + np.outer(rises, elapsed / period) + np.outer(kinks / 2, easing)
    values[:, -1] = sign * values[:, 0] + lap
    return values


def _bump(distances: np.ndarray, width: float) -> np.ndarray:
    """Starts at zero with a slope of one over the first step, and dies away within `width`."""
    bump = distances * np.maximum(1 - distances / width, 0) ** 3
    return bump * distances[1] / bump[1]


def make_loop(take: Take, rig: Rig | None, settings: LoopSettings) -> Work[Loop]:
    """The cycle lies within the samples of the key ranges. Curves without a key range are stepped."""
    rig = rig and with_one_player(rig)
    take, paths, found, repairs = yield from within(_choose_cycle(take, rig, settings), 0, 0.5)
    rig, size = rig if len(paths.body) else None, paths.size
    turn = found.turn * (abs(found.turn) > LEAST_TURN)

    # With a sample more on each side, for the slopes at the seam.
    around = np.arange(max(0, found.first - 1), min(len(take.times), found.last + 2))
    first, last = found.first - around[0], found.last - around[0]
    wide, offsets, travel = _cut(take, around), np.zeros(len(take.curves)), np.zeros(3)
    inside = np.arange(first, last + 1)
    source = straight = _cut(wide, inside)
    if rig:
        positions, centre = paths.body[..., around], paths.hips[..., around].mean(axis=0)
        if turn:
            angles = turn * (source.times.mean() - wide.times) / np.ptp(source.times)
            wide = straightened(wide, rig, centre, angles)
            positions = yawed(positions - centre, angles) + (centre := yawed_path(centre, angles))
            straight = _cut(wide, inside)
        channels = RootChannels(straight, rig, body_travel(positions[..., inside], size))
        offsets[channels.rows], travel = channels.offsets, channels.travel
    closed = replace(source, values=close_cycle(wide, first, last, offsets).astype(np.float32))
    ground = np.zeros(3)
    if feet := find_foot_contacts(closed, rig):
        before, ground = feet.locate(straight.values), feet.ground
        # Feet that cannot be locked all around the cycle would open it again.
        if feet.closed and (np.abs(feet.positions - before).max() > UNMOVED * size or turn):
            # A cycle on the spot, or a whole take, was probably keyed by hand. It keeps its own slide.
            tolerated = before if ground.any() or len(inside) == len(take.times) else None
            closed, feet = yield from within(lock_feet(feet, tolerated), 0.5, 1)

    times, result, result_rig = closed.times, closed, rig
    stride = travel if travel.any() else -ground * np.ptp(times)
    kind = "REMOVED" if settings.in_place and travel.any() else "KEPT" if travel.any() else "NONE"
    if rig and stride.any() and settings.root_motion and paths.has_bones:
        root = find_root(closed, rig, list(paths.limbs))
        moved = with_root_motion(channels, closed, root, centre[:, inside], stride, settings.in_place)
        result, result_rig = moved
        kind = kind if settings.in_place else "KEPT"
    elif rig and kind == "REMOVED":
        result = channels.centred(closed, centre[:, inside], paths.hips[..., 0].mean(axis=0))

    def measure(played: np.ndarray) -> tuple[list[Error], Slides | None, list[Contact]]:
        values = closed.values + (played - result.values)[: len(closed.values)]
        slides, contacts = feet.measure(source.values, values) if feet else (None, [])
        if feet and slides and turn:
            slides = replace(slides, drift=feet.drift(before, feet.locate(values)))
        return _errors(straight, rig, values), slides, contacts

    velocity = tuple((stride / np.ptp(times) * take.fps + 0.0).tolist())
    owner = min(take.properties, key=lambda prop: not prop.place.bone).place.owner
    cycle = Cycle(owner, float(times[0]), float(times[-1]), velocity, kind, turn)
    return Loop(result, result_rig, *continuation(result), cycle, size, repairs, measure)


def _choose_cycle(
    raw: Take, rig: Rig | None, settings: LoopSettings
) -> Work[tuple[Take, Paths, Candidate, list[Repair]]]:
    """The take, evenly sampled and without glitches, and its cycle. Raises CannotRun if there is none."""
    allowed, keyed = np.full(len(raw.times), not raw.editable_properties), np.zeros(len(raw.times))
    for key_range in (key_range for curve in raw.curves for key_range in curve.ranges):
        allowed[key_range.samples] = True
        keyed[key_range.keys] += 1 / len(raw.curves)
    samples = even_samples(raw)
    take = prepare(_cut(raw, samples), continuous_rotations=True, close_loops=False).take
    if allowed.all() and (following := following_sample(take.values, LEAST_GAP)) is not None:
        take, samples = _cut(take, np.r_[: len(samples), -1]), np.append(samples, 0)
        take.times[-1], take.values[:, -1] = 2 * take.times[-2] - take.times[-3], following
    paths = paths_of(take, rig)
    if SHORTEST < len(moving := _without_freeze(paths)) < len(samples) - SHORTEST:
        take, samples = _cut(take, moving), samples[moving]
        paths = paths_of(take, rig)
    choices = allowed[samples], keyed[samples], _lengths(take.times, allowed[samples], settings)
    found = yield from within(search(take, paths, *choices), 0, 0.6)
    repairs: list[Repair] = []
    if _may_have_glitch(paths, found):
        cleaned = yield from within(clean_take(take, rig, CleanSettings(jitter=0)), 0.6, 0.8)
        if any(repair.size > GLITCH * paths.size for repair in cleaned.repairs):
            take, paths, repairs = cleaned.take, paths_of(cleaned.take, rig), cleaned.repairs
            found = yield from within(search(take, paths, *choices), 0.8, 1)
    start, end = take.times[[found.first, found.last]]
    if found.rank == STILL:
        raise CannotRun("nothing moves, apart from noise and steady travel")
    if found.rank == OPEN and not settings.min_length == settings.max_length > 0:
        length = round(end - start)
        raise CannotRun(
            f"nothing repeats. The best candidate is frames {start:g} to {end:g}, whose seam is "
            f"{found.cost:.1f} times too wide. To loop it anyway, set Min Length and Max Length to {length}"
        )
    if paths.limbs and (jumps := _bends(paths.hips[..., found.first : found.last + 1])).max() > paths.size:
        at = take.times[found.first + 1 + jumps.argmax()]
        raise CannotRun(f"the body jumps on frame {at:g}. Repair it, or select the keys of a part without it")
    return take, paths, found, [repair for repair in repairs if repair.end >= start and repair.start <= end]


def _without_freeze(paths: Paths) -> np.ndarray:
    """The samples before a body stops dead for good, as where a file's clip is longer than its keys."""
    if not paths.limbs or not len(paths.body):
        return np.arange(0)
    steps = np.abs(np.diff(paths.body)).max(axis=(0, 1))
    moving = np.flatnonzero(steps > LEAST_RANGE * paths.size)
    stops_dead = len(moving) and steps[moving[-1]] > np.median(steps[moving]) / 2
    return np.arange(moving[-1] + 2 if stops_dead else 0)


def _may_have_glitch(paths: Paths, found: Candidate) -> bool:
    """In the cycle, or anywhere if nothing repeats: a glitch hides that, and itself looks like an action."""
    positions = paths.body[..., found.first : found.last + 1] if found.rank == REPEATS else paths.body
    # A take that is one cycle, and an object that repeats, are as they were made.
    is_whole = found.rank < OPEN and found.last - found.first == paths.body.shape[-1] - 1
    if is_whole or (found.rank == REPEATS and not paths.has_bones):
        return False
    return bool(_bends(positions).max() > GLITCH * paths.size)


def _bends(positions: np.ndarray) -> np.ndarray:
    """How far any point leaves its path, on each sample but the first and the last."""
    return np.abs(np.diff(positions, 2)).max(axis=(0, 1), initial=0)


def _cut(take: Take, samples: np.ndarray) -> Take:
    """Some samples as a take of its own, in which every curve has a key on each, and its modifiers baked."""
    times, values, every = take.times[samples], take.values[:, samples], np.arange(len(samples))
    for row, curve in enumerate(take.curves):
        values[row] += 0 if curve.added is None else curve.added[samples]
    whole = (KeyRange(every, every, whole=True),)
    curves = tuple(Curve(whole if curve.ranges else (), (0, len(samples) - 1)) for curve in take.curves)
    offsets = {row: offset[samples] for row, offset in take.offsets.items()}
    return replace(take, times=times, values=values, curves=curves, offsets=offsets, originals={})


def _lengths(times: np.ndarray, allowed: np.ndarray, settings: LoopSettings) -> range:
    """In samples."""
    available = int(np.diff(stretches(allowed)).max(initial=1)) - 1
    step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    shortest = max(SHORTEST, int(np.ceil(settings.min_length / step - 1e-3)))
    longest = int(settings.max_length / step + 1e-3) if settings.max_length else shortest + LONGEST - 1
    if settings.min_length == settings.max_length > 0:
        shortest = longest = max(SHORTEST, round(settings.min_length / step))
    if available < shortest:
        where = "take has" if allowed.all() else "selected keys span"
        raise CannotRun(f"the {where} {available * step:g} frames, and a cycle needs {shortest * step:g}")
    if longest < shortest:
        raise CannotRun(f"a cycle needs {shortest * step:g} frames, and max_length is {settings.max_length}")
    return range(shortest, min(longest, available) + 1)


def _errors(source: Take, rig: Rig | None, values: np.ndarray) -> list[Error]:
    errors, settings = [], SimplifySettings(max_angle=1.0, hold_contacts=False)
    for metric in [WorldMetric(source, Playback(source, rig), settings)] if rig else plain_metrics(source):
        sizes = metric.assess(values, np.ones((len(metric.parts), len(source.times)), bool)).sizes
        errors.append(summarise(metric.quantity, sizes, metric.parts, source.times, None))
    return combine_errors(errors)
