"""Open any input as the current Blender file, at its own frame rate."""

import math
import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve

from ..animation.keyframes import POINTS, Keyframes
from ..animation.versions import channels_in
from .bvh import read_bvh
from .errors import FileError
from .gltf.importing import prepare_import

_SIGNATURES = {
    ".blend": (b"BLENDER", b"\x1f\x8b", b"\x28\xb5\x2f\xfd"),  # plain, gzip and Zstandard
    ".fbx": (b"Kaydara FBX Binary",),
}
# Empirical: key times converted from seconds miss whole frames by up to this much.
FRAME_ROUNDING = 2e-3


def load(path: Path, *, scale: float, encoding: str | None, for_gltf: bool, visual: bool) -> list[str]:
    """Open the file, and return notes for the user. `scale` and `encoding` apply only to BVH."""
    suffix = path.suffix.lower()
    _check_ends(path, suffix)
    notes: list[str] = []
    try:
        if suffix == ".blend":
            bpy.ops.wm.open_mainfile(filepath=str(path), load_ui=True, use_scripts=False)
            return _notes_on_blend()
        clear_file()
        with tempfile.TemporaryDirectory() as folder:
            if suffix == ".bvh":
                notes = _import_bvh(path, Path(folder), scale, encoding)
            elif suffix == ".fbx":
                _import_fbx(path)
            else:
                _import_gltf(path, Path(folder), for_gltf, visual)
    except RuntimeError as error:
        raise FileError(
            f"Blender cannot read it, so it may be cut off or damaged: {cause_of(error)}"
        ) from None
    _fit_scene_range()
    return notes


def current_scene() -> Any:
    """A worker always has one, though Blender's type stubs allow None."""
    return bpy.context.scene


def clear_file() -> None:
    bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)


def all_curves() -> list[FCurve]:
    return [
        curve
        for action in bpy.data.actions
        for channels in channels_in(action)
        for curve in channels.curves()
    ]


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


def _check_ends(path: Path, suffix: str) -> None:
    with path.open("rb") as file:
        start = file.read(64)
        file.seek(max(0, path.stat().st_size - 64))
        end = file.read()
    if not start:
        raise FileError("the file is empty")
    if start.startswith(b"version https://git-lfs"):
        raise FileError("it is only a Git LFS pointer; git lfs pull fetches the file")
    if suffix == ".fbx" and start.lstrip(b"\xef\xbb\xbf").startswith(b"; FBX"):
        raise FileError("it is an ASCII FBX file, and Blender reads only binary ones")
    if not start.startswith(_SIGNATURES.get(suffix, b"")):
        raise FileError(f"it is not a {suffix} file")
    if start.startswith(b"BLENDER") and b"ENDB" not in end:
        raise FileError("the file is cut off")


def _notes_on_blend() -> list[str]:
    missing = [library.name for library in bpy.data.libraries if library.is_missing]
    return [f"Linked files are missing: {', '.join(missing)}"] if missing else []


def _import_bvh(path: Path, folder: Path, scale: float, encoding: str | None) -> list[str]:
    motion = read_bvh(path.read_bytes(), encoding)
    clean = folder / path.name  # the rig and its action are named after it
    clean.write_text(motion.clean_text(), encoding="utf-8")
    _set_frame_rate(motion.fps)
    call(bpy.ops.import_anim.bvh, filepath=str(clean), global_scale=scale, use_fps_scale=False)
    return motion.notes


def _import_fbx(path: Path) -> None:
    call(bpy.ops.import_scene.fbx, filepath=str(path), anim_offset=1.0)
    # The importer lays the keys out at the rounded rate, 30 for 29.97, and plays them at the true one.
    _retime(1 / current_scene().render.fps_base, about=1)


def _import_gltf(path: Path, folder: Path, for_gltf: bool, visual: bool) -> None:
    # For a .glb, no clip must pose the nodes, or their own transforms would be lost.
    prepared, rate = prepare_import(path, folder, playing=visual or not for_gltf)
    _set_frame_rate(rate)
    current_scene().frame_start = 0
    call(bpy.ops.import_scene.gltf, filepath=str(prepared), disable_bone_shape=for_gltf)
    _retime(1, about=0)


def _set_frame_rate(rate: float) -> None:
    render = current_scene().render
    render.fps = max(1, round(rate))
    render.fps_base = render.fps / rate


def _retime(factor: float, about: float) -> None:
    for curve in all_curves():
        keys = Keyframes.of(curve)
        times = about + (keys.times.astype(np.float64) - about) * factor
        times = np.where(np.abs(times - np.rint(times)) < FRAME_ROUNDING, np.rint(times), times)
        if (times != keys.times).any():
            shift = times - keys.times
            for name in POINTS:
                keys[name][:, 0] += shift
                curve.keyframe_points.foreach_set(name, keys[name].ravel())


def _fit_scene_range() -> None:
    scene = current_scene()
    ends = [curve.range()[1] for curve in all_curves() if len(curve.keyframe_points)]
    if ends:
        scene.frame_end = max(scene.frame_start, math.ceil(max(ends)))
