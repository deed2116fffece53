"""What moves what, by parents, constraints and drivers, and so which objects must be measured together."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np
from bpy.types import ID, Constraint, FCurve, Object, Scene

from ...core.rig.nodes import NO_NODE
from ...core.rig.points import body_extent, plausible_lengths
from ..curves.paths import split_bone, transform_name
from ..curves.users import Users, active_channels, all_drivers, curves_on, driver_targets, played_by
from ..curves.versions import Channels

# An object, or one of its bones.
Part = tuple[Object, str]
# The row of each curve in a take, by data path and index.
Rows = dict[tuple[str, int], int]
# The custom property that marks a control bone of IK Feet.
IK_MARK = "keyspline_ik"
# The attributes of a constraint that name an object, each with the one that names its bone.
_POINTERS = {"target": "subtarget", "pole_target": "pole_subtarget", "space_object": "space_subtarget"}
_CHAINS = ("IK", "SPLINE_IK")
_MOVING_PATHS = ("pose.", "constraints", "[", "rotation_mode")
_BONE_SETTINGS = ("use_inherit_rotation", "inherit_scale", "use_local_location", "use_relative_parent")


def parts_of(obj: Object) -> list[Part]:
    return [(obj, ""), *((obj, bone.name) for bone in (obj.pose.bones if obj.pose else ()))]


def part_index(obj: Object, bone: str) -> int:
    """Its place in `parts_of`."""
    return obj.pose.bones.find(bone) + 1 if bone else 0


def holder_of(obj: Object, bone: str) -> Any:
    """The pose bone or the object that has a part's transforms and constraints."""
    return obj.pose.bones[bone] if bone else obj


def constraints_of(obj: Object) -> Iterator[tuple[str, Any]]:
    """The constraints that can be in effect on some frame, with their bone's name, or "" for the object."""
    holders: list[tuple[str, Any]] = [("", obj), *(obj.pose.bones.items() if obj.pose else ())]
    for bone, holder in holders:
        for constraint in holder.constraints:
            if constraint.enabled or any(curves_on(obj, path) for path in switches_of(constraint)):
                yield bone, constraint


def switches_of(constraint: Constraint) -> list[str]:
    """Two properties turn a constraint on and off, and either can be animated."""
    return [constraint.path_from_id(name) for name in ("enabled", "mute")]


def has_keyed_rotation_mode(owner: ID) -> bool:
    """Whether the rotation mode of an object or of any of its bones is keyed or driven."""
    return isinstance(owner, Object) and _animates(owner, ("rotation_mode",))


def _animates(owner: Any, names: tuple[str, ...]) -> bool:
    curves = [curve for channels in played_by(owner) for curve in channels.curves()]
    return any(curve.data_path.endswith(names) for curve in (*curves, *all_drivers(owner)))


def drivers_of(obj: Object) -> list[FCurve]:
    """The drivers that can move the object or its bones."""
    unmuted = (driver for driver in all_drivers(obj) if not driver.mute)
    return [at for at in unmuted if transform_name(at.data_path) or at.data_path.startswith(_MOVING_PATHS)]


def pointers_of(obj: Object) -> Iterator[tuple[str, Any, str, str]]:
    """Each reference to an object, as (owning bone, struct, attribute name, target bone)."""
    for bone, constraint in constraints_of(obj):
        for holder in (constraint, *getattr(constraint, "targets", ())):
            for attribute, bone_attribute in _POINTERS.items():
                if getattr(holder, attribute, None):
                    yield bone, holder, attribute, getattr(holder, bone_attribute, "")
    for driver in drivers_of(obj):
        for _, target in driver_targets(driver):
            if isinstance(target.id, Object):
                aimed_at = target.bone_target or split_bone(target.data_path)[0]
                yield split_bone(driver.data_path)[0], target, "id", aimed_at


def focus_part(obj: Any) -> Part | None:
    """What a camera keeps in focus."""
    dof = obj.data.dof if obj.type == "CAMERA" else None
    if not (dof and dof.use_dof and dof.focus_object):
        return None
    target = dof.focus_object
    return target, dof.focus_subtarget if target.pose and dof.focus_subtarget in target.pose.bones else ""


