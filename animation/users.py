"""Find the data-blocks that play each set of curves."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import bpy
from bpy.types import ID, NlaStrip, Object

from .paths import split_bone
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
    for block in (obj, obj.data, getattr(obj.data, "shape_keys", None), *materials, *particles):
        yield from _with_node_tree(block)
    for modifier in obj.modifiers:
        yield from _with_node_tree(getattr(modifier, "node_group", None))


def _with_node_tree(block: Any) -> Iterator[ID]:
    for candidate in (block, getattr(block, "node_tree", None)):
        if hasattr(candidate, "animation_data"):
            yield candidate


def strips_of(owner: ID) -> Iterator[NlaStrip]:
    data = getattr(owner, "animation_data", None)
    waiting = [strip for track in data.nla_tracks for strip in track.strips] if data else []
    while waiting:
        strip = waiting.pop(0)
        waiting += strip.strips
        yield strip


def active_channels(owner: ID) -> Channels | None:
    return channels_of(getattr(owner, "animation_data", None))


def played_by(owner: ID) -> list[Channels]:
    """The active action's curves, then those of the NLA strips."""
    found = [active_channels(owner), *map(channels_of, strips_of(owner))]
    return list(dict.fromkeys(filter(None, found)))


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
        for owner in every_id():
            for channels in played_by(owner):
                self._owners[channels].append(owner)

    def of(self, channels: Channels) -> list[ID]:
        """The data-blocks that play these curves. An unassigned clip goes to the rig that it fits."""
        if channels not in self._owners:
            self._owners[channels] = _likely_rigs(channels)
        return self._owners[channels]


def _likely_rigs(channels: Channels) -> list[ID]:
    bones = {split_bone(curve.data_path)[0] for curve in channels.curves()} - {""}
    name = channels.slot.name_display if channels.slot else channels.action.name

    def likeness(rig: Object) -> tuple[int, bool]:
        return len(bones.intersection(rig.pose.bones.keys())), rig.name in name

    best = max((obj for obj in bpy.data.objects if obj.pose), key=likeness, default=None)
    return [best] if best and 2 * likeness(best)[0] > len(bones) else []
