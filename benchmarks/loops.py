"""Make Loop with default settings: the cycle, its distance from the take, its seam, and the time.

python tools/dev.py run benchmarks/loops.py [TAKE ...]

BVH takes are thinned to 30 fps. With no take, generated walks of growing length show how the time grows.
"""

import argparse
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from common import add_takes_argument, load, registered_with, timed

import keyspline
from support import gaits, scenes

LENGTHS = (1000, 4000, 16000)


def seam_bend(rig: Any) -> float:
    """The largest acceleration of any joint on the seam, as a share of the largest one inside the cycle."""
    start, end = rig.animation_data.action.frame_range
    steps = round(end - start)
    points = scenes.played_points(rig, np.linspace(start, 2 * end - start, 2 * steps + 1))
    bends = np.linalg.norm(np.diff(points, 2, axis=0), axis=-1).max(axis=1)
    return float(bends[steps - 1] / np.delete(bends, steps - 1).max())


def measure(name: str, rig: Any) -> None:
    operators: Any = bpy.ops
    try:
        seconds = timed(operators.keyspline.make_loop)
    except RuntimeError:
        print(f"| {name} | refused | | | | | |")
        return
    result: Any = keyspline.last_result()
    (loop,), error = result["loops"], result["errors"][0]
    cycle, distances = (
        f"{loop['start']:g} to {loop['end']:g}",
        f"{1000 * error['mean']:.0f} | {1000 * error['largest']:.0f}",
    )
    print(f"| {name} | {cycle} | {loop['speed']:.2f} | {distances} | {seam_bend(rig):.2f} | {seconds:.2f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_takes_argument(parser)
    given: list[Path] = parser.parse_args().takes
    with registered_with(given) as paths:
        print("| Take | Frames | Speed | Mean, mm | Largest, mm | Seam | Seconds |\n" + "|---" * 7 + "|")
        for path in paths if given else ():
            measure(path.stem, load(path, 30))
        for count in () if given else LENGTHS:
            bpy.ops.wm.read_homefile(use_empty=True)
            measure(f"{count:,} frames", gaits.figure(count=count, period=31.6, uneven=0.02).rig)


if __name__ == "__main__":
    main()
