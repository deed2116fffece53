"""The last check of a run: play the real scene with the old keys and with the new, and compare.

Everything before it measures through a model of the scene, and cannot see what the model leaves out.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import bpy
import numpy as np

from ...core.base.checks import MOST_FRAMES
from ...core.base.keys import LinearKeys
from ...core.base.progress import Work, finish, within
from ...core.base.report import Breach, Error, Quantity
from ...core.jobs.method import Fitted
from ...core.jobs.pipeline import Pipeline
from ...core.solver.problem import Problem
from ..curves.sources import Plan, Writer
from ..curves.transaction import go_to, stretch_of
from ..curves.users import Users
from ..rig.evaluation import PointsProbe, Probe, Snapshot, take_snapshot
from ..rig.reading import SceneTake
from ..rig.relations import constraints_of
from ..rig.skins import playing_skins
from .promises import MeshPromise, Promise, is_beyond_model, misplaces_points, promises_of

# Why the bound does not apply to a finding.
BETWEEN_FRAMES = "a strip, a cycle or Time Stretching plays the keys between frames, beyond the bound"
EARLIER_ERROR = "an earlier run left other keys too far from the original, so the bound is on this run alone"
# One frame in this many is played, within these limits, which keeps the check below a tenth of a run.
FRAME_STRIDE, SPREAD_FRAMES = 64, (4, 48)
# With more skinned vertices than this, each frame is slow, and only this many of each kind are played.
HEAVY_SKIN, HEAVY_FRAMES = 20_000, 2
# Of the frames with the largest predicted errors, this many are played too.
WORST_FRAMES = 4
# Points times frames that are held in memory at once.
BLOCK_SIZE = 2_000_000
# The scene agrees with the model if it shows no more than this many times the predicted error.
AGREEMENT = 1.001
# From this excess on, the takes behind a broken bound are played one at a time. Those that cause less than
# this share of the largest one's error are not blamed.
LOPSIDED_EXCESS, BLAMED_SHARE = 3, 0.2


@dataclass(frozen=True)
class Finding:
    """A difference in the scene that is larger than the model predicted."""

    error: Error
    promise: Promise
    exemption: str = ""

    @classmethod
    def largest(
        cls, promise: Promise, sizes: np.ndarray, times: np.ndarray, bound: float | None, exemption: str = ""
    ) -> "Finding":
        """Of `sizes` (places, times)."""
        part, sample = np.unravel_index(sizes.argmax(), sizes.shape)
        frames = float(promise.takes[0].in_action(times)[sample]), float(times[sample])
        error = Error(promise.quantity, float(sizes.max()), 0, 0, bound, promise.places[part], *frames)
        return cls(error, promise, exemption)

    @property
    def excess(self) -> float:
        """In units of the bound; zero if there is none."""
        bound = self.error.bound
        return 0.0 if bound is None or self.exemption else self.error.largest / bound if bound else np.inf

    def __str__(self) -> str:
        place = self.error.place
        rig = f' of "{place.owner}"' if place.bone else ""
        return f"{place}{rig} on frame {self.error.scene_frame:g}"


def with_findings(errors: list[Error], findings: list[Finding]) -> list[Error]:
    """The report's errors, raised to what the scene showed."""
    by_quantity = {error.quantity: error for error in errors}
    for shown in (finding.error for finding in findings):
        known = by_quantity.setdefault(shown.quantity, shown)
        if shown.largest > known.largest:
            by_quantity[shown.quantity] = replace(shown, mean=known.mean, rms=known.rms, count=known.count)
    return sorted(by_quantity.values(), key=lambda error: error.quantity.rank)


