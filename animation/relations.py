"""What moves what, apart from curves: parents, constraints and drivers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from bpy.types import Constraint, FCurve, Object, PoseBone

from .paths import split_bone, transform_name

# An object, or one of its bones.
Part = tuple[Object, str]
_CHAINS = ("IK", "SPLINE_IK")


def constraints_of(obj: Object) -> Iterator[tuple[str, Constraint]]:
    """The constraints in effect, each with the name of its bone, or "" for the object's own."""
    holders: list[tuple[str, Any]] = [("", obj), *(obj.pose.bones.items() if obj.pose else ())]
    for bone, holder in holders:
        yield from ((bone, constraint) for constraint in holder.constraints if constraint.enabled)


def drivers_of(obj: Object) -> list[FCurve]:
    """The drivers that can move the object or its bones."""
    drivers = obj.animation_data.drivers if obj.animation_data else ()
    return [
        driver
        for driver in drivers
        if not driver.mute
        and (transform_name(driver.data_path) or driver.data_path.startswith(("pose.", "constraints", "[")))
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
        for target in (target for variable in driver.driver.variables for target in variable.targets):
            if isinstance(target.id, Object):
                aimed_at = target.bone_target or split_bone(target.data_path)[0]
                yield split_bone(driver.data_path)[0], target, "id", aimed_at


def rest_size(obj: Any) -> float:
    """The largest extent of an object, or of an armature's bones at rest, in its own space."""
    bones = obj.data.bones if obj.pose else ()
    corners = [end for bone in bones for end in (bone.head_local, bone.tail_local)] or obj.bound_box
    return float(np.ptp(np.array(corners), axis=0).max())


def chain_of(bone: PoseBone, constraint: Any) -> list[str]:
    """The bones that a constraint moves: its own, and for IK those above it."""
    if constraint.type not in _CHAINS:
        return [bone.name]
    chain = [bone, *bone.parent_recursive]
    skipped = 0 if getattr(constraint, "use_tail", True) else 1
    return [
        link.name for link in chain[: skipped + constraint.chain_count if constraint.chain_count else None]
    ]


def influences_on(obj: Object) -> Iterator[tuple[Part, Part]]:
    """Pairs (driving part, driven part) from this object's constraints and drivers, without parenting."""
    for bone, holder, attribute, aimed_at in pointers_of(obj):
        yield (getattr(holder, attribute), aimed_at), (obj, bone)
    for bone, constraint in constraints_of(obj):
        if bone:
            yield from (((obj, bone), (obj, moved)) for moved in chain_of(obj.pose.bones[bone], constraint))


def sources_of(obj: Object) -> set[Object]:
    """The objects that move this one directly."""
    found = {getattr(holder, attribute) for _, holder, attribute, _ in pointers_of(obj)}
    return (found | {obj.parent}) - {None, obj}


def has_plain_motion(obj: Object) -> bool:
    """Whether its own transforms and its parent's matrix alone place it and its bones."""
    if any(constraints_of(obj)) or drivers_of(obj):
        return False
    if obj.parent is None:
        return True
    if obj.parent_type == "BONE":
        bone = obj.parent.pose.bones.get(obj.parent_bone) if obj.parent.pose else None
        return bone is not None and not bone.bone.use_relative_parent
    return obj.parent_type in ("OBJECT", "ARMATURE", "LATTICE") and not getattr(
        obj.parent.data, "use_path", False
    )
