"""How far the points of a rig move in the world."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from ..preprocess.contacts import extremities, find_planted, largest_slide, pace_of
from ..settings import SimplifySettings
from ..skeleton.affine import ORIGIN, axis_lengths
from ..skeleton.nodes import NO_NODE, Node, descendants
from ..skeleton.playback import Playback, Rig, SampleCache
from ..skeleton.points import Points, distances
from ..take import Take
from .base import Assessment, Contacts, Metric
from .units import DISTANCE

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
# Of the distance from the origin: less motion than this is no metric of size.
LEAST_MOTION = 1e-3
# Blender's float32 matrices drift by about this share of the distance from the origin.
MATRIX_ROUNDING = 5e-7
# Nodes times samples up to which the source's kinematics are kept during a fit; each takes about 700 bytes.
REMEMBERED_MATRICES = 400_000


@dataclass(frozen=True, eq=False)
class Linearisation:
    """In units of each point's bound."""

    errors: np.ndarray  # (3, points, samples)
    motions: np.ndarray  # (curves, 3, 4, samples): per unit of a curve, takes a position to its change
    positions: np.ndarray  # (4, points, samples)

    def slopes(self, row: int, points: np.ndarray) -> np.ndarray:
        """The change (3, points, samples) of some points per unit of one curve."""
        return np.einsum("kcf,cpf->kpf", self.motions[row], self.positions[:, points])


