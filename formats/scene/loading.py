"""Open any input as the current Blender file, at its own frame rate."""

import math
import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve

from ...animation.curves.keyframes import POINTS, Keyframes
from ...animation.curves.versions import channels_in
from ...core.base.report import Notes
from ..bvh import read_bvh
from ..clips import Request, on_frames
from ..errors import FileError, check_start, well_formed
from ..fbx.tree import needs_importer
from ..gltf.document import DRACO, Document
from .importing import prepare_fbx, prepare_gltf

_BLEND_SIGNATURES = (b"BLENDER", b"\x1f\x8b", b"\x28\xb5\x2f\xfd")  # plain, gzip and Zstandard
# The property in which an action has the name of its take.
FBX_TAKE = "keyspline_take"
VERSION_6 = (
    "of FBX version 6, Blender reads no tangents, steps, layers, take ranges or scale compensation. "
    "It can play differently, by an amount that is not in the errors; save it as version 7 to keep all that"
)
# Empirical: key times converted from seconds miss whole frames by up to this much.
FRAME_ROUNDING = 2e-3


def load(path: Path, request: Request, is_export: bool, notes: Notes) -> None:
    """`is_export` means that the scene will be exported, and not saved."""
    suffix = path.suffix.lower()
    check_start(path)
    try:
        if suffix == ".blend":
            _open_blend(path, notes)
            return
        clear_file()
        with tempfile.TemporaryDirectory() as folder:
            importer = {".bvh": _import_bvh, ".fbx": _import_fbx}.get(suffix, _import_gltf)
            importer(path, Path(folder), request, is_export, notes)
    except RuntimeError as error:
        raise FileError(
            f"Blender cannot read it, so it may be cut off or damaged: {cause_of(error)}"
        ) from None
    if ends := [curve.range()[1] for curve in all_curves() if len(curve.keyframe_points)]:
        current_scene().frame_end = max(current_scene().frame_start, math.ceil(max(ends)))


def describe_scene() -> dict[str, Any]:
    """Some fields of the report."""
    scene, version = current_scene(), ".".join(map(str, bpy.app.version))
    return {"fps": round(frame_rate(), 4), "frames": [scene.frame_start, scene.frame_end], "blender": version}


def current_scene() -> Any:
    """A worker always has one, though Blender's type stubs allow None."""
    return bpy.context.scene


def clear_file() -> None:
    bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)


def all_curves() -> list[FCurve]:
    return [curve for action in bpy.data.actions for each in channels_in(action) for curve in each.curves()]


def frame_rate() -> float:
    render = current_scene().render
    return render.fps / render.fps_base


def cause_of(error: RuntimeError) -> str:
    """An operator's failure, without the traceback that it may carry."""
    lines = [line for line in str(error).splitlines() if line.strip() and not line.startswith("Location:")]
    return lines[-1].removeprefix("Error: ").strip() if lines else "no reason given"


def call(operator: Any, **options: Any) -> None:
    """Run an operator with those of the options that this version of it has."""
    known = operator.get_rna_type().properties
    if operator(**{name: value for name, value in options.items() if name in known}) != {"FINISHED"}:
        raise RuntimeError("the operator was cancelled")


def _open_blend(path: Path, notes: Notes) -> None:
    if not (start := check_start(path)).startswith(_BLEND_SIGNATURES):
        raise FileError("it is not a .blend file")
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 64))
        if start.startswith(b"BLENDER") and b"ENDB" not in file.read():
            raise FileError("the file is cut off")
    bpy.ops.wm.open_mainfile(filepath=str(path), load_ui=True, use_scripts=False)
    if missing := [library.name for library in bpy.data.libraries if library.is_missing]:
        notes.add("linked files are missing", *missing)


def _import_bvh(path: Path, folder: Path, request: Request, is_export: bool, notes: Notes) -> None:
    motion = read_bvh(path.read_bytes(), request.bvh_encoding)
    clean = folder / path.name  # the rig and its action are named after it
    clean.write_text(motion.clean_text(), encoding="utf-8")
    _set_frame_rate(motion.fps)
    call(bpy.ops.import_anim.bvh, filepath=str(clean), global_scale=request.bvh_scale, use_fps_scale=False)
    if motion.source_rows.shape[1] > sum(len(joint.columns) for joint in motion.joints):
        notes.add("scale channels were left out, because Blender does not read them")
    for note in filter(None, [*motion.notes, motion.unit_hint(request.bvh_scale)]):
        notes.add(note)


def _import_fbx(path: Path, folder: Path, request: Request, is_export: bool, notes: Notes) -> None:
    if needs_importer(path):
        if "fbx_import" not in dir(bpy.ops.wm):
            raise FileError("it is an FBX file of version 6 or older, which needs Blender 4.5 or later")
        call(bpy.ops.wm.fbx_import, filepath=str(path), anim_offset=1.0)
        if not bpy.data.objects:
            raise FileError("Blender found nothing in it, so it may be cut off or damaged")
        notes.add(VERSION_6)
        return
    with well_formed("FBX"):
        takes = prepare_fbx(path, folder / path.name, is_export, notes)
    call(bpy.ops.import_scene.fbx, filepath=str(folder / path.name), anim_offset=1.0, use_image_search=False)
    # The importer lays the keys out at the rounded rate, 30 for 29.97, and plays them at the true one.
    _retime(1 / current_scene().render.fps_base, about=1)
    for action in bpy.data.actions:
        owner, _, label = action.name.rpartition("|")
        if not (take := takes.get(label)):
            continue
        action.name = "|".join([owner, *dict.fromkeys([take.name, take.layer])])
        action[FBX_TAKE] = take.name
        first, last = np.round(1 + np.array(take.seconds) * frame_rate(), 3)
        if first < last and not np.allclose(action.frame_range[:], (first, last), atol=FRAME_ROUNDING):
            action.use_frame_range, action.frame_range = True, (first, last)


def _import_gltf(path: Path, folder: Path, request: Request, is_export: bool, notes: Notes) -> None:
    document, prepared = Document(path, request.allow_outside), folder / f"{path.stem}.glb"
    # For an export, no clip must pose the nodes, or their own transforms would be lost.
    playing = request.settings.source == "VISUAL" or not is_export
    with well_formed("glTF"):
        _set_frame_rate(prepare_gltf(document, prepared, playing, notes))
    current_scene().frame_start = 0
    try:
        call(bpy.ops.import_scene.gltf, filepath=str(prepared), disable_bone_shape=is_export)
    except RuntimeError as error:
        if DRACO in document.json.get("extensionsUsed", []):
            raise FileError(f"this Blender cannot decode its Draco meshes: {cause_of(error)}") from None
        raise
    _retime(1, about=0)


def _set_frame_rate(rate: float) -> None:
    render = current_scene().render
    render.fps = max(1, round(rate))
    render.fps_base = render.fps / rate


def _retime(factor: float, about: float) -> None:
    for curve in all_curves():
        keys = Keyframes.of(curve)
        times = on_frames(about + (keys.times.astype(np.float64) - about) * factor, FRAME_ROUNDING)
        if (times != keys.times).any():
            shift = times - keys.times
            for name in POINTS:
                keys[name][:, 0] += shift
                curve.keyframe_points.foreach_set(name, keys[name].ravel())
