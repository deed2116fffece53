"""A Blender scene that moves exactly as glTF's nodes do, for the operators' code to work on.

It has quaternions only, and no constraints, drivers or special parenting. So its keys become
samplers by a fixed linear map, and no error is added after the fit.
"""

from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve, Object
from mathutils import Matrix
from scipy.spatial.transform import Rotation

from ...animation.keyframes import CONSTANT, LINEAR, Keyframes
from ...animation.paths import join_bone
from ...animation.versions import Channels, assign, new_channels
from ..loading import clear_file, current_scene
from .nodes import GltfNode
from .samplers import ROTATION, SCALE, TRANSLATION, WEIGHTS
from .sampling import SampledClip
from .transforms import left_product

_PROPERTIES = {TRANSLATION: "location", ROTATION: "rotation_quaternion", SCALE: "scale"}
# A value that changes by less than this share of its range between two samples is held.
HELD = 1e-5


@dataclass(frozen=True, eq=False)
class MirrorChannel:
    """The F-curves behind one channel, whose values are `curves @ matrix.T + offset`."""

    curves: list[FCurve]
    matrix: np.ndarray
    offset: np.ndarray


class Mirror:
    """Replaces the current Blender file."""

    def __init__(self, nodes: list[GltfNode], take: SampledClip, markers: list[int]) -> None:
        clear_file()
        self.tracks: dict[tuple[GltfNode, str], MirrorChannel] = {}
        self.shape_actions: list[str] = []
        self.transform_actions: list[str] = []
        self._take = take
        self._objects: dict[GltfNode, Any] = {}
        self._channels: dict[Any, Channels] = {}
        for frame in markers:
            current_scene().timeline_markers.new("", frame=frame)
        # Named objects go first, so that no other takes their name.
        for node in sorted(nodes, key=lambda node: node.place is None):
            if node.type != "BONE":
                self._objects[node] = _new_object(node)
        for node in nodes:
            self._attach(node, nodes)
        for node in nodes:
            for path, values in take.poses[node].items():
                self._animate(node, path, values)
        current_scene().view_layers[0].update()

    def _attach(self, node: GltfNode, nodes: list[GltfNode]) -> None:
        parent = self._objects[node.parent] if node.parent else None
        if node.type == "BONE":
            self._objects[node] = parent
            return
        obj = self._objects[node]
        obj.parent = parent
        if node.parent and node.parent.place and node.parent.place.bone:
            obj.parent_type, obj.parent_bone = "BONE", node.parent.place.bone
            # Blender hangs it from the bone's tail.
            obj.matrix_parent_inverse = Matrix.Translation((0, -node.parent.bone_length, 0))
        if node.skinned:
            obj.modifiers.new("Skin", "ARMATURE")  # its bounding box is then not measured
        if node.type == "ARMATURE":
            _add_bones(
                obj, [peer for peer in nodes if peer.place and peer.place.owner == obj.name and peer != node]
            )

    def _animate(self, node: GltfNode, path: str, values: np.ndarray) -> None:
        obj, bone = self._objects[node], node.place.bone if node.place else ""
        matrix, offset = _to_gltf(obj, bone, path, values.shape[1])
        local = np.linalg.solve(matrix, (values - offset).T).T
        if path == WEIGHTS:
            if len(local) > 1:
                blocks = _add_shapes(obj, node.shapes)
                addresses = [(block.path_from_id("value"), 0) for block in blocks]
                self.tracks[node, path] = MirrorChannel(
                    self._key(obj.data.shape_keys, addresses, local), matrix, offset
                )
            return
        holder = obj.pose.bones[bone] if bone else obj
        holder.rotation_mode = "QUATERNION"
        setattr(holder, _PROPERTIES[path], local[0])
        if len(local) > 1:
            addresses = [(join_bone(bone, _PROPERTIES[path]), index) for index in range(local.shape[1])]
            self.tracks[node, path] = MirrorChannel(self._key(obj, addresses, local), matrix, offset)

    def _key(self, owner: Any, addresses: list[tuple[str, int]], values: np.ndarray) -> list[FCurve]:
        take = self._take
        if owner not in self._channels:
            is_object = isinstance(owner, Object)
            name = owner.name if is_object else f"{owner.user.name} Shapes"
            channels = self._channels[owner] = new_channels(name, "OBJECT" if is_object else "KEY")
            (self.transform_actions if is_object else self.shape_actions).append(channels.action.name)
            assign(owner, channels)
            if take.loops:
                channels.action.use_frame_range = channels.action.use_cyclic = True
                channels.action.frame_range = take.frames[[0, -1]].tolist()
        changes = np.abs(np.diff(values, axis=0)).max(axis=1) > HELD * np.ptp(values, axis=0).max()
        stepped = take.before_jump[:-1][changes].all()
        kept = np.concatenate([[True], changes[:-1], [True]]) if stepped else slice(None)
        curves = [self._channels[owner].ensure_curve(*address) for address in addresses]
        for curve, column in zip(curves, values.T, strict=True):
            keys = Keyframes.through(take.frames[kept], column[kept], CONSTANT if stepped else LINEAR)
            keys.write_to(curve)
        return curves


def _new_object(node: GltfNode) -> Object:
    name = node.place.owner if node.place else "GltfNode"
    data: Any = None
    if node.type == "ARMATURE":
        data = bpy.data.armatures.new(name)
    elif node.type == "CAMERA":
        data = bpy.data.cameras.new(name)
    elif node.corners is not None and (node.shapes or np.ptp(node.corners, axis=0).any()):
        data = bpy.data.meshes.new(name)
        data.from_pydata(node.corners.tolist(), [], [])
    obj = bpy.data.objects.new(name, data)
    current_scene().collection.objects.link(obj)
    return obj


def _add_bones(rig: Any, nodes: list[GltfNode]) -> None:
    current_scene().view_layers[0].objects.active = rig
    bpy.ops.object.mode_set(mode="EDIT")
    bones: dict[GltfNode | None, Any] = {}
    for node in nodes:
        assert node.place and node.bone_matrix is not None
        bone = bones[node] = rig.data.edit_bones.new(node.place.bone)
        bone.tail = (0, node.bone_length, 0)
        bone.matrix, bone.parent = Matrix(node.bone_matrix.tolist()), bones.get(node.parent)
    bpy.ops.object.mode_set(mode="OBJECT")


def _add_shapes(obj: Object, names: tuple[str, ...]) -> list[Any]:
    obj.shape_key_add(name="KeySpline Basis")
    return [obj.shape_key_add(name=name) for name in names]


def _to_gltf(obj: Any, bone: str, path: str, width: int) -> tuple[np.ndarray, np.ndarray]:
    """A bone's keys start from its rest position, and a joint's from its parent."""
    rest = np.eye(4)
    if bone:
        data = obj.data.bones[bone]
        rest = np.linalg.solve(
            np.array(data.parent.matrix_local) if data.parent else rest, np.array(data.matrix_local)
        )
    if path == TRANSLATION:
        return rest[:3, :3], rest[:3, 3]
    if path == ROTATION:
        return left_product(Rotation.from_matrix(rest[:3, :3]).as_quat()), np.zeros(4)
    return np.eye(width), np.zeros(width)
