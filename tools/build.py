"""Make the extension's zips, one for each platform, with SciPy's wheels inside."""

from __future__ import annotations

import argparse
import importlib.util
import json
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from environments import ROOT, SCIPY

MANIFEST = "blender_manifest.toml"
PACKAGES = ("animation", "batch", "core", "formats", "operators", "ui")
# Blender's name for each platform, and pip's for the oldest system on which every wheel runs.
PLATFORMS = {
    "linux-x64": "manylinux2014_x86_64",
    "windows-x64": "win_amd64",
    "macos-arm64": "macosx_12_0_arm64",
    "macos-x64": "macosx_10_14_x86_64",
}
WHEEL_CACHE = ROOT / "wheels"
TIME_LIMIT = 600  # seconds, for each download and each call of Blender's tool


def build(platform: str, output: Path) -> Path:
    """Make one zip, and have Blender's extension tool validate it."""
    manifest = (ROOT / MANIFEST).read_text(encoding="utf-8")
    wheels = [fetch_wheel(platform, python, requirement) for python, requirement in SCIPY.items()]
    archive = output / "{id}-{version}-{platform}.zip".format(**tomllib.loads(manifest), platform=platform)
    output.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        stage = Path(folder)
        for source in [*shipped_files(), *wheels]:
            target = stage / "wheels" / source.name if source in wheels else stage / source.relative_to(ROOT)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(source, target)
        (stage / MANIFEST).write_text(for_platform(manifest, platform, wheels), encoding="utf-8")
        extension_tool("build", "--source-dir", str(stage), "--output-filepath", str(archive))
    extension_tool("validate", str(archive))
    return archive


def shipped_files() -> list[Path]:
    modules = [*ROOT.glob("__*__.py"), *(path for name in PACKAGES for path in (ROOT / name).rglob("*.py"))]
    return [ROOT / "LICENSE", *sorted(modules)]


def for_platform(manifest: str, platform: str, wheels: list[Path]) -> str:
    """The new keys go first, where no TOML table can claim them."""
    paths = json.dumps([f"./wheels/{wheel.name}" for wheel in wheels])
    return f'platforms = ["{platform}"]\nwheels = {paths}\n\n{manifest}'


def fetch_wheel(platform: str, python: tuple[int, int], requirement: str) -> Path:
    """The unmodified wheel, downloaded on first use."""
    folder = WHEEL_CACHE / platform
    pattern = "{}-cp{}{}-*.whl".format(requirement.replace("==", "-"), *python)
    if not any(folder.glob(pattern)):
        print(f"Downloading {requirement} for {platform}", flush=True)
        target = ["--platform", PLATFORMS[platform], "--python-version", "{}.{}".format(*python)]
        # Without dependencies, because Blender has its own NumPy.
        download = ["download", "--quiet", "--no-deps", "--only-binary=:all:", "--dest", str(folder)]
        run_python("-m", "pip", *download, *target, requirement)
    return min(folder.glob(pattern))


def extension_tool(*arguments: str) -> None:
    """Run what `blender --command extension` runs."""
    bpy = importlib.util.find_spec("bpy")
    if bpy is None or bpy.origin is None:
        sys.exit("Blender's extension tool comes with the bpy module: run `python tools/dev.py build`.")
    tool = next(Path(bpy.origin).parent.glob("*/scripts/addons_core/bl_pkg/cli/blender_ext.py"))
    run_python(str(tool), *arguments)


def run_python(*arguments: str) -> None:
    command = [sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT, check=False)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}\nThis failed: {' '.join(command)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--platform", action="append", choices=PLATFORMS, help="build only this one; may be repeated"
    )
    parser.add_argument("--output", type=Path, default=ROOT / "dist", help="the folder for the zips (dist)")
    options = parser.parse_args()
    for platform in options.platform or PLATFORMS:
        archive = build(platform, options.output.resolve())
        print(f"{archive} ({archive.stat().st_size / 1e6:.0f} MB)", flush=True)


if __name__ == "__main__":
    main()
