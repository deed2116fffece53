"""The share of a run's processor time that goes into playing the real scene.

python tools/dev.py run benchmarks/last_check.py [TAKE_OR_FOLDER ...]
"""

import argparse
import time
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from common import add_takes_argument, load, print_table, registered_with, timed

from keyspline.animation.check.last_check import LastCheck
from keyspline.core.base.progress import finish
from support import scenes

OPERATORS = ("simplify", "make_editable", "clean")
# Every frame of a take, and every fourth: 120 and 30 fps for the CMU takes.
STEPS = (1, 4)
REPEATS = 3


def thin_out(rig: Any, step: int) -> int:
    """Keep one key in `step`, without the first frame's T-pose. Gives the number of frames."""
    for curve in scenes.curves_of(rig):
        values = [point.co.y for point in curve.keyframe_points][1::step]
        curve.keyframe_points.clear()
        curve.keyframe_points.add(len(values))
        curve.keyframe_points.foreach_set("co", np.c_[np.arange(len(values)) + 1, values].ravel())
        curve.keyframe_points.foreach_set("interpolation", [1] * len(values))
        curve.update()
    scene: Any = bpy.context.scene
    scene.frame_end, scene.render.fps = len(values), 120 // step
    return len(values)


def share_of(operator: str) -> float:
    check: Any = LastCheck
    prepare, run, spent = check.__init__, check.run, []

    def counted_prepare(*arguments: Any) -> None:
        start = time.process_time()
        prepare(*arguments)
        spent.append(time.process_time() - start)

    def counted_run(*arguments: Any) -> Any:
        start = time.process_time()
        findings = finish(run(*arguments))
        spent.append(time.process_time() - start)
        yield 1.0
        return findings

    check.__init__, check.run = counted_prepare, counted_run
    operators: Any = bpy.ops
    start = time.process_time()
    try:
        timed(getattr(operators.keyspline, operator))
    finally:
        check.__init__, check.run = prepare, run
    return sum(spent) / (time.process_time() - start)


def measure(path: Path, step: int) -> list[object]:
    shares = []
    for operator in OPERATORS * REPEATS:
        frames = thin_out(load(path), step)
        shares.append(share_of(operator))
    medians = np.median(np.reshape(shares, (REPEATS, -1)), axis=0)
    return [path.stem, frames, *(f"{share:.1%}" for share in medians)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_takes_argument(parser)
    with registered_with(parser.parse_args().takes) as paths:
        print_table(["Take", "Frames", *OPERATORS], (measure(path, step) for step in STEPS for path in paths))


if __name__ == "__main__":
    main()
