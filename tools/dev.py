"""Run, test and build KeySpline. Each command sets up the environment that it needs.

demo [FILE]      make a faulty generated take, or a file, editable; save it and its pictures in output/
test [ARGS]      run the tests on real Blender; ARGS go to pytest
lint             run ruff and mypy
build [ARGS]     make the extension's zips in dist/
benchmark [ARGS] compare KeySpline with other reducers
run SCRIPT ...   run any script with KeySpline and Blender installed
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from environments import ROOT, blender_environment, lint_environment

COMMANDS = {
    "demo": [str(ROOT / "tools" / "demo.py")],
    "test": ["-m", "pytest"],
    "build": [str(ROOT / "tools" / "build.py")],
    "benchmark": [str(ROOT / "benchmarks" / "reducers.py")],
    "run": [],
}


def lint() -> int:
    python = str(lint_environment())
    statuses = [
        subprocess.call([python, "-m", "ruff", *task], cwd=ROOT)
        for task in (["check"], ["format", "--check"])
    ]
    # mypy names the package after its folder, so it is shown the checkout through a link.
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "keyspline").symlink_to(ROOT, target_is_directory=True)
        mypy = [
            python,
            "-m",
            "mypy",
            "--config-file",
            "keyspline/pyproject.toml",
            "--cache-dir",
            str(ROOT / ".mypy_cache"),
        ]
        statuses.append(subprocess.call([*mypy, "keyspline"], cwd=folder))
    return max(statuses)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--bpy", help='4.2 or 4.5 on Python 3.11, 5.2 or 5.3 on Python 3.13, or "none"')
    parser.add_argument("command", choices=[*COMMANDS, "lint"])
    parser.add_argument("arguments", nargs=argparse.REMAINDER)
    options = parser.parse_args()
    if options.command == "lint":
        return lint()
    command = [str(blender_environment(options.bpy)), *COMMANDS[options.command], *options.arguments]
    # Benchmarks build their scenes with the helpers of the tools and the tests.
    helpers = {"PYTHONPATH": os.pathsep.join(str(ROOT / folder) for folder in ("tools", "tests"))}
    environment = None if options.command == "test" else os.environ | helpers
    return subprocess.call(command, env=environment, cwd=ROOT if options.command == "test" else None)


if __name__ == "__main__":
    sys.exit(main())
