"""Vary each empirical constant that a job meets, and print its effect on the keys and the mean error.

    python tools/dev.py run benchmarks/constants.py TAKES --job simplify --modules core.solver core.reduction

A constant is a number with an upper-case name at the top of a module. Each is halved and doubled in turn.
One that changes no result by 2% is a candidate to go, with its branch, unless it is for input of a kind
that these takes lack, or for memory or speed.
"""

import argparse
import ast
import contextlib
import json
import re
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bpy
from common import add_takes_argument, geometric_mean, load, print_table, registered_with

from keyspline.animation.curves.transaction import Transaction
from keyspline.animation.run.session import open_job
from keyspline.core.base.progress import finish
from keyspline.core.jobs.table import BY_NAME

FACTORS = (0.5, 2)
SLOWEST = 30  # times as long as the run with nothing varied


def constants_in(prefixes: list[str]) -> Iterator[tuple[Any, str]]:
    """The modules and names of the constants that are defined in the loaded modules."""
    for title, module in sorted(sys.modules.items()):
        if title.startswith(tuple(f"keyspline.{prefix}" for prefix in prefixes)):
            tree = ast.parse(Path(module.__file__ or "").read_text(encoding="utf-8"))
            for line in (line for line in tree.body if isinstance(line, ast.Assign)):
                is_enumeration = ast.unparse(line.value).startswith("range(")
                for name in () if is_enumeration else re.findall(r"\w+", ast.unparse(line.targets[0])):
                    if name.isupper() and type(getattr(module, name)) in (int, float):
                        yield module, name


@contextlib.contextmanager
def varied(module: Any, name: str, factor: float) -> Iterator[None]:
    """Also in the modules that have imported it."""
    value = getattr(module, name)
    ours = [other for title, other in sys.modules.items() if title.startswith("keyspline.")]
    holders = [other for other in ours if vars(other).get(name) is value]
    for holder in holders:
        setattr(holder, name, type(value)(value * factor))
    try:
        yield
    finally:
        for holder in holders:
            setattr(holder, name, value)


@contextlib.contextmanager
def allowed_to_fail(seconds: float) -> Iterator[None]:
    """A share above one, or a count of zero, can make a step fail or go on for ever."""
    watchdog = threading.Timer(seconds, signal.raise_signal, [signal.SIGINT])
    watchdog.start()
    try:
        yield
    except KeyboardInterrupt:
        watchdog.join(1)
        if watchdog.is_alive():
            raise
    except Exception as error:
        print(f"{type(error).__name__}: {error}", file=sys.stderr)
    finally:
        watchdog.cancel()


def outcome(settings: Any) -> tuple[float, float]:
    """The keys and the mean error of a run, which is then taken back."""
    transaction = Transaction()
    try:
        report = finish(finish(open_job(bpy.context, settings, transaction)).run())
        return report.keys_after, report.errors[0].mean or sys.float_info.min
    finally:
        transaction.rollback()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    add_takes_argument(parser)
    parser.add_argument("--job", choices=BY_NAME, default="simplify")
    parser.add_argument("--settings", type=json.loads, default={}, help='as JSON: {"key_times": "LIMB"}')
    parser.add_argument("--modules", nargs="+", default=["core"])
    parser.add_argument("--fps", type=int, default=30)
    options = parser.parse_args()
    settings = BY_NAME[options.job].settings(scope="SELECTED_OBJECTS", **options.settings)
    ratios: dict[str, dict[float, list[tuple[float, float] | None]]] = {}
    with registered_with(options.takes) as paths:
        for path in paths:
            load(path, options.fps)
            start = time.perf_counter()
            keys, error = outcome(settings)
            seconds = time.perf_counter() - start
            for module, name in constants_in(options.modules):
                title = f"{module.__name__.removeprefix('keyspline.')}.{name} = {getattr(module, name):g}"
                for factor in FACTORS:
                    found = ratios.setdefault(title, {}).setdefault(factor, [])
                    found.append(None)
                    with varied(module, name, factor), allowed_to_fail(SLOWEST * seconds):
                        new_keys, new_error = outcome(settings)
                        found[-1] = new_keys / keys, new_error / error
    header = ["Constant", *(f"Times {factor:g}: keys, error" for factor in FACTORS)]
    print_table(header, ([title, *map(_effect, found.values())] for title, found in ratios.items()))


def _effect(ratios: list[Any]) -> str:
    if None in ratios:
        return "fails"
    return ", ".join(f"{geometric_mean(column) - 1:+.1%}" for column in zip(*ratios, strict=True))


if __name__ == "__main__":
    main()
