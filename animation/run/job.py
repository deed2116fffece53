"""Run the pipeline on Blender's curves: read them, write the fitted keys, and measure what then plays."""

from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from bpy.types import FCurve, Object

from ...core.base.checks import CannotRun
from ...core.base.progress import Work, within
from ...core.base.report import DISTANCE, Breach, Measurement, Notes, Report, report_of
from ...core.base.settings import Settings
from ...core.base.take import Edit, Edits, Take
from ...core.jobs.drafts import Draft
from ...core.jobs.method import Fitted, KeyCounts
from ...core.jobs.pipeline import Pipeline
from ...core.jobs.table import method_for
from ...core.rig.model import Evaluator, Rig
from ...core.solver.problem import Problem
from ..check.last_check import EARLIER_ERROR, LastCheck, with_findings
from ..check.promises import unplanted_contacts
from ..curves import originals
from ..curves.keyframes import Keyframes, evaluate
from ..curves.scope import Scope
from ..curves.sources import Plan, Source, Writer, explain_no_saving
from ..curves.transaction import Transaction, at_first_frame
from ..curves.users import Users, strips_playing
from ..curves.versions import Channels
from ..rig.reading import Reading, SceneTake, note_left_alone, read_takes, size_of
from ..rig.relations import DependencyGroup
from .source_keys import Ghosts, Trace, address_of

UNMODELLED = "the scene shows a larger error than the curves alone"
UNPLANTED = "locked in the action, but other layers move these feet as the scene plays"


