"""A binary or ASCII FBX file as a tree of records. What is not replaced is written back byte for byte.

ASCII FBX 7 has the records of a binary file, but does not give their values' types. Those are taken from each
record's name, as the FBX SDK does, so that the records can be stored as binary too.
"""

import base64
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...core.base.checks import MOST_SAMPLES
from ..safety import FileError

MAGIC = b"Kaydara FBX Binary  \0\x1a\0"
FIRST_VERSION, WIDE_VERSION = 7000, 7500  # from the second on, offsets have 64 bits
DEEPEST = 64
HEADER_BYTES = 1 << 14  # within these, an ASCII file gives its version
# Deflate cannot shrink data by more than this factor.
MOST_DEFLATION = 1032
# Arrays of fewer bytes gain nothing from compression.
LEAST_COMPRESSED = 64
# The footer has an identifier of this size, then some zeros for alignment, and then its last bytes.
FOOTER_START, MOST_FOOTER_ZEROS, FOOTER_END = 16, 20, 140

_SCALARS = {"B": "<?", "C": "<B", "Z": "<b", "Y": "<h", "I": "<i", "L": "<q", "F": "<f", "D": "<d"}
_ARRAYS = {"b": "i1", "c": "u1", "i": "<i4", "l": "<i8", "f": "<f4", "d": "<f8"}

# A binary file has "name", this and "class", where a text has "class::name".
NAME_END = "\0\1"
# Since this version, the floats of KeyAttrDataFloat are written as the integers that have their bits.
BITS_VERSION = 7200

_GAP = re.compile(rb"(?:[\s\x00\x1a]+|\xef\xbb\xbf|;[^\r\n]*)*")
_HEAD = re.compile(rb'([\w|.-]{1,255}) *:((?:"[^"]*"|,\s*(?=["\d-])|[^"\r\n{};,]+|,)*)(\s*\{)?')
_VALUE = re.compile(rb'"([^"]*)"|([^\s,"]+)')
_ARRAY = re.compile(rb"\s*(?:a *:([^{}]*))?\}")
_NOT_A_NUMBER = re.compile(rb"[-+]?(?:1\.#\w+|nan\(\w*\))")  # as Microsoft's C library prints it
_INTEGER_ARRAY = re.compile(r".*Index(es)?|Edges|Materials|Smoothing|TextureId|KeyAttr(Flags|RefCount)")
_ARRAY_TYPES = {"KeyTime": "<i8", "KeyValueFloat": "<f4", "KeyAttrDataFloat": "<f4", "Visibility": "i1"}
_PROPERTY_TYPES: dict[str, type] = {"ktime": np.int64, "ulonglong": np.int64, "float": np.float32}
_PROPERTY_TYPES |= dict.fromkeys(["int", "integer", "enum", "bool", "visibility inheritance"], int)


@dataclass(frozen=True)
class PackedArray:
    kind: np.dtype
    count: int
    is_compressed: bool
    data: bytes

    def unpack(self) -> np.ndarray:
        size, data = self.count * self.kind.itemsize, self.data
        if size > len(data) * (MOST_DEFLATION if self.is_compressed else 1):
            raise FileError(f"an array claims {self.count:,} numbers, which {len(data):,} bytes cannot hold")
        if self.is_compressed and size:
            try:
                data = zlib.decompressobj().decompress(data, size)
            except zlib.error as error:
                raise FileError(f"a compressed array is damaged ({error})") from None
        if len(data) < size:
            raise FileError(f"a compressed array has fewer than the {self.count:,} numbers that it claims")
        return np.frombuffer(data, self.kind, self.count)


