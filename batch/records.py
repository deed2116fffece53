"""A hidden record beside each output says what it was made from, so that a run can be resumed."""

import hashlib
import json
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from ..formats.errors import FileError
from ..formats.gltf.document import companions_of
from .drafts import hidden_name, writing
from .results import FileResult

RECORD_VERSION = 1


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


def intact_record(output: Path) -> Record:
    """The record of an output that nobody has changed since it was written."""
    record = read_record(output)
    if record is None:
        raise FileError(f"{output} exists, and no earlier run is known to have written it")
    if record.output_digest != digest(output):
        raise FileError(f"{output} was changed after it was written")
    return record


def _path_for(output: Path) -> Path:
    return output.with_name(f"{hidden_name(output)}.keyspline")
