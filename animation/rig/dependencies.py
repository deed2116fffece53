"""Which objects must be measured together, and which curves can change which of their nodes."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np
from bpy.types import ID, FCurve, Object

from ...core.rig.nodes import Node, descendants
from ..curves import paths
from ..curves.users import Users, active_channels, driver_targets
from ..curves.versions import Channels
from .cameras import focus_part
from .reading import Reading
from .relations import (
    Part,
    armature_of,
    chains_of,
    drivers_of,
    has_armature_modifier,
    has_plain_object_motion,
    lineage,
    pointers_of,
    reachable,
    sources_of,
)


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
        # A childless skinned mesh moves with its bones, and its bounding box says nothing.
        for source in direct_sources if not has_armature_modifier(obj) or obj.children else ():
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
            moved = set(reachable([*roles, *lenses], followers.__getitem__))
            related = reachable(moved, sources.__getitem__)
            ordered = sorted(related, key=lambda obj: (len(lineage(obj)), obj.name))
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


def find_influence(
    group: DependencyGroup, reading: Reading, nodes: list[Node], index: dict[Part, int], unread: list[Object]
) -> tuple[np.ndarray, np.ndarray]:
    """Which curves can move which nodes (curves, nodes), and the nodes that their hierarchy does not place.

    The `unread` objects play keys that are not in the take.
    """
    reaches, steered = descendants(nodes), []
    for obj in group.objects:
        edges = [((getattr(at, name), aim), (obj, bone)) for bone, at, name, aim in pointers_of(obj)]
        chained = [((obj, chain[0]), (obj, bone)) for chain in chains_of(obj) for bone in chain]
        for edge in edges + chained:
            start, end = (index.get(part, index[part[0], ""]) for part in edge)
            reaches[reaches[:, start]] |= reaches[end]
        steered += [part for _, part in chained]
        steered += [(obj, paths.split_bone(driver.data_path)[0]) for driver in drivers_of(obj)]
    is_steered = reaches[[index[part] for part in steered if part in index]].any(axis=0)
    moves = np.zeros((len(reading.sources), len(nodes)), bool)
    # Any property that is not a transform may feed a driver or a constraint.
    moves[[not paths.transform_name(source.curve.data_path) for source in reading.sources]] = is_steered
    for node, reached in zip(nodes, reaches, strict=True):
        moves[node.rows] |= reached
    whole = [index[obj, ""] for obj in group.objects if obj in unread or not has_plain_object_motion(obj)]
    return moves, is_steered | (reaches[whole].sum(axis=0) > 0)


def value_drivers(group: DependencyGroup, users: Users) -> list[tuple[ID, FCurve]]:
    """The drivers that read the group's objects and move none of them, each with its owner."""
    found = [pair for obj in group.objects if obj in group.moved for pair in users.drivers_reading(obj)]
    objects = {owner for owner, _ in found if isinstance(owner, Object)}
    moving = {curve for obj in objects for curve in drivers_of(obj)}
    return [(owner, curve) for owner, curve in dict.fromkeys(found) if curve not in moving]


def rows_feeding(
    driver: FCurve,
    group: DependencyGroup,
    reading: Reading,
    index: dict[Part, int],
    moves: np.ndarray,
    constrained: np.ndarray,
) -> np.ndarray:
    """A mask of the curves that a driver's value can depend on."""
    feeding = np.zeros(len(moves), bool)
    for variable, target in driver_targets(driver):
        obj, is_property = target.id, variable.type == "SINGLE_PROP"
        if (obj, "") not in index:
            continue
        path = paths.without_component(target.data_path)
        bone = paths.split_bone(path)[0] if is_property else target.bone_target
        read = None  # the keyed properties that it reads, if nothing else can change them
        if is_property and (paths.transform_name(path) or path.endswith('"]')):
            read = {path}
        elif variable.type == "TRANSFORMS" and target.transform_space != "WORLD_SPACE":
            is_free = (obj, bone) in index and not constrained[index[obj, bone]]
            read = {paths.join_bone(bone, name) for name in paths.TRANSFORMS} if is_free and bone else None
        if read and read.isdisjoint(other.data_path for other in drivers_of(obj)):
            role = group.roles.get(obj)
            feeding |= [
                source.channels == role and source.curve.data_path in read for source in reading.sources
            ]
        else:
            feeding |= moves[:, index.get((obj, bone), index[obj, ""])]
    return feeding
