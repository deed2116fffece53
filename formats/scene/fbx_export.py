"""Write a dense .fbx: Blender exports the scene at rest, and the takes are added as Blender plays them."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import bpy
import numpy as np
from scipy.spatial.transform import Rotation

from ...core.base.progress import Work
from ...core.base.report import Notes
from ...core.base.take import ChannelPath
from ..errors import FileError
from ..fbx import stacks
from ..fbx.curves import CONSTANT, FbxKeys
from ..fbx.objects import FbxObject, FbxObjects
from ..fbx.skeleton import FbxSkeleton, rotation_matrices
from ..fbx.tree import read_fbx
from ..gltf.samplers import ROTATION, SCALE, STEP, TRANSLATION, WEIGHTS, Sampler
from .clips import SceneClip
from .loading import call, cause_of, current_scene
from .sampling import SceneNode, dense_clips

# An FBX camera looks along its X axis and a light along its -Y, where Blender's look along -Z. In degrees.
_AIMS = {"CAMERA": [0, 90, 0], "LIGHT": [90, 0, 0]}


def export_dense_fbx(path: Path, clips: list[SceneClip], modifiers: bool, notes: Notes) -> Work[None]:
    try:
        call(
            bpy.ops.export_scene.fbx,
            filepath=str(path),
            bake_anim=False,
            add_leaf_bones=False,
            # The unit goes into the file's settings, so that no node has a scale of 100.
            apply_scale_options="FBX_SCALE_ALL",
            use_mesh_modifiers=modifiers,
            path_mode="COPY",
            embed_textures=True,
        )
    except RuntimeError as error:
        raise FileError(f"Blender cannot export it as FBX: {cause_of(error)}") from None
    objects = FbxObjects(read_fbx(path))
    skeleton = FbxSkeleton(objects, 1.0, {})
    for name, channels in (yield from dense_clips(clips, _find_nodes(skeleton), notes)).items():
        curves = {
            target: [_keys(sampler, row, objects.ticks) for row in values]
            for node, sampler in channels
            for target, values in _in_fbx_terms(skeleton.models[node.index], sampler)
        }
        stop = max(int(keys.ticks[-1]) for components in curves.values() for keys in components)
        stacks.add_stack(objects, name, 0, stop, curves)
    objects.recount()
    path.write_bytes(objects.file.encode())


def _find_nodes(skeleton: FbxSkeleton) -> list[SceneNode]:
    """Parents come before their children."""
    found: dict[int, SceneNode] = {}
    objects = {obj.name: obj for obj in current_scene().objects}
    for index in skeleton.hierarchy.order():
        model, parent = skeleton.models[index], found.get(skeleton.hierarchy.parents[index])
        rest = {
            TRANSLATION: model.numbers(stacks.TRANSLATION, [0, 0, 0])[None],
            ROTATION: stacks.rotations_of(
                "XYZ", model.numbers(stacks.ROTATION, [0, 0, 0])[:, None]
            ).as_quat(),
            SCALE: model.numbers(stacks.SCALING, [1, 1, 1])[None],
        }
        node = SceneNode(index, parent, rest)
        if model.subtype == "LimbNode":
            if parent and parent.place:
                node = replace(node, place=ChannelPath(parent.place.owner, model.name), axes=np.eye(4))
        elif obj := objects.get(model.name):
            shapes = _shape_channels(model)
            if shapes:
                rest[WEIGHTS] = np.array(
                    [[shape.record.value(stacks.DEFORM_PERCENT, 0) / 100 for shape in shapes]]
                )
            is_skinned = any(mesh.connected("Deformer", "Skin") for mesh in model.connected("Geometry"))
            axes = rotation_matrices(np.array(_AIMS.get(obj.type, [0, 0, 0]))[:, None])[0]
            node = SceneNode(
                index,
                parent,
                rest,
                ChannelPath(obj.name),
                is_skinned,
                axes,
                tuple(shape.name for shape in shapes),
            )
        found[index] = node
    return list(found.values())


def _shape_channels(model: FbxObject) -> list[FbxObject]:
    deformers = [
        found for mesh in model.connected("Geometry") for found in mesh.connected("Deformer", "BlendShape")
    ]
    return [channel for deformer in deformers for channel in deformer.connected("Deformer")]


def _in_fbx_terms(model: FbxObject, sampler: Sampler) -> Iterator[tuple[stacks.FbxTarget, np.ndarray]]:
    if sampler.path == WEIGHTS:
        for channel, weights in zip(_shape_channels(model), sampler.values.T, strict=True):
            yield (channel, stacks.DEFORM_PERCENT), 100 * weights[None]
    elif sampler.path == ROTATION:
        yield (model, stacks.ROTATION), stacks.angles_of("XYZ", Rotation.from_quat(sampler.values.copy()))
    else:
        yield (model, stacks.SCALING if sampler.path == SCALE else stacks.TRANSLATION), sampler.values.T


def _keys(sampler: Sampler, values: np.ndarray, second: int) -> FbxKeys:
    ticks = np.rint(sampler.times * second).astype(np.int64)
    if sampler.interpolation != STEP:
        return FbxKeys.linear(ticks, values, second)
    changes = np.unique([0, *np.flatnonzero(np.diff(values)) + 1, len(values) - 1])
    return replace(
        FbxKeys.linear(ticks[changes], values[changes], second), flags=np.full(len(changes), CONSTANT)
    )
