"""What moves what, apart from curves: parents, constraints and drivers."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from bpy.types import ID, Constraint, FCurve, Object, Scene

from ...core.rig.nodes import NO_NODE
from ...core.rig.points import body_extent, plausible_lengths
from ..curves.paths import split_bone, transform_name
from ..curves.users import all_drivers, curves_on, driver_targets, played_by

# An object, or one of its bones.
Part = tuple[Object, str]
# The custom property that marks a control bone of IK Feet.
IK_MARK = "keyspline_ik"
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
    return [
        driver
        for driver in all_drivers(obj)
        if not driver.mute
        and (transform_name(driver.data_path) or driver.data_path.startswith(_MOVING_PATHS))
    ]


def pointers_of(obj: Object) -> Iterator[tuple[str, Any, str, str]]:
    """Each reference to an object, as (owning bone, struct, attribute name, target bone)."""
    for bone, constraint in constraints_of(obj):
        for holder in (constraint, *getattr(constraint, "targets", ())):
            for attribute, bone_attribute in (
                ("target", "subtarget"),
                ("pole_target", "pole_subtarget"),
                ("space_object", "space_subtarget"),
            ):
                if getattr(holder, attribute, None):
                    yield bone, holder, attribute, getattr(holder, bone_attribute, "")
    for driver in drivers_of(obj):
        for _, target in driver_targets(driver):
            if isinstance(target.id, Object):
                aimed_at = target.bone_target or split_bone(target.data_path)[0]
                yield split_bone(driver.data_path)[0], target, "id", aimed_at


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
    return next(
        (found for found in skinning if found.object and (found.show_viewport or found.show_render)), None
    )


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


def sources_of(obj: Object) -> set[Object]:
    """The objects that move this one directly."""
    found = {getattr(holder, attribute) for _, holder, attribute, _ in pointers_of(obj)}
    return (found | {obj.parent}) - {None, obj}


def reachable(start: Iterable[Object], neighbours: Callable[[Object], set[Object]]) -> list[Object]:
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
    return reachable(objects, sources_of)


def lineage(obj: Object) -> list[Object]:
    """The object and its ancestors."""
    return [obj, *lineage(obj.parent)] if obj.parent else [obj]


def is_simulated(obj: Object) -> bool:
    """Whether the rigid body solver moves it on any frame."""
    body = obj.rigid_body
    return bool(
        body and body.type == "ACTIVE" and (not body.kinematic or curves_on(obj, "rigid_body.kinematic"))
    )


def simulated_bodies(scene: Scene) -> list[Object]:
    """The rigid bodies that are simulated anew whenever the scene plays."""
    world = scene.rigidbody_world
    if not world or not world.enabled or world.point_cache.is_baked:
        return []
    return list(filter(is_simulated, scene.objects))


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
    return obj.parent_type in ("OBJECT", "ARMATURE", "LATTICE") and not getattr(
        obj.parent.data, "use_path", False
    )
