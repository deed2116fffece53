"""Open any input as the current Blender file, at its own frame rate.

Blender's importers drop tangents and blend rotations component by component, and that for FBX also ignores
steps, layers and whole turns between keys. So they get a temporary copy, in which each take is one layer, and
what would be misread has a key on every frame.
"""

import glob
import math
import os
import tempfile
from itertools import chain
from pathlib import Path
from typing import Any
from urllib.parse import quote

import bpy
import numpy as np
from bpy.types import FCurve

from ...animation.curves.keyframes import POINTS, Keyframes
from ...animation.curves.versions import channels_in
from ...core.base.report import Notes
from ..bvh import Motion
from ..clips import ON_FRAME, Request, on_frames, with_whole_frames
from ..fbx.curves import FbxKeys
from ..fbx.stacks import ROTATION, SCALING, TRS, FbxObjects, FbxTarget, Stack, read_stacks, set_stacks
from ..fbx.tree import FbxFile, Record, needs_importer
from ..gltf import samplers
from ..gltf.document import DRACO, MESHOPT, WIDTHS, Document, Packer
from ..safety import FileError, check_size, check_start, well_formed

_BLEND_SIGNATURES = (b"BLENDER", b"\x1f\x8b", b"\x28\xb5\x2f\xfd")  # plain, gzip and Zstandard
# The property in which an action has the name of its take.
FBX_TAKE = "keyspline_take"
VERSION_6 = (
    "of FBX version 6, Blender reads no tangents, steps, layers, take ranges or scale compensation. "
    "It can play differently, by an amount that is not in the errors; save it as version 7 to keep all that"
)
# Empirical: key times converted from seconds miss whole frames by up to this much.
FRAME_ROUNDING = 2e-3
UNREADABLE = "Blender cannot read it; it may be cut off or damaged"
LOST = "a Blender scene does not carry"
# Up to this turn between two keys, in radians, blending components is within 1e-5 of the true rotation.
SMALL_TURN = 0.1
# The properties whose curves Blender's FBX importer reads, and a layer's weight, which is merged in.
_IMPORTED = (*TRS, "DeformPercent", "FocalLength", "FocusDistance", "DiffuseColor", "Weight")
_FILE_NAMES = ("RelativeFilename", "FileName", "Filename")


def load(path: Path, request: Request, is_export: bool, notes: Notes) -> dict[str, Any]:
    """Gives some fields of the report. `is_export` means that the scene will be exported, and not saved."""
    if (suffix := path.suffix.lower()) == ".blend":
        _open_blend(path, notes)
    else:
        bpy.ops.wm.read_homefile(use_empty=True, use_factory_startup=True)
        with tempfile.TemporaryDirectory() as folder:
            importer = {".bvh": _import_bvh, ".fbx": _import_fbx}.get(suffix, _import_gltf)
            importer(path, Path(folder), request, is_export, notes)
    scene, version = bpy.context.scene, ".".join(map(str, bpy.app.version))
    if suffix != ".blend" and (ends := [curve.range()[1] for curve in all_curves() if curve.keyframe_points]):
        scene.frame_end = max(scene.frame_start, math.ceil(max(ends)))
    return {"fps": round(frame_rate(), 4), "frames": [scene.frame_start, scene.frame_end], "blender": version}


def all_curves() -> list[FCurve]:
    return [curve for action in bpy.data.actions for each in channels_in(action) for curve in each.curves()]


def frame_rate() -> float:
    render = bpy.context.scene.render
    return render.fps / render.fps_base


def call(operator: Any, path: Path, failure: str = UNREADABLE, **options: Any) -> None:
    """Run an operator on a file, with those of the options that this version of it has."""
    known = {name: value for name, value in options.items() if name in operator.get_rna_type().properties}
    try:
        if operator(filepath=str(path), **known) != {"FINISHED"}:
            raise RuntimeError("the operator was cancelled")
    except RuntimeError as error:
        # Without the traceback that it may carry
        lines = [line for line in str(error).splitlines() if line.strip() and line[:9] != "Location:"]
        raise FileError(": ".join([failure, *lines[-1:]]).replace(": Error: ", ": ").strip()) from None


def _open_blend(path: Path, notes: Notes) -> None:
    if not (start := check_start(path)).startswith(_BLEND_SIGNATURES):
        raise FileError("it is not a .blend file")
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 64))
        if start.startswith(b"BLENDER") and b"ENDB" not in file.read():
            raise FileError("the file is cut off")
    call(bpy.ops.wm.open_mainfile, path, load_ui=True, use_scripts=False)
    if missing := [library.name for library in bpy.data.libraries if library.is_missing]:
        notes.add("linked files are missing", *missing)


