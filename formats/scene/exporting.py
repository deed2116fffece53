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
from ...animation.rig.ik import bake_away
from ...animation.run import session
from ...core.base.checks import MOST_FRAMES, CannotRun
from ...core.base.patterns import Patterns
from ...core.base.progress import Work
from ...core.base.report import Notes, Report
from ...core.base.settings import InterpolateSettings, SimplifySettings
from ..checking import ChangedCurve, Players, most_changed
from ..clips import AnimationFile, ClipFacts, Request, loop_name, with_whole_frames
from ..errors import FileError
from ..reducing import NO_ANIMATION, Reduced
from .clips import SceneClip, count_keys, find_clips, scene_clip
from .dense_files import dense_file
from .loading import FBX_TAKE, all_curves, cause_of, current_scene, frame_rate
from .sampling import ScenePlayer, stop_playing

# `interpolate` has to work on the file's own keys. Its result is then followed this closely.
_FOLLOW_CLOSELY = SimplifySettings(
    measure="TRANSFORM", max_angle=np.radians(0.05), max_percent=0.05, interpolation="BEZIER"
)


def reduce_and_save(path: Path, suffix: str, request: Request) -> Work[tuple[Reduced, Players]]:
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
        if count_keys(all_curves()):
            raise
        report = Report(0, 0, notes=[NO_ANIMATION])
    curves = most_changed(_changed(*remembered) for remembered in before)
    _save_blend(path)
    if players:
        stop_playing()
    return Reduced(report, [], curves, frame_rate()), players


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
    players: Players
    source_keys: int
    in_scene: Report | None  # of a job that ran before the export


def export_dense(path: Path, suffix: str, request: Request, notes: Notes) -> Work[DenseExport]:
    """Changes the open file. `path` is a temporary .glb or .fbx, and `suffix` that of the input."""
    settings, is_loop, in_scene = request.settings, request.makes_loops, None
    for obj in [obj for obj in current_scene().objects if obj.pose]:
        bake_away(obj)
    _remove_time_stretching()
    clips = [scene_clip()] if settings.source == "VISUAL" else find_clips(suffix, notes)
    source_keys = sum(count_keys(clip.curves()) for clip in clips)
    if isinstance(settings, InterpolateSettings) and settings.source == "CURVES" and clips:
        in_scene = session.run(bpy.context, settings, request.patterns)
        request = replace(request, settings=_FOLLOW_CLOSELY, patterns=Patterns())
    elif is_loop and clips:
        takes = set(bpy.data.actions)
        # The cycle is simplified once, in the file.
        dense: dict[str, Any] = {"max_distance": 0.0, "interpolation": "AUTO"}
        in_scene = session.run(bpy.context, replace(settings, **dense), request.patterns)
        bpy.data.batch_remove(takes)
        clips = [clip for clip in find_clips(suffix, notes) if clip.loops()]
        request = request.for_cycles([])
    for at, clip in enumerate(clips):
        if clip.loops() and (is_loop or clip.name.endswith(" Loop")):
            clips[at] = replace(clip, name=loop_name(clip.name))
    if request.settings.source == "CURVES":
        stop_playing()
    request = replace(request, fps=frame_rate(), facts={clip.name: _facts(clip) for clip in clips})
    file = yield from dense_file(path, clips, request, suffix, notes)
    if bpy.app.autoexec_fail and clips:
        notes.add("scripts in the file were not run, so drivers that need Python stand still")
    return DenseExport(file, {clip.name: ScenePlayer(clip) for clip in clips}, source_keys, in_scene)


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
