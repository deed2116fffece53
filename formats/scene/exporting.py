"""What becomes of the open scene: a .blend after the operators' code has run, or a dense file to reduce.

For glTF and FBX, Blender exports the scene at rest, and the clips are added as Blender plays them, with a key
on every frame. The exporters' own animations would not keep the clips' names and ranges, nor their jumps.
"""

import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve

from ...animation.curves.keyframes import Keyframes, evaluate
from ...animation.curves.paths import TRANSFORMS, split_bone, transform_name
from ...animation.curves.transaction import stretch_of
from ...animation.rig.ik import bake_away
from ...animation.rig.relations import bone_lengths
from ...animation.run import session
from ...core.base.checks import MOST_FRAMES, CannotRun
from ...core.base.progress import Work, finish, within
from ...core.base.report import DISTANCE, Notes, Report
from ...core.base.rotations import from_quaternions, to_quaternions
from ...core.base.settings import InterpolateSettings, SimplifySettings
from ...core.base.take import Patterns
from ..clips import LARGEST_TURN, AnimationFile, ClipFacts, Request, loop_name, split_steps, with_whole_frames
from ..fbx import stacks
from ..fbx.curves import FbxKeys
from ..fbx.rewriting import FbxAnimation
from ..fbx.skeleton import rest_transform, shape_channels
from ..gltf.rewriting import GltfFile
from ..gltf.samplers import ROTATION, SCALE, STEP, TRANSLATION, WEIGHTS, Sampler
from ..gltf.skeleton import DEFAULTS
from ..reducing import NO_ANIMATION, ChangedCurve, Players, Result, checked, most_changed, rewrite
from ..safety import FileError
from ..skeleton import Z_UP, ZERO, trs_matrices
from .clips import SceneClip, SceneNode, ScenePlayer, count_keys, dense_clips, find_clips, stop_playing
from .loading import FBX_TAKE, all_curves, call, frame_rate

# `interpolate` has to work on the file's own keys. Its result is then followed this closely.
_FOLLOW_CLOSELY = SimplifySettings(
    measure="TRANSFORM", max_angle=np.radians(0.05), max_percent=0.05, interpolation="BEZIER"
)
# A rough estimate of the share of a conversion's time that has passed once the dense file is there.
EXPORTED = 0.2
# An FBX camera looks along its X axis and a light along its -Y, where Blender's look along -Z. In degrees.
_AIMS = {"CAMERA": [0, 90, 0], "LIGHT": [90, 0, 0]}


def reduce_and_save(path: Path, suffix: str, request: Request, notes: Notes, originals: Players) -> Result:
    """`suffix` is that of the input, and `originals` are its clips if they can be played without Blender."""
    is_comparable = originals and request.settings.source == "CURVES" and not request.makes_loops
    players = {clip.name: ScenePlayer(clip) for clip in find_clips(suffix, Notes())} if is_comparable else {}
    for action in bpy.data.actions:
        action.pop(FBX_TAKE, None)
    before = []
    for curve in all_curves() if request.wants_curves else ():
        keys = Keyframes.of(curve).times
        if len(keys) > 1 and np.isfinite(keys).all() and np.ptp(keys) < MOST_FRAMES / 2:
            frames = with_whole_frames(curve.data_path, keys, 1)
            before.append((curve, frames, evaluate(curve, frames)))
    try:
        report = yield from session.work(request.settings, request.patterns, request.scale)
    except CannotRun:
        if count_keys(all_curves()):
            raise
        report = Report(0, 0, notes=[NO_ANIMATION])
    curves = most_changed(_changed(*remembered) for remembered in before)
    _save_blend(path)
    if players:
        stop_playing()
    # A .blend has one error for all clips.
    stated = {name: error for error in report.errors if error.quantity == DISTANCE for name in players}
    return checked(report, stated, originals, players, request.simplifies, notes), {"curves": curves}


def _changed(curve: FCurve, frames: np.ndarray, before: np.ndarray) -> ChangedCurve:
    (bone, path), transform = split_bone(curve.data_path), transform_name(curve.data_path)
    name = " / ".join(filter(None, [curve.id_data.name, bone, f"{path}[{curve.array_index}]"]))
    kind = TRANSFORMS[transform][0] if transform else curve.data_path
    return ChangedCurve(name, kind, frames, before, evaluate(curve, frames), Keyframes.of(curve).times)


