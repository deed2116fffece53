"""Export the open scene with a key on every frame, as a file that can then be reduced."""

from dataclasses import dataclass, replace
from pathlib import Path

import bpy
import numpy as np

from ...animation.run import session
from ...core.base.patterns import Patterns
from ...core.base.progress import Work
from ...core.base.report import Notes, Report
from ...core.base.settings import InterpolateSettings, LoopSettings, SimplifySettings
from ..clips import ClipFacts, Request
from .clips import SceneClip, find_clips, scene_clip
from .fbx_export import export_dense_fbx
from .gltf_export import export_dense_glb
from .loading import current_scene, frame_rate
from .sampling import stop_playing

# `interpolate` has to work on the file's own keys. Its result is then followed this closely.
_FOLLOW_CLOSELY = SimplifySettings(
    measure="TRANSFORM", max_angle=np.radians(0.05), max_percent=0.05, interpolation="BEZIER"
)


@dataclass(frozen=True)
class DenseExport:
    request: Request  # for the dense file
    source_keys: int
    in_scene: Report | None  # of a method that ran before the export


def export_dense(path: Path, suffix: str, request: Request, notes: Notes) -> Work[DenseExport]:
    """Changes the open file. `path` is a .glb or an .fbx, and `suffix` that of the input."""
    settings, scene = request.settings, current_scene()
    _remove_time_stretching()
    clips = [scene_clip()] if settings.source == "VISUAL" else find_clips(suffix, notes)
    source_keys = sum(
        len(c.keyframe_points) or len(c.sampled_points) for clip in clips for c in clip.curves()
    )
    in_scene = None
    if isinstance(settings, InterpolateSettings) and settings.source == "CURVES" and clips:
        in_scene = session.run(bpy.context, settings, request.patterns)
        request = replace(request, settings=_FOLLOW_CLOSELY, patterns=Patterns())
    if isinstance(settings, LoopSettings) and clips:
        takes = set(bpy.data.actions)
        in_scene = session.run(bpy.context, settings, request.patterns)
        for take in takes:
            bpy.data.actions.remove(take)
        clips = [clip for clip in find_clips(suffix, notes) if clip.loops()]
        request = replace(request, settings=SimplifySettings(), patterns=Patterns())
    if request.settings.source == "CURVES":
        stop_playing()
    export = export_dense_fbx if path.suffix == ".fbx" else export_dense_glb
    yield from export(path, clips, _can_apply_modifiers(notes), notes)
    if bpy.app.autoexec_fail and clips:
        notes.add("scripts in the file were not run, so drivers that need Python stand still")
    lengths = {
        (obj.name, bone.name): bone.length for obj in scene.objects if obj.pose for bone in obj.data.bones
    }
    facts = {clip.name: _facts(clip) for clip in clips}
    request = replace(request, fps=frame_rate(), facts=facts, bone_lengths=lengths)
    return DenseExport(request, source_keys, in_scene)


def _facts(clip: SceneClip) -> ClipFacts:
    start, markers = clip.frame_range()[0], current_scene().timeline_markers
    actions = tuple(channels.action.name for channels in clip.roles.values())
    return ClipFacts(
        actions, clip.loops(), tuple((marker.frame - start) / frame_rate() for marker in markers)
    )


def _remove_time_stretching() -> None:
    """Play the actions on their own frames, at a rate that keeps their speed."""
    scene = current_scene()
    render = scene.render
    if (factor := render.frame_map_old / render.frame_map_new) != 1:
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