def _import_bvh(path: Path, folder: Path, request: Request, is_export: bool, notes: Notes) -> None:
    motion = Motion(path.read_bytes(), request.bvh_encoding)
    clean = folder / path.name  # the rig and its action are named after it
    clean.write_text(motion.clean_text(), encoding="utf-8")
    _set_frame_rate(motion.fps)
    call(bpy.ops.import_anim.bvh, clean, global_scale=request.bvh_scale, use_fps_scale=False)
    if motion.source_rows.shape[1] > sum(len(joint.columns) for joint in motion.joints):
        notes.add("scale channels were left out, because Blender does not read them")
    notes.extend(motion.notes)
    if hint := motion.unit_hint(request.bvh_scale):
        notes.add(hint)


def _import_fbx(path: Path, folder: Path, request: Request, is_export: bool, notes: Notes) -> None:
    if needs_importer(path):
        if "fbx_import" not in dir(bpy.ops.wm):
            raise FileError("it is an FBX file of version 6 or older, which needs Blender 4.5 or later")
        call(bpy.ops.wm.fbx_import, path, anim_offset=1.0)
        if not bpy.data.objects:
            raise FileError("Blender found nothing in it, so it may be cut off or damaged")
        notes.add(VERSION_6)
        return
    with well_formed("FBX"):
        takes = _prepare_fbx(path, folder / path.name, is_export, notes)
    call(bpy.ops.import_scene.fbx, folder / path.name, anim_offset=1.0, use_image_search=False)
    # The importer lays the keys out at the rounded rate, 30 for 29.97, and plays them at the true one.
    _retime(1 / bpy.context.scene.render.fps_base, about=1)
    for action in bpy.data.actions:
        owner, _, label = action.name.rpartition("|")
        if not (take := takes.get(label)):
            continue
        action.name = "|".join([owner, *dict.fromkeys([take.name, take.layers[0].name])])
        action[FBX_TAKE] = take.name
        first, last = np.round(1 + take.seconds * frame_rate(), 3)
        if first < last and not np.allclose(action.frame_range[:], (first, last), atol=FRAME_ROUNDING):
            action.use_frame_range, action.frame_range = True, (first, last)


def _import_gltf(path: Path, folder: Path, request: Request, is_export: bool, notes: Notes) -> None:
    document, prepared = Document(path, request.allow_outside), folder / f"{path.stem}.glb"
    with well_formed("glTF"):
        _check_contents(document, notes)
        _set_frame_rate(_resample(document, packer := Packer(document)))
        for image in packer.json.get("images", []):
            if file := document.file_of(image):
                image["uri"] = quote(file.absolute().as_posix(), safe="/:")
        if is_export and request.settings.source == "CURVES" and packer.json.get("animations"):
            # The importer poses the nodes by the first clip, and an export would lose their own transforms.
            packer.json["animations"].insert(0, {"name": "KeySpline Rest", "channels": [], "samplers": []})
        prepared.write_bytes(packer.glb(notes, embed_images=False))
    bpy.context.scene.frame_start, has_draco = 0, DRACO in document.json.get("extensionsUsed", [])
    failure = "this Blender cannot decode its Draco meshes" if has_draco else UNREADABLE
    call(bpy.ops.import_scene.gltf, prepared, failure, disable_bone_shape=is_export)
    _retime(1, about=0)


def _set_frame_rate(rate: float) -> None:
    render = bpy.context.scene.render
    render.fps = max(1, round(rate))
    render.fps_base = render.fps / rate


def _retime(factor: float, about: float) -> None:
    for curve in all_curves():
        keys = Keyframes.of(curve)
        times = on_frames(about + (keys.times.astype(np.float64) - about) * factor, FRAME_ROUNDING)
        if (shift := times - keys.times).any():
            for name in POINTS:
                keys[name][:, 0] += shift
            keys.overwrite(curve, POINTS)


def _check_contents(document: Document, notes: Notes) -> None:
    if set(MESHOPT) & set(document.json.get("extensionsRequired", [])):
        raise FileError("it is compressed with meshopt, which cannot be brought into a Blender scene")
    primitives = [primitive for mesh in document.entries("meshes") for primitive in mesh["primitives"]]
    if any("TANGENT" in primitive["attributes"] for primitive in primitives):
        notes.add(LOST, "vertex tangents")
    if any("extras" in animation for animation in document.entries("animations")):
        notes.add(LOST, "the animations' extras")
    if "copyright" in document.json["asset"]:
        notes.add(LOST, "the copyright")
    # Blender knows most of Khronos's extensions, and few others.
    if unknown := [name for name in document.json.get("extensionsUsed", []) if not name.startswith("KHR_")]:
        notes.add("Blender may ignore these extensions", *unknown)


