"""The command line's options: the settings of each method, and those of a run."""

import argparse
import math
import textwrap
from dataclasses import fields
from typing import Any

from ..core.settings import Option, Settings, options_of
from .options import COMMANDS, INPUT_SUFFIXES, OUTPUT_FORMATS, Options

_SUMMARIES = {
    "simplify": "the fewest keys that stay within an error",
    "make-editable": "a few keys for each limb, as an animator would set them",
    "clean": "the same keys, without jitter and spikes",
    "fit-bspline": "a least-squares B-spline of a chosen size, baked to keys",
    "interpolate": "a natural spline through the keys, or through a few of them",
}
_EXAMPLES = {
    "simplify": [
        "walk.bvh -o walk.blend",
        "takes -o out --max-distance 0.005 --jobs 4 --report report.json",
        "takes -o out --format glb --scale 0.01 --resume",
        "shot.blend -o light.blend --objects 'Hero*' --bones '*Finger*' --plot worst.png",
    ],
    "make-editable": ["takes -o out --detail 1.5"],
    "clean": ["video_take.bvh -o clean.blend"],
    "fit-bspline": ["camera.fbx -o camera.blend --control-points 30 --knots adaptive"],
    "interpolate": ["takes -o out --keep every-nth --step 6 --degree 5"],
}
_STATUS = "exit status: 0 all done, 1 some file failed, 2 wrong usage, 130 interrupted"


class _Formatter(argparse.RawDescriptionHelpFormatter):
    def _split_lines(self, text: str, width: int) -> list[str]:
        return [line for part in text.splitlines() for line in textwrap.wrap(part, width)]


def build_parser(program: str) -> argparse.ArgumentParser:
    def epilog(examples: dict[str, list[str]]) -> str:
        lines = [f"  {program} {command} {line}" for command, own in examples.items() for line in own]
        return "\n".join(["examples:", *lines, "", _STATUS])

    parser = argparse.ArgumentParser(
        program,
        description="Turn dense animation into a few clean Bezier keys, for one file or a whole library.",
        epilog=epilog(_EXAMPLES),
        formatter_class=_Formatter,
    )
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND", prog=program)
    for name, kind in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=_SUMMARIES[name],
            usage="%(prog)s INPUT... -o OUTPUT [options]",
            description=f"Write {_SUMMARIES[name]}.",
            epilog=epilog({name: _EXAMPLES[name]}),
            formatter_class=_Formatter,
            allow_abbrev=False,
        )
        _add_files(command.add_argument_group("files"))
        _add_patterns(command.add_argument_group("what to work on (names with * and ?; repeat for more)"))
        method = command.add_argument_group("settings")
        for setting, (default, option) in options_of(kind).items():
            if setting != "scope":
                _add_setting(method, setting, default, option)
        _add_run(command.add_argument_group("the run"))
    return parser


def settings_from(arguments: argparse.Namespace) -> Settings:
    kind = COMMANDS[arguments.command]
    given: dict[str, Any] = {}
    for name, (_, option) in options_of(kind).items():
        if (value := getattr(arguments, name, None)) is not None:
            given[name] = math.radians(value) if option.unit == "ANGLE" else value
            if option.choices:
                given[name] = value.replace("-", "_")
    return kind(**given)


def options_from(arguments: argparse.Namespace) -> Options:
    given = {each.name: getattr(arguments, each.name) for each in fields(Options)}
    return Options(**{name: value for name, value in given.items() if value is not None})


def _spelled(name: str) -> str:
    return name.lower().replace("_", "-")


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
    else:
        text += f" (default: {default:g})"
        more = {"type": type(default), "metavar": "LENGTH" if option.unit == "DISTANCE" else "N"}
    group.add_argument(flag, help=text.replace("%", "%%"), **more)


def _angle(text: str) -> float:
    # Checked here, because the settings' own message would show the value in radians.
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a number of degrees above 0, not {text}")


def _add_files(group: Any) -> None:
    add = group.add_argument
    add("inputs", nargs="+", metavar="INPUT", help=f"{', '.join(INPUT_SUFFIXES)}, or folders of them")
    add("-o", "--output", required=True, help="a .blend or .glb file, or a folder")
    add("--format", type=str.lower, choices=OUTPUT_FORMATS, help="of the files in a folder (default: blend)")
    add("--scale", type=float, metavar="N", help="metres per unit of BVH files (default: 1)")
    add("--encoding", metavar="NAME", help="of BVH files that are not Unicode, such as cp1251")
    add("--overwrite", action="store_true", help="replace outputs that exist")
    add("--overwrite-inputs", action="store_true", help="let a file's output replace the file itself")
    add(
        "--resume", action="store_true", help="skip files that are finished, with the same input and settings"
    )


def _add_patterns(group: Any) -> None:
    for name in ("objects", "bones", "actions"):
        group.add_argument(f"--{name}", action="append", metavar="PATTERN", help=f"only these {name}")


def _add_run(group: Any) -> None:
    add = group.add_argument
    add("-j", "--jobs", type=int, metavar="N", help="worker processes (default: 1)")
    add("--timeout", type=float, metavar="SECONDS", help=f"for each file (default: {Options.timeout:g})")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask scheduler's workers")
    add("--report", metavar="FILE.json", help="write keys, errors and seconds for each file")
    add("--plot", metavar="FILE.png", help="draw the curves that changed most, before and after")
    add("--dry-run", action="store_true", help="list what would be written, and write nothing")
