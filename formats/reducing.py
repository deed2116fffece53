"""Run a job on the clips of a file, and measure what they lose: during the fit, and once it is written.

The last check is the same on every route. The written file is read back and played beside its source, as the
source's own format plays it. Joints are matched by name. Converters renumber and split vertices, so each is
compared with the nearest one of the source.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.spatial import cKDTree

from ..core.base.arrays import in_blocks, spread_samples
from ..core.base.checks import CannotRun
from ..core.base.progress import Work, within
from ..core.base.report import DISTANCE, Breach, Error, Measurement, Notes, Report, report_of, summarise
from ..core.base.take import LOCATION, ChannelPath, Edit, Take, is_euler
from ..core.jobs.method import Fitted, KeyCounts, Loop
from ..core.jobs.pipeline import Pipeline
from ..core.jobs.table import method_for
from ..core.metrics.indirect import MorphMetric
from ..core.metrics.world import WorldMetric
from ..core.rig.affine import ORIGIN, axis_lengths
from ..core.rig.model import Morphs, Rig
from ..core.rig.points import DISTANCE_PER_SIZE
from ..core.signal.reference import PreparedTake
from ..core.solver.problem import Problem
from .clips import LOOP_SUFFIX, AnimationFile, FileClip, loop_name
from .safety import FileError, length_text, well_formed

NO_ANIMATION = "There is no animation, so the file was only converted"
# Between the times that are checked, an error can be a little larger than on them.
CHECKED_SHARE = 0.997
# Where nodes move too, morph targets get this share of the distance. Their errors seldom peak together.
MORPH_SHARE = 0.4
# The last check plays the joints on at most this many frames of a clip, and the skin on this many of those.
# After two poses it stops at about this many vertices. It looks up this many of each pose.
MOST_FRAMES, MOST_POSES, VERTEX_BUDGET, MOST_QUERIES = 600, 8, 100_000, 5000
# Of a position's size: what two programs that work in float32 can disagree by.
POSITION_NOISE = 1e-5
# It plays this many frames late, so that a step whose time was rounded has happened in both.
AFTER_STEP = 5e-4
MOST_CURVES = 4
# Empirical, in local units: the smallest range that a change in location is compared with.
LEAST_LOCATION_RANGE = 0.01


class Player(Protocol):
    """A clip of a file or of a scene. Times count from its start, and places are in the world, with Z up."""

    duration: float
    rate: float
    plays_between: bool  # its format defines the motion between its frames

    def joints(self, seconds: np.ndarray) -> list[tuple[ChannelPath, np.ndarray]]:
        """The path (3, times) of each bone and object. This is called first."""

    def vertices(self, second: float) -> list[tuple[ChannelPath, np.ndarray]]:
        """The positions (vertices, 3) of each mesh."""


Players = Mapping[str, Player]  # by the clip's name
Result = Work[tuple[Report, dict[str, Any]]]  # with more fields for the file's entry in a batch report


class ChangedCurve(NamedTuple):
    name: str
    kind: str  # of its property
    frames: np.ndarray
    before: np.ndarray
    after: np.ndarray
    keys: np.ndarray  # their frames


def rewrite(file: AnimationFile, path: Path, notes: Notes, sources: Players, first: Report | None) -> Result:
    """Fit the clips, save the file and check it.

    `sources` are the clips that it was converted from, if it was. If a job has made its keys already and they
    are only thinned here, `first` is that job's report.
    """
    if not file.clips:
        notes.add(NO_ANIMATION)
    if makes_loops := bool(file.request.makes_loops and file.clips):
        first = yield from within(_keep_cycles(file, notes), 0, 0.5)
    fitted = yield from within(_fit_clips(file), 0.5 * makes_loops, 1)
    with well_formed(file.kind):
        file.save(path, notes)
        report, errors = _report(fitted, notes), {fit.clip.name: fit.moved for fit in fitted}
        report = replace(first, keys_after=report.keys_after) if first else report
        sources = sources or {clip.name: clip for clip in file.clips}
        written = file.clips_in(path, file.request, Notes())
        report = checked(report, errors, sources, written, file.request.simplifies, notes)
    clips = [
        {"name": c.name, "duration": c.duration, "keys": c.count_keys(), "joints": errors[c.name].as_data()}
        for c in file.clips
    ]
    frames = [0, round(max((clip.duration for clip in file.clips), default=0) * file.rate)]
    curves = [curve for fit in fitted for curve in fit.curves]
    return report, {"fps": round(file.rate, 4), "frames": frames, "clips": clips, "curves": curves}


def _fit_clips(file: AnimationFile) -> Work[list["FittedClip"]]:
    request, fitted = file.request, list(map(FittedClip, file.clips))
    if request.makes_loops and not request.patterns.objects:
        # Cameras and props would each get a cycle of another length than the characters'.
        bones = set(np.flatnonzero(file.skeleton.is_bone))
        fitted = [fit for fit in fitted if bones & fit.clip.movers] or fitted
    for number, fit in enumerate(fitted):
        yield from within(fit.fit(file.kind), number / len(fitted), (number + 1) / len(fitted))
    if fitted and any(vars(request.patterns).values()) and not any(fit.clip.is_chosen for fit in fitted):
        raise FileError("No curve matches the name patterns")
    return fitted


def _keep_cycles(file: AnimationFile, notes: Notes) -> Work[Report]:
    """The closed cycles replace the file's clips, and start at zero. They have yet to be simplified."""
    fitted, cycles = (yield from _fit_clips(file)), dict[str, Any]()
    for fit in (fit for fit in fitted if fit.loop):
        seconds, name = fit.loop.take.times / file.rate, loop_name(fit.clip.name)
        name = loop_name(f"{fit.clip.name} {len(cycles)}") if name in cycles else name
        cycles[name] = fit.clip.resampled(seconds - seconds[0], fit.loop.take.values.astype(np.float64))
    if not cycles:
        raise FileError(". ".join([fit.refusal for fit in fitted if fit.refusal][:3]) or "nothing moves")
    file.set_clips(cycles, file.request.for_cycles(list(cycles)))
    return _report(fitted, notes)


