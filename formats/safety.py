"""The checks by which all formats refuse a file, and the drafts that keep a half-written one hidden."""

import glob
import os
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..core.base.checks import MOST_FRAMES, MOST_SAMPLES

# Beyond this, the solver's squared errors would leave the range of float32.
LARGEST_VALUE = 1e10
# Characters of the name to keep, so that with the suffixes it fits a file name's 255 bytes.
LONGEST_HINT = 40


class FileError(ValueError):
    """One file cannot be done. The message gives the cause, without the file's name."""


def check_start(path: Path) -> bytes:
    """The first bytes of a file that is not empty, and is no placeholder."""
    with path.open("rb") as file:
        start = file.read(64)
    if not start:
        raise FileError("the file is empty")
    if start.startswith(b"version https://git-lfs"):
        raise FileError("it is only a Git LFS pointer; git lfs pull fetches the file")
    return start


def check_size(what: str, frames: float, curves: int = 1) -> None:
    frames = min(frames, 1e18)  # an integer in a file can be too long to print
    if not frames <= MOST_FRAMES:
        raise FileError(f"{what} has {frames:,.0f} frames, and the limit is {MOST_FRAMES:,}")
    if frames * curves > MOST_SAMPLES:
        raise FileError(f"{what} has {frames:,.0f} frames of {curves:,} curves, over {MOST_SAMPLES:,} values")


def checked_numbers(given: Any, count: int, name: str, owner: str) -> np.ndarray:
    values = np.array([value if isinstance(value, int | float) else np.nan for value in given], float)
    if len(values) != count or not (np.abs(values) <= LARGEST_VALUE).all():
        raise FileError(f'the {name} of "{owner}" is not {count} numbers of a usable size')
    return values


@contextmanager
def well_formed(kind: str) -> Iterator[None]:
    """Around code that walks a file's own structure, in which any field may be missing or of another type."""
    try:
        yield
    except FileError:
        raise
    except KeyError as error:
        raise FileError(f"it is not valid {kind}: {error} is missing or unknown") from None
    except (IndexError, TypeError, AttributeError, ValueError, OverflowError, RecursionError) as error:
        raise FileError(f"it is not valid {kind}: a field has the wrong type or size ({error})") from None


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


def length_text(metres: float) -> str:
    return f"{metres * 1000:.3g} mm" if abs(metres) < 0.9995 else f"{metres:.3g} m"
