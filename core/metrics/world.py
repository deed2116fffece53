"""How far the points of a rig move in the world."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from ..blocks import in_blocks
from ..preprocess.contacts import find_contacts, largest_slide
from ..skeleton.affine import ORIGIN, axis_lengths
from ..skeleton.nodes import NO_NODE, Node, descendants
from ..skeleton.playback import Playback, Rig, SampleCache
from ..skeleton.points import CLUSTER, Points, distances
from ..take import ABSENT, Take
from .base import Assessment, Contacts, Metric
from .jacobians import Jacobian, SkeletonJacobian
from .units import DISTANCE

# With no settings, a human of 1.8 m gets 3 mm, and skin 3 cm from the bone.
DISTANCE_PER_SIZE = 1 / 600
SKIN_PER_SIZE = 1 / 60
# Errors along a limb partly cancel, so a curve that is fitted alone gets this much of the whole bound.
# Empirical, on CMU takes. Where only a few curves move each point, n of them get 1 / sqrt(n) each.
LIMB_SHARE, LARGEST_SHARE = 0.35, 0.8
# Sensitivities change slowly, and are computed on one sample in this many.
SENSITIVITY_STRIDE = 4
# No curve counts as less sensitive than this share of the most sensitive in its property. A quaternion's
# length and a hidden object move nothing, but would once they had deviated far.
LEAST_SENSITIVITY = 0.1
# A turn moves at least one of three perpendicular directions by this share of its angle.
AIM_SHARE = np.sqrt(2 / 3)
# Within this many samples of a contact, a point is allowed no arc between samples. Empirical, on walks.
NEAR_CONTACT = 5
# The rig's size and pace are taken from this many samples.
SURVEY_SAMPLES = 200
# Of the distance from the origin: less motion than this is no measure of size.
LEAST_MOTION = 1e-3
# Blender's float32 matrices drift by about this share of the distance from the origin.
MATRIX_ROUNDING = 5e-7
# Nodes times samples up to which the reference's kinematics are cached; each takes about 400 bytes.
CACHED_MATRICES = 400_000
# Up to this many, they stay cached between fits too.
LASTING_MATRICES = 40_000


class WorldMetric(Metric):
    """One part for each bone or object, and one residual for each of its points.

    A distance of zero is taken from the rig's size. Planted points get `contact_factor` of the bound.
    """

    quantity = DISTANCE
    sees_rig = True

    def __init__(
        self,
        take: Take,
        rig: Rig,
        max_distance: float,
        *,
        skin_distance: float,
        max_angle: float,
        contact_factor: float | None,
    ) -> None:
        super().__init__(take)
        nodes, count = rig.nodes, len(take.times)
        self._playback = Playback(take, rig)
        self._reference = SampleCache(lambda at: self._points.locate(self._playback.source_worlds(at)), count)
        self._fits_in_memory = count * len(nodes) <= CACHED_MATRICES
        self._is_small = count * len(nodes) <= LASTING_MATRICES
        self._is_analytic = rig.evaluate is None
        # Two rigs that play one action share curves, and a curve's Jacobian is that of one node.
        driven = np.concatenate([node.rows for node in nodes])
        self.couples_properties = self._is_analytic and len(driven) == len(np.unique(driven))
        self._cache(whole=self._fits_in_memory)

        survey = np.unique(np.linspace(0, count - 1, SURVEY_SAMPLES).astype(np.intp))
        worlds = self._playback.source_worlds(survey)
        self.size = _rig_size(nodes, worlds)
        self.bound = max_distance or DISTANCE_PER_SIZE * self.size
        skin = skin_distance or SKIN_PER_SIZE * self.size
        self._points = Points(nodes, skin, self.bound / (AIM_SHARE * max_angle))
        self.parts = [nodes[index].place for index in self._points.nodes]

        moves = np.zeros((len(take.curves), len(nodes)), bool) if rig.moves is None else rig.moves.copy()
        for node, below in zip(nodes, descendants(nodes), strict=True):
            moves[node.rows] |= below
        self.rows = np.flatnonzero(moves.any(axis=1))
        self.moves, self._moves_nodes = moves[np.ix_(self.rows, self._points.nodes)], moves
        movers = self.moves[np.ptp(take.values, axis=1)[self.rows] > 0].sum(axis=0).max(initial=1)
        self.share = float(np.clip(movers**-0.5, LIMB_SHARE, LARGEST_SHARE))

        self._contact_factor = contact_factor or 1.0
        self._feet, self._planted = np.empty(0, np.intp), np.zeros((0, count), bool)
        if contact_factor and count > 1:
            self._feet, self._planted = find_contacts(
                take.times, nodes, self._points, self._reference, survey, self.size
            )
        tightest = self.bound * (self._contact_factor if self._planted.any() else 1)
        self.rounding = MATRIX_ROUNDING * np.abs(self._reference(survey)).max() / tightest
        self._cache(whole=self._is_small)

    @cached_property
    def part_of(self) -> np.ndarray:
        return self._points.nodes.searchsorted(self._points.node)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        self._cache(whole=self._fits_in_memory)
        try:
            yield
        finally:
            self._cache(whole=self._is_small)

    def residuals(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return (self._positions(values, samples) - self._reference(samples)) / self._bounds(samples)[:, None]

    def jacobian(self, rows: np.ndarray, samples: np.ndarray) -> Jacobian:
        keyed = rows != ABSENT
        motions, points = self._linearised(rows.ravel(), samples)
        points /= self._bounds(samples)[:, None]
        below = (self._moves_nodes[rows] & keyed[..., None]).any(axis=1)[:, self._points.node[::CLUSTER]].T
        return SkeletonJacobian.of(
            motions.reshape(*rows.shape, 3, 4, -1), points.reshape(-1, CLUSTER, 4, len(samples)), below
        )

    def tolerances(self) -> np.ndarray:
        return self._tolerances(self._sensitivities[1][0])

    def tolerances_between_samples(self) -> np.ndarray:
        return self._tolerances(self._sensitivities[1][1])

    def pops(self, values: np.ndarray, steps: np.ndarray, share: float) -> np.ndarray:
        """From where the reference's curves, joined by straight lines, put the points."""
        times, reference, last = self.take.times, self.take.values, len(self.take.times) - 1
        straight = reference[:, steps] * (1 - share) + reference[:, steps + 1] * share
        expected, played = (
            self._points.locate(self._playback.worlds_between(curves, steps, share))
            for curves in (straight, values)
        )
        around = (steps + np.arange(-1, 3)[:, None]).clip(0, last)
        positions = self._reference(around.ravel()).reshape(*played.shape[:2], 4, -1)
        # A smooth arc leaves its chord by an eighth of the second difference; twice that is allowed.
        lengths = np.diff(times[around], axis=0)
        chords = np.diff(positions, axis=2) * (lengths[1] / np.where(lengths > 0, lengths, 1))
        arcs = [distances(chords[:, :, 1], chords[:, :, side]) * (lengths[side] > 0) for side in (0, 2)]
        allowed = np.maximum(*arcs) / 4
        # A foot that has just left the ground, or is about to land, must not swing into it.
        near = (steps + np.arange(-NEAR_CONTACT, NEAR_CONTACT + 2)[:, None]).clip(0, last)
        allowed[self._feet] *= ~self._planted[:, near].any(axis=1)
        return self._largest_per_part(distances(played, expected) - allowed) / self.bound

    def contact_changes(self) -> np.ndarray:
        planted = np.zeros((len(self.parts), len(self.take.times) + 2), bool)
        np.logical_or.at(planted[:, 1:-1], self.part_of[self._feet], self._planted)
        return planted[:, 1:-1] & ~(planted[:, :-2] & planted[:, 2:])

    def assess(self, values: np.ndarray, judged: np.ndarray) -> Assessment:
        errors, sizes = np.empty((2, *judged.shape), np.float32)
        slides = np.zeros(3)
        for where, block in in_blocks(np.arange(len(self.take.times)), len(self._points)):
            before, after = self._reference(block), self._positions(values, block)
            moved, planted = distances(before, after) * judged[self.part_of, where], self._planted[:, where]
            errors[:, where] = self._largest_per_part(moved / self._bounds(block))
            sizes[:, where] = self._largest_per_part(moved * self._points.is_position[:, None])
            found = [largest_slide(positions[self._feet], planted) for positions in (before, after)]
            slides = np.maximum(slides, [*found, np.max(moved[self._feet], where=planted, initial=0)])
        return Assessment(errors, sizes, Contacts(*map(float, slides)) if self._planted.any() else None)

    @cached_property
    def _sensitivities(self) -> tuple[np.ndarray, np.ndarray]:
        """Some samples, and how many bounds a unit of each curve moves a point, with and without contacts."""
        count = len(self.take.times)
        samples = np.unique(np.append(np.arange(0, count, SENSITIVITY_STRIDE), count - 1))
        found = np.zeros((2, len(self.take.values), len(samples)), np.float32)
        moved = self._moves_nodes[:, self._points.node]
        for where, block in in_blocks(samples, len(self._points)):
            (motions, points), weights = self._linearised(self.rows, block), self._bounds(block) ** -2.0
            for row, motion in zip(self.rows, motions, strict=True):
                slopes = np.einsum("kcf,pcf->pkf", motion, points[moved[row]])
                squares = np.einsum("pkf,pkf->pf", slopes, slopes)
                found[0, row, where] = (squares * weights[moved[row]]).max(axis=0, initial=0)
                found[1, row, where] = squares.max(axis=0, initial=0) / self.bound**2
        np.sqrt(found, out=found)
        for prop in self.take.properties:
            components = found[:, prop.keyed]
            least = LEAST_SENSITIVITY * components.max(axis=(1, 2), keepdims=True, initial=0)
            found[:, prop.keyed] = np.maximum(components, least)
        return samples, found[:, self.rows]

    def _tolerances(self, sensitivities: np.ndarray) -> np.ndarray:
        times, samples = self.take.times, self._sensitivities[0]
        tolerances = np.full((len(self.rows), len(times)), np.inf, np.float32)
        for tolerance, sensitivity in zip(tolerances, sensitivities, strict=True):
            if sensitivity.any():
                tolerance[:] = 1 / np.interp(times, times[samples], sensitivity)
        return tolerances

    def _linearised(self, rows: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The motions (rows, 3, 4, samples) and homogeneous points (points, 4, samples), in float32.

        Both are taken about the rig's centre, or second moments would lose their digits far from the origin.
        """
        positions, is_position = self._reference(samples), self._points.is_position
        centre = positions[is_position].mean(axis=0)
        motions = self._playback.source_motions(samples)[rows]
        motions[:, :, ORIGIN] += np.einsum("rkcf,cf->rkf", motions[:, :, :ORIGIN], centre)
        motions[rows == ABSENT] = 0
        points = np.empty((len(positions), 4, len(samples)), np.float32)
        points[:, :ORIGIN], points[:, ORIGIN] = (
            positions - centre * is_position[:, None, None],
            is_position[:, None],
        )
        return motions, points

    def _cache(self, whole: bool) -> None:
        self._reference.keep(whole)
        # Blender's evaluation is too slow to repeat.
        self._playback.source_worlds.keep(whole or not self._is_analytic)
        self._playback.source_motions.keep(whole)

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