def bone_lengths(armature: Any) -> dict[str, float]:
    """By name, and corrected where an importer has made them up."""
    bones = armature.data.bones
    numbers = {bone.name: number for number, bone in enumerate(bones)}
    lengths = plausible_lengths(
        np.array([bone.head_local for bone in bones]).reshape(-1, 3),
        np.array([bone.length for bone in bones]),
        np.array([numbers[bone.parent.name] if bone.parent else NO_NODE for bone in bones], np.intp),
    )
    return dict(zip(numbers, lengths.tolist(), strict=True))


def rest_size(obj: Any) -> float:
    """The largest extent of an object, or of the body that an armature's bones make, in its own space."""
    if not (obj.pose and obj.data.bones):
        return float(np.ptp(np.array(obj.bound_box), axis=0).max())
    lengths = bone_lengths(obj)
    bones = [bone for bone in obj.data.bones if bone.use_deform] or obj.data.bones
    heads, tails = np.array([(bone.head_local, bone.tail_local) for bone in bones]).swapaxes(0, 1)
    shares = np.array([lengths[bone.name] / (bone.length or 1) for bone in bones])
    return body_extent(heads, heads + (tails - heads) * shares[:, None])


def has_armature_modifier(obj: Object) -> bool:
    """Whether or not it is on, or has an armature."""
    return any(modifier.type == "ARMATURE" for modifier in obj.modifiers)


def first_armature_modifier(obj: Object) -> Any:
    modifiers: Any = obj.modifiers
    skinning = (found for found in modifiers if found.type in ("ARMATURE", "GREASE_PENCIL_ARMATURE"))
    return next((at for at in skinning if at.object and (at.show_viewport or at.show_render)), None)


def armature_of(obj: Object) -> Object | None:
    """The armature that deforms an object."""
    modifier = first_armature_modifier(obj)
    armature = modifier.object if modifier else obj.parent if obj.parent_type == "ARMATURE" else None
    return armature if armature and armature.pose else None


def chains_of(obj: Object) -> Iterator[list[str]]:
    """For each constraint, the parts that it moves: its owner, and for IK the bones above that."""
    for bone, constraint in constraints_of(obj):
        if bone and constraint.type in _CHAINS:
            length = constraint.chain_count + (not getattr(constraint, "use_tail", True))
            chain = [bone, *(above.name for above in obj.pose.bones[bone].parent_recursive)]
            yield chain[: length if constraint.chain_count else None]
        else:
            yield [bone]


def _sources_of(obj: Object) -> set[Object]:
    """The objects that move this one directly."""
    found = {getattr(holder, attribute) for _, holder, attribute, _ in pointers_of(obj)}
    return (found | {obj.parent}) - {None, obj}


def _reachable(start: Iterable[Object], neighbours: Callable[[Object], set[Object]]) -> list[Object]:
    """A breadth-first search, with `start` first in the result."""
    found = list(dict.fromkeys(start))
    seen = set(found)
    for obj in found:
        new = neighbours(obj) - seen
        seen |= new
        found += sorted(new, key=lambda other: other.name)
    return found


def with_sources(objects: Iterable[Object]) -> list[Object]:
    """The objects, and all that move them."""
    return _reachable(objects, _sources_of)


def lineage(obj: Object) -> list[Object]:
    """The object and its ancestors."""
    return [obj, *lineage(obj.parent)] if obj.parent else [obj]


def is_simulated(obj: Object) -> bool:
    """Whether the rigid body solver moves it on any frame."""
    body = obj.rigid_body
    is_free = body and (not body.kinematic or curves_on(obj, "rigid_body.kinematic"))
    return bool(is_free and body.type == "ACTIVE")


def simulated_bodies(scene: Scene) -> list[Object]:
    """The rigid bodies that are simulated anew whenever the scene plays."""
    world = scene.rigidbody_world
    is_live = world and world.enabled and not world.point_cache.is_baked
    return list(filter(is_simulated, scene.objects)) if is_live else []


def can_move(obj: Object) -> bool:
    return bool(obj.parent or obj.animation_data or obj.constraints or obj.pose or obj.rigid_body)


def has_plain_motion(obj: Object) -> bool:
    """Whether its own transforms and its parent's matrix alone place it and its bones."""
    return not (any(constraints_of(obj)) or drivers_of(obj)) and has_plain_object_motion(obj)


