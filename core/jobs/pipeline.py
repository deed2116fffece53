"""From a take to its keys and a report, with no Blender: preprocess, fit, measure.

`run` does it all on arrays. A caller that writes the keys somewhere, and wants them measured as they
play there, uses the steps of `Pipeline` instead.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ..base.progress import Work, finish
from ..base.report import (
    Contacts,
    Error,
    Footfall,
    Notes,
    Report,
    combine_contacts,
    combine_errors,
    summarise,
)
from ..base.rotations import to_quaternions, turns_between
from ..base.settings import Settings
from ..base.take import Edit, Edits, Take
from ..metrics.selection import SizeOf
from ..rig.model import Rig
from ..signal.reference import prepare
from ..solver.problem import Problem
from .feet.locking import describe_loose
from .methods import FitRequest, method_for
from .simplify import KeyCounts

# A loop's gap is reported from this size on; smaller ones are rounding.
SMALLEST_GAP = 1e-6
# Likewise in radians, for the frames between two keys whose sign flip or wrap was mended.
SMALLEST_SWING = 1e-4


@dataclass(frozen=True)
class Measurement:
    """Of one take's result."""

    errors: list[Error]
    contacts: Contacts | None
    violations: list[str]  # where a bound is broken, in words
    footfalls: list[Footfall] = field(default_factory=list)
    over_time: list[np.ndarray] = field(default_factory=list)  # for each error, the largest on each sample

    def retimed(self, scale: float, offset: float) -> "Measurement":
        """For a take whose frame f plays on the scene's frame f * scale + offset."""
        errors = [replace(error, scene_frame=error.frame * scale + offset) for error in self.errors]
        footfalls = []
        for footfall in self.footfalls:
            start, end = sorted(frame * scale + offset for frame in (footfall.start, footfall.end))
            footfalls.append(replace(footfall, start=start, end=end))
        return replace(self, errors=errors, footfalls=footfalls)


class Pipeline:
    """Takes are preprocessed once, and can then be fitted at any number of scales."""

    def __init__(self, settings: Settings, notes: Notes) -> None:
        self.method, self.notes = method_for(settings), notes
        self.problems: list[Problem] = []

    def add(self, take: Take, rig: Rig | None = None, size_of: SizeOf = lambda _: 0.0) -> Problem:
        method = self.method
        prepared = prepare(
            take, continuous_rotations=method.continuous_rotations, close_loops=method.close_loops
        )
        for prop in take.properties:
            gap = float(np.linalg.norm([prepared.gaps.get(row, 0) for row in prop.keyed]))
            if gap > SMALLEST_GAP:
                note = "the ends of the loop did not meet, and were blended"
                self.notes.add(note, f"{prop.place} by {gap:.3g}", size=gap)
        for prop in prepared.renotated:
            turns = turns_between(
                *(to_quaternions(prop.kind, prop.gather(rows.values)) for rows in (take, prepared.take))
            )
            if not prepared.gaps and np.abs(turns).max() > SMALLEST_SWING:
                note = "swung the long way round between two keys, and now takes the short way"
                self.notes.add(note, str(prop.place))
        self.problems.append(Problem(prepared, method.metrics(prepared.take, rig, size_of), rig, size_of))
        return self.problems[-1]

    def fit(
        self, scale: float, counts: KeyCounts, notes: Notes, only: list[Problem] | None = None
    ) -> Work[Edits]:
        """`scale` multiplies every bound, or the share of keys under a budget."""
        return self.method.fit(FitRequest(only or self.problems, scale, counts, notes))

    def measure(self, problem: Problem, played: np.ndarray, scale: float) -> Measurement:
        """`played` (curves, samples) is what the new keys evaluate to."""
        errors, contacts, violations, over_time = [], [], [], []
        for metric, found in problem.assess(played):
            worst = int(found.sizes.max(axis=1).argmax())
            bound = scale * metric.bound_of(worst) if self.method.is_bounded else None
            times, judged = problem.prepared.take.times, problem.judged[metric]
            errors.append(summarise(metric.quantity, found.sizes, metric.parts, times, bound, judged))
            over_time.append(found.sizes.max(axis=0))
            contacts.append(found.contacts)
            if bound and not found.errors.max() <= scale:
                part = metric.parts[found.errors.max(axis=1).argmax()]
                violations.append(f"{part} by {found.errors.max():.3g} times the bound")
        if footing := self.method.footings.get(problem):
            slides, footfalls = footing.measure(problem.prepared.raw.values, played)
            return Measurement(errors, slides, violations, footfalls, over_time)
        return Measurement(errors, combine_contacts(contacts), violations, [], over_time)

    def report(self, before: int, after: int, measurements: list[Measurement], notes: Notes) -> Report:
        errors = combine_errors([error for measurement in measurements for error in measurement.errors])
        contacts = combine_contacts(measurement.contacts for measurement in measurements)
        footfalls = [footfall for measurement in measurements for footfall in measurement.footfalls]
        describe_loose(footfalls, notes)
        lines = self.notes.lines() + notes.lines()
        return Report(before, after, errors, contacts, lines, notes.remarks, footfalls)


def run(take: Take, rig: Rig | None, settings: Settings) -> tuple[list[Edit], Report]:
    """New keys for the take's key ranges, and their errors. A range without an edit keeps its keys."""
    pipeline, notes = Pipeline(settings, Notes()), Notes()
    problem = pipeline.add(take, rig)
    counts = KeyCounts.of(take)
    (edits,) = finish(pipeline.fit(1.0, counts, notes))
    measurement = pipeline.measure(problem, take.with_edits(edits), 1.0)
    if measurement.violations:
        notes.add("left alone (the bound could not be kept)", *measurement.violations)
        edits, measurement = [], pipeline.measure(problem, take.values, 1.0)
    return edits, pipeline.report(counts.in_scope, counts.after([edits]), [measurement], notes)
