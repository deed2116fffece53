"""Play a clip in Blender, with its constraints and drivers, and note what each node does."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast

import bpy
import numpy as np
from scipy.spatial.transform import Rotation

from ...animation.curves.paths import TRANSFORMS, resolve, split_bone
from ...animation.curves.transaction import go_to, playing
from ...animation.curves.users import active_channels, played_by
from ...animation.curves.versions import assign
from ...animation.rig.evaluation import sample_poses
from ...core.base.progress import Work, finish, within
from ...core.base.report import Notes
from ...core.base.take import ChannelPath
from ..errors import FileError
from ..gltf.samplers import LINEAR, ROTATION, SCALE, STEP, TRANSLATION, WEIGHTS, Sampler
from ..gltf.skeleton import pose_matrices
from ..skeleton import Z_UP
from .clips import SceneClip
from .loading import current_scene, frame_rate

# Values (samples or 1, components) for each of a node's paths.
Pose = dict[str, np.ndarray]

Y_UP = Z_UP.T  # from Blender's axes to those of the files
# An axis shorter than this is scaled to nothing, and has no direction.
VANISHED = 1e-9
# What float32 matrices leave on a value that does not change, as a share of its size.
NOISE = {TRANSLATION: 1e-6, ROTATION: 2e-6, SCALE: 1e-5, WEIGHTS: 1e-7}
# Axes that differ from Blender's by more than this share of their length are sheared there.
SHEAR = 1e-4


def relative_pose(parents: np.ndarray, worlds: np.ndarray, rest: Pose) -> Pose:
    """What puts a node at `worlds`, but for shear. Its rotations never change sign between samples."""
    parents = np.broadcast_to(parents, worlds.shape)
    visible = np.linalg.norm(parents[:, :3, :3], axis=1).min(axis=1) > VANISHED
    if visible.all():
        local = np.linalg.solve(parents, worlds)
    elif visible.any():
        local = np.linalg.solve(parents[_nearest(visible)], worlds[_nearest(visible)])
    else:
        local = np.broadcast_to(pose_matrices(rest), worlds.shape)
    axes = local[:, :3, :3]
    scale = np.linalg.norm(axes, axis=1)
    # A mirror goes on the axes that are negative at rest, or on X.
    signs = np.where(rest[SCALE][0] < 0, -1.0, 1.0)
    scale = scale * signs
    scale[np.linalg.det(axes) * signs.prod() < 0, 0] *= -1
    directions = axes / np.where(np.abs(scale) > VANISHED, scale, np.inf)[:, None, :]
    oriented = directions.any(axis=(1, 2))
    rotations = np.broadcast_to(rest[ROTATION], (len(axes), 4))
    if oriented.any():
        rotations = Rotation.from_matrix(_orthonormal(directions[_nearest(oriented)])).as_quat()
    previous = np.concatenate([rest[ROTATION], rotations[:-1]])
    flips = np.cumprod(np.where((rotations * previous).sum(axis=1) < 0, -1, 1))
    return {TRANSLATION: local[:, :3, 3], ROTATION: rotations * flips[:, None], SCALE: scale}


def _nearest(valid: np.ndarray) -> np.ndarray:
    """For each sample, itself if it is valid, or else the next valid one, or the last."""
    indices = np.flatnonzero(valid)
    return indices[np.minimum(np.searchsorted(indices, np.arange(len(valid))), len(indices) - 1)]


def _orthonormal(matrices: np.ndarray) -> np.ndarray:
    left, _, right = np.linalg.svd(matrices)
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    return left @ right


@dataclass(frozen=True, eq=False)
class SceneNode:
    """A node of an exported file, with the object or bone that it stands for."""

    index: int  # in the file
    rest: Pose
    axes: np.ndarray  # its world matrix is Y_UP @ Blender's @ axes
    skinned: bool  # its joints move it, and its own transform is left alone
    shapes: tuple[str, ...]  # the shape key behind each weight
    parent: "SceneNode | None" = None
    place: ChannelPath | None = None  # None for what the exporter made up, such as instances

    @property
    def movable(self) -> bool:
        return self.place is not None and not self.skinned


@dataclass(frozen=True, eq=False)
class SampledClip:
    """A path that never changes has one sample, which is the node's own `rest` if it equals that."""

    seconds: np.ndarray  # from zero
    before_jump: np.ndarray
    poses: dict[SceneNode, Pose]
    posed: list[tuple[SceneNode, str]]  # the paths that are not at rest
    owned: list[SceneNode]  # those of the objects that its curves belong to


