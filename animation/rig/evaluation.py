"""Let Blender play the scene, or copies of objects with other values, and record what it shows."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, Protocol

import bpy
import numpy as np
from bpy.types import ID, FCurve, Object, Scene

from ...core.base.progress import Work, finish
from ...core.base.rotations import to_quaternions
from ...core.base.take import ChannelPath
from ..curves import paths
from ..curves.keyframes import LINEAR, Keyframes, is_muted
from ..curves.sources import Source
from ..curves.transaction import Transaction, at_first_frame, go_to, keep_enabled, playing, temporary_changes
from ..curves.users import all_drivers, driver_targets, strips_show_through
from ..curves.versions import Channels, assign, new_channels
from . import relations
from .cameras import shown_state
from .relations import DependencyGroup, Part, constraints_of, drivers_of, part_index, pointers_of
from .skins import positions_of, transformed

NAME = "KeySpline Evaluation Copy"


@dataclass(frozen=True)
class PropertyProbe:
    """Some components of a property, after drivers and the NLA stack."""

    owner: ID
    path: str
    indices: tuple[int, ...]

    def read(self) -> Any:
        value: Any = self.owner.path_resolve(self.path)
        if not hasattr(value, "__len__"):
            return (value,)
        return tuple(map(value[:].__getitem__, self.indices))

    def is_readable(self) -> bool:
        try:
            values = self.read()
        except (ValueError, IndexError, KeyError, TypeError):
            return False
        return len(values) == len(self.indices) and all(isinstance(value, int | float) for value in values)


class OrientationProbe(PropertyProbe):
    """A rotation as a quaternion, in whichever rotation mode its object or bone has on the frame."""

    def read(self) -> Any:
        mode = self.owner.path_resolve(paths.mode_path(self.path))
        name = paths.join_bone(paths.split_bone(self.path)[0], paths.rotation_name(mode))
        return to_quaternions(mode, np.array(self.owner.path_resolve(name))[:, None])[:, 0]


@dataclass(frozen=True)
class MatrixProbe:
    """In the world: the matrix of an object, and then those of its bones."""

    owner: Object
    scene: Scene | None = None  # if it is not the one that is showing, whose objects alone get the results

    def read(self) -> np.ndarray:
        obj = self.owner.evaluated_get(self.scene.view_layers[0].depsgraph) if self.scene else self.owner
        if not obj.pose:
            return np.array([obj.matrix_world])
        # foreach_get gives each matrix transposed, so one product covers all the bones.
        columns = np.empty((1 + len(obj.pose.bones), 4, 4), np.float32)
        columns[0] = np.eye(4)
        obj.pose.bones.foreach_get("matrix", columns[1:].ravel())
        return (columns.reshape(-1, 4) @ np.array(obj.matrix_world).T).reshape(-1, 4, 4).swapaxes(1, 2)


@dataclass(unsafe_hash=True)
class PointsProbe:
    """In the world: the ends of an armature's bones, or the origin and bounding box of another object."""

    owner: Object
    # The bones that count, with how far along each its tail is.
    lengths: dict[str, float] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        obj = self.owner
        points = [("", corner[:]) for corner in ((0, 0, 0), *obj.bound_box)]
        if obj.pose and obj.pose.bones:
            lengths = self.lengths or relations.bone_lengths(obj)
            points = [(name, (0, end * length, 0)) for end in (0, 1) for name, length in lengths.items()]
        self.points = np.array([(*point, 1.0) for _, point in points])  # each in the space of its place
        self.places = [ChannelPath(obj.name, name) for name, _ in points]
        self._parts = [part_index(obj, name) for name, _ in points]

    def read(self) -> np.ndarray:
        return np.einsum("pkc,pc->pk", MatrixProbe(self.owner).read()[self._parts, :3], self.points)


@dataclass(unsafe_hash=True)
class MeshProbe:
    """In the world: every vertex of a mesh, as its modifiers deform it."""

    owner: Object
    count: int = field(default=0, compare=False)  # of its vertices, when they were first read

    def read(self) -> np.ndarray:
        positions = positions_of(self.owner.evaluated_get(bpy.context.evaluated_depsgraph_get()).data)
        self.count = self.count or len(positions) or 1
        if len(positions) != self.count:  # an animated modifier has rebuilt it
            return np.full((self.count, 3), np.nan, np.float32)
        return transformed(positions, np.array(self.owner.matrix_world, np.float32))


