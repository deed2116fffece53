"""Which curves play together as one animation of a file, and on which frames they are sampled."""

from dataclasses import dataclass

import bpy
import numpy as np
from bpy.types import ID, FCurve, Key, Object

from ...animation.curves.keyframes import CONSTANT, Keyframes
from ...animation.curves.originals import is_stash
from ...animation.curves.paths import resolve, transform_name
from ...animation.curves.users import Users, active_channels, every_id, played_by
from ...animation.curves.versions import Channels, channels_in, channels_of
from ...animation.rig.dependencies import find_dependency_groups
from ...core.base.report import Notes
from ..clips import ON_FRAME, with_whole_frames
from .loading import FBX_TAKE, current_scene

# A jump is sampled this many frames before it too, so that it stays a jump.
BEFORE_STEP = 1 / 32


@dataclass(frozen=True, eq=False)
class SceneClip:
    name: str
    roles: dict[ID, Channels]
    whole_scene: bool = False  # everything plays as it does in the scene, over its frame range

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
        ends = [current_scene().frame_start, current_scene().frame_end] if self.whole_scene else ends
        return min(ends), max(ends)


def count_keys(curves: list[FCurve]) -> int:
    return sum(len(curve.keyframe_points) or len(curve.sampled_points) for curve in curves)


def scene_clip() -> SceneClip:
    roles = {owner: played[0] for owner in every_id() if (played := played_by(owner)) and _is_carried(owner)}
    return SceneClip(current_scene().name, roles, whole_scene=True)


def find_clips(suffix: str, notes: Notes) -> list[SceneClip]:
    """One for each action, or for each clip of an imported file. Actions that move each other are joined."""
    users, tracks = Users(), _track_names() if suffix in (".glb", ".gltf") else {}
    owners: dict[Channels, list[ID]] = {}
    for action in (action for action in bpy.data.actions if not is_stash(action)):
        for channels in (channels for channels in channels_in(action) if count_keys(channels.curves())):
            found = list(filter(_is_carried, _owners(channels, users, suffix)))
            if found:
                owners[channels] = found
            if not found or not all(map(_is_exported, channels.curves())):
                note = "only transforms and shape keys are exported, so curves are missing from"
                notes.add(note, f'"{action.name}"')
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
    return isinstance(owner, Key) or (isinstance(owner, Object) and owner.name in current_scene().objects)


def _is_exported(curve: FCurve) -> bool:
    """Whether the curve moves something, itself or through constraints and drivers."""
    path = curve.data_path
    return bool(transform_name(path)) or path.startswith(("key_blocks", "pose.", "constraints", "["))


def _owners(channels: Channels, users: Users, suffix: str) -> list[ID]:
    """If nothing plays them: the one object or set of shape keys that they can be for."""
    blocks, path = [*current_scene().objects, *bpy.data.shape_keys], channels.curves()[0].data_path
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
