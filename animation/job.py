"""Run the pipeline on Blender's curves: read them, write the fitted keys, and measure what then plays."""

from dataclasses import dataclass
from functools import partial

import bpy
import numpy as np
from bpy.types import ID, Object

from ..core.checks import CannotRun
from ..core.pipeline import Measurement, Pipeline
from ..core.progress import Work, within
from ..core.report import Notes, Report
from ..core.settings import Settings
from ..core.skeleton.playback import Rig
from ..core.solver.budget import KeyCounts
from ..core.solver.problem import Problem
from ..core.take import Edits, Property
from . import originals
from .dependency_groups import find_dependency_groups
from .keyframes import evaluate
from .reading import Reader, Reading
from .relations import rest_size
from .rigs import build_rig
from .scope import Scope
from .sources import ReadOptions, Source
from .transaction import Transaction
from .users import Users, strip_of, time_map
from .writing import Plan, Writer, count_keys

# Of the progress of writing. The rest is for checking the result.
FITTING_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class SceneTake:
    """A take in the pipeline, with the F-curves behind its rows and the data-blocks that play them."""

    sources: list[Source]
    owners: list[ID]
    problem: Problem


class Job:
    """Reads once, and can then write any number of results. Rolling the transaction back undoes them all."""

    def __init__(self, scope: Scope, settings: Settings, transaction: Transaction, notes: Notes) -> None:
        self.takes: list[SceneTake] = []
        self._pipeline = Pipeline(settings, notes)
        self.method = self._pipeline.method
        self._scope, self._settings, self._transaction, self._notes = scope, settings, transaction, notes
        self._writer = Writer(transaction, scope.selected_keys_only, self.method.free_handles)
        self._users = Users()

    def read(self) -> Work[None]:
        method, scope = self.method, self._scope
        originals.show((channels.action for channels in scope.curves), self._transaction, original=False)
        options = ReadOptions(scope.selected_keys_only, method.keep_extremes, method.key_slopes)
        markers = bpy.context.scene if method.keep_markers else None
        reader = Reader(scope, self._users, options, markers, self._notes)

        unread = dict.fromkeys(scope.curves)
        if method.rigs != "NONE":
            for group in find_dependency_groups(list(unread), self._users, method.rigs == "ARMATURES"):
                properties = [prop for channels in group.channels for prop in reader.properties_in(channels)]
                if _any_editable(properties):
                    reading = reader.read(properties)
                    self._add(reading, build_rig(group, reading))
                for channels in group.channels:
                    unread.pop(channels, None)
                yield 1 - len(unread) / len(scope.curves)
        for number, channels in enumerate(unread):
            properties = [prop for prop in reader.properties_in(channels) if _any_editable([prop])]
            for together in [properties] if method.whole_poses and properties else [[p] for p in properties]:
                self._add(reader.read(together), None)
                yield 1 - (len(unread) - number) / len(scope.curves)
        self._note_drivers()
        if not self.takes:
            raise CannotRun(". ".join(["None of the curves can be changed", *self._notes.lines()]))

    def write(self, scale: float = 1.0) -> Work[Report]:
        """Fit and write. `scale` multiplies every bound, or the share of keys under a budget."""
        notes = Notes()
        edits = yield from within(self._pipeline.fit(scale, self._key_counts(), notes), 0, FITTING_SHARE)
        plan = self._plan(edits)
        self._writer.write(plan)

        measurements = []
        for number, take in enumerate(self.takes):
            measurement = self._measure(take, plan, scale)
            if measurement.violations:
                notes.add(
                    "left alone (as Blender plays it, the bound could not be kept)", *measurement.violations
                )
                unchanged: Plan = {source: [] for source in take.sources if source.editable}
                plan |= unchanged
                self._writer.write(unchanged)
                measurement = self._measure(take, plan, scale)
            measurements.append(measurement)
            yield FITTING_SHARE + (1 - FITTING_SHARE) * number / len(self.takes)
        before = sum(source.key_count for source in plan)
        after = sum(len(source.curve.keyframe_points) or source.key_count for source in plan)
        return self._pipeline.report(before, after, measurements, notes)

    def keep_originals(self) -> None:
        """Call this once, after the last result is written."""
        sources = [source for take in self.takes for source in take.sources]
        self._writer.keep_originals(sources, self._settings.keep_original)

    def _add(self, reading: Reading, rig: Rig | None) -> None:
        owners = self._users.of(reading.sources[0].channels)
        problem = self._pipeline.add(reading.take, rig, partial(_size_of, owners))
        self.takes.append(SceneTake(reading.sources, owners, problem))

    def _note_drivers(self) -> None:
        for owner in dict.fromkeys(
            owner for channels in self._scope.curves for owner in self._users.of(channels)
        ):
            if getattr(getattr(owner, "animation_data", None), "drivers", None):
                self._notes.add("drivers are left alone", f'"{owner.name}"')

    def _key_counts(self) -> KeyCounts:
        def after(edits: Edits) -> int:
            counts = {source: count_keys(source, planned) for source, planned in self._plan(edits).items()}
            # A slot with a still curve may need one key more, to keep its frame range.
            return sum(counts.values()) + len({source.channels for source in counts if counts[source] == 1})

        sources = [source for take in self.takes for source in take.sources if source.editable]
        in_scope = sum(source.keys_in_scope for source in sources)
        return KeyCounts(in_scope, sum(source.key_count for source in sources) - in_scope, after)

    def _plan(self, edits: Edits) -> Plan:
        plan: Plan = {}
        for take, take_edits in zip(self.takes, edits, strict=True):
            plan |= {source: [] for source in take.sources if source.editable}
            for edit in take_edits:
                plan[take.sources[edit.row]].append(edit)
        return plan

    def _measure(self, entry: SceneTake, plan: Plan, scale: float) -> Measurement:
        """Measure what Blender now plays."""
        take = entry.problem.prepared.take
        played = take.values.copy()
        for row, source in enumerate(entry.sources):
            if plan.get(source):
                added = take.curves[row].added
                played[row] = evaluate(source.curve, take.times) - (0 if added is None else added)
        strip = strip_of(entry.owners[0], entry.sources[0].channels) if entry.owners else None
        return self._pipeline.measure(entry.problem, played, scale).retimed(*time_map(strip))


def _any_editable(properties: list[list[Source]]) -> bool:
    return any(source.editable for sources in properties for source in sources)


def _size_of(owners: list[ID], prop: Property) -> float:
    obj = owners[0] if owners else None
    if not isinstance(obj, Object):
        return 0.0
    return rest_size(obj) * (
        1.0 if prop.place.bone and obj.pose else float(np.abs(np.array(obj.scale)).max())
    )
