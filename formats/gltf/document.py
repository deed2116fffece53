"""A .gltf or .glb file as its JSON and its bytes. Sizes are checked before memory is taken."""

import base64
import json
import re
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ...core.base.checks import MOST_SAMPLES
from ..safety import FileError, is_file, well_formed

FLOAT = 5126
COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", FLOAT: "<f4"}
WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT2": 4, "MAT3": 9, "MAT4": 16}
MAGIC, JSON_CHUNK, BINARY_CHUNK = b"glTF", b"JSON", b"BIN\0"
MESHOPT = ("EXT_meshopt_compression", "KHR_meshopt_compression")
DRACO = "KHR_draco_mesh_compression"
# Accessors may overlap or be sparse, and so give more numbers than the file has bytes: this many times more.
MOST_EXPANSION = 16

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
                if not is_file(path):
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
            return list(filter(is_file, Document(path, allow_outside).files()))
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
