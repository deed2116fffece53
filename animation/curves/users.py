"""Which data-blocks play each set of curves, and how: the NLA stack's blends and times, and drivers."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import bpy
import numpy as np
from bpy.types import ID, FCurve, NlaStrip, Object

from .paths import ROTATIONS, join_bone, split_bone, without_component
from .versions import Channels, channels_of

# Under these blend types, keys are offsets or factors rather than a pose.
ARITHMETIC = ("ADD", "SUBTRACT", "MULTIPLY")
# A time this near to a whole frame is that frame, in the float32 of a strip's mapping.
SAME_FRAME = 2e-4


def every_id() -> Iterator[ID]:
    """Every data-block that can be animated, with the node trees that live inside them."""
    for prop in bpy.data.bl_rna.properties:
        if prop.type == "COLLECTION" and prop.identifier != "all_ids":
            for block in getattr(bpy.data, prop.identifier):
                yield from _with_node_tree(block)


def ids_of(obj: Object) -> Iterator[ID]:
    """An object and what the animation editors show under it."""
    materials = [slot.material for slot in obj.material_slots]
    particles = [system.settings for system in obj.particle_systems]
    trees = [getattr(modifier, "node_group", None) for modifier in obj.modifiers]
    waiting = [obj, obj.data, getattr(obj.data, "shape_keys", None), *materials, *particles, *trees]
    found = set()
    while waiting:
        for block in _with_node_tree(waiting.pop(0)):
            if block not in found:
                found.add(block)
                waiting += [getattr(node, "node_tree", None) for node in getattr(block, "nodes", ())]
                yield block


def _with_node_tree(block: Any) -> Iterator[ID]:
    for candidate in (block, getattr(block, "node_tree", None)):
        if hasattr(candidate, "animation_data"):
            yield candidate


def strips_of(owner: ID, *, playing: bool = False) -> Iterator[NlaStrip]:
    """Those inside meta strips included. With `playing`, only those that are not muted in any way."""
    data: Any = getattr(owner, "animation_data", None)
    tracks = list(data.nla_tracks) if data and (data.use_nla or not playing) else []
    if playing:
        tracks = [track for track in tracks if track.is_solo] or [track for track in tracks if not track.mute]
    waiting = [strip for track in tracks for strip in track.strips]
    for strip in waiting:
        if not (playing and strip.mute):
            waiting += strip.strips
            yield strip


def active_channels(owner: ID) -> Channels | None:
    return channels_of(getattr(owner, "animation_data", None))


def played_by(owner: ID) -> list[Channels]:
    """The active action's curves, then those of the NLA strips."""
    found = [active_channels(owner), *map(channels_of, strips_of(owner))]
    return list(dict.fromkeys(filter(None, found)))


def curves_on(owner: ID, path: str, index: int = 0) -> list[FCurve]:
    """The unmuted curves and drivers that animate a property."""
    data: Any = getattr(owner, "animation_data", None)
    found = [channels.find_curve(path, index) for channels in played_by(owner)]
    found.append(data and data.drivers.find(path, index=index))
    return [curve for curve in found if curve and not curve.mute]


def all_drivers(owner: Any) -> list[FCurve]:
    return list(getattr(getattr(owner, "animation_data", None), "drivers", ()))


def driver_targets(curve: Any) -> list[tuple[Any, Any]]:
    """Each target of a driver, with its variable."""
    return [(variable, target) for variable in curve.driver.variables for target in variable.targets]


def time_map(strip: NlaStrip | None) -> tuple[float, float]:
    """The scale and offset that take action time to scene time."""
    if strip is None:
        return 1.0, 0.0
    if strip.use_reverse:
        return -strip.scale, strip.frame_start + strip.scale * strip.action_frame_end
    return strip.scale, strip.frame_start - strip.scale * strip.action_frame_start


def has_solo_track(owner: ID) -> bool:
    """A solo track silences the other tracks and the active action."""
    data: Any = getattr(owner, "animation_data", None)
    return bool(data and data.use_nla and any(track.is_solo for track in data.nla_tracks))


