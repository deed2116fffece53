"""A .gltf or .glb file as its JSON and its bytes. Sizes are checked before memory is taken.

It is written again with new animation data. Nothing else is renumbered, so unknown extensions stay right.
"""

import base64
import copy
import hashlib
import json
import os
import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from ...core.base.checks import MOST_SAMPLES
from ...core.base.report import Notes
from ..safety import FileError, check_size, well_formed, writing

FLOAT = 5126
COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", FLOAT: "<f4"}
WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT2": 4, "MAT3": 9, "MAT4": 16}
MAGIC, JSON_CHUNK, BINARY_CHUNK = b"glTF", b"JSON", b"BIN\0"
MESHOPT = ("EXT_meshopt_compression", "KHR_meshopt_compression")
DRACO = "KHR_draco_mesh_compression"
# Accessors may overlap or be sparse, and so give more numbers than the file has bytes: this many times more.
MOST_EXPANSION = 16
_IMAGE_TYPES = {b"\x89PNG": "png", b"\xff\xd8": "jpeg", b"RIFF": "webp", b"\xabKTX": "ktx2", bytes(3): "avif"}
_COMPONENT_TYPES = {np.dtype(name): number for number, name in COMPONENTS.items()}
WORD = 4  # bytes; all data is aligned to this

Entry = dict[str, Any]


