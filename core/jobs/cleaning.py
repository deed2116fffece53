"""Clean a take, and ground and key it: the stages that Clean Capture and Make Editable share.

`core.signal` sees one joint at a time, and would repair one of two joints whose moves cancel. So each change
is played on the rig, and is taken back where it adds a pop further down a limb or moves a planted point.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
from scipy.interpolate import Akima1DInterpolator
from scipy.ndimage import maximum_filter1d, minimum_filter1d, uniform_filter1d

from ..base.arrays import in_blocks, in_steps, lengths, padded, roughness
from ..base.keys import BezierKeys
from ..base.progress import Work, within
from ..base.report import Notes, Repair
from ..base.rotations import rejoined
from ..base.settings import CleanSettings
from ..base.take import ABSENT, DENSE_GAP, LOCATION, ChannelGroup, Edit, Property, Take, channel_groups
from ..metrics.selection import reporting_metrics
from ..rig.model import Rig
from ..rig.playback import Playback
from ..rig.points import DISTANCE_PER_SIZE, SKIN_PER_SIZE, Points, rig_size
from ..signal.cleaning import Capture
from ..signal.faults import LONG, Fault, Twins, find_repeats
from ..signal.glitches import LONGEST_GLITCH
from ..signal.reference import FLAT, SMALL_STEP, following_sample, varies
from ..signal.smoothing import FEWEST_SAMPLES, Properties
from ..solver.problem import Problem
from .feet.locking import FootContacts, describe_grounding, ground_take
from .method import FitRequest, Fitted, Method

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
# Curves that repeat are a cycle if their ends are within this many of their usual steps. Empirical.
CLOSED_STEPS = 3
# A quaternion or an axis whose length is this near to one was only rounded.
UNIT_LENGTH = 1e-3
# Taking one change back can expose another, so the rig is played up to this many times.
MOST_REVIEWS = 4
# A point is planted if it moves less than this share of a visible distance on each of this many steps.
PLANTED_STEP, PLANTED_STEPS = 0.1, 5
# Of the progress bar: where cleaning ends, and where grounding does.
CLEANED, GROUNDED = 0.3, 0.5

SWITCHED_OFF = "Jitter and Repair Glitches are off"
SPARSE = "the keys are sparse or reduced, and only a key on every frame or so can show jitter"
SHORT = "the take is too short to tell jitter from motion"
CLEAN = "the motion is smooth or was keyed by hand, with no jitter or glitch"
STILL = "no curve that may be changed moves, other than in steps"

# From changed values and some rows: where (rows, samples) they add a pop or move a planted point.
Judge = Callable[[np.ndarray, list[int]], np.ndarray]
# Gives the keys for a problem, from its take as the earlier stages left it.
Keying = Callable[[Problem, Take, FootContacts | None, FitRequest], Work[Fitted]]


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
            self._playback = Playback(take, Rig(nodes))
            size = rig_size(nodes, self._playback.survey)
            self._points = Points(nodes, SKIN_PER_SIZE * size, 0.0, {})
            self._visible = DISTANCE_PER_SIZE * size
            self.moves = self._playback.moves[:, self._points.node]

    def locate(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        if not self._nodes:
            return np.empty((0, 3, len(samples)))
        return self._points.locate(self._playback.worlds_between(values, samples))

    def judge(self, times: np.ndarray, samples: np.ndarray, values: np.ndarray, reach: int) -> Judge:
        """For changes to the values (curves, samples). A pop is an acceleration above any within `reach`."""
        before, steps = self.locate(values, samples), in_steps(times)
        was = lengths(roughness(steps, before, 2))
        margin = np.median(was, axis=1, keepdims=True) + self._visible / 2
        allowed = maximum_filter1d(was, 2 * reach + 1) + margin
        slow = padded(lengths(np.diff(before)) < PLANTED_STEP * self._visible)
        planted = maximum_filter1d(minimum_filter1d(slow, PLANTED_STEPS), PLANTED_STEPS)

        def harm(changed: np.ndarray, rows: list[int]) -> np.ndarray:
            after = self.locate(changed, samples)
            harmed = (planted[:, 1:] | planted[:, :-1]) & (lengths(after - before) > self._visible / 2)
            harmed[:, 1:-1] |= lengths(roughness(steps, after, 2)) > allowed
            return self.moves[rows].astype(np.float32) @ harmed > 0

        return harm

    def twins(self, props: list[Property]) -> list[Twins]:
        """Left and right bones, by name, once for each way in which a tracker may carry a turn across."""
        nodes, sides, twins = {node.place: node for node in self._nodes}, defaultdict(list), []
        for index, prop in enumerate(props):
            if prop.is_rotation and (node := nodes.get(replace(prop.place, path=""))):
                sides[re.sub("left|right|r", "l", prop.place.bone.lower())].append((index, node))
        for (left, first), (right, second) in (pair for pair in sides.values() if len(pair) == 2):
            gap = first.rest[:3, 3] - second.rest[:3, 3]
            mirror = np.eye(3) - 2 * np.outer(gap, gap) / (gap @ gap or 1)
            same, image = (first.rest[:3, :3].T @ turn @ second.rest[:3, :3] for turn in (np.eye(3), mirror))
            aimed = first.offset[:3, :3].T @ second.offset[:3, :3]
            # The same numbers, the same turn in the armature, its mirror image, and the same direction.
            maps = np.eye(9), np.kron(same, same), np.kron(image, image), np.kron(aimed, np.eye(3))
            twins += [(left, right, each) for each in maps]
        return twins


def capture_method(settings: CleanSettings, key_take: Keying) -> Method:
    """Errors are measured from the take as it was."""

    def fit(request: FitRequest) -> Work[list[Fitted]]:
        results, cleanings, all_feet, notes = [], [], [], request.notes
        for number, problem in enumerate(request.problems):
            at = [(number + share) / len(request.problems) for share in (0, CLEANED, GROUNDED, 1)]
            cleaned = yield from within(clean_take(problem.prepared.take, problem.rig, settings), *at[:2])
            take, feet = yield from within(ground_take(cleaned.take, problem.rig, settings, notes), *at[1:3])
            locked = feet if settings.lock_feet else None
            keyed = yield from within(key_take(problem, take, locked, request), *at[2:])
            results.append(replace(keyed, repairs=cleaned.repairs, feet=locked, followed=take))
            cleanings.append(cleaned)
            all_feet += [feet] if feet else []
        describe_cleaning(cleanings, settings, notes)
        describe_grounding(all_feet, settings, notes)
        return results

    return Method(fit, reporting_metrics, rigs=True)


def clean_method(settings: CleanSettings) -> Method:
    def key_take(problem: Problem, cleaned: Take, *_: object) -> Work[Fitted]:
        yield 1.0
        return Fitted(moved_keys(problem.prepared.raw, cleaned))

    return replace(capture_method(settings, key_take), keeps_key_times=True)


def clean_take(take: Take, rig: Rig | None, settings: CleanSettings) -> Work[CleanedTake]:
    """Properties with the same key times are cleaned together, so that they share evidence."""
    if not (settings.jitter or settings.spikes):
        return CleanedTake(take, reason=SWITCHED_OFF)
    alike: dict[Hashable, list[ChannelGroup]] = defaultdict(list)
    for group in channel_groups(take, "PROPERTY"):
        if varies(take.values[group.rows]):
            alike[take.property_of[int(group.rows[0])].place.owner, group.ranges[0].signature].append(group)
    viewer, values, reasons = Viewer(take, rig), take.values.copy(), Counter({STILL: 0})
    found: list[Repair] = []
    for number, groups in enumerate(alike.values()):
        reason = _why_no_capture(take, groups[0], len(groups) / sum(map(len, alike.values())))
        reasons[reason or CLEAN] += len(groups)
        if not reason:
            cleaning = _clean_groups(take, groups, viewer, settings, values)
            found += yield from within(cleaning, number / len(alike), (number + 1) / len(alike))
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
) -> Work[list[Repair]]:
    """Write the new values of groups that have the same keys."""
    keys, rows = groups[0].ranges[0].keys, np.concatenate([group.rows for group in groups])
    props, source = [_property_of(take, group) for group in groups], take.values[:, keys]
    repeats = settings.spikes and find_repeats(take.times[keys], _gathered(props, source))
    firsts, times = repeats or (np.arange(len(keys)), take.times[keys])
    samples, source, count = keys[firsts], source[:, firsts], len(firsts)
    loop = (seam := _seam(take, groups[0], rows, source)) is not None
    if seam is not None and seam.size:
        source, times = np.c_[source, seam], np.append(times, 2 * times[-1] - times[-2])
    elif loop and repeats:
        times = np.linspace(take.times[keys[0]], take.times[keys[-1]], count)

    cleaned = source.copy()
    faults = [Fault("REPEAT", index, 0, count) for index in range(len(props)) if repeats]
    for block in np.array_split(np.arange(len(times)), 1 if loop else -(-count // BLOCK)):
        at = np.arange(max(0, block[0] - OVERLAP), min(block[-1] + OVERLAP, len(times)))
        window = _Window(take, props, viewer, times[at], samples[at % count], source[:, at], loop)
        found = window.harmless_faults() if settings.spikes else []
        cleaned[:, block] = window.cleaned(found, settings.jitter)[:, block - at[0]]
        found = [replace(each, start=each.start + at[0], stop=each.stop + at[0]) for each in found]
        faults += [each for each in found if block[0] <= each.start < min(block[-1] + 1, count)]
        yield block[-1] / len(times)

    # Between blocks, and near gimbal lock, the notation can jump where the rotation does not.
    for prop in (prop for prop in props if prop.is_rotation and ABSENT not in prop.rows and not loop):
        if np.abs(np.diff(cleaned[prop.rows])).max() > SMALL_STEP:
            jump = SMALL_STEP * (1 if prop.kind == "QUATERNION" else np.pi)
            is_joined = np.abs(np.diff(source[prop.rows])).max(axis=0) < jump
            cleaned[prop.rows] = rejoined(prop.kind, cleaned[prop.rows], is_joined)
    inside = np.arange(keys[0], keys[-1] + 1)
    if repeats:
        curves = Akima1DInterpolator(times, cleaned[rows], axis=1)
        values[np.ix_(rows, inside)] = curves(take.times[inside], extrapolate=True)
    else:
        # Samples between the keys follow them.
        for row in rows if len(inside) > count else ():
            values[row, inside] += np.interp(take.times[inside], times, cleaned[row] - source[row])
        values[np.ix_(rows, keys)] = cleaned[rows, :count]
    lasts = keys[np.append(firsts[1:], [len(keys)] * 2) - 1]
    spans = [slice(samples[each.start], lasts[each.stop - 1] + 1) for each in faults]
    return _reviewed(take, values, viewer, [(props[each.index], each.kind) for each in faults], spans)


@dataclass(eq=False)
class _Window:
    """Some samples of some properties, which are cleaned together."""

    take: Take
    props: list[Property]
    viewer: Viewer
    times: np.ndarray
    samples: np.ndarray  # the take's, for those times
    source: np.ndarray  # (all of the take's curves, those samples)
    loop: bool

    def __post_init__(self) -> None:
        rate = (self.take.fps or USUAL_FPS) / float(np.median(np.diff(self.times)))
        self._capture = Capture(self.times, _gathered(self.props, self.source), rate, self.loop)
        self._rows = [prop.keyed[0] for prop in self.props]

    def harmless_faults(self) -> list[Fault]:
        faults = self._capture.find_faults(self.viewer.twins(self.props))
        if any(fault.checked for fault in faults):
            # A drop-out has no motion to harm, so the other faults are judged with it mended.
            start = self._curves(self._capture.mended([each for each in faults if not each.checked]))
            # A bridge spreads what a spike does not take back over its whole length.
            judge = self.viewer.judge(self.times, self.samples, start, LONGEST_GLITCH)
            for _ in range(MOST_REVIEWS):
                harm = judge(self._curves(self._capture.mended(faults)), self._rows)
                bad = {each for each in faults if harm[each.index].take(each.checked, mode="clip").any()}
                if not bad:
                    break
                faults = [each for each in faults if each not in bad]
        return faults

    def cleaned(self, faults: list[Fault], jitter: float) -> np.ndarray:
        mended = self._capture.mended(faults)
        smoothed = self._capture.smoothed(mended, faults, jitter)
        if smoothed is mended:
            return self._curves(mended)
        lost = self._capture.missing([each for each in faults if not each.checked])
        mended = [np.where(*each) for each in zip(lost, smoothed, mended, strict=True)]
        # Smoothing fades out towards keys that stay, and towards any harm that it does.
        stays = np.array([self._fixed_ends(prop) for prop in self.props])
        judge = self.viewer.judge(self.times, self.samples, self._curves(mended), reach=2)
        for _ in range(MOST_REVIEWS):
            shares = zip(mended, smoothed, _fade(stays, self.loop), strict=True)
            values = self._curves([old + share * (new - old) for old, new, share in shares])
            if not (harm := judge(values, self._rows) & ~stays).any():
                break
            stays |= harm
        return values

    def _fixed_ends(self, prop: Property) -> np.ndarray:
        """The samples where a range joins the rest of its curve, or a closed curve in an open take ends."""
        row = max(prop.keyed, key=lambda row: len(self.take.curves[row].ranges))
        ends = np.array([part.keys[[0, -1]] for part in self.take.curves[row].ranges]).ravel()
        is_closed = not (self.loop or np.ptp(self.take.values[np.ix_(prop.keyed, ends)], axis=1).any())
        return np.isin(self.samples, ends if is_closed else list({*ends} - {*self.take.curves[row].extent}))

    def _curves(self, properties: list[np.ndarray]) -> np.ndarray:
        values = self.source.copy()
        for prop, new in zip(self.props, properties, strict=True):
            values[prop.keyed] = new[prop.rows != ABSENT]
        return values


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
    repeats = bool(curve.cycle or curve.in_cyclic_action)
    if not repeats and values.shape[1] < BLOCK and (following := following_sample(values)) is not None:
        seam = source[:, :1].copy()
        seam[rows, 0] = following
        return seam
    # A quaternion may end on its negative.
    gap = np.median(np.ptp(np.abs(values[:, [0, -1]]), axis=1) / np.abs(np.diff(values)).mean(axis=1))
    travels = curve.cycle == "REPEAT_OFFSET" or all(take.property_of[row].kind == LOCATION for row in rows)
    return source[:, :0] if gap <= FLAT or (repeats and (travels or gap <= CLOSED_STEPS)) else None


def _property_of(take: Take, group: ChannelGroup) -> Property:
    """What to clean for a group. Part of a rotation is no rotation, and is cleaned as plain numbers."""
    prop = take.property_of[int(group.rows[0])]
    others = [row for row in prop.keyed if row not in group.rows]
    if prop.is_rotation and not np.ptp(take.values[others], axis=1).any() and not _keeps_numbers(take, prop):
        return prop
    kind = LOCATION if prop.is_rotation else prop.kind
    return replace(prop, kind=kind, rows=group.rows, defaults=np.zeros(1))


def _gathered(props: list[Property], values: np.ndarray) -> Properties:
    return [(prop.kind, prop.gather(values)) for prop in props]


def _keeps_numbers(take: Take, rotation: Property) -> bool:
    """Cleaning as a rotation normalises. What preprocessing had to leave unnormalised must stay so."""
    if rotation.keeps_notation or rotation.kind not in ("QUATERNION", "AXIS_ANGLE"):
        return rotation.keeps_notation
    keys = np.concatenate([part.keys for row in rotation.keyed for part in take.curves[row].ranges])
    vectors = rotation.gather(take.values[:, np.unique(keys)])[int(rotation.kind == "AXIS_ANGLE") :]
    return bool(np.abs(np.linalg.norm(vectors, axis=0) - 1).max() > UNIT_LENGTH)


def _reviewed(
    take: Take, values: np.ndarray, viewer: Viewer, faults: list[tuple[Property, str]], spans: list[slice]
) -> list[Repair]:
    """The repairs with their sizes. Those that the animator rejected are undone in `values` instead."""
    moved, repairs = np.zeros((viewer.moves.shape[1], len(take.times)), np.float32), []
    for _, block in in_blocks(np.unique(np.r_[(slice(0), *spans)]), len(moved) + 1):
        after, before = (viewer.locate(each[:, block], block) for each in (values, take.values))
        moved[:, block] = lengths(after - before)
    kept = [mark for mark in take.marks if mark.kind == "KEEP"]
    for (prop, kind), span in zip(faults, spans, strict=True):
        rows, (start, end) = prop.keyed, take.times[span][[0, -1]].tolist()
        # Repeats run all through a take, so a mark on some other repair leaves them.
        early, late = (start + 1, end - 1) if kind == "REPEAT" else (end + 0.5, start - 0.5)
        marks = [mark for mark in kept if (mark.owner, mark.bone) == (prop.place.owner, prop.place.bone)]
        if any(mark.start < early and late < mark.end for mark in marks):
            values[rows, span] = take.values[rows, span]
            continue
        # What moves no point has its size in its own unit.
        sizes = moved[viewer.moves[rows[0]], span]
        sizes = sizes if len(sizes) else np.abs(values[rows, span] - take.values[rows, span])
        repairs.append(Repair(prop.place, start, end, kind, float(sizes.max())))
    return repairs


def _by_bone(repairs: list[Repair]) -> list[Repair]:
    """In order of time, with one for each bone and event, though it took several of the bone's properties."""
    events: dict[Hashable, list[Repair]] = defaultdict(list)
    for new in sorted(repairs, key=lambda each: each.start):
        place = replace(new.place, path="") if new.place.bone else new.place
        own = events[place, new.kind]
        old = own.pop() if own and new.start <= own[-1].end else new
        own.append(replace(old, place=place, end=max(old.end, new.end), size=max(old.size, new.size)))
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
