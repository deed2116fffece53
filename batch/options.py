"""What a run needs to know besides the settings of its job, and one file's share of that."""

import math
import os
from dataclasses import dataclass
from typing import Any

from ..core.base.settings import Settings
from ..core.jobs.table import BY_COMMAND, JOBS, job_of

PathLike = str | os.PathLike[str]

INPUT_SUFFIXES = (".blend", ".bvh", ".fbx", ".glb", ".gltf")
OUTPUT_FORMATS = ("blend", "glb", "gltf", "fbx", "bvh")
SAME = "same"  # each file keeps its type, but for BVH, which becomes a .blend


class UsageError(ValueError):
    """The run cannot start, and no file was touched."""


def command_of(settings: Settings) -> str:
    if isinstance(settings, tuple(job.settings for job in JOBS)):
        return job_of(settings).command
    kinds = ", ".join(job.settings.__name__ for job in JOBS)
    raise UsageError(f"settings must be one of {kinds}, not {settings!r}")


@dataclass(frozen=True)
class Options:
    """Each field is the command-line option of the same name."""

    objects: tuple[str, ...] = ()
    bones: tuple[str, ...] = ()
    actions: tuple[str, ...] = ()
    format: str | None = None
    scale: float = 1.0
    encoding: str | None = None
    overwrite: bool = False
    overwrite_inputs: bool = False
    resume: bool = False
    dry_run: bool = False
    jobs: int = 1
    timeout: float = 3600.0
    scheduler: str | None = None
    report: PathLike | None = None
    plot: PathLike | None = None
    allow_outside_files: bool = False
    tolerance_scale: float = 1.0
    quantize: bool = False

    def __post_init__(self) -> None:
        for name in ("objects", "bones", "actions"):
            patterns = getattr(self, name)
            object.__setattr__(self, name, (patterns,) if isinstance(patterns, str) else tuple(patterns))
        if self.format not in (None, *OUTPUT_FORMATS, SAME):
            raise UsageError(f"format must be {', '.join(OUTPUT_FORMATS)} or {SAME}, not {self.format!r}")
        for name in ("scale", "timeout", "tolerance_scale"):
            value = getattr(self, name)
            if not isinstance(value, int | float) or not 0 < value < math.inf:
                raise UsageError(f"{name} must be a finite number above 0, not {value!r}")
        if not isinstance(self.jobs, int) or self.jobs < 1:
            raise UsageError(f"jobs must be a whole number of at least 1, not {self.jobs!r}")
        if self.scheduler and self.jobs > 1:
            raise UsageError("jobs has no effect with a scheduler: each thread of a Dask worker is one job")
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise UsageError(f"encoding must be one that Python knows, not {self.encoding!r}") from None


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
    quantize: bool = False

    def job_settings(self) -> Settings:
        return BY_COMMAND[self.command].settings(**self.settings)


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
