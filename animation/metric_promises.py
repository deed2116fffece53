"""Turn the metrics of a run into promises about the real scene."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, cast

from bpy.types import Scene

from ..core.metrics.base import Metric
from ..core.metrics.curve import ValueMetric
from ..core.metrics.indirect import DrivenMetric
from ..core.metrics.screen import ScreenMetric
from ..core.metrics.transform import PropertyMetric
from ..core.metrics.units import ANGLE, DISTANCE, VALUE
from ..core.metrics.world import WorldMetric
from ..core.take import OTHER, Property
from .layers import is_blended
from .paths import is_discrete
from .promises import MeshPromise, PicturePromise, Promise
from .relations import has_armature_modifier, has_keyed_rotation_mode, with_sources
from .scene_takes import SceneTake
from .snapshots import (
    CameraProbe,
    MeshProbe,
    OrientationProbe,
    PointsProbe,
    PropertyProbe,
    can_move,
)


def promises_of(scene: Scene, takes: list[SceneTake]) -> list[Promise]:
    """Where several takes show in one thing, as layers do, the loosest of their bounds is for them all."""
    found: dict[object, Promise] = {}
    for take in takes:
        for promise in _promises_of_take(take):
            probe = promise.probe
            label = {PointsProbe: probe.owner, MeshProbe: (probe.owner,)}.get(
                type(probe), (probe, promise.quantity)
            )
            merged = found.setdefault(label, promise)
            merged.takes.append(take)
            if promise.bound * promise.unit > merged.bound * merged.unit:
                merged.bound, merged.unit = promise.bound, promise.unit
    promises = list(found.values())
    for promise in promises:
        if isinstance(promise, MeshPromise):  # its shape keys move the same vertices
            key = cast(Any, promise.probe.owner).data.shape_keys
            promise.takes += [take for take in takes if key in take.owners]
    # Nothing else may move further either, however it is attached, unless an object's curves move it that
    # were not judged in the world.
    if bounds := [metric.bound for take in takes for metric in _world_metrics(take)]:
        loose = {obj for take in takes if not _world_metrics(take) for obj in take.objects}
        judged = [take for take in takes if _world_metrics(take) or not take.objects]
        judged.sort(key=lambda take: not take.objects)
        for obj in (obj for obj in scene.objects if obj not in found and can_move(obj)):
            if not has_armature_modifier(obj) and not (loose and loose.intersection(with_sources([obj]))):
                probe = PointsProbe(obj)
                promises.append(Promise(probe, probe.places, DISTANCE, max(bounds), list(judged)))
    return promises


def _world_metrics(take: SceneTake) -> list[Metric]:
    return [metric for metric in take.problem.metrics if isinstance(metric, WorldMetric)]


def _points_stay(take: SceneTake, metric: Metric) -> Iterator[Promise]:
    rig: Any = take.problem.rig
    bounds = {place.owner: metric.bound_of(part) for part, place in enumerate(metric.parts)}
    for obj in take.group.objects if take.group else ():
        if take.group and obj in take.group.moved and obj.name in bounds:
            lengths = {
                node.place.bone: float(node.points[1, 1])
                for node in rig.nodes
                if node.place.owner == obj.name and node.is_body_bone
            }
            points = PointsProbe(obj, lengths)
            yield Promise(points, points.places, metric.quantity, bounds[obj.name])
    for obj in take.skins:
        mesh = MeshProbe(obj)
        yield MeshPromise(mesh, mesh.places, metric.quantity, metric.bound)


def _picture_stays(take: SceneTake, metric: Any) -> Iterator[Promise]:
    times, (scale, offset) = take.problem.prepared.take.times, take.time_map
    obj = next(obj for obj in take.objects if obj.name == metric.parts[0].owner)
    yield PicturePromise(
        CameraProbe(obj),
        metric.parts,
        metric.quantity,
        metric.bound,
        camera=metric.camera,
        scene_times=times * scale + offset,
    )


def _driven_values_stay(take: SceneTake, metric: Any) -> Iterator[Promise]:
    for part, value in enumerate(take.problem.rig.driven if take.problem.rig else ()):
        owner, curve = value.source
        probe, bound = PropertyProbe(owner, curve.data_path, (curve.array_index,)), metric.bound_of(part)
        if probe.is_readable() and not is_discrete(owner, curve.data_path, curve.array_index):
            yield Promise(probe, [value.place], metric.quantity, bound, unit=metric.allowed[part] / bound)


def _values_stay(take: SceneTake, metric: Metric) -> Iterator[Promise]:
    for row, place, band in zip(metric.rows, metric.parts, metric.tolerances(), strict=True):
        for probe in _probes(take, [row]):
            yield Promise(probe, [place], metric.quantity, metric.bound, unit=band.max() / metric.bound)


def _properties_stay(take: SceneTake, metric: Metric) -> Iterator[Promise]:
    changes_mode = cache(has_keyed_rotation_mode)
    for part, row in enumerate(metric.rows[metric.moves.argmax(axis=0)].tolist()):
        prop = take.problem.prepared.take.property_of[row]
        mode = prop.kind if metric.quantity == ANGLE else ""
        for probe in _probes(take, prop.keyed.tolist(), prop):
            bound = metric.bound_of(part)
            if mode and changes_mode(probe.owner):
                turned = OrientationProbe(probe.owner, probe.path, probe.indices)
                yield Promise(turned, [prop.place], metric.quantity, bound, [], "QUATERNION")
            else:
                yield Promise(probe, [prop.place], metric.quantity, bound, [], mode)


# What each kind of metric promises about the scene. A method makes the promises of its metrics.
PROMISES: dict[type, Callable[[SceneTake, Metric], Iterator[Promise]]] = {
    WorldMetric: _points_stay,
    ScreenMetric: _picture_stays,
    DrivenMetric: _driven_values_stay,
    ValueMetric: _values_stay,
    PropertyMetric: _properties_stay,
}


def _promises_of_take(take: SceneTake) -> Iterator[Promise]:
    properties = take.problem.prepared.take.property_of
    for metric in take.problem.metrics:
        for kind in (kind for kind in PROMISES if isinstance(metric, kind)):
            yield from PROMISES[kind](take, metric)
    # Stepped keys lose only their repeats, so they play exactly as before.
    for row, source in enumerate(take.sources):
        if source.steps and not take.problem.prepared.take.curves[row].ranges:
            for probe in _probes(take, [row]):
                if not is_blended(probe.owner):
                    yield Promise(probe, [properties[row].place], VALUE, 0.0, is_strict=True)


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
