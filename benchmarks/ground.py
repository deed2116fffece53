"""Give takes faults that are known, run Clean Capture, and compare with the takes as they were.

The takes need toe bones and a level floor. They are thinned to 30 fps, and measured as Blender plays them.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from common import add_takes_argument, load, print_table, registered_with, timed
from mathutils import Matrix
from scipy.ndimage import binary_opening, find_objects, label
from scipy.spatial.transform import Rotation

from support import scenes, takes

FPS = 30
# In metres a second: a toe that is slower in the sound take is planted.
PLANTED_SPEED = 0.1
TILT = np.radians(6)


class Trial:
    def __init__(self, path: Path) -> None:
        self.rig = load(path, FPS)
        self.frames = takes.frames_of(scenes.curves_of(self.rig))
        self.truth, bones = self.joints(), list(self.rig.pose.bones)
        names = [bone.name.lower() for bone in bones]
        self.feet = [any(word in name for word in ("foot", "ankle", "toe")) for name in names]
        self.toes = [
            at
            for at, bone in enumerate(bones)
            if "toe" in names[at] and "toe" not in bone.parent.name.lower()
        ]
        self.knees = [bones.index(bones[toe].parent.parent) for toe in self.toes]
        speeds = np.linalg.norm(np.gradient(self.truth[:, self.toes, 0], axis=0), axis=-1) * FPS
        self.planted = binary_opening(speeds < PLANTED_SPEED, np.ones((3, 1)))

    def joints(self) -> np.ndarray:
        """Heads and tails (frames, bones, 2, 3)."""
        return scenes.rig_points(self.rig, self.frames)[:, :, :2]

    def set_path(self, path: np.ndarray) -> None:
        root = self.rig.pose.bones[0]
        rest = np.array(self.rig.matrix_world @ root.bone.matrix_local)
        scenes.key(root, "location", self.frames, np.linalg.solve(rest[:3, :3], (path - rest[:3, 3]).T))

    def clean(self, **settings: bool) -> np.ndarray:
        operators: Any = bpy.ops
        start = time.process_time()
        timed(lambda: operators.keyspline.clean(jitter=0, spikes=False, lock_feet=True, **settings))
        self.seconds = time.process_time() - start
        return self.joints()

    def slide(self, joints: np.ndarray) -> float:
        paths = [
            joints[span][:, toe, 0]
            for toe, planted in zip(self.toes, self.planted.T, strict=True)
            for span in find_objects(label(planted)[0])
        ]
        return float(np.mean([scenes.distances(path, path[0]).max() for path in paths]))

    def jolt(self, joints: np.ndarray) -> float:
        return float(np.percentile(np.linalg.norm(np.diff(joints[:, self.knees, 0], 2, axis=0), axis=-1), 99))


def locking(path: Path, scale: float) -> list[float]:
    trial = Trial(path)
    trial.set_path(trial.truth[:, 0, 0] * [scale, scale, 1])
    before, after = trial.joints(), trial.clean()
    hips = 1000 * scenes.distances(before[:, 0, 0], after[:, 0, 0]).max()
    return [
        trial.slide(after) / trial.slide(trial.truth),
        trial.jolt(after) / trial.jolt(before),
        hips,
        trial.seconds,
    ]


def flooring(path: Path) -> list[float]:
    trial = Trial(path)
    seconds = trial.frames / FPS
    trial.set_path(trial.truth[:, 0, 0] + np.outer(0.15 + 0.06 * np.sin(1.3 * seconds), [0, 0, 1]))
    trial.rig.matrix_world = Matrix.Rotation(TILT, 4, (0.6, 0.8, 0)) @ trial.rig.matrix_world
    after = trial.clean(floor=True)
    lowest = after[:, trial.feet][..., 2].min(axis=(1, 2))[trial.planted.any(axis=1)]
    shapes = [(joints[:, :, 1] - joints[:, :1, 0]).reshape(-1, 3) for joints in (after, trial.truth)]
    up = Rotation.align_vectors(*shapes)[0].apply([0, 0, 1])
    height = np.std((after - trial.truth)[:, 0, 0, 2])
    return [1000 * np.percentile(np.abs(lowest), 90), np.degrees(np.arccos(min(up[2], 1))), 1000 * height]


def travelling(path: Path) -> list[float]:
    trial = Trial(path)
    trial.set_path(0 * trial.truth[:, 0, 0])
    after = trial.clean(floor=True, rebuild_travel=True)
    found, true = (joints[FPS:, 0, 0] - joints[:-FPS, 0, 0] for joints in (after, trial.truth))
    return [float(np.linalg.norm(found - true) / np.linalg.norm(true)), trial.seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_takes_argument(parser)
    with registered_with(parser.parse_args().takes) as paths:
        tables = {
            "Slide|Knees|Hips, mm|Seconds": lambda path: np.max(
                [locking(path, s) for s in (0.85, 1.15)], axis=0
            ),
            "Floor, mm|Lean, °|Height, mm|Travel|Seconds": lambda path: flooring(path) + travelling(path),
        }
        for header, measure in tables.items():
            rows = ([path.stem, *(f"{figure:.2f}" for figure in measure(path))] for path in paths)
            print_table(["Take", *header.split("|")], rows)


if __name__ == "__main__":
    main()
