"""A prepared take with the measures that judge it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..measures.base import Assessment, Measure
from ..prepare import Prepared


class Allowances(NamedTuple):
    alone: np.ndarray  # (curves, samples): how far a curve may stray under every measure, if no other does
    shares: np.ndarray  # (curves, 1): how much of that it starts with


@dataclass(frozen=True, eq=False)
class Problem:
    prepared: Prepared
    measures: list[Measure]

    @cached_property
    def allowances(self) -> Allowances:
        values = self.prepared.take.values
        found = [measure.allowances(values) for measure in self.measures]
        least = np.full((len(values), max((each.shape[1] for each in found), default=1)), np.inf, np.float32)
        shares = np.ones((len(values), 1), np.float32)
        for measure, own in zip(self.measures, found, strict=True):
            for row, allowance in zip(measure.rows, own, strict=True):
                np.minimum(least[row], allowance, out=least[row])
            shares[measure.rows[np.isfinite(own[:, 0])]] = measure.share
        return Allowances(np.broadcast_to(least, values.shape), shares)

    @cached_property
    def judged(self) -> dict[Measure, np.ndarray]:
        """Where (parts, samples) errors count: on whole frames, and wherever all that moves a part has a key.

        Between its own keys a dense curve is only a guess, and to follow that guess would keep every key.
        """
        take = self.prepared.take
        between = np.flatnonzero(take.times % 1)
        guessed = np.zeros((len(take.curves), len(between)), np.float32)
        for row in np.flatnonzero(np.ptp(take.values, axis=1)) if len(between) else ():
            if runs := take.curves[row].runs:
                guessed[row] = ~np.isin(between, np.concatenate([run.keys for run in runs]))
        judged = {measure: np.ones((len(measure.parts), len(take.times)), bool) for measure in self.measures}
        for measure, mask in judged.items():
            mask[:, between] = measure.moves.T @ guessed[measure.rows] == 0
        return judged

    def errors(self, measure: Measure, result: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return measure.errors(self.prepared.take.values, result, samples) * self.judged[measure][:, samples]

    def assess(self, result: np.ndarray) -> list[tuple[Measure, Assessment]]:
        return [
            (each, each.assess(self.prepared.take.values, result, self.judged[each]))
            for each in self.measures
        ]
