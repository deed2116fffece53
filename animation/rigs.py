"""Describe a dependency group as a skeleton of arrays."""

import typing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from bpy.types import Object, PoseBone

from ..core.skeleton.nodes import NO_NODE, Node, Transform, descendants
from ..core.skeleton.playback import Rig
from ..core.take import ABSENT, ChannelPath, Property
from . import paths
from .dependency_groups import DependencyGroup
from .evaluation_copies import evaluate_copies
from .layers import strips_show_through
from .reading import Reading, is_muted
from .relations import Part, constraints_of, drivers_of, has_plain_motion, influences_on, rest_size
from .users import played_by


def build_rig(group: DependencyGroup, reading: Reading) -> Rig:
    rows = {
        (source.channels, source.curve.data_path, source.curve.array_index): row
        for row, source in enumerate(reading.sources)
        if not is_muted(source.curve)
    }
    nodes: list[Node] = []
    index: dict[Part, int] = {}
    for obj in group.objects:
        own = {address[1:]: row for address, row in rows.items() if address[0] == group.roles.get(obj)}
        parts = [((obj, ""), partial(_object_node, obj))]
        bones = sorted(obj.pose.bones, key=lambda bone: len(bone.parent_recursive)) if obj.pose else []
        parts += [((obj, bone.name), partial(_bone_node, bone)) for bone in bones]
        for part, describe in parts:
            node = describe(own, index)
            index[part] = len(nodes)
            nodes.append(node if obj in group.moved else replace(node, points=np.empty((0, 3)), aims=False))
    if all(has_plain_motion(obj) and not _has_unread_keys(obj, group) for obj in group.objects):
        return Rig(nodes)
    return Rig(
        nodes,
        partial(evaluate_copies, group, reading.sources, list(index)),
        _moves(group, reading, nodes, index),
    )


def _has_unread_keys(obj: Object, group: DependencyGroup) -> bool:
    if obj in group.roles:
        return strips_show_through(obj, group.roles[obj])
    return group.plays_now and bool(played_by(obj))


def _transform(
    holder: Any, place: ChannelPath, rows: dict[tuple[str, int], int], prefix: str = ""
) -> Transform:
    def describe(name: str, kind: str) -> Property:
        # Blender has no delta for axis and angle.
        defaults = np.nan_to_num(
            np.array(getattr(holder, prefix + name, paths.TRANSFORMS[name][1]), dtype=np.float64)
        )
        path = paths.join_bone(place.bone, prefix + name)
        return Property(
            place, kind, np.array([rows.get((path, i), ABSENT) for i in range(len(defaults))]), defaults
        )

    mode = holder.rotation_mode
    return Transform(
        describe("location", "LOCATION"),
        describe(paths.rotation_name(mode), mode),
        describe("scale", "SCALE"),
    )


def _object_node(obj: Object, rows: dict[tuple[str, int], int], index: dict[Part, int]) -> Node:
    place, parent, offset = ChannelPath(obj.name), NO_NODE, np.eye(4)
    if obj.parent:
        parent, offset = index[obj.parent, ""], np.array(obj.matrix_parent_inverse)
        if obj.parent_type == "BONE" and (obj.parent, obj.parent_bone) in index and obj.parent_bone:
            parent = index[obj.parent, obj.parent_bone]
            offset[1, 3] += obj.parent.pose.bones[obj.parent_bone].bone.length  # it hangs from the tail
    points = np.unique(np.vstack([np.zeros(3), np.array(obj.bound_box)]), axis=0)
    return Node(
        place,
        parent,
        offset,
        _transform(obj, place, rows),
        _transform(obj, place, rows, "delta_"),
        points=points[:0] if obj.pose and obj.pose.bones else points,
        aims=obj.type == "CAMERA",
        size=rest_size(obj),
    )


def _bone_node(pose_bone: PoseBone, rows: dict[tuple[str, int], int], index: dict[Part, int]) -> Node:
    obj, bone = typing.cast(Object, pose_bone.id_data), pose_bone.bone
    place, rest = ChannelPath(obj.name, bone.name), np.array(bone.matrix_local)
    return Node(
        place,
        index[obj, bone.parent.name if bone.parent else ""],
        np.array(bone.parent.matrix_local.inverted()) @ rest if bone.parent else rest,
        _transform(pose_bone, place, rows),
        armature=index[obj, ""],
        connected=bone.use_connect,
        inherit_rotation=bone.use_inherit_rotation,
        inherit_scale=bone.inherit_scale,
        local_location=bone.use_local_location,
        rest=rest,
        points=np.array([[0, 0, 0], [0, bone.length, 0]]),
    )


def _moves(group: DependencyGroup, reading: Reading, nodes: list[Node], index: dict[Part, int]) -> np.ndarray:
    """Which curves can move which nodes, through parents, constraints and drivers."""
    reaches = descendants(nodes)
    for cause, effect in (pair for obj in group.objects for pair in influences_on(obj)):
        start, end = (index.get(part, index[part[0], ""]) for part in (cause, effect))
        reaches[reaches[:, start]] |= reaches[end]
    steered = [(obj, bone) for obj in group.objects for bone, _ in constraints_of(obj)]
    steered += [
        (obj, paths.split_bone(driver.data_path)[0]) for obj in group.objects for driver in drivers_of(obj)
    ]
    moves = np.zeros((len(reading.sources), len(nodes)), bool)
    # Any property that is not a transform may feed a driver or a constraint.
    others = [not paths.transform_name(source.curve.data_path) for source in reading.sources]
    moves[others] = reaches[[index[part] for part in steered if part in index]].any(axis=0)
    for node, reached in zip(nodes, reaches, strict=True):
        moves[node.rows] |= reached
    return moves