class LastCheck:
    def __init__(self, takes: list[SceneTake], users: Users, writer: Writer, pipeline: Pipeline) -> None:
        self._scene = scene = bpy.context.scene
        self._all_takes, self._writer, self._pipeline = takes, writer, pipeline
        self.findings: list[Finding] = []  # of the latest run
        self._takes = [take for take in takes if take.all_players]
        self._promises = promises_of(scene, self._takes)
        self._probes = list(dict.fromkeys(promise.probe for promise in self._promises))
        objects = list(dict.fromkeys(obj for take in self._takes for obj in take.objects))
        skins: Any = [promise.probe.owner for promise in self._promises if isinstance(promise, MeshPromise)]
        self._playing = partial(playing_skins, objects, skins)
        self._vertices = sum(len(skin.data.vertices) for skin in skins)
        # These reach objects through a driver or an Action constraint, of which the promises know nothing.
        posed = {getattr(found, "action", None) for obj in objects for _, found in constraints_of(obj)}
        self._indirect = [take for take in self._takes if not take.group and _feeds_drivers(take, users)]
        self._indirect += [take for take in takes if any(s.channels.action in posed for s in take.sources)]
        # The curves that play an earlier run's result. The model counts the errors of its own curves only.
        owners = {*objects, *users.read_paths, *(owner for take in self._takes for owner in take.all_players)}
        earlier = {pair.curve for pair in writer.kept if not owners.isdisjoint(users.of(pair.channels))}
        own = [source for take in takes for source in take.sources]
        earlier -= {source.curve for source in own if source.original and not source.selected_keys_only}
        self._has_earlier_errors = bool(earlier)
        earlier -= {source.curve for source in own}
        # The scene's range too, where extrapolation shows. Time Stretching puts it between the keys' frames.
        last = min(scene.frame_end, scene.frame_start + MOST_FRAMES)
        self._scene_times = np.arange(scene.frame_start, last + 1) * stretch_of(scene)
        self._keyed = np.unique(np.concatenate([[], *(take.scene_times() for take in self._takes)]))
        self._times = np.union1d(self._scene_times, self._keyed)
        frames = self._times[self._is_shown(self._times)]
        self._plays_every_frame = bool(self._indirect or earlier) or is_beyond_model(self._takes)
        self._plays_every_frame |= not all(take.is_bounded_at(frames).all() for take in self._takes)

    def run(self, scale: float) -> Work[dict[Problem, Breach]]:
        """The takes that can be behind broken bounds, each with the largest excess."""
        self.findings = (yield from self._find(scale)) if self._promises else []
        broken, breaches = [found for found in self.findings if found.excess > 1], dict[Problem, Breach]()
        for finding in broken:
            takes = list(dict.fromkeys((*finding.promise.takes, *self._indirect)))
            if len(takes) > 1 and LOPSIDED_EXCESS < finding.excess < np.inf:
                takes = self._main_causes(finding, takes)
            for take in takes:
                breaches.setdefault(take.problem, Breach(finding.excess, list(map(str, broken))))
        return breaches

    def _find(self, scale: float) -> Work[list[Finding]]:
        """The largest excess comes first."""
        if not self._plays_every_frame:
            findings, first = yield from self._compare(times := self._sample(), scale)
            points = {p.probe.owner: p for p in self._promises if isinstance(p.probe, PointsProbe)}
            if not findings and not any(misplaces_points(take, points, first, times) for take in self._takes):
                return []
            # The model has left something out, so its worst frame says nothing about the others.
            self._plays_every_frame = True
        size = sum(len(promise.places) for promise in self._promises) + self._vertices // 4
        count, findings = min(1 + size * len(self._times) // BLOCK_SIZE, len(self._times)), []
        for number, block in enumerate(np.array_split(self._times, count)):
            comparing = self._compare(block, scale)
            findings += (yield from within(comparing, number / count, (number + 1) / count))[0]
        return sorted(findings, key=lambda finding: -finding.excess)

    def _main_causes(self, finding: Finding, takes: list[SceneTake]) -> list[SceneTake]:
        """On the finding's frame, take back one take at a time, and see how much that changes."""
        probe, time, shares = finding.promise.probe, np.array([finding.error.scene_frame]), {}
        with self._playing():
            after = finish(self._play([probe], time))[probe]
            for take in takes:
                with self._writer.old_keys(set(take.sources).__contains__):
                    before = finish(self._play([probe], time))[probe]
                shares[take] = finding.promise.differences(before, after).max()
        return [take for take in takes if shares[take] >= BLAMED_SHARE * max(shares.values())]

    def _sample(self) -> np.ndarray:
        """The scene times with the largest predicted errors, and some that are evenly spread."""
        measured = {take: self._pipeline.measurements[take.problem] for take in self._takes}
        errors = [error for take, found in measured.items() for error in found.retimed(*take.time_map).errors]
        errors.sort(key=lambda error: -error.largest / (error.bound or 1))
        # The frames that the report will name come first.
        largest = {error.quantity: error for error in sorted(errors, key=lambda error: error.largest)}
        worst = list(dict.fromkeys(error.scene_frame for error in [*largest.values(), *errors]))
        keyed, is_heavy = self._keyed, self._vertices > HEAVY_SKIN
        count = HEAVY_FRAMES if is_heavy else np.clip(len(keyed) // FRAME_STRIDE, *SPREAD_FRAMES)
        spread = keyed[(2 * np.arange(count) + 1) * len(keyed) // (2 * count)] if len(keyed) else []
        capped = [take.in_scene(np.array(at.capped_frames[:HEAVY_FRAMES])) for take, at in measured.items()]
        worst = [*worst[: HEAVY_FRAMES if is_heavy else WORST_FRAMES], *np.hstack(capped)[: SPREAD_FRAMES[1]]]
        # Beyond the keys, extrapolation errs most at the scene's ends.
        return np.unique([*worst, *spread, *np.setdiff1d(self._times[[0, -1]], keyed)])

    def _compare(self, times: np.ndarray, scale: float) -> Work[tuple[list[Finding], Snapshot]]:
        """The findings, and what the earliest keys showed: the kept originals, or else the old keys."""
        method, results = self._pipeline.method, self._pipeline.results
        with self._playing():
            after = yield from within(self._play(self._probes, times), 0, 0.5)
            with self._writer.old_keys():
                first = before = yield from within(self._play(self._probes, times), 0.5, 1)
            if self._has_earlier_errors:
                with self._writer.first_keys():
                    first = yield from within(self._play(self._probes, times), 1, 1)
            if cap := method.cap:
                with self._writer.other_keys(_followed(self._all_takes, results)):
                    aimed = yield from within(self._play(self._probes, times), 1, 1)

        # For each take and data-block, which of the times show whole frames of all that moves it.
        bounded: dict[object, np.ndarray] = defaultdict(lambda: np.ones(len(times), bool))
        predicted: dict[tuple[SceneTake, Quantity], float] = defaultdict(float)
        for take in self._takes:
            mask = take.is_bounded_at(times)
            for block in {take, *take.objects, *take.all_players}:
                bounded[block] &= mask
            for error in self._pipeline.measurements[take.problem].errors:
                predicted[take, error.quantity] = max(predicted[take, error.quantity], error.largest)

        def beyond(expected: float, promise: Promise, sizes: np.ndarray, bound: Any) -> Iterator[Finding]:
            """The largest of the sizes where the bound applies, and where it does not."""
            counts = np.all([bounded[block] for block in (promise.probe.owner, *promise.takes)], axis=0)
            for where, exemption in ((counts, ""), (~counts & self._is_shown(times), BETWEEN_FRAMES)):
                if (shown := np.where(where, sizes, 0)).max() > expected:
                    yield Finding.largest(promise, shown, times, bound, exemption)

        findings, intended = list[Finding](), cache(partial(_intended_changes, times=times))
        for promise in self._promises:
            quantity, probe = promise.quantity, promise.probe
            if cap and not promise.is_strict:
                limit = cap(quantity, promise.bound)
                findings += beyond(limit, promise, promise.differences(aimed[probe], after[probe]), limit)
            sizes = promise.differences(first[probe], after[probe])
            scaled = scale * promise.bound if method.is_bounded else None
            bound = promise.bound if promise.is_strict else scaled
            expected = AGREEMENT * max(predicted[take, quantity] for take in promise.takes)
            if sizes.max() > (expected := min(expected, np.inf if bound is None else bound)):
                allowance = sum(intended(take).get(quantity, 0) for take in promise.takes)
                if bound is not None and promise.differences(first[probe], before[probe]).max() > bound:
                    findings.append(Finding.largest(promise, sizes, times, bound, EARLIER_ERROR))
                    sizes = promise.differences(before[probe], after[probe])
                findings += beyond(expected, promise, sizes - allowance, bound)
        return findings, first

    def _is_shown(self, times: np.ndarray) -> np.ndarray:
        return (times % 1 == 0) | np.isin(times, self._scene_times)

    def _play(self, probes: list[Probe], times: np.ndarray) -> Work[Snapshot]:
        if self._plays_every_frame:
            # A keyed rotation mode converts the rotation on the frame where it changes, so after a jump too.
            go_to(self._scene, times[0])
        return take_snapshot(self._scene, probes, times)


def _followed(takes: list[SceneTake], results: dict[Problem, Fitted]) -> Plan:
    """The edits, with a key on every sample of the cleaned takes that they follow."""
    plan: Plan = defaultdict(list)
    for take in takes:
        for edit in results[take.problem].edits:
            dense, at = results[take.problem].followed, edit.key_range.samples
            keys = LinearKeys.through(dense.times[at], dense.values[edit.row, at])
            plan[take.sources[edit.row]].append(replace(edit, keys=keys))
    return plan


def _intended_changes(take: SceneTake, times: np.ndarray) -> dict[Quantity, np.ndarray]:
    """How far the reference is from the old keys at some scene times, as where a loop was closed.

    The report tells of these changes, and its errors are measured from the reference.
    """
    prepared = take.problem.prepared
    changes: dict[Quantity, np.ndarray] = {}
    if not prepared.euler_filtered and not prepared.gaps:
        return changes
    raw, reference = (take.problem.assess(rows.values) for rows in (prepared.raw, prepared.take))
    for (metric, found), (_, inherited) in zip(raw, reference, strict=True):
        sizes = (found.sizes - inherited.sizes).max(axis=0, initial=0)
        # Beyond the keys, a cycle can show any of its frames.
        change = np.interp(take.in_action(times), prepared.take.times, sizes, sizes.max(), sizes.max())
        changes[metric.quantity] = np.maximum(changes.get(metric.quantity, 0), change)
    return changes


def _feeds_drivers(take: SceneTake, users: Users) -> bool:
    keyed = {(source.channels, source.curve.data_path) for source in take.sources}
    read = {(slot, path) for slot, owner in take.players for path in users.read_paths.get(owner, ())}
    return not keyed.isdisjoint(read)
