"""Make Editable with and without IK Feet, measured by what Blender plays, at 30 frames a second.

Errors are the joints' distances from the take after Clean Capture with the same settings. Slide is the
furthest that a toe gets from where it landed, while it stands still in that take. Knees is their largest
acceleration, as a share of that take's.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from common import add_takes_argument, count_keys, load, print_table, registered_with, timed

from keyspline.core.base.arrays import stretches
from support import scenes, takes

# A toe stands if it moves by less than this many metres on each of at least this many steps.
STILL, SHORTEST_STAND = 3e-4, 3


def result_of(path: Path, job: str, **settings: bool) -> tuple[dict[str, np.ndarray], Any, float]:
    """Each joint's path, the rig, and the seconds that the job took."""
    rig = load(path, 30)
    operators: Any = bpy.ops
    frames = takes.frames_of(scenes.curves_of(rig))
    seconds = timed(lambda: getattr(operators.keyspline, job)(**settings))
    joints = scenes.matrices(rig, frames)[:, :, :3, 3].swapaxes(0, 1)
    return dict(zip(rig.pose.bones.keys(), joints, strict=True)), rig, seconds


def rows_of(path: Path, lock: bool) -> Iterator[list[object]]:
    take, rig, _ = result_of(path, "clean", lock_feet=lock)
    bones = [bone for bone in rig.pose.bones if "toe" in bone.name.lower()]
    knees = {bone.name: bone.parent.parent.name for bone in bones if bone.parent not in bones}
    for ik_feet in (False, True):
        joints, rig, seconds = result_of(path, "make_editable", lock_feet=lock, ik_feet=ik_feet)
        errors = 1000 * np.linalg.norm([joints[name] - take[name] for name in take], axis=-1)
        slides = [
            1000 * np.linalg.norm(joints[toe][start : stop + 1] - joints[toe][start], axis=1).max()
            for toe in knees
            for start, stop in stretches(np.linalg.norm(np.diff(take[toe], axis=0), axis=1) < STILL)
            if stop - start >= SHORTEST_STAND
        ]
        new, old = (
            np.linalg.norm(np.diff([paths[knee] for knee in knees.values()], 2, axis=1), axis=2).max()
            for paths in (joints, take)
        )
        figures = errors.mean(), errors.max(), max(slides, default=0), new / old, seconds
        yield [
            path.stem,
            "on" if ik_feet else "off",
            count_keys(rig),
            *(f"{figure:.2f}" for figure in figures),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_takes_argument(parser)
    parser.add_argument("--no-lock", action="store_true", help="without Lock Feet")
    arguments = parser.parse_args()
    header = ["Take", "IK Feet", "Keys", "Mean mm", "Largest mm", "Slide mm", "Knees", "Seconds"]
    with registered_with(arguments.takes) as paths:
        print_table(header, (row for path in paths for row in rows_of(path, not arguments.no_lock)))


if __name__ == "__main__":
    main()
