"""The syntax of ASCII FBX 7. It has the records of a binary file, but does not give their values' types.

Those are taken from each record's name, as the FBX SDK does, so that the records can be stored as binary too.
"""

import base64
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..errors import FileError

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


class Statement(NamedTuple):
    text: bytes  # with the spaces and comments before it
    name: str | None = None  # None for a closing brace, and for the end of the file
    values: tuple[Any, ...] = ()
    opens: bool = False  # its children follow


def text_version(start: bytes) -> int:
    """From the start of a file. Zero if it is no ASCII FBX file."""
    if found := re.search(rb"\bFBXVersion *: *(\d{4})", start):
        return int(found[1])
    found = re.search(rb"; FBX (\d)\.(\d)", start)
    return int(found[1] + found[2]) * 100 if found else 0


def statements(data: bytes, version: int) -> Iterator[Statement]:
    at, parents = 0, list[str]()
    while True:
        start = _GAP.match(data, at).end()  # type: ignore[union-attr]
        if start == len(data) and not parents:
            yield Statement(data[at:])
            return
        try:
            statement = _statement(data, at, start, parents, version)
        except (ValueError, OverflowError) as error:
            if data.find(b"}", start) < 0:
                raise FileError(f"the file is cut off after {len(data):,} bytes") from None
            line = len(data[: start + 1].splitlines())
            raise FileError(f"line {line} is damaged: {str(error)[:80]}") from None
        yield statement
        at += len(statement.text)
        parents = parents[:-1] if statement.name is None else parents + [statement.name] * statement.opens


def _statement(data: bytes, at: int, start: int, parents: list[str], version: int) -> Statement:
    if parents and data.startswith(b"}", start):
        return Statement(data[at : start + 1])
    if not (head := _HEAD.match(data, start)):
        raise ValueError("it does not start with a name and a colon")
    name = head[1].decode()
    if head[3] and head[2].lstrip().startswith(b"*"):
        if not (body := _ARRAY.match(data, head.end())):
            raise ValueError("its array is not closed")
        array = _array(name, int(head[2].lstrip()[1:]), body[1] or b"", version)
        return Statement(data[at : body.end()], name, (array,))
    values = [_value(*found) for found in _VALUE.findall(head[2])]
    return Statement(data[at : head.end()], name, _typed(name, values, parents), bool(head[3]))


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


def statement_text(name: str, values: list[Any], version: int, indent: str) -> str:
    """Without the brace for its children. `indent` begins with the line end."""
    if not (values and isinstance(array := values[0], np.ndarray)):
        return f"{indent}{name}: {', '.join(map(_value_text, values))}"
    array = array.view("<i4") if name == "KeyAttrDataFloat" and version >= BITS_VERSION else array
    # NumPy prints the fewest digits that give the same number again.
    return f"{indent}{name}: *{len(array)} {{{indent}\ta: {','.join(map(str, array))}{indent}}}"


def _value_text(value: Any) -> str:
    if not isinstance(value, str):
        return str(value)
    return '"' + "::".join(value.split(NAME_END)[::-1]).replace('"', "&quot;") + '"'
