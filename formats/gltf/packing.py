"""Write a document with new animation data. Nothing else is renumbered, so unknown extensions stay right."""

import base64
import copy
import json
import struct
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np

from ...core.base.report import Notes
from ..clips import SaveBeside
from ..errors import FileError, is_file
from .document import (
    BINARY_CHUNK,
    COMPONENTS,
    FLOAT,
    JSON_CHUNK,
    MAGIC,
    MESHOPT,
    WIDTHS,
    Document,
    Entry,
    whole,
)

_IMAGE_TYPES = {
    b"\x89PNG": "png",
    b"\xff\xd8": "jpeg",
    b"RIFF": "webp",
    b"\xabKTX": "ktx2",
    b"\0\0\0": "avif",
}
_COMPONENT_TYPES = {np.dtype(name): number for number, name in COMPONENTS.items()}
WORD = 4  # bytes; all data is aligned to this


class Packer:
    """Starts from the document without the data of its animations. New accessors take the old ones' slots."""

    def __init__(self, document: Document) -> None:
        self._document, self.json = document, copy.deepcopy(document.json)
        self._accessors: list[Entry] = self.json.setdefault("accessors", [])
        self._views: list[Entry] = self.json.setdefault("bufferViews", [])
        self._binary = self._join_buffers()
        animated = {
            sampler[end]
            for animation in document.entries("animations")
            for sampler in animation["samplers"]
            for end in ("input", "output")
        }
        self._free_accessors = sorted(animated - set(_static_accessors(document)), reverse=True)
        self._free_views = self._cut_out(set(self._free_accessors))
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

    def gltf(self, stem: str, save_beside: SaveBeside, notes: Notes) -> bytes:
        """The JSON. Its buffer is embedded only if the input's buffers were."""
        for image, path in self._images(notes):
            folder = self._document.folder
            inside = path.is_relative_to(folder) and ".." not in path.relative_to(folder).parts
            wanted = path.relative_to(folder).as_posix() if inside else path.name
            if (name := save_beside(wanted, path.read_bytes())) != wanted or not inside:
                image["uri"] = quote(name)
        buffers = self._document.entries("buffers")
        if not self._binary:
            return self._text(None)
        if self._document.is_binary or any(map(self._document.file_of, buffers)):
            return self._text(quote(save_beside(f"{stem}.bin", bytes(self._binary))))
        return self._text("data:application/octet-stream;base64," + base64.b64encode(self._binary).decode())

    def _images(self, notes: Notes) -> Iterator[tuple[Entry, Path]]:
        for image in self.json.get("images", []):
            if (path := self._document.file_of(image)) and is_file(path):
                yield image, path
            elif path:
                notes.add("images are missing", image["uri"])

    def _text(self, uri: str | None) -> bytes:
        # Slots that stayed free are dropped from the end, and elsewhere get the smallest valid entry.
        for entries, free, filler in (
            (self._accessors, self._free_accessors, {"componentType": FLOAT, "count": 1, "type": "SCALAR"}),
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

    def _ranges(self) -> list[Entry]:
        """All that names some bytes of a buffer."""
        packed = [view.get("extensions", {}).get(name) for view in self._views for name in MESHOPT]
        return [*self._views, *filter(None, packed)]

    def _join_buffers(self) -> bytearray:
        """All buffers that have data become the first."""
        document, binary = self._document, bytearray()
        old, buffers, moved = self.json.get("buffers", []), list[Entry]([{}]), []
        for index, entry in enumerate(old):
            if document.has_data(index):
                binary += bytes(-len(binary) % WORD)
                moved.append((0, len(binary)))
                binary += document.buffer(index)
                buffers[0] = {name: value for name, value in entry.items() if name != "uri"} | buffers[0]
            else:
                moved.append((len(buffers), 0))
                buffers.append(entry)
        if len(old) > len(buffers):
            # The first buffer now holds more than what a meshopt decoder may skip.
            for name in MESHOPT:
                buffers[0].get("extensions", {}).pop(name, None)
        for entry in self._ranges():
            end = whole(entry, "byteOffset") + whole(entry, "byteLength")
            if end > whole(document.entry("buffers", entry["buffer"]), "byteLength"):
                raise FileError("a buffer view reaches beyond the end of its buffer")
            entry["buffer"], shift = moved[entry["buffer"]]
            if shift:
                entry["byteOffset"] = whole(entry, "byteOffset") + shift
        self.json["buffers"] = buffers
        return binary

    def _cut_out(self, freed: set[int]) -> list[int]:
        """Remove the bytes that only these accessors use. Gives the views that are then empty, last first."""
        self._binary += bytes(-len(self._binary) % WORD)
        dead, live = np.zeros((2, len(self._binary) // WORD), bool)
        touched, holders = set(), []

        def mark(mask: np.ndarray, entry: Entry, offset: int = 0, length: int | None = None) -> None:
            start = whole(entry, "byteOffset") + offset
            length = whole(entry, "byteLength") if length is None else length
            if entry["buffer"] == 0:
                mask[start // WORD : -(-(start + length) // WORD)] = True

        for index, accessor in enumerate(self._accessors):
            for holder, size in _holders(accessor):
                self._document.entry("bufferViews", holder["bufferView"])
                if index in freed:
                    touched.add(holder["bufferView"])
                else:
                    holders.append((holder, size))
        for index in touched:
            mark(dead, self._views[index])
        shared = touched & {holder["bufferView"] for holder, _ in holders}
        for holder, size in holders:
            view = self._views[holder["bufferView"]]
            if "byteStride" in view or "extensions" in view:
                mark(live, view)
            else:
                mark(live, view, whole(holder, "byteOffset"), size)
        for index, entry in enumerate(self._ranges()):
            if index not in touched:
                mark(live, entry)
        removed = np.flatnonzero(dead & ~live)

        def moved(offset: int) -> int:
            return offset - WORD * int(removed.searchsorted(-(-offset // WORD)))

        for holder, _ in holders:
            view = self._views[holder["bufferView"]]
            if holder["bufferView"] in shared and view["buffer"] == 0 and "byteOffset" in holder:
                start = whole(view, "byteOffset")
                holder["byteOffset"] = moved(start + whole(holder, "byteOffset")) - moved(start)
        for entry in (entry for entry in self._ranges() if entry["buffer"] == 0):
            start = whole(entry, "byteOffset")
            entry["byteLength"] = moved(start + whole(entry, "byteLength")) - moved(start)
            if start:
                entry["byteOffset"] = moved(start)
        self._binary = bytearray(np.frombuffer(self._binary, "<u4")[~dead | live].tobytes())
        return sorted(touched - shared, reverse=True)


def _place(entries: list[Entry], free: list[int], entry: Entry) -> int:
    index = free.pop() if free else len(entries)
    entries[index : index + 1] = [entry]
    return index


def _holders(accessor: Entry) -> Iterator[tuple[Entry, int]]:
    """The parts of an accessor that name a buffer view, each with at least its number of bytes."""
    size = np.dtype(COMPONENTS[accessor["componentType"]]).itemsize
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