class Document:
    def __init__(self, path: Path, allow_outside: bool = False) -> None:
        """`allow_outside` lets it refer to files that are not in its folder or below."""
        self.folder, self._allow_outside = path.parent, allow_outside
        data = path.read_bytes()
        self.is_binary, self.chunks = data.startswith(MAGIC), _chunks(data)
        try:
            self.json: Entry = json.loads(self.chunks.pop(JSON_CHUNK))
        except (ValueError, KeyError, RecursionError) as error:
            raise FileError(f"it is not a glTF file, or is cut off: its JSON is broken ({error})") from None
        if not isinstance(self.json, dict) or not isinstance(self.json.get("asset"), dict):
            raise FileError("it is not a glTF file: it has no asset")
        if not str(version := self.json["asset"].get("version")).startswith("2."):
            raise FileError(f"it is glTF {version}, and only version 2 can be read")
        self._buffers: dict[int, bytes] = {}
        self._numbers_left = MOST_SAMPLES + MOST_EXPANSION * len(data)

    def entries(self, kind: str) -> list[Entry]:
        found = self.json.get(kind, [])
        if not isinstance(found, list) or not all(isinstance(entry, dict) for entry in found):
            raise FileError(f"it is not valid glTF: its {kind} are not a list of objects")
        return found

    def entry(self, kind: str, index: Any) -> Entry:
        found = self.json.get(kind, [])
        if type(index) is not int or not 0 <= index < len(found):
            raise FileError(f"it refers to {kind}[{str(index)[:20]}], and has {len(found)} {kind}")
        return found[index]

    def file_of(self, entry: Entry) -> Path | None:
        """Of a buffer or an image. None if its data is inside the document."""
        uri = entry.get("uri", "data:")
        if uri.startswith("data:"):
            return None
        if re.match(r"[a-zA-Z][\w+.-]+:", uri) or re.match(r"[/\\]{2}", unquote(uri)):
            raise FileError(f"it refers to {uri[:80]}, which is not a local file")
        path = self.folder / unquote(uri)
        if not self._allow_outside and not path.resolve().is_relative_to(self.folder.resolve()):
            raise FileError(f"it refers to {uri[:80]}, outside its folder; --allow-outside-files permits it")
        return path

    def files(self) -> list[Path]:
        entries = [*self.entries("buffers"), *self.entries("images")]
        return list(filter(None, map(self.file_of, entries)))

    def has_data(self, index: int) -> bool:
        """Whether a buffer holds bytes. One that does not is where meshopt data would be unpacked."""
        return "uri" in self.entry("buffers", index) or (index == 0 and BINARY_CHUNK in self.chunks)

    def buffer(self, index: int) -> bytes:
        entry = self.entry("buffers", index)
        if index not in self._buffers:
            length, name = whole(entry, "byteLength"), index
            if not self.has_data(index):
                raise FileError(f"its buffer {index} has no data")
            if path := self.file_of(entry):
                name = entry["uri"]
                if not os.path.isfile(path):
                    raise FileError(f"its buffer {name} is missing")
                with path.open("rb") as file:
                    data = file.read(min(length, path.stat().st_size))
                self._numbers_left += MOST_EXPANSION * len(data)
            else:
                data = decoded(entry["uri"]) if "uri" in entry else self.chunks[BINARY_CHUNK]
            if len(data) < length:
                raise FileError(f"its buffer {name} is cut off: it has {len(data):,} of {length:,} bytes")
            self._buffers[index] = data[:length]
        return self._buffers[index]

    def is_compressed(self, index: int) -> bool:
        """Whether an accessor's data exists only in meshopt's encoding."""
        accessor = self.entry("accessors", index)
        view = self.entry("bufferViews", accessor["bufferView"]) if "bufferView" in accessor else {}
        return bool(set(MESHOPT) & set(view.get("extensions", {}))) and not self.has_data(view["buffer"])

    def spend(self, numbers: int, refusal: str) -> None:
        self._numbers_left -= numbers
        if self._numbers_left < 0:
            raise FileError(refusal)

    def stored(self, index: int) -> np.ndarray:
        """An accessor's numbers (count, components), in their own type."""
        accessor = self.entry("accessors", index)
        kind, count = component_of(accessor), whole(accessor, "count", 1)
        shape = count, WIDTHS[accessor["type"]]
        values = self._view(index, accessor, kind, shape) if "bufferView" in accessor else None
        self.spend(count * shape[1], f"accessor {index} has far more than the file can hold")
        values = np.zeros(shape, kind) if values is None else values.copy()
        if sparse := accessor.get("sparse"):
            index_kind, count = component_of(sparse["indices"]), whole(sparse, "count")
            where = self._view(index, sparse["indices"], index_kind, (count, 1))[:, 0]
            if where.max(initial=0) >= len(values):
                raise FileError(f"accessor {index} has a sparse index beyond its end")
            values[where] = self._view(index, sparse["values"], kind, (count, shape[1]))
        return values

    def read(self, index: int) -> np.ndarray:
        """An accessor's values (count, components)."""
        stored = self.stored(index)
        if not np.isfinite(stored).all():
            raise FileError(f"accessor {index} has a value that is not a finite number")
        return self.as_floats(index, stored)

    def as_floats(self, index: int, numbers: np.ndarray) -> np.ndarray:
        accessor, values = self.entry("accessors", index), numbers.astype(np.float64)
        is_fraction = accessor.get("normalized")
        return np.maximum(values / np.iinfo(component_of(accessor)).max, -1) if is_fraction else values

    def _view(self, index: int, holder: Entry, kind: np.dtype, shape: tuple[int, int]) -> np.ndarray:
        view = self.entry("bufferViews", holder["bufferView"])
        data, size = self.buffer(view["buffer"]), kind.itemsize * shape[1]
        start, offset = whole(view, "byteOffset"), whole(holder, "byteOffset")
        stride, length = whole(view, "byteStride") or size, whole(view, "byteLength")
        if offset + stride * (shape[0] - 1) + size > length or start + length > len(data):
            raise FileError(f"accessor {index} has {shape[0]:,} elements, which reach beyond its buffer view")
        return np.ndarray(shape, kind, data, start + offset, (stride, kind.itemsize))


def component_of(accessor: Entry) -> np.dtype:
    return np.dtype(COMPONENTS[accessor["componentType"]])


