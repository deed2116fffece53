"""Find the data-blocks that play each set of curves."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import bpy
from bpy.types import ID, FCurve, NlaStrip, Object

from .paths import ROTATIONS, join_bone, split_bone, without_component
from .versions import Channels, channels_of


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
    data = getattr(owner, "animation_data", None)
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
    data = getattr(owner, "animation_data", None)
    if data is None:
        return []
    found = [channels.find_curve(path, index) for channels in played_by(owner)]
    return [curve for curve in (*found, data.drivers.find(path, index=index)) if curve and not curve.mute]


def all_drivers(owner: Any) -> list[FCurve]:
    data = getattr(owner, "animation_data", None)
    return list(data.drivers) if data else []


def driver_targets(curve: Any) -> list[tuple[Any, Any]]:
    """Each target of a driver, with its variable."""
    return [(variable, target) for variable in curve.driver.variables for target in variable.targets]


def strip_of(owner: ID, channels: Channels) -> NlaStrip | None:
    """The strip that maps these curves to scene time, or None if they play in scene time."""
    data = getattr(owner, "animation_data", None)
    if data is None or (active_channels(owner) == channels and not data.use_tweak_mode):
        return None
    strips = [strip for strip in strips_of(owner) if channels_of(strip) == channels]
    return next((strip for strip in strips if strip.active), strips[0] if strips else None)


def time_map(strip: NlaStrip | None) -> tuple[float, float]:
    """The scale and offset that take action time to scene time."""
    if strip is None:
        return 1.0, 0.0
    if strip.use_reverse:
        return -strip.scale, strip.frame_start + strip.scale * strip.action_frame_end
    return strip.scale, strip.frame_start - strip.scale * strip.action_frame_start


class Users:
    def __init__(self) -> None:
        self._owners: dict[Channels, list[ID]] = defaultdict(list)
        self._read_paths: dict[ID, set[str]] = defaultdict(set)
        self._readers: dict[ID, list[tuple[ID, FCurve]]] = defaultdict(list)
        for owner in every_id():
            for channels in played_by(owner):
                self._owners[channels].append(owner)
            for driver in all_drivers(owner):
                for block, path in _read_by(driver, owner):
                    self._read_paths[block].add(path)
                for block in () if driver.mute else {target.id for _, target in driver_targets(driver)}:
                    self._readers[block].append((owner, driver))

    def of(self, channels: Channels) -> list[ID]:
        """The data-blocks that play these curves. An unassigned clip goes to the rig that it fits."""
        if channels not in self._owners:
            self._owners[channels] = _likely_rigs(channels)
        return self._owners[channels]

    def read_paths(self, owner: ID) -> set[str]:
        """The properties whose numbers drivers read, without an index."""
        return self._read_paths.get(owner, set())

    def read_by_drivers(self) -> list[ID]:
        return [owner for owner in self._read_paths if isinstance(owner, ID)]

    def drivers_reading(self, block: ID) -> list[tuple[ID, FCurve]]:
        """The unmuted drivers that have a variable on a data-block, each with its owner."""
        return self._readers.get(block, [])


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
