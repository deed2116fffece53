"""What Clean Capture does to real takes, as Blender plays them: how far it moves joints, and any new pop.

python tools/dev.py run benchmarks/cleaning.py [BVH_OR_FOLDER ...]
"""

import argparse
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from common import add_takes_argument, load, print_table, registered_with
from scipy.ndimage import maximum_filter1d

from support import scenes, takes
from support.running import report_of


def measure(path: Path) -> list[str]:
    rig = load(path)
    scene: Any = bpy.context.scene
    scene.render.fps = round(1 / float(path.read_text().split("Frame Time:")[1].split()[0]))
    frames = takes.frames_of(scenes.curves_of(rig))
    before = scenes.played_points(rig, frames)
    repairs = len(report_of("clean").repairs)
    after = scenes.played_points(rig, frames)
    was, now = (np.linalg.norm(np.diff(points, 2, axis=0), axis=-1) for points in (before, after))
    moved, pop = scenes.distances(before, after).max(), (now - maximum_filter1d(was, 5, axis=0)).max()
    return [
        path.stem,
        str(repairs),
        f"{1000 * moved:.0f} mm",
        f"{now.mean() / was.mean():.2f}",
        f"{1000 * pop:.0f} mm",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_takes_argument(parser)
    with registered_with(parser.parse_args().takes) as paths:
        header = ["Take", "Repairs", "Furthest move", "Acceleration left", "Largest rise"]
        print_table(header, [measure(path) for path in paths if path.suffix == ".bvh"])


if __name__ == "__main__":
    main()
