"""A scene as a glTF or FBX file with a key on every frame.

Blender exports the scene at rest, and the clips are added as Blender plays them. The exporters' own
animations would not keep the clips' names and ranges, nor their jumps.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from scipy.spatial.transform import Rotation

from ...animation.rig.relations import bone_lengths
from ...core.base.progress import Work
from ...core.base.report import Notes
from ...core.base.take import ChannelPath
from ..clips import AnimationFile, Request
from ..errors import FileError
from ..fbx import stacks
from ..fbx.curves import FbxKeys
from ..fbx.objects import FbxObject
from ..fbx.rewriting import FbxAnimation
from ..fbx.tree import read_fbx
from ..gltf.document import Document
from ..gltf.rewriting import GltfFile
from ..gltf.samplers import ROTATION, SCALE, STEP, TRANSLATION, WEIGHTS, Sampler
from ..gltf.skeleton import DEFAULTS
from ..skeleton import Z_UP, Skeleton, trs_matrices
from .clips import SceneClip
from .loading import call, cause_of, current_scene
from .sampling import SceneNode, dense_clips

# An FBX camera looks along its X axis and a light along its -Y, where Blender's look along -Z. In degrees.
_AIMS = {"CAMERA": [0, 90, 0], "LIGHT": [90, 0, 0]}

# Gives a file's node, by its index, all but its parent and its place. It gets the object, if it is one.
Describe = Callable[[int, Any], SceneNode]


def dense_glb(
    path: Path, clips: list[SceneClip], request: Request, notes: Notes, **options: bool
) -> Work[AnimationFile]:
    """`options` are `modifiers`, to apply them, and `extras`, to export custom properties."""
    export = partial(
        call,
        bpy.ops.export_scene.gltf,
        filepath=str(path),
        export_format="GLB",
        export_animations=False,
        export_current_frame=True,
        export_cameras=True,
        export_lights=True,
        export_all_influences=True,
        export_apply=options["modifiers"],
        export_extras=options["extras"],
        use_active_scene=True,
    )
    try:
        export()
    except RuntimeError as error:
        # The exporter fails on some materials, such as those whose linked node group is missing.
        try:
            export(export_materials="NONE")
        except RuntimeError:
            raise FileError(f"Blender cannot export it as glTF: {cause_of(error)}") from None
        notes.add(f"the materials were left out, because Blender cannot export them ({cause_of(error)})")
    file = GltfFile(Document(path), request, notes)

    def describe(index: int, obj: Any) -> SceneNode:
        entry = file.skeleton.entries[index]
        mesh = file.document.entry("meshes", entry["mesh"]) if obj and "mesh" in entry else {}
        shapes = tuple(mesh.get("extras", {}).get("targetNames", ()))
        rest = {
            path: file.skeleton.rest(index, path)[None] for path in [*DEFAULTS, *[WEIGHTS] * bool(shapes)]
        }
        # Cameras and lights look down their own -Z in both programs.
        aims = "camera" in entry or "KHR_lights_punctual" in entry.get("extensions", {})
        axes = Z_UP if obj and not aims else np.eye(4)
        if obj and obj.instance_type == "COLLECTION" and obj.instance_collection:
            axes = trs_matrices(-np.array(obj.instance_collection.instance_offset))[0] @ axes
        return SceneNode(index, rest, axes, "skin" in entry, shapes)

    sampled = yield from dense_clips(clips, _match_nodes(file.skeleton, describe), notes)
    file.set_clips(sampled, request)
    return file


def dense_fbx(
    path: Path, clips: list[SceneClip], request: Request, notes: Notes, **options: bool
) -> Work[AnimationFile]:
    try:
        call(
            bpy.ops.export_scene.fbx,
            filepath=str(path),
            bake_anim=False,
            add_leaf_bones=False,
            # The unit goes into the file's settings, so that no node has a scale of 100.
            apply_scale_options="FBX_SCALE_ALL",
            use_mesh_modifiers=options["modifiers"],
            use_custom_props=options["extras"],
            path_mode="COPY",
            embed_textures=True,
        )
    except RuntimeError as error:
        raise FileError(f"Blender cannot export it as FBX: {cause_of(error)}") from None
    file = FbxAnimation(read_fbx(path), request, notes)
    models = file.skeleton.models

    def describe(index: int, obj: Any) -> SceneNode:
        model, shapes = models[index], _shape_channels(models[index]) if obj else []
        rest = {
            TRANSLATION: model.numbers(stacks.TRANSLATION, [0, 0, 0])[None],
            ROTATION: stacks.rotations_of(
                "XYZ", model.numbers(stacks.ROTATION, [0, 0, 0])[:, None]
            ).as_quat(),
            SCALE: model.numbers(stacks.SCALING, [1, 1, 1])[None],
        }
        if shapes:
            rest[WEIGHTS] = np.array(
                [[shape.record.value(stacks.DEFORM_PERCENT, 0) / 100 for shape in shapes]]
            )
        is_skinned = any(mesh.connected("Deformer", "Skin") for mesh in model.connected("Geometry"))
        axes = trs_matrices(rotation=np.radians(_AIMS.get(obj and obj.type, [0, 0, 0])))[0]
        return SceneNode(index, rest, axes, is_skinned, tuple(shape.name for shape in shapes))

    sampled = yield from dense_clips(clips, _match_nodes(file.skeleton, describe), notes)
    takes: dict[str, dict[stacks.FbxTarget, list[FbxKeys]]] = {name: {} for name in sampled}
    for name, channels in sampled.items():
        for index, sampler in channels:
            keys = partial(
                FbxKeys.sampled, sampler.times, second=file.objects.ticks, steps=sampler.interpolation == STEP
            )
            takes[name] |= {
                target: list(map(keys, rows)) for target, rows in _in_fbx_terms(models[index], sampler)
            }
    file.set_clips(takes, request)
    return file


def _match_nodes(skeleton: Skeleton, describe: Describe) -> list[SceneNode]:
    """The object or bone behind each node, parents first. The skeleton gets the bones' tails."""
    found: dict[int, SceneNode] = {}
    unclaimed = {obj.name: obj for obj in current_scene().objects}
    objects, lengths = (
        dict(unclaimed),
        {name: bone_lengths(obj) for name, obj in unclaimed.items() if obj.pose},
    )
    for index in skeleton.order:
        parent, name, obj, place = found.get(skeleton.parents[index]), skeleton.names[index], None, None
        above = parent.place.owner if parent and parent.place else ""
        # An object may have the name of a bone, and an instance that of an object.
        if skeleton.is_bone[index] and name in lengths.get(above, ()):
            place, skeleton.tails[index, 1] = ChannelPath(above, name), lengths[above][name]
        elif (
            not skeleton.is_bone[index]
            and name in unclaimed
            and (not parent or unclaimed[name].parent == objects.get(above, False))
        ):
            place, obj = ChannelPath(name), unclaimed.pop(name)
        found[index] = replace(describe(index, obj), parent=parent, place=place)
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
