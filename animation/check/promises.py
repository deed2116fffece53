"""What a run promises about the scene: a bound for each thing that Blender shows.

The promises come from the run's metrics. Where their model of the scene cannot be trusted, the last check
plays more frames. Its verdict never depends on the model.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import compress
from typing import Any, cast

import bpy
import numpy as np
from bpy.types import Object, Scene

from ...core.base.progress import Work
from ...core.base.report import ANGLE, DISTANCE, PIXELS, VALUE, Contact, Cycle, Quantity
from ...core.base.rotations import to_quaternions, turns_between
from ...core.base.take import OTHER, ChannelPath, Property
from ...core.metrics.base import Metric
from ...core.metrics.indirect import DrivenMetric, ScreenMetric, picture_changes
from ...core.metrics.local import PropertyMetric, ValueMetric
from ...core.metrics.world import WorldMetric
from ...core.rig.model import FOCUS, Camera
from ...core.rig.playback import Playback
from ..curves.paths import is_discrete
from ..curves.transaction import playing
from ..curves.users import SAME_FRAME, is_blended, played_by
from ..rig import evaluation
from ..rig.evaluation import MeshProbe, PointsProbe, Probe, PropertyProbe, Snapshot, take_snapshot
from ..rig.reading import SceneTake
from ..rig.relations import can_move, has_armature_modifier, has_keyed_rotation_mode, with_sources
from ..rig.skins import is_linear_blend

# Two evaluations in float32 can differ by this share of their values. Empirical, on long chains of bones.
ROUNDING = 2e-6
# A model that places a point further than this many bounds from where the scene has it is wrong.
LARGEST_GAP = 0.5
# A loop is checked at these shares of its cycle, to this share of the rig's size.
LOOP_PHASES, LOOP_SHARE = np.array([0.01, 0.3, 0.65, 0.99]), 1e-3
# Of the contacts of a take, this many of the longest are checked.
CHECKED_CONTACTS = 6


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
        return changes_between(before, after, self.rotation_mode).reshape(len(before), -1).T / self.unit


class MeshPromise(Promise):
    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        change = after - before
        largest = np.sqrt(np.fmax.reduce(np.einsum("fvk,fvk->fv", change, change), axis=1, initial=0))
        rounding = ROUNDING * np.fmax.reduce(np.abs(before[:, ::16]), None, initial=1)
        return np.maximum(largest - rounding, 0)[None]


@dataclass(eq=False, kw_only=True)
class PicturePromise(Promise):
    camera: Camera
    times: np.ndarray  # of the camera's samples, in the scene

    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        order = np.argsort(self.times)
        near = np.interp(before[:, -1], self.times[order], self.camera.near[order])
        camera = replace(self.camera, node=0, near=near)
        old, new = (camera.view(shown.T[:12].reshape(1, 3, 4, -1)) for shown in (before, after))
        states = [before.T[12:-1], after.T[12:-1]]
        focuses = [state[FOCUS] for state in states]
        changes = picture_changes(camera, (old, new), states, focuses, np.arange(len(near)))
        rounding = ROUNDING * camera.fitted_pixels * np.abs(old).max(axis=(0, 1)) / np.minimum(near, 1)
        return np.maximum(np.linalg.norm(changes, axis=1).max(axis=0) - rounding, 0)[None]


def changes_between(before: np.ndarray, after: np.ndarray, rotation_mode: str = "") -> np.ndarray:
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
            merged = found.setdefault((promise.probe, promise.quantity), promise)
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
    if bounds := [metric.bound for take in takes for metric in take.world_metrics]:
        loose = {obj for take in takes if not take.world_metrics for obj in take.objects}
        judged = [take for take in takes if take.world_metrics or not take.objects]
        judged.sort(key=lambda take: not take.objects)
        covered = {promise.probe.owner for promise in promises if isinstance(promise.probe, PointsProbe)}
        for obj in (obj for obj in scene.objects if obj not in covered and can_move(obj)):
            if not has_armature_modifier(obj) and not (loose and loose.intersection(with_sources([obj]))):
                probe = PointsProbe(obj)
                promises.append(Promise(probe, probe.places, DISTANCE, max(bounds), list(judged)))
    return promises


def _points_stay(take: SceneTake, metric: Metric) -> Iterator[Promise]:
    rig: Any = take.problem.rig
    bounds = {place.owner: metric.bound_of(part) for part, place in enumerate(metric.parts)}
    bones = [node for node in rig.nodes if node.is_body_bone]
    for obj in (obj for obj in (take.group.moved if take.group else ()) if obj.name in bounds):
        lengths = {node.place.bone: node.points[1, 1] for node in bones if node.place.owner == obj.name}
        points = PointsProbe(obj, lengths)
        yield Promise(points, points.places, metric.quantity, bounds[obj.name])
    for obj in take.skins:
        yield MeshPromise(MeshProbe(obj), [ChannelPath(obj.name)], metric.quantity, metric.bound)


def _picture_stays(take: SceneTake, metric: Any) -> Iterator[Promise]:
    probe = evaluation.CameraProbe(next(obj for obj in take.objects if obj.name == metric.parts[0].owner))
    times = take.in_scene(take.problem.prepared.take.times)
    yield PicturePromise(probe, metric.parts, PIXELS, metric.bound, camera=metric.camera, times=times)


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
            read_as = mode
            if mode and changes_mode(probe.owner):
                probe, read_as = evaluation.OrientationProbe(**vars(probe)), "QUATERNION"
            yield Promise(probe, [prop.place], metric.quantity, metric.bound_of(part), [], read_as)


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
    owners = [owner for channels, owner in take.players if channels == source.channels]
    probes = (PropertyProbe(owner, source.curve.data_path, indices) for owner in owners)
    return filter(PropertyProbe.is_readable, probes)


def is_beyond_model(takes: list[SceneTake]) -> bool:
    """Whether the scene is known to combine curves in a way that the fit did not measure."""
    groups = [take.group for take in takes if take.group]
    players = {owner for take in takes for owner in take.all_players}
    objects = {obj for group in groups for obj in group.objects}
    moved = [obj for group in groups for obj in group.moved]
    # The model of a strip has the objects around it standing still.
    frozen = [obj for group in groups if not group.plays_now for obj in group.objects - group.roles.keys()]
    return (
        any(is_blended(owner) or has_keyed_rotation_mode(owner) for owner in players | objects)
        or any(map(_plays_new_poses, takes))
        or any(take.problem.rig and not all(map(is_linear_blend, take.skins)) for take in takes)
        or len(set(moved)) < len(moved)
        or any(map(played_by, frozen))
    )


def _plays_new_poses(take: SceneTake) -> bool:
    """Whether a rig's curves go on beyond their keys in different ways, and combine as on no keyed frame."""
    raw = take.problem.prepared.raw
    if take.problem.rig is None:
        return False
    moving = np.flatnonzero(np.ptp(raw.values, axis=1))
    cycles = {(raw.curves[row].cycle, raw.curves[row].extent) for row in moving}
    is_linear = any(take.sources[row].curve.extrapolation == "LINEAR" for row in moving)
    return is_linear or (len(cycles) > 1 and any(cycle for cycle, _ in cycles))