def dense_clips(clips: list[SceneClip], nodes: list[SceneNode], notes: Notes) -> Work[dict[str, list]]:
    """The nodes and samplers of each clip, by its name. Time starts at zero in each."""
    takes = {}
    for number, clip in enumerate(clips):
        take = yield from within(_sample(clip, nodes, notes), number / len(clips), (number + 1) / len(clips))
        moves = any(len(take.poses[node][path]) > 1 for node, path in take.posed)
        if moves or any(node.movable for node in take.owned):
            takes[clip.name] = take
        elif not clip.whole_scene:
            notes.add("left out, because they move nothing that is in the file", f'"{clip.name}"')
    animated = {target for take in takes.values() for target in take.posed}
    return {name: list(_channels(take, animated)) for name, take in takes.items()}


def _channels(take: SampledClip, animated: set[tuple[SceneNode, str]]) -> Iterator[tuple[int, Sampler]]:
    # Players leave alone what a clip does not mention, so it resets what its object's other clips move.
    reset = [(node, path) for node in take.owned for path in node.rest if (node, path) in animated]
    targets = list(dict.fromkeys(take.posed + reset))
    for node, path in targets or [(node, TRANSLATION) for node in take.owned if node.movable][:1]:
        values = take.poses[node][path]
        times = np.unique(take.seconds[[0, -1]]) if len(values) == 1 else take.seconds
        values = np.broadcast_to(values, (len(times), values.shape[1]))
        changes = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))
        mode = STEP if len(changes) and take.before_jump[changes].all() else LINEAR
        yield node.index, Sampler(path, mode, times, values)


def stop_playing() -> None:
    """Leave everything as it is now, but put keyed bones at rest, since another clip may not key them."""
    for owner in [*bpy.data.objects, *bpy.data.shape_keys]:
        if not (data := owner.animation_data):
            continue
        data.use_tweak_mode = False
        audible = data.use_nla and any(not track.mute for track in data.nla_tracks)
        for channels in played_by(owner) if audible else filter(None, [active_channels(owner)]):
            for bone, name in {split_bone(curve.data_path) for curve in channels.curves()}:
                if bone and name in TRANSFORMS and owner.pose and bone in owner.pose.bones:
                    setattr(owner.pose.bones[bone], name, TRANSFORMS[name][1])
        data.use_nla, data.action_influence, data.action_blend_type = False, 1, "REPLACE"
        data.action_extrapolation = "HOLD"
        assign(owner, None)


def _sample(clip: SceneClip, nodes: list[SceneNode], notes: Notes) -> Work[SampledClip]:
    frames, before_jump = clip.frames()
    objects = {node: current_scene().objects[node.place.owner] for node in nodes if node.place}
    parts = {node: (obj, node.place.bone) for node, obj in objects.items() if node.place and node.movable}
    weights = {node: np.empty((len(frames), len(node.shapes))) for node in objects if node.shapes}

    def note_weights(sample: int) -> None:
        for node, values in weights.items():
            values[sample] = [objects[node].data.shape_keys.key_blocks[name].value for name in node.shapes]

    with _assigned(clip):
        matrices = yield from sample_poses(current_scene(), list(parts.values()), frames, note_weights)
    poses: dict[SceneNode, Pose] = {}
    worlds: dict[SceneNode, np.ndarray] = {}
    for node in nodes:
        parents = worlds[node.parent] if node.parent else np.broadcast_to(np.eye(4), (len(frames), 4, 4))
        poses[node] = dict(node.rest)
        if node in weights:
            poses[node][WEIGHTS] = _settled(weights[node], node.rest[WEIGHTS], NOISE[WEIGHTS])
        if node not in parts:
            worlds[node] = parents @ pose_matrices(node.rest)
            continue
        true = Y_UP @ matrices.pop(parts[node]) @ node.axes
        if not np.isfinite(true).all():
            raise FileError(f'in "{clip.name}", {node.place} has a transform that is not a finite number')
        parent_scale = max(np.linalg.norm(parents[:, :3, :3], axis=1).max(), VANISHED)
        for path, values in relative_pose(parents, true, node.rest).items():
            size = np.abs(true[:, :3, 3] / parent_scale if path == TRANSLATION else values).max()
            poses[node][path] = _settled(values, node.rest[path], NOISE[path] * size)
        axes = (parents @ pose_matrices(poses[node]))[:, :3, :3]
        if np.abs(axes - true[:, :3, :3]).max() > SHEAR * np.abs(axes).max():
            notes.add("files hold no shear, so these keep their place but not their shape", str(node.place))
            true[:, :3, :3] = axes
        worlds[node] = true
    owned = [
        n for n, obj in objects.items() if {obj, getattr(obj.data, "shape_keys", None)} & set(clip.roles)
    ]
    posed = [(node, at) for node in nodes for at in node.rest if poses[node][at] is not node.rest[at]]
    return SampledClip((frames - frames[0]) / frame_rate(), before_jump, poses, posed, owned)


