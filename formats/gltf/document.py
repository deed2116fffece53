"""A .gltf or .glb file as its JSON and its bytes. Needs no bpy."""

import base64
import json
import struct
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np

from ..errors import FileError

FLOAT = 5126
_COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", FLOAT: "<f4"}
_WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4}
_MAGIC, _JSON, _BINARY = b"glTF", b"JSON", b"BIN\0"


class Document:
    def __init__(self, path: Path) -> None:
        self._folder = path.parent
        chunks = _chunks(path.read_bytes())
        try:
            self.json: dict[str, Any] = json.loads(chunks[_JSON])
        except (ValueError, KeyError) as error:
            raise FileError(
                f"it is not a glTF file, or it is cut off: its JSON is broken ({error})"
            ) from None
        if not isinstance(self.json, dict) or "asset" not in self.json:
            raise FileError("it is not a glTF file: it has no asset")
        self._binary = bytearray(chunks.get(_BINARY, b""))
        self._buffers: dict[int, bytes | bytearray] = {}
        self._added: dict[tuple[bytes, int], int] = {}
        # Only the first buffer can be the file's own chunk.
        buffers = self.json.get("buffers", [])
        self._chunk_index = 0 if not buffers or "uri" not in buffers[0] else len(buffers)

    def files(self) -> list[tuple[dict[str, Any], Path]]:
        """The buffers and images that are files of their own."""
        entries = [*self.json.get("buffers", []), *self.json.get("images", [])]
        linked = [entry for entry in entries if not entry.get("uri", "data:").startswith("data:")]
        return [(entry, self._folder / unquote(entry["uri"])) for entry in linked]

    def read(self, index: int) -> np.ndarray:
        """An accessor's values (count, components)."""
        accessor = self.json["accessors"][index]
        kind, width = np.dtype(_COMPONENTS[accessor["componentType"]]), _WIDTHS[accessor["type"]]
        values = np.zeros((accessor["count"], width))
        if "bufferView" in accessor:
            values[:] = self._view(accessor, kind, values.shape)
        if sparse := accessor.get("sparse"):
            index_kind = np.dtype(_COMPONENTS[sparse["indices"]["componentType"]])
            where = self._view(sparse["indices"], index_kind, (sparse["count"], 1))[:, 0]
            values[where] = self._view(sparse["values"], kind, (sparse["count"], width))
        return np.maximum(values / np.iinfo(kind).max, -1) if accessor.get("normalized") else values

    def add(self, values: np.ndarray, with_range: bool = False) -> int:
        """An accessor for values (count, components). Equal ones are stored once."""
        values = np.ascontiguousarray(values, "<f4")
        key = values.tobytes(), values.shape[1]
        accessors, views = self.json.setdefault("accessors", []), self.json.setdefault("bufferViews", [])
        if key not in self._added:
            self._binary += bytes(-len(self._binary) % 4)
            views.append(
                {"buffer": self._chunk_index, "byteOffset": len(self._binary), "byteLength": values.nbytes}
            )
            self._binary += key[0]
            kind = next(name for name, width in _WIDTHS.items() if width == values.shape[1])
            self._added[key] = len(accessors)
            accessors.append(
                {"bufferView": len(views) - 1, "componentType": FLOAT, "count": len(values), "type": kind}
            )
        if with_range:
            accessors[self._added[key]] |= {"min": values.min(0).tolist(), "max": values.max(0).tolist()}
        return self._added[key]

    def write_glb(self, path: Path) -> None:
        binary = bytes(self._binary)
        if binary:
            buffer: dict[str, Any] = {"byteLength": len(binary)}
            if self._chunk_index:
                buffer["uri"] = "data:application/octet-stream;base64," + base64.b64encode(binary).decode()
                binary = b""
            self.json.setdefault("buffers", [])[self._chunk_index : self._chunk_index + 1] = [buffer]
        text = json.dumps(self.json, separators=(",", ":")).encode()
        chunks = {_JSON: text + b" " * (-len(text) % 4), _BINARY: binary + bytes(-len(binary) % 4)}
        body = b"".join(struct.pack("<I4s", len(data), kind) + data for kind, data in chunks.items() if data)
        path.write_bytes(struct.pack("<4sII", _MAGIC, 2, 12 + len(body)) + body)

    def _view(self, holder: dict[str, Any], kind: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        view = self.json["bufferViews"][holder["bufferView"]]
        offset = view.get("byteOffset", 0) + holder.get("byteOffset", 0)
        strides = view.get("byteStride", kind.itemsize * shape[1]), kind.itemsize
        try:
            return np.ndarray(shape, kind, self._buffer(view["buffer"]), offset, strides).copy()
        except (TypeError, ValueError):
            raise FileError("a buffer is cut off: it is shorter than its animation") from None

    def _buffer(self, index: int) -> bytes | bytearray:
        if index == self._chunk_index:
            return self._binary
        if index not in self._buffers:
            uri = self.json["buffers"][index]["uri"]
            embedded = uri.startswith("data:")
            self._buffers[index] = (
                base64.b64decode(uri.partition(",")[2])
                if embedded
                else (self._folder / unquote(uri)).read_bytes()
            )
        return self._buffers[index]


def companions_of(path: Path) -> list[Path]:
    """The files that a .gltf needs, as far as they exist."""
    try:
        return [file for _, file in Document(path).files() if file.is_file()]
    except (FileError, TypeError, AttributeError, KeyError):
        return []  # the worker says what is wrong with it


def _chunks(data: bytes) -> dict[bytes, bytes]:
    if not data.startswith(_MAGIC):
        return {_JSON: data}
    length = int.from_bytes(data[8:12], "little")
    if len(data) < max(length, 20):
        raise FileError(f"the file is cut off after {len(data):,} bytes")
    chunks, offset = {}, 12
    while offset + 8 <= length:
        size, kind = struct.unpack_from("<I4s", data, offset)
        chunks[kind] = data[offset + 8 : offset + 8 + size]
        offset += 8 + size
    return chunks
