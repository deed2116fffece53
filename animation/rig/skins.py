"""Read the meshes that an armature deforms and the offsets of shape keys, and estimate a rig's size."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import bpy
import numpy as np
from bpy.types import ID, Object, Scene
from scipy.sparse import csr_array

from ...core.base.report import Notes
from ...core.base.take import ChannelPath
from ...core.rig.model import Morphs, Surface
from ...core.rig.points import DISTANCE_PER_SIZE, LEAST_OBJECT_SHARE, mesh_extent, sizing_vertices
from ..curves.keyframes import Keyframes
from ..curves.transaction import Transaction, playing
from ..curves.users import curves_on
from .relations import Part, armature_of, first_armature_modifier, rest_size

NAME = "KeySpline Skin"
# After the armature, these only blend, copy or drop its vertices, and so move none further.
HARMLESS = frozenset(
    {"SUBSURF", "MULTIRES", "MASK", "TRIANGULATE", "EDGE_SPLIT", "WELD", "DECIMATE", "BEVEL", "COLLISION"}
    | {"WEIGHTED_NORMAL", "NORMAL_EDIT", "DATA_TRANSFER", "UV_PROJECT", "UV_WARP", "PARTICLE_SYSTEM"}
    | {"VERTEX_WEIGHT_EDIT", "VERTEX_WEIGHT_MIX", "VERTEX_WEIGHT_PROXIMITY"}
)
# These move the same vertices, whatever the order of the frames. The last check plays them.
DEFORMING = frozenset(
    {
        "ARMATURE",
        "CAST",
        "CORRECTIVE_SMOOTH",
        "CURVE",
        "DISPLACE",
        "HOOK",
        "LAPLACIANDEFORM",
        "LAPLACIANSMOOTH",
    }
    | {"LATTICE", "MESH_DEFORM", "SHRINKWRAP", "SIMPLE_DEFORM", "SMOOTH", "SURFACE_DEFORM", "WARP", "WAVE"}
)


def later_modifiers(obj: Object) -> list[Any]:
    """Those that are on, after the one that skins it."""
    first = first_armature_modifier(obj)
    modifiers = list(obj.modifiers)[obj.modifiers.find(first.name) + 1 if first else 0 :]
    return [modifier for modifier in modifiers if modifier.show_viewport]


def is_linear_blend(obj: Object) -> bool:
    """Whether its vertices go just where `read_surface` has them."""
    modifier, armature = first_armature_modifier(obj), armature_of(obj)
    if modifier is None or armature is None or obj.parent != armature or obj.parent_type == "BONE":
        return False
    bones: Any = armature.pose.bones
    bends = any(
        bones[name].bone.bbone_segments > 1 for name in set(bones.keys()) & set(obj.vertex_groups.keys())
    )
    morphs = getattr(obj.data, "shape_keys", None)
    return not (
        bends
        or modifier.use_deform_preserve_volume
        or modifier.use_bone_envelopes
        or modifier.vertex_group
        or obj.animation_data
        or obj.constraints
        or (morphs and morphs.animation_data)
        or any(later.type in DEFORMING for later in later_modifiers(obj))
    )


def note_unmeasured(skins: list[Object], notes: Notes) -> None:
    for obj in skins:
        if obj.type != "MESH":
            notes.add("only its bones were measured, as it is not a mesh", f'"{obj.name}"')
        for modifier in later_modifiers(obj) if obj.type == "MESH" else ():
            if modifier.type not in HARMLESS | DEFORMING:
                notes.add("the skin was measured without this modifier", f'"{obj.name}" {modifier.name}')


@contextmanager
def playing_skins(scene: Scene, objects: list[Object], skins: list[Object]) -> Iterator[None]:
    """Like `playing`, with the skins shown too, and without the modifiers that rebuild or simulate them."""
    changes = Transaction()
    try:
        for obj in skins:
            for modifier in later_modifiers(obj):
                if modifier.type not in DEFORMING:
                    changes.set(modifier, "show_viewport", False)
            if (first := first_armature_modifier(obj)) and not first.show_viewport:
                changes.set(first, "show_viewport", True)
        with playing(scene, [*objects, *skins]):
            yield
    finally:
        changes.rollback()


def read_surface(obj: Object, index: dict[Part, int]) -> Surface | None:
    """The mesh as it reaches its Armature modifier. None if the armature moves none of it."""
    armature: Any = armature_of(obj)
    bones = [armature.data.bones.get(name) for name in obj.vertex_groups.keys()]  # noqa: SIM118
    bones = [bone for bone in bones if bone and bone.use_deform]
    positions, columns = _vertices_and_weights(obj, [bone.name for bone in bones])
    placed = np.linalg.pinv(np.array(armature.matrix_world)) @ np.array(obj.matrix_world)
    if obj.parent == armature and obj.parent_type != "BONE":
        placed = np.array(obj.matrix_parent_inverse @ obj.matrix_basis)
        # Vertices with no weight stay with the object.
        columns.append(np.sum([0 * positions[:, 0], *columns], axis=0) == 0)
    vertices = [np.flatnonzero(column) for column in columns]
    if not sum(map(len, vertices)):
        return None
    values = np.concatenate([column[found] for column, found in zip(columns, vertices, strict=True)])
    rows, joints = np.concatenate(vertices), np.repeat(np.arange(len(columns)), list(map(len, vertices)))
    totals = np.bincount(rows, values, len(positions))
    weights = csr_array((values / totals[rows], (rows, joints)), shape=(len(positions), len(bones) + 1))
    moved = (totals > 0) & np.isfinite(positions).all(axis=1)
    return Surface(
        ChannelPath(obj.name),
        positions[moved],
        np.array([*(index[armature, bone.name] for bone in bones), index[armature, ""]]),
        np.array([*(np.linalg.inv(np.array(bone.matrix_local)) @ placed for bone in bones), placed]),
        weights if moved.all() else weights[moved],
    )


def _vertices_and_weights(obj: Object, groups: list[str]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Python reads weights one by one, so geometry nodes on a copy turn them into attributes."""
    copy: Any = obj.copy()
    scene, tree = bpy.data.scenes.new(NAME), _weight_copier(groups)
    made: list[ID] = [copy, scene, tree]
    try:
        copy.animation_data_clear()
        copy.constraints.clear()
        copy.parent, copy.hide_viewport = None, False
        first = first_armature_modifier(copy)
        for modifier in list(copy.modifiers)[copy.modifiers.find(first.name) if first else 0 :]:
            copy.modifiers.remove(modifier)
        copy.modifiers.new(NAME, "NODES").node_group = tree
        scene.collection.objects.link(copy)
        scene.view_layers[0].update()
        mesh = copy.evaluated_get(scene.view_layers[0].depsgraph).data
        weights = np.zeros((len(groups), len(mesh.vertices)), np.float32)
        for number, column in enumerate(weights if len(mesh.vertices) else ()):
            mesh.attributes[f"{NAME} {number}"].data.foreach_get("value", column)
        return positions_of(mesh), list(weights)
    finally:
        bpy.data.batch_remove(made)


