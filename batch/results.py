"""What a run did with each file, and the JSON form of that."""

from dataclasses import asdict, dataclass, field
from typing import Any

REPORT_FORMAT = "keyspline-report"
# Fields may be added within a version. Removing one, or changing its meaning, starts the next.
REPORT_VERSION = 1
STATUSES = ("done", "skipped", "planned", "failed", "cancelled")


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
        return counts | {
            "keys_before": sum(file.keys_before or 0 for file in self.files),
            "keys_after": sum(file.keys_after or 0 for file in self.files),
            "bytes_before": sum(file.bytes_before or 0 for file in self.files),
            "bytes_after": sum(file.bytes_after or 0 for file in self.files),
        }

    def to_json(self) -> dict[str, Any]:
        return {
            "format": REPORT_FORMAT,
            "version": REPORT_VERSION,
            "recipe": self.recipe,
            "seconds": self.seconds,
            "totals": self.totals(),
            "files": [asdict(file) for file in self.files],
        }