class WorldMetric(Metric):
    quantity = DISTANCE
    share = LIMB_SHARE

    def __init__(self, take: Take, rig: Rig, settings: SimplifySettings) -> None:
        self._take, self._playback = take, Playback(take, rig)
        nodes, count = rig.nodes, len(take.times)
        self._source_positions = SampleCache(
            lambda at: self._points.locate(self._playback.source_worlds(at)), count
        )
        self._weighted = SampleCache(self._weighted_positions, count)
        self._motions = SampleCache(self._playback.source_motions, count)
        self._fits_in_memory = count * len(nodes) <= REMEMBERED_MATRICES
        self.is_linearisable = rig.evaluate is None

        survey = np.unique(np.linspace(0, count - 1, SURVEY_SAMPLES).astype(np.intp))
        worlds = self._playback.source_worlds(survey)
        self.size = _rig_size(nodes, worlds)
        self.bound = settings.max_distance or DISTANCE_PER_SIZE * self.size
        skin = settings.skin_distance or SKIN_PER_SIZE * self.size
        self._points = Points(nodes, skin, self.bound / (AIM_SHARE * settings.max_angle))
        self.parts = [nodes[index].place for index in self._points.nodes]

        moves = np.zeros((len(take.curves), len(nodes)), bool) if rig.moves is None else rig.moves.copy()
        for node, below in zip(nodes, descendants(nodes), strict=True):
            moves[node.rows] |= below
        self.rows = np.flatnonzero(moves.any(axis=1))
        self._moves = moves[np.ix_(self.rows, self._points.nodes)]
        self._node_sums, self.moves_points = csc_array(moves.T, dtype=np.float32), moves[:, self._points.node]

        self._contact_factor = settings.contact_factor
        self._feet, self._planted = np.empty(0, np.intp), np.zeros((0, count), bool)
        if settings.hold_contacts and count > 1:
            self._feet = extremities(nodes, self._points, worlds[..., len(survey) // 2, None], self.size)
            self._planted = self._find_contacts(survey[:-1])
        self.has_contacts = bool(self._planted.any())
        tightest = self.bound * (self._contact_factor if self.has_contacts else 1)
        self.rounding = MATRIX_ROUNDING * np.abs(self._points.locate(worlds)).max() / tightest
        self._remember(whole=False)

    @property
    def moves(self) -> np.ndarray:
        return self._moves

    @contextmanager
    def in_use(self) -> Iterator[None]:
        self._remember(whole=self._fits_in_memory)
        try:
            yield
        finally:
            self._remember(whole=False)

    def errors(self, source: np.ndarray, result: np.ndarray, samples: np.ndarray) -> np.ndarray:
        errors = np.empty((len(self.parts), len(samples)), np.float32)
        for where, block in self._points.blocks(samples):
            moved = distances(self._source_positions(block), self._positions(result, block))
            errors[:, where] = self._points.largest_per_node(moved / self._bounds(block))
        return errors

    def assess(self, source: np.ndarray, result: np.ndarray, judged: np.ndarray) -> Assessment:
        errors, sizes = np.empty((2, *judged.shape), np.float32)
        slides = np.zeros(3)
        for where, block in self._points.blocks(np.arange(len(self._take.times))):
            before, after = self._source_positions(block), self._positions(result, block)
            moved, planted = distances(before, after), self._planted[:, where]
            moved *= judged[np.searchsorted(self._points.nodes, self._points.node), where]
            errors[:, where] = self._points.largest_per_node(moved / self._bounds(block))
            sizes[:, where] = self._points.largest_per_node(moved * self._points.is_position[:, None])
            found = [largest_slide(each[:, self._feet], planted) for each in (before, after)]
            slides = np.maximum(slides, [*found, np.max(moved[self._feet], where=planted, initial=0)])
        self._remember(whole=False)
        return Assessment(errors, sizes, Contacts(*map(float, slides)) if self.has_contacts else None)

    def linearise(
        self, result: np.ndarray, samples: np.ndarray, exact: bool
    ) -> Iterator[tuple[np.ndarray, Linearisation]]:
        """The errors of `result`, exact or to first order, with their slopes, block by block."""
        for _, block in self._points.blocks(samples):
            maps, positions = self._motions(block), self._weighted(block)
            if exact:
                errors = (self._positions(result, block) - self._source_positions(block)) / self._bounds(
                    block
                )
            else:
                differences = result[:, block] - self._take.values[:, block]
                changed = np.flatnonzero(differences.any(axis=1))
                own = maps[changed] * differences[changed, None, None]
                per_node = (self._node_sums[:, changed] @ own.reshape(len(changed), maps[0].size)).reshape(
                    -1, *maps.shape[1:]
                )
                errors = np.einsum("pkcf,cpf->kpf", per_node[self._points.node], positions)
            yield block, Linearisation(errors, maps, positions)

    def tolerances(self, source: np.ndarray) -> np.ndarray:
        times = self._take.times
        samples = np.unique(np.append(np.arange(0, len(times), LEVER_STRIDE), len(times) - 1))
        levers = np.zeros((len(source), len(samples)), np.float32)
        for where, block in self._points.blocks(samples):
            model = Linearisation(np.empty(0), self._motions(block), self._weighted(block))
            for row in self.rows:
                slopes = model.slopes(row, self.moves_points[row])
                levers[row, where] = np.sqrt(np.einsum("kpf,kpf->pf", slopes, slopes).max(axis=0, initial=0))
        for prop in self._take.properties:
            levers[prop.keyed] = np.maximum(
                levers[prop.keyed], LEAST_LEVER * levers[prop.keyed].max(initial=0)
            )
        tolerances = np.full((len(self.rows), len(times)), np.inf, np.float32)
        for tolerance, lever in zip(tolerances, levers[self.rows], strict=True):
            if lever.any():
                tolerance[:] = 1 / np.interp(times, times[samples], lever)
        return tolerances

    def _weighted_positions(self, samples: np.ndarray) -> np.ndarray:
        """Homogeneous positions (4, points, samples), each divided by its bound."""
        positions = np.empty((4, len(self._points), len(samples)), np.float32)
        positions[:3], positions[3] = self._source_positions(samples), self._points.is_position[:, None]
        positions /= self._bounds(samples)
        return positions

    def _find_contacts(self, survey: np.ndarray) -> np.ndarray:
        times, real = self._take.times, self._points.is_position
        if not len(self._feet):
            return self._planted
        pace = pace_of(times, lambda samples: self._source_positions(samples)[:, real], survey)
        return find_planted(times, self._source_positions, self._feet, pace, self.size)

    def _remember(self, whole: bool) -> None:
        for each in (self._source_positions, self._weighted, self._motions):
            each.reset(whole)
        if self.is_linearisable:
            self._playback.source_worlds.reset(whole)

    def _bounds(self, samples: np.ndarray) -> np.ndarray:
        bounds = np.full((len(self._points), len(samples)), self.bound)
        bounds[self._feet] *= np.where(self._planted[:, samples], self._contact_factor, 1)
        return bounds

    def _positions(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return self._points.locate(self._playback.worlds(values, samples))


def _rig_size(nodes: list[Node], worlds: np.ndarray) -> float:
    """The largest armature in world units; failing that the largest object, or the motion."""
    scales = axis_lengths(worlds).max(axis=1)
    usual = np.median(scales, axis=1)
    sizes = np.array([node.size * bool(len(node.points)) for node in nodes])
    armatures = sorted({node.armature for node in nodes if len(node.points)} - {NO_NODE})
    if armatures:
        sizes = np.zeros(len(nodes))
        sizes[armatures] = [nodes[index].size for index in armatures]
    size = (sizes * np.where(usual > 1e-3 * scales.max(axis=1), usual, scales.max(axis=1))).max()
    origins = worlds[:, :, ORIGIN]
    motion = np.ptp(origins, axis=(0, 2)).max()
    return float(size or (motion if motion > LEAST_MOTION * (1 + np.abs(origins).max()) else 1.0))
