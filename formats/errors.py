"""Why a file is refused: the checks that all formats share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core.base.checks import MOST_FRAMES, MOST_SAMPLES

# Beyond this, the solver's squared errors would leave the range of float32.
LARGEST_VALUE = 1e10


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
        raise FileError(
            f"{what} has {frames:,.0f} frames of {curves:,} curves, and the limit is {MOST_SAMPLES:,} values"
        )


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
