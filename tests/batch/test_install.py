"""Installed outside the checkout, the command simplifies a take."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from batch_takes import keys_in, write_bvh

ROOT = Path(__file__).resolve().parents[2]
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}


def run(*command, folder):
    return subprocess.check_output(
        list(map(str, command)), cwd=folder, env=ENVIRONMENT, timeout=300, text=True
    )


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """The files of the checkout as they are now, committed to a new repository."""
    if not shutil.which("git") or not (ROOT / ".git").exists():
        pytest.skip("needs git and a clone")
    folder = tmp_path_factory.mktemp("key-spline")
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", folder=ROOT)
    for name in filter(lambda name: (ROOT / name).is_file(), listing.split("\0")):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / name)
    for step in ("init -q", "add .", "-c user.name=Test -c user.email=test@example.invalid commit -qm Test"):
        run("git", *step.split(), folder=folder)
    return folder


@pytest.mark.parametrize("road", ["wheel", "git"])
def test_a_fresh_environment(repository, tmp_path, road):
    home = tmp_path / "environment"
    venv.create(home)
    paths = sysconfig.get_paths("venv", vars={"base": home, "platbase": home})
    scripts, packages = Path(paths["scripts"]), Path(paths["purelib"])
    pip = [sys.executable, "-m", "pip", "--python", home, "--quiet"]
    source = f"git+{repository.as_uri()}"
    if road == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, repository, folder=tmp_path)
        source = f"{next(tmp_path.glob('keyspline-*.whl'))}[blender]"
    # Blender is several hundred megabytes, so the new environment borrows it. A plain path does not
    # run the .pth files in that folder, so an editable KeySpline there stays out of reach.
    (packages / "borrowed.pth").write_text(sysconfig.get_path("platlib"))
    run(*pip, "install", "--no-deps", "--ignore-installed", source, folder=tmp_path)

    found = run(scripts / "python", "-c", "import keyspline; print(keyspline.__file__)", folder=tmp_path)
    assert Path(found.strip()).is_relative_to(packages)
    write_bvh(tmp_path / "take.bvh")
    run(scripts / "keyspline", "simplify", "take.bvh", "-o", "take.blend", folder=tmp_path)
    assert 0 < sum(len(curve[3]) for curve in keys_in(tmp_path / "take.blend")[0]) < 12 * 60 / 2
    assert "1 done" in run(
        scripts / "python", "-m", "keyspline", "simplify", "take.bvh", "-o", "take.glb", folder=tmp_path
    )
