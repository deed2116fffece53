"""Describe an object or a bone as a node of a skeleton."""

from typing import Any, cast

import numpy as np
from bpy.types import Object, PoseBone

from ..core.skeleton.nodes import NO_NODE, Node, Transform
from ..core.take import ABSENT, LOCATION, SCALE, ChannelPath, Property
from . import paths
from .relations import Part, rest_size

# The row of each curve in the take, by data path and index.
Rows = dict[tuple[str, int], int]


def read_transform(holder: Any, place: ChannelPath, rows: Rows, prefix: str = "") -> Transform:
    """Of an object or a pose bone, or the identity for None. `prefix` is "delta_" for delta transforms."""

    def describe(name: str, kind: str) -> Property:
        # Blender has no delta for axis and angle.
        defaults = np.nan_to_num(
            np.array(getattr(holder, prefix + name, paths.TRANSFORMS[name][1]), dtype=np.float64)
        )
        path = paths.join_bone(place.bone, prefix + name)
        return Property(
            place, kind, np.array([rows.get((path, i), ABSENT) for i in range(len(defaults))]), defaults
        )

    mode = getattr(holder, "rotation_mode", "XYZ")
    return Transform(
        describe("location", LOCATION),
        describe(paths.rotation_name(mode), mode),
        describe("scale", SCALE),
    )


def _changes_anything(delta: Transform) -> bool:
    names = "location", paths.rotation_name(delta.rotation.kind), "scale"
    return any(
        len(prop.keyed) or tuple(prop.defaults) != paths.TRANSFORMS[name][1]
        for name, prop in zip(names, vars(delta).values(), strict=True)
    )


def object_node(obj: Object, rows: Rows, index: dict[Part, int]) -> Node:
    place, parent, offset = ChannelPath(obj.name), NO_NODE, np.eye(4)
    if obj.parent:
        parent, offset = index[obj.parent, ""], np.array(obj.matrix_parent_inverse)
        if obj.parent_type == "BONE" and (obj.parent, obj.parent_bone) in index and obj.parent_bone:
            parent = index[obj.parent, obj.parent_bone]
            offset[1, 3] += obj.parent.pose.bones[obj.parent_bone].bone.length  # it hangs from the tail
    delta = read_transform(obj, place, rows, "delta_")
    points = np.unique(np.vstack([np.zeros(3), np.array(obj.bound_box)]), axis=0)
    return Node(
        place,
        parent,
        offset,
        read_transform(obj, place, rows),
        delta if _changes_anything(delta) else None,
        points=points[:0] if obj.pose and obj.pose.bones else points,
        size=rest_size(obj),
    )


def bone_node(pose_bone: PoseBone, length: float, rows: Rows, index: dict[Part, int]) -> Node:
    obj, bone = cast(Object, pose_bone.id_data), pose_bone.bone
    place, rest = ChannelPath(obj.name, bone.name), np.array(bone.matrix_local)
    return Node(
        place,
        index[obj, bone.parent.name if bone.parent else ""],
        np.array(bone.parent.matrix_local.inverted()) @ rest if bone.parent else rest,
        read_transform(pose_bone, place, rows),
        armature=index[obj, ""],
        connected=bone.use_connect,
        inherit_rotation=bone.use_inherit_rotation,
        inherit_scale=bone.inherit_scale,
        local_location=bone.use_local_location,
        rest=rest,
        points=np.array([[0, 0, 0], [0, length, 0]]),
        deforms=bone.use_deform,
    )
