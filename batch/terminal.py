"""What the command prints: a bar while it works, failures as they happen, and a table at the end."""

import math
import os
import shutil
import time
from typing import Any, TextIO

from .results import STATUSES, BatchReport, FileResult

BAR_WIDTH = 30
# Empirical: before this share of the work, the time left would mostly reflect Blender's start-up.
ESTIMATE_FROM = 0.05


class Display:
    """Draws the bar only on a terminal, so that logs stay clean."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._start = stream, time.monotonic()
        self._seen, self._line = 0, ""

    def update(self, finished: list[FileResult], count: int, share: float) -> None:
        for result in finished[self._seen :]:
            if result.status == "failed":
                self._show("")
                print(f"{result.input}: {result.message}", file=self._stream)
        self._seen = len(finished)
        if self._stream.isatty():
            elapsed, filled = time.monotonic() - self._start, int(BAR_WIDTH * share)
            left = f", about {_clock(elapsed * (1 - share) / share)} left" if share > ESTIMATE_FROM else ""
            bar = "#" * filled + "-" * (BAR_WIDTH - filled)
            line = f"[{bar}] {share:4.0%}  {len(finished)}/{count} files  {_clock(elapsed)}{left}"
            self._show(line[: shutil.get_terminal_size().columns - 1])

    def close(self) -> None:
        self._show("")

    def _show(self, line: str) -> None:
        if line != self._line:
            self._stream.write(f"\r{line.ljust(len(self._line))}" + ("" if line else "\r"))
            self._stream.flush()
            self._line = line


def closing_lines(report: BatchReport) -> list[str]:
    totals = report.totals()
    counts = ", ".join(f"{totals[status]} {status}" for status in STATUSES if totals[status])
    if totals["planned"]:
        planned = [f"{file.status:8} {file.input} -> {file.output or 'nothing'}" for file in report.files]
        return [*planned, f"{counts}. Nothing was written."]
    names = _short_names([file.input for file in report.files])
    rows = [("File", "Status", "Keys", "After", "Kept", "Bytes", "After", "Seconds", "Largest error")]
    for name, file in zip(names, report.files, strict=True):
        seconds = f"{file.seconds:.1f}" if file.status == "done" else ""
        errors = ", ".join(map(_error, file.errors))
        rows.append(
            (
                name,
                file.status,
                *_keys(file.keys_before, file.keys_after),
                *_bytes(file.bytes_before, file.bytes_after),
                seconds,
                errors,
            )
        )
    if len(report.files) > 1:
        sizes = _bytes(totals["bytes_before"], totals["bytes_after"])
        rows.append(("Total", "", *_keys(totals["keys_before"], totals["keys_after"]), *sizes, "", ""))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(row, "<<>>>>>><", widths, strict=True))
        for row in rows
    ]
    notes = [f"{name}: {note}" for name, file in zip(names, report.files, strict=True) for note in file.notes]
    return [
        *map(str.rstrip, table),
        *(["", *notes] if notes else []),
        "",
        f"{counts} in {report.seconds:.1f} s",
    ]


def _short_names(paths: list[str]) -> list[str]:
    """Without the folders that all share."""
    try:
        shared = os.path.commonpath([os.path.dirname(path) for path in paths])
    except ValueError:  # some are relative and some not, or they are on different drives
        return paths
    return [path.removeprefix(shared + os.sep) if shared else path for path in paths]


def _keys(before: int | None, after: int | None) -> tuple[str, str, str]:
    if before is None or after is None:
        return "", "", ""
    return f"{before:,}", f"{after:,}", f"{after / before:.1%}" if before else ""


def _bytes(before: int | None, after: int | None) -> tuple[str, str]:
    return (f"{before:,}", f"{after:,}") if before and after else ("", "")


def _error(error: dict[str, Any]) -> str:
    factor = math.degrees(1) if error["kind"] == "angle" else 1
    unit = {"distance": " m", "angle": " deg", "percent": "%"}.get(error["kind"], "")
    bound = "" if error["bound"] is None else f" of {error['bound'] * factor:.3g}"
    return f"{error['largest'] * factor:.3g}{bound}{unit}"


def _clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02}"
