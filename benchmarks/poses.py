"""The error of whole poses under a key budget, beside as many evenly spaced poses.

python tools/dev.py run benchmarks/poses.py [TAKE_OR_FOLDER ...]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from common import add_takes_argument, load, print_table, registered_with, simplify

from support import scenes, takes

SHARES = (0.05, 0.1, 0.2)


def keep_even_poses(rig: Any, frames: np.ndarray, count: int) -> None:
    """The first two frames stay, so that a T-pose does not decide the comparison."""
    kept = np.append(frames[0], np.rint(np.linspace(frames[1], frames[-1], count - 1)))
    for curve in scenes.curves_of(rig):
        values = scenes.sample(curve, kept)
        if "euler" in curve.data_path:
            values = np.interp(kept, frames, np.unwrap(scenes.sample(curve, frames)))
        curve.keyframe_points.clear()
        curve.keyframe_points.add(count)
        curve.keyframe_points.foreach_set("co", np.stack([kept, values], axis=1).astype(np.float32).ravel())
        curve.update()


def compare(path: Path) -> list[str]:
    rig = load(path)
    frames = takes.frames_of(scenes.curves_of(rig))
    points = scenes.rig_points(rig, frames)

    def errors(rig: Any) -> str:
        millimetres = 1000 * scenes.distances(scenes.rig_points(rig, frames), points)
        return f"{millimetres.max():.0f} / {millimetres.mean():.1f}"

    line = [path.stem]
    for share in SHARES:
        rig = load(path)
        simplify(key_times="POSE", target="RATIO", keep_ratio=share, hold_contacts=False, skin_distance=0.03)
        line.append(errors(rig))
        rig = load(path)
        keep_even_poses(rig, frames, int(share * len(frames)))
        line.append(errors(rig))
    return line


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_takes_argument(parser)
    with registered_with(parser.parse_args().takes) as paths:
        lines = [compare(path) for path in paths]
    print("Largest / mean distance of the rig's points, in millimetres")
    print_table(["Take", *(f"{share:.0%}{kind}" for share in SHARES for kind in ("", ", even"))], lines)


if __name__ == "__main__":
    main()
