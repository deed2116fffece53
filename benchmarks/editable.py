"""Make Editable with default settings: key columns, distance from the capture, and time beside Decimate.

python tools/dev.py run benchmarks/editable.py [TAKE.bvh ...]
"""

import argparse
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from common import add_takes_argument, decimate, geometric_mean, load, print_table, registered_with, timed

from support import scenes, takes

MARGIN = 0.003


def measure(path: Path, fps: int) -> list[float]:
    operators: Any = bpy.ops
    load(path, fps)
    peer_seconds, rig = decimate(MARGIN), load(path, fps)
    curves = scenes.curves_of(rig)
    frames, dense = takes.frames_of(curves), scenes.count_keys(curves)
    source = scenes.rig_points(rig, frames)[:, :, :2]
    seconds = timed(operators.keyspline.make_editable)
    millimetres = 1000 * scenes.distances(scenes.rig_points(rig, frames)[:, :, :2], source)
    limbs = {tuple(scenes.key_frames(curve)) for curve in curves if len(curve.keyframe_points) > 2}
    columns = np.mean(list(map(len, limbs))) * bpy.context.scene.render.fps / len(frames)
    kept = 100 * scenes.count_keys(curves) / dense
    return [float(columns), kept, millimetres.mean(), np.percentile(millimetres, 99), peer_seconds / seconds]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_takes_argument(parser)
    with registered_with(parser.parse_args().takes) as paths:
        tables = ((fps, np.transpose([measure(path, fps) for path in paths])) for fps in (120, 30))
        lines = ([f"{fps} fps", *(f"{geometric_mean(row):.1f}" for row in table)] for fps, table in tables)
        print_table(["Rate", "Columns a second", "Keys kept, %", "Mean, mm", "99%, mm", "Speed"], lines)


if __name__ == "__main__":
    main()
