"""Prepare a glTF file so that Blender's importer plays what the specification says.

The importer drops the tangents of cubic samplers, and blends rotations component by component. Such
samplers get a key on every frame, in a temporary copy.
"""

from pathlib import Path
from urllib.parse import quote

import numpy as np

from ..errors import FileError
from .document import Document
from .samplers import CUBIC, LINEAR, ROTATION, Sampler

USUAL_RATES = (24, 25, 30, 48, 50, 60, 72, 90, 100, 120, 240)
ON_FRAME = 0.01  # frames
# Up to this turn between two keys, in radians, blending components is within 1e-5 of the true rotation.
SMALL_TURN = 0.1
# Past this, resampling would fill the memory before the run could refuse the clip.
MOST_FRAMES = 1_000_000


def prepare_import(path: Path, folder: Path, playing: bool) -> tuple[Path, int]:
    """The file to import, and its frame rate. Unless `playing`, no clip will be assigned."""
    document = Document(path)
    try:
        for entry, file in document.files():
            if "byteLength" in entry and not file.is_file():
                raise FileError(f"its buffer {entry['uri']} is missing")
            if "byteLength" in entry and file.stat().st_size < entry["byteLength"]:
                raise FileError(f"its buffer {entry['uri']} is cut off")
        rate = _resample(document)
        for entry, file in document.files():
            entry["uri"] = quote(file.absolute().as_posix(), safe="/:")
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise FileError(f"it is not valid glTF ({type(error).__name__}: {error})") from None
    if not playing and document.json.get("animations"):
        # The importer assigns the first clip.
        document.json["animations"].insert(0, {"name": "KeySpline Rest", "channels": [], "samplers": []})
    prepared = folder / f"{path.stem}.glb"
    document.write_glb(prepared)
    return prepared, rate


def _resample(document: Document) -> int:
    found = []
    for animation in document.json.get("animations", []):
        paths = {channel["sampler"]: channel["target"]["path"] for channel in animation["channels"]}
        for index, path in paths.items():
            entry = animation["samplers"][index]
            found.append((entry, Sampler.read(document, entry, path)))
    if not all(np.isfinite(sampler.times).all() for _, sampler in found):
        raise FileError("a key's time is not a finite number")
    rate = _frame_rate([sampler.times for _, sampler in found])
    for entry, sampler in found:
        keys = sampler.times * rate
        if _is_misread(sampler) and np.ptp(keys) < MOST_FRAMES:
            frames = np.arange(np.ceil(keys[0]), keys[-1])
            taken = np.rint(keys[np.abs(keys - np.rint(keys)) < ON_FRAME])
            times = np.union1d(sampler.times, np.setdiff1d(frames, taken) / rate)
            dense = Sampler(sampler.path, LINEAR, times, sampler(times))
            entry |= dense.write(document)
    return rate


def _is_misread(sampler: Sampler) -> bool:
    if sampler.interpolation != LINEAR or sampler.path != ROTATION:
        return sampler.interpolation == CUBIC
    cosines = np.abs((sampler.values[1:] * sampler.values[:-1]).sum(axis=1))
    return bool((cosines < np.cos(SMALL_TURN / 2)).any())


def _frame_rate(times: list[np.ndarray]) -> int:
    """glTF has only seconds. Take the lowest usual rate with every key on a frame, or else the keys' own."""
    steps = np.concatenate([np.empty(0), *map(np.diff, times)])
    if not (steps > 0).any():
        return USUAL_RATES[0]
    keys = np.unique(np.concatenate(times))
    key_rate = round(1 / np.median(steps[steps > 0]))
    for rate in USUAL_RATES:
        # A rate far above the keys' own fits by chance, and only multiplies the samples.
        if np.abs(keys * rate - np.rint(keys * rate)).max() < ON_FRAME and (
            key_rate < USUAL_RATES[0] or rate < 2 * key_rate
        ):
            return rate
    return int(np.clip(key_rate, USUAL_RATES[0], USUAL_RATES[-1]))
