"""Which curves play together as one animation of a file, and what each node does while Blender plays them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, cast

import bpy
import numpy as np
from bpy.types import ID, FCurve, Key, Object
from scipy.spatial.transform import Rotation

from ...animation.curves.keyframes import CONSTANT, Keyframes
from ...animation.curves.originals import every_channels
from ...animation.curves.paths import TRANSFORMS, holder_at, resolve, split_bone, transform_name
from ...animation.curves.transaction import go_to, playing
from ...animation.curves.users import Users, active_channels, every_id, played_by
from ...animation.curves.versions import Channels, assign, channels_of
from ...animation.rig.evaluation import PropertyProbe, sample_poses
from ...animation.rig.relations import find_dependency_groups
from ...animation.rig.skins import positions_of, transformed
from ...core.base.progress import Work, finish, within
from ...core.base.report import Notes
from ...core.base.rotations import continuous, from_scipy
from ...core.base.take import ChannelPath
from ..clips import ON_FRAME, with_whole_frames
from ..gltf.samplers import LINEAR, ROTATION, SCALE, STEP, TRANSLATION, WEIGHTS, Sampler
from ..gltf.skeleton import pose_matrices
from ..safety import FileError
from ..skeleton import Z_UP
from .loading import FBX_TAKE, frame_rate

# A jump is sampled this many frames before it too, so that it stays a jump.
BEFORE_STEP = 1 / 32
# Values (samples or 1, components) for each of a node's paths.
Pose = dict[str, np.ndarray]

Y_UP = Z_UP.T  # from Blender's axes to those of the files
# An axis shorter than this is scaled to nothing, and has no direction.
VANISHED = 1e-9
# What float32 matrices leave on a value that does not change, as a share of its size.
NOISE = {TRANSLATION: 1e-6, ROTATION: 2e-6, SCALE: 1e-5, WEIGHTS: 1e-7}
# Axes that differ from Blender's by more than this share of their length are sheared there.
SHEAR = 1e-4


@dataclass(frozen=True, eq=False)
class SceneClip:
    name: str
    roles: dict[ID, Channels]
    whole_scene: bool = False  # everything plays as it does in the scene, over its frame range

    @classmethod
    def of_scene(cls) -> "SceneClip":
        roles = {each: played[0] for each in every_id() if (played := played_by(each)) and _is_carried(each)}
        return cls(bpy.context.scene.name, roles, whole_scene=True)

    def curves(self) -> list[FCurve]:
        played = list(self.roles.values())
        if self.whole_scene:
            played = [channels for owner in self.roles for channels in played_by(owner)]
        return [curve for channels in dict.fromkeys(played) for curve in channels.curves()]

    def frames(self) -> tuple[np.ndarray, np.ndarray]:
        """Every frame and key, and a mask of the samples that lie just before a jump."""
        keys = list(filter(len, map(Keyframes.of, self.curves())))
        times = np.unique(np.concatenate([np.empty(0), *(curve.times for curve in keys)]))
        jumps = [k.times[1:][(k["interpolation"][:-1] == CONSTANT) & (np.diff(k.values) != 0)] for k in keys]
        first, last = self.frame_range()
        early = np.unique(np.concatenate([np.empty(0), *jumps])) - BEFORE_STEP
        exact = np.union1d(times[(first <= times) & (times <= last)], [first, last])
        frames = np.union1d(with_whole_frames(self.name, exact, 1), early[(first < early) & (early < last)])
        frames = np.unique(frames.astype("f4"))
        # Of samples that nearly coincide the last stays, which is after any jump among them.
        frames = frames[np.append(np.diff(frames) >= ON_FRAME, True)]
        return frames.astype(np.float64), np.isin(frames, early.astype("f4"))

    def loops(self) -> bool:
        cyclic = any(role.action.use_frame_range and role.action.use_cyclic for role in self.roles.values())
        return cyclic or any(mod.type == "CYCLES" for curve in self.curves() for mod in curve.modifiers)

    def frame_range(self) -> tuple[float, float]:
        ends = [channels.action.frame_range[end] for channels in self.roles.values() for end in (0, 1)]
        ends = [bpy.context.scene.frame_start, bpy.context.scene.frame_end] if self.whole_scene else ends
        return min(ends), max(ends)


def count_keys(curves: list[FCurve]) -> int:
    return sum(len(curve.keyframe_points) or len(curve.sampled_points) for curve in curves)


def find_clips(suffix: str, notes: Notes) -> list[SceneClip]:
    """One for each action, or for each clip of an imported file. Actions that move each other are joined."""
    users, tracks = Users(), _track_names() if suffix in (".glb", ".gltf") else {}
    owners: dict[Channels, list[ID]] = {}
    for channels in (channels for channels in every_channels() if count_keys(channels.curves())):
        if found := list(filter(_is_carried, _owners(channels, users, suffix))):
            owners[channels] = found
        if not found or not all(map(_is_exported, channels.curves())):
            note = "only transforms and shape keys are exported, so curves are missing from"
            notes.add(note, f'"{channels.action.name}"')
    names = {each: tracks.get(each) or each.action.get(FBX_TAKE, each.action.name) for each in owners}
    if suffix == ".blend":
        for dependents in find_dependency_groups(list(owners), users):
            lead = max(dependents.roles, key=lambda obj: obj.pose is not None)
            joined = {names[channels] for channels in dependents.channels}
            name = names[dependents.roles[lead]]
            names = {channels: name if old in joined else old for channels, old in names.items()}
    clips: dict[str, SceneClip] = {}
    for channels, players in owners.items():
        name = names[channels]
        while name in clips and not clips[name].roles.keys().isdisjoint(players):
            name = f"{name} {channels.slot.name_display if channels.slot else channels.action.name}"
        clips.setdefault(name, SceneClip(name, {})).roles.update(dict.fromkeys(players, channels))
    # Players start with the first clip, and engines address clips by their number.
    order = {name: number for number, name in enumerate(dict.fromkeys(tracks.values()))}
    playing = [c for c in clips.values() if any(active_channels(of) == role for of, role in c.roles.items())]
    return sorted(clips.values(), key=lambda clip: (clip not in playing, order.get(clip.name, 0)))


def _is_carried(owner: ID) -> bool:
    return isinstance(owner, Key) or (isinstance(owner, Object) and owner.name in bpy.context.scene.objects)


def _is_exported(curve: FCurve) -> bool:
    """Whether the curve moves something, itself or through constraints and drivers."""
    path = curve.data_path
    return bool(transform_name(path)) or path.startswith(("key_blocks", "pose.", "constraints", "["))


def _owners(channels: Channels, users: Users, suffix: str) -> list[ID]:
    """If nothing plays them: the one object or set of shape keys that they can be for."""
    blocks, path = [*bpy.context.scene.objects, *bpy.data.shape_keys], channels.curves()[0].data_path
    candidates = [block for block in blocks if resolve(block, path) is not None]
    # The FBX importer names each action after its owner.
    imported = [block for block in candidates if channels.action.name.startswith(f"{block.name}|")]
    if imported and suffix == ".fbx":
        return [max(imported, key=lambda block: len(block.name))]
    named = [block for block in candidates if channels.slot and block.name == channels.slot.name_display]
    animated = [block for block in candidates if block.animation_data]
    return users.of(channels) or next((each for each in (named, animated, candidates) if len(each) == 1), [])


def _track_names() -> dict[Channels, str]:
    """The glTF importer puts each clip on an NLA track of its name, the first on top."""
    animated = [owner.animation_data for owner in [*bpy.data.objects, *bpy.data.shape_keys]]
    tracks = [track for data in animated if data for track in reversed(data.nla_tracks)]
    return {found: track.name for track in tracks for strip in track.strips if (found := channels_of(strip))}


def _relative_pose(parents: np.ndarray, worlds: np.ndarray, rest: Pose) -> Pose:
    """What puts a node at `worlds`, but for shear. Its rotations never change sign between samples."""
    local = np.broadcast_to(pose_matrices(rest), worlds.shape)
    if (visible := np.linalg.norm(parents[:, :3, :3], axis=1).min(axis=1) > VANISHED).any():
        local = np.linalg.solve(parents[_nearest(visible)], worlds[_nearest(visible)])
    axes = local[:, :3, :3]
    scale = np.linalg.norm(axes, axis=1)
    # A mirror goes on the axes that are negative at rest, or on X.
    signs = np.where(rest[SCALE][0] < 0, -1.0, 1.0)
    scale = scale * signs
    scale[np.linalg.det(axes) * signs.prod() < 0, 0] *= -1
    directions = axes / np.where(np.abs(scale) > VANISHED, scale, np.inf)[:, None, :]
    rotations = np.broadcast_to(rest[ROTATION], (len(axes), 4))
    if (oriented := directions.any(axis=(1, 2))).any():
        # The nearest rotation, which also fills in an axis that has vanished
        left, _, right = np.linalg.svd(directions[_nearest(oriented)])
        left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
        rotations = from_scipy("QUATERNION", Rotation.from_matrix(left @ right)).T
    rotations = continuous("QUATERNION", np.vstack([rest[ROTATION], rotations]).T).T[1:]
    return {TRANSLATION: local[:, :3, 3], ROTATION: rotations, SCALE: scale}


def _nearest(valid: np.ndarray) -> np.ndarray:
    """For each sample, itself if it is valid, or else the next valid one, or the last."""
    indices = np.flatnonzero(valid)
    return indices[np.minimum(np.searchsorted(indices, np.arange(len(valid))), len(indices) - 1)]


@dataclass(frozen=True, eq=False)
class SceneNode:
    """A node of an exported file, with the object or bone that it stands for."""

    index: int  # in the file
    rest: Pose
    axes: np.ndarray  # its world matrix is Y_UP @ Blender's @ axes
    skinned: bool  # its joints move it, and its own transform is left alone
    shapes: tuple[str, ...]  # the shape key behind each weight
    parent: "SceneNode | None" = None
    obj: Any = None  # None for what the exporter made up, such as instances
    bone: str = ""

    @property
    def movable(self) -> bool:
        return bool(self.obj) and not self.skinned

    def weight_probes(self) -> list[PropertyProbe]:
        key = self.obj.data.shape_keys
        return [PropertyProbe(key, key.key_blocks[name].path_from_id("value"), (0,)) for name in self.shapes]

    def is_in(self, clip: SceneClip) -> bool:
        return any(owner in clip.roles for owner in (self.obj, getattr(self.obj.data, "shape_keys", None)))


def dense_clips(clips: list[SceneClip], nodes: list[SceneNode], notes: Notes) -> Work[dict[str, list]]:
    """The nodes and samplers of each clip, by its name. Time starts at zero in each."""
    sampled, posed = {}, {}
    for number, clip in enumerate(clips):
        found = yield from within(_sample(clip, nodes, notes), number / len(clips), (number + 1) / len(clips))
        moves = any(np.ptp(sampler.values, axis=0).any() for sampler in found.values())
        if moves or any(node.movable and node.is_in(clip) for node in nodes):
            sampled[clip] = found
            posed[clip] = [(node, at) for (node, at), s in found.items() if (s.values != node.rest[at]).any()]
        elif not clip.whole_scene:
            notes.add("left out, because they move nothing that is in the file", f'"{clip.name}"')
    animated, dense = set().union(*posed.values()), {}
    for clip, found in sampled.items():
        # Players leave alone what a clip does not mention, so it resets what its object's other clips move.
        own = [(node, path) for node, path in found if node.is_in(clip)]
        targets = dict.fromkeys(posed[clip] + [target for target in own if target in animated]) or own[:1]
        dense[clip.name] = [(node.index, found[node, path]) for node, path in targets]
    return dense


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


def _sample(clip: SceneClip, nodes: list[SceneNode], notes: Notes) -> Work[dict[tuple, Sampler]]:
    """By node and path. One that never changes has two keys."""
    frames, before_jump = clip.frames()
    parts = [(node.obj, node.bone) for node in nodes if node.movable]
    weights = {node: node.weight_probes() for node in nodes if node.shapes}

    def add(node: SceneNode, path: str, values: np.ndarray, size: float = 1.0) -> np.ndarray:
        values = _settled(values, node.rest[path], NOISE[path] * size)
        changes = np.flatnonzero(np.diff(values, axis=0).any(axis=1))
        mode = STEP if len(changes) and before_jump[changes].all() else LINEAR
        times = (frames if len(changes) else np.unique(frames[[0, -1]])) - frames[0]
        samplers[node, path] = Sampler(path, mode, times / frame_rate(), values[: len(times)])
        return values

    with _assigned(clip):
        shown = yield from sample_poses(bpy.context.scene, parts, frames, *chain(*weights.values()))
    samplers: dict[tuple, Sampler] = {}
    worlds: dict[SceneNode | None, np.ndarray] = {None: np.broadcast_to(np.eye(4), (len(frames), 4, 4))}
    for node in nodes:
        parents = worlds[node.parent]
        if node.movable:
            true, place = Y_UP @ shown[node.obj, node.bone] @ node.axes, ChannelPath(node.obj.name, node.bone)
            if not np.isfinite(true).all():
                raise FileError(f'in "{clip.name}", {place} has a transform that is not a finite number')
            parent_scale = max(np.linalg.norm(parents[:, :3, :3], axis=1).max(), VANISHED)
            pose = _relative_pose(parents, true, node.rest)
            for path, values in pose.items():
                size = np.abs(true[:, :3, 3] / parent_scale if path == TRANSLATION else values).max()
                pose[path] = add(node, path, values, size)
            axes = (parents @ pose_matrices(pose))[:, :3, :3]
            if np.abs(axes - true[:, :3, :3]).max() > SHEAR * np.abs(axes).max():
                notes.add("files hold no shear, so these keep their place but not their shape", str(place))
                true[:, :3, :3] = axes
        worlds[node] = true if node.movable else parents @ pose_matrices(node.rest)
        if node in weights:
            add(node, WEIGHTS, np.hstack([shown[probe] for probe in weights[node]]))
    return samplers


def _settled(values: np.ndarray, rest: np.ndarray, noise: float) -> np.ndarray:
    """Values that only have noise become those at rest, or else one of their own."""
    for constant in (rest, values[len(values) // 2]):
        if np.abs(values - constant).max() <= noise:
            return np.broadcast_to(constant, values.shape)
    return values


@contextmanager
def _assigned(clip: SceneClip) -> Iterator[None]:
    """Afterwards the keyed properties are as before, so that no clip leaks into the next."""
    # The glTF importer hides the shapes of its bones in this collection.
    hidden = getattr(bpy.data.collections.get("glTF_not_exported"), "objects", {})
    shown = [obj for obj in bpy.context.scene.objects if obj.name not in hidden]
    with playing(shown, simulate=True) as changes:
        for owner, channels in () if clip.whole_scene else clip.roles.items():
            for path in {curve.data_path for curve in channels.curves()}:
                holder, name = holder_at(owner, path)
                if getattr(holder, name, None) is not None:
                    changes.keep(holder, name)
            assign(owner, channels)
            changes.on_rollback(partial(assign, owner, None))
        yield


class ScenePlayer:
    """A clip as Blender plays it, for `reducing.Player`."""

    plays_between = True

    def __init__(self, clip: SceneClip) -> None:
        (self._first, last), self._clip, self.rate = clip.frame_range(), clip, frame_rate()
        self.duration = (last - self._first) / self.rate

    def joints(self, seconds: np.ndarray) -> list[tuple[ChannelPath, np.ndarray]]:
        scene = bpy.context.scene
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
            go_to(bpy.context.scene, self._first + second * self.rate)
            for instance in bpy.context.evaluated_depsgraph_get().object_instances:
                obj, world = cast(Any, instance.object), np.array(instance.matrix_world)
                if obj.type in ("MESH", "META") and (mesh := obj.to_mesh()) and len(mesh.vertices):
                    found.append((ChannelPath(obj.name), transformed(positions_of(mesh), world)))
                    obj.to_mesh_clear()
        return found
