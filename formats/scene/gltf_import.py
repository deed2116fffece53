"""Prepare a glTF file so that Blender's importer plays what the specification says.

The importer drops the tangents of cubic samplers, and blends rotations component by component. Such
samplers get a key on every frame, in a temporary copy.
"""

from pathlib import Path
from urllib.parse import quote

import numpy as np

from ...core.base.report import Notes
from ..errors import FileError, check_size, well_formed
from ..gltf.document import DRACO, MESHOPT, WIDTHS, Document
from ..gltf.packing import Packer
from ..gltf.samplers import CUBIC, LINEAR, ON_FRAME, ROTATION, Sampler, frame_rate_of

LOST = "a Blender scene does not carry"
# Up to this turn between two keys, in radians, blending components is within 1e-5 of the true rotation.
SMALL_TURN = 0.1


def prepare_import(document: Document, path: Path, playing: bool, notes: Notes) -> float:
    """Write the .glb to import, and give its frame rate. Unless `playing`, no clip will be assigned."""
    with well_formed("glTF"):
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


def has_draco(document: Document) -> bool:
    return DRACO in document.json.get("extensionsUsed", [])


def _resample(document: Document, packer: Packer) -> float:
    found = []
    for animation in packer.json.get("animations", []):
        paths = {channel["sampler"]: channel["target"]["path"] for channel in animation["channels"]}
        for index, entry in enumerate(animation["samplers"]):
            found.append((entry, Sampler.read(document, entry, paths.get(index, ""))))
    rate = frame_rate_of([sampler.times for _, sampler in found])
    for entry, sampler in found:
        keys = sampler.times * rate
        check_size("a sampler", np.ptp(keys))
        if _is_misread(sampler):
            frames = np.arange(np.ceil(keys[0]), keys[-1])
            taken = np.rint(keys[np.abs(keys - np.rint(keys)) < ON_FRAME])
            times = np.union1d(sampler.times, np.setdiff1d(frames, taken) / rate)
            sampler = Sampler(sampler.path, LINEAR, times, sampler(times))
        kind = document.entry("accessors", entry["output"])["type"]
        entry.pop("interpolation", None)
        entry |= sampler.write(packer, WIDTHS[kind])
    return rate


def _is_misread(sampler: Sampler) -> bool:
    if sampler.interpolation != LINEAR or sampler.path != ROTATION:
        return sampler.interpolation == CUBIC
    cosines = np.abs((sampler.values[1:] * sampler.values[:-1]).sum(axis=1))
    return bool((cosines < np.cos(SMALL_TURN / 2)).any())
