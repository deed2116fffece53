"""The `keyspline` command: its options, a bar and the failures while it works, and a table at the end."""

import argparse
import errno
import io
import math
import os
import re
import shutil
import signal
import sys
import textwrap
import time
import tomllib
from argparse import ArgumentTypeError
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import fields
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

from ..core.base.checks import CannotRun, InputError
from ..core.base.presets import BUILT_IN, USER_FOLDER, read_preset
from ..core.base.report import ANGLE, DISTANCE, PERCENT, PIXELS, VALUE
from ..core.base.settings import Option, Settings, options_of
from ..core.jobs.table import BY_COMMAND, JOBS, JobType
from ..formats.safety import length_text
from .options import INPUT_SUFFIXES, OUTPUT_FORMATS, SAME, STATUSES, SUMMED, BatchReport, FileResult, Options
from .runner import UsageError, run

BAR_WIDTH = 30
# Empirical: before this share of the work, the time left would mostly reflect Blender's start-up.
ESTIMATE_FROM = 0.05
STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
ALL_DONE, SOME_FAILED, WRONG_USAGE, INTERRUPTED = 0, 1, 2, 130
_METRES = {"": 1, "m": 1, "cm": 0.01, "mm": 0.001, "um": 1e-6, "km": 1000, "in": 0.0254, "ft": 0.3048}
_STATUS = "exit status: 0 all done, 1 some file failed, 2 wrong usage, 130 interrupted"


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def _split_lines(self, text: str, width: int) -> list[str]:
        return [line for part in text.splitlines() for line in textwrap.wrap(part, width)]


def build_parser(program: str) -> argparse.ArgumentParser:
    def epilog(*jobs: JobType) -> str:
        lines = [f"  {program} {job.command} {line}" for job in jobs for line in job.examples]
        return "\n".join(["examples:", *lines, "", _STATUS])

    parser = argparse.ArgumentParser(
        program,
        description="Turn dense animation into a few clean keys, for one file or a whole library.",
        epilog=epilog(*JOBS),
        formatter_class=_Formatter,
    )
    parser.add_argument("--version", action="version", version=f"KeySpline {_version()}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", prog=program)
    for name, job in BY_COMMAND.items():
        command = commands.add_parser(
            name,
            help=job.description[0].lower() + job.description[1:],
            usage="%(prog)s INPUT... -o OUTPUT [options]",
            description=f"{job.description}.",
            epilog=epilog(job),
            formatter_class=_Formatter,
            allow_abbrev=False,
        )
        _add_files(command.add_argument_group("files"))
        group = command.add_argument_group("what to work on (names with * and ?; repeat for more)")
        for kind in ("objects", "bones", "actions"):
            group.add_argument(f"--{kind}", action="append", metavar="PATTERN", help=f"only these {kind}")
        method = command.add_argument_group("settings")
        if name == "simplify":
            _add_preset(method)
        for setting, (default, option) in options_of(job.settings).items():
            if setting != "scope":
                _add_setting(method, setting, default, option)
        _add_run(command.add_argument_group("the run"))
    return parser


def settings_from(arguments: argparse.Namespace) -> Settings:
    kind = BY_COMMAND[arguments.command].settings
    preset = getattr(arguments, "preset", None) or {}
    given = {name: value for name, value in preset.items() if name in options_of(kind)}
    for name, (_, option) in options_of(kind).items():
        if (value := getattr(arguments, name, None)) is not None:
            given[name] = math.radians(value) if option.unit == "ANGLE" else value
            if option.choices:
                given[name] = value.replace("-", "_")
    return kind(**given)


def options_from(arguments: argparse.Namespace) -> Options:
    given = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
    if given["tolerance_scale"] is None and getattr(settings_from(arguments), "target", None) == "ERROR":
        given["tolerance_scale"] = (arguments.preset or {}).get("tolerance_scale")
    return Options(**{name: value for name, value in given.items() if value is not None})


def _version() -> str:
    manifest = Path(__file__).resolve().parent.parent / "blender_manifest.toml"
    if manifest.is_file():  # a checkout or the extension
        return tomllib.loads(manifest.read_text(encoding="utf-8"))["version"]
    return metadata.version("keyspline")


