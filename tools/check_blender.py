"""Try the zip in a real Blender executable, as a user would: install it, run its command, use its window.

python tools/dev.py run tools/check_blender.py /path/to/blender
"""

from __future__ import annotations

import argparse
import json
import os
import platform
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from blender_check.walk import video_bvh, walk_bvh
from build import build
from environments import ROOT
from PIL import Image

TIME_LIMIT = 400  # seconds, for each start of Blender
WINDOW = ("0", "0", "1600", "1000")
SYSTEMS = {"linux": "linux", "win32": "windows", "darwin": "macos"}


@dataclass(frozen=True)
class Blender:
    executable: str
    folder: Path
    seen_folder: str  # the same folder, as Blender sees it

    def path(self, name: str) -> str:
        return f"{self.seen_folder}/{name}"

    def run(self, title: str, *arguments: str) -> None:
        print(title, flush=True)
        # Preferences of its own, so that the user's Blender is left as it is.
        environment = os.environ | {"BLENDER_USER_RESOURCES": self.path("config")}
        log = self.folder / "blender.log"
        with log.open("wb") as stream:
            command = [self.executable, *arguments]
            process = subprocess.Popen(
                command, stdout=stream, stderr=stream, env=environment, start_new_session=True
            )
            try:
                status = process.wait(TIME_LIMIT)
            except (subprocess.TimeoutExpired, KeyboardInterrupt):
                status = _stop(process)
        output = log.read_text(encoding="utf-8", errors="replace")
        # An error in a panel or an overlay is only printed. Some builds print errors of their own.
        if status or re.search(r'File ".*(keyspline|blender_check)', output):
            sys.exit(f"{output}\nFailed, with exit status {status}: {title}")
        print("".join(f"  {line}\n" for line in output.splitlines() if line.startswith("ok: ")), end="")

    def run_script(self, title: str, script: str, *arguments: str) -> None:
        setup = f"import sys; sys.path.insert(0, {self.seen_folder!r})"
        code = f"{setup}; from blender_check import {script}; {script}.main({self.seen_folder!r})"
        self.run(title, *arguments, "--python-exit-code", "1", "--python-expr", code)


def _stop(process: subprocess.Popen) -> int:
    if os.name == "nt":
        process.kill()
    else:
        # The whole group, because the executable may be a script that starts Blender.
        os.killpg(process.pid, signal.SIGKILL)
    return process.wait()


def check(blender: Blender, archive: Path, steps: list[str], take: Path | None) -> None:
    shutil.copy(archive, blender.folder / archive.name)
    shutil.copytree(ROOT / "tools" / "blender_check", blender.folder / "blender_check")
    (blender.folder / "config").mkdir()
    (blender.folder / "walk.bvh").write_text(walk_bvh(), encoding="utf-8")
    (blender.folder / "capture.bvh").write_bytes(take.read_bytes() if take else video_bvh().encode())

    install = ["extension", "install-file", "--repo", "user_default", "--enable", blender.path(archive.name)]
    blender.run("Installing the zip", "--background", "--command", *install)
    blender.run_script("Importing a take", "take", "--background")
    if "command" in steps:
        simplify = ["keyspline", "simplify", blender.path("walk.blend"), "-o", blender.path("command.blend")]
        blender.run("Running --command keyspline", "--background", "--command", *simplify)
        blender.run_script("Checking its output", "command", "--background")
    for script in (step for step in steps if step != "command"):
        window = ["--enable-event-simulate", "--window-geometry", *WINDOW, blender.path("walk.blend")]
        blender.run_script(f"In a window: {script}", script, *window)
        if not (blender.folder / f"{script}.passed").exists():
            sys.exit(f"Blender closed before the end of: {script}")


def save_screenshots(folder: Path, target: Path) -> None:
    """Cropped, and with a palette, which makes them a third of the size."""
    target.mkdir(parents=True, exist_ok=True)
    for shot in folder.glob("guide-*.png"):
        box = json.loads(shot.with_suffix(".json").read_text(encoding="utf-8"))
        cropped = Image.open(shot).convert("RGB").crop(box)
        small = cropped.quantize(256, Image.Quantize.MEDIANCUT, kmeans=2, dither=Image.Dither.NONE)
        small.save(target / shot.name, optimize=True)


def this_platform() -> str:
    return f"{SYSTEMS[sys.platform]}-{'arm64' if platform.machine().lower() == 'arm64' else 'x64'}"


def main() -> None:
    steps = ["command", "capture", "editing", "overlay"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("blender", help="the executable, or a script that starts it")
    parser.add_argument("--zip", type=Path, help="the zip to try; without it, one is built")
    parser.add_argument(
        "--take", type=Path, help="a BVH file for the part `capture`, in place of a generated one"
    )
    parser.add_argument("--folder", type=Path, help="where to put the working files")
    parser.add_argument("--folder-in-blender", help="that folder as Blender sees it from inside a container")
    parser.add_argument("--screenshots", type=Path, help="save the guide's pictures here (docs/images)")
    parser.add_argument("--only", action="append", choices=steps, help="run only this part; may be repeated")
    options = parser.parse_args()
    if not shutil.which(options.blender):
        parser.error(f"{options.blender} is not an executable")
    if options.folder_in_blender and not options.folder:
        parser.error("--folder-in-blender needs --folder")
    with tempfile.TemporaryDirectory(prefix="keyspline-check-", dir=options.folder) as name:
        folder = Path(name).resolve()
        seen = f"{options.folder_in_blender}/{folder.name}" if options.folder_in_blender else str(folder)
        try:
            archive = options.zip or build(this_platform(), folder / "dist")
            check(Blender(options.blender, folder, seen), archive, options.only or steps, options.take)
        finally:
            if options.screenshots:
                save_screenshots(folder, options.screenshots)
    print("All checks passed")


if __name__ == "__main__":
    main()
