"""How time and memory grow with length: 200 generated curves, and the cost per key of any takes.

python tools/dev.py run benchmarks/scaling.py [TAKE ...] [--frames 10000 100000]
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

import bpy
import numpy as np
from common import add_takes_argument, count_keys, load, print_table, registered_with, simplify

from support import scenes

CURVES = 200
REPEATS = 3
SCENES = {"objects": "Objects", "rig": "One rig"}


def megabytes(field: str) -> float:
    """From Linux's account of this process."""
    match = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match
    return int(match[1]) / 1024


def on_generated_curves(scene: str, count: int) -> tuple[float, float, float]:
    """The share of keys kept, seconds, and the peak of memory above that of Blender with the dense keys."""
    bpy.ops.wm.read_homefile(use_empty=True)
    frames = np.arange(count)
    if scene == "rig":
        bones = [
            (f"b{i}", f"b{(i - 1) // 3}" if i else None, (i / 60, 0, 0), (i / 60, 0.2, 0)) for i in range(67)
        ]
        holders = list(scenes.add_rig(bones).pose.bones)
    else:
        holders = [scenes.add_object() for _ in range(67)]
    for number, holder in enumerate(holders):
        components = min(3, CURVES - 3 * number)
        scenes.key(
            holder,
            "rotation_euler",
            frames,
            scenes.wobble(frames, number, components, noise=2e-4),
            interpolation="LINEAR",
        )
    # Blender holds a second copy of the keys from its first evaluation on, as in any opened file.
    bpy.context.evaluated_depsgraph_get()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    seconds, peak = simplify(), megabytes("VmHWM") - before
    return sum(map(count_keys, bpy.data.objects)) / (CURVES * count), seconds, peak


def in_own_process(scene: str, count: int) -> list[str]:
    """A process keeps the memory that it has freed, which would hide the peak of its next run."""
    command = [sys.executable, __file__, "--only", scene, "--frames", str(count)]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    figures = next(line for line in output.splitlines() if line.startswith("measured")).split()[1:]
    return [SCENES[scene], f"{count:,}", *figures]


def per_key(path: Path) -> list[str]:
    keys = count_keys(load(path))
    seconds = [
        min(
            load(path) and simplify(measure=measure, max_error=0.003, key_times="CURVE")
            for _ in range(REPEATS)
        )
        for measure in ("CURVE", "WORLD")
    ]
    return [path.stem, f"{keys:,}", *(f"{1e6 * time / keys:.1f}" for time in seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_takes_argument(parser)
    parser.add_argument("--frames", nargs="*", type=int, default=[10_000, 100_000])
    parser.add_argument("--only", choices=SCENES, help=argparse.SUPPRESS)
    options = parser.parse_args()
    with registered_with(options.takes) as paths:
        if options.only:
            print(
                "measured {:.1%} {:.1f} {:.0f}".format(*on_generated_curves(options.only, options.frames[0]))
            )
            return
        print_table(["Take", "Keys", "Microseconds a key, CURVE", "WORLD"], map(per_key, paths))
    lines = (in_own_process(scene, count) for scene in SCENES for count in options.frames)
    print_table(["200 curves", "Frames", "Keys kept", "Seconds", "Peak MB"], lines)


if __name__ == "__main__":
    main()
