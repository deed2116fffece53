"""Run the pipeline on Blender's curves: read them, write the fitted keys, and measure what then plays."""

from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from itertools import count

import bpy
import numpy as np
from bpy.types import FCurve, Object

from ...core.base.checks import CannotRun
from ...core.base.progress import Work, within
from ...core.base.report import DISTANCE, Notes, Report
from ...core.base.settings import BSplineSettings, InterpolateSettings, Settings
from ...core.base.take import Edit, Edits
from ...core.jobs.methods import method_for
from ...core.jobs.pipeline import Measurement, Pipeline
from ...core.jobs.simplify import KeyCounts
from ...core.jobs.splines import suited
from ...core.rig.model import Evaluator, Rig
from ...core.solver.problem import Problem
from ..check.last_check import EARLIER_ERROR, UNPLANTED, Finding, LastCheck, note_findings, with_findings
from ..check.promises import unplanted_footfalls
from ..curves import originals
from ..curves.keyframes import Keyframes, evaluate
from ..curves.layers import strips_playing
from ..curves.scope import Scope
from ..curves.transaction import Transaction, at_first_frame
from ..curves.users import Users
from ..curves.versions import Channels
from ..curves.writing import Plan, Writer, count_keys, explain_no_saving
from ..rig.dependencies import DependencyGroup
from ..rig.reading import Reading
from ..rig.takes import SceneTake, note_left_alone, players_of, read_takes, size_of
from .recall import Ghosts, Trace, address_of

# Of the progress of writing. The rest is for checking the result.
FITTING_SHARE, MEASURED_SHARE = 0.9, 0.95
# Where the scene breaks a bound, its curves are fitted again up to this many times. Each time their
# tolerance shrinks by the excess and this margin, but to no less than this share. Empirical.
MOST_REFITS, REFIT_MARGIN, LEAST_REFIT_SHARE = 4, 0.85, 0.1
BROKEN_IN_SCENE = "left alone (as the scene plays it, the bound could not be kept)"


