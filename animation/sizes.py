"""Estimate the automatic Max Distance quickly. It changes no data, so a panel can ask while it draws."""

from typing import Any

import bpy
import numpy as np

from ..core.metrics.world import DISTANCE_PER_SIZE
from ..core.skeleton.size import LEAST_OBJECT_SHARE, mesh_extent, sizing_vertices
from .keyframes import Keyframes
from .relations import armature_of, rest_size
from .skins import positions_of
from .users import curves_on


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
