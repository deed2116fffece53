"""The one road from Blender's curves and back: read, prepare, fit, write, verify, report."""

from dataclasses import dataclass

import bpy
import numpy as np
from bpy.types import ID

from ..core.measures.base import Assessment, Measure
from ..core.measures.playback import Rig
from ..core.methods.bounded import Edits, Simplified, simplify_within
from ..core.methods.budget import simplify_to_budget
from ..core.methods.chosen_spline import closes_loops, fit_chosen_spline
from ..core.methods.problem import Problem
from ..core.prepare import prepare
from ..core.progress import Work, within
from ..core.settings import BSplineSettings, InterpolateSettings, Settings, SimplifySettings
from . import originals
from .casts import find_casts
from .errors import CannotRun
from .keyframes import evaluate
from .reading import Reader, Reading
from .report import Notes, Report
from .rigs import build_rig
from .scope import Scope
from .sources import Source, Wishes
from .tally import Tally
from .tolerances import measures_for
from .transaction import Transaction
from .users import Users, strip_of, time_map
from .writing import Plan, Writer, count_keys

# A loop's gap is reported from this size on; smaller ones are rounding.
SMALLEST_GAP = 1e-6
# Of the progress of writing. The rest is for checking the result.
FITTING_SHARE = 0.9


@dataclass(frozen=True, eq=False)
class Unit:
    """Curves that are judged together."""

    sources: list[Source]
    owners: list[ID]
    problem: Problem


