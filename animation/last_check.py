"""The last check of a run: play the real scene with the old keys and with the new, and compare.

Everything before it measures through a model of the scene, and cannot see what the model leaves out.
"""

from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import numpy as np
from bpy.types import Scene

from ..core.metrics.units import Quantity
from ..core.pipeline import Measurement
from ..core.progress import Work, within
from ..core.report import Error, Notes
from .layers import is_blended
from .promises import Promise, promises_of
from .reading import MOST_FRAMES
from .relations import has_keyed_rotation_mode
from .scene_state import go_to, reveal, stop_simulation, stop_time_stretching, temporary_changes
from .scene_takes import SceneTake
from .snapshots import Probe, Snapshot, take_snapshot
from .users import Users, played_by

# One frame in this many is played, within these limits, which keeps the check below a tenth of a run.
FRAME_STRIDE, FEWEST_FRAMES, MOST_SAMPLED_FRAMES = 40, 4, 48
# Of the frames with the largest predicted errors, this many are played too.
WORST_FRAMES = 4
# Points times frames that are held in memory at once.
BLOCK_SIZE = 2_000_000
# The scene agrees with the model if it shows no more than this many times the predicted error.
AGREEMENT = 1.001


@dataclass(frozen=True)
class Finding:
    """A difference in the scene that is larger than the model predicted."""

    error: Error
    takes: list[SceneTake]
    # A retimed strip or cycle shows the curves between their frames, where the bound does not apply.
    between_frames: bool = False

    @property
    def excess(self) -> float:
        """In units of the bound; zero if there is none."""
        bound = self.error.bound
        return (
            0.0 if bound is None or self.between_frames else self.error.largest / bound if bound else np.inf
        )

    def __str__(self) -> str:
        return f"{self.error.place} on frame {self.error.scene_frame:g}"


