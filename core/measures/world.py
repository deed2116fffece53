"""How far the points of a rig move in the world."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.sparse import csc_array

from ..settings import SimplifySettings
from ..skeleton import NO_NODE, Node, descendants, motions, world_matrices
from ..take import Take
from .base import Assessment, Contacts, Measure
from .contacts import PACE_PERCENTILE, extremities, find_planted, largest_slide
from .points import Points, distances

# With no settings, a human of 1.8 m gets 3 mm, and skin 3 cm from the bone.
DISTANCE_PER_SIZE = 1 / 600
SKIN_PER_SIZE = 1 / 60
# Errors along a limb partly cancel, so each curve starts with this much of the whole bound.
LIMB_SHARE = 0.35
# Levers change slowly, and are computed on one sample in this many.
LEVER_STRIDE = 4
# No lever is taken for less than this share of the largest of its property. A quaternion's length
# and a hidden object move nothing, but would once they had strayed far.
LEAST_LEVER = 0.1
# A turn moves at least one of three perpendicular directions by this share of its angle.
AIM_SHARE = np.sqrt(2 / 3)
SURVEY_SAMPLES = 200
# Of the distance from the origin: less motion than this is no measure of size.
LEAST_MOTION = 1e-3
# Blender's float32 matrices drift by about this share of the distance from the origin.
MATRIX_ROUNDING = 5e-7
CONTACT_BLOCK, CONTACT_OVERLAP = 2048, 32  # samples
# Nodes times samples up to which the source's kinematics are kept; each takes about a kilobyte.
REMEMBERED_MATRICES = 200_000

# World matrices (nodes, len(samples), 4, 4) from the take's played values on those samples.
Evaluator = Callable[[np.ndarray, np.ndarray], np.ndarray]
_PerSample = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Rig:
    nodes: list[Node]
    # Where constraints or drivers stand in the way: Blender's own evaluation, and which curves
    # (rows of the take) can then move which nodes.
    evaluate: Evaluator | None = None
    moves: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Linearisation:
    """In units of each point's bound."""

    errors: np.ndarray  # (3, points, samples)
    motions: np.ndarray  # (curves, 3, 4, samples): per unit of a curve, takes a position to its change
    positions: np.ndarray  # (4, points, samples)

    def slopes(self, row: int, points: np.ndarray) -> np.ndarray:
        """The change (3, points, samples) of some points per unit of one curve."""
        return np.einsum("kcf,cpf->kpf", self.motions[row], self.positions[:, points])