@dataclass(eq=False)
class Record:
    name: str
    count: int = 0  # of the values in `data`
    data: bytes = b""
    children: list["Record"] = field(default_factory=list)
    is_closed: bool = False  # an empty record follows its children
    text: list[bytes] = field(default_factory=list)  # in an ASCII file: before and after its children

    @classmethod
    def of(cls, name: str, *values: Any, children: list["Record"] | None = None) -> "Record":
        """Integers get 32 bits, unless they are np.int64."""
        return cls(name, len(values), b"".join(map(_packed, values)), children or [], children is not None)

    @cached_property
    def values(self) -> list[Any]:
        """Numbers, strings, bytes and PackedArrays."""
        values, data, at = list[Any](), self.data, 0
        try:
            for _ in range(self.count):
                code, at = chr(data[at]), at + 1
                if code in _SCALARS:
                    values += struct.unpack_from(_SCALARS[code], data, at)
                    at += struct.calcsize(_SCALARS[code])
                elif code in "SR":
                    (size,), at = struct.unpack_from("<I", data, at), at + 4
                    raw, at = data[at : at + size], at + size
                    values.append(raw.decode(errors="replace") if code == "S" else raw)
                else:
                    (count, encoding, size), at = struct.unpack_from("<III", data, at), at + 12
                    raw, at = data[at : at + size], at + size
                    values.append(PackedArray(np.dtype(_ARRAYS[code]), count, bool(encoding), raw))
        except (IndexError, KeyError, struct.error):
            at = len(data) + 1
        if at > len(data):
            raise FileError(f"the values of a {self.name[:40]} record are damaged")
        return values

    def all(self, name: str) -> list["Record"]:
        return [child for child in self.children if child.name == name]

    def child(self, name: str) -> "Record":
        """An empty record if there is none."""
        return next((child for child in self.children if child.name == name), None) or Record(name)

    def value(self, name: str, default: Any = None) -> Any:
        """The first value of a child."""
        return next(iter(self.child(name).values), default)

    def put(self, record: "Record") -> None:
        """In place of the child of its name, or else last."""
        index = [*(child.name for child in self.children), record.name].index(record.name)
        self.children[index : index + 1] = [record]
        self.is_closed = True


