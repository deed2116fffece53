"""What becomes of the open scene: a .blend after the operators' code has run, or a dense file to reduce."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import bpy
import numpy as np
from bpy.types import FCurve

from ...animation.curves.keyframes import Keyframes, evaluate
from ...animation.curves.paths import TRANSFORMS, split_bone, transform_name
from ...animation.curves.transaction import stretch_of
from ...animation.run import session
from ...core.base.checks import MOST_FRAMES, CannotRun
from ...core.base.patterns import Patterns
from ...core.base.progress import Work
from ...core.base.report import Notes, Report
from ...core.base.settings import InterpolateSettings, SimplifySettings
from ..checking import ChangedCurve, most_changed
from ..clips import AnimationFile, ClipFacts, Request, loop_name, with_whole_frames
from ..errors import FileError
from ..reducing import NO_ANIMATION, Reduced
from .clips import SceneClip, find_clips, scene_clip
from .dense_files import dense_fbx, dense_glb
from .loading import FBX_TAKE, all_curves, cause_of, current_scene, frame_rate
from .sampling import ScenePlayer, stop_playing

# `interpolate` has to work on the file's own keys. Its result is then followed this closely.
_FOLLOW_CLOSELY = SimplifySettings(
    measure="TRANSFORM", max_angle=np.radians(0.05), max_percent=0.05, interpolation="BEZIER"
)


def reduce_and_save(
    path: Path, suffix: str, request: Request
) -> Work[tuple[Reduced, dict[str, ScenePlayer]]]:
    """Also gives the clips of an imported file, as they play afterwards. `suffix` is that of the input."""
    is_comparable = suffix != ".blend" and request.settings.source == "CURVES" and not request.makes_loops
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
        report = yield from session.work(bpy.context, request.settings, request.patterns, request.scale)
    except CannotRun:
        if any(map(_key_count, all_curves())):
            raise
        report = Report(0, 0, notes=[NO_ANIMATION])
    curves = most_changed(_changed(*remembered) for remembered in before)
    _save_blend(path)
    if players:
        stop_playing()
    return Reduced(report, [], curves, None), players


def _key_count(curve: FCurve) -> int:
    return len(curve.keyframe_points) or len(curve.sampled_points)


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
    try:
        bpy.ops.wm.save_as_mainfile(filepath=str(path), copy=True, relative_remap=not imported)
    except RuntimeError as error:
        raise FileError(f"the output cannot be written: {cause_of(error)}") from None


class DenseExport(NamedTuple):
    file: AnimationFile
    players: dict[str, ScenePlayer]
    source_keys: int
    in_scene: Report | None  # of a job that ran before the export


def export_dense(path: Path, suffix: str, request: Request, notes: Notes) -> Work[DenseExport]:
    """Changes the open file. `path` is a temporary .glb or .fbx, and `suffix` that of the input."""
    settings, in_scene = request.settings, None
    _remove_time_stretching()
    clips = [scene_clip()] if settings.source == "VISUAL" else find_clips(suffix, notes)
    source_keys = sum(_key_count(curve) for clip in clips for curve in clip.curves())
    if isinstance(settings, InterpolateSettings) and settings.source == "CURVES" and clips:
        in_scene = session.run(bpy.context, settings, request.patterns)
        request = replace(request, settings=_FOLLOW_CLOSELY, patterns=Patterns())
    elif request.makes_loops and clips:
        takes = set(bpy.data.actions)
        # The cycle is simplified once, in the file.
        dense: dict[str, Any] = {"max_distance": 0.0, "interpolation": "AUTO"}
        in_scene = session.run(bpy.context, replace(settings, **dense), request.patterns)
        bpy.data.batch_remove(takes)
        clips = [
            replace(clip, name=loop_name(clip.name)) for clip in find_clips(suffix, notes) if clip.loops()
        ]
        request = request.for_cycles([])
    clips = [
        replace(c, name=loop_name(c.name)) if c.loops() and c.name.endswith(" Loop") else c for c in clips
    ]
    if request.settings.source == "CURVES":
        stop_playing()
    request = replace(request, fps=frame_rate(), facts={clip.name: _facts(clip) for clip in clips})
    _prepare_meshes(notes)
    # A .blend's custom properties are mostly those of add-ons and control rigs.
    options = {"modifiers": _can_apply_modifiers(notes), "extras": suffix in (".glb", ".gltf")}
    file = yield from (dense_fbx if path.suffix == ".fbx" else dense_glb)(
        path, clips, request, notes, **options
    )
    if bpy.app.autoexec_fail and clips:
        notes.add("scripts in the file were not run, so drivers that need Python stand still")
    return DenseExport(file, {clip.name: ScenePlayer(clip) for clip in clips}, source_keys, in_scene)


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
                for vertex, point, base in zip(
                    obj.data.vertices, block.data, block.relative_key.data, strict=True
                ):
                    weight = sum(entry.weight for entry in vertex.groups if entry.group == group.index)
                    point.co = base.co.lerp(point.co, weight)
                block.vertex_group = ""


def _facts(clip: SceneClip) -> ClipFacts:
    start, markers = clip.frame_range()[0], current_scene().timeline_markers
    actions = tuple(channels.action.name for channels in clip.roles.values())
    return ClipFacts(actions, clip.loops(), tuple((each.frame - start) / frame_rate() for each in markers))


def _remove_time_stretching() -> None:
    """Play the actions on their own frames, at a rate that keeps their speed."""
    scene = current_scene()
    render = scene.render
    if (factor := stretch_of(scene)) != 1:
        first, last = round(scene.frame_start * factor), round(scene.frame_end * factor)
        render.frame_map_new, render.fps_base = render.frame_map_old, render.fps_base / factor
        scene.frame_start, scene.frame_end = first, last


def _can_apply_modifiers(notes: Notes) -> bool:
    """Blender's exporters apply all modifiers or none, and drop the shape keys of a mesh that has one."""
    modified = [
        obj
        for obj in current_scene().objects
        if any(modifier.type != "ARMATURE" and modifier.show_viewport for modifier in obj.modifiers)
    ]
    names = [f'"{obj.name}"' for obj in modified]
    if any(getattr(obj.data, "shape_keys", None) for obj in modified):
        notes.add("modifiers were left out, because applying them would lose shape keys", *names)
        return False
    if modified:
        notes.add("modifiers were applied as they are on one frame", *names)
    return bool(modified)
