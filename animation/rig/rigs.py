"""Describe a dependency group as a rig: its nodes, skins, cameras and driven values."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np
from bpy.types import FCurve, Key, Object, PoseBone

from ...core.base.report import Notes
from ...core.base.take import ABSENT, LOCATION, SCALE, ChannelPath, Property
from ...core.rig.model import DrivenValue, Rig
from ...core.rig.nodes import NO_NODE, Node, Transform
from ...core.rig.points import sizing_vertices
from ..curves import paths
from ..curves.layers import strips_show_through
from ..curves.users import Users, played_by, strip_of, time_map
from ..curves.versions import Channels
from .cameras import read_camera
from .dependencies import DependencyGroup, find_influence, rows_feeding, value_drivers
from .evaluation import evaluate_copies
from .reading import Reading, is_muted
from .relations import IK_MARK, Part, armature_of, bone_lengths, constraints_of, has_plain_motion, rest_size
from .skins import note_unmeasured, read_morphs, read_surface, skinned_size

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
    # While its constraints are off, a control of IK Feet is no part of the body.
    is_idle = bone.get(IK_MARK) and not any(constraint.enabled for constraint in pose_bone.constraints)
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
        points=np.empty((0, 3)) if is_idle else np.array([[0, 0, 0], [0, length, 0]]),
        deforms=bone.use_deform,
    )


def build_rig(group: DependencyGroup, reading: Reading, users: Users, notes: Notes) -> Rig:
    rows: dict[Channels | None, Rows] = defaultdict(dict)
    for row, source in enumerate(reading.sources):
        if not is_muted(source.curve):
            rows[source.channels][source.curve.data_path, source.curve.array_index] = row
    nodes: list[Node] = []
    index: dict[Part, int] = {}
    for obj in group.objects:
        keyed = rows[group.roles.get(obj)]
        index[obj, ""] = first = len(nodes)
        nodes.append(object_node(obj, keyed, index))
        lengths = bone_lengths(obj) if obj.pose else {}
        for bone in sorted(obj.pose.bones if lengths else (), key=lambda bone: len(bone.parent_recursive)):
            index[obj, bone.name] = len(nodes)
            nodes.append(bone_node(bone, lengths[bone.name], keyed, index))
        if obj not in group.moved:
            nodes[first:] = [replace(node, points=node.points[:0]) for node in nodes[first:]]

    note_unmeasured(group.skins, notes)
    surfaces = {
        obj: found for obj in group.skins if obj.type == "MESH" and (found := read_surface(obj, index))
    }
    for armature in dict.fromkeys(map(armature_of, surfaces)):
        skins = [surface for obj, surface in surfaces.items() if armature_of(obj) == armature]
        clouds = [sizing_vertices(surface.positions, surface.binds[-1]) for surface in skins]
        covered = len({region.node for surface in skins for region in surface.regions})
        at = index[armature, ""]
        nodes[at] = replace(nodes[at], size=skinned_size(armature, clouds, covered))
    scale, offset = time_map(strip_of(next(iter(group.roles)), group.channels[0]) if group.roles else None)
    cameras = [
        read_camera(
            obj,
            {path: row for (path, _), row in rows[group.lenses.get(obj)].items()},
            index,
            reading.take.times * scale + offset,
        )
        for obj in group.objects
        if obj.type == "CAMERA" and obj in group.moved
    ]
    rig = Rig(nodes, surfaces=tuple(surfaces.values()), cameras=tuple(cameras))
    return _with_constraints(rig, group, reading, index, users, notes)


def build_face(key: Key, reading: Reading) -> Rig | None:
    """A rig of shape keys alone."""
    moving = np.flatnonzero(np.ptp(reading.take.values, axis=1)).tolist()
    curves = {row: reading.sources[row].curve for row in moving}
    morphs = read_morphs(key, {row: curve.data_path for row, curve in curves.items() if not is_muted(curve)})
    return Rig([], morphs=(morphs,)) if morphs else None


def _with_constraints(
    rig: Rig, group: DependencyGroup, reading: Reading, index: dict[Part, int], users: Users, notes: Notes
) -> Rig:
    """With Blender's evaluation, if anything but the hierarchy moves the nodes or drivers read them."""
    nodes, unread = rig.nodes, [obj for obj in group.objects if _has_unread_keys(obj, group)]
    is_plain = not unread and all(map(has_plain_motion, group.objects))
    drivers = value_drivers(group, users)
    if is_plain and not drivers:
        return rig
    moves, constrained = find_influence(group, reading, nodes, index, unread)
    nodes = _without_helpers(nodes, index, moves)
    driven, curves = [], []
    for owner, curve in drivers:
        feeding = rows_feeding(curve, group, reading, index, moves, constrained)
        place = ChannelPath(owner.name, *paths.split_bone(curve.data_path))
        if not any(source.editable for source in compress(reading.sources, feeding)):
            continue
        if curve.driver.use_self and "self" in curve.driver.expression:
            notes.add("not measured, as its driver reads its own data", str(place))
            continue
        span = paths.usable_range(owner, curve.data_path)
        driven.append(DrivenValue(place, len(nodes), span, *_vertex_reach(owner, curve), (owner, curve)))
        nodes.append(Node(place, NO_NODE, np.eye(4), read_transform(None, place, {})))
        moves, constrained = np.c_[moves, feeding], np.append(constrained, True)
        curves.append(curve)
    if is_plain and not driven:
        return rig
    evaluate = partial(evaluate_copies, group, reading.sources, list(index), curves)
    return replace(
        rig, nodes=nodes, evaluate=evaluate, moves=moves, constrained=constrained, driven=tuple(driven)
    )


def _has_unread_keys(obj: Object, group: DependencyGroup) -> bool:
    if obj in group.roles:
        return strips_show_through(obj, group.roles[obj])
    return group.plays_now and bool(played_by(obj))


def _without_helpers(nodes: list[Node], index: dict[Part, int], moves: np.ndarray) -> list[Node]:
    """A rig with constraints is judged by its deforming bones, and by keyed ones that move none of those."""
    deforms = np.array([node.deforms for node in nodes])
    with_body = {node.armature for node in nodes if node.deforms}
    rigged = {number for (obj, bone), number in index.items() if not bone and any(constraints_of(obj))}
    judged = []
    for node in nodes:
        if node.armature in with_body & rigged and not node.deforms and len(node.points):
            if not len(node.rows):
                node = replace(node, points=node.points[:0])
            elif moves[node.rows][:, deforms].any():
                node = replace(node, points=0 * node.points, is_control=True)
        judged.append(node)
    return judged


def _vertex_reach(owner: Any, curve: FCurve) -> tuple[float, float]:
    """For a driven shape key, how far it moves a vertex and how large its mesh is."""
    morphs = read_morphs(owner, {0: curve.data_path}) if isinstance(owner, Key) else None
    return (float(np.linalg.norm(morphs.offsets, axis=2).max()), morphs.size) if morphs else (0.0, 0.0)
