"""Make Editable with default settings: key columns, distance from the capture, and time beside Decimate.

python tools/dev.py run benchmarks/editable.py [TAKE.bvh ...] [--plot FILE --bones NAME ...]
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


def plot(path: Path, bones: list[str], picture: Path) -> None:
    """Some bones' Euler angles at 30 fps, before and after."""
    from matplotlib.figure import Figure

    operators: Any = bpy.ops
    curves = scenes.curves_of(load(path, 30))
    frames, figure = (
        takes.frames_of(curves),
        Figure(figsize=(11, 1.6 * len(bones) + 0.6), layout="constrained"),
    )
    grid = figure.subplots(len(bones), 2, sharex=True, sharey="row", squeeze=False)
    for column, name in zip(grid.T, ("Capture", "Make Editable"), strict=True):
        column[0].set_title(f"{name}: {scenes.count_keys(curves):,} keys")
        column[-1].set_xlabel("frame")
        for axes, bone in zip(column, bones, strict=True):
            for curve in (
                curve for curve in curves if curve.data_path.endswith(f'["{bone}"].rotation_euler')
            ):
                between, keys = np.linspace(frames[0], frames[-1], 1000), scenes.key_frames(curve)
                colour = ("tab:red", "tab:green", "tab:blue")[curve.array_index]
                axes.plot(between, np.degrees(scenes.sample(curve, between)), color=colour, linewidth=1.2)
                axes.plot(keys, np.degrees(scenes.sample(curve, keys)), "k.", markersize=4)
        if name == "Capture":
            timed(operators.keyspline.make_editable)
    for axes, bone in zip(grid[:, 0], bones, strict=True):
        axes.set_ylabel(f"{bone}, °")
    figure.savefig(picture, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_takes_argument(parser)
    parser.add_argument("--plot", type=Path, help="draw the first take instead")
    parser.add_argument("--bones", nargs="+", default=["LeftUpLeg", "LeftLeg", "LeftArm"])
    options = parser.parse_args()
    with registered_with(options.takes) as paths:
        if options.plot:
            plot(paths[0], options.bones, options.plot)
            return
        tables = ((fps, np.transpose([measure(path, fps) for path in paths])) for fps in (120, 30))
        lines = ([f"{fps} fps", *(f"{geometric_mean(row):.1f}" for row in table)] for fps, table in tables)
        print_table(["Rate", "Columns a second", "Keys kept, %", "Mean, mm", "99%, mm", "Speed"], lines)


if __name__ == "__main__":
    main()