class Job:
    """Reads once, and can then write any number of results. Rolling the transaction back undoes them all."""

    def __init__(self, scope: Scope, settings: Settings, transaction: Transaction, notes: Notes) -> None:
        self.units: list[Unit] = []
        self._scope, self._settings, self._transaction, self._notes = scope, settings, transaction, notes
        self._writer = Writer(transaction, scope.selected_keys_only)
        self._users = Users()

    def read(self) -> Work[None]:
        settings, scope = self._settings, self._scope
        simplifying = settings if isinstance(settings, SimplifySettings) else None
        originals.show((channels.action for channels in scope.curves), self._transaction, original=False)
        wishes = Wishes(
            scope.selected_keys_only,
            keep_extremes=bool(simplifying and simplifying.keep_extremes),
            key_slopes=isinstance(settings, InterpolateSettings),
        )
        markers = bpy.context.scene if simplifying and simplifying.keep_markers else None
        reader = Reader(scope, self._users, wishes, markers, self._notes)

        alone = dict.fromkeys(scope.curves)
        if simplifying and simplifying.measure in ("AUTO", "WORLD"):
            for cast in find_casts(list(alone), self._users, armatures_only=simplifying.measure == "AUTO"):
                properties = [group for channels in cast.channels for group in reader.properties_in(channels)]
                if _any_editable(properties):
                    reading = reader.read(properties)
                    self._add(reading, build_rig(cast, reading))
                for channels in cast.channels:
                    alone.pop(channels, None)
                yield 1 - len(alone) / len(scope.curves)
        for number, channels in enumerate(alone):
            properties = [group for group in reader.properties_in(channels) if _any_editable([group])]
            posed = simplifying and simplifying.key_times == "POSE" and properties
            for together in [properties] if posed else [[group] for group in properties]:
                self._add(reader.read(together), None)
                yield 1 - (len(alone) - number) / len(scope.curves)
        self._note_drivers()
        if not self.units:
            raise CannotRun(". ".join(["None of the curves can be changed", *self._notes.lines()]))

    def write(self, scale: float = 1.0) -> Work[Report]:
        """Fit and write. `scale` multiplies every bound, or the share of keys under a budget."""
        notes = Notes()
        plan = self._plan((yield from within(self._fit(scale, notes), 0, FITTING_SHARE)))
        settings = self._settings
        simplifying = settings if isinstance(settings, SimplifySettings) else None
        free_handles = bool(simplifying and simplifying.handles == "FREE")
        self._writer.write(plan, free_handles)

        bounded = bool(simplifying and simplifying.target == "ERROR")
        tally = Tally(scale if bounded else None)
        for number, unit in enumerate(self.units):
            assessments = _assess(unit, plan)
            broken = [measure for measure, found in assessments if not found.errors.max() <= scale]
            if bounded and broken:
                notes.add(
                    "left alone (as Blender plays it, the bound could not be kept)",
                    *_worst_parts(assessments, broken),
                )
                plan |= {source: [] for source in unit.sources if source.editable}
                self._writer.write({source: [] for source in unit.sources if source.editable}, free_handles)
                assessments = _assess(unit, plan)
            strip = strip_of(unit.owners[0], unit.sources[0].channels) if unit.owners else None
            for measure, assessment in assessments:
                tally.add(measure, assessment, unit.problem.prepared.take.times, time_map(strip))
            yield FITTING_SHARE + (1 - FITTING_SHARE) * number / len(self.units)
        before = sum(source.key_count for source in plan)
        after = sum(len(source.curve.keyframe_points) or source.key_count for source in plan)
        return Report(before, after, tally.errors(), tally.contacts, self._notes.lines() + notes.lines())

    def keep_originals(self) -> None:
        """Call this once, after the last result is written."""
        sources = [source for unit in self.units for source in unit.sources]
        self._writer.keep_originals(sources, self._settings.keep_original)

    def _add(self, reading: Reading, rig: Rig | None) -> None:
        settings = self._settings
        if isinstance(settings, SimplifySettings):
            mend_rotations, close_loops = settings.measure != "CURVE", settings.cyclic == "ON"
        else:
            assert isinstance(settings, BSplineSettings | InterpolateSettings)
            mend_rotations, close_loops = True, closes_loops(settings)
        prepared = prepare(reading.take, mend_rotations=mend_rotations, close_loops=close_loops)
        for prop in prepared.take.properties:
            gap = float(np.linalg.norm([prepared.gaps.get(row, 0) for row in prop.keyed]))
            if gap > SMALLEST_GAP:
                self._notes.add(
                    "the ends of the loop did not meet, and were blended",
                    f"{prop.place} by {gap:.3g}",
                    size=gap,
                )
        owners = self._users.of(reading.sources[0].channels)
        problem = Problem(prepared, measures_for(prepared.take, rig, owners, settings))
        self.units.append(Unit(reading.sources, owners, problem))

    def _note_drivers(self) -> None:
        for owner in dict.fromkeys(
            owner for channels in self._scope.curves for owner in self._users.of(channels)
        ):
            if getattr(getattr(owner, "animation_data", None), "drivers", None):
                self._notes.add("drivers are left alone", f'"{owner.name}"')

    def _fit(self, scale: float, notes: Notes) -> Work[Edits]:
        settings, problems = self._settings, [unit.problem for unit in self.units]
        if isinstance(settings, BSplineSettings | InterpolateSettings):
            result = yield from fit_chosen_spline([problem.prepared for problem in problems], settings)
            if result.refusals and not any(result.edits):
                raise CannotRun(f"No curve can be fitted: {result.refusals[0]}")
            for note, place in result.notes:
                notes.add(note, str(place))
            if settings.degree > 3:
                notes.add(
                    f"the keys follow the spline of degree {settings.degree} within {result.bake_error:.2g}"
                )
            return result.edits
        assert isinstance(settings, SimplifySettings)
        if settings.target == "ERROR":
            simplified = yield from simplify_within(problems, settings, scale)
        else:
            simplified = yield from self._spend_budget(problems, settings, scale, notes)
        for place in simplified.unmended:
            notes.add("left alone (no fewer keys were found that keep the bound)", str(place))
        return simplified.edits

    def _spend_budget(
        self, problems: list[Problem], settings: SimplifySettings, scale: float, notes: Notes
    ) -> Work[Simplified]:
        def count(edits: Edits) -> int:
            counts = {source: count_keys(source, own) for source, own in self._plan(edits).items()}
            # A slot with a still curve may need one key more, to keep its frame range.
            return sum(counts.values()) + len({source.channels for source in counts if counts[source] == 1})

        sources = [source for unit in self.units for source in unit.sources if source.editable]
        fixed = sum(source.key_count - source.keys_in_scope for source in sources)
        budget = int(settings.keep_ratio * scale * sum(source.keys_in_scope for source in sources) + 1e-3)
        simplified = yield from simplify_to_budget(problems, settings, fixed + budget, count)
        if count(simplified.edits) > fixed + budget:
            notes.add(f"these curves cannot do with {budget:,} keys, and have as few as they can")
        return simplified

    def _plan(self, edits: Edits) -> Plan:
        plan: Plan = {}
        for unit, own in zip(self.units, edits, strict=True):
            plan |= {source: [] for source in unit.sources if source.editable}
            for edit in own:
                plan[unit.sources[edit.row]].append(edit)
        return plan


def _any_editable(properties: list[list[Source]]) -> bool:
    return any(source.editable for group in properties for source in group)


def _assess(unit: Unit, plan: Plan) -> list[tuple[Measure, Assessment]]:
    """Measure what Blender now plays."""
    take = unit.problem.prepared.take
    result = take.values.copy()
    for row, source in enumerate(unit.sources):
        if plan.get(source):
            added = take.curves[row].added
            result[row] = evaluate(source.curve, take.times) - (0 if added is None else added)
    return unit.problem.assess(result)


def _worst_parts(assessments: list[tuple[Measure, Assessment]], broken: list[Measure]) -> list[str]:
    return [
        f"{measure.parts[found.errors.max(axis=1).argmax()]} by {found.errors.max():.3g} times the bound"
        for measure, found in assessments
        if measure in broken
    ]
