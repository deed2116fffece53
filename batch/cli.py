"""The `keyspline` command, and what it prints: a bar while it works, failures, and a table at the end."""

import errno
import io
import os
import shutil
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from typing import Any, TextIO

from ..core.base.checks import InputError
from ..core.base.report import ANGLE, DISTANCE, PERCENT, PIXELS, VALUE
from ..formats.safety import length_text
from .arguments import build_parser, options_from, settings_from
from .options import STATUSES, SUMMED, BatchReport, FileResult, UsageError
from .runner import Interrupted, run

BAR_WIDTH = 30
# Empirical: before this share of the work, the time left would mostly reflect Blender's start-up.
ESTIMATE_FROM = 0.05
STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
ALL_DONE, SOME_FAILED, WRONG_USAGE, INTERRUPTED = 0, 1, 2, 130


class Display:
    """Draws the bar only on a terminal, so that logs stay clean."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self._start = stream, time.monotonic()
        self._seen, self._line = 0, ""

    def update(self, finished: list[FileResult], count: int, share: float) -> None:
        for result in finished[self._seen :]:
            if result.status == "failed":
                self._show("")
                _print(self._stream, f"{result.input}: {result.message}")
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
    rows = [["File", "Status", "Keys", "After", "Kept", "Bytes", "After", "Seconds", "Largest error"]]
    for name, file in zip(names, report.files, strict=True):
        seconds = f"{file.seconds:.1f}" if file.status == "done" else ""
        rows.append([name, file.status, *_counts(vars(file)), seconds, file.message or _errors(file.errors)])
    if len(report.files) > 1:
        rows.append(["Total", "", *_counts(totals), "", ""])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    layout = "  ".join(f"{{:{side}{width}}}" for side, width in zip("<<>>>>>><", widths, strict=True))
    table = [layout.format(*row).rstrip() for row in rows]
    notes = [f"{name}: {note}" for name, file in zip(names, report.files, strict=True) for note in file.notes]
    return [*table, "", *notes, *[""] * bool(notes), f"{counts} in {report.seconds:.1f} s"]


def _short_names(paths: list[str]) -> list[str]:
    """Without the folders that all share."""
    try:
        shared = os.path.commonpath([os.path.dirname(path) for path in paths])
    except ValueError:  # some are relative and some not, or they are on different drives
        return paths
    return [path.removeprefix(shared + os.sep) if shared else path for path in paths]


def _counts(figures: dict[str, Any]) -> list[str]:
    """The keys before and after, the share that is kept, and the bytes before and after."""
    before, after = figures["keys_before"], figures["keys_after"]
    cells = ["" if figures[name] is None else f"{figures[name]:,}" for name in SUMMED]
    return [*cells[:2], f"{after / before:.1%}" if before else "", *cells[2:]]


def _errors(errors: list[dict[str, Any]]) -> str:
    """With the clip of the first, which is the one that a viewer sees."""
    quantities, texts = {each.kind.lower(): each for each in (DISTANCE, ANGLE, PERCENT, PIXELS)}, []
    for error in errors:
        write = partial(quantities.get(error["kind"], VALUE).format, length=length_text)
        texts.append(" of ".join(write(error[at]) for at in ("largest", "bound") if error[at] is not None))
    clip = errors[0].get("clip") if errors else ""
    return ", ".join(texts).replace("°", " deg") + (f' in "{clip}"' if clip else "")


def _print(stream: TextIO, *lines: str) -> None:
    try:
        print(*lines, sep="\n", file=stream, flush=True)
    except OSError as error:
        # A closed pipe, as after `| head`, which Windows calls EINVAL. The rest goes nowhere, also at exit.
        if error.errno not in (errno.EPIPE, errno.EINVAL):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _clock(seconds: float) -> str:
    return f"{int(seconds) // 60}:{int(seconds) % 60:02}"


def main(arguments: list[str] | None = None, program: str = "keyspline") -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A name that the console cannot show must not end the run.
            stream.reconfigure(errors="backslashreplace", line_buffering=True)
    try:
        parsed = build_parser(program).parse_args(arguments)
    except SystemExit as stop:  # Blender wants the status returned
        return WRONG_USAGE if stop.code else ALL_DONE
    try:
        settings, options = settings_from(parsed), options_from(parsed)
        with _interruptible(), closing(Display(sys.stderr)) as display:
            report = run(parsed.inputs, parsed.output, settings, options, display.update)
    except (UsageError, InputError, OSError) as error:
        _print(sys.stderr, f"{program}: error: {error}")
        return SOME_FAILED if isinstance(error, OSError) else WRONG_USAGE
    except KeyboardInterrupt as interruption:
        if isinstance(interruption, Interrupted):
            _print(sys.stdout, *closing_lines(*interruption.args))
        _print(sys.stderr, "Interrupted. Finished files are kept, and --resume does the rest.")
        return INTERRUPTED
    _print(sys.stdout, *closing_lines(report))
    if options.plot and not options.dry_run and not report.plotted:
        _print(sys.stderr, f"{options.plot} was not drawn, because no curve was changed in this run.")
    return ALL_DONE if report.ok else SOME_FAILED


@contextmanager
def _interruptible() -> Iterator[None]:
    """Treat a farm's SIGTERM and a closed terminal as Ctrl-C, which Blender would keep to itself."""
    known = [number for number in signal.Signals if number.name in STOP_SIGNALS]
    # What nohup has switched off stays off.
    numbers = [each for each in known if each == signal.SIGINT or signal.getsignal(each) != signal.SIG_IGN]

    def interrupt(*_: object) -> None:
        # A second Ctrl-C must not cut the tidying short.
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    previous = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
