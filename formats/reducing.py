"""Fit the clips of a file, and confirm each bound on the keys as the file will store them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.base.checks import CannotRun
from ..core.base.progress import Work, within
from ..core.base.report import DISTANCE, Error, Notes, Report, combine_contacts, combine_errors
from ..core.base.settings import Settings, SimplifySettings
from ..core.base.take import ChannelPath, Edit
from ..core.jobs.pipeline import Measurement, Pipeline
from ..core.jobs.simplify import KeyCounts
from ..core.metrics.world import WorldMetric
from .checking import changed_curves, morph_metrics, world_error
from .clips import FileClip, Request
from .errors import FileError

NO_ANIMATION = "There is no animation, so the file was only converted"
# The first fit gets this share of each bound. The rest is for what it does not see: the vertices between the
# extreme ones, and the times between its samples.
FIRST_SHARE = 0.98
# Where that was too little, the next fit leaves this much more than the excess, and more with each attempt.
RETREAT, ATTEMPTS = 0.97, 6
# Between the times that are checked, an error can be a little larger than on them.
CHECKED_SHARE = 0.997


@dataclass(frozen=True)
class ClipResult:
    name: str
    duration: float  # seconds
    keys: int
    joints: Error


@dataclass(frozen=True)
class Reduced:
    report: Report
    clips: list[ClipResult]
    curves: list[dict[str, Any]]
    fps: float | None


def settings_for_files(settings: Settings, vector_keys: bool) -> Settings:
    """With the automatic choices made."""
    if not isinstance(settings, SimplifySettings):
        return settings
    return replace(
        settings,
        interpolation="LINEAR" if settings.interpolation == "AUTO" else settings.interpolation,
        measure="WORLD" if settings.measure == "AUTO" else settings.measure,
        key_times="PROPERTY" if vector_keys and settings.key_times == "CURVE" else settings.key_times,
    )


def fit_clips(clips: list[FileClip], request: Request, notes: Notes) -> Work[list["FittedClip"]]:
    """Afterwards each clip holds its new keys."""
    if clips and any(vars(request.patterns).values()) and not any(clip.is_chosen for clip in clips):
        raise FileError("No curve matches the name patterns")
    if not clips:
        notes.add(NO_ANIMATION)
    fitted = []
    for number, clip in enumerate(clips):
        fitted.append(FittedClip(clip, request, notes))
        yield from within(fitted[-1].fit(), number / len(clips), (number + 1) / len(clips))
    return fitted


def summarise_clips(fitted: list["FittedClip"], notes: Notes, fps: float | None) -> Reduced:
    report = Report(
        sum(fit.clip.keys_before for fit in fitted),
        sum(fit.clip.keys_after for fit in fitted),
        combine_errors([error for fit in fitted for error in fit.measurement.errors]),
        combine_contacts(fit.measurement.contacts for fit in fitted),
        notes.lines(),
        list(dict.fromkeys(notes.remarks)),
    )
    clips = [ClipResult(fit.clip.name, fit.clip.duration, fit.clip.keys_after, fit.moved) for fit in fitted]
    return Reduced(report, clips, [curve for fit in fitted for curve in fit.curves], fps)


class FittedClip:
    def __init__(self, clip: FileClip, request: Request, notes: Notes) -> None:
        self.clip, self._request, self._notes = clip, request, notes
        self.measurement = Measurement([], None, [])
        # Of its joints and vertices, in the world.
        self.moved = Error(DISTANCE, 0, 0, 0, None, ChannelPath(""), 0, 0)
        self.curves: list[dict[str, Any]] = []

    def fit(self) -> Work[None]:
        clip, request, take = self.clip, self._request, self.clip.take
        if take is None or not take.editable_properties:
            return
        pipeline = self._pipeline = Pipeline(request.settings, self._notes)
        has_points = any(len(node.points) for node in clip.rig.nodes)
        problem = self._problem = pipeline.add(
            take, clip.rig if pipeline.method.rigs and has_points else None
        )
        world = next((metric.bound for metric in problem.metrics if isinstance(metric, WorldMetric)), None)
        self._bound = None
        if pipeline.method.is_bounded and pipeline.method.rigs:
            morphs, distance = morph_metrics(clip, problem.prepared.take, world, request.settings)
            problem.metrics.extend(morphs)
            # Closing a loop changes the take on purpose, before the bound applies.
            self._bound = distance * request.scale if distance and not pipeline.method.close_loops else None

        scale = request.scale * FIRST_SHARE if pipeline.method.is_bounded else 1.0
        for attempt in range(ATTEMPTS):
            notes = Notes()
            try:
                work = pipeline.fit(scale, KeyCounts.of(take), notes)
                (edits,) = yield from within(work, 1 - 0.2**attempt, 1 - 0.2 ** (attempt + 1))
            except CannotRun as error:
                self._notes.add(f"left alone ({error})", f'"{clip.name}"')
                return
            if (excess := self._store_and_measure(edits)) <= 1:
                self._notes.extend(notes)
                self.curves = changed_curves(clip, edits) if request.wants_curves else []
                return
            scale *= RETREAT ** (2**attempt) / min(excess, 2)
        self._notes.add("left alone (as the file stores it, the bound could not be kept)", f'"{clip.name}"')
        self._store_and_measure([])

    def _store_and_measure(self, edits: list[Edit]) -> float:
        """Gives the factor by which a bound is exceeded, if one is."""
        clip, reference = self.clip, self._problem.prepared.take
        is_bounded = self._pipeline.method.is_bounded
        clip.apply(edits, self._request.scale * self._problem.tolerances.between if is_bounded else None)
        played = reference.values.astype(np.float64)
        rows = [*(edit.row for edit in edits), *reference.originals]
        played[rows] = clip.play(reference.times, source=False)[rows]
        measurement = self._pipeline.measure(self._problem, played, self._request.scale)
        self.moved, errors = (
            replace(world_error(clip, self._problem.prepared), bound=self._bound),
            measurement.errors,
        )
        if self._bound:
            distances = [error for error in errors if error.quantity == DISTANCE]
            worst = max([self.moved, *distances], key=lambda error: error.largest)
            errors = [worst, *(error for error in errors if error.quantity != DISTANCE)]
        self.measurement = replace(measurement, errors=errors)
        excess = self.moved.largest / (CHECKED_SHARE * self._bound) if self._bound else 0.0
        return max(excess, 1 / RETREAT if measurement.violations else 0.0)
