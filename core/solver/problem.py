"""A prepared take with the metrics that judge it, on its samples and between them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import in_blocks
from ..metrics.base import Assessment, Metric
from ..metrics.selection import SizeOf
from ..rig.model import Rig
from ..rig.nodes import find_limbs
from ..rig.playback import Playback
from ..signal.reference import PreparedTake

# Between samples a point may leave its smooth arc by two bounds. It is checked at these shares of each step,
# against a limit that leaves room for the times between them.
POP_SHARES, POP_LIMIT = (1 / 3, 2 / 3), 1.8

# Writes curves into values (curves, steps), at rising times that are some shares of the way along steps.
Player = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class Excess(NamedTuple):
    """Some samples on which a bound is broken, or after which a point pops."""

    samples: np.ndarray
    errors: np.ndarray  # (parts, samples), in units of the limit
    deviations: np.ndarray  # (the metric's rows, samples): from the reference or the chord, in tolerances


@dataclass(frozen=True, eq=False)
class Bound:
    metric: Metric
    scale: float  # multiplies the metric's bound
    limit: float  # the error that it may reach on samples: the scale, less what rounding may add
    mask: np.ndarray  # (parts, samples): where it counts

    def errors(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """(parts, len(samples)), in units of the limit."""
        return self.metric.errors(values, samples, self.limit) * self.mask[:, samples] / self.limit

    def find_pops(
        self, samples: np.ndarray, on_samples: np.ndarray, play: Player, tolerances: np.ndarray
    ) -> Iterator[Excess]:
        """On the steps from `samples` to the next. `on_samples` and `tolerances` are (curves, samples)."""
        metric, rows = self.metric, self.metric.rows[:, None]
        if not metric.sees_rig:
            return
        for _, steps in in_blocks(samples[self.mask[:, samples].any(axis=0)], len(metric.part_of)):
            at, share = np.repeat(steps, len(POP_SHARES)), np.tile(POP_SHARES, len(steps))
            chords = on_samples[:, at].astype(np.float64) * (1 - share) + on_samples[:, at + 1] * share
            values = chords.copy()
            play(values, at, share)
            # The chords keep the bound, as the samples do. Only large offsets from them can add too much.
            offsets = np.abs(values - chords)[metric.rows] / tolerances[rows, at]
            suspect = (metric.moves.T @ offsets).max(axis=0, initial=0) > (POP_LIMIT - 1) * self.scale
            if not suspect.any():
                continue
            at, share, values, offsets = at[suspect], share[suspect], values[:, suspect], offsets[:, suspect]
            errors = metric.pops(values, at, share, on_samples) / (POP_LIMIT * self.scale)
            errors *= self.mask[:, at] & self.mask[:, at + 1]
            if (popping := (errors > 1).any(axis=0)).any():
                yield Excess(at[popping], errors[:, popping], offsets[:, popping])


class Tolerances(NamedTuple):
    """How far each curve may deviate on each sample (curves, samples), if no other curve does."""

    alone: np.ndarray  # under every metric
    between: np.ndarray  # likewise, between two samples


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
        seen_moves = Playback(self.prepared.take, self.rig).seen_moves if has_controls else None
        return find_limbs(self.rig.nodes, seen_moves)

    @cached_property
    def tolerances(self) -> Tolerances:
        alone = between = self._tightest([metric.tolerances() for metric in self.metrics])
        if any(metric.sees_rig for metric in self.metrics):
            between = self._tightest([metric.tolerances_between_samples() for metric in self.metrics])
        return Tolerances(alone, between)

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
    def error_masks(self) -> dict[Metric, np.ndarray]:
        """Where (parts, samples) errors count: on whole frames, and wherever all that moves a part has a key.

        Between its own keys a dense curve is only interpolated, and following that would keep every key.
        """
        take = self.prepared.take
        between = np.flatnonzero(take.times % 1 * take.key_format.has_frames)
        interpolated = np.zeros((len(take.curves), len(between)), np.float32)
        for row in np.flatnonzero(np.ptp(take.values, axis=1)) if len(between) else ():
            if ranges := take.curves[row].ranges:
                interpolated[row] = ~np.isin(between, np.concatenate([part.keys for part in ranges]))
            elif row in take.originals:
                interpolated[row] = 1  # the run that changed it did not bound it on this take's sub-frames
        masks = {metric: np.ones((len(metric.parts), len(take.times)), bool) for metric in self.metrics}
        for metric, mask in masks.items():
            mask[:, between] = metric.moves.T @ interpolated[metric.rows] == 0
        return masks

    def assess(self, result: np.ndarray) -> list[tuple[Metric, Assessment]]:
        return [(metric, metric.assess(result, self.error_masks[metric])) for metric in self.metrics]