class Job:
    """Reads once, and can then write any number of results. Rolling the transaction back undoes them all."""

    _settings: Any
    player, first_share = "as the scene plays it", 1.0

    def __init__(self, scope: Scope, settings: Settings, changes: Transaction, notes: Notes) -> None:
        self.scope, self._settings, self._transaction, self._notes = scope, settings, changes, notes
        self.used_share = 0.0  # of the bounds, which has gone into a visual bake already
        self.takes: list[SceneTake] = []
        self._pipeline = Pipeline(method_for(settings), notes)
        self.method = self._pipeline.method
        self._writer, self._users = Writer(changes, self.method.free_handles), Users()
        self._plan: Plan = {}
        self._take_of: dict[Problem, SceneTake] = {}
        self._drafts: dict[SceneTake, Draft] = {}
        self._originals: dict[Source, FCurve | None] = {}

    def read(self) -> Work[None]:
        originals.show((channels.action for channels in self.scope.curves), self._transaction, original=False)
        with at_first_frame():
            yield from read_takes(self.scope, self.method, self._users, self._notes, self._add)
            note_left_alone(self.scope, self.takes, self._users, self._notes)
            if not self.takes:
                raise CannotRun(". ".join(["None of the curves can be changed", *self._notes.lines()]))
            self._check = LastCheck(self.takes, self._users, self._writer, self._pipeline)

    def run(self, scale: float = 1.0) -> Work[Report]:
        """Fit and write. `scale` multiplies every bound, or the share of keys under a budget."""
        notes, pipeline = Notes(), self._pipeline
        notes.extend(self._notes)
        if self.method.is_bounded:
            scale = max(scale - self.used_share, scale / 2)
        self._choose_references(scale, notes)
        self._plan = {}
        yield from pipeline.run(self, [take.problem for take in self.takes], scale, notes)
        for take in self.takes:
            if (problem := take.references[0]) is not take.problem:
                fitted, played = pipeline.results[take.problem], self.played(take.problem)
                pipeline.measurements[take.problem] = pipeline.measure(problem, fitted, played, scale)
        return (yield from within(self._report(notes), 1, 1))

    def key_counts(self) -> KeyCounts:
        def after(edits: Edits) -> int:
            plan = _plan(dict(zip(self.takes, edits, strict=True)))
            counts = {source: source.key_count - source.repeated_steps for source in plan}
            for source, planned in plan.items():
                counts[source] += sum(len(edit.keys) - len(edit.key_range.keys) for edit in planned)
            # A slot with a still curve may need one key more, to keep its frame range.
            return sum(counts.values()) + len({source.channels for source in counts if counts[source] == 1})

        sources = [source for take in self.takes for source in take.sources if source.editable]
        in_scope = sum(source.keys_in_scope for source in sources)
        return KeyCounts(in_scope, sum(source.key_count for source in sources) - in_scope, after)

    def write(self, results: dict[Problem, Fitted]) -> None:
        plan = _plan({self._take_of[problem]: fitted.edits for problem, fitted in results.items()})
        # A take that is left alone after a first try gets back even its repeated steps.
        is_put_back = any(map(self._plan.get, plan)) and not any(plan.values())
        self._plan |= plan
        self._writer.write(plan, steps=not (self.method.keeps_key_times or is_put_back))

    def played(self, problem: Problem) -> np.ndarray:
        take = self._take_of[problem]
        rows = [row for row, source in enumerate(take.sources) if self._plan.get(source)]
        return _evaluated(take.sources, problem.prepared.take, rows)

    def check(self, scale: float) -> Work[dict[Problem, Breach]]:
        return self._check.run(scale)

    def _report(self, notes: Notes) -> Work[Report]:
        before = sum(source.key_count for source in self._plan)
        after = sum(len(source.curve.keyframe_points) or source.key_count for source in self._plan)
        if not (self.method.is_bounded and notes.lines() != self._notes.lines()):
            explain_no_saving(self._plan, before - after, self.method, notes)
        for finding in self._check.findings:
            if finding.error.bound is None or finding.error.largest > finding.error.bound:
                notes.add(UNMODELLED if finding.error.bound is None else finding.exemption, str(finding))
        measurements = list(map(self.measurement_of, self.takes))
        for take, found in zip(self.takes, measurements, strict=True):
            if found.contacts and (loose := (yield from unplanted_contacts(take, found.contacts))):
                notes.add(UNPLANTED, *map(str, loose))
        report = report_of(before, after, measurements, notes)
        unselected = before - sum(source.keys_in_scope for source in self._plan)
        errors = with_findings(report.errors, self._check.findings)
        return replace(report, errors=errors, keys_unselected=unselected)

    def change_amount(self, settings: Settings) -> None:
        """For the next `write`. The settings may differ only in what reading does not depend on."""
        self._settings = settings
        self.method = self._pipeline.method = method_for(settings)
        # A control rig's Jacobian goes by the values that it was first found on, which may be cleaned ones.
        for rig in filter(None, (take.problem.rig for take in self.takes)):
            rig.known_jacobians.clear()

    def distance_bound(self) -> float | None:
        """The largest, at a scale of one."""
        metrics = [metric for take in self.takes for metric in take.problem.metrics]
        return max((float(metric.bound) for metric in metrics if metric.quantity == DISTANCE), default=None)

    def prepare_drafts(self) -> Work[None]:
        self._drafts = {take: Draft(take.problem) for take in self.takes}
        for draft in self._drafts.values():
            yield from draft.prepare(self._settings)

    def write_drafts(self, scale: float, visible: set[FCurve], in_view: bool) -> None:
        """Rough keys for the curves in view, or for the others. With none `visible`, all count as in view."""
        for take, draft in self._drafts.items():
            is_shown = [source.curve in visible or not visible for source in take.sources]
            if (wanted := np.equal(is_shown, in_view)).any():
                plan = _plan({take: draft.edits(self._settings, scale, wanted)})
                self._writer.write({source: edits for source, edits in plan.items() if edits})

    def calibrate_drafts(self, scale: float) -> None:
        """By the real result, which the curves now hold."""
        for take, draft in self._drafts.items():
            own = [source for source in take.sources if source.editable]
            # A draft has two keys where a flat curve really gets one.
            keys = sum(max(len(at.curve.keyframe_points), 2) - at.key_count + at.keys_in_scope for at in own)
            draft.learn(self._settings, scale, keys)

    def written(self) -> list[tuple[Channels, FCurve, Keyframes]]:
        """Each curve that was written, with the keys that it had before."""
        return [(source.channels, source.curve, keys) for source, keys in self._writer.backups.items()]

    def measurement_of(self, take: SceneTake) -> Measurement:
        return self._pipeline.measurements[take.problem].retimed(*take.time_map)

    def ghosts(self, scale: float) -> Ghosts:
        """What the new keys follow, with the band that they keep to where each curve has a bound."""
        ghosts: Ghosts = defaultdict(list)
        for entry in self.takes:
            take, bands = entry.problem.prepared.take, dict[int, np.ndarray]()
            for metric in entry.problem.metrics:
                if metric.bounds_each_curve and self.method.is_bounded:
                    bands |= zip(metric.rows.tolist(), metric.tolerances() * scale, strict=True)
            for row, (source, curve) in enumerate(zip(entry.sources, take.curves, strict=True)):
                values = take.values[row] if curve.added is None else take.values[row] + curve.added
                for key_range in curve.ranges:
                    inside = slice(key_range.samples[0], key_range.samples[-1] + 1)
                    band = np.broadcast_to(bands[row], values.shape)[inside] if row in bands else None
                    trace = Trace(take.times[inside], values[inside], band)
                    ghosts[address_of(source.channels, source.curve)].append(trace)
        return dict(ghosts)

    def keep_originals(self) -> None:
        """Once, after the last result: with Keep Original, or else in actions that have a stash already."""
        written = self.written()
        for action in dict.fromkeys(channels.action for channels, _, _ in written):
            if self._settings.keep_original or originals.has_original(action):
                originals.keep(action, [at for at in written if at[0].action == action], self._transaction)

    def _add(self, reading: Reading, rig: Rig | None, group: DependencyGroup | None) -> None:
        take, sources = reading
        owners, time_map = self._users.of(sources[0].channels), self._users.time_map(sources[0].channels)
        if rig and rig.evaluate and group:
            rig = replace(rig, evaluate=partial(self._evaluate_alone, group, rig.evaluate))
        variants = [take]
        if take.originals:
            self._originals |= {source: source.original for source in sources}
            restarted = {row: take.original_values[row] for row, at in enumerate(sources) if at.original}
            shown, kept = _evaluated(sources, take, list(restarted)), take.originals | restarted
            variants += [replace(take, values=shown, originals=kept), replace(take, originals={})]
        problems = [self._pipeline.add(variant, rig, partial(size_of, owners)) for variant in variants]
        edited = dict.fromkeys(source.channels for source in sources if source.editable)
        players = [player for channels in edited for player in self._users.players(channels)]
        self.takes.append(SceneTake(sources, owners, problems, problems[0], group, players, time_map))
        self._take_of |= dict.fromkeys(problems, self.takes[-1])

    def _evaluate_alone(self, group: DependencyGroup, evaluate: Evaluator, *state: np.ndarray) -> np.ndarray:
        """A take is fitted and measured against the old keys of the other takes that move its objects."""

        @cache
        def moves_group(channels: Channels) -> bool:
            return any(
                owner in group.objects and (owner not in group.roles or strips_playing(owner, channels))
                if isinstance(owner, Object)
                else owner in self._users.read_paths
                for owner in self._users.of(channels)
            )

        with self._writer.first_keys(moves_group):
            return evaluate(*state)

    def _choose_references(self, scale: float, notes: Notes) -> None:
        """Bound the error from the kept original, unless other curves are already too far from it.

        An earlier run's errors partly cancel each other. If they add up once the curves in scope are back at
        their original, the fit follows those curves' present keys instead.
        """

        def breach_of(problem: Problem) -> Breach | None:
            return self._pipeline.measure(problem, Fitted(), problem.prepared.raw.values, scale).breach

        for take in (take for take in self.takes if len(take.references) > 1):
            take.problem, from_result, from_start = take.references
            if breach_of(take.problem):
                take.problem = from_start if (breach := breach_of(from_result)) else from_result
                if breach:
                    notes.add(EARLIER_ERROR, *breach.places)
            for source in take.sources:
                source.original = None if take.problem is from_result else self._originals[source]


def _evaluated(sources: list[Source], take: Take, rows: list[int]) -> np.ndarray:
    """The take's values, with some rows as their curves play now."""
    values = take.values.copy()
    for row in rows:
        added = take.curves[row].added
        values[row] = evaluate(sources[row].curve, take.times) - (0 if added is None else added)
    return values


def _plan(edits: dict[SceneTake, list[Edit]]) -> Plan:
    plan: Plan = {}
    for take, take_edits in edits.items():
        plan |= {source: [] for source in take.sources if source.editable}
        for edit in take_edits:
            plan[take.sources[edit.row]].append(edit)
    return plan