def _add_preset(group: Any) -> None:
    names = ", ".join(_spelled(name) for name in BUILT_IN)
    text = f"{names}, or a preset's .json file; other settings override it"
    group.add_argument("--preset", type=_preset, metavar="NAME_OR_FILE", help=text)
    text = "multiply every allowed error, automatic ones too (default: 1)"
    group.add_argument("--tolerance-scale", type=float, metavar="N", help=text)


def _preset(text: str) -> dict[str, Any]:
    for name, (_, values) in BUILT_IN.items():
        if _spelled(name) == _spelled(text):
            return values
    paths = [Path(text)]
    if bpy := sys.modules.get("bpy"):  # inside Blender, those that the user saved there
        paths.append(Path(bpy.utils.user_resource("SCRIPTS"), *USER_FOLDER, f"{text}.json"))
    try:
        for path in filter(Path.is_file, paths):
            return read_preset(path)
    except (CannotRun, OSError) as error:
        raise ArgumentTypeError(str(error)) from None
    raise ArgumentTypeError(f"{text} is no file, and not one of {', '.join(map(_spelled, BUILT_IN))}")


def _length(text: str) -> float:
    number, unit = re.fullmatch(r"(?s)(.*?)([a-z]*)", text.strip().lower()).groups()  # type: ignore[union-attr]
    try:
        return float(number) * _METRES[unit]
    except (ValueError, KeyError):
        units = ", ".join(filter(None, _METRES))
        raise ArgumentTypeError(f"must be a number, alone or with one of {units}, not {text}") from None


def _spelled(name: str) -> str:
    return re.sub("[_ ]", "-", name.lower())


def _add_setting(group: Any, name: str, default: Any, option: Option) -> None:
    flag, text = f"--{_spelled(name)}", option.description[0].lower() + option.description[1:]
    more: dict[str, Any]
    if option.choices:
        text += "".join(f"\n{_spelled(key)}: {about}" for key, (_, about) in option.choices.items())
        text = text.replace(f"\n{_spelled(default)}:", f"\n{_spelled(default)} (default):")
        more = {"type": _spelled, "choices": list(map(_spelled, option.choices))}
    elif isinstance(default, bool):
        text += f" (default: {'on' if default else 'off'})"
        more = {"action": argparse.BooleanOptionalAction}
    elif option.unit == "ANGLE":
        text += f" (default: {math.degrees(default):g})"
        more = {"type": _angle, "metavar": "DEGREES"}
    elif option.unit == "DISTANCE":
        text += f"; in metres, or with a unit as in 5mm (default: {default:g})"
        more = {"type": _length, "metavar": "LENGTH"}
    else:
        text += f" (default: {default:g})"
        more = {"type": type(default), "metavar": "N"}
    group.add_argument(flag, help=text.replace("%", "%%"), **more)


def _angle(text: str) -> float:
    # Checked here, because the settings' own message would show the value in radians.
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ArgumentTypeError(f"must be a number of degrees above 0, not {text}")


def _add_files(group: Any) -> None:
    add = group.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=f"{', '.join(INPUT_SUFFIXES)}, or folders of them")
    add("-o", "--output", required=True, help="a .blend, .glb, .gltf, .fbx or .bvh file, or a folder")
    formats = *OUTPUT_FORMATS, SAME
    add("--format", type=str.lower, choices=formats, help="of the files in a folder (default: blend)")
    add("--quantize", action="store_true", help="store glTF rotations in 16 bits; Assimp misreads those")
    add("--scale", type=float, metavar="N", help="metres per unit of BVH files (default: 1)")
    add("--encoding", metavar="NAME", help="of BVH files that are not Unicode, such as cp1251")
    add("--allow-outside-files", action="store_true", help="let a glTF file use files outside its folder")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--overwrite-inputs", action="store_true", help="let a file's output replace the file itself")
    add("--resume", action="store_true", help="skip finished files, if input and settings are the same")


def _add_run(group: Any) -> None:
    add = group.add_argument
    add("-j", "--jobs", type=int, metavar="N", help="worker processes (default: 1)")
    add("--timeout", type=float, metavar="SECONDS", help=f"for each file (default: {Options.timeout:g})")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add("--report", metavar="FILE.json", help="write keys, errors and seconds for each file")
    add("--plot", metavar="FILE.png", help="draw the curves that changed most, before and after")
    add("--dry-run", action="store_true", help="list what would be written, and write nothing")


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
        if interruption.args:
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
