"""A prepared take with the metrics that judge it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..metrics.base import Assessment, Metric
from ..preprocess.reference import PreparedTake


class Tolerances(NamedTuple):
    alone: np.ndarray  # (curves, samples): how far a curve may stray under every metric, if no other does
    shares: np.ndarray  # (curves, 1): how much of that it starts with


@dataclass(frozen=True, eq=False)
class Problem:
    prepared: PreparedTake
    metrics: list[Metric]

    @cached_property
    def tolerances(self) -> Tolerances:
        values = self.prepared.take.values
        found = [metric.tolerances(values) for metric in self.metrics]
        least = np.full((len(values), max((each.shape[1] for each in found), default=1)), np.inf, np.float32)
        shares = np.ones((len(values), 1), np.float32)
        for metric, own in zip(self.metrics, found, strict=True):
            for row, tolerance in zip(metric.rows, own, strict=True):
                np.minimum(least[row], tolerance, out=least[row])
            shares[metric.rows[np.isfinite(own[:, 0])]] = metric.share
        return Tolerances(np.broadcast_to(least, values.shape), shares)

    @cached_property
    def judged(self) -> dict[Metric, np.ndarray]:
        """Where (parts, samples) errors count: on whole frames, and wherever all that moves a part has a key.

        Between its own keys a dense curve is only a guess, and to follow that guess would keep every key.
        """
        take = self.prepared.take
        between = np.flatnonzero(take.times % 1)
        guessed = np.zeros((len(take.curves), len(between)), np.float32)
        for row in np.flatnonzero(np.ptp(take.values, axis=1)) if len(between) else ():
            if ranges := take.curves[row].ranges:
                guessed[row] = ~np.isin(between, np.concatenate([key_range.keys for key_range in ranges]))
        judged = {metric: np.ones((len(metric.parts), len(take.times)), bool) for metric in self.metrics}
        for metric, mask in judged.items():
            mask[:, between] = metric.moves.T @ guessed[metric.rows] == 0
        return judged

    def errors(self, metric: Metric, result: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return metric.errors(self.prepared.take.values, result, samples) * self.judged[metric][:, samples]

    def assess(self, result: np.ndarray) -> list[tuple[Metric, Assessment]]:
        return [
            (each, each.assess(self.prepared.take.values, result, self.judged[each])) for each in self.metrics
        ]