class WorldMeasure(Measure):
    kind = "DISTANCE"

    def __init__(self, take: Take, rig: Rig, settings: SimplifySettings) -> None:
        self._take, self._rig = take, rig
        nodes, count = rig.nodes, len(take.times)
        small = count * len(nodes) <= REMEMBERED_MATRICES
        self._source_worlds = _remembered(
            partial(self._worlds, take.values), count, small or bool(rig.evaluate)
        )
        self._source_positions = _remembered(
            lambda at: self._points.locate(self._source_worlds(at)), count, small
        )
        self._weighted = _remembered(self._weighted_positions, count, small, axis=-1)
        self._motions = _remembered(
            lambda at: motions(nodes, self._played(take.values, at)), count, small, axis=-1
        )
        survey = np.unique(np.linspace(0, len(take.times) - 1, SURVEY_SAMPLES).astype(np.intp))
        worlds = self._source_worlds(survey)
        self.size = _rig_size(nodes, worlds)
        self.bound = settings.max_distance or DISTANCE_PER_SIZE * self.size
        skin = settings.skin_distance or SKIN_PER_SIZE * self.size
        self._points = Points(nodes, skin, self.bound / (AIM_SHARE * settings.max_angle))
        self.parts = [nodes[index].place for index in self._points.nodes]

        self._below = descendants(nodes)
        moves = np.zeros((len(take.curves), len(nodes)), bool) if rig.moves is None else rig.moves.copy()
        for index, node in enumerate(nodes):
            moves[node.rows] |= self._below[index]
        self.rows = np.flatnonzero(moves.any(axis=1))
        self._moves = moves[np.ix_(self.rows, self._points.nodes)]
        self._node_sums, self.moves_points = csc_array(moves.T, dtype=np.float32), moves[:, self._points.node]
        self.is_linearisable = rig.evaluate is None
        self.share = LIMB_SHARE

        positions = self._points.locate(worlds)
        self._contact_factor = settings.contact_factor
        self._feet = np.empty(0, np.intp)
        self._planted = np.zeros((0, len(take.times)), bool)
        if settings.hold_contacts:
            self._find_contacts(survey, worlds, positions)
        self.has_contacts = bool(self._planted.any())
        tightest = self.bound * (self._contact_factor if self.has_contacts else 1)
        self.rounding = MATRIX_ROUNDING * np.abs(positions).max() / tightest

    @property
    def moves(self) -> np.ndarray:
        return self._moves

    def errors(self, source: np.ndarray, result: np.ndarray, samples: np.ndarray) -> np.ndarray:
        errors = np.empty((len(self.parts), len(samples)), np.float32)
        for chunk in self._points.chunks(len(samples)):
            moved = distances(self._source_positions(samples[chunk]), self._positions(result, samples[chunk]))
            errors[:, chunk] = self._points.largest_per_node(moved / self._bounds(samples[chunk]))
        return errors

    def assess(self, source: np.ndarray, result: np.ndarray, judged: np.ndarray) -> Assessment:
        every = np.arange(len(self._take.times))
        errors, sizes = np.empty((2, len(self.parts), len(every)), np.float32)
        slides = np.zeros(3)
        for chunk in self._points.chunks(len(every)):
            before, after = self._source_positions(every[chunk]), self._positions(result, every[chunk])
            moved, planted = distances(before, after), self._planted[:, chunk]
            moved *= judged[np.searchsorted(self._points.nodes, self._points.node), chunk]
            errors[:, chunk] = self._points.largest_per_node(moved / self._bounds(every[chunk]))
            sizes[:, chunk] = self._points.largest_per_node(moved * self._points.is_position[:, None])
            found = [largest_slide(each[self._feet], planted) for each in (before, after)]
            slides = np.maximum(slides, [*found, np.max(moved[self._feet], where=planted, initial=0)])
        return Assessment(errors, sizes, Contacts(*map(float, slides)) if self.has_contacts else None)

    def linearise(
        self, result: np.ndarray, samples: np.ndarray, exact: bool
    ) -> Iterator[tuple[np.ndarray, Linearisation]]:
        """The errors of `result`, exact or to first order, with their slopes, block by block."""
        for block in (samples[chunk] for chunk in self._points.chunks(len(samples))):
            maps, positions = self._motions(block), self._weighted(block)
            if exact:
                errors = np.moveaxis(
                    self._positions(result, block) - self._source_positions(block), -1, 0
                ) / self._bounds(block)
            else:
                differences = result[:, block] - self._take.values[:, block]
                changed = np.flatnonzero(differences.any(axis=1))
                own = maps[changed] * differences[changed, None, None]
                per_node = (self._node_sums[:, changed] @ own.reshape(len(changed), maps[0].size)).reshape(
                    -1, *maps.shape[1:]
                )
                errors = np.einsum("pkcf,cpf->kpf", per_node[self._points.node], positions)
            yield block, Linearisation(errors, maps, positions)

    def allowances(self, source: np.ndarray) -> np.ndarray:
        times = self._take.times
        samples = np.unique(np.append(np.arange(0, len(times), LEVER_STRIDE), len(times) - 1))
        levers = np.zeros((len(source), len(samples)), np.float32)
        for chunk in self._points.chunks(len(samples)):
            model = Linearisation(np.empty(0), self._motions(samples[chunk]), self._weighted(samples[chunk]))
            for row in self.rows:
                slopes = model.slopes(row, self.moves_points[row])
                levers[row, chunk] = np.sqrt(np.einsum("kpf,kpf->pf", slopes, slopes).max(axis=0, initial=0))
        for prop in self._take.properties:
            levers[prop.keyed] = np.maximum(
                levers[prop.keyed], LEAST_LEVER * levers[prop.keyed].max(initial=0)
            )
        allowances = np.full((len(self.rows), len(times)), np.inf, np.float32)
        for allowance, lever in zip(allowances, levers[self.rows], strict=True):
            if lever.any():
                allowance[:] = 1 / np.interp(times, times[samples], lever)
        return allowances

    def _weighted_positions(self, samples: np.ndarray) -> np.ndarray:
        """Homogeneous positions (4, points, samples), each divided by its bound."""
        positions = np.empty((4, len(self._points), len(samples)), np.float32)
        positions[:3], positions[3] = (
            np.moveaxis(self._source_positions(samples), -1, 0),
            self._points.is_position[:, None],
        )
        positions /= self._bounds(samples)
        return positions

    def _find_contacts(self, survey: np.ndarray, worlds: np.ndarray, positions: np.ndarray) -> None:
        nodes, points, times = self._rig.nodes, self._points, self._take.times
        real = points.is_position
        middle = len(survey) // 2
        reaches = np.array(
            [
                distances(positions[below[points.node] & real, middle], world[middle, :3, 3]).max(initial=0)
                for below, world in zip(self._below, worlds, strict=True)
            ]
        )
        parents = np.array([node.parent if node.armature != NO_NODE else NO_NODE for node in nodes])
        is_bone = np.array([node.armature != NO_NODE for node in nodes])
        self._feet = np.flatnonzero((extremities(parents, reaches, self.size) & is_bone)[points.node] & real)
        starts = survey[:-1]
        self._planted = np.zeros((len(self._feet), len(times)), bool)
        if not len(starts) or not len(self._feet):
            return
        moved = distances(self._source_positions(starts + 1), positions[:, :-1])[real]
        pace = np.percentile(moved / (times[starts + 1] - times[starts]), PACE_PERCENTILE)
        for start in range(0, len(times), CONTACT_BLOCK):
            # Blocks overlap, so that a contact across their border is found from both sides.
            block = np.arange(
                max(0, start - CONTACT_OVERLAP), min(len(times), start + CONTACT_BLOCK + CONTACT_OVERLAP)
            )
            paths = self._source_positions(block)
            self._planted[:, block] |= find_planted(times[block], paths, pace, self.size)[self._feet]

    def _bounds(self, samples: np.ndarray) -> np.ndarray:
        bounds = np.full((len(self._points), len(samples)), self.bound)
        bounds[self._feet] *= np.where(self._planted[:, samples], self._contact_factor, 1)
        return bounds

    def _positions(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return self._points.locate(self._worlds(values, samples))

    def _played(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        played = values[:, samples].astype(np.float64)
        for row, curve in enumerate(self._take.curves):
            if curve.added is not None:
                played[row] += curve.added[samples]
        return played

    def _worlds(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        played = self._played(values, samples)
        if self._rig.evaluate:
            return self._rig.evaluate(played, self._take.times[samples])
        return world_matrices(self._rig.nodes, played)


def _remembered(compute: _PerSample, count: int, worthwhile: bool, axis: int = 1) -> _PerSample:
    """Compute all samples at once on first use, unless that takes too much memory."""
    everything = cache(lambda: compute(np.arange(count)))

    def recall(samples: np.ndarray) -> np.ndarray:
        return everything() if len(samples) == count else everything().take(samples, axis=axis)

    return recall if worthwhile else compute


def _rig_size(nodes: list[Node], worlds: np.ndarray) -> float:
    """The largest armature in world units; failing that the largest object, or the motion."""
    scales = np.linalg.norm(worlds[..., :3, :3], axis=-2).max(axis=-1)
    usual = np.median(scales, axis=1)
    sizes = np.array([node.size * bool(len(node.points)) for node in nodes])
    armatures = sorted({node.armature for node in nodes if len(node.points)} - {NO_NODE})
    if armatures:
        sizes = np.zeros(len(nodes))
        sizes[armatures] = [nodes[index].size for index in armatures]
    size = (sizes * np.where(usual > 1e-3 * scales.max(axis=1), usual, scales.max(axis=1))).max()
    origins = worlds[..., :3, 3]
    motion = np.ptp(origins, axis=(0, 1)).max()
    return float(size or (motion if motion > LEAST_MOTION * (1 + np.abs(origins).max()) else 1.0))