def whole(entry: Entry, name: str, least: int = 0) -> int:
    """A count or an offset. Zero if it is absent."""
    value = entry.get(name, 0)
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if type(value) is not int or value < least:
        raise FileError(f"it is not valid glTF: a {name} is {str(value)[:20]}")
    return value


def decoded(uri: str) -> bytes:
    try:
        return base64.b64decode(uri.partition(",")[2])
    except ValueError:
        raise FileError("a data URI is cut off, or is not base64") from None


def companions_of(path: Path, allow_outside: bool = False) -> list[Path]:
    """The files that a .gltf needs, as far as they exist and may be read. Other types have none."""
    if path.suffix.lower() == ".gltf":
        with suppress(FileError), well_formed("glTF"):  # the worker says what is wrong with it
            return list(filter(os.path.isfile, Document(path, allow_outside).files()))
    return []


def _chunks(data: bytes) -> dict[bytes, bytes]:
    if not data.startswith(MAGIC):
        return {JSON_CHUNK: data}
    version, length = (int.from_bytes(data[at : at + 4], "little") for at in (4, 8))
    if len(data) < max(length, 20):
        raise FileError(f"the file is cut off after {len(data):,} bytes")
    if version != 2:
        raise FileError(f"it is a version {version} .glb, and only version 2 can be read")
    chunks: dict[bytes, bytes] = {}
    offset = 12
    while offset + 8 <= length:
        size, kind = struct.unpack_from("<I4s", data, offset)
        if offset + 8 + size > length:
            raise FileError(f"a chunk of {size:,} bytes reaches beyond the end of the file")
        chunks.setdefault(kind, data[offset + 8 : offset + 8 + size])
        offset += 8 + size
    return chunks


