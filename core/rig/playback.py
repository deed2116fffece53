"""Play a take on its rig, without computing the source's kinematics more often than memory demands."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from ..base.arrays import FLOAT_NOISE, spread_samples
from ..base.take import Take
from ..signal.reference import FLAT
from . import affine
from .jacobian import CoupledNodes, RigJacobian, estimate_jacobian
from .kinematics import jacobian_columns, world_matrices
from .model import Rig
from .nodes import descendants

# Up to this many nodes times samples, the reference's kinematics stay cached; each takes about 400 bytes.
# In a control rig few nodes have curves, and each takes less.
LASTING_MATRICES, COSTLY_FACTOR = 40_000, 10
# A take counts as having at least this many nodes, because a scene can have hundreds of one-object takes.
FEWEST_NODES = 20
# Blender still tells keys apart that are this many frames from each other.
CLOSE_FRAMES = 1 / 64
# Poses from which the size and the limbs are found.
SURVEY_SAMPLES = 60


class SampleCache:
    """A function of some samples, with the samples on its result's last axis."""

    def __init__(self, compute: Callable[[np.ndarray], np.ndarray], count: int) -> None:
        self._compute, self._count, self._whole = compute, count, False
        self._result: np.ndarray | None = None

    def keep(self, whole: bool) -> None:
        """While `whole`, all samples are computed on first use, and kept."""
        self._whole, self._result = whole, self._result if whole else None

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        if not self._whole:
            return self._compute(samples)
        is_all = len(samples) == self._count and np.array_equal(samples, np.arange(self._count))
        return self._all() if is_all else self._all().take(samples, axis=-1)

    def row(self, index: int | np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Part of the first axis, without copying the rest."""
        return self._all()[index].take(samples, axis=-1) if self._whole else self(samples)[index]

    def _all(self) -> np.ndarray:
        if self._result is None:
            self._result = self._compute(np.arange(self._count))
        return self._result


class Playback:
    """World matrices are affine maps (nodes, 3, 4, samples)."""

    def __init__(self, take: Take, rig: Rig) -> None:
        self._take, self.rig = take, rig
        count, nodes = len(take.times), rig.nodes
        self.is_costly = rig.evaluate is not None  # every pose needs Blender
        matrices = count * max(len(nodes), FEWEST_NODES)
        self.is_small = matrices <= LASTING_MATRICES * (COSTLY_FACTOR if self.is_costly else 1)
        # The Jacobian gives each curve one node, which fails where two rigs play one action.
        driven = np.concatenate([node.rows for node in nodes])
        self.is_linearised = len(driven) == len(np.unique(driven))
        source = take.original_values
        self.source_worlds = SampleCache(lambda at: self.evaluate(source.take(at, axis=1), at), count)
        self.source_columns = SampleCache(self._analytic_columns, count)
        self._latest: tuple[np.ndarray, np.ndarray] | None = None  # values and their worlds, where costly
        self.cache(whole=False)

    def cache(self, whole: bool) -> None:
        # Blender's evaluation is too slow to repeat.
        self.source_worlds.keep(whole or self.is_small or self.is_costly)
        self.source_columns.keep(whole or self.is_small)

    @cached_property
    def survey(self) -> np.ndarray:
        """The worlds on a few samples from all over the take."""
        return self.source_worlds(spread_samples(len(self._take.times), SURVEY_SAMPLES))

    @cached_property
    def moves(self) -> np.ndarray:
        """(curves, nodes): which curves can move which nodes."""
        rig = self.rig
        moves = np.zeros((len(self._take.curves), len(rig.nodes)), bool)
        for node, below in zip(rig.nodes, descendants(rig.nodes), strict=True):
            moves[node.rows] |= below
        return moves if rig.moves is None else moves | rig.moves

    @cached_property
    def jacobian(self) -> RigJacobian:
        rig = self.rig
        if not self.is_costly:
            return RigJacobian(self.moves, [], np.empty(0))
        seen = np.array([len(node.points) > 0 for node in rig.nodes])
        seen[[value.node for value in rig.driven]] = True
        unknown = seen if rig.constrained is None else seen & rig.constrained
        wanted = frozenset(np.flatnonzero(unknown).tolist())
        for covered, known in rig.known_jacobians.items():
            if covered >= wanted:
                return known
        rig.known_jacobians[wanted] = found = estimate_jacobian(
            self._take, self.moves, unknown, self.evaluate, self.source_worlds, self.source_columns
        )
        return found

    @property
    def seen_moves(self) -> np.ndarray:
        """Like `moves`, without what a switch has turned off, and without curves that stay as they are."""
        moves = self.jacobian.follows & (np.ptp(self._take.values, axis=1, keepdims=True) > FLAT)
        for coupled in self.jacobian.coupled:
            moves[np.ix_(coupled.prop.keyed, coupled.nodes)] = True
        return moves

    def worlds(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """On some samples, given values for the whole take."""
        values = values.take(samples, axis=1)
        if not self.is_costly:
            return self.evaluate(values, samples)
        every = np.arange(len(self._take.times))
        self._latest = self._latest or (self._take.original_values.copy(), self.source_worlds(every).copy())
        known, worlds = self._latest
        differs = np.abs(values - known[:, samples]) > FLOAT_NOISE * np.maximum(1, np.abs(values))
        if (changed := differs.any(axis=0)).any():
            worlds[..., samples[changed]] = self.evaluate(values[:, changed], samples[changed])
            known[:, samples[changed]] = values[:, changed]
        return worlds.take(samples, axis=-1)

    def worlds_between(self, values: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """By the hierarchy alone, given values (curves, steps) that lie between some samples and the next."""
        return world_matrices(self.rig.nodes, self.as_played(values, steps))

    def coupled_columns(self, rows: np.ndarray, samples: np.ndarray) -> list[tuple[CoupledNodes, np.ndarray]]:
        """The nodes that are coupled to some curves, each with its columns (its curves, 3, 4, samples)."""
        wanted, times, found = set(rows.ravel().tolist()), self._take.times[samples], []
        for coupled in self.jacobian.coupled:
            if wanted.intersection(coupled.prop.keyed.tolist()):
                frame = self.source_worlds.row(coupled.nodes[0], samples)
                rigid = self.source_columns.row(coupled.prop.keyed, samples)
                found.append((coupled, coupled.columns(times, frame, rigid)))
        return found

    def columns_of(self, nodes: list[int], rows: np.ndarray, samples: np.ndarray) -> Iterator[np.ndarray]:
        """Each node's Jacobian columns (rows, 3, 4, samples): maps from a point to its change per unit."""
        rigid, fitted = self.source_columns(samples)[rows], self.coupled_columns(rows, samples)
        for node in nodes:
            found = rigid * self.jacobian.follows[rows, node, None, None, None]
            for coupled, columns in fitted:
                if node in coupled.nodes:
                    wanted, component = (rows[:, None] == coupled.prop.keyed).nonzero()
                    found[wanted] = columns[component]
            yield found

    def as_played(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """Values (curves, samples) with what the curves' modifiers and the layers beneath them add."""
        played = values.astype(np.float64)
        for row, curve in enumerate(self._take.curves):
            if curve.added is not None:
                played[row] += curve.added[samples]
        for row, offset in self._take.offsets.items():
            played[row] += offset[samples]
        return played

    def evaluate(self, values: np.ndarray, samples: np.ndarray, delays: np.ndarray | int = 0) -> np.ndarray:
        """Given values (curves, those samples), and without any cache."""
        if not self.rig.evaluate:
            return self.worlds_between(values, samples)
        matrices = self.rig.evaluate(self.as_played(values, samples), self._take.times[samples] + delays)
        return affine.from_matrices(matrices.astype(np.float32))

    def poses(self, values: np.ndarray, sample: int) -> np.ndarray:
        """Of several sets of values (curves, sets) on one sample. Blender needs a frame for each."""
        sets = values.shape[1]
        return self.evaluate(values, np.full(sets, sample), CLOSE_FRAMES * np.arange(sets))

    def _analytic_columns(self, samples: np.ndarray) -> np.ndarray:
        # Finite differences need the very values that gave the worlds.
        played = self.as_played(self._take.original_values.take(samples, axis=1), samples)
        return jacobian_columns(self.rig.nodes, played, self.source_worlds(samples), self.is_costly)