@dataclass(frozen=True)
class CameraProbe:
    """A camera's matrix (12), its settings (7) and the frame."""

    owner: Object

    def read(self) -> np.ndarray:
        matrix = np.array(self.owner.matrix_world)[:3].ravel()
        return np.r_[matrix, shown_state(self.owner), bpy.context.scene.frame_current_final]


class Probe(Protocol):
    @property
    def owner(self) -> ID: ...

    def read(self) -> Any:
        """What shows on the current frame."""


Snapshot = dict[Probe, np.ndarray]  # the times are on the first axis


def take_snapshot(scene: Scene, probes: Sequence[Probe], times: np.ndarray) -> Work[Snapshot]:
    """The scene is left on the last of the times."""
    rows: list[list[Any]] = [[] for _ in probes]
    for number, time in enumerate(times.tolist()):
        go_to(scene, time)
        for row, probe in zip(rows, probes, strict=True):
            row.append(probe.read())
        yield number / len(times)
    kinds = [np.float32 if isinstance(probe, MeshProbe) else np.float64 for probe in probes]
    return dict(zip(probes, map(np.array, rows, kinds), strict=True))


def play_properties(obj: Object, probes: list[PropertyProbe], times: np.ndarray) -> dict[Any, np.ndarray]:
    """What those that can be read show at some scene times."""
    with playing([obj]):
        return finish(take_snapshot(bpy.context.scene, [at for at in probes if at.is_readable()], times))


def sample_poses(scene: Scene, parts: list[Part], times: np.ndarray, *more: Probe) -> Work[dict]:
    """Each part's world matrices (times, 4, 4), and what `more` probes read meanwhile."""
    hidden = None if scene == bpy.context.scene else scene
    probes = {obj: MatrixProbe(obj, hidden) for obj in dict.fromkeys(obj for obj, _ in parts)}
    # Rigid bodies are simulated in order, from the start of their cache.
    if scene.rigidbody_world and scene.rigidbody_world.collection:
        for frame in range(scene.rigidbody_world.point_cache.frame_start, int(times[0])):
            scene.frame_set(frame)
    shown = yield from take_snapshot(scene, [*probes.values(), *more], times)
    poses = {(obj, bone): shown[probes[obj]][:, part_index(obj, bone)] for obj, bone in parts}
    return poses | {probe: shown[probe] for probe in more}