class Packer:
    """Starts from the document without the data of its animations. New accessors take the old ones' slots."""

    def __init__(self, document: Document) -> None:
        self._document, self.json = document, copy.deepcopy(document.json)
        self._accessors: list[Entry] = self.json.setdefault("accessors", [])
        self._views: list[Entry] = self.json.setdefault("bufferViews", [])
        self._binary = bytearray()
        samplers = [each for animation in document.entries("animations") for each in animation["samplers"]]
        animated = {sampler[end] for sampler in samplers for end in ("input", "output")}
        if any(map(document.is_compressed, animated)):
            raise FileError("its animation is compressed with meshopt; simplify first, and then compress")
        for sampler in samplers:
            check_size("a sampler", whole(document.entry("accessors", sampler["input"]), "count"))
        document.files()  # refuses those that may not be read
        self._free_accessors = sorted(animated - set(_static_accessors(document)), reverse=True)
        self._free_views = self._copy_views(set(self._free_accessors))
        self._added: dict[tuple[bytes, int, str, bool], int] = {}
        self._view: int | None = None

    def add(self, numbers: np.ndarray, is_input: bool = False, normalized: bool = True) -> int:
        """An accessor for numbers (count, components). Equal ones share it."""
        normalized &= numbers.dtype.kind != "f"
        key = numbers.tobytes(), numbers.shape[1], numbers.dtype.str, normalized
        if key not in self._added:
            if self._view is None:
                self._view = _place(self._views, self._free_views, self._append(b""))
            view = self._views[self._view]
            accessor: Entry = {"bufferView": self._view}
            if offset := self._append(key[0])["byteOffset"] - view["byteOffset"]:
                accessor["byteOffset"] = offset
            view["byteLength"] = offset + len(key[0])
            accessor |= {"componentType": _COMPONENT_TYPES[numbers.dtype], "count": len(numbers)}
            accessor["type"] = next(name for name, width in WIDTHS.items() if width == numbers.shape[1])
            if normalized:
                accessor["normalized"] = True
            self._added[key] = _place(self._accessors, self._free_accessors, accessor)
        if is_input:
            # The fewest digits that give the same float32.
            low, high = ([float(str(end)) if end % 1 else int(end)] for end in (numbers.min(), numbers.max()))
            self._accessors[self._added[key]] |= {"min": low, "max": high}
        return self._added[key]

    def glb(self, notes: Notes, embed_images: bool = True) -> bytes:
        """The whole file. Images that were files of their own move into it."""
        for image, path in self._images(notes) if embed_images else ():
            data = path.read_bytes()
            kind = next((name for start, name in _IMAGE_TYPES.items() if data.startswith(start)), None)
            if not kind:
                raise FileError(f"its image {image['uri']} is not of a type that a .glb can hold")
            del image["uri"]
            image |= {"bufferView": _place(self._views, self._free_views, self._append(data))}
            image.setdefault("mimeType", f"image/{kind}")
        text = self._text(None)
        chunks = {JSON_CHUNK: text + b" " * (-len(text) % WORD), BINARY_CHUNK: bytes(self._binary)}
        chunks |= {kind: data for kind, data in self._document.chunks.items() if kind not in chunks}
        padded = {kind: data + bytes(-len(data) % WORD) for kind, data in chunks.items() if data}
        body = b"".join(struct.pack("<I4s", len(data), kind) + data for kind, data in padded.items())
        return struct.pack("<4sII", MAGIC, 2, 12 + len(body)) + body

    def gltf(self, buffer: Path, notes: Notes) -> bytes:
        """The JSON. Its data goes into `buffer`, with images beside it, unless the input embedded them."""
        for image, path in self._images(notes):
            folder = self._document.folder
            inside = path.is_relative_to(folder) and ".." not in path.relative_to(folder).parts
            wanted = path.relative_to(folder).as_posix() if inside else path.name
            if (name := _save_beside(buffer.parent, wanted, path.read_bytes())) != wanted or not inside:
                image["uri"] = quote(name)
        buffers = self._document.entries("buffers")
        if not self._binary:
            return self._text(None)
        if self._document.is_binary or any(map(self._document.file_of, buffers)):
            return self._text(quote(_save_beside(buffer.parent, buffer.name, bytes(self._binary))))
        return self._text("data:application/octet-stream;base64," + base64.b64encode(self._binary).decode())

    def _images(self, notes: Notes) -> Iterator[tuple[Entry, Path]]:
        for image in self.json.get("images", []):
            if (path := self._document.file_of(image)) and os.path.isfile(path):
                yield image, path
            elif path:
                notes.add("images are missing", image["uri"])

    def _text(self, uri: str | None) -> bytes:
        # Slots that stayed free are dropped from the end, and elsewhere get the smallest valid entry.
        for entries, free, filler in (
            (self._accessors, self._free_accessors, {"componentType": 5126, "count": 1, "type": "SCALAR"}),
            (self._views, self._free_views, {"buffer": 0, "byteLength": 1}),
        ):
            for index in free:
                entries[index : index + 1] = [filler] if index < len(entries) - 1 else []
        buffers = self.json["buffers"]
        buffers[0] |= {"byteLength": len(self._binary)} | ({"uri": uri} if uri else {})
        if not self._binary:
            del buffers[0]
        for kind in ("accessors", "bufferViews", "buffers"):
            if not self.json[kind]:
                del self.json[kind]
        return json.dumps(self.json, separators=(",", ":")).encode()

    def _append(self, data: bytes) -> Entry:
        self._binary += bytes(-len(self._binary) % WORD)
        self._binary += data
        return {"buffer": 0, "byteOffset": len(self._binary) - len(data), "byteLength": len(data)}

    def _copy_views(self, freed: set[int]) -> list[int]:
        """Copy all data into one buffer but that of these accessors. Gives the unused views, last first."""
        document, old = self._document, self.json.get("buffers", [])
        # A buffer without data is where meshopt would unpack its own, and stays one.
        empty = [index for index in range(len(old)) if not document.has_data(index)]
        full = [entry for index, entry in enumerate(old) if index not in empty] or [{}]
        full[0].pop("uri", None)
        self.json["buffers"] = [full[0], *(old[index] for index in empty)]
        for name in MESHOPT if len(full) > 1 else ():  # it now holds more than what a decoder may skip
            full[0].get("extensions", {}).pop(name, None)
        touched, kept = set(), dict[int, list[tuple[Entry, int]]]()
        for index, accessor in enumerate(self._accessors):
            for holder, size in _holders(accessor):
                document.entry("bufferViews", view := holder["bufferView"])
                if index in freed:
                    touched.add(view)
                else:
                    kept.setdefault(view, []).append((holder, size))
        free = touched - set(kept)
        packed = [view.get("extensions", {}).get(name) for view in self._views for name in MESHOPT]
        copies: dict[bytes, Entry] = {}  # views may overlap
        for index, view in enumerate([*self._views, *filter(None, packed)]):
            start, length = whole(view, "byteOffset"), whole(view, "byteLength")
            if start + length > whole(document.entry("buffers", view["buffer"]), "byteLength"):
                raise FileError("a buffer view reaches beyond the end of its buffer")
            if view["buffer"] in empty:
                view["buffer"] = 1 + empty.index(view["buffer"])
            elif index not in free:
                data = document.buffer(view["buffer"])[start : start + length]
                if index in touched and "byteStride" not in view and "extensions" not in view:
                    data = _gathered(data, kept[index])
                document.spend(len(data) * (data not in copies), "its buffer views overlap too much")
                view |= copies.get(data) or copies.setdefault(data, self._append(data))
        return sorted(free, reverse=True)