def _weight_copier(groups: list[str]) -> Any:
    tree: Any = bpy.data.node_groups.new(NAME, "GeometryNodeTree")
    for side in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Geometry", in_out=side, socket_type="NodeSocketGeometry")
    geometry = tree.nodes.new("NodeGroupInput").outputs[0]
    for number, name in enumerate(groups):
        read, store = map(
            tree.nodes.new, ("GeometryNodeInputNamedAttribute", "GeometryNodeStoreNamedAttribute")
        )
        read.inputs["Name"].default_value, store.inputs["Name"].default_value = name, f"{NAME} {number}"
        tree.links.new(read.outputs["Attribute"], store.inputs["Value"])
        tree.links.new(geometry, store.inputs[0])
        geometry = store.outputs[0]
    tree.links.new(geometry, tree.nodes.new("NodeGroupOutput").inputs[0])
    return tree


def positions_of(mesh: Any) -> np.ndarray:
    positions = np.empty((len(mesh.vertices), 3), np.float32)
    if len(positions):
        mesh.attributes["position"].data.foreach_get("vector", positions.ravel())
    return positions


def read_morphs(key: Any, curve_paths: dict[int, str]) -> Morphs | None:
    """The relative shape keys that some curves change, by row. None if they move no vertex."""
    blocks = {block.path_from_id("value"): block for block in key.key_blocks if not block.mute}
    rows = [row for row, path in curve_paths.items() if path in blocks]
    users = [obj for obj in bpy.data.objects if obj.data == key.user]
    if not (rows and users and key.use_relative and users[0].type in ("MESH", "LATTICE")):
        return None
    axes = max((np.array(obj.matrix_world, np.float32)[:3, :3] for obj in users), key=np.linalg.norm)

    def shape(block: Any) -> np.ndarray:
        points = np.empty((len(block.data), 3), np.float32)
        block.points.foreach_get("co", points.ravel())
        return points @ axes.T

    shapes = [blocks[curve_paths[row]] for row in rows]
    offsets = np.nan_to_num([shape(block) - shape(block.relative_key) for block in shapes])
    if not offsets.any():
        return None
    size = float(np.ptp(shape(key.reference_key), axis=0).max()) or float(np.abs(offsets).max())
    moved = offsets.any(axis=(1, 2))
    return Morphs(np.array(rows)[moved], offsets[moved][:, offsets.any(axis=(0, 2))], size)


def estimated_distance(objects: list[Any]) -> float:
    """The largest of these objects'. Only a run knows it exactly, as it sees all that moves them."""
    rigs = [obj for obj in objects if obj.pose]
    sizes = [_rig_size(rig) * _scale(rig) for rig in rigs] or list(map(_object_size, objects))
    return DISTANCE_PER_SIZE * (max(sizes, default=0) or 1.0)


def _scale(obj: Any) -> float:
    return max(map(abs, obj.matrix_world.to_scale()))


def _rig_size(rig: Any) -> float:
    skins = [obj for obj in bpy.data.objects if obj.type == "MESH" and armature_of(obj) == rig]
    deforming = {bone.name for bone in rig.data.bones if bone.use_deform}
    covered = deforming & {group.name for skin in skins for group in skin.vertex_groups}
    clouds = [np.empty((0, 3))]
    for skin in skins:
        placed = np.array(rig.matrix_world.inverted_safe() @ skin.matrix_world)
        clouds.append(sizing_vertices(positions_of(skin.data), placed))
    if 2 * len(covered) <= len(deforming) + 1 or not len(cloud := np.concatenate(clouds)):
        return rest_size(rig)
    return mesh_extent(cloud)


def _object_size(obj: Any) -> float:
    curves = [curve for axis in range(3) for curve in curves_on(obj, "location", axis)]
    paths = [values for curve in curves if len(values := Keyframes.of(curve).values)]
    travel, size = float(max(map(np.ptp, paths), default=0)), rest_size(obj) * _scale(obj)
    return float(np.clip(travel or size, LEAST_OBJECT_SHARE * size, size)) if size else travel
