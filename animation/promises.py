"""What a run promises about the scene: for each thing that Blender shows, how far it may move."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from bpy.types import Object, Scene

from ..core.metrics.base import Metric
from ..core.metrics.curve import ValueMetric
from ..core.metrics.transform import PropertyMetric
from ..core.metrics.units import ANGLE, DISTANCE, VALUE, Quantity
from ..core.metrics.world import WorldMetric
from ..core.rotations import to_quaternions, turns_between
from ..core.take import OTHER, ChannelPath, Property
from .layers import is_blended
from .scene_takes import SceneTake
from .snapshots import PointsProbe, Probe, PropertyProbe, can_move

# Two evaluations in float32 can differ by this share of their values. Empirical, on long chains of bones.
ROUNDING = 2e-6


@dataclass(eq=False)
class Promise:
    probe: Probe
    places: list[ChannelPath]  # one for each row of `differences`
    quantity: Quantity
    bound: float  # in the quantity's unit, at a tolerance scale of one
    takes: list[SceneTake] = field(default_factory=list)  # those that made the promise
    rotation_mode: str = ""
    unit: float = 1.0  # the difference that counts as one of the quantity's unit

    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """(places, times) in the quantity's unit, less what rounding can explain."""
        if self.rotation_mode:
            change = turns_between(
                *(to_quaternions(self.rotation_mode, rows.T) for rows in (before, after))
            ).T
        else:
            change = after - before
        # What was NaN before may stay so; what turns NaN has moved without limit.
        sizes = np.nan_to_num(np.linalg.norm(change, axis=-1), nan=np.inf)
        sizes[~np.isfinite(before).all(axis=-1)] = 0
        rounding = ROUNDING * np.abs(before).max(initial=1, where=np.isfinite(before))
        return np.maximum(sizes - rounding, 0).reshape(len(before), -1).T / self.unit


def promises_of(scene: Scene, takes: list[SceneTake]) -> list[Promise]:
    """Where several takes show in one thing, as layers do, the loosest of their bounds is for them all."""
    found: dict[object, Promise] = {}
    for take in takes:
        for promise in _promises_of_take(take):
            is_points = isinstance(promise.probe, PointsProbe)
            label = promise.probe.owner if is_points else (promise.probe, promise.quantity)
            merged = found.setdefault(label, promise)
            merged.takes.append(take)
            if promise.bound * promise.unit > merged.bound * merged.unit:
                merged.bound, merged.unit = promise.bound, promise.unit
    promises = list(found.values())
    # If every curve was judged in the world, nothing else may move further, however it is attached.
    if takes and all(_is_judged_in_world(take) for take in takes):
        bound = max(metric.bound for take in takes for metric in _world_metrics(take))
        for obj in (
            obj for obj in scene.objects if obj not in found and can_move(obj) and not _is_skinned(obj)
        ):
            probe = PointsProbe(obj)
            promises.append(Promise(probe, probe.places, DISTANCE, bound, list(takes)))
    return promises


def _is_skinned(obj: Object) -> bool:
    return any(modifier.type == "ARMATURE" for modifier in obj.modifiers)


def _world_metrics(take: SceneTake) -> list[Metric]:
    return [metric for metric in take.problem.metrics if isinstance(metric, WorldMetric)]


def _is_judged_in_world(take: SceneTake) -> bool:
    return bool(_world_metrics(take))


def _promises_of_take(take: SceneTake) -> Iterator[Promise]:
    properties = take.problem.prepared.take.property_of
    for metric in take.problem.metrics:
        if isinstance(metric, WorldMetric) and take.group:
            bounds = {place.owner: metric.bound_of(part) for part, place in enumerate(metric.parts)}
            for obj in (obj for obj in take.group.objects if obj in take.group.moved and obj.name in bounds):
                points = PointsProbe(obj)
                yield Promise(points, points.places, metric.quantity, bounds[obj.name])
        elif isinstance(metric, ValueMetric):
            for row, place, band in zip(metric.rows, metric.parts, metric.tolerances(), strict=True):
                for probe in _probes(take, [row]):
                    yield Promise(
                        probe, [place], metric.quantity, metric.bound, unit=band.max() / metric.bound
                    )
        elif isinstance(metric, PropertyMetric):
            for part, row in enumerate(metric.rows[metric.moves.argmax(axis=0)].tolist()):
                prop = properties[row]
                mode = prop.kind if metric.quantity == ANGLE else ""
                for probe in _probes(take, prop.keyed.tolist(), prop):
                    yield Promise(probe, [prop.place], metric.quantity, metric.bound_of(part), [], mode)
    # Stepped keys lose only their repeats, so they play exactly as before.
    for row, source in enumerate(take.sources):
        if source.steps and not take.problem.prepared.take.curves[row].ranges:
            for probe in _probes(take, [row]):
                if not is_blended(probe.owner):
                    yield Promise(probe, [properties[row].place], VALUE, 0.0)


def _probes(take: SceneTake, rows: list[int], whole: Property | None = None) -> Iterator[PropertyProbe]:
    """For each data-block that plays these rows. Of a transform that is given as `whole`, all components."""
    source = take.sources[rows[0]]
    indices = tuple(take.sources[row].curve.array_index for row in rows)
    if whole and whole.kind != OTHER:
        indices = tuple(range(len(whole.rows)))
    for owner in take.players[source.channels]:
        probe = PropertyProbe(owner, source.curve.data_path, indices)
        if probe.is_readable():
            yield probe
