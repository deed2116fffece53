"""Files are written under a hidden name in their folder, and get their own name once they are whole."""

import glob
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

# Characters of the name to keep, so that with the suffixes it fits a file name's 255 bytes.
LONGEST_HINT = 40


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
