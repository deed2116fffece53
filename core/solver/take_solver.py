"""One take on its way to its bounds: what its keys evaluate to so far, and where they must be mended."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..metrics.base import Metric
from ..metrics.world import WorldMetric
from ..preprocess.groups import channel_groups
from ..reduction.band import Band
from ..reduction.efforts import BY_NAME
from ..reduction.track import Style
from ..settings import SimplifySettings
from .allocation import bands_for, plan_stages
from .group_fit import GroupFit, float32_noise
from .problem import Problem
from .refinement import Refinement, Refit
from .scaling import blame, tighten

# Rounding takes no more than this share of a bound; past that, Blender's own evaluation decides.
MOST_ROUNDING = 0.5
# Rounds of steering a rig's curves, before the bands of all suspects are narrowed instead.
STEERING_ROUNDS = 24


class TakeSolver:
    def __init__(self, problem: Problem, settings: SimplifySettings, scale: float) -> None:
        self._problem, self._prepared, self._scale = problem, problem.prepared, scale
        self._style = Style(settings.handles, BY_NAME[settings.effort])
        take = problem.prepared.take
        self._source = take.values
        self._tolerances, shares = problem.tolerances
        self.groups = [
            GroupFit(
                problem.prepared,
                channels,
                self._tolerances[channels.rows] * scale * shares[channels.rows],
                settings,
            )
            for channels in channel_groups(take, settings.key_times)
        ]
        # Where each curve is judged alone on its own samples, its band is the whole of the bound.
        skips_samples = any(group.skips_samples for group in self.groups)
        self.shared_metrics = [metric for metric in problem.metrics if metric.share < 1 or skips_samples]
        worlds = (each for each in problem.metrics if isinstance(each, WorldMetric) and each.is_linearisable)
        self._world = None if settings.key_times == "POSE" else next(worlds, None)
        self._stages = (
            plan_stages(self._world, self.groups, self._tolerances, scale, self._style.effort)
            if self._world
            else []
        )
        self._result = take.values.copy() if self.shared_metrics else take.values
        self._played: dict[GroupFit, object] = {}
        self._unchecked = np.ones(len(take.times), bool)

    @property
    def stage_count(self) -> int:
        return 1 + len(self._stages)

    @property
    def staged_style(self) -> Style | None:
        return Style(self._style.handles, self._stages[0].effort) if self._stages else None

    def bands_in_stage(self, number: int) -> dict[GroupFit, Callable[[], Band]]:
        """What to fit next. The first stage has all that keeps to its own band, whatever others do."""
        if number == 0:
            staged = {group for stage in self._stages for group in stage.groups}
            return {group: group.band for group in self.groups if group not in staged}
        assert self._world
        self._play_changes()
        stage = self._stages[number - 1]
        return bands_for(stage, self._world, self._result, self._tolerances, self._limits[self._world])

    def find_violations(self, round_: int) -> dict[GroupFit, Refit]:
        """What must be fitted again: nothing, once every bound holds."""
        self._leave_what_saves_nothing()
        if not self.shared_metrics:
            return {}
        self._play_changes()
        samples = np.flatnonzero(self._unchecked)
        self._unchecked[:] = False
        refits: dict[GroupFit, Refit] = {}
        for metric in self.shared_metrics:
            errors = self._problem.errors(metric, self._result, samples) / self._limits[metric]
            violated = (errors > 1).any(axis=0)
            if not violated.any():
                continue
            self._unchecked[samples[violated]] = True
            if (
                metric is self._world
                and round_ < STEERING_ROUNDS
                and (steered := self._steer(samples[violated], round_))
            ):
                refits |= steered
                continue
            rounds = max(0, round_ - STEERING_ROUNDS) if metric is self._world else round_
            for group, own in self._tighten(metric, samples[violated], errors[:, violated], rounds).items():
                violations = own | refits[group].violated if group in refits else own
                refits[group] = Refit(violations, group.band)
        return refits

    def _steer(self, samples: np.ndarray, round_: int) -> dict[GroupFit, Refit]:
        metric = self._world
        assert metric
        groups = self._judged_by(metric)
        steering = Refinement(
            metric,
            groups,
            self._source,
            self._result,
            self._tolerances,
            self._limits[metric],
            self._style,
            round_,
        )
        return steering.refits(samples)

    def _leave_what_saves_nothing(self) -> None:
        """A renotated rotation is written whole or not at all, and so may keep as many keys as it had."""
        renotated = {int(row): prop for prop in self._prepared.renotated for row in prop.keyed}
        for group in self.groups:
            needed = group.channels.rows[0] in renotated
            if group.fit and not group.must_be_written and len(group.fit) >= group.source_keys + needed:
                group.fit = None
        left = {
            renotated.get(row) for group in self.groups if group.fit is None for row in group.channels.rows
        }
        for group in self.groups:
            if any(row in renotated and renotated[row] in left for row in group.channels.rows):
                group.fit = None

    def _play_changes(self) -> None:
        for group in self.groups:
            if self._played.get(group) is not group.fit:
                before = self._result[group.channels.rows]
                group.play(self._result, self._style)
                self._unchecked |= (before != self._result[group.channels.rows]).any(axis=0)
                self._played[group] = group.fit

    @cached_property
    def _limits(self) -> dict[Metric, float]:
        """The error that each metric may reach: its scaled bound, less what rounding in Blender may add."""
        noise = np.zeros(len(self._source))
        for row in np.flatnonzero(np.ptp(self._source, axis=1)):
            noise[row] = (
                float32_noise(self._prepared.take.times, self._source[row, None]) / self._tolerances[row]
            ).max()
        # Roundings of different curves are independent, and add in squares.
        margins = [
            (np.sqrt(noise[each.rows] ** 2 @ each.moves).max() + each.rounding) / self._scale
            for each in self.shared_metrics
        ]
        return {
            each: self._scale * (1 - min(margin, MOST_ROUNDING))
            for each, margin in zip(self.shared_metrics, margins, strict=True)
        }

    def _differences(self, rows: np.ndarray, samples: np.ndarray) -> np.ndarray:
        index = np.ix_(rows, samples)
        return self._result[index] - self._source[index].astype(np.float64)

    def _judged_by(self, metric: Metric) -> list[GroupFit]:
        judged = set(metric.rows.tolist())
        return [
            each
            for each in self.groups
            if each.fit is not None and not judged.isdisjoint(each.channels.rows.tolist())
        ]

    def _tighten(
        self, metric: Metric, samples: np.ndarray, errors: np.ndarray, round_: int
    ) -> dict[GroupFit, np.ndarray]:
        deviations = (
            np.abs(self._differences(metric.rows, samples)) / self._tolerances[np.ix_(metric.rows, samples)]
        )
        factors = np.ones((len(self._source), len(samples)))
        factors[metric.rows] = blame(metric, errors, deviations, round_)
        suspects = [each for each in self._judged_by(metric) if (factors[each.channels.rows] < 1).any()]
        violations = {group: tighten(group, samples, factors[group.channels.rows]) for group in suspects}
        return {group: violated for group, violated in violations.items() if violated.any()}