def evaluate_copies(
    group: DependencyGroup,
    sources: list[Source],
    parts: list[Part],
    drivers: list[FCurve],
    values: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """World matrices (parts, times, 4, 4) while each source's curve has its row of `values`.

    After the parts comes one matrix for each of the drivers, whose X is the driver's value.
    """
    with temporary_changes() as changes:
        # An unkeyed channel of a copy keeps the value that it had, which another strip may have set.
        with nullcontext() if all(map(relations.plays_alone, group.roles)) else at_first_frame():
            copies = _copy_objects(group.objects, changes)
        carriers = [_carrier_of(driver, copies, changes) for driver in drivers]
        scene = _scene_for([*copies.values(), *carriers], changes)
        for channels in group.channels:
            scratch = new_channels(NAME)
            changes.own(scratch.action)
            for source, row in zip(sources, values, strict=True):
                if source.channels == channels and not is_muted(source.curve):
                    curve = scratch.ensure_curve(source.curve.data_path, source.curve.array_index)
                    keyed = slice(1 if (row == row[0]).all() else None)
                    keys = Keyframes.through(times[keyed], row[keyed], LINEAR)
                    keys.write_to(curve, ["co", "interpolation"])
            for obj in (obj for obj, role in group.roles.items() if role == channels):
                _play_alone(copies[obj], scratch, with_strips=strips_show_through(obj, channels))
        copied = [(copies[obj], bone) for obj, bone in parts] + [(carrier, "") for carrier in carriers]
        return np.array(list(finish(sample_poses(scene, copied, times)).values()))


def sample_action(rig: Object, channels: Channels, times: np.ndarray) -> dict[str, np.ndarray]:
    """By bone, the world matrices (times, 4, 4) on a copy of an armature that plays one action alone."""
    with temporary_changes() as changes:
        copies = _copy_objects(relations.with_sources([rig]), changes)
        scene = _scene_for(list(copies.values()), changes)
        _play_alone(copies[rig], channels, with_strips=False)
        sampled = finish(sample_poses(scene, relations.parts_of(copies[rig]), times))
        return {bone: matrices for (_, bone), matrices in sampled.items()}


def _play_alone(copy: Any, channels: Channels, *, with_strips: bool) -> None:
    data = copy.animation_data_create()
    data.use_tweak_mode, data.use_nla = False, with_strips
    data.action_influence, data.action_blend_type = 1, "REPLACE"
    assign(copy, channels)


def _carrier_of(driver: FCurve, copies: dict[Object, Any], changes: Transaction) -> Object:
    """An empty whose X is computed as the driver's value is, from the copies."""
    carrier: Any = changes.own(bpy.data.objects.new(NAME, None))
    curve = carrier.animation_data_create().drivers.from_existing(src_driver=driver)
    curve.data_path, curve.array_index = "location", 0
    _retarget(curve, copies)
    return carrier


def _scene_for(copies: list[Object], changes: Transaction) -> Scene:
    """A scene of the copies, with the real one's frame rate, and all its properties if drivers read them."""
    real = bpy.context.scene
    variables = [found for copy in copies for curve in drivers_of(copy) for found, _ in driver_targets(curve)]
    readers = [found for found in variables if found.type == "CONTEXT_PROP" or found.targets[0].id == real]
    scene: Any = changes.own(real.copy() if readers else bpy.data.scenes.new(NAME))
    scene.render.fps, scene.render.fps_base = real.render.fps, real.render.fps_base
    scene.render.frame_map_new = scene.render.frame_map_old
    for members in (scene.collection.children, scene.collection.objects):
        for member in list(members):
            members.unlink(member)
    for view_layer in list(scene.view_layers) if readers else ():
        if view_layer.name != bpy.context.view_layer.name:
            scene.view_layers.remove(view_layer)
    if scene.rigidbody_world:
        scene.rigidbody_world.collection = scene.rigidbody_world.constraints = None
    for variable in (found for found in readers if found.type != "CONTEXT_PROP"):
        variable.targets[0].id = scene
    for copy in copies:
        keep_enabled(copy, changes)
        scene.collection.objects.link(copy)
    return scene


def _copy_objects(objects: list[Object], changes: Transaction) -> dict[Object, Any]:
    copies: dict[Object, Any] = {obj: obj.copy() for obj in objects}
    made = list(copies.values())
    changes.on_rollback(lambda: bpy.data.batch_remove(made))
    for obj, copy in copies.items():
        if obj.pose:
            # Blender poses an armature neither in Rest Position nor in Edit Mode.
            copy.data = obj.data.copy()
            made.append(copy.data)
            copy.data.pose_position = "POSE"
            for bone in copy.pose.bones if any(constraints_of(obj)) else ():
                bone.custom_shape = None
    for obj, copy in copies.items():
        if obj.parent:
            copy.parent = copies[obj.parent]
            copy.parent_type, copy.parent_bone = obj.parent_type, obj.parent_bone
            copy.matrix_parent_inverse = obj.matrix_parent_inverse
        for _, holder, attribute, _ in list(pointers_of(copy)):
            if getattr(holder, attribute) in copies:
                setattr(holder, attribute, copies[getattr(holder, attribute)])
        # A driver of the armature's data would have Blender evaluate the original too.
        for driver in all_drivers(copy.data) if obj.pose else ():
            _retarget(driver, copies)
    _straighten_bones(list(copies.values()))
    return copies


def _straighten_bones(copies: list[Any]) -> None:
    """Bendy bones are slow, and move other bones only through constraints that follow their shape."""
    followed = {
        (getattr(holder, attribute), bone)
        for copy in copies
        for _, holder, attribute, bone in pointers_of(copy)
        if getattr(holder, "use_bbone_shape", False) or hasattr(holder, "weight")
    }
    for copy in copies:
        for bone in copy.data.bones if copy.pose else ():
            if bone.bbone_segments > 1 and (copy, bone.name) not in followed:
                bone.bbone_segments = 1


def _retarget(driver: Any, copies: dict[Object, Any]) -> None:
    for _, target in driver_targets(driver):
        if target.id in copies:
            target.id = copies[target.id]