class Job:
    """Reads once, and can then write any number of results. Rolling the transaction back undoes them all."""

    def __init__(
        self,
        scope: Scope,
        settings: Settings,
        transaction: Transaction,
        notes: Notes,
        used_share: float = 0.0,
    ) -> None:
        """`used_share` of the bounds has gone into a visual bake already."""
        self._used_share = used_share
        self.takes: list[SceneTake] = []
        self._pipeline = Pipeline(settings, notes)
        self.method = self._pipeline.method
        self._scope, self._settings, self._transaction, self._notes = scope, settings, transaction, notes
        self._writer = Writer(transaction, scope.selected_keys_only, self.method.free_handles)
        self._users = Users()
        self._plan: Plan = {}
        self._measurements: dict[SceneTake, Measurement] = {}
        # Of takes that an earlier run partly changed: their problems from the original, and from their keys.
        self._references: dict[SceneTake, tuple[Problem, Problem]] = {}

    def read(self) -> Work[None]:
        scene = bpy.context.scene
        originals.show(
            (channels.action for channels in self._scope.curves), self._transaction, original=False
        )
        with at_first_frame(scene):
            yield from read_takes(self._scope, self.method, self._users, self._notes, self._add)
            note_left_alone(self._scope, self.takes, self._users, self._notes)
            if not self.takes:
                raise CannotRun(". ".join(["None of the curves can be changed", *self._notes.lines()]))
            self._check = LastCheck(scene, self.takes, self._users, self._writer)

    def write(self, scale: float = 1.0) -> Work[Report]:
        """Fit and write. `scale` multiplies every bound, or the share of keys under a budget."""
        notes = Notes()
        if self.method.is_bounded:
            scale = max(scale - self._used_share, scale / 2)
        self._choose_references(scale, notes)
        edits = yield from within(
            self._pipeline.fit(scale, self._key_counts(), notes, self._problems(self.takes)), 0, FITTING_SHARE
        )
        # Writing backs up every key, which is when a run takes the most memory.
        for take in self.takes:
            take.problem.free_tolerances()
        self._plan = {}
        yield from within(self._apply(self.takes, edits, scale, notes), FITTING_SHARE, MEASURED_SHARE)
        findings = yield from within(self._hold_in_scene(scale, notes), MEASURED_SHARE, 1)

        before = sum(source.key_count for source in self._plan)
        after = sum(len(source.curve.keyframe_points) or source.key_count for source in self._plan)
        if not (self.method.is_bounded and notes.lines()):
            explain_no_saving(self._plan, before - after, self._scope.selected_keys_only, self.method, notes)
        note_findings(findings, notes)
        for take in (take for take in self.takes if self._measurements[take].footfalls):
            checking = unplanted_footfalls(bpy.context.scene, take, self._measurements[take].footfalls)
            for footfall in (yield from within(checking, 1, 1)):
                notes.add(UNPLANTED, str(footfall))
        for take in self.takes:
            if (problem := self.judging_problem(take)) is not take.problem:
                self._measurements[take] = self._measure(take, problem, scale)
        report = self._pipeline.report(before, after, list(map(self.measurement_of, self.takes)), notes)
        unselected = before - sum(source.keys_in_scope for source in self._plan)
        return replace(report, errors=with_findings(report.errors, findings), keys_unselected=unselected)

    def change_amount(self, settings: Settings) -> None:
        """For the next `write`. The settings may differ only in what reading does not depend on."""
        self.method = self._pipeline.method = method_for(settings)
        # A control rig's responses go by the values that they were first found on, which may be cleaned ones.
        for rig in filter(None, (take.problem.rig for take in self.takes)):
            rig.known_responses.clear()

    def suited(self, settings: BSplineSettings | InterpolateSettings) -> Settings:
        return suited(settings, self._problems(self.takes))

    def distance_bound(self) -> float | None:
        """The largest, at a scale of one."""
        metrics = [metric for take in self.takes for metric in take.problem.metrics]
        return max((float(metric.bound) for metric in metrics if metric.quantity == DISTANCE), default=None)

    def write_unchecked(self, take: SceneTake, edits: list[Edit]) -> None:
        """For a draft. The take's other curves stay as they are."""
        self._writer.write({source: found for source, found in _plan([take], [edits]).items() if found})

    def written(self) -> list[tuple[Channels, FCurve, Keyframes]]:
        return self._writer.written([source for take in self.takes for source in take.sources])

    def measurement_of(self, take: SceneTake) -> Measurement:
        return self._measurements[take]

    def judging_problem(self, take: SceneTake) -> Problem:
        """The report's errors are from the kept original, even where the fit could not aim at it."""
        return self._references[take][0] if take in self._references else take.problem

    def played(self, entry: SceneTake) -> np.ndarray:
        """What Blender's evaluation of the take's curves now gives."""
        take = entry.problem.prepared.take
        played = take.values.copy()
        for row, source in enumerate(entry.sources):
            if self._plan.get(source):
                added = take.curves[row].added
                played[row] = evaluate(source.curve, take.times) - (0 if added is None else added)
        return played

    def ghosts(self, scale: float) -> Ghosts:
        return ghosts_of_job(self, scale if self.method.is_bounded else None)

    def keep_originals(self) -> None:
        """Call this once, after the last result is written."""
        sources = [source for take in self.takes for source in take.sources]
        self._writer.keep_originals(sources, self._settings.keep_original)

    def _add(self, reading: Reading, rig: Rig | None, group: DependencyGroup | None) -> None:
        owners = self._users.of(reading.sources[0].channels)
        if rig and rig.evaluate and group:
            rig = replace(rig, evaluate=partial(self._evaluate_alone, group, rig.evaluate))
        problem = self._pipeline.add(reading.take, rig, partial(size_of, owners))
        take = SceneTake(reading.sources, owners, problem, group, players_of(reading.sources, self._users))
        self.takes.append(take)
        if reading.take.originals:
            from_start = self._pipeline.add(
                replace(reading.take, originals={}), rig, partial(size_of, owners)
            )
            self._references[take] = problem, from_start

    def _evaluate_alone(
        self, group: DependencyGroup, evaluate: Evaluator, *arguments: np.ndarray
    ) -> np.ndarray:
        """A take is fitted and measured against the old keys of the other takes that move its objects."""

        @cache
        def moves_group(channels: Channels) -> bool:
            return any(
                owner in group.objects and (owner not in group.roles or strips_playing(owner, channels))
                if isinstance(owner, Object)
                else self._users.read_paths(owner)
                for owner in self._users.of(channels)
            )

        with self._writer.first_keys(moves_group):
            return evaluate(*arguments)

    def _choose_references(self, scale: float, notes: Notes) -> None:
        """Bound the error from the kept original, unless other curves are already too far from it."""
        for take, (from_original, from_start) in self._references.items():
            inherited = self._pipeline.measure(from_original, from_original.prepared.raw.values, scale)
            take.problem = from_start if inherited.violations else from_original
            if inherited.violations:
                notes.add(EARLIER_ERROR, *inherited.violations)

    def _apply(self, takes: list[SceneTake], edits: Edits, scale: float, notes: Notes) -> Work[None]:
        """Write and measure. A take whose curves break a bound, as Blender evaluates them, is put back."""
        plan = _plan(takes, edits)
        self._plan |= plan
        self._writer.write(plan, steps=not self.method.keeps_key_times)
        for number, take in enumerate(takes):
            self._measurements[take] = self._measure(take, take.problem, scale)
            if violations := self._measurements[take].violations:
                notes.add("left alone (as Blender plays it, the bound could not be kept)", *violations)
                self._leave_alone(take, scale)
            yield number / len(takes)

    def _leave_alone(self, take: SceneTake, scale: float) -> None:
        unchanged = _plan([take], [[]])
        self._plan |= unchanged
        self._writer.write(unchanged, steps=False)
        self._measurements[take] = self._measure(take, take.problem, scale)

    def _hold_in_scene(self, scale: float, notes: Notes) -> Work[list[Finding]]:
        """Check the real scene, and where it breaks a bound, fit again more tightly or put the keys back."""
        shares = dict.fromkeys(self.takes, 1.0)
        refits = MOST_REFITS if self.method.is_bounded else 0
        for attempt in count():
            checking = self._check.run(self._measurements, scale if self.method.is_bounded else None)
            start, middle, end = (1 - 0.5 ** (attempt + step) for step in (0, 0.5, 1))
            findings = yield from within(checking, start, middle)
            broken = [finding for finding in findings if finding.excess > 1]
            if not broken:
                break
            if attempt > refits:
                raise CannotRun(
                    f"Nothing was changed: as the scene plays, {broken[0]} would break the bound. "
                    "A dependency cycle or a random driver can cause this"
                )
            suspects = self._check.suspects(broken)
            if attempt == refits:
                notes.add(BROKEN_IN_SCENE, *map(str, broken))
                for take in suspects:
                    self._leave_alone(take, scale)
                continue
            for take, excess in suspects.items():
                shares[take] *= max(REFIT_MARGIN / excess, LEAST_REFIT_SHARE)
                refit_notes = Notes()
                fitting = self._pipeline.fit(
                    scale * shares[take], self._key_counts(), refit_notes, [take.problem]
                )
                edits = yield from within(fitting, middle, end)
                yield from within(self._apply([take], edits, scale, notes), end, end)
                if not edits[0]:
                    notes.add(BROKEN_IN_SCENE, *map(str, broken))
        return findings

    def _key_counts(self) -> KeyCounts:
        def after(edits: Edits) -> int:
            counts = {
                source: count_keys(source, planned) for source, planned in _plan(self.takes, edits).items()
            }
            # A slot with a still curve may need one key more, to keep its frame range.
            return sum(counts.values()) + len({source.channels for source in counts if counts[source] == 1})

        sources = [source for take in self.takes for source in take.sources if source.editable]
        in_scope = sum(source.keys_in_scope for source in sources)
        return KeyCounts(in_scope, sum(source.key_count for source in sources) - in_scope, after)

    def _problems(self, takes: list[SceneTake]) -> list[Problem]:
        return [take.problem for take in takes]

    def _measure(self, entry: SceneTake, problem: Problem, scale: float) -> Measurement:
        return self._pipeline.measure(problem, self.played(entry), scale).retimed(*entry.time_map)


