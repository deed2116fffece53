"""How far the points of a rig move in the world."""

from functools import cached_property

import numpy as np

from ..base.arrays import in_blocks, lengths, spread_samples
from ..base.report import DISTANCE, Error, Slides
from ..base.settings import SimplifySettings
from ..base.take import ABSENT, Take
from ..rig.affine import ORIGIN, axis_lengths
from ..rig.contacts import find_paths
from ..rig.legs import Body
from ..rig.model import extreme_vertices
from ..rig.nodes import Node
from ..rig.playback import Playback, SampleCache
from ..rig.points import CLUSTER, DISTANCE_PER_SIZE, SKIN_PER_SIZE, Points, rig_size
from .base import Assessment, Jacobian, Metric, SkeletonJacobian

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
# The rig's size is taken from this many samples.
SURVEY_SAMPLES = 200
# A control, which nobody sees, may be this many bounds off.
CONTROL_SLACK = 4
# Vertices further than this share of the rig's size outside a node's points get a point of their own.
SKIN_GAP = 1 / 80
# Blender's float32 matrices drift by about this share of the distance from the origin.
MATRIX_ROUNDING = 5e-7
# Nodes times samples up to which the reference's kinematics are cached; each takes about 400 bytes.
CACHED_MATRICES = 400_000


