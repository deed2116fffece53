"""What a run did, as data and as text."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from ..core.measures.base import Contacts
from ..core.take import Place

NAMES_SHOWN = 3


class Notes:
    """Things the user should know, each with the curves or objects that it concerns."""

    def __init__(self) -> None:
        self._names: dict[str, dict[str, float]] = {}

    def add(self, note: str, *names: str, size: float = 0.0) -> None:
        """Names of a larger `size` are shown first."""
        self._names.setdefault(note, {}).update(dict.fromkeys(names, size))

    def lines(self) -> list[str]:
        lines = []
        for note, sizes in self._names.items():
            names = sorted(sizes, key=sizes.__getitem__, reverse=True)
            more = f" and {len(names) - NAMES_SHOWN} more" if len(names) > NAMES_SHOWN else ""
            lines.append(
                note[0].upper() + note[1:] + (f": {', '.join(names[:NAMES_SHOWN])}{more}" if names else "")
            )
        return lines


@dataclass(frozen=True)
class Error:
    """The errors of one kind, as Blender evaluates the written keys."""

    kind: str  # "DISTANCE" (scene units), "ANGLE" (radians), "PERCENT" or "VALUE"
    largest: float
    mean: float
    rms: float
    bound: float | None  # that applied where the largest is
    place: Place
    frame: float  # in action time
    scene_frame: float


@dataclass(frozen=True)
class Report:
    keys_before: int
    keys_after: int
    errors: list[Error] = field(default_factory=list)  # distance, angle, value, percent: those that apply
    contacts: Contacts | None = None
    notes: list[str] = field(default_factory=list)

    def summary(self, length: Callable[[float], str] = "{:.4g}".format) -> str:
        """One line. `length` writes a distance in the scene's units."""
        sentences = [f"{self.keys_before:,} keys to {self.keys_after:,}"]
        sentences += [_describe(error, length) for error in self.errors]
        if self.contacts:
            before, after, drift = map(length, vars(self.contacts).values())
            sentences.append(f"Planted points within {drift}; largest slide {before} before, {after} after")
        return ". ".join(sentences)


def format_size(kind: str, size: float, length: Callable[[float], str]) -> str:
    if kind == "DISTANCE":
        return length(size)
    return {"ANGLE": f"{math.degrees(size):.3g}°", "PERCENT": f"{size:.3g}%"}.get(kind, f"{size:.4g}")


def _describe(error: Error, length: Callable[[float], str]) -> str:
    largest, mean, rms = (
        format_size(error.kind, size, length) for size in (error.largest, error.mean, error.rms)
    )
    where = f" at {error.place}, frame {error.frame:g}" if error.largest else ""
    if error.bound is None:
        return f"Error: mean {mean}, RMS {rms}, largest {largest}{where}"
    return f"Largest error {largest} of {format_size(error.kind, error.bound, length)} allowed{where}"