def _settled(values: np.ndarray, rest: np.ndarray, noise: float) -> np.ndarray:
    if np.abs(values - rest).max() <= noise:
        return rest
    middle = values[len(values) // 2][None]
    return middle if np.abs(values - middle).max() <= noise else values


@contextmanager
def _assigned(clip: SceneClip) -> Iterator[None]:
    """Afterwards the keyed properties are as before, so that no clip leaks into the next."""
    roles = {} if clip.whole_scene else clip.roles
    before: list[tuple[Any, str, Any]] = []
    for owner, channels in roles.items():
        for path in {curve.data_path for curve in channels.curves()}:
            value = resolve(owner, path)
            if value is not None:
                is_array = hasattr(value, "__len__") and not isinstance(value, str)
                before.append((owner, path, tuple(value) if is_array else value))
        assign(owner, channels)
    # The glTF importer hides the shapes of its bones in this collection.
    hidden = getattr(bpy.data.collections.get("glTF_not_exported"), "objects", {})
    shown = [obj for obj in current_scene().objects if obj.name not in hidden]
    with playing(current_scene(), shown, simulate=True):
        yield
    for owner in roles:
        assign(owner, None)
    for owner, path, value in before:
        _set(owner, path, value)


def _set(owner: Any, path: str, value: Any) -> None:
    custom = path.endswith('"]')
    holder_path, _, name = path.removesuffix('"]').rpartition('["' if custom else ".")
    holder = owner.path_resolve(holder_path) if holder_path else owner
    if custom:
        holder[bpy.utils.unescape_identifier(name)] = value
    elif hasattr(holder, name):
        setattr(holder, name, value)


class ScenePlayer:
    """A clip as Blender plays it, for `checking.Player`."""

    plays_between = True

    def __init__(self, clip: SceneClip) -> None:
        (self._first, last), self._clip, self.rate = clip.frame_range(), clip, frame_rate()
        self.duration = (last - self._first) / self.rate

    def joints(self, seconds: np.ndarray) -> list[tuple[ChannelPath, np.ndarray]]:
        scene = current_scene()
        # Exporters move the origin of a collection's instance.
        objects = [obj for obj in scene.objects if not obj.instance_collection]
        parts = [(obj, bone.name) for obj in objects if obj.pose for bone in obj.pose.bones]
        parts += [(obj, "") for obj in objects]
        with _assigned(self._clip):
            worlds = finish(sample_poses(scene, parts, self._first + seconds * self.rate))
        return [(ChannelPath(obj.name, bone), world[:, :3, 3].T) for (obj, bone), world in worlds.items()]

    def vertices(self, second: float) -> list[tuple[ChannelPath, np.ndarray]]:
        found = []
        with _assigned(self._clip):
            go_to(current_scene(), self._first + second * self.rate)
            for instance in bpy.context.evaluated_depsgraph_get().object_instances:
                obj, world = cast(Any, instance.object), np.array(instance.matrix_world)
                if obj.type in ("MESH", "META") and (mesh := obj.to_mesh()) and len(mesh.vertices):
                    mesh.vertices.foreach_get("co", positions := np.empty(3 * len(mesh.vertices), np.float32))
                    placed = positions.reshape(-1, 3) @ world[:3, :3].T + world[:3, 3]
                    found.append((ChannelPath(obj.name), placed))
                    obj.to_mesh_clear()
        return found
