"""One take on its way to its bounds: what its keys evaluate to so far, and where they must be mended."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..measures.base import Measure
from ..measures.world import WorldMeasure
from ..prepare import bundles_of
from ..reduction.efforts import BY_NAME
from ..reduction.track import Style
from ..reduction.tube import Band
from ..settings import SimplifySettings
from .problem import Problem
from .staging import bands_for, plan_stages
from .steering import Mending, Steering
from .strand import Strand, float32_noise
from .tightening import blame, tighten

# Rounding takes no more than this share of a bound; past that, Blender's own evaluation decides.
MOST_ROUNDING = 0.5
# Rounds of steering a rig's curves, before the bands of all suspects are narrowed instead.
STEERING_ROUNDS = 24


class Attempt:
    def __init__(self, problem: Problem, settings: SimplifySettings, scale: float) -> None:
        self._problem, self._prepared, self._scale = problem, problem.prepared, scale
        self._style = Style(settings.handles, BY_NAME[settings.effort])
        take = problem.prepared.take
        self._source = take.values
        self._allowances, shares = problem.allowances
        self.strands = [
            Strand(
                problem.prepared,
                bundle,
                self._allowances[bundle.rows] * scale * shares[bundle.rows],
                settings,
            )
            for bundle in bundles_of(take, settings.key_times)
        ]
        # Where each curve is judged alone on its own samples, its band is the whole of the bound.
        skips_samples = any(strand.skips_samples for strand in self.strands)
        self.judges = [measure for measure in problem.measures if measure.share < 1 or skips_samples]
        worlds = (
            each for each in problem.measures if isinstance(each, WorldMeasure) and each.is_linearisable
        )
        self._world = None if settings.key_times == "POSE" else next(worlds, None)
        self._stages = (
            plan_stages(self._world, self.strands, self._allowances, scale, self._style.effort)
            if self._world
            else []
        )
        self._result = take.values.copy() if self.judges else take.values
        self._played: dict[Strand, object] = {}
        self._unchecked = np.ones(len(take.times), bool)

    @property
    def stage_count(self) -> int:
        return 1 + len(self._stages)

    @property
    def staged_style(self) -> Style | None:
        return Style(self._style.handles, self._stages[0].effort) if self._stages else None

    def bands_in_stage(self, number: int) -> dict[Strand, Callable[[], Band]]:
        """What to fit next. The first stage has all that keeps to its own band, whatever others do."""
        if number == 0:
            staged = {strand for stage in self._stages for strand in stage.strands}
            return {strand: strand.band for strand in self.strands if strand not in staged}
        assert self._world
        self._play_changes()
        stage = self._stages[number - 1]
        return bands_for(stage, self._world, self._result, self._allowances, self._limits[self._world])

    def find_faults(self, round_: int) -> dict[Strand, Mending]:
        """What must be fitted again: nothing, once every bound holds."""
        self._leave_what_saves_nothing()
        if not self.judges:
            return {}
        self._play_changes()
        samples = np.flatnonzero(self._unchecked)
        self._unchecked[:] = False
        mendings: dict[Strand, Mending] = {}
        for measure in self.judges:
            errors = self._problem.errors(measure, self._result, samples) / self._limits[measure]
            faulty = (errors > 1).any(axis=0)
            if not faulty.any():
                continue
            self._unchecked[samples[faulty]] = True
            if (
                measure is self._world
                and round_ < STEERING_ROUNDS
                and (steered := self._steer(samples[faulty], round_))
            ):
                mendings |= steered
                continue
            rounds = max(0, round_ - STEERING_ROUNDS) if measure is self._world else round_
            for strand, own in self._tighten(measure, samples[faulty], errors[:, faulty], rounds).items():
                faults = own | mendings[strand].faulty if strand in mendings else own
                mendings[strand] = Mending(faults, strand.band)
        return mendings

    def _steer(self, samples: np.ndarray, round_: int) -> dict[Strand, Mending]:
        measure = self._world
        assert measure
        strands = self._judged_by(measure)
        steering = Steering(
            measure,
            strands,
            self._source,
            self._result,
            self._allowances,
            self._limits[measure],
            self._style,
            round_,
        )
        return steering.mendings(samples)

    def _leave_what_saves_nothing(self) -> None:
        """A respelled rotation is written whole or not at all, and so may keep as many keys as it had."""
        respelled = {int(row): prop for prop in self._prepared.respelled for row in prop.keyed}
        for strand in self.strands:
            needed = strand.bundle.rows[0] in respelled
            if strand.fit and not strand.must_be_written and len(strand.fit) >= strand.source_keys + needed:
                strand.fit = None
        left = {
            respelled.get(row) for strand in self.strands if strand.fit is None for row in strand.bundle.rows
        }
        for strand in self.strands:
            if any(row in respelled and respelled[row] in left for row in strand.bundle.rows):
                strand.fit = None

    def _play_changes(self) -> None:
        for strand in self.strands:
            if self._played.get(strand) is not strand.fit:
                before = self._result[strand.bundle.rows]
                strand.play(self._result, self._style)
                self._unchecked |= (before != self._result[strand.bundle.rows]).any(axis=0)
                self._played[strand] = strand.fit

    @cached_property
    def _limits(self) -> dict[Measure, float]:
        """The error that each measure may reach: its scaled bound, less what rounding in Blender may add."""
        noise = np.zeros(len(self._source))
        for row in np.flatnonzero(np.ptp(self._source, axis=1)):
            noise[row] = (
                float32_noise(self._prepared.take.times, self._source[row, None]) / self._allowances[row]
            ).max()
        # Roundings of different curves are independent, and add in squares.
        margins = [
            (np.sqrt(noise[each.rows] ** 2 @ each.moves).max() + each.rounding) / self._scale
            for each in self.judges
        ]
        return {
            each: self._scale * (1 - min(margin, MOST_ROUNDING))
            for each, margin in zip(self.judges, margins, strict=True)
        }

    def _differences(self, rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
        index = np.ix_(rows, samples)
        return self._result[index] - self._source[index].astype(np.float64)

    def _judged_by(self, measure: Measure) -> list[Strand]:
        judged = set(measure.rows.tolist())
        return [
            each
            for each in self.strands
            if each.fit is not None and not judged.isdisjoint(each.bundle.rows.tolist())
        ]

    def _tighten(
        self, measure: Measure, samples: np.ndarray, errors: np.ndarray, round_: int
    ) -> dict[Strand, np.ndarray]:
        strays = (
            np.abs(self._differences(measure.rows, samples)) / self._allowances[np.ix_(measure.rows, samples)]
        )
        factors = np.ones((len(self._source), len(samples)))
        factors[measure.rows] = blame(measure, errors, strays, round_)
        suspects = [each for each in self._judged_by(measure) if (factors[each.bundle.rows] < 1).any()]
        faults = {strand: tighten(strand, samples, factors[strand.bundle.rows]) for strand in suspects}
        return {strand: faulty for strand, faulty in faults.items() if faulty.any()}