def _is_top_layer(owner: Any, channels: Channels | None) -> bool:
    """Whether the active action has these curves, and plays them above the strips."""
    is_active = channels is not None and active_channels(owner) == channels
    return is_active and not (owner.animation_data.use_tweak_mode or has_solo_track(owner))


def _is_plain_layer(data: Any) -> bool:
    """Whether the active action's values replace what lies beneath."""
    return data.action_blend_type == "REPLACE" and data.action_influence == 1


def is_blended(owner: Any) -> bool:
    """Whether what plays can be anything but the values of one action at a time."""
    strips = list(strips_of(owner, playing=True))
    if _is_top_layer(owner, active_channels(owner)) and (strips or not _is_plain_layer(owner.animation_data)):
        return True
    return len(strips) > 1 or any(map(_blends, strips))


def strips_show_through(owner: Any, channels: Channels) -> bool:
    """Whether these curves replace the stack as its top layer, and leave some of its channels to strips."""
    beneath = dict.fromkeys(filter(None, map(channels_of, strips_of(owner, playing=True))))
    if not (beneath and _is_top_layer(owner, channels) and _is_plain_layer(owner.animation_data)):
        return False
    keyed = {(curve.data_path, curve.array_index) for curve in channels.curves() if not curve.mute}
    return any((own.data_path, own.array_index) not in keyed for lower in beneath for own in lower.curves())


def _blends(strip: NlaStrip, exact_types: tuple[str, ...] = ("REPLACE",)) -> bool:
    fades = strip.blend_in or strip.blend_out or strip.use_animated_influence or strip.type == "TRANSITION"
    return bool(fades or strip.blend_type not in exact_types or len(strip.modifiers))


def is_mixed_by_value(owner: ID, kind: str) -> bool:
    """Whether the stack does arithmetic on a rotation's numbers, so that its notation matters.

    A muted strip counts, as it is there to be unmuted.
    """
    data: Any = getattr(owner, "animation_data", None)
    # At full influence, Combine multiplies normalised quaternions.
    exact_types = ("REPLACE", "COMBINE") if kind == "QUATERNION" else ("REPLACE",)
    if data and data.action and (data.action_blend_type not in exact_types or data.action_influence != 1):
        return True
    return any(_blends(strip, exact_types) for strip in strips_of(owner))


def is_pose(owner: ID, channels: Channels) -> bool:
    data: Any = getattr(owner, "animation_data", None)
    types = [strip.blend_type for strip in strips_of(owner) if channels_of(strip) == channels]
    if active_channels(owner) == channels and not data.use_tweak_mode:
        types.append(data.action_blend_type)
    return not any(blend_type in ARITHMETIC for blend_type in types)


def strips_playing(owner: ID, channels: Channels) -> list[NlaStrip]:
    return [strip for strip in strips_of(owner, playing=True) if channels_of(strip) == channels]


class Player(NamedTuple):
    """A data-block on which some curves show in the scene."""

    channels: Channels
    owner: ID

    def scene_times(self, frames: np.ndarray) -> np.ndarray:
        """Where some frames of the action play, and every scene frame that its strips cover."""
        strips = strips_playing(self.owner, self.channels)
        found = [frames * scale + offset for scale, offset in map(time_map, strips)] or [frames]
        return np.concatenate([*found, *(np.arange(np.ceil(at.frame_start), at.frame_end) for at in strips)])

    def on_whole_frames(self, times: np.ndarray) -> np.ndarray:
        """Which scene times show the curves on a whole frame of their action, or holding an end."""
        strips = strips_playing(self.owner, self.channels)
        whole = np.ones(len(times), bool) if strips else _is_whole(times)
        for strip in strips:
            scale, offset = time_map(strip)
            start, length = strip.action_frame_start, strip.action_frame_end - strip.action_frame_start
            shown = _is_whole(start + ((times - offset) / scale - start) % (length or 1))
            is_outside = (times < strip.frame_start) | (times > strip.frame_end)
            whole &= is_outside if strip.use_animated_time else is_outside | shown
        return whole


