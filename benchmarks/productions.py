"""Keys and time beside Decimate on what productions have: skin, control rigs, cameras and rigid bodies.

python tools/dev.py run benchmarks/productions.py [SKINNED.glb ...] [CONTROL_RIG.blend ...] [TAKE.bvh ...]

A BVH take is run bare, and with a generated mesh of 100,000 vertices.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from common import add_takes_argument, decimate, load, print_table, registered_with, simplify
from scipy.ndimage import gaussian_filter1d

from support import looks, scenes, takes

MARGIN, SKIN_DISTANCE = 0.001, 0.03
BODIES, VERTICES = 300, 100_000
# Builds a scene, and gives a function that plays it: positions (frames, ..., dimensions).
Scene = Callable[[], Callable[[], np.ndarray]]


def character(path: Path) -> Callable[[], np.ndarray]:
    rig = load(path)
    frames = takes.frames_of(scenes.curves_of(rig))
    skins = [obj for obj in bpy.data.objects if obj.find_armature() == rig]
    if skins:
        return lambda: looks.shown(lambda: np.concatenate(list(map(looks.vertices, skins))), frames)
    deforming = [bone.bone.use_deform for bone in rig.pose.bones]
    return lambda: scenes.rig_points(rig, frames, SKIN_DISTANCE)[:, deforming]


def hand_held_camera() -> Callable[[], np.ndarray]:
    bpy.ops.wm.read_homefile(use_empty=True)
    camera, frames = looks.add_camera(), np.arange(1.0, 1201)
    shake = 3 * gaussian_filter1d(np.random.default_rng(0).normal(size=(6, len(frames))), 2.5)
    drift = scenes.wobble(frames / 10, components=6, size=0.1)
    scenes.key(
        camera, "rotation_euler", frames, np.radians(0.1) * shake[:3] + drift[:3] + np.c_[[np.pi / 2, 0, 0]]
    )
    scenes.key(camera, "location", frames, 0.004 * shake[3:] + drift[3:])
    points = [
        (x * depth, depth, z * depth) for depth in (2.2, 1000) for x in (-0.25, 0.25) for z in (-0.1, 0.1)
    ]
    return lambda: looks.shown(lambda: looks.pixels(camera, points), frames)


def rigid_bodies() -> Callable[[], np.ndarray]:
    """Boxes that Blender drops on a floor, keyed on every frame."""
    bpy.ops.wm.read_homefile(use_empty=True)
    random, frames = np.random.default_rng(0), np.arange(1.0, 251)
    floor = scenes.add_mesh(size=100)
    floor.location.z = -50
    bpy.ops.rigidbody.object_add(type="PASSIVE")
    boxes = []
    for number in range(BODIES):
        boxes.append(scenes.add_mesh(size=0.5))
        boxes[-1].location = number % 8, number // 8 % 8, 1 + number // 64 + random.random() / 10
        boxes[-1].rotation_euler = random.uniform(-3, 3, 3)
        bpy.ops.rigidbody.object_add()
    poses = looks.shown(
        lambda: [(*box.matrix_world.translation, *box.matrix_world.to_euler()) for box in boxes], frames
    )
    bpy.ops.rigidbody.world_remove()
    bpy.data.objects.remove(floor)
    for box, pose in zip(boxes, poses.transpose(1, 2, 0), strict=True):
        scenes.key(box, "location", frames, pose[:3], interpolation="LINEAR")
        scenes.key(box, "rotation_euler", frames, np.unwrap(pose[3:]), interpolation="LINEAR")
    corners = np.c_[looks.vertices(scenes.add_mesh(size=0.5)), np.ones(8)].T
    scenes.select_only(*boxes)
    return lambda: (looks.shown(lambda: [box.matrix_world for box in boxes], frames) @ corners).swapaxes(2, 3)


def beside_decimate(name: str, scene: Scene, setting: str = "max_distance") -> list[str]:
    def count_keys() -> int:
        return scenes.count_keys(curve for action in bpy.data.actions for curve in scenes.curves_in(action))

    play = scene()
    source, dense = play(), count_keys()
    peer_seconds, peer_keys = decimate(MARGIN), count_keys()
    allowed = float(scenes.distances(play(), source).max())
    play = scene()
    seconds = simplify(skin_distance=SKIN_DISTANCE, **{setting: allowed})
    error = scenes.distances(play(), source).max() / allowed
    return [
        name,
        f"{dense:,}",
        f"{count_keys() / peer_keys:.2f}",
        f"{peer_seconds / seconds:.1f}x",
        f"{error:.2f}",
    ]


def cost_of_skin(path: Path) -> list[str]:
    def seconds(skinned: bool) -> float:
        rig: Any = load(path)
        if skinned:
            looks.add_skin(rig, VERTICES // len(rig.data.bones) + 1, 0.06 / rig.scale.x)
        bpy.context.view_layer.update()
        return simplify()

    bare, skinned = (min(seconds(skinned) for _ in range(3)) for skinned in (False, True))
    return [path.stem, f"{bare:.2f}", f"{skinned:.2f}", f"{skinned / bare:.1f}x"]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add_takes_argument(parser)
    with registered_with(parser.parse_args().takes) as paths:
        cases: list[tuple[Any, ...]] = [
            (path.stem, partial(character, path)) for path in paths if path.suffix != ".bvh"
        ]
        cases += [
            ("Hand-held camera", hand_held_camera, "max_pixels"),
            (f"{BODIES} rigid bodies", rigid_bodies),
        ]
        print_table(
            ["Scene", "Dense keys", "Keys", "Speed", "Error"], (beside_decimate(*case) for case in cases)
        )
        header = ["Take", "Seconds, bare", f"With {VERTICES:,} vertices", "Ratio"]
        print_table(header, (cost_of_skin(path) for path in paths if path.suffix == ".bvh"))


if __name__ == "__main__":
    main()
