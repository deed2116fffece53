"""Turn the metrics of a run into promises, and tell where their model of the scene cannot be trusted.

This only decides how many frames the last check plays. Its verdict never depends on the model.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, cast

import numpy as np
from bpy.types import Object, Scene

from ...core.base.report import ANGLE, DISTANCE, VALUE
from ...core.base.take import OTHER, Property
from ...core.metrics.base import Metric
from ...core.metrics.indirect import DrivenMetric
from ...core.metrics.local import PropertyMetric, ValueMetric
from ...core.metrics.screen import ScreenMetric
from ...core.metrics.world import WorldMetric
from ...core.rig.playback import Playback
from ..curves.layers import SAME_FRAME, is_blended
from ..curves.paths import is_discrete
from ..curves.users import played_by
from ..rig.relations import has_armature_modifier, has_keyed_rotation_mode, with_sources
from ..rig.skins import is_linear_blend
from ..rig.snapshots import (
    CameraProbe,
    MeshProbe,
    OrientationProbe,
    PointsProbe,
    PropertyProbe,
    Snapshot,
    can_move,
)
from ..rig.takes import SceneTake
from .promises import MeshPromise, PicturePromise, Promise

# A model that places a point further than this many bounds from where the scene has it is wrong.
LARGEST_GAP = 0.5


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


def is_beyond_model(takes: list[SceneTake]) -> bool:
    """Whether the scene is known to combine curves in a way that the fit did not measure."""
    groups = [take.group for take in takes if take.group]
    players = {owner for take in takes for owner in take.all_players}
    objects = {obj for group in groups for obj in group.objects}
    return (
        any(is_blended(owner) or has_keyed_rotation_mode(owner) for owner in players | objects)
        or any(map(_plays_new_poses, takes))
        or any(take.problem.rig and not all(map(is_linear_blend, take.skins)) for take in takes)
        or any(count > 1 for count in Counter(obj for group in groups for obj in group.moved).values())
        or any(
            obj not in group.roles and played_by(obj)
            for group in groups
            if not group.plays_now
            for obj in group.objects
        )
    )


def _plays_new_poses(take: SceneTake) -> bool:
    """Whether a rig's curves go on beyond their keys in different ways, and combine as on no keyed frame."""
    raw = take.problem.prepared.raw
    if take.problem.rig is None:
        return False
    moving = np.flatnonzero(np.ptp(raw.values, axis=1))
    cycles = {(raw.curves[row].cycle, raw.curves[row].extent) for row in moving}
    return (len(cycles) > 1 and any(cycle for cycle, _ in cycles)) or any(
        take.sources[row].curve.extrapolation == "LINEAR" for row in moving
    )


def misplaces_points(
    take: SceneTake, promises: dict[Object, Promise], shown: Snapshot, times: np.ndarray
) -> bool:
    """Whether the model and the scene disagree on where the take's old keys put its points.

    Whatever the model leaves out shows here at full size, and not only as a change in a small error.
    """
    rig, raw, (scale, offset) = take.problem.rig, take.problem.prepared.raw, take.time_map
    action_times = (times - offset) / scale
    samples = raw.times.searchsorted(action_times - SAME_FRAME).clip(max=len(raw.times) - 1)
    sampled = np.abs(raw.times[samples] - action_times) <= SAME_FRAME
    if rig is None or not rig.nodes or not sampled.any():
        return False
    worlds = Playback(raw, rig).evaluate(raw.original_values[:, samples[sampled]], samples[sampled])
    nodes = {node.place: index for index, node in enumerate(rig.nodes)}
    for promise in filter(None, map(promises.get, take.objects)):
        probe = promise.probe
        if isinstance(probe, PointsProbe) and all(place in nodes for place in probe.places):
            maps = worlds[[nodes[place] for place in probe.places]]
            points = np.einsum("prcf,pc->fpr", maps[:, :, :3], probe.local_points())
            points += maps[:, :, 3].transpose(2, 0, 1)
            if promise.differences(shown[probe][sampled], points).max() > LARGEST_GAP * promise.bound:
                return True
    return False
