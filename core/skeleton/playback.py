"""Play a take on its rig, without computing the source's kinematics more often than memory demands."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..skeleton import affine
from ..take import Take
from .kinematics import motions, world_matrices
from .nodes import Node

# World matrices (nodes, len(times), 4, 4) from the take's played values at those times.
Evaluator = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Rig:
    nodes: list[Node]
    # Where constraints or drivers stand in the way: Blender's own evaluation, and which curves
    # (rows of the take) can then move which nodes.
    evaluate: Evaluator | None = None
    moves: np.ndarray | None = None


class SampleCache:
    """A function of some samples, with the samples on its result's last axis."""

    def __init__(self, compute: Callable[[np.ndarray], np.ndarray], count: int) -> None:
        self._compute, self._every = compute, np.arange(count)
        self._whole = False
        self._result: np.ndarray | None = None

    def keep(self, whole: bool) -> None:
        """While `whole`, all samples are computed on first use, and kept."""
        self._whole, self._result = whole, self._result if whole else None

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        if not self._whole:
            return self._compute(samples)
        if self._result is None:
            self._result = self._compute(self._every)
        return self._result if np.array_equal(samples, self._every) else self._result.take(samples, axis=-1)


class Playback:
    """World matrices are affine maps (nodes, 3, 4, samples)."""

    def __init__(self, take: Take, rig: Rig) -> None:
        self._take, self._rig = take, rig
        self.source_worlds = SampleCache(lambda at: self.worlds(take.original_values, at), len(take.times))
        self.source_motions = SampleCache(self._source_motions, len(take.times))

    def worlds(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """On some samples, given values for the whole take."""
        return self._evaluate(
            self._with_modifiers(values.take(samples, axis=1), samples), self._take.times[samples]
        )

    def worlds_between(self, values: np.ndarray, steps: np.ndarray, share: float) -> np.ndarray:
        """Given values (curves, steps) that lie `share` of the way from some samples to the next."""
        times = self._take.times[steps] * (1 - share) + self._take.times[steps + 1] * share
        return self._evaluate(self._with_modifiers(values, steps), times)

    def _evaluate(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        if self._rig.evaluate:
            return affine.from_matrices(self._rig.evaluate(values, times))
        return world_matrices(self._rig.nodes, values)

    def _source_motions(self, samples: np.ndarray) -> np.ndarray:
        played = self._with_modifiers(self._take.values.take(samples, axis=1), samples)
        # The derivatives are those of the plain skeleton, whatever else moves it.
        plain = world_matrices(self._rig.nodes, played) if self._rig.evaluate else self.source_worlds(samples)
        return motions(self._rig.nodes, played, plain)

    def _with_modifiers(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        played = values.astype(np.float64)
        for row, curve in enumerate(self._take.curves):
            if curve.added is not None:
                played[row] += curve.added[samples]
        for row, offset in self._take.offsets.items():
            played[row] += offset[samples]
        return played
