"""Describe a dependency group as a rig: its nodes, skins, cameras and driven values."""

from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np
from bpy.types import ID, FCurve, Key, Object, PoseBone

from ...core.base.report import Notes
from ...core.base.take import ABSENT, LOCATION, SCALE, ChannelPath, Property
from ...core.rig.model import DrivenValue, Rig
from ...core.rig.nodes import NO_NODE, Node, Transform, descendants
from ...core.rig.points import sizing_vertices
from ..curves import paths
from ..curves.keyframes import is_muted
from ..curves.sources import Reading, Source
from ..curves.users import Users, driver_targets, played_by, strips_show_through
from ..curves.versions import Channels
from . import relations
from .cameras import read_camera
from .evaluation import evaluate_copies
from .relations import DependencyGroup, Part, Rows, armature_of, constraints_of, drivers_of
from .skins import note_unmeasured, read_morphs, read_surface, skinned_size

# Which curves can move which nodes (curves, nodes), and the nodes that their hierarchy does not place.
Influence = tuple[np.ndarray, np.ndarray]


def read_transform(holder: Any, place: ChannelPath, rows: Rows, prefix: str = "") -> Transform:
    """Of an object or a pose bone, or the identity for None. `prefix` is "delta_" for delta transforms."""

    def describe(name: str, kind: str) -> Property:
        # Blender has no delta for axis and angle.
        defaults = np.array(getattr(holder, prefix + name, paths.TRANSFORMS[name][1]), np.float64)
        path = paths.join_bone(place.bone, prefix + name)
        keyed = [rows.get((path, index), ABSENT) for index in range(len(defaults))]
        return Property(place, kind, np.array(keyed), np.nan_to_num(defaults))

    mode = getattr(holder, "rotation_mode", "XYZ")
    rotation = describe(paths.rotation_name(mode), mode)
    return Transform(describe("location", LOCATION), rotation, describe("scale", SCALE))


def object_node(obj: Object, rows: Rows, index: dict[Part, int]) -> Node:
    place, parent, offset = ChannelPath(obj.name), NO_NODE, np.eye(4)
    if obj.parent:
        parent, offset = index[obj.parent, ""], np.array(obj.matrix_parent_inverse)
        if obj.parent_type == "BONE" and (obj.parent, obj.parent_bone) in index and obj.parent_bone:
            parent = index[obj.parent, obj.parent_bone]
            offset[1, 3] += obj.parent.pose.bones[obj.parent_bone].bone.length  # it hangs from the tail
    transform, delta = (read_transform(obj, place, rows, prefix) for prefix in ("", "delta_"))
    names = "location", paths.rotation_name(obj.rotation_mode), "scale"
    has_delta = any(
        len(prop.keyed) or tuple(prop.defaults) != paths.TRANSFORMS[name][1]
        for name, prop in zip(names, vars(delta).values(), strict=True)
    )
    box = np.unique(np.vstack([np.zeros(3), np.array(obj.bound_box)]), axis=0)
    points, size = box[:0] if obj.pose and obj.pose.bones else box, relations.rest_size(obj)
    return Node(place, parent, offset, transform, delta if has_delta else None, points=points, size=size)


def bone_node(pose_bone: PoseBone, length: float, rows: Rows, index: dict[Part, int]) -> Node:
    obj, bone = cast(Object, pose_bone.id_data), pose_bone.bone
    place, rest = ChannelPath(obj.name, bone.name), np.array(bone.matrix_local)
    # While its constraints are off, a control of IK Feet is no part of the body.
    is_idle = bone.get(relations.IK_MARK) and not any(found.enabled for found in pose_bone.constraints)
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
        lengths = relations.bone_lengths(obj) if obj.pose else {}
        for bone in sorted(obj.pose.bones if lengths else (), key=lambda bone: len(bone.parent_recursive)):
            index[obj, bone.name] = len(nodes)
            nodes.append(bone_node(bone, lengths[bone.name], keyed, index))
        if obj not in group.moved:
            nodes[first:] = [replace(node, points=node.points[:0]) for node in nodes[first:]]

    note_unmeasured(group.skins, notes)
    meshes = [obj for obj in group.skins if obj.type == "MESH"]
    surfaces = {obj: surface for obj in meshes if (surface := read_surface(obj, index))}
    for armature in dict.fromkeys(map(armature_of, surfaces)):
        skins = [surface for obj, surface in surfaces.items() if armature_of(obj) == armature]
        clouds = [sizing_vertices(surface.positions, surface.binds[-1]) for surface in skins]
        covered = len({region.node for surface in skins for region in surface.regions})
        at = index[armature, ""]
        nodes[at] = replace(nodes[at], size=skinned_size(armature, clouds, covered))
    scale, offset = users.time_map(group.channels[0], next(iter(group.roles), None))
    times, lenses = reading.take.times * scale + offset, [obj for obj in group.moved if obj.type == "CAMERA"]
    cameras = [read_camera(obj, rows[group.lenses.get(obj)], index, times) for obj in lenses]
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
    nodes, unread = rig.nodes, [obj for obj, role in group.roles.items() if strips_show_through(obj, role)]
    unread += [obj for obj in group.objects if obj not in group.roles and group.plays_now and played_by(obj)]
    is_plain = not unread and all(map(relations.has_plain_motion, group.objects))
    drivers = _value_drivers(group, users)
    if is_plain and not drivers:
        return rig
    moves, constrained = _find_influence(group, reading, nodes, index, unread)
    nodes = _without_helpers(nodes, index, moves)
    driven, curves = [], []
    for owner, curve in drivers:
        feeding = _rows_feeding(curve, group, reading.sources, index, (moves, constrained))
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
    rig = replace(rig, nodes=nodes, driven=tuple(driven))
    return replace(rig, evaluate=evaluate, moves=moves, constrained=constrained)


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


def _find_influence(
    group: DependencyGroup, reading: Reading, nodes: list[Node], index: dict[Part, int], unread: list[Object]
) -> Influence:
    """The `unread` objects play keys that are not in the take."""
    reaches, steered = descendants(nodes), []
    for obj in group.objects:
        edges = [((getattr(at, to), aim), (obj, bone)) for bone, at, to, aim in relations.pointers_of(obj)]
        chained = [((obj, chain[0]), (obj, bone)) for chain in relations.chains_of(obj) for bone in chain]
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
    odd = [obj for obj in group.objects if obj in unread or not relations.has_plain_object_motion(obj)]
    return moves, np.any([is_steered, *reaches[[index[obj, ""] for obj in odd]]], axis=0)


def _value_drivers(group: DependencyGroup, users: Users) -> list[tuple[ID, FCurve]]:
    """The drivers that read the group's objects and move none of them, each with its owner."""
    found = [pair for obj in group.moved for pair in users.readers[obj]]
    objects = {owner for owner, _ in found if isinstance(owner, Object)}
    moving = {curve for obj in objects for curve in drivers_of(obj)}
    return [(owner, curve) for owner, curve in dict.fromkeys(found) if curve not in moving]


def _rows_feeding(
    driver: FCurve, group: DependencyGroup, sources: list[Source], index: dict[Part, int], found: Influence
) -> np.ndarray:
    """A mask of the curves that a driver's value can depend on."""
    (moves, constrained), feeding = found, np.zeros(len(sources), bool)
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
            feeding |= [source.channels == role and source.curve.data_path in read for source in sources]
        else:
            feeding |= moves[:, index.get((obj, bone), index[obj, ""])]
    return feeding
