"""The Linux zip, installed into a Blender that has no SciPy."""

import importlib.util
import json
import os
import platform
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
TIME_LIMIT = 600

pytestmark = [
    # Two builds at once would download into the same folder of wheels.
    pytest.mark.xdist_group("build"),
]

PLATFORM = {
    "win32": "windows-x64",
    "darwin": "macos-arm64" if platform.machine() == "arm64" else "macos-x64",
}.get(sys.platform, "linux-x64")

FIND_OTHERS = """
import importlib.machinery, sys

class Others:
    def find_spec(name, path, target=None):
        if path is None and name not in ("scipy", "keyspline"):
            return importlib.machinery.PathFinder.find_spec(name, [{packages!r}])

sys.meta_path.append(Others)
"""

USE_THE_ZIP = """
import importlib.util, json, sys
import bpy, numpy as np
from support.scenes import add_chain, animate_bones, count_keys, curves_of, distances, rig_points

found = {"had_scipy": bool(importlib.util.find_spec("scipy"))}
bpy.ops.wm.read_homefile(use_empty=True)
bpy.ops.extensions.package_install_files(filepath=sys.argv[1], repo="user_default", enable_on_install=True)
try:
    found["imported_on_enabling"] = "scipy" in sys.modules
    rig, frames = add_chain(), np.arange(1, 101)
    animate_bones(rig, frames)
    before = rig_points(rig, frames)[:, :, :2]
    try:
        bpy.ops.keyspline.simplify()
        found["scipy"] = sys.modules["scipy"].__file__
    except RuntimeError as error:
        found["error"] = str(error)
    found["keys"] = count_keys(curves_of(rig))
    found["moved"] = distances(before, rig_points(rig, frames)[:, :, :2]).max()
finally:
    bpy.ops.preferences.addon_disable(module="bl_ext.user_default.keyspline")
open(sys.argv[2], "w").write(json.dumps(found))
"""


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT, **options)
    assert done.returncode == 0, done.stdout + done.stderr


def use_without_scipy(archive, folder):
    """In a Python that sees all of this one's packages but SciPy and the checkout."""
    packages = str(Path(importlib.util.find_spec("numpy").origin).parents[1])
    script = FIND_OTHERS.format(packages=packages) + USE_THE_ZIP
    (folder / "user").mkdir()
    environment = os.environ | {
        "PYTHONPATH": str(ROOT / "tests"),
        "BLENDER_USER_RESOURCES": str(folder / "user"),
    }
    python("-S", "-c", script, archive, folder / "found.json", env=environment, cwd=folder)
    return json.loads((folder / "found.json").read_text())


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    python(ROOT / "tools" / "build.py", "--platform", PLATFORM, "--output", folder)
    (archive,) = folder.iterdir()
    return archive


def test_the_zip_holds_the_add_on_and_its_wheels_and_nothing_else(archive):
    with zipfile.ZipFile(archive) as content:
        names, manifest = content.namelist(), tomllib.loads(content.read("blender_manifest.toml").decode())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    assert archive.name == f"keyspline-{project['project']['version']}-{PLATFORM}.zip"
    assert (manifest["platforms"], list(manifest["permissions"])) == ([PLATFORM], ["files"])
    assert [wheel.split("-")[2] for wheel in manifest["wheels"]] == ["cp311", "cp313", "cp314"]
    others = {name for name in names if not name.endswith((".py", "/"))}
    assert others == {"LICENSE", "blender_manifest.toml", *(wheel[2:] for wheel in manifest["wheels"])}
    packages = {".".join(("keyspline", *Path(name).parent.parts)) for name in names if name.endswith(".py")}
    assert packages == set(project["tool"]["setuptools"]["packages"])


def test_the_zip_brings_scipy_and_simplifies_a_take_with_no_settings(archive, tmp_path):
    found = use_without_scipy(archive, tmp_path)
    assert not found["had_scipy"]
    assert not found["imported_on_enabling"]
    assert Path(found["scipy"]).is_relative_to(tmp_path / "user")
    assert found["keys"] < 1200 / 3
    # A six-hundredth of the chain's length.
    assert 0 < found["moved"] <= 1.2 / 600


def test_without_scipy_the_user_is_told_what_to_do(archive, tmp_path):
    bare = tmp_path / "bare.zip"
    with zipfile.ZipFile(archive) as source, zipfile.ZipFile(bare, "w") as target:
        target.write(ROOT / "blender_manifest.toml", "blender_manifest.toml")
        for name in (name for name in source.namelist() if name.endswith(".py")):
            target.writestr(name, source.read(name))
    found = use_without_scipy(bare, tmp_path)
    assert "needs SciPy" in found["error"]
    assert "Install from Disk" in found["error"]
    assert (found["keys"], found["moved"]) == (1200, 0)
