"""One file's work, as the plain data that crosses to a worker."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Recipe:
    """Everything but the input that decides what an output holds."""

    command: str
    settings: dict[str, Any]
    patterns: dict[str, list[str]]
    format: str
    scale: float
    encoding: str | None
    tolerance_scale: float = 1.0


@dataclass(frozen=True)
class Task:
    source: str
    draft: str  # the temporary file to write, in the output's folder
    recipe: Recipe
    timeout: float
    wants_curves: bool
    stem: str = ""  # of the output, for the files beside a .gltf
    allow_outside_files: bool = False

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Task":
        return cls(**data | {"recipe": Recipe(**data["recipe"])})


# What comes back: some fields of a FileResult, and "curves" for the plot.
Answer = dict[str, Any]


def failure(message: str) -> Answer:
    return {"status": "failed", "message": " ".join(message.split())}
