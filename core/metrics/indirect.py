"""Metrics of what curves drive: the vertices of shape keys, and the results of drivers."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from ..base.arrays import in_blocks
from ..base.report import DISTANCE, PERCENT
from ..base.take import Take
from ..rig.affine import ORIGIN
from ..rig.model import Morphs
from ..rig.playback import Playback
from ..rig.points import DISTANCE_PER_SIZE
from .base import Metric
from .local import FLOAT_NOISE

# Many curves seldom err most at once, so each gets at least this share when fitted alone. Empirical.
LEAST_SHARE, LARGEST_SHARE = 0.5, 0.9
# A shape key is not blamed for vertices that it moves by less than this share of its furthest.
LEAST_OFFSET = 0.01


class IndirectMetric(Metric):
    """Its errors are exact. Its residuals are only proxies: one for each curve, times its largest effect."""

    def __init__(self, take: Take, rows: np.ndarray, slopes: np.ndarray, moves: np.ndarray) -> None:
        """`slopes` (rows, parts) are the largest errors that a unit of each curve causes."""
        super().__init__(take)
        self.rows, self._slopes, self.moves, self.proxies = rows, slopes, moves, moves.T
        movers = (slopes > 0).sum(axis=0).max(initial=1)
        self.share = float(np.clip(movers**-0.5, LEAST_SHARE, LARGEST_SHARE))

    @abstractmethod
    def errors(self, values: np.ndarray, samples: np.ndarray, least: float = 0.0) -> np.ndarray: ...

    @cached_property
    def part_of(self) -> np.ndarray:
        return (self._slopes + 1e-30 * self.moves).argmax(axis=1)

    def tolerances(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return 1 / self._slopes.max(axis=1, keepdims=True)


class MorphMetric(IndirectMetric):
    """How far shape keys together move a vertex. A part is the vertices that one of them moves most."""

    quantity = DISTANCE

    def __init__(self, take: Take, morphs: Morphs, bound: float) -> None:
        sizes = np.linalg.norm(morphs.offsets, axis=2)
        vertices = np.flatnonzero(sizes.any(axis=0))
        vertices = vertices[np.argsort(sizes.argmax(axis=0)[vertices], kind="stable")]
        leaders, starts = np.unique(sizes.argmax(axis=0)[vertices], return_index=True)
        slopes = np.maximum.reduceat(sizes[:, vertices], starts, axis=1) / bound
        super().__init__(take, morphs.rows, slopes, slopes > LEAST_OFFSET * slopes.max(axis=1, keepdims=True))
        self.bound, self.parts = bound, [take.property_of[row].place for row in morphs.rows[leaders].tolist()]
        self._offsets = np.split(morphs.offsets[:, vertices] / np.float32(bound), starts[1:], axis=1)

    def errors(self, values: np.ndarray, samples: np.ndarray, least: float = 0.0) -> np.ndarray:
        deviations = self._deviations(values, samples).astype(np.float32)
        errors = np.zeros((len(self.parts), len(samples)), np.float32)
        for error, offsets, slopes in zip(errors, self._offsets, self._slopes.T, strict=True):
            offsets = offsets[slopes > 0]
            for _, block in in_blocks(np.flatnonzero(slopes @ np.abs(deviations) > least), offsets.shape[1]):
                moves = np.tensordot(offsets, deviations[slopes > 0][:, block], (0, 0))
                error[block] = np.sqrt(np.einsum("vkf,vkf->vf", moves, moves).max(axis=0))
        return errors


class DrivenMetric(IndirectMetric):
    """The values that drivers compute from a rig, as percentages of their ranges."""

    quantity = PERCENT

    def __init__(self, take: Take, playback: Playback, max_percent: float, max_distance: float) -> None:
        driven = playback.rig.driven
        self._playback, self._nodes = playback, [value.node for value in driven]
        self._reference = playback.source_worlds(np.arange(len(take.times)))[self._nodes, 0, ORIGIN]
        played = np.ptp(self._reference, axis=1)
        noise = FLOAT_NOISE * np.maximum(1, np.abs(self._reference).max(axis=1))
        spans = np.array([value.usable_range for value in driven])
        # One that never changes, and has no range, goes by its value.
        spans = np.where(spans > 0, spans, np.where(played > noise, played, noise / FLOAT_NOISE))
        distances = np.array([max_distance or DISTANCE_PER_SIZE * value.mesh_size for value in driven])
        reaches = np.array([value.vertex_reach for value in driven])
        by_vertices = np.divide(distances, reaches, out=np.full(len(driven), np.inf), where=reaches > 0)
        self.allowed = np.maximum(np.minimum(spans * max_percent / 100, by_vertices), noise)
        self._percents = 100 * self.allowed / spans
        rows = np.flatnonzero(playback.moves[:, self._nodes].any(axis=1))
        moves, slopes = playback.moves[rows][:, self._nodes], playback.jacobian.slopes[rows][:, self._nodes]
        # Where every probe fell into a dead zone, any of the curves may be the cause.
        ranges = np.ptp(take.values[rows], axis=1, keepdims=True)
        secants = moves * (ranges > FLOAT_NOISE) * (played > noise) * played / np.maximum(ranges, FLOAT_NOISE)
        super().__init__(take, rows, np.where(slopes.any(axis=0), slopes, secants) / self.allowed, moves)
        self.bound, self.parts = max_percent, [value.place for value in driven]

    def bound_of(self, part: int) -> float:
        return float(self._percents[part])

    def errors(self, values: np.ndarray, samples: np.ndarray, least: float = 0.0) -> np.ndarray:
        played = self._playback.worlds(values, samples)[self._nodes, 0, ORIGIN]
        return np.abs(played - self._reference[:, samples]) / self.allowed[:, None]