class FbxFile:
    def __init__(self, data: bytes) -> None:
        self.version, self.is_text = version_of(data[:HEADER_BYTES]), not data.startswith(MAGIC)
        if self.is_text and self.version < FIRST_VERSION:
            raise FileError("it is not an FBX file of version 7, binary or in ASCII or UTF-8")
        self._head = struct.Struct("<QQQB" if self.version >= WIDE_VERSION else "<IIIB")
        self.root, self._length = Record(""), len(data)
        if self.is_text:
            self._footer, self._line_end = b"", "\r\n" if b"\r\n" in data[:HEADER_BYTES] else "\n"
            self._read_text(data)
        else:
            self._footer = data[self._read_children(self.root, data, len(MAGIC) + 4, len(data), 0) :]
        if not self.root.is_closed:
            raise FileError(f"the file is cut off after {len(data):,} bytes")
        self._numbers_left = 2 * MOST_SAMPLES + len(data)

    def array(self, record: Record, name: str, kinds: str = "if") -> np.ndarray:
        """The array in a child, or an empty one. `kinds` are NumPy's letters for those that it may be of."""
        packed = record.value(name)
        if packed is None:
            return np.empty(0, np.int64)
        if not isinstance(packed, PackedArray) or packed.kind.kind not in kinds:
            raise FileError(f"it is not valid FBX: {name} is not an array of the right type")
        self._numbers_left -= packed.count
        if self._numbers_left < 0:
            raise FileError(f"with {packed.count:,} numbers in {name}, its arrays are too large to unpack")
        return packed.unpack()

    def encode(self, as_binary: bool = False) -> bytes:
        if self.is_text and not as_binary:
            return b"".join(self._text_of(self.root, -1))
        data = bytearray(MAGIC + struct.pack("<I", self.version))
        self._write_children(self.root, data)
        if len(self._footer) < FOOTER_START + FOOTER_END:
            return bytes(data + self._footer)
        # Programs align different parts of it, so the file's length keeps its remainder.
        zeros = len(self._footer) - FOOTER_START - FOOTER_END
        shift = (self._length - len(data) - len(self._footer)) % 16
        zeros += shift - 16 * (shift > 0 and zeros + shift > MOST_FOOTER_ZEROS)
        return bytes(data + self._footer[:FOOTER_START] + bytes(zeros) + self._footer[-FOOTER_END:])

    def _read_text(self, data: bytes) -> None:
        """Each record's text begins with the spaces and comments before it."""
        at, parents, self.root.text = 0, [self.root], [b""]
        while (start := _GAP.match(data, at).end()) < len(data) or len(parents) > 1:
            if len(parents) > 1 and data.startswith(b"}", start):
                parents.pop().text.append(data[at : start + 1])
                at = start + 1
                continue
            try:
                record, end = _statement(data, start, [parent.name for parent in parents[1:]], self.version)
            except (ValueError, OverflowError) as error:
                if data.find(b"}", start) < 0:
                    raise FileError(f"the file is cut off after {len(data):,} bytes") from None
                line = len(data[: start + 1].splitlines())
                raise FileError(f"line {line} is damaged: {str(error)[:80]}") from None
            if len(parents) > DEEPEST:
                raise FileError(f"its records are nested more than {DEEPEST} deep")
            record.text, at = [data[at:end]], end
            parents[-1].children.append(record)
            parents += [record] * record.is_closed
        self.root.text.append(data[at:])
        # A file can end between two sections, and those that matter end with this one.
        self.root.is_closed = bool(self.root.all("Connections"))

    def _text_of(self, record: Record, depth: int) -> Iterator[bytes]:
        indent, head = self._line_end + "\t" * depth, b"".join(record.text[:1])
        if not record.text:
            head = f"{indent}{record.name}: {_values_text(record, self.version, indent)}".encode()
        needs_braces = record.is_closed and len(record.text) < 2
        yield head + b" {" * needs_braces
        for child in record.children:
            yield from self._text_of(child, depth + 1)
        yield f"{indent}}}".encode() if needs_braces else b"".join(record.text[1:])

    def _read_children(self, parent: Record, data: bytes, at: int, limit: int, depth: int) -> int:
        if depth > DEEPEST:
            raise FileError(f"its records are nested more than {DEEPEST} deep")
        while at + self._head.size <= limit:
            end, count, size, letters = self._head.unpack_from(data, at)
            name_at = at + self._head.size
            if not end:
                parent.is_closed = True
                return name_at
            start = name_at + letters
            if end > len(data) and not depth:
                raise FileError(f"the file is cut off after {len(data):,} bytes")
            if not start + size <= end <= limit or count > size:
                raise FileError(f"the record at byte {at:,} is damaged: its sizes do not fit")
            record = Record(data[name_at:start].decode("latin-1"), count, data[start : start + size])
            if self._read_children(record, data, start + size, end, depth + 1) != end:
                raise FileError(f"the record at byte {at:,} is damaged: its children do not fill it")
            parent.children.append(record)
            at = end
        return at

    def _write_children(self, parent: Record, data: bytearray) -> None:
        for record in parent.children:
            at = len(data)
            data += bytes(self._head.size) + record.name.encode("latin-1") + record.data
            self._write_children(record, data)
            self._head.pack_into(data, at, len(data), record.count, len(record.data), len(record.name))
        data += bytes(self._head.size * parent.is_closed)


def version_of(start: bytes) -> int:
    """From the start of a file. Zero if it is no FBX file."""
    if start.startswith(MAGIC):
        return int.from_bytes(start[len(MAGIC) :][:4], "little")
    if found := re.search(rb"\bFBXVersion *: *(\d{4})", start):
        return int(found[1])
    found = re.search(rb"; FBX (\d)\.(\d)", start)
    return int(found[1] + found[2]) * 100 if found else 0


def needs_importer(path: Path) -> bool:
    """Whether it is of version 6 or older, which only Blender reads."""
    with path.open("rb") as file:
        return 0 < version_of(file.read(HEADER_BYTES)) < FIRST_VERSION


