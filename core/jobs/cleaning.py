"""Clean a take: choose the samples that are capture, and keep only the changes that help in the world.

`core.signal` sees one joint at a time, and would repair one of two joints whose moves cancel. So each change
is played on the rig, and is taken back where it adds a pop further down a limb or moves a planted point.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import chain, pairwise

import numpy as np
from scipy.interpolate import Akima1DInterpolator
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from ..base.arrays import in_blocks, in_steps, padded, roughness, spread_samples
from ..base.keys import BezierKeys
from ..base.progress import Work, within
from ..base.report import Notes, Repair
from ..base.settings import CleanSettings
from ..base.take import (
    ABSENT,
    DENSE_GAP,
    LOCATION,
    ChannelGroup,
    ChannelPath,
    Edit,
    Property,
    Take,
    channel_groups,
    is_rotation,
)
from ..metrics.base import lengths
from ..rig.model import Rig
from ..rig.playback import Playback
from ..rig.points import DISTANCE_PER_SIZE, SKIN_PER_SIZE, Points, distances, rig_size
from ..signal.cleaning import Capture
from ..signal.faults import LONG, Fault, Twins, find_repeats
from ..signal.orientations import rejoined
from ..signal.reference import SMALL_STEP
from ..signal.smoothing import FEWEST_SAMPLES, FLAT

# Even keys are capture at any gap if there are this many a second. Slower motion is all there is below that.
SLOWEST_RATE = 15
# In a whole clip of fewer keys, such as a game's punch, quick motion looks like noise.
SHORTEST_CLIP = 24
# The frame rate of a take that has none.
USUAL_FPS = 30
# Where a change is taken back, or a range joins keys that stay, it fades out over this many samples.
BLEND_SAMPLES = 7
# Long takes are cleaned this many samples at a time, with this many more to each side, to bound the memory.
BLOCK, OVERLAP = 3000, 200
# A cycle's ends are within this many of its usual steps.
CLOSED_STEPS = 3
# A quaternion or an axis whose length is this near to one was only rounded.
UNIT_LENGTH = 1e-3
# Taking one change back can expose another, so the rig is played up to this many times.
MOST_REVIEWS = 4
# A point is planted if it moves less than this share of a visible distance on each of this many steps.
PLANTED_STEP, PLANTED_STEPS = 0.1, 5

SWITCHED_OFF = "Jitter and Repair Glitches are off"
SPARSE = "the keys are sparse or reduced, and only a key on every frame or so can show jitter"
SHORT = "the take is too short to tell jitter from motion"
CLEAN = "the motion is smooth or was keyed by hand, with no jitter or glitch"
STILL = "no curve that may be changed moves, other than in steps"

# From changed values and some rows: where (rows, samples) they add a pop or move a planted point.
Judge = Callable[[np.ndarray, list[int]], np.ndarray]


@dataclass(frozen=True, eq=False)
class CleanedTake:
    take: Take
    repairs: list[Repair] = field(default_factory=list)
    gaps: list[Repair] = field(default_factory=list)  # faults that are too long, and were left
    reason: str = ""  # why nothing was changed


class Viewer:
    """A take's points in the world. The hierarchy alone places them, which is quick on a control rig too."""

    def __init__(self, take: Take, rig: Rig | None) -> None:
        self._nodes = nodes = rig.nodes if rig and any(len(node.points) for node in rig.nodes) else []
        self._visible, self.moves = 0.0, np.zeros((len(take.curves), 0), bool)  # by curve and point
        if nodes:
            self._playback, survey = (
                Playback(take, Rig(nodes)),
                spread_samples(len(take.times), FEWEST_SAMPLES),
            )
            size = rig_size(nodes, self._playback.worlds_between(take.values[:, survey], survey))
            self._points, self._visible = Points(nodes, SKIN_PER_SIZE * size, 0), DISTANCE_PER_SIZE * size
            self.moves = self._playback.moves[:, self._points.node]

    def locate(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        if not self._nodes:
            return np.empty((0, 3, len(samples)))
        return self._points.locate(self._playback.worlds_between(values, samples))

    def judge(self, times: np.ndarray, samples: np.ndarray, values: np.ndarray) -> Judge:
        """For changes to the values (curves, samples). A pop is an acceleration above any that was near."""
        before, steps = self.locate(values, samples), in_steps(times)
        was = lengths(roughness(steps, before, 2))
        allowed = maximum_filter1d(was, 5) + np.median(was, axis=1, keepdims=True) + self._visible / 2
        slow = padded(lengths(np.diff(before)) < PLANTED_STEP * self._visible)
        planted = maximum_filter1d(minimum_filter1d(slow, PLANTED_STEPS), PLANTED_STEPS)

        def harm(changed: np.ndarray, rows: list[int]) -> np.ndarray:
            after = self.locate(changed, samples)
            harmed = (planted[:, 1:] | planted[:, :-1]) & (lengths(after - before) > self._visible / 2)
            harmed[:, 1:-1] |= lengths(roughness(steps, after, 2)) > allowed
            return self.moves[rows].astype(np.float32) @ harmed > 0

        return harm

    def twins(self, rotations: dict[int, ChannelPath]) -> list[Twins]:
        """Left and right bones, by name, once for each way in which a tracker may carry a turn across."""
        nodes, sides, twins = {node.place: node for node in self._nodes}, defaultdict(list), []
        for index, place in rotations.items():
            if node := nodes.get(replace(place, path="")):
                sides[re.sub("left|right|r", "l", place.bone.lower())].append((index, node))
        for (left, first), (right, second) in (pair for pair in sides.values() if len(pair) == 2):
            gap = first.rest[:3, 3] - second.rest[:3, 3]
            mirror = np.eye(3) - 2 * np.outer(gap, gap) / (gap @ gap or 1)
            same, image = (first.rest[:3, :3].T @ turn @ second.rest[:3, :3] for turn in (np.eye(3), mirror))
            aimed = first.offset[:3, :3].T @ second.offset[:3, :3]
            # The same numbers, the same turn in the armature, its mirror image, and the same direction.
            maps = np.eye(9), np.kron(same, same), np.kron(image, image), np.kron(aimed, np.eye(3))
            twins += [(left, right, each) for each in maps]
        return twins


def clean_take(take: Take, rig: Rig | None, settings: CleanSettings) -> Work[CleanedTake]:
    """Properties with the same key times are cleaned together, so that they share evidence."""
    if not (settings.jitter or settings.spikes):
        return CleanedTake(take, reason=SWITCHED_OFF)
    alike: dict[Hashable, list[ChannelGroup]] = defaultdict(list)
    for group in channel_groups(take, "PROPERTY"):
        if np.ptp(take.values[group.rows], axis=1).max() > FLAT:
            alike[take.property_of[int(group.rows[0])].place.owner, group.ranges[0].signature].append(group)
    viewer, values, reasons = Viewer(take, rig), take.values.copy(), Counter({STILL: 0})
    found: list[Repair] = []
    for number, groups in enumerate(alike.values()):
        reason = _why_no_capture(take, groups[0], len(groups) / sum(map(len, alike.values())))
        reasons[reason or CLEAN] += len(groups)
        if not reason:
            cleaning = _clean_groups(take, groups, viewer, settings, values)
            faults = yield from within(cleaning, number / len(alike), (number + 1) / len(alike))
            found += _reviewed(take, values, viewer, faults)
    reason = max(reasons, key=reasons.__getitem__) * np.array_equal(values, take.values)
    repairs, gaps = ([each for each in _by_bone(found) if (each.kind == LONG) == long] for long in (0, 1))
    return CleanedTake(replace(take, values=values), repairs, gaps, reason)


def describe_cleaning(cleanings: list[CleanedTake], settings: CleanSettings, notes: Notes) -> None:
    if count := sum(len(cleaned.repairs) for cleaned in cleanings):
        notes.remarks.append(f"Repaired {count:,} glitch{'es' * (count != 1)}")
    for gap in (gap for cleaned in cleanings for gap in cleaned.gaps):
        notes.add("lost or flipped for over a second, and left as it is", str(gap), size=gap.end - gap.start)
    is_wanted = settings.jitter or settings.spikes or not (settings.lock_feet or settings.floor)
    if is_wanted and all(cleaned.reason for cleaned in cleanings):
        reasons = dict.fromkeys(cleaned.reason for cleaned in cleanings if cleaned.reason != STILL)
        notes.remarks.append(f"Nothing was cleaned: {'; '.join(reasons) or STILL}")


def _why_no_capture(take: Take, group: ChannelGroup, share: float) -> str:
    """Keys that were set by hand or by a reducer lie on the motion's corners, and would look like noise.

    `share` of the moving properties have these keys. A device gives all of them the same ones.
    """
    gaps = np.diff(take.times[group.ranges[0].keys])
    usual = np.median(gaps)
    is_even = np.mean(np.abs(gaps - usual) < usual / 4) > 0.9
    is_dense = gaps.mean() <= DENSE_GAP and (is_even or share > 0.5)
    if not (is_dense or (is_even and take.fps >= SLOWEST_RATE * usual)):
        return SPARSE
    return SHORT * (len(gaps) + 1 < (SHORTEST_CLIP if group.whole else FEWEST_SAMPLES))


def _clean_groups(
    take: Take, groups: list[ChannelGroup], viewer: Viewer, settings: CleanSettings, values: np.ndarray
) -> Work[list[tuple[np.ndarray, Fault]]]:
    """Write the values of groups that have the same keys. Returns faults on the take's samples, with rows."""
    keys, rows = groups[0].ranges[0].keys, np.concatenate([group.rows for group in groups])
    samples, times = keys, take.times[keys]
    # Only a rotation that has all its components here has a notation to mind.
    parts = [(take.property_of[group.rows[0]], take.values[np.ix_(group.rows, keys)]) for group in groups]
    own = [
        (prop.kind if len(part) == len(prop.rows) and not prop.keeps_notation else LOCATION, part)
        for prop, part in parts
    ]
    if settings.spikes and (poses := find_repeats(times, own)):
        samples, times = keys[poses[0]], poses[1]
    source, count, faults = take.values[:, samples], len(samples), list[Fault]()
    seam = _seam(take, groups[0], rows, source)
    if seam is not None and seam.size:
        source, times = np.c_[source, seam], np.append(times, 2 * times[-1] - times[-2])
    elif seam is not None and count < len(keys):
        times = np.linspace(take.times[keys[0]], take.times[keys[-1]], count)

    cleaned, blocks = source.copy(), -(-count // BLOCK) if seam is None else 1
    for first, last in pairwise(np.linspace(0, len(times), blocks + 1).astype(int).tolist()):
        at = np.arange(max(0, first - OVERLAP), min(last + OVERLAP, len(times)))
        new, found = _clean_block(
            take, groups, viewer, settings, (times[at], samples[at % count], source[:, at]), seam is not None
        )
        cleaned[:, first:last] = new[:, first - at[0] : last - at[0]]
        found = [
            replace(fault, start=fault.start + at[0], stop=min(fault.stop + at[0], count)) for fault in found
        ]
        faults += [fault for fault in found if first <= fault.start < min(last, count)]
        yield last / len(times)

    # Between blocks, and near gimbal lock, the notation can jump where the rotation does not.
    for group, (kind, _) in zip(groups, own, strict=True):
        if is_rotation(kind) and seam is None and np.abs(np.diff(cleaned[group.rows])).max() > SMALL_STEP:
            may_jump = np.abs(np.diff(source[group.rows])).max(axis=0) < (
                SMALL_STEP if kind == "QUATERNION" else np.pi
            )
            cleaned[group.rows] = rejoined(kind, cleaned[group.rows], may_jump)
    inside = np.arange(keys[0], keys[-1] + 1)
    if count < len(keys):
        values[np.ix_(rows, inside)] = Akima1DInterpolator(times, cleaned[rows], 1)(
            take.times[inside], 0, True
        )
        faults += [Fault("REPEAT", index, 0, count) for index in range(len(groups))]
    else:
        # Samples between the keys follow them.
        for row in rows if len(inside) > count else ():
            values[row, inside] += np.interp(take.times[inside], times, cleaned[row] - source[row])
        values[np.ix_(rows, keys)] = cleaned[rows, :count]
    stops = np.append(keys[keys.searchsorted(samples[1:]) - 1], keys[-1]) + 1
    return [
        (groups[each.index].rows, replace(each, start=samples[each.start], stop=stops[each.stop - 1]))
        for each in faults
    ]


def _clean_block(
    take: Take,
    groups: list[ChannelGroup],
    viewer: Viewer,
    settings: CleanSettings,
    block: tuple[np.ndarray, np.ndarray, np.ndarray],
    loop: bool,
) -> tuple[np.ndarray, list[Fault]]:
    """A block is some times, the take's samples for them, and all curves' values. Returns new values."""
    (times, samples, source), rows = block, [int(group.rows[0]) for group in groups]
    kinds, inputs, components = zip(*(_input_of(take, group, source) for group in groups), strict=True)
    capture, faults = Capture(times, list(zip(kinds, inputs, strict=True)), loop), list[Fault]()

    def as_curves(properties: list[np.ndarray]) -> np.ndarray:
        values = source.copy()
        for group, own, new in zip(groups, components, properties, strict=True):
            values[group.rows] = new[own]
        return values

    if settings.spikes:
        places = {
            index: take.property_of[row].place for index, row in enumerate(rows) if is_rotation(kinds[index])
        }
        rate = (take.fps or USUAL_FPS) / float(np.median(np.diff(times)))
        faults = capture.find_faults(viewer.twins(places), rate)
    # A drop-out has no motion to harm, so the other faults are judged with it mended.
    lost = [fault for fault in faults if fault.kind == "DROP_OUT"]
    if any(fault.kind not in ("DROP_OUT", LONG) for fault in faults):
        judge = viewer.judge(times, samples, as_curves(capture.mended(lost)))
        for _ in range(MOST_REVIEWS):
            harm, count = judge(as_curves(capture.mended(faults)), rows), len(faults)
            faults = [
                fault for fault in faults if not harm[fault.index].take(fault.judged, mode="clip").any()
            ]
            if len(faults) == count:
                break

    mended = capture.mended(faults)
    smoothed = capture.smoothed(mended, capture.missing(faults), settings.jitter)
    if smoothed is mended:
        return as_curves(mended), faults
    mended = [np.where(*each) for each in zip(capture.missing(lost), smoothed, mended, strict=True)]
    # Smoothing fades out towards keys that stay, the ends of a closed curve in an open take, and any harm.
    stays, judge = np.zeros((len(groups), len(times)), bool), viewer.judge(times, samples, as_curves(mended))
    for fixed, row, group in zip(stays, rows, groups, strict=True):
        ends = group.ranges[0].keys[[0, -1]]
        is_closed = not (loop or np.diff(take.values[np.ix_(group.rows, ends)]).any())
        fixed[:] = (samples[:, None] == ends[is_closed | (ends != take.curves[row].extent)]).any(axis=1)
    for _ in range(MOST_REVIEWS):
        shares = _fade(stays, loop)
        values = as_curves(
            [old + share * (new - old) for old, new, share in zip(mended, smoothed, shares, strict=True)]
        )
        if not (harm := judge(values, rows) & ~stays).any():
            break
        stays |= harm
    return values, faults


def _fade(stays: np.ndarray, loop: bool) -> np.ndarray:
    """Zero on a mask (properties, n), and easing up to one beside it."""
    near = maximum_filter1d(stays, BLEND_SAMPLES, mode="wrap" if loop else "nearest")
    ramp = ~stays * uniform_filter1d(1.0 - near, BLEND_SAMPLES, mode="wrap" if loop else "nearest")
    if loop:
        ramp[:, 0] = ramp[:, -1] = ramp[:, [0, -1]].min(axis=1)
    return ramp * ramp * (3 - 2 * ramp)


def _seam(take: Take, group: ChannelGroup, rows: np.ndarray, source: np.ndarray) -> np.ndarray | None:
    """If these rows are a cycle, the sample (curves, 0 or 1) to add, so that the last one is the first."""
    curve, values = take.curves[rows[0]], source[rows := rows[np.ptp(source[rows], axis=1) > FLAT]]
    if not group.whole or curve.cycle == "MIRROR" or not len(rows):
        return None
    steps, repeats = np.diff(values), bool(curve.cycle or curve.in_cyclic_action)
    gap = np.median(np.abs(np.abs(values[:, -1]) - np.abs(values[:, 0])) / np.abs(steps).mean(axis=1))
    # Without a repeated last frame, the first pose is where the last one is heading, or beyond by its travel.
    ahead = values[:, -1] + (steps[:, 0] + steps[:, -1]) / 2
    misses = np.abs(ahead - values[:, 0]) / (np.abs(np.diff(steps)).mean(axis=1) + FLAT)
    if (
        gap > FLAT
        and np.quantile(misses, 0.8) < CLOSED_STEPS * 2 / 3
        and not repeats
        and values.shape[1] < BLOCK
    ):
        seam = source[:, :1].copy()
        seam[rows, 0] = np.where(misses > CLOSED_STEPS, ahead, values[:, 0])
        return seam
    travels = curve.cycle == "REPEAT_OFFSET" or all(take.property_of[row].kind == LOCATION for row in rows)
    return source[:, :0] if gap <= FLAT or (repeats and (travels or gap <= CLOSED_STEPS)) else None


def _input_of(take: Take, group: ChannelGroup, source: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """The kind and the values to clean, and which of their components are the group's rows."""
    prop = take.property_of[int(group.rows[0])]
    others = [row for row in prop.keyed if row not in group.rows]
    if prop.is_rotation and not np.ptp(take.values[others], axis=1).any() and not _keeps_numbers(take, prop):
        keyed = (prop.rows != ABSENT)[:, None]
        values = np.where(keyed, source[prop.rows], prop.defaults[:, None])
        return prop.kind, values, np.flatnonzero(np.isin(prop.rows, group.rows))
    # Part of a rotation is no rotation, and is cleaned as plain numbers.
    values = source[group.rows].astype(np.float64)
    return LOCATION if prop.is_rotation else prop.kind, values, np.arange(len(group.rows))


def _keeps_numbers(take: Take, rotation: Property) -> bool:
    """Cleaning as a rotation normalises. What preprocessing had to leave unnormalised must stay so."""
    if rotation.keeps_notation or rotation.kind not in ("QUATERNION", "AXIS_ANGLE"):
        return rotation.keeps_notation
    keys = np.concatenate([part.keys for row in rotation.keyed for part in take.curves[row].ranges])
    vectors = rotation.gather(take.values[:, np.unique(keys)])[int(rotation.kind == "AXIS_ANGLE") :]
    return bool(np.abs(np.linalg.norm(vectors, axis=0) - 1).max() > UNIT_LENGTH)


def _reviewed(
    take: Take, values: np.ndarray, viewer: Viewer, faults: list[tuple[np.ndarray, Fault]]
) -> list[Repair]:
    """The repairs with their sizes. Those that the animator rejected are undone in `values` instead."""
    moved, repairs = np.zeros((viewer.moves.shape[1], len(take.times)), np.float32), []
    touched = np.unique([sample for _, fault in faults for sample in range(fault.start, fault.stop)])
    for _, block in in_blocks(touched, len(moved) + 1):
        moved[:, block] = distances(*(viewer.locate(each[:, block], block) for each in (values, take.values)))
    for rows, fault in faults:
        place, span = take.property_of[rows[0]].place, slice(fault.start, fault.stop)
        start, end = take.times[span][[0, -1]].tolist()
        # Repeats run all through a take, so a mark on some other repair leaves them.
        early, late = (start + 1, end - 1) if fault.kind == "REPEAT" else (end + 0.5, start - 0.5)
        own = (
            mark
            for mark in take.marks
            if (mark.kind, mark.owner, mark.bone) == ("KEEP", place.owner, place.bone)
        )
        if any(mark.start < early and late < mark.end for mark in own):
            values[rows, span] = take.values[rows, span]
            continue
        # What moves no point has its size in its own unit.
        sizes = moved[viewer.moves[rows[0]], span]
        sizes = sizes if len(sizes) else np.abs(values[rows, span] - take.values[rows, span])
        repairs.append(Repair(place, start, end, fault.kind, float(sizes.max())))
    return repairs


def _by_bone(repairs: list[Repair]) -> list[Repair]:
    """In order of time, with one for each bone and event, though it took several of the bone's properties."""
    events: dict[Hashable, list[Repair]] = defaultdict(list)
    for repair in sorted(repairs, key=lambda each: each.start):
        place = replace(repair.place, path="") if repair.place.bone else repair.place
        own = events[place, repair.kind]
        first = own.pop() if own and repair.start <= own[-1].end else repair
        own.append(
            replace(first, place=place, end=max(first.end, repair.end), size=max(first.size, repair.size))
        )
    return sorted(chain(*events.values()), key=lambda each: each.start)


def moved_keys(raw: Take, cleaned: Take) -> list[Edit]:
    """Edits that give the keys of each range the cleaned values, where any differs."""
    edits = []
    for row, curve in enumerate(raw.curves):
        for key_range in curve.ranges:
            times, values = raw.times[key_range.keys], cleaned.values[row, key_range.keys].astype(np.float64)
            if (values != raw.values[row, key_range.keys]).any():
                slopes = np.gradient(values, times)
                keys = BezierKeys(times, values, slopes, slopes, np.zeros(len(times), bool))
                edits.append(Edit(row, key_range, keys, values_only=True))
    return edits
