"""Prepare a temporary copy of a glTF or FBX file, so that Blender's importers play what the file says.

They drop tangents and blend rotations component by component, and that for FBX also ignores steps, layers and
whole turns between keys. So each take becomes one layer, and what would be misread gets a key on every frame.
"""

import glob
import os
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from urllib.parse import quote

import numpy as np

from ...core.base.report import Notes
from ..clips import ON_FRAME, with_whole_frames
from ..errors import FileError, check_size, is_file
from ..fbx.curves import FbxKeys
from ..fbx.objects import FbxObjects
from ..fbx.stacks import ROTATION, SCALING, TRANSLATION, FbxTarget, Stack, read_stacks, set_stacks
from ..fbx.tree import Record, read_fbx
from ..gltf import samplers
from ..gltf.document import MESHOPT, WIDTHS, Document
from ..gltf.packing import Packer

LOST = "a Blender scene does not carry"
# Up to this turn between two keys, in radians, blending components is within 1e-5 of the true rotation.
SMALL_TURN = 0.1


def prepare_gltf(document: Document, path: Path, playing: bool, notes: Notes) -> float:
    """Write the .glb to import, and give its frame rate. Unless `playing`, no clip will be assigned."""
    _check_contents(document, notes)
    document.files()
    packer = Packer(document)
    rate = _resample(document, packer)
    for image in packer.json.get("images", []):
        if file := document.file_of(image):
            image["uri"] = quote(file.absolute().as_posix(), safe="/:")
    if not playing and packer.json.get("animations"):
        # The importer assigns the first clip.
        packer.json["animations"].insert(0, {"name": "KeySpline Rest", "channels": [], "samplers": []})
    path.write_bytes(packer.glb(notes, embed_images=False))
    return rate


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
    found = []
    for animation in packer.json.get("animations", []):
        paths = {channel["sampler"]: channel["target"]["path"] for channel in animation["channels"]}
        for index, entry in enumerate(animation["samplers"]):
            found.append((entry, samplers.Sampler.read(document, entry, paths.get(index, ""))))
    rate = samplers.frame_rate_of([sampler.times for _, sampler in found])
    for entry, sampler in found:
        check_size("a sampler", np.ptp(sampler.times) * rate)
        slerps = (sampler.path, sampler.interpolation) == (samplers.ROTATION, samplers.LINEAR)
        if sampler.tangents is not None or (
            slerps and (samplers.turn_angles(sampler.values) > SMALL_TURN).any()
        ):
            times = with_whole_frames(sampler.path, sampler.times, rate)
            sampler = samplers.Sampler(sampler.path, samplers.LINEAR, times, sampler(times))
        kind = document.entry("accessors", entry["output"])["type"]
        entry.pop("interpolation", None)
        entry |= sampler.write(packer, WIDTHS[kind])
    return rate


@dataclass(frozen=True)
class ImportedTake:
    name: str
    layer: str  # its lowest
    seconds: tuple[float, float]


def prepare_fbx(source: Path, path: Path, whole_poses: bool, notes: Notes) -> dict[str, ImportedTake]:
    """Write the file to import, and give its takes by the short names that they have there.

    Blender cuts long names off. With `whole_poses`, each take keys all that any take moves.
    """
    objects, placing = FbxObjects(read_fbx(source)), (TRANSLATION, ROTATION, SCALING)
    stacks = {f"<{at}>": stack for at, stack in enumerate(read_stacks(objects)) if stack.keys}
    moved = [target for stack in stacks.values() for target in stack.nodes if target[1] in placing]
    flat, takes = {}, {}
    for label, stack in stacks.items():
        keyed = [
            t for t, nodes in stack.nodes.items() if t[1] in placing or any(any(n.curves) for n in nodes)
        ]
        flat[label] = {
            target: _flattened(stack, target, objects, notes)
            for target in dict.fromkeys(keyed + moved * whole_poses)
        }
        seconds = stack.start / objects.ticks, stack.stop / objects.ticks
        takes[label] = ImportedTake(stack.name, stack.layers[0].name, seconds)
        if len(stack.layers) > 1:
            notes.add("the layers were merged in", f'"{stack.name}"')
    set_stacks(objects, flat, {label: (stack.start, stack.stop) for label, stack in stacks.items()})
    if any(mesh.record.all("LayerElementTangent") for mesh in objects.all("Geometry")):
        notes.add(LOST, "vertex tangents")
    if objects.all("Constraint"):
        notes.add(LOST, "FBX constraints")
    # The importer fails on in-between shapes, so each channel keeps only its full one.
    between = [
        shape for found in objects.all("Deformer") for shape in found.connected("Geometry", "Shape")[:-1]
    ]
    if between:
        notes.add(LOST, "in-between shapes")
        objects.remove(between)
    _anchor_textures(objects, source.absolute().parent)
    path.write_bytes(objects.file.encode(as_binary=True))
    return takes


def _flattened(stack: Stack, target: FbxTarget, objects: FbxObjects, notes: Notes) -> list[FbxKeys]:
    nodes, span = stack.nodes.get(target, []), np.array([stack.start, stack.stop]) / objects.ticks
    curves = [stack.keys[curve] for node in nodes for curve in node.curves if curve]
    seconds = np.unique(np.concatenate([keys.seconds for keys in curves] or [span]))
    is_layered = any(node.layer is not stack.layers[0] for node in nodes)
    is_misread = any(_is_misread(keys, target[1], objects.rate) for keys in curves)
    if is_layered or any(keys.is_extrapolated for keys in curves):
        seconds = np.union1d(seconds, span)
    if is_layered or is_misread:
        seconds = with_whole_frames(stack.name, seconds, objects.rate, len(stack.keys))
    if is_misread:
        notes.add(
            "curves that were keyed by hand or reduced were sampled on every frame in", f'"{stack.name}"'
        )
    default = nodes[0].defaults.tolist() if nodes else [float(target[1] == SCALING)] * 3
    values = stack.blended(target, default, stack.player(seconds))
    return [FbxKeys.sampled(seconds, np.broadcast_to(row, seconds.shape), objects.ticks) for row in values]


def _is_misread(keys: FbxKeys, path: str, rate: float) -> bool:
    is_straight = not (keys.is_cubic or keys.jumps.any() or path == ROTATION)
    has_gaps = (np.diff(keys.seconds) * rate > 1 + ON_FRAME).any()
    return bool(keys.swing() and (keys.is_extrapolated or (has_gaps and not is_straight)))


def _anchor_textures(objects: FbxObjects, folder: Path) -> None:
    """The copy is in another folder. The importer takes the full name where there is no relative one."""
    for record in (found.record for kind in ("Texture", "Video") for found in objects.all(kind)):
        names = [
            record.value(name, "").replace("\\", "/") for name in ("RelativeFilename", "FileName", "Filename")
        ]
        paths = [folder / name for name in names if Path(name).name]
        if paths:
            below = folder.rglob(glob.escape(paths[0].name))
            full = os.path.normpath(next(filter(is_file, chain(paths, below)), paths[0]))
            for name, value in (("RelativeFilename", ""), ("FileName", full), ("Filename", full)):
                record.put(Record.of(name, value))