def _is_whole(times: np.ndarray) -> np.ndarray:
    return np.abs(times - np.rint(times)) < SAME_FRAME


class Users:
    def __init__(self) -> None:
        self._owners: dict[Channels, list[ID]] = defaultdict(list)
        # By data-block: the paths, without an index, of the properties whose numbers drivers read,
        self.read_paths: dict[ID, set[str]] = {}
        # and the unmuted drivers that have a variable on it, each with its owner.
        self.readers: dict[ID, list[tuple[ID, FCurve]]] = defaultdict(list)
        for owner in every_id():
            for channels in played_by(owner):
                self._owners[channels].append(owner)
            for driver in all_drivers(owner):
                for block, path in _read_by(driver, owner):
                    self.read_paths.setdefault(block, set()).add(path)
                for block in () if driver.mute else {target.id for _, target in driver_targets(driver)}:
                    self.readers[block].append((owner, driver))

    def of(self, channels: Channels) -> list[ID]:
        """The data-blocks that play these curves. An unassigned clip goes to the rig that it fits."""
        if channels not in self._owners:
            self._owners[channels] = _likely_rigs(channels)
        return self._owners[channels]

    def players(self, channels: Channels) -> Iterator[Player]:
        """Those of them on which the curves are neither muted nor silenced."""
        for owner in self.of(channels):
            is_active = active_channels(owner) == channels and not has_solo_track(owner)
            if is_active or strips_playing(owner, channels):
                yield Player(channels, owner)

    def time_map(self, channels: Channels, owner: Any = None) -> tuple[float, float]:
        """For one of them, by default the first. Of several strips, the active one counts."""
        owner = owner or next(iter(self.of(channels)), None)
        if owner is None or (active_channels(owner) == channels and not owner.animation_data.use_tweak_mode):
            return time_map(None)
        strips = [strip for strip in strips_of(owner) if channels_of(strip) == channels]
        return time_map(max(strips, key=lambda strip: strip.active, default=None))


def _read_by(curve: Any, owner: ID) -> Iterator[tuple[ID, str]]:
    for variable in curve.driver.variables:
        target = variable.targets[0]
        if variable.type == "SINGLE_PROP":
            yield _property_at(target.id, target.data_path)
        elif variable.type == "CONTEXT_PROP":
            is_scene = target.context_property == "ACTIVE_SCENE"
            yield _property_at(bpy.context.scene if is_scene else bpy.context.view_layer, target.data_path)
        # A rotation channel is made compatible with the keyed angles, and a quaternion can keep its sign.
        elif variable.type == "TRANSFORMS" and target.transform_type.startswith("ROT"):
            yield from ((target.id, join_bone(target.bone_target, name)) for name in ROTATIONS)
    # An expression can read a rotation without a variable: of itself, or of an object that it names.
    expression = curve.driver.expression
    for name in (name for name in ROTATIONS if name in expression):
        for reader in (owner, *(obj for obj in bpy.data.objects if obj.name in expression)):
            bones = reader.pose.bones.keys() if isinstance(reader, Object) and reader.pose else ()
            named = {"", split_bone(curve.data_path)[0], *(bone for bone in bones if bone in expression)}
            yield from ((reader, join_bone(bone, name)) for bone in named)


def _property_at(start: Any, path: str) -> tuple[ID, str]:
    """The owner and usual path of a property, which a driver may reach by index or through other blocks."""
    path = without_component(path)
    try:
        found = start.path_resolve(path, False)
        return found.id_data, found.path_from_id()
    except (AttributeError, ValueError):
        return start, path


def _likely_rigs(channels: Channels) -> list[ID]:
    bones = {split_bone(curve.data_path)[0] for curve in channels.curves()} - {""}
    name = channels.slot.name_display if channels.slot else channels.action.name

    def likeness(rig: Object) -> tuple[int, bool]:
        return len(bones.intersection(rig.pose.bones.keys())), rig.name in name

    best = max((obj for obj in bpy.data.objects if obj.pose), key=likeness, default=None)
    return [best] if best and 2 * likeness(best)[0] > len(bones) else []
