"""Generated BVH takes, and looking at what a run left behind."""

import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from subprocess import PIPE

import bpy
import numpy as np
import psutil

from support import scenes
from support.game_files import HIERARCHY


def bvh_text(frames=60, seed=0, frame_time="0.0166667", spin=0.0):
    """`spin` turns the root by that many degrees over the take."""
    rows = scenes.wobble(np.arange(frames), seed, 12, size=1.0).T * np.repeat([0.5, 40], [3, 9])
    rows[:, 3] = (rows[:, 3] + np.linspace(0, spin, frames) + 180) % 360 - 180
    lines = [" ".join(f"{value:.4f}" for value in row) for row in rows]
    return f"{HIERARCHY}MOTION\nFrames: {frames}\nFrame Time: {frame_time}\n" + "\n".join(lines) + "\n"


def write_bvh(path, **options):
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(bvh_text(**options), encoding="utf-8")
    return path


def keys_in(path):
    """Every key of a .blend. It becomes the current file."""
    bpy.ops.wm.open_mainfile(filepath=str(Path(path).resolve()))
    return [scenes.snapshot(scenes.curves_in(action)) for action in bpy.data.actions]


def save(path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(Path(path).resolve()), copy=True)


def files_in(folder):
    """All but the records for resuming."""
    found = [path for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".keyspline"]
    return sorted(path.relative_to(folder).as_posix() for path in found)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.005)
    return found


def workers_of(pid, recursive=True):
    """Windows starts other children too, such as a console's host."""
    for child in psutil.Process(pid).children(recursive):
        with suppress(psutil.Error, OSError):
            if any(word.endswith("boot.py") for word in child.cmdline()):
                yield child


def lists_processes():
    """Whether psutil finds a child by its command line. That takes /proc, or its like."""
    with subprocess.Popen(
        [sys.executable, "-c", "print(flush=True); input()", "boot.py"], stdin=PIPE, stdout=PIPE
    ) as child:
        child.stdout.readline()
        found = child.pid in [each.pid for each in workers_of(os.getpid())]
        child.communicate(b"\n")
    return found


def busy_worker(pid):
    """A worker under this process that has opened its file and not finished it, if there is one."""
    for child in workers_of(pid):
        with suppress(psutil.Error, OSError):
            if Path(child.cmdline()[-1], "progress").read_bytes().endswith(b" "):
                return child
    return None