def _save_blend(path: Path) -> None:
    for action in bpy.data.actions:
        if not action.users and not action.library:
            action.use_fake_user = True
    imported = not bpy.data.filepath
    # Importers give textures absolute paths, which would break when the library moves.
    for image in bpy.data.images if imported else ():
        if os.path.isabs(image.filepath_raw) and not image.filepath_raw.startswith("//"):
            with suppress(ValueError):  # on another drive
                image.filepath_raw = "//" + os.path.relpath(image.filepath_raw, path.parent)
    call(bpy.ops.wm.save_as_mainfile, path, "it cannot be saved", copy=True, relative_remap=not imported)


def convert(path: Path, suffix: str, request: Request, notes: Notes, originals: Players) -> Result:
    """Like `reduce_and_save`, for a glTF or FBX output."""
    settings, is_loop, in_scene = request.settings, request.makes_loops, None
    for obj in [obj for obj in bpy.context.scene.objects if obj.pose]:
        bake_away(obj)
    _remove_time_stretching()
    clips = [SceneClip.of_scene()] if settings.source == "VISUAL" else find_clips(suffix, notes)
    source_keys = sum(count_keys(clip.curves()) for clip in clips)
    if isinstance(settings, InterpolateSettings) and settings.source == "CURVES" and clips:
        in_scene = finish(session.work(settings, request.patterns))
        request = replace(request, settings=_FOLLOW_CLOSELY, patterns=Patterns())
    elif is_loop and clips:
        takes = set(bpy.data.actions)
        # The cycle is simplified once, in the file.
        dense: dict[str, Any] = {"max_distance": 0.0, "interpolation": "AUTO"}
        in_scene = finish(session.work(replace(settings, **dense), request.patterns))
        bpy.data.batch_remove(takes)
        clips = [clip for clip in find_clips(suffix, notes) if clip.loops()]
        request = request.for_cycles([])
    for at, clip in enumerate(clips):
        if clip.loops() and (is_loop or clip.name.endswith(" Loop")):
            clips[at] = replace(clip, name=loop_name(clip.name))
    if request.settings.source == "CURVES":
        stop_playing()
    request = replace(request, fps=frame_rate(), facts={clip.name: _facts(clip) for clip in clips})
    file = yield from within(_dense_file(path.suffix == ".fbx", clips, request, suffix, notes), 0, EXPORTED)
    if bpy.app.autoexec_fail and clips:
        notes.add("scripts in the file were not run, so drivers that need Python stand still")
    sources = originals if originals and not in_scene else {clip.name: ScenePlayer(clip) for clip in clips}
    report, fields = yield from within(rewrite(file, path, notes, sources, in_scene), EXPORTED, 1)
    return report if in_scene else replace(report, keys_before=source_keys), fields


def _facts(clip: SceneClip) -> ClipFacts:
    start, markers = clip.frame_range()[0], bpy.context.scene.timeline_markers
    actions = tuple(channels.action.name for channels in clip.roles.values())
    return ClipFacts(actions, clip.loops(), tuple((each.frame - start) / frame_rate() for each in markers))


def _remove_time_stretching() -> None:
    """Play the actions on their own frames, at a rate that keeps their speed."""
    scene = bpy.context.scene
    render = scene.render
    if (factor := stretch_of(scene)) != 1:
        first, last = round(scene.frame_start * factor), round(scene.frame_end * factor)
        render.frame_map_new, render.fps_base = render.frame_map_old, render.fps_base / factor
        scene.frame_start, scene.frame_end = first, last


def _dense_file(to_fbx: bool, clips: list[SceneClip], request: Request, suffix: str, notes: Notes) -> Work:
    _prepare_meshes(notes)
    # A .blend's custom properties are mostly those of add-ons and control rigs.
    options = _can_apply_modifiers(notes), suffix in (".glb", ".gltf")
    with tempfile.TemporaryDirectory() as folder:
        file = (_export_fbx if to_fbx else _export_glb)(Path(folder), *options, request, notes)
    nodes = _match_nodes(file, _fbx_node if to_fbx else _gltf_node)
    dense: dict[str, Any] = yield from dense_clips(clips, nodes, notes)
    file.set_clips({name: _flat_take(file, dense[name]) for name in dense} if to_fbx else dense, request)
    return file


