"""How time and memory grow with length: 200 generated curves, and the cost per key of any takes.

python tools/dev.py run benchmarks/scaling.py [TAKE ...] [--frames 10000 100000]
"""

import argparse
import re
from pathlib import Path

import bpy
import numpy as np
from common import add_takes_argument, count_keys, load, print_table, registered_with, simplify

from support import scenes

CURVES = 200
REPEATS = 3


def megabytes(field: str) -> float:
    """From Linux's account of this process."""
    match = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert match
    return int(match[1]) / 1024


def on_generated_curves(count: int, on_rig: bool) -> tuple[float, float]:
    """Seconds, and the peak of memory above that of Blender with the dense keys."""
    bpy.ops.wm.read_homefile(use_empty=True)
    frames = np.arange(count)
    if on_rig:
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
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    return simplify(), megabytes("VmHWM") - before


def per_key(path: Path) -> list[str]:
    keys = count_keys(load(path))
    seconds = [
        min(
            load(path) and simplify(measure=measure, max_error=0.003, key_times="CURVE")
            for _ in range(REPEATS)
        )
        for measure in ("CURVE", "WORLD")
    ]
    return [path.stem, f"{keys:,}", *(f"{1e6 * each / keys:.1f}" for each in seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_takes_argument(parser)
    parser.add_argument("--frames", nargs="*", type=int, default=[10_000, 100_000])
    options = parser.parse_args()
    with registered_with(options.takes) as paths:
        print_table(["Take", "Keys", "Microseconds a key, CURVE", "WORLD"], map(per_key, paths))
        lines = (
            [name, f"{count:,}", *(f"{figure:.1f}" for figure in on_generated_curves(count, on_rig))]
            for name, on_rig in (("Objects, TRANSFORM", False), ("One rig, WORLD", True))
            for count in options.frames
        )
        print_table(["200 curves", "Frames", "Seconds", "Peak MB"], lines)


if __name__ == "__main__":
    main()
