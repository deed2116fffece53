"""A prepared take with the metrics that judge it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..metrics.base import Assessment, Metric
from ..metrics.selection import SizeOf
from ..preprocess.reference import PreparedTake
from ..skeleton.limbs import find_limbs
from ..skeleton.playback import Playback
from ..skeleton.rig import Rig

# A curve that no metric holds tightly is still kept near its reference, at this many of its tolerances.
LOOSEST_FACTOR = 10


class Tolerances(NamedTuple):
    """How far each curve may deviate on each sample (curves, samples), if no other curve does."""

    alone: np.ndarray  # under every metric
    between: np.ndarray  # likewise, between two samples
    loosest: np.ndarray  # (curves, 1): under the most lenient metric
    shares: np.ndarray  # (curves, 1): how much of `alone` it gets when it is fitted on its own

    def tightening(self, index: tuple[np.ndarray, ...]) -> np.ndarray:
        """How many times tighter contacts hold some curves."""
        alone = self.alone[index]
        return np.divide(self.between[index], alone, out=np.ones_like(alone), where=np.isfinite(alone))


@dataclass(frozen=True, eq=False)
class Problem:
    prepared: PreparedTake
    metrics: list[Metric]
    rig: Rig | None = None
    size_of: SizeOf = lambda _: 0.0

    @cached_property
    def limbs(self) -> dict[int, int]:
        """The limb of each curve of the rig, by row."""
        if not (self.rig and self.rig.nodes):
            return {}
        has_controls = any(node.is_control for node in self.rig.nodes)
        return find_limbs(
            self.rig.nodes, Playback(self.prepared.take, self.rig).seen_moves if has_controls else None
        )

    @cached_property
    def tolerances(self) -> Tolerances:
        alone = self._tightest([metric.tolerances() for metric in self.metrics])
        shares, loosest = np.ones((len(alone), 1), np.float32), np.zeros((len(alone), 1), np.float32)
        if not any(metric.share < 1 for metric in self.metrics):
            return Tolerances(alone, alone, alone[:, :1], shares)
        found = [metric.tolerances_between_samples() for metric in self.metrics]
        for metric, tolerances in zip(self.metrics, found, strict=True):
            usual = tolerances.mean(axis=1, keepdims=True)
            rows, usual = metric.rows[np.isfinite(usual[:, 0])], usual[np.isfinite(usual[:, 0])]
            shares[rows], loosest[rows] = (
                np.minimum(shares[rows], metric.share),
                np.maximum(loosest[rows], usual),
            )
        between = self._tightest(found)
        return Tolerances(
            alone,
            between,
            np.minimum(
                np.where(loosest > 0, loosest, np.inf), LOOSEST_FACTOR * between.mean(axis=1, keepdims=True)
            ),
            shares,
        )

    def free_tolerances(self) -> None:
        """They take twice the memory of the values, and are computed again when they are next needed."""
        self.__dict__.pop("tolerances", None)

    def _tightest(self, found: list[np.ndarray]) -> np.ndarray:
        shape = self.prepared.take.values.shape
        least = np.full((shape[0], max((array.shape[1] for array in found), default=1)), np.inf, np.float32)
        for metric, tolerances in zip(self.metrics, found, strict=True):
            least[metric.rows] = np.minimum(least[metric.rows], tolerances)
        return np.broadcast_to(least, shape)

    @cached_property
    def judged(self) -> dict[Metric, np.ndarray]:
        """Where (parts, samples) errors count: on whole frames, and wherever all that moves a part has a key.

        Between its own keys a dense curve is only interpolated, and following that would keep every key.
        """
        take = self.prepared.take
        between = np.flatnonzero(take.times % 1 * take.key_format.has_frames)
        interpolated = np.zeros((len(take.curves), len(between)), np.float32)
        for row in np.flatnonzero(np.ptp(take.values, axis=1)) if len(between) else ():
            if ranges := take.curves[row].ranges:
                interpolated[row] = ~np.isin(
                    between, np.concatenate([key_range.keys for key_range in ranges])
                )
            elif row in take.originals:
                interpolated[row] = 1  # the run that changed it did not bound it on this take's sub-frames
        judged = {metric: np.ones((len(metric.parts), len(take.times)), bool) for metric in self.metrics}
        for metric, mask in judged.items():
            mask[:, between] = metric.moves.T @ interpolated[metric.rows] == 0
        return judged

    def errors(self, metric: Metric, result: np.ndarray, samples: np.ndarray, least: float) -> np.ndarray:
        return metric.errors(result, samples, least) * self.judged[metric][:, samples]

    def assess(self, result: np.ndarray) -> list[tuple[Metric, Assessment]]:
        return [(metric, metric.assess(result, self.judged[metric])) for metric in self.metrics]