class WorldMetric(Metric):
    """One part for each bone or object, and one residual for each of its points.

    A distance of zero is taken from the rig's size. Planted points get `contact_factor` of the bound.
    """

    quantity = DISTANCE
    sees_rig = True

    def __init__(self, take: Take, playback: Playback, settings: SimplifySettings) -> None:
        super().__init__(take)
        self.playback, rig, nodes, count = playback, playback.rig, playback.rig.nodes, len(take.times)
        self._reference = SampleCache(lambda at: self.points.locate(playback.source_worlds(at)), count)
        self.couples_properties, self.is_costly = playback.is_linearised, playback.is_costly
        self.cache(whole=True)

        survey = spread_samples(count, SURVEY_SAMPLES)
        worlds = playback.source_worlds(survey)
        self.size = rig_size(nodes, worlds, max((camera.near.max() for camera in rig.cameras), default=0))
        self.bound = settings.max_distance or DISTANCE_PER_SIZE * self.size
        self._regions = [region for surface in rig.surfaces for region in surface.regions]
        skin = settings.skin_distance or SKIN_PER_SIZE * self.size
        aim = self.bound / (AIM_SHARE * settings.max_angle)
        self.points = Points(nodes, skin, aim, self._steering_vertices(nodes, worlds))
        self.parts = [nodes[index].place for index in self.points.nodes]
        self._slack = np.where([nodes[index].is_control for index in self.points.node], CONTROL_SLACK, 1.0)
        if self._regions or self.is_costly:
            self.proxies = self.part_of == np.arange(len(self.parts))[:, None]

        self.rows = np.flatnonzero(playback.moves.any(axis=1))
        self.moves = playback.moves[np.ix_(self.rows, self.points.nodes)]
        movers = self.moves[np.ptp(take.values, axis=1)[self.rows] > 0].sum(axis=0).max(initial=1)
        self.share = float(np.clip(movers**-0.5, LIMB_SHARE, LARGEST_SHARE))

        self._contact_factor = settings.contact_factor if settings.hold_contacts else 1.0
        # (points, samples). A foot also touches the ground while it rolls off a point that moves.
        self._planted, self._touching = np.zeros((2, len(self.points), count), bool)
        looks_for_contacts = settings.hold_contacts and self.points.on_bones.any()
        paths = find_paths(Body(take, rig, playback, self.size)) if looks_for_contacts else None
        self._contacts = paths.search(paths.positions) if paths else None
        if self._contacts:
            self.hold(*self._contacts.standing_points(in_world=True))
            pivots = self._on_points(*self._contacts.standing_points())
            self._touching |= pivots & self._planted.any(axis=1, keepdims=True)
        tightest = self.bound * (self._contact_factor if self._planted.any() else 1)
        self.rounding = MATRIX_ROUNDING * np.abs(self._reference(survey)).max() / tightest
        self.cache(whole=False)

    @cached_property
    def part_of(self) -> np.ndarray:
        return self.points.nodes.searchsorted(self.points.node)

    def cache(self, whole: bool) -> None:
        whole &= len(self.take.times) * len(self.playback.rig.nodes) <= CACHED_MATRICES
        self._reference.keep(whole or self.playback.is_small)
        self.playback.cache(whole)

    def hold(self, nodes: np.ndarray, ends: np.ndarray, planted: np.ndarray) -> None:
        """Add known contacts (points, samples) of the heads (end 0) or tails (end 1) of some nodes."""
        mask = self._on_points(nodes, ends, planted)
        self._planted |= mask
        self._touching |= mask

    def _on_points(self, nodes: np.ndarray, ends: np.ndarray, planted: np.ndarray) -> np.ndarray:
        mask, heads = np.zeros_like(self._planted), self.points.node.searchsorted(nodes)
        mask[heads + ends] |= planted
        # The skin points lie around the head, and stand with it.
        mask[heads[ends == 0, None] + np.arange(2, CLUSTER)] |= planted[ends == 0, None]
        return mask

    def residuals(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return (self._positions(values, samples) - self._reference(samples)) / self._bounds(samples)[:, None]

    def errors(self, values: np.ndarray, samples: np.ndarray, least: float = 0.0) -> np.ndarray:
        return np.maximum(super().errors(values, samples), self._skin_errors(values, samples, least))

    def jacobian(self, rows: np.ndarray, samples: np.ndarray) -> Jacobian:
        columns, blocks, below, points = self._linearised(rows, samples)
        points /= self._bounds(samples)[:, None]
        clusters = self.points.node[::CLUSTER]
        moves = (self.playback.moves[rows] & (rows != ABSENT)[..., None]).any(axis=1)[:, clusters]
        points = points.reshape(-1, CLUSTER, 4, len(samples))
        return SkeletonJacobian.of(columns, points, below[:, clusters].T, blocks, moves)

    def tolerances(self) -> np.ndarray:
        return self._tolerances(self._sensitivities[1][0])

    def tolerances_between_samples(self) -> np.ndarray:
        return self._tolerances(self._sensitivities[1][1])

    def pops(
        self, values: np.ndarray, steps: np.ndarray, share: np.ndarray, on_samples: np.ndarray
    ) -> np.ndarray:
        """From where the reference's curves, joined by straight lines, put the points."""
        times, reference, last = self.take.times, self.take.values, len(self.take.times) - 1
        straight = reference[:, steps] * (1 - share) + reference[:, steps + 1] * share
        if self.is_costly:
            moved = self._linear_pops(values - straight, steps, share, on_samples)
        else:
            worlds = self.playback.worlds_between(np.c_[straight, values], np.tile(steps, 2))
            moved = lengths(np.subtract(*np.split(self.points.locate(worlds), 2, axis=2)))
        around = (steps + np.arange(-1, 3)[:, None]).clip(0, last)
        positions = self._reference(around.ravel()).reshape(len(moved), 3, 4, -1)
        # A smooth arc leaves its chord by an eighth of the second difference; twice that is allowed.
        spans = np.diff(times[around], axis=0)
        chords = np.diff(positions, axis=2) * (spans[1] / np.where(spans > 0, spans, 1))
        arcs = [lengths(chords[:, :, 1] - chords[:, :, side]) * (spans[side] > 0) for side in (0, 2)]
        allowed = np.maximum(*arcs) / 4
        # A foot that has just left the ground, or is about to land, must not swing into it.
        near = (steps + np.arange(-NEAR_CONTACT, NEAR_CONTACT + 2)[:, None]).clip(0, last)
        allowed *= ~self._touching[:, near].any(axis=1)
        return self._largest_per_part((moved - allowed) / self._slack[:, None]) / self.bound

    def tightening(self, samples: np.ndarray) -> np.ndarray:
        return (self.bound * self._slack[:, None] / self._bounds(samples)).astype(np.float32)

    def assess(self, values: np.ndarray, mask: np.ndarray) -> Assessment:
        errors, sizes = np.empty((2, *mask.shape), np.float32)
        drift, shown = 0.0, self.points.is_position & (self._slack == 1)
        feet = self._contacts if self._planted.any() else None
        limbs = (self.points.node.searchsorted(feet.body.nodes if feet else [])[:, None] + [0, 1]).ravel()
        shifts = np.empty((len(limbs), 3, len(self.take.times)), np.float32)
        for where, block in in_blocks(np.arange(len(self.take.times)), len(self.points)):
            before, after = self._reference(block), self._positions(values, block)
            moved = lengths(before - after) * mask[self.part_of, where]
            errors[:, where] = self._largest_per_part(moved / self._bounds(block))
            sizes[:, where] = self._largest_per_part(moved * shown[:, None])
            shifts[..., where] = after[limbs] - before[limbs]
            drift = float(np.max(moved, where=self._planted[:, where], initial=drift))
        skin = self._skin_errors(values, np.arange(len(self.take.times)), sizes.max() / self.bound) * mask
        errors, sizes = np.maximum(errors, skin), np.maximum(sizes, skin * self.bound)
        if not feet:
            return Assessment(errors, sizes, None)
        slides = [feet.largest_slide(feet.positions + shift) for shift in (0, shifts[..., feet.samples])]
        return Assessment(errors, sizes, Slides(slides[0], slides[1], drift))

    @cached_property
    def _sensitivities(self) -> tuple[np.ndarray, np.ndarray]:
        """Some samples, and how many bounds a unit of each curve moves a point, with and without contacts."""
        count = len(self.take.times)
        samples = np.unique(np.append(np.arange(0, count, SENSITIVITY_STRIDE), count - 1))
        found = np.zeros((2, len(self.take.values), len(samples)), np.float32)
        for where, block in in_blocks(samples, len(self.points)):
            columns, rows, below, points = self._linearised(self.rows[:, None], block)
            weights = self._bounds(block) ** -2.0, (self.bound * self._slack[:, None]) ** -2
            for row, column, moved in zip(self.rows[rows], columns, below[:, self.points.node], strict=True):
                slopes = np.einsum("kcf,pcf->pkf", column[0], points[moved])
                squares = np.einsum("pkf,pkf->pf", slopes, slopes)
                for largest, weight in zip(found[:, row, where], weights, strict=True):
                    np.maximum(largest, (squares * weight[moved]).max(axis=0, initial=0), out=largest)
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

    def _linearised(self, rows: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, ...]:
        """Jacobian columns for blocks of curves, the block and the nodes of each, and homogeneous points.

        All are taken about the rig's centre, or second moments would lose their digits far from the origin.
        """
        playback, keyed = self.playback, rows != ABSENT
        columns, blocks = [playback.source_columns(samples)[rows]], [np.arange(len(rows))]
        columns[0][~keyed] = 0
        below = [(playback.jacobian.follows[rows] & keyed[..., None]).any(axis=1)]
        for coupled, found in playback.coupled_columns(rows, samples):
            same = rows[..., None] == coupled.prop.keyed
            blocks.append(np.flatnonzero(same.any(axis=(1, 2))))
            same = same[blocks[-1]]
            columns.append(found[same.argmax(axis=2)])
            columns[-1][~same.any(axis=2)] = 0
            below.append(np.zeros((len(same), below[0].shape[1]), bool))
            below[-1][:, coupled.nodes] = True
        joined = np.concatenate(columns) if len(columns) > 1 else columns[0]

        positions, is_position = self._reference(samples), self.points.is_position
        centre = positions[is_position].mean(axis=0)
        joined[..., ORIGIN, :] += np.einsum("bdkcf,cf->bdkf", joined[..., :ORIGIN, :], centre)
        points = np.empty((len(positions), 4, len(samples)), np.float32)
        points[:, :ORIGIN] = positions - centre * is_position[:, None, None]
        points[:, ORIGIN] = is_position[:, None]
        return joined, np.concatenate(blocks), np.concatenate(below), points

    def _linear_pops(
        self, deviations: np.ndarray, steps: np.ndarray, share: np.ndarray, on_samples: np.ndarray
    ) -> np.ndarray:
        """A blend of how far the points would move on the two samples, by the Jacobians there."""
        ends = np.append(steps, steps + 1)
        first, second = np.split(on_samples[:, ends] - self.take.values[:, ends], 2, axis=1)
        offsets = deviations - first * (1 - share) - second * share
        changes = np.c_[(first + offsets) * (1 - share), (second + offsets) * share].astype(np.float32)
        moving = [prop.keyed for prop in self.take.properties if changes[prop.keyed].any()]
        rows = np.full((len(moving), max(map(len, moving), default=1)), ABSENT)
        for block, keyed in zip(rows, moving, strict=True):
            block[: len(keyed)] = keyed
        distinct, repeats = np.unique(ends, return_inverse=True)
        jacobian = self.jacobian(rows, distinct).on_samples(repeats)
        moves = jacobian.apply(changes[rows]) * self._bounds(ends)[:, None]
        return lengths(np.add(*np.split(moves, 2, axis=2)))

    def _steering_vertices(self, nodes: list[Node], worlds: np.ndarray) -> dict[int, np.ndarray]:
        found = {}
        for index in {region.node for region in self._regions}:
            gap = SKIN_GAP * self.size / max(axis_lengths(worlds[index]).max(), 1e-30)
            regions = [region for region in self._regions if region.node == index]
            found[index] = extreme_vertices(regions, nodes[index].points, gap)
        return found

    def _skin_errors(self, values: np.ndarray, samples: np.ndarray, least: float) -> np.ndarray:
        """(parts, samples): of each node's furthest vertex, where that is above `least`."""
        errors = np.zeros((len(self.parts), len(samples)), np.float32)
        for where, block in in_blocks(samples, len(self.parts)) if self._regions else ():
            changes = (self.playback.worlds(values, block) - self.playback.source_worlds(block)) / self.bound
            for region in self._regions:
                error = errors[self.points.nodes.searchsorted(region.node), where]
                np.maximum(error, region.largest_moves(changes, least), out=error)
        return errors

    def _bounds(self, samples: np.ndarray) -> np.ndarray:
        factors = np.where(self._planted[:, samples], self._contact_factor, 1)
        return self.bound * self._slack[:, None] * factors

    def _positions(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        return self.points.locate(self.playback.worlds(values, samples))


def find_cause(metric: Metric, played: np.ndarray, error: Error) -> int | None:
    """The row whose original values, put back alone, take most of the error away.

    `played` (curves, samples) is the result. None if no curve that moves the place has changed.
    """
    if error.place not in metric.parts:
        return None
    take, part = metric.take, metric.parts.index(error.place)
    sample, original = int(np.abs(take.times - error.frame).argmin()), take.original_values
    rows = metric.rows[metric.moves[:, part]]
    rows = rows[played[rows, sample] != original[rows, sample]]
    if len(rows) < 2:
        return int(rows[0]) if len(rows) else None
    if isinstance(metric, WorldMetric):
        return int(rows[_left_in_world(metric, played, rows, part, sample).argmin()])
    left, trial = [], played.copy()
    for row in rows:
        trial[row] = original[row]
        left.append(metric.errors(trial, np.array([sample]))[part, 0])
        trial[row] = played[row]
    return int(rows[np.argmin(left)])


def _left_in_world(
    metric: WorldMetric, played: np.ndarray, rows: np.ndarray, part: int, sample: int
) -> np.ndarray:
    """How far the part stays from the original with each row put back, all in one evaluation."""
    at, original = np.full(len(rows), sample), metric.take.original_values
    trials = played[:, at]
    trials[rows, np.arange(len(rows))] = original[rows, sample]
    worlds = metric.playback.poses(trials, sample), metric.playback.source_worlds(at)
    after, before = (metric.points.locate(found)[metric.part_of == part] for found in worlds)
    return lengths(after - before).max(axis=0)