def _resample(document: Document, packer: Packer) -> float:
    """Add the samplers to the packer, as the importer needs them. Gives their frame rate."""
    found = []
    for animation in packer.json.get("animations", []):
        paths = {channel["sampler"]: channel["target"]["path"] for channel in animation["channels"]}
        for index, entry in enumerate(animation["samplers"]):
            found.append((entry, samplers.Sampler.read(document, entry, paths.get(index, ""))))
    rate = samplers.frame_rate_of([sampler for _, sampler in found])
    for entry, sampler in found:
        check_size("a sampler", np.ptp(sampler.times) * rate)
        slerps = (sampler.path, sampler.interpolation) == (samplers.ROTATION, samplers.LINEAR)
        turns_far = slerps and (samplers.turn_angles(sampler.values) > SMALL_TURN).any()
        if sampler.tangents is not None or turns_far:
            times = with_whole_frames(sampler.path, sampler.times, rate)
            sampler = samplers.Sampler(sampler.path, samplers.LINEAR, times, sampler(times))
        kind = document.entry("accessors", entry["output"])["type"]
        entry.pop("interpolation", None)
        entry |= sampler.write(packer, WIDTHS[kind])
    return rate


def _prepare_fbx(source: Path, path: Path, whole_poses: bool, notes: Notes) -> dict[str, Stack]:
    """Write the file to import, and give its takes by the short names that they have there.

    Blender cuts long names off. With `whole_poses`, each take keys all that any take moves.
    """
    objects = FbxObjects(FbxFile(source.read_bytes()))
    stacks = {f"<{at}>": stack for at, stack in enumerate(read_stacks(objects)) if stack.keys}
    moved = [target for stack in stacks.values() for target in stack.nodes if target[1] in TRS]
    flat = {}
    for label, stack in stacks.items():
        keyed = [at for at, nodes in stack.nodes.items() if at[1] in TRS or any(any(n.curves) for n in nodes)]
        targets = dict.fromkeys(keyed + moved * whole_poses)
        flat[label] = {target: _flattened(stack, target, objects, notes) for target in targets}
        if len(stack.layers) > 1:
            notes.add("the layers were merged in", f'"{stack.name}"')
    set_stacks(objects, flat, {label: (stack.start, stack.stop) for label, stack in stacks.items()})
    if any(mesh.record.all("LayerElementTangent") for mesh in objects.all("Geometry")):
        notes.add(LOST, "vertex tangents")
    if objects.all("Constraint"):
        notes.add(LOST, "FBX constraints")
    # The importer fails on in-between shapes, so each channel keeps only its full one.
    between = [s for channel in objects.all("Deformer") for s in channel.connected("Geometry", "Shape")[:-1]]
    if between:
        notes.add(LOST, "in-between shapes")
        objects.remove(between)
    _anchor_textures(objects, source.absolute().parent)
    path.write_bytes(objects.file.encode(as_binary=True))
    return stacks


def _flattened(stack: Stack, target: FbxTarget, objects: FbxObjects, notes: Notes) -> list[FbxKeys]:
    nodes, span = stack.nodes.get(target, []), stack.seconds
    curves = [stack.keys[curve] for node in nodes for curve in node.curves if curve]
    seconds = np.unique(np.concatenate([keys.seconds for keys in curves] or [span]))
    is_layered = any(node.layer is not stack.layers[0] for node in nodes)
    is_misread = any(_is_misread(keys, target[1], objects.rate) for keys in curves)
    if is_layered or any(keys.is_extrapolated for keys in curves):
        seconds = np.union1d(seconds, span)
    if is_layered or is_misread:
        seconds = with_whole_frames(stack.name, seconds, objects.rate, len(stack.keys))
    if is_misread:
        notes.add("curves that were keyed by hand or reduced were sampled on frames in", f'"{stack.name}"')
    if target[1] not in _IMPORTED and any(keys.swing() for keys in curves):
        notes.add(LOST, f"the animation of {target[1]}")
    default = nodes[0].defaults.tolist() if nodes else [float(target[1] == SCALING)] * 3
    values = stack.blended(target, default, stack.player(seconds))
    return [FbxKeys.sampled(seconds, np.broadcast_to(row, seconds.shape), objects.ticks) for row in values]


def _is_misread(keys: FbxKeys, path: str, rate: float) -> bool:
    is_straight = not (keys.is_cubic or keys.jumps.any() or path == ROTATION)
    has_gaps = (np.diff(keys.seconds) * rate > 1 + ON_FRAME).any()
    return bool(keys.swing() and (keys.is_extrapolated or (has_gaps and not is_straight)))


def _anchor_textures(objects: FbxObjects, folder: Path) -> None:
    """The copy is in another folder. The importer takes the full name where there is no relative one."""
    for record in (found.record for found in objects.all("Texture", "Video")):
        names = [record.value(name, "").replace("\\", "/") for name in _FILE_NAMES]
        paths = [folder / name for name in names if Path(name).name]
        if paths:
            below = folder.rglob(glob.escape(paths[0].name))
            full = os.path.normpath(next(filter(os.path.isfile, chain(paths, below)), paths[0]))
            for name, value in zip(_FILE_NAMES, ["", full, full], strict=True):
                record.put(Record.of(name, value))
