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
    """A function of some samples, with the samples on its result's last axis.

    While `whole`, all samples are computed on first use. Otherwise only the latest result is kept.
    """

    def __init__(self, compute: Callable[[np.ndarray], np.ndarray], count: int, whole: bool = False) -> None:
        self._compute, self._every = compute, np.arange(count)
        self.reset(whole)

    def reset(self, whole: bool) -> None:
        self._whole = whole
        self._samples: np.ndarray = np.empty(0)
        self._result: np.ndarray = np.empty(0)

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        wanted = self._every if self._whole else samples
        if wanted is not self._samples:
            self._samples, self._result = wanted, self._compute(wanted)
        return self._result if len(samples) == len(wanted) else self._result.take(samples, axis=-1)


class Playback:
    def __init__(self, take: Take, rig: Rig) -> None:
        self._take, self._rig = take, rig
        # Blender's evaluation is too slow to repeat.
        self.source_worlds = SampleCache(
            lambda samples: self.worlds(take.values, samples), len(take.times), whole=bool(rig.evaluate)
        )

    def worlds(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Affine maps (nodes, 3, 4, len(samples))."""
        played = self._played(values, samples)
        if self._rig.evaluate:
            return affine.from_matrices(self._rig.evaluate(played, self._take.times[samples]))
        return world_matrices(self._rig.nodes, played)

    def source_motions(self, samples: np.ndarray) -> np.ndarray:
        played = self._played(self._take.values, samples)
        # The derivatives are those of the plain skeleton, whatever else moves it.
        plain = world_matrices(self._rig.nodes, played) if self._rig.evaluate else self.source_worlds(samples)
        return motions(self._rig.nodes, played, plain)

    def _played(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        played = values.take(samples, axis=1).astype(np.float64)
        for row, curve in enumerate(self._take.curves):
            if curve.added is not None:
                played[row] += curve.added[samples]
        return played
