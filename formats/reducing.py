"""Fit the clips of a file, and confirm each bound on the keys as the file will store them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.base.checks import CannotRun
from ..core.base.progress import Work, within
from ..core.base.report import DISTANCE, Error, Notes, Report
from ..core.base.settings import Settings, SimplifySettings
from ..core.base.take import ChannelPath
from ..core.jobs.method import Fitted, KeyCounts
from ..core.jobs.pipeline import Breach, Measurement, Pipeline, report_of
from ..core.jobs.table import method_for
from ..core.metrics.world import WorldMetric
from ..core.solver.problem import Problem
from .checking import changed_curves, morph_metrics, world_error
from .clips import FileClip, Request
from .errors import FileError

NO_ANIMATION = "There is no animation, so the file was only converted"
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
    before, after = sum(fit.clip.keys_before for fit in fitted), sum(fit.clip.keys_after for fit in fitted)
    report = report_of(before, after, [fit.measurement for fit in fitted], notes)
    clips = [ClipResult(fit.clip.name, fit.clip.duration, fit.clip.keys_after, fit.moved) for fit in fitted]
    return Reduced(report, clips, [curve for fit in fitted for curve in fit.curves], fps)


class FittedClip:
    """A clip as the pipeline's target."""

    # The first fit does not see the vertices between the extreme ones, nor the times between its samples.
    player, first_share = "as the file stores it", 0.98

    def __init__(self, clip: FileClip, request: Request, notes: Notes) -> None:
        self.clip, self._request, self._notes = clip, request, notes
        self.measurement = Measurement([], None)
        # Of its joints and vertices, in the world.
        self.moved = Error(DISTANCE, 0, 0, 0, None, ChannelPath(""), 0, 0)
        self.curves: list[dict[str, Any]] = []

    def fit(self) -> Work[None]:
        clip, request, take = self.clip, self._request, self.clip.take
        if take is None or not take.editable_properties:
            return
        pipeline = self._pipeline = Pipeline(method_for(request.settings), self._notes)
        has_points = any(len(node.points) for node in clip.rig.nodes)
        problem = self._problem = pipeline.add(
            replace(take, clip=clip.name), clip.rig if pipeline.method.rigs and has_points else None
        )
        world = next((metric.bound for metric in problem.metrics if isinstance(metric, WorldMetric)), None)
        self._bound = None
        if pipeline.method.is_bounded and pipeline.method.rigs:
            morphs, distance = morph_metrics(clip, problem.prepared.take, world, request.settings)
            problem.metrics.extend(morphs)
            # Closing a loop changes the take on purpose, before the bound applies.
            self._bound = distance * request.scale if distance and not pipeline.method.close_loops else None
        notes = Notes()
        try:
            yield from pipeline.run(
                self, [problem], request.scale if pipeline.method.is_bounded else 1.0, notes
            )
        except CannotRun as error:
            self._notes.add(f"left alone ({error})", f'"{clip.name}"')
            clip.apply([], None)
            return
        self._notes.extend(notes)
        self.curves = changed_curves(clip, self._edits) if request.wants_curves else []
        self.measurement = pipeline.measurements[problem]
        if self._bound:
            errors = self.measurement.errors
            distances = [error for error in errors if error.quantity == DISTANCE]
            worst = max([self.moved, *distances], key=lambda error: error.largest)
            others = [error for error in errors if error.quantity != DISTANCE]
            self.measurement = replace(self.measurement, errors=[worst, *others])

    def key_counts(self) -> KeyCounts:
        return KeyCounts.of(self._problem.prepared.raw)

    def write(self, results: dict[Problem, Fitted]) -> None:
        self._edits, is_bounded = results[self._problem].edits, self._pipeline.method.is_bounded
        self.clip.apply(
            self._edits, self._request.scale * self._problem.tolerances.between if is_bounded else None
        )

    def played(self, problem: Problem) -> np.ndarray:
        reference = problem.prepared.take
        played = reference.values.astype(np.float64)
        rows = [*(edit.row for edit in self._edits), *reference.originals]
        played[rows] = self.clip.play(reference.times, source=False)[rows]
        return played

    def check(self, scale: float) -> Work[dict[Problem, Breach]]:
        yield 0.0
        self.moved = replace(world_error(self.clip, self._problem.prepared), bound=self._bound)
        excess = self.moved.largest / (CHECKED_SHARE * self._bound) if self._bound else 0.0
        return {self._problem: Breach(excess, [f'"{self.clip.name}"'])} if excess > 1 and self._edits else {}