class LastCheck:
    def __init__(
        self,
        scene: Scene,
        takes: list[SceneTake],
        users: Users,
        old_keys: Callable[[], AbstractContextManager],
    ) -> None:
        """Inside `old_keys()`, the curves have the keys that the run started from."""
        self._scene, self._old_keys = scene, old_keys
        self._takes = [take for take in takes if any(take.players.values())]
        self._promises = promises_of(scene, self._takes)
        self._driving = [take for take in self._takes if not take.group and _feeds_drivers(take, users)]
        self._plays_every_frame = bool(self._driving) or _is_beyond_model(self._takes)
        ends = scene.frame_start, min(scene.frame_end, scene.frame_start + MOST_FRAMES)
        # The scene's range too, where extrapolation shows.
        self._times = np.unique(
            np.concatenate([np.arange(ends[0], ends[1] + 1.0), *(take.scene_times() for take in self._takes)])
        )
        frames = self._times[self._times % 1 == 0]
        self._plays_every_frame |= not all(take.is_bounded_at(frames).all() for take in self._takes)

    def run(self, measurements: dict[SceneTake, Measurement], scale: float | None) -> Work[list[Finding]]:
        """`scale` multiplies the bounds; None means that the method has none."""
        if not self._promises:
            return []
        if not self._plays_every_frame:
            if not (yield from self._compare(self._sample(measurements), measurements, scale)):
                return []
            # The model has left something out, so its worst frame says nothing about the others.
            self._plays_every_frame = True
        size = sum(len(promise.places) for promise in self._promises) * len(self._times)
        blocks = np.array_split(self._times, min(1 + size // BLOCK_SIZE, len(self._times)))
        findings = []
        for number, block in enumerate(blocks):
            comparing = self._compare(block, measurements, scale)
            findings += yield from within(comparing, number / len(blocks), (number + 1) / len(blocks))
        return sorted(findings, key=lambda finding: -finding.excess)

    def suspects(self, broken: list[Finding]) -> dict[SceneTake, float]:
        """The takes that can be behind broken bounds, each with the largest excess.

        Curves that are not an object's reach it through drivers, of which the promises know nothing.
        """
        found: dict[SceneTake, float] = {}
        for finding in broken:
            for take in (*finding.takes, *self._driving):
                found[take] = max(found.get(take, 0), finding.excess)
        return found

    def _sample(self, measurements: dict[SceneTake, Measurement]) -> np.ndarray:
        errors = [error for take in self._takes for error in measurements[take].errors]
        errors.sort(key=lambda error: -error.largest / (error.bound or 1))
        # The frames that the report will name come first.
        largest = {error.quantity: error for error in sorted(errors, key=lambda error: error.largest)}
        worst = list(dict.fromkeys(error.scene_frame for error in [*largest.values(), *errors]))[
            :WORST_FRAMES
        ]
        keyed = np.unique(np.concatenate([take.scene_times() for take in self._takes]))
        count = int(np.clip(len(keyed) // FRAME_STRIDE, FEWEST_FRAMES, MOST_SAMPLED_FRAMES))
        spread = keyed[(2 * np.arange(count) + 1) * len(keyed) // (2 * count)] if len(keyed) else []
        return np.unique([*worst, *spread, self._times[0], self._times[-1]])

    def _compare(
        self, times: np.ndarray, measurements: dict[SceneTake, Measurement], scale: float | None
    ) -> Work[list[Finding]]:
        scene, probes = self._scene, list(dict.fromkeys(promise.probe for promise in self._promises))
        with temporary_changes(scene) as changes:
            stop_time_stretching(scene, changes)
            stop_simulation(scene, changes)
            reveal(scene, dict.fromkeys(obj for take in self._takes for obj in take.objects), changes)
            after = yield from within(self._play(probes, times), 0, 0.5)
            with self._old_keys():
                before = yield from within(self._play(probes, times), 0.5, 1)

        bounded: dict[object, np.ndarray] = {}
        for take in self._takes:
            mask = take.is_bounded_at(times)
            for block in {
                take,
                *take.objects,
                *(owner for owners in take.players.values() for owner in owners),
            }:
                bounded[block] = bounded.get(block, True) & mask
        intended: dict[SceneTake, dict[Quantity, np.ndarray]] = {}
        findings = []
        for promise in self._promises:
            quantity, probe = promise.quantity, promise.probe
            counts = np.all(
                [bounded.get(block, bounded[promise.takes[0]]) for block in (probe.owner, *promise.takes)],
                axis=0,
            )
            sizes = promise.differences(before[probe], after[probe])
            errors = [error for take in promise.takes for error in measurements[take].errors]
            predicted = max((error.largest for error in errors if error.quantity == quantity), default=0)
            bound = None if scale is None else scale * promise.bound
            expected = min(AGREEMENT * predicted, np.inf if bound is None else bound)
            if sizes.max() > expected:
                for take in promise.takes:
                    if take not in intended:
                        intended[take] = _intended_changes(take, times)
                    sizes = sizes - intended[take].get(quantity, 0)
            if sizes[:, counts].max(initial=0) > expected:
                findings.append(_finding(promise, np.where(counts, sizes, 0), times, bound))
            between = np.where(~counts & (times % 1 == 0), sizes, 0)
            if between.max() > expected:
                findings.append(replace(_finding(promise, between, times, bound), between_frames=True))
        return findings

    def _play(self, probes: list[Probe], times: np.ndarray) -> Work[Snapshot]:
        if self._plays_every_frame:
            # A keyed rotation mode converts the rotation on the frame where it changes, so after a jump too.
            go_to(self._scene, times[0])
        return take_snapshot(self._scene, probes, times)


def _finding(promise: Promise, sizes: np.ndarray, times: np.ndarray, bound: float | None) -> Finding:
    part, sample = np.unravel_index(sizes.argmax(), sizes.shape)
    time, (scale, offset) = float(times[sample]), promise.takes[0].time_map
    place, largest = promise.places[part], float(sizes.max())
    return Finding(
        Error(promise.quantity, largest, 0, 0, bound, place, (time - offset) / scale, time), promise.takes
    )


def _intended_changes(take: SceneTake, times: np.ndarray) -> dict[Quantity, np.ndarray]:
    """How far the reference is from the old keys at some scene times, as where a loop was closed.

    The report tells of these changes, and its errors are measured from the reference.
    """
    prepared, changes = take.problem.prepared, {}
    for metric, found in take.problem.assess(prepared.raw.values):
        sizes, (scale, offset) = found.sizes.max(axis=0), take.time_map
        # Beyond the keys, a cycle can show any of its frames.
        change = np.interp((times - offset) / scale, prepared.take.times, sizes, sizes.max(), sizes.max())
        changes[metric.quantity] = np.maximum(changes.get(metric.quantity, 0), change)
    return changes


def _feeds_drivers(take: SceneTake, users: Users) -> bool:
    return any(
        source.curve.data_path in users.read_paths(owner)
        for source in take.sources
        for owner in take.players.get(source.channels, ())
    )


def _is_beyond_model(takes: list[SceneTake]) -> bool:
    """Whether the scene is known to combine curves in a way that the fit did not measure."""
    groups = [take.group for take in takes if take.group]
    players = {owner for take in takes for owners in take.players.values() for owner in owners}
    objects = {obj for group in groups for obj in group.objects}
    return (
        any(is_blended(owner) or has_keyed_rotation_mode(owner) for owner in players | objects)
        or any(count > 1 for count in Counter(obj for group in groups for obj in group.moved).values())
        or any(
            obj not in group.roles and played_by(obj)
            for group in groups
            if not group.plays_now
            for obj in group.objects
        )
    )


def note_findings(findings: list[Finding], notes: Notes) -> None:
    """Tell of what the scene shows beyond a bound or, where there is none, beyond the curves' error."""
    for finding in findings:
        if finding.error.bound is None:
            notes.add("the scene shows a larger error than the curves alone", str(finding))
        elif finding.error.largest > finding.error.bound:
            notes.add(
                "a retimed strip or cycle plays between frames, and exceeds the bound there", str(finding)
            )


def with_findings(errors: list[Error], findings: list[Finding]) -> list[Error]:
    """The report's errors, raised to what the scene showed."""
    by_quantity = {error.quantity: error for error in errors}
    for shown in (finding.error for finding in findings):
        known = by_quantity.setdefault(shown.quantity, shown)
        if shown.largest > known.largest:
            by_quantity[shown.quantity] = replace(shown, mean=known.mean, rms=known.rms, count=known.count)
    return sorted(by_quantity.values(), key=lambda error: error.quantity.rank)