def _plan(takes: list[SceneTake], edits: Edits) -> Plan:
    plan: Plan = {}
    for take, take_edits in zip(takes, edits, strict=True):
        plan |= {source: [] for source in take.sources if source.editable}
        for edit in take_edits:
            plan[take.sources[edit.row]].append(edit)
    return plan


def ghosts_of_job(job: Job, scale: float | None) -> Ghosts:
    """What the new keys follow. `scale` multiplies the bounds; None means that there are none."""
    ghosts: Ghosts = defaultdict(list)
    for entry in job.takes:
        take = entry.problem.prepared.take
        bands = _bands(entry, scale) if scale else {}
        for row, (source, curve) in enumerate(zip(entry.sources, take.curves, strict=True)):
            values = take.values[row] if curve.added is None else take.values[row] + curve.added
            for key_range in curve.ranges:
                inside = slice(key_range.samples[0], key_range.samples[-1] + 1)
                band = np.broadcast_to(bands[row], values.shape)[inside] if row in bands else None
                trace = Trace(take.times[inside], values[inside], band)
                ghosts[address_of(source.channels, source.curve)].append(trace)
    return dict(ghosts)


def _bands(entry: SceneTake, scale: float) -> dict[int, np.ndarray]:
    return {
        int(row): tolerance * scale
        for metric in entry.problem.metrics
        if metric.bounds_each_curve
        for row, tolerance in zip(metric.rows, metric.tolerances(), strict=True)
    }