def has_plain_object_motion(obj: Object) -> bool:
    """Like `has_plain_motion`, leaving its constraints and drivers aside."""
    # How a bone inherits from its parent is a setting of the armature's data, and can be animated there.
    changes_inheritance = obj.pose and _animates(obj.data, _BONE_SETTINGS)
    return has_plain_parent(obj) and not (has_keyed_rotation_mode(obj) or changes_inheritance)


def has_plain_parent(obj: Object) -> bool:
    """Whether it follows no parent, or just the matrix of one: not a path, vertices or a bone's rest pose."""
    if obj.parent is None:
        return True
    if obj.parent_type == "BONE":
        bone = obj.parent.pose.bones.get(obj.parent_bone) if obj.parent.pose else None
        return bone is not None and not bone.bone.use_relative_parent
    follows_path = getattr(obj.parent.data, "use_path", False)
    return obj.parent_type in ("OBJECT", "ARMATURE", "LATTICE") and not follows_path


@dataclass(frozen=True, eq=False)
class DependencyGroup:
    roles: dict[Object, Channels]  # the curves that each object plays, unblended and in action time
    moved: Collection[Object]  # the objects in `roles`, and everything that they move, parents first
    objects: list[Object]  # `moved`, and everything that moves those, likewise
    plays_now: bool  # the curves are an active action; if not, objects outside `roles` stand still
    lenses: dict[Object, Channels]  # the curves of its cameras' data, where they are in scope
    skins: list[Object]  # what its armatures deform

    @property
    def channels(self) -> list[Channels]:
        return list(dict.fromkeys([*self.roles.values(), *self.lenses.values()]))


def find_dependency_groups(in_scope: list[Channels], users: Users) -> list[DependencyGroup]:
    """Group the curves in scope by the objects that they move. Each Channels is in at most one group."""
    sources = {obj: _sources_of(obj) for obj in bpy.data.objects}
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

    players = {slot: [owner for owner in users.of(slot) if isinstance(owner, Object)] for slot in in_scope}
    groups, waiting = [], dict.fromkeys(in_scope)
    for seed in in_scope:
        if seed not in waiting or not (players[seed] or cameras[seed]):
            continue
        roles: dict[Object, Channels] = {}
        lenses: dict[Object, Channels] = {}
        joining = [seed]
        # An NLA strip or an unassigned action does not play together with other objects' active actions.
        plays_now = bool(cameras[seed]) or any(_playing(obj) == seed for obj in players[seed])
        while joining:
            for channels in joining:
                del waiting[channels]
                roles = dict.fromkeys(players[channels], channels) | roles
                lenses |= dict.fromkeys(cameras[channels], channels)
            moved = set(_reachable([*roles, *lenses], followers.__getitem__))
            related = _reachable(moved, sources.__getitem__)
            ordered = sorted(related, key=lambda obj: (len(lineage(obj)), obj.name))
            others = [_playing(obj) for obj in ordered if obj not in roles and plays_now]
            others += [_lens_of(obj) for obj in ordered if obj in moved and plays_now]
            joining = [channels for channels in dict.fromkeys(others) if channels and channels in waiting]
        # Also read out-of-scope objects that play one unblended action: Blender's evaluation is slower.
        for obj in ordered:
            playing = _playing(obj)
            if obj not in roles and playing and playing not in players and plays_now and plays_alone(obj):
                roles[obj] = playing
        carried = {obj: skins[obj] for obj in ordered if obj in moved}
        deformed = [skin for own in carried.values() for skin in own]
        groups.append(DependencyGroup(roles, carried.keys(), ordered, plays_now, lenses, deformed))
    return groups


def _playing(obj: Object) -> Channels | None:
    return None if obj.animation_data and obj.animation_data.use_tweak_mode else active_channels(obj)


def _lens_of(obj: Any) -> Channels | None:
    return active_channels(obj.data) if obj.type == "CAMERA" and plays_alone(obj.data) else None


def plays_alone(owner: Any) -> bool:
    data = owner.animation_data
    is_plain = not data or (data.action_blend_type == "REPLACE" and data.action_influence == 1)
    return is_plain and not (data and data.nla_tracks)
