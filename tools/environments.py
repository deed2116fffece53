"""Virtual environments under .venvs/, made on first use. Only the standard library is needed here."""

from __future__ import annotations

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

# The Blenders that each Python can run, the usual one first, and the SciPy that ships for it.
# There is no bpy module for Python 3.14, but Linux distributions build Blender with it.
BLENDERS = {(3, 11): ("4.5", "4.2"), (3, 13): ("5.3", "5.2")}
SCIPY = {(3, 11): "scipy==1.15.3", (3, 13): "scipy==1.16.3", (3, 14): "scipy==1.16.3"}
# The NumPy of Blender's own builds, where it is older than what pip would choose.
NUMPY = {(3, 11): ["numpy==1.26.*"], (3, 13): []}
TESTING = ["pytest", "pytest-xdist", "hypothesis", "matplotlib", "ufbx==0.0.5"]
LINTING = ["ruff==0.14.*", "mypy==1.18.*", "fake-bpy-module-4.5", "numpy==2.3.*"]


def require_supported_python() -> tuple[int, int]:
    version = (sys.version_info[0], sys.version_info[1])
    if version not in BLENDERS:
        sys.exit(
            f"This is Python {version[0]}.{version[1]}, and Blender's bpy module needs 3.11 or 3.13. "
            "Install one of those (from python.org, or with pyenv or uv), and run this command with it."
        )
    return version


def blender_environment(blender: str | None) -> Path:
    """With real Blender, or for "none" without. None takes the usual version for this Python."""
    python = require_supported_python()
    blender = blender or BLENDERS[python][0]
    if blender == "none":
        return _ensure("core", [SCIPY[python], *NUMPY[python], *TESTING])
    if blender not in BLENDERS[python]:
        sys.exit(f"This Python runs bpy {' and '.join(BLENDERS[python])}, not {blender}.")
    return _ensure(f"bpy{blender}", [f"bpy=={blender}.*", SCIPY[python], *TESTING, "distributed"])


def lint_environment() -> Path:
    if require_supported_python() < (3, 13):
        sys.exit("Run lint with Python 3.13: Blender's type stubs use its syntax.")
    return _ensure("lint", LINTING)


def _ensure(name: str, requirements: list[str]) -> Path:
    """The environment's Python."""
    folder = ROOT / ".venvs" / f"py{sys.version_info[0]}.{sys.version_info[1]}-{name}"
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp, wanted = folder / "installed.txt", "\n".join([str(ROOT), *requirements])
    if not stamp.exists() or stamp.read_text(encoding="utf-8") != wanted:
        print(f"Setting up {folder.relative_to(ROOT)} with {', '.join(requirements)}", flush=True)
        venv.create(folder, clear=True, with_pip=True)
        # Without this, setuptools writes into the checkout, where environments made at once would collide.
        config = folder / "setuptools.cfg"
        config.write_text(f"[egg_info]\negg_base = {str(folder).replace('%', '%%')}\n", encoding="utf-8")
        install = [str(python), "-m", "pip", "install", "--quiet", *requirements, "--editable", str(ROOT)]
        environment = os.environ | {"DIST_EXTRA_CONFIG": str(config)}
        if subprocess.run(install, env=environment, check=False).returncode:
            sys.exit("Installing failed; pip's message is above.")
        stamp.write_text(wanted, encoding="utf-8")
    return python
