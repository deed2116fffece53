"""Which objects must be measured together, because the curves of one move the points of another."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import bpy
from bpy.types import Object

from .cameras import focus_part
from .relations import armature_of, has_armature_modifier, sources_of
from .users import Users, active_channels
from .versions import Channels


@dataclass(frozen=True, eq=False)
class DependencyGroup:
    roles: dict[Object, Channels]  # the curves that each object plays, unblended and in action time
    moved: set[Object]  # the objects in `roles`, and everything that they move
    objects: list[Object]  # `moved`, and everything that moves those, parents first
    plays_now: bool  # the curves are an active action; if not, objects outside `roles` stand still
    lenses: dict[Object, Channels]  # the curves of its cameras' data, where they are in scope
    skins: list[Object]  # what its armatures deform

    @property
    def channels(self) -> list[Channels]:
        return list(dict.fromkeys([*self.roles.values(), *self.lenses.values()]))


def find_dependency_groups(in_scope: list[Channels], users: Users) -> list[DependencyGroup]:
    """Group the curves in scope by the objects that they move. Each Channels is in at most one group."""
    sources = {obj: sources_of(obj) for obj in bpy.data.objects}
    skins: dict[Object | None, list[Object]] = defaultdict(list)
    cameras: dict[Channels | None, list[Object]] = defaultdict(list)
    for obj in bpy.data.objects:
        skins[armature_of(obj) if obj.users_collection else None].append(obj)
        cameras[_lens_of(obj)].append(obj)
        if focus := focus_part(obj):
            sources[obj] |= {focus[0]} - {obj}
    followers: dict[Object, set[Object]] = defaultdict(set)
    for obj, direct_sources in sources.items():
        for source in direct_sources:
            followers[source].add(obj)

    def players(channels: Channels) -> list[Object]:
        return [owner for owner in users.of(channels) if isinstance(owner, Object)]

    groups, waiting, scope = [], dict.fromkeys(in_scope), set(in_scope)
    for seed in in_scope:
        if seed not in waiting or not (players(seed) or cameras[seed]):
            continue
        roles: dict[Object, Channels] = {}
        lenses: dict[Object, Channels] = {}
        joining = [seed]
        # An NLA strip or an unassigned action does not play together with other objects' active actions.
        plays_now = bool(cameras[seed]) or any(_playing(obj) == seed for obj in players(seed))
        while joining:
            for channels in joining:
                del waiting[channels]
                roles = dict.fromkeys(players(channels), channels) | roles
                lenses |= dict.fromkeys(cameras[channels], channels)
            moved = _closure([*roles, *lenses], followers.__getitem__, _shows_motion)
            related = _closure(moved, sources.__getitem__)
            ordered = sorted(related, key=lambda obj: (_depth(obj), obj.name))
            others = [_playing(obj) for obj in ordered if obj not in roles and plays_now]
            others += [_lens_of(obj) for obj in ordered if obj in moved and plays_now]
            joining = [channels for channels in dict.fromkeys(others) if channels and channels in waiting]
        # Also read out-of-scope objects that play one unblended action: Blender's evaluation is slower.
        for obj in ordered:
            playing = _playing(obj)
            if obj not in roles and playing and playing not in scope and plays_now and plays_alone(obj):
                roles[obj] = playing
        deformed = [skin for obj in ordered if obj in moved for skin in skins[obj]]
        groups.append(DependencyGroup(roles, moved, ordered, plays_now, lenses, deformed))
    return groups


def _playing(obj: Object) -> Channels | None:
    return None if obj.animation_data and obj.animation_data.use_tweak_mode else active_channels(obj)


def _lens_of(obj: Any) -> Channels | None:
    return active_channels(obj.data) if obj.type == "CAMERA" and plays_alone(obj.data) else None


def plays_alone(obj: Object) -> bool:
    data = obj.animation_data
    return not data or (
        not data.nla_tracks and data.action_influence == 1 and data.action_blend_type == "REPLACE"
    )


def _shows_motion(obj: Object) -> bool:
    """False for a childless skinned mesh: it moves with its bones, and its bounding box says nothing."""
    return bool(obj.children) or not has_armature_modifier(obj)


def _closure(
    start: Iterable[Object],
    neighbours: Callable[[Object], set[Object]],
    wanted: Callable[[Object], bool] = bool,
) -> set[Object]:
    """Everything reachable from `start` through `neighbours`, by way of wanted objects only."""
    found = set(start)
    waiting = list(found)
    while waiting:
        new = set(filter(wanted, neighbours(waiting.pop()) - found))
        found |= new
        waiting += new
    return found


def _depth(obj: Object) -> int:
    return 1 + _depth(obj.parent) if obj.parent else 0