def _export_glb(folder: Path, modifiers: bool, extras: bool, request: Request, notes: Notes) -> Any:
    export = partial(
        call,
        bpy.ops.export_scene.gltf,
        path := folder / "dense.glb",
        "Blender cannot export it as glTF",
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
        export(export_format="GLB")
    except FileError as error:
        # The exporter fails on some materials, such as those whose linked node group is missing.
        export(export_format="GLB", export_materials="NONE")
        notes.add(f"the materials were left out, because with them {error}")
    return GltfFile(path, request, notes)


def _export_fbx(folder: Path, modifiers: bool, extras: bool, request: Request, notes: Notes) -> Any:
    call(
        bpy.ops.export_scene.fbx,
        path := folder / "dense.fbx",
        "Blender cannot export it as FBX",
        bake_anim=False,
        add_leaf_bones=False,
        # The unit goes into the file's settings, so that no node has a scale of 100.
        apply_scale_options="FBX_SCALE_ALL",
        use_mesh_modifiers=modifiers,
        use_custom_props=extras,
        path_mode="COPY",
        embed_textures=True,
    )
    return FbxAnimation(path, request, notes)


def _match_nodes(file: AnimationFile, describe: Callable[[Any, int, Any], SceneNode]) -> list[SceneNode]:
    """The object or bone behind each node, parents first. The skeleton gets the bones' tails."""
    skeleton, found = file.skeleton, dict[int, SceneNode]()
    unclaimed = {obj.name: obj for obj in bpy.context.scene.objects}
    lengths = {obj: bone_lengths(obj) for obj in unclaimed.values() if obj.pose}
    for index in skeleton.order:
        parent, name, obj = found.get(skeleton.parents[index]), skeleton.names[index], None
        if skeleton.is_bone[index] and parent and name in lengths.get(parent.obj, ()):
            skeleton.tails[index, 1] = lengths[parent.obj][name]
            found[index] = replace(describe(file, index, None), parent=parent, obj=parent.obj, bone=name)
            continue
        # An object may have the name of a bone, and an instance that of an object.
        if not skeleton.is_bone[index] and name in unclaimed:
            is_placed = not parent or (parent.obj and unclaimed[name].parent == parent.obj)
            obj = unclaimed.pop(name) if is_placed else None
        found[index] = replace(describe(file, index, obj), parent=parent, obj=obj)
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


def _fbx_node(file: FbxAnimation, index: int, obj: Any) -> SceneNode:
    moved, turned, scale = rest_transform(model := file.skeleton.models[index])
    shapes = shape_channels(model.connected("Geometry")) if obj else []
    turned = to_quaternions("XYZ", np.radians(turned))
    pose = {TRANSLATION: moved[None], ROTATION: turned[None], SCALE: scale[None]}
    if shapes:
        pose[WEIGHTS] = np.array([[shape.record.value(stacks.DEFORM_PERCENT, 0) / 100 for shape in shapes]])
    is_skinned = any(mesh.connected("Deformer", "Skin") for mesh in model.connected("Geometry"))
    axes = trs_matrices(turn=np.radians(_AIMS.get(obj and obj.type, ZERO)))[0]
    return SceneNode(index, pose, axes, is_skinned, tuple(shape.name for shape in shapes))


def _flat_take(file: FbxAnimation, channels: list[tuple[int, Sampler]]) -> stacks.FlatTake:
    take: stacks.FlatTake = {}
    for index, sampler in channels:
        model, times, steps = file.skeleton.models[index], sampler.times, sampler.interpolation == STEP
        rows = sampler.values.T * (100 if sampler.path == WEIGHTS else 1)
        if sampler.path == ROTATION:
            rows = np.degrees(from_quaternions("XYZ", sampler(times).T))
            # Wide steps of the angles, as near gimbal lock, would leave the shortest way between frames.
            parts = np.ceil(np.abs(np.diff(np.radians(rows))).max(axis=0) / LARGEST_TURN).clip(1)
            times = times if steps or not file.request.simplifies else split_steps(times, parts)
            rows = np.degrees(from_quaternions("XYZ", sampler(times).T))
        keys = [FbxKeys.sampled(times, row, file.objects.ticks, steps) for row in rows]
        if sampler.path == WEIGHTS:
            shapes = zip(shape_channels(model.connected("Geometry")), keys, strict=True)
            take |= {(channel, stacks.DEFORM_PERCENT): [weight] for channel, weight in shapes}
        else:
            take[model, stacks.TRS[list(DEFAULTS).index(sampler.path)]] = keys
    return take


def _prepare_meshes(notes: Notes) -> None:
    """Apply the shape keys' vertex groups, which exporters ignore, and name the skinning that files lack."""
    for obj in list[Any](bpy.context.scene.objects):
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
    used = {obj: {at.type for at in obj.modifiers if at.show_viewport} for obj in bpy.context.scene.objects}
    modified = [obj for obj, kinds in used.items() if kinds - {"ARMATURE"}]
    names = [f'"{obj.name}"' for obj in modified]
    if any(getattr(obj.data, "shape_keys", None) for obj in modified):
        notes.add("modifiers were left out, because applying them would lose shape keys", *names)
        return False
    if modified:
        notes.add("modifiers were applied as they are on one frame", *names)
    return bool(modified)