def _save_beside(folder: Path, name: str, data: bytes) -> str:
    """No file is replaced, since an input or an earlier output may need it. The name then gets a digest."""
    wanted = Path(name)
    for path in (wanted, wanted.with_stem(f"{wanted.stem}.{hashlib.sha256(data).hexdigest()[:8]}")):
        if not (folder / path).exists():
            with writing(folder / path) as draft:
                draft.write_bytes(data)
        if (folder / path).is_file() and (folder / path).read_bytes() == data:
            return path.as_posix()
    raise FileError(f"{folder / name} cannot be written, because something else has its name")


def _gathered(data: bytes, holders: list[tuple[Entry, int]]) -> bytes:
    """Of a view that animations share with other accessors, only their bytes, at new offsets."""
    if sum(size for _, size in holders) >= len(data):
        return data
    kept = bytearray()
    for holder, size in holders:
        start, holder["byteOffset"] = whole(holder, "byteOffset"), len(kept)
        kept += data[start : start + size]
        kept += bytes(-len(kept) % WORD)
    return bytes(kept)


def _place(entries: list[Entry], free: list[int], entry: Entry) -> int:
    index = free.pop() if free else len(entries)
    entries[index : index + 1] = [entry]
    return index


def _holders(accessor: Entry) -> Iterator[tuple[Entry, int]]:
    """The parts of an accessor that name a buffer view, each with at least its number of bytes."""
    size = component_of(accessor).itemsize
    size = (max(size, WORD) if accessor["type"] in ("MAT2", "MAT3") else size) * WIDTHS[accessor["type"]]
    if "bufferView" in accessor:
        yield accessor, size * whole(accessor, "count")
    if sparse := accessor.get("sparse"):
        yield sparse["indices"], WORD * whole(sparse, "count")
        yield sparse["values"], size * whole(sparse, "count")


def instance_attributes(node: Entry) -> Entry:
    return node.get("extensions", {}).get("EXT_mesh_gpu_instancing", {}).get("attributes", {})


def _static_accessors(document: Document) -> Iterator[int]:
    for primitive in (primitive for mesh in document.entries("meshes") for primitive in mesh["primitives"]):
        for attributes in (primitive["attributes"], *primitive.get("targets", [])):
            yield from attributes.values()
    for node in document.entries("nodes"):
        yield from instance_attributes(node).values()