def _report(fitted: list["FittedClip"], notes: Notes) -> Report:
    for clip in (fit.clip for fit in fitted):
        # Advice on how to treat a take comes too late once it has been looped.
        is_looped = clip.facts.loops or clip.name + LOOP_SUFFIX in clip.request.facts
        for line in clip.notes.lines() + clip.notes.remarks * (not is_looped):
            notes.add(f"{line.rstrip('.')}. Clip", f'"{clip.name}"')
        notes.suggestions |= clip.notes.suggestions
    before, after = sum(fit.clip.keys_before for fit in fitted), sum(fit.clip.count_keys() for fit in fitted)
    return replace(report_of(before, after, [fit.measurement for fit in fitted], notes), notes=[], remarks=[])


class FittedClip:
    """A clip as the pipeline's target."""

    # The first fit does not see the vertices between the extreme ones, nor the times between its samples.
    player, first_share = "as the file stores it", 0.98

    def __init__(self, clip: FileClip) -> None:
        self.clip, self.measurement, self.refusal = clip, Measurement([], None), ""
        self.moved = Error(DISTANCE, 0, 0, 0, None, ChannelPath(""), 0, 0)  # of its joints and vertices
        self.curves: list[dict[str, Any]] = []
        self.loop: Loop | None = None
        self._edits: list[Edit] = []
        self._bound: float | None = None

    def fit(self, kind: str) -> Work[None]:
        clip, request = self.clip, self.clip.request
        with well_formed(kind):
            take = clip.read_take()
            if take is None or not take.editable_properties or not clip.is_chosen:
                return
            self._rig = rig = clip.rig(take := replace(take, clip=clip.name))
        pipeline = Pipeline(method := method_for(request.settings), clip.notes)
        self._is_bounded, morphs = method.is_bounded and request.simplifies, self._morphs(take)
        # Under a bound, morph targets and nodes share one distance, so their metrics are added below.
        rig = rig if request.simplifies else replace(rig, morphs=morphs)
        is_seen = method.rigs and (rig.morphs or any(len(node.points) for node in rig.nodes))
        problem = self._problem = pipeline.add(take, rig if is_seen else None)
        if self._is_bounded and method.rigs:
            world = next((metric.bound for metric in problem.metrics if isinstance(metric, WorldMetric)), 0)
            automatic = DISTANCE_PER_SIZE * max((each.size for each in morphs), default=0)
            distance = world or getattr(request.settings, "max_distance", 0) or automatic
            share = MORPH_SHARE if world else 1
            problem.metrics.extend(MorphMetric(problem.prepared.take, m, share * distance) for m in morphs)
            # Closing a loop changes the take on purpose, before the bound applies.
            self._bound = distance * request.scale if distance and not method.close_loops else None
        try:
            yield from pipeline.run(self, [problem], request.scale, clip.notes)
        except CannotRun as error:
            self.refusal, clip.notes = str(error), Notes()
            clip.notes.add(f"left {'out' if request.makes_loops else 'alone'} ({error})")
            clip.apply([], None)
            return
        self.curves = most_changed(self._changed_curves(take)) if request.wants_curves else []
        errors = (found := pipeline.measurements[problem]).errors
        if self._bound:
            worst = max([self.moved, *(e for e in errors if e.quantity == DISTANCE)], key=lambda e: e.largest)
            errors = [worst, *(error for error in errors if error.quantity != DISTANCE)]
        self.measurement = replace(found, errors=[at_least(error, self.moved) for error in errors])

    def key_counts(self) -> KeyCounts:
        return KeyCounts.of(self._problem.prepared.raw)

    def write(self, results: dict[Problem, Fitted]) -> None:
        problem = self._problem
        self._edits, self.loop = results[problem].edits, results[problem].loop
        tolerances = self.clip.request.scale * problem.tolerances.between if self._is_bounded else None
        self.clip.apply(self._edits, tolerances)

    def played(self, problem: Problem) -> np.ndarray:
        reference = problem.prepared.take
        played = reference.values.astype(np.float64)
        rows = [*(edit.row for edit in self._edits), *reference.originals]
        played[rows] = self.clip.play(reference.times, source=False)[rows]
        return played

    def check(self, scale: float) -> Work[dict[Problem, Breach]]:
        yield 0.0
        clip = self.clip
        times = clip.checked_frames if clip.request.simplifies else clip.timing.frames
        self.moved = replace(world_error(clip, self._rig, self._problem.prepared, times), bound=self._bound)
        excess = self.moved.largest / (CHECKED_SHARE * self._bound) if self._bound else 0.0
        return {self._problem: Breach(excess, [str(self.moved.place)])} if excess > 1 and self._edits else {}

    def _morphs(self, take: Take) -> tuple[Morphs, ...]:
        found = []
        editable = [row for prop in take.editable_properties for row in prop.keyed]
        worlds = self.clip.worlds(take.values[:, spread_samples(len(take.times), 50)].astype(np.float64))
        for mesh in (mesh for mesh in self.clip.meshes if len(mesh.rows)):
            scale = axis_lengths(np.einsum("jkcf,jcd->jkdf", worlds[mesh.joints], mesh.binds)).max()
            # Of a weight's in-between shapes, the fit sees the first, and the check all.
            rows, first = np.unique(mesh.rows, return_index=True)
            offsets = scale * mesh.offsets[first]
            moves = offsets.any(axis=(1, 2)) & np.isin(rows, editable)
            size = scale * np.ptp(mesh.positions, axis=0).max() or np.abs(offsets).max()
            found += [Morphs(rows[moves], offsets[moves], float(size))] * bool(moves.any())
        return tuple(found)

    def _changed_curves(self, take: Take) -> Iterator[ChangedCurve]:
        after = self.clip.play(take.times, source=False)
        for row, keys in ((edit.row, edit.keys) for edit in self._edits):
            prop = take.property_of[row]
            path = f"{prop.place.path}[{prop.rows.tolist().index(row)}]"
            name = " / ".join([take.clip, prop.place.bone or prop.place.owner, path])
            yield ChangedCurve(name, prop.kind, take.times, take.values[row], after[row], keys.times)


