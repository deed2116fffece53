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
from ..clips import LARGEST_TURN, Request, split_steps
from ..errors import FileError
from ..fbx import stacks
from ..fbx.curves import FbxKeys
from ..fbx.objects import FbxObject
from ..fbx.rewriting import FbxAnimation
from ..fbx.skeleton import rest_transform, shape_channels
from ..fbx.tree import FbxFile, read_fbx
from ..gltf.document import Document
from ..gltf.rewriting import GltfFile
from ..gltf.samplers import ROTATION, SCALE, STEP, TRANSLATION, WEIGHTS, Sampler
from ..gltf.skeleton import DEFAULTS
from ..skeleton import Z_UP, ZERO, Skeleton, trs_matrices
from .clips import SceneClip
from .loading import call, cause_of, current_scene
from .sampling import SceneNode, dense_clips

# An FBX camera looks along its X axis and a light along its -Y, where Blender's look along -Z. In degrees.
_AIMS = {"CAMERA": [0, 90, 0], "LIGHT": [90, 0, 0]}


def dense_file(path: Path, clips: list[SceneClip], request: Request, suffix: str, notes: Notes) -> Work[Any]:
    """`path` is a temporary .glb or .fbx, and `suffix` that of the input."""
    _prepare_meshes(notes)
    # A .blend's custom properties are mostly those of add-ons and control rigs.
    options = _can_apply_modifiers(notes), suffix in (".glb", ".gltf")
    file: GltfFile | FbxAnimation
    if path.suffix == ".fbx":
        file = FbxAnimation(_export_fbx(path, *options), request, notes)
        describe = partial(_fbx_node, file.skeleton.models)
    else:
        file = GltfFile(_export_glb(path, *options, notes), request, notes)
        describe = partial(_gltf_node, file)
    sampled: dict[str, Any] = yield from dense_clips(clips, _match_nodes(file.skeleton, describe), notes)
    if isinstance(file, FbxAnimation):
        sampled = {name: dict(_in_fbx_terms(file, channels)) for name, channels in sampled.items()}
    file.set_clips(sampled, request)
    return file


def _export_glb(path: Path, modifiers: bool, extras: bool, notes: Notes) -> Document:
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
        export_apply=modifiers,
        export_extras=extras,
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
    return Document(path)


def _export_fbx(path: Path, modifiers: bool, extras: bool) -> FbxFile:
    try:
        call(
            bpy.ops.export_scene.fbx,
            filepath=str(path),
            bake_anim=False,
            add_leaf_bones=False,
            # The unit goes into the file's settings, so that no node has a scale of 100.
            apply_scale_options="FBX_SCALE_ALL",
            use_mesh_modifiers=modifiers,
            use_custom_props=extras,
            path_mode="COPY",
            embed_textures=True,
        )
    except RuntimeError as error:
        raise FileError(f"Blender cannot export it as FBX: {cause_of(error)}") from None
    return read_fbx(path)


def _match_nodes(skeleton: Skeleton, describe: Callable[[int, Any], SceneNode]) -> list[SceneNode]:
    """The object or bone behind each node, parents first. The skeleton gets the bones' tails."""
    found: dict[int, SceneNode] = {}
    unclaimed = {obj.name: obj for obj in current_scene().objects}
    lengths = {name: bone_lengths(obj) for name, obj in unclaimed.items() if obj.pose}
    for index in skeleton.order:
        parent, name, obj, place = found.get(skeleton.parents[index]), skeleton.names[index], None, None
        above = parent.place.owner if parent and parent.place else None
        # An object may have the name of a bone, and an instance that of an object.
        is_placed = not parent or getattr(getattr(unclaimed.get(name), "parent", None), "name", "") == above
        if skeleton.is_bone[index] and above and name in lengths.get(above, ()):
            place, skeleton.tails[index, 1] = ChannelPath(above, name), lengths[above][name]
        elif not skeleton.is_bone[index] and name in unclaimed and is_placed:
            place, obj = ChannelPath(name), unclaimed.pop(name)
        found[index] = replace(describe(index, obj), parent=parent, place=place)
    return list(found.values())


