"""Fixtures for the batch tests, and their two helper modules, which test folders cannot import by path."""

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

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent

for name in ("batch_takes", "gltf_player"):
    spec = importlib.util.spec_from_file_location(name, HERE / f"{name}.py")
    sys.modules[name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(sys.modules[name])

VALIDATE = """
const bytes = new Uint8Array(require("fs").readFileSync(process.argv[1]));
require("gltf-validator").validateBytes(bytes).then(report => console.log(JSON.stringify(report.issues)));
"""


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """In which another Python finds the checkout as `keyspline`."""
    folder = tmp_path_factory.mktemp("path")
    (folder / "keyspline").symlink_to(ROOT, target_is_directory=True)
    return os.environ | {"PYTHONPATH": str(folder)}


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
    """The errors that the Khronos validator finds in a .glb."""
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