def world_error(clip: FileClip, rig: Rig, prepared: PreparedTake, times: np.ndarray) -> Error:
    """Of every joint and vertex, between the clip's old keys and its new ones. It states no bound."""
    # Where Euler angles wrap, the source swings the long way round between two keys. The reference does not.
    unwrapped = [row for prop in prepared.euler_filtered if len(prop.rows) == 3 for row in prop.keyed]
    measured = [index for index, node in enumerate(rig.nodes) if len(node.points)]
    parts = [rig.nodes[index].place for index in measured] + [mesh.place for mesh in clip.meshes]
    sizes = np.zeros((max(len(parts), 1), len(times)), np.float32)
    for where, block in in_blocks(times, len(rig.nodes)):
        values = np.array([clip.play(block, source=source) for source in (True, False)])
        for row in () if prepared.gaps else unwrapped:
            reference = np.interp(block, prepared.take.times, prepared.take.values[row])
            is_unchanged = np.array_equal(*values[:, row])
            values[: 1 + is_unchanged, row] = reference
        worlds = np.array([clip.worlds(played) for played in values])
        for part, index in enumerate(measured):
            change = worlds[1, index] - worlds[0, index]
            moves = rig.nodes[index].points @ change[:, :ORIGIN] + change[:, None, ORIGIN]
            sizes[part, where] = np.linalg.norm(moves, axis=0).max(axis=0)
        for part, mesh in enumerate(clip.meshes, len(measured)):
            sizes[part, where] = mesh.largest_moves(worlds, values)
    return replace(summarise(DISTANCE, sizes, parts or [ChannelPath("")], times, None), clip=clip.name)


def at_least(error: Error, other: Error) -> Error:
    """With the other's largest value and its place, if that is larger."""
    if error.quantity != other.quantity or other.largest <= error.largest:
        return error
    return replace(error, largest=other.largest, place=other.place, frame=other.frame, clip=other.clip)


