"""Read the meshes that an armature deforms and the offsets of shape keys, and estimate a rig's size."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import bmesh
import bpy
import numpy as np
from bpy.types import Object
from scipy.sparse import csr_array, hstack

from ...core.base.report import Notes
from ...core.base.take import ChannelPath
from ...core.rig.model import Morphs, Surface
from ...core.rig.points import DISTANCE_PER_SIZE, LEAST_OBJECT_SHARE, mesh_extent, sizing_vertices
from ..curves.keyframes import Keyframes
from ..curves.transaction import playing, temporary_changes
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
    {"ARMATURE", "CAST", "CURVE", "DISPLACE", "HOOK", "LATTICE", "SHRINKWRAP", "WARP", "WAVE"}
    | {"CORRECTIVE_SMOOTH", "LAPLACIANSMOOTH", "SMOOTH"}
    | {"LAPLACIANDEFORM", "MESH_DEFORM", "SIMPLE_DEFORM", "SURFACE_DEFORM"}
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
    bends = any(bones[at.name].bone.bbone_segments > 1 for at in obj.vertex_groups if at.name in bones)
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
def playing_skins(objects: list[Object], skins: list[Object]) -> Iterator[None]:
    """Like `playing`, with the skins shown too, and without the modifiers that rebuild or simulate them."""
    with playing([*objects, *skins]) as changes:
        for obj in skins:
            for modifier in later_modifiers(obj):
                if modifier.type not in DEFORMING:
                    changes.set(modifier, "show_viewport", False)
            if (first := first_armature_modifier(obj)) and not first.show_viewport:
                changes.set(first, "show_viewport", True)
        yield


def read_surface(obj: Object, index: dict[Part, int]) -> Surface | None:
    """The mesh as it reaches its Armature modifier. None if the armature moves none of it."""
    armature: Any = armature_of(obj)
    bones = [bone for bone in armature.data.bones if bone.use_deform and bone.name in obj.vertex_groups]
    positions, weights = _vertices_and_weights(obj, [bone.name for bone in bones])
    placed = np.linalg.pinv(np.array(armature.matrix_world)) @ np.array(obj.matrix_world)
    is_carried = obj.parent == armature and obj.parent_type != "BONE"
    if is_carried:
        placed = np.array(obj.matrix_parent_inverse @ obj.matrix_basis)
    # Vertices with no weight stay with the object.
    weights = csr_array(hstack([weights, csr_array((weights.sum(axis=1)[:, None] == 0) & is_carried)]))
    totals = weights.sum(axis=1)
    moved = np.flatnonzero((totals > 0) & np.isfinite(positions).all(axis=1))
    if not len(moved):
        return None
    return Surface(
        ChannelPath(obj.name),
        positions[moved],
        np.array([*(index[armature, bone.name] for bone in bones), index[armature, ""]]),
        np.array([*(np.linalg.inv(np.array(bone.matrix_local)) @ placed for bone in bones), placed]),
        csr_array(weights[moved] / totals[moved, None]),
    )


def _vertices_and_weights(obj: Object, groups: list[str]) -> tuple[np.ndarray, csr_array]:
    """Positions, and weights (vertices, groups), from a copy that has only the earlier modifiers."""
    with temporary_changes() as changes:
        copy: Any = changes.own(obj.copy())
        scene = changes.own(bpy.data.scenes.new(NAME))
        copy.animation_data_clear()
        copy.constraints.clear()
        copy.parent, copy.hide_viewport = None, False
        first = first_armature_modifier(copy)
        for modifier in list(copy.modifiers)[copy.modifiers.find(first.name) if first else 0 :]:
            copy.modifiers.remove(modifier)
        scene.collection.objects.link(copy)
        scene.view_layers[0].update()
        shown = copy.evaluated_get(scene.view_layers[0].depsgraph)
        # A BMesh gives weights several times as fast as a mesh.
        mesh: Any = bmesh.new()
        changes.on_rollback(mesh.free)
        mesh.from_mesh(shown.data)
        layer = mesh.verts.layers.deform.verify()
        rows = [vertex[layer].items() for vertex in mesh.verts]
        columns, values = np.fromiter(chain.from_iterable(chain.from_iterable(rows)), float).reshape(-1, 2).T
        # The last column stays empty, for a group that a modifier has removed.
        shape = len(rows), max(len(shown.vertex_groups), int(columns.max(initial=0)) + 1) + 1
        weights = csr_array((values, columns.astype(int), np.cumsum([0, *map(len, rows)])), shape)
        weights.eliminate_zeros()
        return positions_of(shown.data), weights[:, np.fromiter(map(shown.vertex_groups.find, groups), int)]


def positions_of(mesh: Any) -> np.ndarray:
    positions = np.empty((len(mesh.vertices), 3), np.float32)
    if len(positions):
        mesh.attributes["position"].data.foreach_get("vector", positions.ravel())
    return positions


def transformed(points: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return points @ matrices[..., :3, :3].swapaxes(-1, -2) + matrices[..., None, :3, 3]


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


def skinned_size(rig: Any, clouds: list[np.ndarray], covered: int) -> float:
    """An armature's size in its own space, given the vertices of its meshes and how many bones move them.

    Meshes that cover most of the bones are the body. Others, such as a sword, can only add to its size.
    """
    clouds = [cloud for cloud in clouds if len(cloud)]
    if clouds and 2 * covered > sum(bone.use_deform for bone in rig.data.bones) + 1:
        return mesh_extent(np.concatenate(clouds))
    return max([rest_size(rig), *map(mesh_extent, clouds)])


def estimated_distance(objects: list[Any]) -> float:
    """The largest of these objects'. Only a run knows it exactly, as it sees all that moves them."""
    subjects = [obj for obj in objects if obj.pose] or objects
    sizes = [world_size(obj, np.array([obj.matrix_world])) for obj in subjects]
    return DISTANCE_PER_SIZE * (max(sizes, default=0) or 1.0)


def world_size(obj: Any, matrices: np.ndarray) -> float:
    """An estimate of `rig_size` that changes no data, from some of an object's matrices (frames, 4, 4)."""
    scale = float(np.linalg.norm(matrices[:, :3, :3], axis=1).max())
    if obj.pose:
        skins: Any = [skin for skin in bpy.data.objects if skin.type == "MESH" and armature_of(skin) == obj]
        groups = {group.name for skin in skins for group in skin.vertex_groups}
        covered = sum(bone.use_deform and bone.name in groups for bone in obj.data.bones)
        placed = [np.array(obj.matrix_world.inverted_safe() @ skin.matrix_world) for skin in skins]
        clouds = map(sizing_vertices, [positions_of(skin.data) for skin in skins], placed)
        return scale * skinned_size(obj, list(clouds), covered)
    keyed = [Keyframes.of(curve).values for axis in range(3) for curve in curves_on(obj, "location", axis)]
    travel = float(max(np.ptp(path) for path in (*keyed, *matrices[:, :3, 3].T) if len(path)))
    size = rest_size(obj) * scale
    return float(np.clip(travel or size, LEAST_OBJECT_SHARE * size, size)) if size else travel
