"""Make Editable with default settings: key columns, distance from the capture, and time beside Decimate.

python tools/dev.py run benchmarks/editable.py [TAKE.bvh ...] [--handles SMOOTH] [--plot FILE]
"""

import argparse
from collections import defaultdict
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from common import add_takes_argument, decimate, geometric_mean, load, print_table, registered_with, timed

from support import scenes, takes

MARGIN = 0.003


def measure(path: Path, fps: int, handles: str) -> list[float]:
    operators: Any = bpy.ops
    load(path, fps)
    peer_seconds, rig = decimate(MARGIN), load(path, fps)
    curves = scenes.curves_of(rig)
    frames = takes.frames_of(curves)
    source = scenes.rig_points(rig, frames)[:, :, :2]
    seconds = timed(lambda: operators.keyspline.make_editable(handles=handles))
    millimetres = 1000 * scenes.distances(scenes.rig_points(rig, frames)[:, :, :2], source)
    moving = [curve for curve in curves if len(curve.keyframe_points) > 1]
    limbs = defaultdict(set)
    for curve in moving:
        limbs[limb_of(rig.data.bones[curve.data_path.split('"')[1]])].update(scenes.key_frames(curve))
    poses = {point.co[0] for curve in moving for point in curve.keyframe_points if point.type != "BREAKDOWN"}
    counts = len(poses), np.mean(list(map(len, limbs.values()))), scenes.count_keys(moving) / len(moving)
    rates = [float(count) * bpy.context.scene.render.fps / len(frames) for count in counts]
    return [*rates, millimetres.mean(), np.percentile(millimetres, 99), peer_seconds / seconds]


def limb_of(bone: Any) -> str:
    """A limb starts wherever the bones fork into chains of three or more."""
    chains = (
        [child for child in bone.parent.children if len(child.children_recursive) > 1] if bone.parent else []
    )
    return bone.name if not bone.parent or (len(chains) > 1 and bone in chains) else limb_of(bone.parent)


def plot(path: Path, bones: list[str], picture: Path) -> None:
    """Some bones' Euler angles at 30 fps, before and after. Grey lines mark the main poses."""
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
                for point in curve.keyframe_points if name != "Capture" else ():
                    if point.type != "BREAKDOWN":
                        axes.axvline(point.co[0], color="0.85", zorder=0)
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
    parser.add_argument("--handles", choices=["AUTO", "SMOOTH"], default="AUTO")
    parser.add_argument("--plot", type=Path, help="draw the first take instead")
    parser.add_argument("--bones", nargs="+", default=["LeftUpLeg", "LeftLeg", "LeftArm"])
    options = parser.parse_args()
    with registered_with(options.takes) as paths:
        if options.plot:
            plot(paths[0], options.bones, options.plot)
            return
        tables = (
            (fps, np.transpose([measure(path, fps, options.handles) for path in paths])) for fps in (120, 30)
        )
        lines = ([f"{fps} fps", *(f"{geometric_mean(row):.1f}" for row in table)] for fps, table in tables)
        print_table(["Rate", "Main poses", "Columns", "Keys", "Mean, mm", "99%, mm", "Speed"], lines)


if __name__ == "__main__":
    main()