def checked(
    report: Report, stated: dict[str, Error], sources: Players, written: Players, between: bool, notes: Notes
) -> Report:
    """The last check. It raises the report's errors, and those `stated` for each clip, to what it finds."""
    if len(sources) == len(written) == 1:
        sources = dict(zip(written, sources.values(), strict=True))
    errors = report.errors
    for name in (name for name in written if name in sources and name in stated):
        stated[name], note = _compare(name, sources[name], written[name], stated[name], between)
        if note:
            notes.add(f"{note}. Clip", f'"{name}"')
            errors = errors + [stated[name]] * all(error.quantity != DISTANCE for error in errors)
        errors = [at_least(error, stated[name]) for error in errors]
    return replace(report, errors=errors)


def _compare(name: str, source: Player, written: Player, stated: Error, between: bool) -> tuple[Error, str]:
    """A clip's error as it plays, with `between` on half frames too, and a note if that was not allowed."""
    frames = spread_samples(int(min(source.duration * source.rate, 1e9) + 0.01) + 1, MOST_FRAMES)
    frames = np.union1d(frames, frames[:-1] + 0.5 * (between and source.plays_between))
    seconds = (frames + AFTER_STEP) / source.rate
    before, after = (_by_name(player.joints(seconds)) for player in (source, written))
    shared = [joint for joint in after if joint in before]
    parts = [ChannelPath(""), *(after[joint][0] for joint in shared)]
    sizes = [0 * frames, *(_distances(after[joint][1], before[joint][1]) for joint in shared)]
    points = np.array([path[:, 0] for _, path in before.values()] or [np.zeros(3)])
    poses = [len(frames) - 1, np.max(sizes, axis=0).argmax(), *spread_samples(len(frames), MOST_POSES)]
    for count, at in enumerate(dict.fromkeys(poses)):
        new = written.vertices(seconds[at]) if (count - 1) * len(points) < VERTEX_BUDGET else []
        if not (old := new and source.vertices(seconds[at])):
            break
        tree = cKDTree(points := np.concatenate([positions for _, positions in old]), balanced_tree=False)
        for place, positions in new:
            parts.append(place)
            some = positions[:: 1 + len(points) // MOST_QUERIES]
            sizes.append(_distances(some.T, points[tree.query(some)[1]].T).max() * (frames == frames[at]))
    table = np.array(sizes)
    found = replace(summarise(DISTANCE, table, parts, frames, None), clip=name)
    allowed = stated.bound or stated.largest + DISTANCE_PER_SIZE * np.ptp(points, axis=0).max()
    if found.largest <= (allowed := max(allowed, stated.largest)):
        return at_least(stated, found), ""
    if table[:, frames % 1 == 0].max() <= allowed:
        cause = "but only between frames, where the two interpolate differently"
    elif table[: 1 + len(shared)].max() <= allowed:
        cause = "because the two deform the skin differently"
    else:
        cause = "because the two place their joints differently"
    size, where = length_text(found.largest), f"at {found.place} on frame {found.frame:g}"
    return at_least(stated, found), f"plays up to {size} off the source, {where}, {cause}"


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between positions (3, n), without what float32 leaves on them."""
    return np.maximum(np.linalg.norm(first - second, axis=0) - POSITION_NOISE * np.abs(first).max(axis=0), 0)


def _by_name(joints: list[tuple[ChannelPath, np.ndarray]]) -> dict[str, tuple[ChannelPath, np.ndarray]]:
    """Without the names that several have."""
    names = [place.bone or place.owner for place, _ in joints]
    counts = Counter(names)
    return {name: joint for name, joint in zip(names, joints, strict=True) if counts[name] == 1}


def most_changed(curves: Iterable[ChangedCurve]) -> list[dict[str, Any]]:
    """A few, as plain data. "change" is a share of the widest range among the curves of a kind."""
    curves, ranges = list(curves), dict[str, float]()
    for curve in curves:
        # Without a least range, rounding noise on a still curve would count as the worst change.
        least = ranges.get(curve.kind, LEAST_LOCATION_RANGE if curve.kind == LOCATION else 1.0)
        ranges[curve.kind] = np.fmax(least, np.ptp(curve.before))
    changes = np.array([np.abs(curve.after - curve.before).max() / ranges[curve.kind] for curve in curves])
    plotted = []
    for at in (at for at in np.argsort(-changes)[:MOST_CURVES] if changes[at] > 0):
        name, kind, frames, before, after, keys = curves[at]
        unit = "degrees" if is_euler(kind) else "local units" if kind == LOCATION else ""
        before, after = np.degrees([before, after]) if is_euler(kind) else (before, after)
        fields = {"frames": frames, "before": before, "after": after, "keys": keys, "change": changes[at]}
        plotted.append({"name": name, "unit": unit} | {key: value.tolist() for key, value in fields.items()})
    return plotted