def _gltf_node(file: GltfFile, index: int, obj: Any) -> SceneNode:
    entry, rest = file.skeleton.entries[index], file.skeleton.rest
    mesh = file.document.entry("meshes", entry["mesh"]) if obj and "mesh" in entry else {}
    shapes = tuple(mesh.get("extras", {}).get("targetNames", ()))
    pose = {path: rest(index, path)[None] for path in [*DEFAULTS, *[WEIGHTS] * bool(shapes)]}
    # Cameras and lights look down their own -Z in both programs.
    aims = "camera" in entry or "KHR_lights_punctual" in entry.get("extensions", {})
    axes = Z_UP if obj and not aims else np.eye(4)
    if obj and obj.instance_type == "COLLECTION" and obj.instance_collection:
        axes = trs_matrices(-np.array(obj.instance_collection.instance_offset))[0] @ axes
    return SceneNode(index, pose, axes, "skin" in entry, shapes)


def _fbx_node(models: list[FbxObject], index: int, obj: Any) -> SceneNode:
    model, shapes = models[index], shape_channels(models[index].connected("Geometry")) if obj else []
    moved, turned, scale = rest_transform(model)
    turned = stacks.rotations_of("XYZ", turned[:, None]).as_quat()
    pose = {TRANSLATION: moved[None], ROTATION: turned, SCALE: scale[None]}
    if shapes:
        pose[WEIGHTS] = np.array([[shape.record.value(stacks.DEFORM_PERCENT, 0) / 100 for shape in shapes]])
    is_skinned = any(mesh.connected("Deformer", "Skin") for mesh in model.connected("Geometry"))
    axes = trs_matrices(turn=np.radians(_AIMS.get(obj and obj.type, ZERO)))[0]
    return SceneNode(index, pose, axes, is_skinned, tuple(shape.name for shape in shapes))


def _in_fbx_terms(file: FbxAnimation, channels: list[tuple[int, Sampler]]) -> Iterator[tuple[Any, list]]:
    """The entries of a FlatTake."""
    for index, sampler in channels:
        model, rows, steps = file.skeleton.models[index], sampler.values.T, sampler.interpolation == STEP
        times, rows = sampler.times, 100 * rows if sampler.path == WEIGHTS else rows
        if sampler.path == ROTATION:
            rows = stacks.angles_of("XYZ", Rotation.from_quat(sampler(times)))
            # Wide steps of the angles, as near gimbal lock, would leave the shortest way between frames.
            parts = np.ceil(np.abs(np.diff(np.radians(rows))).max(axis=0) / LARGEST_TURN).clip(1)
            times = times if steps or not file.request.simplifies else split_steps(times, parts)
            rows = stacks.angles_of("XYZ", Rotation.from_quat(sampler(times)))
        keys = [FbxKeys.sampled(times, row, file.objects.ticks, steps) for row in rows]
        if sampler.path != WEIGHTS:
            yield (model, stacks.TRS[list(DEFAULTS).index(sampler.path)]), keys
            continue
        for channel, weight in zip(shape_channels(model.connected("Geometry")), keys, strict=True):
            yield (channel, stacks.DEFORM_PERCENT), [weight]


def _prepare_meshes(notes: Notes) -> None:
    """Apply the shape keys' vertex groups, which exporters ignore, and name the skinning that files lack."""
    for obj in current_scene().objects:
        for modifier in (each for each in obj.modifiers if each.type == "ARMATURE" and each.object):
            bones = [bone for bone in modifier.object.data.bones if bone.name in obj.vertex_groups]
            if modifier.use_deform_preserve_volume:
                notes.add("files blend skin weights linearly, so Preserve Volume is lost in", f'"{obj.name}"')
            if modifier.use_bone_envelopes or any(bone.bbone_segments > 1 for bone in bones):
                notes.add("files have no bendy bones and no envelopes, which deform", f'"{obj.name}"')
        for block in obj.data.shape_keys.key_blocks if obj.type == "MESH" and obj.data.shape_keys else ():
            if group := obj.vertex_groups.get(block.vertex_group):
                for vertex in obj.data.vertices:
                    weight = sum(entry.weight for entry in vertex.groups if entry.group == group.index)
                    point, base = block.data[vertex.index], block.relative_key.data[vertex.index]
                    point.co = base.co.lerp(point.co, weight)
                block.vertex_group = ""


def _can_apply_modifiers(notes: Notes) -> bool:
    """Blender's exporters apply all modifiers or none, and drop the shape keys of a mesh that has one."""
    used = {obj: {mod.type for mod in obj.modifiers if mod.show_viewport} for obj in current_scene().objects}
    modified = [obj for obj, kinds in used.items() if kinds - {"ARMATURE"}]
    names = [f'"{obj.name}"' for obj in modified]
    if any(getattr(obj.data, "shape_keys", None) for obj in modified):
        notes.add("modifiers were left out, because applying them would lose shape keys", *names)
        return False
    if modified:
        notes.add("modifiers were applied as they are on one frame", *names)
    return bool(modified)
