"""What a run promises about the scene: for each thing that Blender shows, how far it may move."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, cast

import numpy as np
from bpy.types import Scene

from ..core.metrics.base import Metric
from ..core.metrics.curve import ValueMetric
from ..core.metrics.indirect import DrivenMetric
from ..core.metrics.screen import ScreenMetric, picture_changes
from ..core.metrics.transform import PropertyMetric
from ..core.metrics.units import ANGLE, DISTANCE, VALUE, Quantity
from ..core.metrics.world import WorldMetric
from ..core.rotations import to_quaternions, turns_between
from ..core.skeleton.camera import FOCUS, Camera
from ..core.take import OTHER, ChannelPath, Property
from .layers import is_blended
from .paths import is_discrete
from .relations import has_armature_modifier, has_keyed_rotation_mode, with_sources
from .scene_takes import SceneTake
from .snapshots import (
    CameraProbe,
    MeshProbe,
    OrientationProbe,
    PointsProbe,
    Probe,
    PropertyProbe,
    Snapshot,
    can_move,
)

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
    # The bound is no tolerance: it is not scaled, and it binds methods that have no tolerance too.
    is_strict: bool = False

    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """(places, times) in the quantity's unit, from what the probe read with the old and the new keys.

        A promise about something other than the change, such as a foot's slide, overrides this.
        """
        return _changes(before, after, self.rotation_mode).reshape(len(before), -1).T / self.unit


class MeshPromise(Promise):
    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        change = after - before
        largest = np.sqrt(np.fmax.reduce(np.einsum("fvk,fvk->fv", change, change), axis=1, initial=0))
        return np.maximum(largest - ROUNDING * np.fmax.reduce(np.abs(before[:, ::16]), None, initial=1), 0)[
            None
        ]


@dataclass(eq=False, kw_only=True)
class PicturePromise(Promise):
    camera: Camera
    scene_times: np.ndarray  # of the camera's samples

    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        order = np.argsort(self.scene_times)
        near = np.interp(before[:, -1], self.scene_times[order], self.camera.near[order])
        camera = replace(self.camera, node=0, near=near)
        old, new = (camera.view(shown.T[:12].reshape(1, 3, 4, -1)) for shown in (before, after))
        states = [before.T[12:-1], after.T[12:-1]]
        changes = picture_changes(
            camera, (old, new), states, [state[FOCUS] for state in states], np.arange(len(near))
        )
        rounding = ROUNDING * camera.fitted_pixels * np.abs(old).max(axis=(0, 1)) / np.minimum(near, 1)
        return np.maximum(np.linalg.norm(changes, axis=1).max(axis=0) - rounding, 0)[None]


def differences_of(promises: list[Promise], before: Snapshot, after: Snapshot) -> dict[Promise, np.ndarray]:
    """`differences` of each promise. A rig has many rotations, and they are compared in one go."""
    found: dict[Promise, np.ndarray] = {}
    for mode in {promise.rotation_mode for promise in promises} - {""}:
        alike = [promise for promise in promises if promise.rotation_mode == mode]
        old, new = (np.concatenate([shown[promise.probe] for promise in alike]) for shown in (before, after))
        found |= zip(alike, _changes(old, new, mode).reshape(len(alike), 1, -1), strict=True)
    return found | {
        promise: promise.differences(before[promise.probe], after[promise.probe])
        for promise in promises
        if promise not in found
    }


def _changes(before: np.ndarray, after: np.ndarray, rotation_mode: str) -> np.ndarray:
    """Distances or angles between vectors on the last axis, less what rounding can explain."""
    if rotation_mode:
        change = turns_between(*(to_quaternions(rotation_mode, rows.T) for rows in (before, after))).T
    else:
        change = after - before
    # What was NaN before may stay so; what turns NaN has moved without limit.
    sizes, was_finite = np.nan_to_num(np.linalg.norm(change, axis=-1), nan=np.inf), np.isfinite(before)
    sizes[~was_finite.all(axis=-1)] = 0
    largest = np.abs(before).max(axis=-1 if rotation_mode else None, initial=1, where=was_finite)
    return np.maximum(sizes - ROUNDING * largest, 0)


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
