"""Clean a take: choose the samples that are capture, and keep only the changes that help in the world.

`core.signal` sees one joint at a time, and would repair one of two joints whose moves cancel. So each change
is played on the rig, and is taken back where it adds a pop further down a limb or moves a planted point.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import Akima1DInterpolator
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from ..base.arrays import in_steps, roughness, spread_samples
from ..base.keys import BezierKeys
from ..base.progress import Work, within
from ..base.report import Notes, Repair
from ..base.settings import CleanSettings
from ..base.take import ABSENT, DENSE_GAP, LOCATION, ChannelGroup, Edit, Mark, Property, Take, channel_groups
from ..rig.model import Rig
from ..rig.nodes import descendants
from ..rig.playback import Playback
from ..rig.points import DISTANCE_PER_SIZE, SKIN_PER_SIZE, Points, distances, rig_size
from ..signal.cleaning import Capture
from ..signal.faults import Fault, Twins, find_repeats
from ..signal.smoothing import FEWEST_SAMPLES, FLAT, find_jitter

# Even keys are capture at any gap if there are this many a second. Slower motion is all there is below that.
SLOWEST_RATE = 15
# In a whole clip of fewer keys, such as a game's punch, quick motion looks like noise.
SHORTEST_CLIP = 24
# The longest fault that is repaired, in seconds, and the frame rate of a take that has none.
LONGEST_FAULT, USUAL_FPS = 1.25, 30
# Where a change is taken back, or a range joins keys that stay, it fades out over this many samples.
BLEND_SAMPLES = 6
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


@dataclass(frozen=True, eq=False)
class CleanedTake:
    take: Take
    repairs: list[Repair] = field(default_factory=list)
    gaps: list[Repair] = field(default_factory=list)  # faults that are too long, and were left
    reason: str = ""  # why nothing was changed


class Viewer:
    """A take's points in the world, placed by the hierarchy alone, which is quick on a control rig too."""

    def __init__(self, take: Take, rig: Rig) -> None:
        self._playback, self._nodes = Playback(take, rig), rig.nodes
        survey = spread_samples(len(take.times), FEWEST_SAMPLES)
        size = rig_size(rig.nodes, self._playback.worlds_between(take.values[:, survey], survey))
        self._points, self._visible = Points(rig.nodes, SKIN_PER_SIZE * size, 0), DISTANCE_PER_SIZE * size
        self.moves = np.zeros((len(take.curves), len(self._points)), bool)  # which curves move which points
        for node, below in zip(rig.nodes, descendants(rig.nodes), strict=True):
            self.moves[node.rows] |= below[self._points.node]

    def locate(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return self._points.locate(self._playback.worlds_between(values, samples))

    def harm(self, times: np.ndarray, before: np.ndarray, after: np.ndarray, rows: list[int]) -> np.ndarray:
        """Where (rows, samples) a curve moves a point that has a new pop, or that was planted and has moved."""
        was, now = (np.linalg.norm(roughness(in_steps(times), path, 2), axis=1) for path in (before, after))
        allowed = maximum_filter1d(was, 5) + np.median(was, axis=1, keepdims=True) + self._visible / 2
        pops = np.pad(now > allowed, ((0, 0), (1, 1)), "edge")
        slow = (
            np.pad(distances(before[..., 1:], before[..., :-1]), ((0, 0), (1, 0)), "edge")
            < PLANTED_STEP * self._visible
        )
        planted = maximum_filter1d(minimum_filter1d(slow, PLANTED_STEPS), PLANTED_STEPS)
        planted[:, :-1] |= planted[:, 1:]
        harmed = pops | (planted & (distances(before, after) > self._visible / 2))
        return self.moves[rows].astype(np.float32) @ harmed > 0

    def twins(self, properties: list[Property]) -> list[Twins]:
        """Left and right rotations, by name, once for each way in which a tracker may carry a turn across."""
        nodes, sides = {node.transform.rotation.place: node for node in self._nodes}, defaultdict(list)
        for index, prop in enumerate(properties):
            if prop.is_rotation and prop.place in nodes:
                sides[re.sub("left|right|r", "l", prop.place.bone.lower())].append((index, nodes[prop.place]))
        twins = []
        for (left, first), (right, second) in (pair for pair in sides.values() if len(pair) == 2):
            across = first.rest[:3, 3] - second.rest[:3, 3]
            mirror = np.eye(3) - 2 * np.outer(across, across) / (across @ across or 1)
            same, mirrored = (
                first.rest[:3, :3].T @ turn @ second.rest[:3, :3] for turn in (np.eye(3), mirror)
            )
            aimed = first.offset[:3, :3].T @ second.offset[:3, :3]
            # The same numbers, the same turn in the armature, its mirror image, and the same direction.
            maps = np.eye(9), np.kron(same, same), np.kron(mirrored, mirrored), np.kron(aimed, np.eye(3))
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
    viewer = Viewer(take, rig) if rig and any(len(node.points) for node in rig.nodes) else None
    result, reasons = CleanedTake(replace(take, values=take.values.copy())), Counter({STILL: 0})
    for number, groups in enumerate(alike.values()):
        reason = _why_no_capture(take, groups[0], len(groups) / sum(map(len, alike.values())))
        reasons[reason or CLEAN] += len(groups)
        if not reason:
            cleaning = _clean_groups(take, groups, viewer, settings, result)
            yield from within(cleaning, number / len(alike), (number + 1) / len(alike))
    is_same = np.array_equal(result.take.values, take.values)
    return replace(
        result,
        repairs=_by_bone(result.repairs),
        gaps=_by_bone(result.gaps),
        reason=reasons.most_common(1)[0][0] * is_same,
    )


def describe_cleaning(cleanings: list[CleanedTake], settings: CleanSettings, notes: Notes) -> None:
    if count := sum(len(cleaned.repairs) for cleaned in cleanings):
        notes.remarks.append(f"Repaired {count:,} glitch{'es' * (count != 1)}")
    for gap in (gap for cleaned in cleanings for gap in cleaned.gaps):
        notes.add(
            "lost or flipped for well over a second, and left as it is", str(gap), size=gap.end - gap.start
        )
    if (settings.jitter or settings.spikes or not settings.lock_feet) and all(
        cleaned.reason for cleaned in cleanings
    ):
        reasons = dict.fromkeys(cleaned.reason for cleaned in cleanings if cleaned.reason != STILL)
        notes.remarks.append(f"Nothing was cleaned: {'; '.join(reasons) or STILL}")


def _why_no_capture(take: Take, group: ChannelGroup, share: float) -> str:
    """Keys that were set by hand or by a reducer lie on the motion's corners, and would look like noise.

    `share` of the moving properties have these keys. A device gives all of them the same ones.
    """
    gaps = np.diff(take.times[group.ranges[0].keys])
    usual = np.median(gaps)
    is_even = np.mean(np.abs(gaps - usual) < usual / 4) > 0.9
    if not (gaps.mean() <= DENSE_GAP and (is_even or share > 0.5)) and not (
        is_even and take.fps >= SLOWEST_RATE * usual
    ):
        return SPARSE
    return SHORT * (len(gaps) + 1 < (SHORTEST_CLIP if group.whole else FEWEST_SAMPLES))


def _clean_groups(
    take: Take,
    groups: list[ChannelGroup],
    viewer: Viewer | None,
    settings: CleanSettings,
    result: CleanedTake,
) -> Work[None]:
    """Groups that have the same keys. Their values, repairs and gaps go into the result."""
    keys, rows = groups[0].ranges[0].keys, np.concatenate([group.rows for group in groups])
    samples, times = keys, take.times[keys]
    repeats = find_repeats(times, take.values[np.ix_(rows, keys)]) if settings.spikes else None
    if repeats and len(repeats[0]) >= SHORTEST_CLIP:
        # Without its repeats, animation on twos is still no capture.
        poses = [take.values[np.ix_(group.rows, keys[repeats[0]])].astype(np.float64) for group in groups]
        if find_jitter(in_steps(repeats[1]), poses)[1].mean() > 0.5:
            samples, times = keys[repeats[0]], repeats[1]
    source, played, count = take.values[:, samples], samples, len(samples)
    seam = _seam(take, groups, source)
    if seam is not None and len(samples) < len(keys) and not seam.shape[1]:
        times = np.linspace(*take.times[keys[[0, -1]]], count)
    if seam is not None and seam.shape[1]:
        source, played, times = (
            np.c_[source, seam],
            np.append(samples, samples[0]),
            np.append(times, 2 * times[-1] - times[-2]),
        )

    cleaned, found = source.copy(), list[tuple[Fault, bool]]()
    longest = round(LONGEST_FAULT * (take.fps or USUAL_FPS) / np.median(np.diff(times)))
    blocks = 1 if seam is not None else -(-count // BLOCK)
    for first, last in pairwise(np.linspace(0, len(times), blocks + 1).astype(int).tolist()):
        at = slice(max(0, first - OVERLAP), last + OVERLAP)
        window = _Window(take, groups, viewer, times[at], played[at], source[:, at], seam is not None)
        faults, long = window.capture.find_faults(window.twins, longest) if settings.spikes else ([], [])
        faults = window.harmless(faults)
        cleaned[:, first:last] = window.cleaned(faults, settings.jitter)[
            :, first - at.start : last - at.start
        ]
        for fault in faults + long:
            if first <= (start := fault.start + at.start) < min(last, count):
                found.append(
                    (replace(fault, start=start, stop=min(fault.stop + at.start, count)), fault in long)
                )
        yield last / len(times)

    values, inside = result.take.values, np.arange(keys[0], keys[-1] + 1)
    if len(samples) < len(keys):
        values[np.ix_(rows, inside)] = Akima1DInterpolator(times, cleaned[rows], axis=1)(
            take.times[inside], extrapolate=True
        )
        found += [(Fault("REPEAT", index, 0, count), False) for index in range(len(groups))]
    else:
        # Samples between the keys follow them.
        for row, change in zip(rows, (cleaned - source)[rows, :count], strict=True):
            values[row, inside] += np.interp(take.times[inside], times[:count], change)
        values[np.ix_(rows, keys)] = cleaned[rows, :count]

    ends, repairs = np.append(keys[keys.searchsorted(samples[1:]) - 1], keys[-1]), []
    for fault, is_long in found:
        group, span = groups[fault.index], np.arange(samples[fault.start], ends[fault.stop - 1] + 1)
        place = take.property_of[int(group.rows[0])].place
        repair = Repair(place, *take.times[span[[0, -1]]].tolist(), fault.kind, 0.0)
        if any(_rejects(mark, repair) for mark in take.marks):
            values[np.ix_(group.rows, span)] = take.values[np.ix_(group.rows, span)]
        elif is_long:
            result.gaps.append(repair)
        else:
            repairs.append((repair, group.rows, span))
    result.repairs.extend(_measured(take, values, viewer, repairs))


class _Window:
    """Some samples of the groups. Values are those of the whole take, (curves, those samples)."""

    def __init__(
        self,
        take: Take,
        groups: list[ChannelGroup],
        viewer: Viewer | None,
        times: np.ndarray,
        samples: np.ndarray,
        source: np.ndarray,
        loop: bool,
    ) -> None:
        self._take, self._groups, self._viewer = take, groups, viewer
        self._times, self._samples, self._source, self._loop = times, samples, source, loop
        inputs = [_input_of(take, group, source) for group in groups]
        self._components = [components for *_, components in inputs]
        self.capture = Capture(times, [(kind, values) for kind, values, _ in inputs], loop)
        properties = [
            replace(take.property_of[int(group.rows[0])], kind=kind)
            for group, (kind, *_) in zip(groups, inputs, strict=True)
        ]
        self.twins = viewer.twins(properties) if viewer else []

    def harmless(self, faults: list[Fault]) -> list[Fault]:
        """A drop-out has no motion to harm, so the others are judged with it mended."""
        sure = [fault for fault in faults if fault.kind == "DROP_OUT"]
        before = self._locate(self._values(self.capture.mended(sure))) if len(sure) < len(faults) else None
        for _ in range(MOST_REVIEWS if before is not None else 0):
            harm = self._harm(before, self._values(self.capture.mended(faults)))
            kept = [
                each
                for each in faults
                if each in sure or not harm[each.index, max(each.start - 1, 0) : each.stop + 1].any()
            ]
            if len(kept) == len(faults):
                break
            faults = kept
        return faults

    def cleaned(self, faults: list[Fault], jitter: float) -> np.ndarray:
        mended, missing = self.capture.mended(faults), self.capture.missing(faults)
        smoothed = self.capture.smoothed(mended, missing, jitter)
        if smoothed is mended:
            return self._values(mended)
        lost = self.capture.missing([fault for fault in faults if fault.kind == "DROP_OUT"])
        mended = [np.where(*each) for each in zip(lost, smoothed, mended, strict=True)]
        # The change fades out towards keys that stay, and towards the ends of a closed curve in an open take.
        stays = np.zeros(missing.shape, bool)
        for index, group in enumerate(self._groups):
            first, last = self._take.values[np.ix_(group.rows, group.samples[[0, -1]])].T
            is_closed = not self._loop and np.array_equal(first, last)
            ends = np.isin(self._samples, group.ranges[0].keys[[0, -1]])
            stays[index] = ends & (
                is_closed | ~np.isin(self._samples, self._take.curves[group.rows[0]].extent)
            )
        before = self._locate(self._values(mended))
        for _ in range(MOST_REVIEWS):
            mode = "wrap" if self._loop else "nearest"
            ramp = uniform_filter1d(
                1.0 - maximum_filter1d(stays, BLEND_SAMPLES + 1, mode=mode), BLEND_SAMPLES + 1, mode=mode
            )
            ramp = np.where(stays, 0, ramp * ramp * (3 - 2 * ramp))
            if self._loop:
                ramp[:, 0] = ramp[:, -1] = ramp[:, [0, -1]].min(axis=1)
            values = self._values(
                [was + share * (now - was) for was, now, share in zip(mended, smoothed, ramp, strict=True)]
            )
            if before is None or not (harm := self._harm(before, values) & ~stays).any():
                break
            stays |= harm
        return values

    def _values(self, properties: list[np.ndarray]) -> np.ndarray:
        values = self._source.copy()
        for group, components, new in zip(self._groups, self._components, properties, strict=True):
            values[group.rows] = new[components]
        return values

    def _locate(self, values: np.ndarray) -> np.ndarray | None:
        return self._viewer.locate(values, self._samples) if self._viewer else None

    def _harm(self, before: np.ndarray, values: np.ndarray) -> np.ndarray:
        rows = [group.rows[0] for group in self._groups]
        return self._viewer.harm(self._times, before, self._locate(values), rows)


def _seam(take: Take, groups: list[ChannelGroup], values: np.ndarray) -> np.ndarray | None:
    """None if the groups are no cycle; else the sample (curves, 0 or 1) to add, so that its last is its first."""
    rows, curve = np.concatenate([group.rows for group in groups]), take.curves[groups[0].rows[0]]
    if not groups[0].whole or curve.cycle == "MIRROR":
        return None
    steps = np.diff(values[rows])
    usual = np.abs(steps).mean(axis=1) + FLAT
    gaps = np.minimum(*(np.abs(values[rows, -1] + sign * values[rows, 0]) for sign in (1, -1))) / usual
    moving, repeats = usual > 2 * FLAT, bool(curve.cycle or curve.in_cyclic_action)
    travels = curve.cycle == "REPEAT_OFFSET" or all(take.property_of[row].kind == LOCATION for row in rows)
    if (
        not moving.any()
        or np.median(gaps[moving]) <= (CLOSED_STEPS if repeats else 1e-3)
        or (repeats and travels)
    ):
        return values[:, :0]
    # Without a repeated last frame, the first pose is where the last one is heading.
    ahead = values[rows, -1] + (steps[:, 0] + steps[:, -1]) / 2
    misses = np.abs(ahead - values[rows, 0]) / (np.abs(np.diff(steps)).mean(axis=1) + FLAT)
    if np.quantile(misses[moving], 0.8) > CLOSED_STEPS / 2 or values.shape[1] > BLOCK:
        return None
    seam = values[:, :1].copy()
    seam[rows, 0] = np.where(misses > 2 * CLOSED_STEPS, ahead, values[rows, 0])
    return seam


def _input_of(take: Take, group: ChannelGroup, source: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """The kind and the values to clean, and which of their components are the group's rows."""
    prop = take.property_of[int(group.rows[0])]
    others = np.setdiff1d(prop.keyed, group.rows)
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


def _rejects(mark: Mark, repair: Repair) -> bool:
    """Repeats run all through a take, so a mark on some other repair leaves them."""
    inner = (repair.end, repair.start) if repair.kind != "REPEAT" else (repair.start + 1, repair.end - 1)
    is_same = (mark.kind, mark.owner, mark.bone) == ("KEEP", repair.place.owner, repair.place.bone)
    return is_same and mark.start - 0.5 < inner[0] and inner[1] < mark.end + 0.5


def _measured(
    take: Take,
    values: np.ndarray,
    viewer: Viewer | None,
    repairs: list[tuple[Repair, np.ndarray, np.ndarray]],
) -> list[Repair]:
    """Each repair, given with its rows and samples, gets its size: in the world, or else in its curves' unit."""
    if not repairs:
        return []
    samples = np.unique(np.concatenate([span for *_, span in repairs]))
    moved, moves = np.abs(values[:, samples] - take.values[:, samples]), np.eye(len(values), dtype=bool)
    if viewer:
        moved = np.r_[
            moved, distances(*(viewer.locate(each[:, samples], samples) for each in (values, take.values)))
        ]
        moves = np.c_[moves & ~viewer.moves.any(axis=1), viewer.moves]
    return [
        replace(repair, size=float(moved[:, samples.searchsorted(span)][moves[rows].any(axis=0)].max()))
        for repair, rows, span in repairs
    ]


def _by_bone(repairs: list[Repair]) -> list[Repair]:
    """In order of time, with one for each bone and event, though it took several of the bone's properties."""
    merged: list[Repair] = []
    latest: dict[Hashable, int] = {}
    for repair in sorted(repairs, key=lambda each: each.start):
        key = replace(repair.place, path="") if repair.place.bone else repair.place, repair.kind
        if key in latest and repair.start <= (other := merged[latest[key]]).end:
            merged[latest[key]] = replace(
                other, end=max(other.end, repair.end), size=max(other.size, repair.size)
            )
        else:
            latest[key] = len(merged)
            merged.append(replace(repair, place=key[0]))
    return merged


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
