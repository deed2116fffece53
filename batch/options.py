"""A run as plain data: its options, one file's task, and the report of what it did."""

import math
import os
from dataclasses import asdict, dataclass, field
from typing import Any

PathLike = str | os.PathLike[str]

INPUT_SUFFIXES = (".blend", ".bvh", ".fbx", ".glb", ".gltf")
OUTPUT_FORMATS = ("blend", "glb", "gltf", "fbx", "bvh")
SAME = "same"  # each file keeps its type, but for BVH, which becomes a .blend
REPORT_FORMAT = "keyspline-report"
# Fields may be added within a version. Removing one, or changing its meaning, starts the next.
REPORT_VERSION = 1
STATUSES = ("done", "skipped", "planned", "failed", "cancelled")
SUMMED = ("keys_before", "keys_after", "bytes_before", "bytes_after")


class UsageError(ValueError):
    """The run cannot start, and no file was touched."""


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
class Task:
    source: str
    draft: str  # the temporary file to write, in the output's folder
    stem: str  # of the output, for the files beside a .gltf
    recipe: dict[str, Any]  # as in the report: everything but the input that decides what an output holds
    timeout: float
    wants_curves: bool
    allow_outside_files: bool


# What comes back: some fields of a FileResult, and "curves" for the plot.
Answer = dict[str, Any]


def failure(message: str) -> Answer:
    return {"status": "failed", "message": " ".join(message.split())}


@dataclass(frozen=True)
class FileResult:
    input: str
    output: str | None
    status: str  # one of STATUSES
    message: str = ""  # why it failed
    keys_before: int | None = None
    keys_after: int | None = None
    errors: list[dict[str, Any]] = field(default_factory=list)
    contacts: dict[str, float] | None = None
    clips: list[dict[str, Any]] = field(default_factory=list)  # of a glTF or FBX output
    notes: list[str] = field(default_factory=list)
    fps: float | None = None
    frames: list[float] | None = None
    blender: str | None = None
    seconds: float = 0.0
    bytes_before: int | None = None
    bytes_after: int | None = None
    loops: list[dict[str, Any]] = field(default_factory=list)  # of make-loop
    repairs: list[dict[str, Any]] = field(default_factory=list)
    planted: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class BatchReport:
    recipe: dict[str, Any]
    files: list[FileResult]
    seconds: float
    plotted: bool = False

    @property
    def ok(self) -> bool:
        return not any(file.status in ("failed", "cancelled") for file in self.files)

    def totals(self) -> dict[str, int]:
        counts = {status: sum(file.status == status for file in self.files) for status in STATUSES}
        return counts | {name: sum(getattr(file, name) or 0 for file in self.files) for name in SUMMED}

    def to_json(self) -> dict[str, Any]:
        about = {"format": REPORT_FORMAT, "version": REPORT_VERSION, "recipe": self.recipe}
        return about | {"seconds": self.seconds, "totals": self.totals(), "files": asdict(self)["files"]}
