"""Import the checkout as `keyspline`, whatever its folder's name, and give each Blender test a new file."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parent.parent

# Before NumPy loads. Its threads would only compete with the other test processes.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

spec = importlib.util.spec_from_file_location("keyspline", ROOT / "__init__.py")
sys.modules["keyspline"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["keyspline"])

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

os.environ["BLENDER_USER_RESOURCES"] = tempfile.mkdtemp(prefix="keyspline-tests-")
NEED_BLENDER = ["animation", "batch", "operators", "release", "tools", "ui"]
collect_ignore = [] if importlib.util.find_spec("bpy") else NEED_BLENDER
if not collect_ignore:
    import bpy  # before any test module, because mathutils exists only afterwards

VALIDATE = """
const fs = require("fs"), path = require("path"), file = process.argv[1];
const read = name => new Uint8Array(fs.readFileSync(path.resolve(path.dirname(file), name)));
const options = {externalResourceFunction: async uri => read(decodeURIComponent(uri)), maxIssues: 0};
require("gltf-validator").validateBytes(read(file), options).then(r => console.log(JSON.stringify(r.issues)));
"""


@pytest.fixture(scope="session")
def addon():
    sys.modules["keyspline"].register()
    yield sys.modules["keyspline"]
    # bpy 4.5 hangs at exit while an operator is registered.
    sys.modules["keyspline"].unregister()


@pytest.fixture(autouse=True)
def empty_scene(request):
    if request.path.parent.name in NEED_BLENDER:
        request.getfixturevalue("addon")
        bpy.ops.wm.read_homefile(use_empty=True)


@pytest.fixture(scope="session")
def shared():
    """The folder of real takes beside the checkout. A user's clone has none."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        give_up = pytest.fail if os.environ.get("KEYSPLINE_REQUIRE_DATA") else pytest.skip
        give_up("the real takes in ../shared/data are not here")
    return folder


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in the test's folder. Gives its status, its output and its error output."""
    from keyspline.batch.cli import main

    monkeypatch.chdir(tmp_path)

    def run(command, *arguments):
        capsys.readouterr()
        status = main([command, "--timeout", "120", *map(str, arguments)])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def validate():
    """The errors that the Khronos validator finds in a glTF file."""
    give_up = pytest.fail if os.environ.get("KEYSPLINE_REQUIRE_DATA") else pytest.skip
    folder, npm = ROOT / ".venvs" / "gltf-validator", shutil.which("npm")
    if not npm:
        give_up("the glTF validator needs npm")
    if not folder.is_dir():
        # Test processes may install at the same time, so each has its own folder, and the first rename wins.
        folder.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            draft = Path(scratch, "draft")
            install = [npm, "install", "--no-save", "--no-package-lock", "--prefix", draft, "gltf-validator"]
            if subprocess.run(install, timeout=120, check=False).returncode:
                give_up("npm could not install the glTF validator")
            with suppress(OSError):
                draft.rename(folder)

    def errors_in(path):
        command = ["node", "-e", VALIDATE, Path(path).resolve()]
        found = json.loads(subprocess.check_output(command, cwd=folder, timeout=60))
        return [message for message in found["messages"] if message["severity"] == 0]

    return errors_in
