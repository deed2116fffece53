"""Outputs are written under a hidden name until they are whole, with a record of what they were made from."""

import glob
import hashlib
import json
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from ..formats.gltf.document import companions_of
from .options import FileResult

# Characters of the name to keep, so that with the suffixes it fits a file name's 255 bytes.
LONGEST_HINT = 40
RECORD_VERSION = 1


def hidden_name(path: Path) -> str:
    """The start of the names of a file's draft and record."""
    if len(path.name) <= LONGEST_HINT:
        return f".{path.name}"
    return f".{path.name[:LONGEST_HINT]}-{zlib.crc32(os.fsencode(path.name)):08x}"


def draft_for(path: Path) -> Path:
    # Blender's writers insist on their own suffix.
    return path.with_name(f"{hidden_name(path)}.{secrets.token_hex(4)}.partial{path.suffix.lower()}")


def discard(draft: Path) -> None:
    # While saving a .blend, Blender writes to the same name with "@" appended.
    for path in (draft, draft.with_name(draft.name + "@")):
        with suppress(OSError):
            path.unlink()


def discard_stale(path: Path) -> None:
    """Remove the drafts that a power cut left behind."""
    for draft in path.parent.glob(f"{glob.escape(hidden_name(path))}.{'[0-9a-f]' * 8}.partial*"):
        discard(draft)


def publish(draft: Path, path: Path) -> None:
    with draft.open("rb+") as file:
        os.fsync(file.fileno())
    draft.replace(path)


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """A draft that becomes `path` if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_for(path)
    try:
        yield draft
        publish(draft, path)
    finally:
        discard(draft)


@dataclass(frozen=True)
class Record:
    recipe: dict[str, Any]
    input_digest: str
    output_digest: str
    result: FileResult


def parts_of(path: Path, allow_outside: bool = False) -> list[Path]:
    """A file, with the buffers and images that it refers to if it is a .gltf."""
    return [path, *(companions_of(path, allow_outside) if path.suffix.lower() == ".gltf" else ())]


def size(path: Path, allow_outside: bool = False) -> int:
    return sum(part.stat().st_size for part in set(parts_of(path, allow_outside)))


def digest(path: Path, allow_outside: bool = False) -> str:
    """The SHA-256 of each of a file's parts, joined."""
    digests = []
    for part in parts_of(path, allow_outside):
        with part.open("rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    return "+".join(digests)


def read_record(output: Path) -> Record | None:
    """None if there is none, or none that this version can read."""
    try:
        data = json.loads(_path_for(output).read_text(encoding="utf-8"))
        if data["version"] != RECORD_VERSION:
            return None
        known = {field.name for field in fields(FileResult)}
        result = FileResult(**{name: value for name, value in data["result"].items() if name in known})
        return Record(data["recipe"], data["input_digest"], data["output_digest"], result)
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def write_record(output: Path, record: Record) -> None:
    with writing(_path_for(output)) as draft:
        draft.write_text(json.dumps({"version": RECORD_VERSION} | asdict(record)), encoding="utf-8")


def _path_for(output: Path) -> Path:
    return output.with_name(f"{hidden_name(output)}.keyspline")
