"""The command line's options: the settings of each method, and those of a run."""

import argparse
import math
import re
import sys
import textwrap
import tomllib
from argparse import ArgumentTypeError
from dataclasses import fields
from importlib import metadata
from pathlib import Path
from typing import Any

from ..core.base.checks import CannotRun
from ..core.base.presets import BUILT_IN, USER_FOLDER, read_preset
from ..core.base.settings import Option, Settings, options_of
from ..core.jobs.table import BY_COMMAND, JOBS, JobType
from .options import INPUT_SUFFIXES, OUTPUT_FORMATS, SAME, Options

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
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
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