def misplaces_points(take: SceneTake, points: dict[Any, Promise], shown: Snapshot, times: np.ndarray) -> bool:
    """Whether the model and the scene disagree on where the take's old keys put its points.

    Whatever the model leaves out shows here at full size, and not only as a change in a small error.
    """
    rig, raw, action_times = take.problem.rig, take.problem.prepared.raw, take.in_action(times)
    samples = raw.times.searchsorted(action_times - SAME_FRAME).clip(max=len(raw.times) - 1)
    sampled = np.abs(raw.times[samples] - action_times) <= SAME_FRAME
    if rig is None or not rig.nodes or not sampled.any():
        return False
    worlds = Playback(raw, rig).evaluate(raw.original_values[:, samples[sampled]], samples[sampled])
    nodes = {node.place: index for index, node in enumerate(rig.nodes)}
    for promise in filter(None, map(points.get, take.objects)):
        probe = promise.probe
        if isinstance(probe, PointsProbe) and all(place in nodes for place in probe.places):
            maps = worlds[[nodes[place] for place in probe.places]]
            placed = np.einsum("prcf,pc->fpr", maps, probe.points)
            if promise.differences(shown[probe][sampled], placed).max() > LARGEST_GAP * promise.bound:
                return True
    return False


def unrepeated_places(scene: Scene, objects: list[Object], cycle: Cycle, size: float) -> Work[list[str]]:
    """From any frame to the same frame of the next cycle, each bone and object moves by one fixed vector."""
    # Only deforming bones count, as a helper may stretch from the origin to the travelling body.
    bodies = {obj: [at.bone for at in obj.pose.bones if at.bone.use_deform] for obj in objects if obj.pose}
    probes = [PointsProbe(obj, {bone.name: bone.length for bone in bodies.get(obj, ())}) for obj in objects]
    times = cycle.start + (cycle.end - cycle.start) * (np.arange(3)[:, None] + LOOP_PHASES)
    with playing(objects):
        snapshot = yield from take_snapshot(scene, probes, times.ravel())
    names: list[str] = []
    for probe in probes:
        places = list(dict.fromkeys(probe.places))
        shifts = np.diff(snapshot[probe].reshape(*times.shape, -1, len(places), 3), axis=0)
        allowed = LOOP_SHARE * size + ROUNDING * np.abs(snapshot[probe]).max()
        names += map(str, compress(places, np.ptp(shifts, axis=(0, 1, 2)).max(axis=1) > allowed))
    return names


def unplanted_contacts(take: SceneTake, contacts: list[Contact]) -> Work[list[Contact]]:
    """During a contact, an ankle goes as far in the scene as it does in the action alone."""
    probes = {obj.name: PointsProbe(obj) for obj in take.objects if obj.pose and take.all_players}
    held = [contact for contact in contacts if not contact.is_skid and contact.place.owner in probes]
    scene, broken = bpy.context.scene, []
    with playing(take.objects):
        for contact in sorted(held, key=lambda contact: contact.start - contact.end)[:CHECKED_CONTACTS]:
            probe = probes[contact.place.owner]
            snapshot = yield from take_snapshot(scene, [probe], np.array([contact.start, contact.end]))
            start, end = snapshot[probe][:, probe.places.index(contact.place)]
            if abs(np.linalg.norm(end - start) - contact.ankle_travel) > contact.allowed:
                broken.append(contact)
    return broken