def _packed(value: Any, compress: bool = True) -> bytes:
    if isinstance(value, str | bytes):
        code, data = (b"S", value.encode()) if isinstance(value, str) else (b"R", value)
        return code + struct.pack("<I", len(data)) + data
    if isinstance(value, np.ndarray):
        letter = next(letter for letter, kind in _ARRAYS.items() if value.dtype == kind)
        compress &= value.nbytes >= LEAST_COMPRESSED
        data = zlib.compress(value.tobytes(), 9) if compress else value.tobytes()
        return letter.encode() + struct.pack("<III", value.size, compress, len(data)) + data
    letter = {np.int64: "L", np.float32: "F", np.uint8: "C"}.get(type(value), "D")
    if isinstance(value, int) and abs(value) < 2**63:
        letter = "I" if -(2**31) <= value < 2**31 else "L"
    return letter.encode() + struct.pack(_SCALARS[letter], value)


def _statement(data: bytes, start: int, parents: list[str], version: int) -> tuple[Record, int]:
    """An ASCII record without its children, and where its text ends."""
    if not (head := _HEAD.match(data, start)):
        raise ValueError("it does not start with a name and a colon")
    name = head[1].decode()
    if head[3] and head[2].lstrip().startswith(b"*"):
        if not (body := _ARRAY.match(data, head.end())):
            raise ValueError("its array is not closed")
        array = _array(name, int(head[2].lstrip()[1:]), body[1] or b"", version)
        return Record(name, 1, _packed(array, compress=False)), body.end()
    values = _typed(name, [_value(*found) for found in _VALUE.findall(head[2])], parents)
    return Record(name, len(values), b"".join(map(_packed, values)), is_closed=bool(head[3])), head.end()


def _value(string: bytes, word: bytes) -> Any:
    """A single letter is a character, which is kept as one byte."""
    if not word:
        return string.decode(errors="replace").replace("&quot;", '"')
    if len(word) == 1 and word.isalpha():
        return np.uint8(word[0])
    is_whole = word.lstrip(b"+-").isdigit() and len(word) <= 20
    return int(word) if is_whole else float(_NOT_A_NUMBER.sub(b"nan", word))


def _typed(name: str, values: list[Any], parents: list[str]) -> tuple[Any, ...]:
    def numbers_as(kind: type) -> tuple[Any, ...]:
        return tuple(kind(value) if isinstance(value, int | float) else value for value in values)

    if name == "P" and len(values) > 1:
        return numbers_as(_PROPERTY_TYPES.get(str(values[1]).lower(), float))
    if name == "Content":
        return (b"".join(base64.b64decode(str(part)) for part in values),)
    if parents == ["Objects"] and len(values) > 1:
        kind, _, own = str(values[1]).partition("::")
        values[1] = own + NAME_END + kind
    has_ids = parents in (["Objects"], ["Connections"]) or name == "Node"
    return numbers_as(np.int64) if has_ids else tuple(values)


def _array(name: str, count: int, body: bytes, version: int) -> np.ndarray:
    body = _NOT_A_NUMBER.sub(b"nan", body) if b"#" in body or b"(" in body else body
    words = body.replace(b",", b" ").split()
    if len(words) != count:
        raise ValueError(f"its array claims {count:,} numbers, and has {len(words):,}")
    if name == "KeyAttrDataFloat" and version >= BITS_VERSION and b"." not in body:
        return np.fromiter(map(int, words), np.int64).astype("<u4").view("<f4")
    kind = np.dtype(_ARRAY_TYPES.get(name, "<i4" if _INTEGER_ARRAY.fullmatch(name) else "<f8"))
    if kind.kind == "i":
        return np.fromiter(map(int, words), np.int64).astype(kind)
    with np.errstate(over="ignore"):
        return np.fromiter(map(float, words), kind)


def _values_text(record: Record, version: int, indent: str) -> str:
    """`indent` begins with the line end."""
    if not (record.values and isinstance(record.values[0], PackedArray)):
        return ", ".join(map(_value_text, record.values))
    array = record.values[0].unpack()
    array = array.view("<i4") if record.name == "KeyAttrDataFloat" and version >= BITS_VERSION else array
    # NumPy prints the fewest digits that give the same number again.
    return f"*{len(array)} {{{indent}\ta: {','.join(map(str, array))}{indent}}}"


def _value_text(value: Any) -> str:
    if not isinstance(value, str):
        return str(value)
    return '"' + "::".join(value.split(NAME_END)[::-1]).replace('"', "&quot;") + '"'
