"""Write what this version stores into samples/VERSION, from generated motion. Run it once for a release.

Run it with the oldest Blender first, whose files all the others open, and then with one that has slots:

    python tools/dev.py --bpy 4.2 run tests/release/make_samples.py
    python tools/dev.py --bpy 4.5 run tests/release/make_samples.py
"""

import os
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

import bpy
import numpy as np

import keyspline
from keyspline.batch.cli import main
from support import scenes
from support.game_files import HIERARCHY

TESTS = Path(__file__).resolve().parents[1]
# Relative paths, because records and reports repeat them.
RUNS = [
    "simplify dense.blend -o simplified.blend --max-distance 0.01 --report report-blend.json",
    "simplify take.bvh -o simplified.glb --report report-glb.json",
    "fit-bspline take.bvh -o fitted.glb --control-points 8",
    "interpolate take.bvh -o interpolated.glb --keep every-nth",
    "clean take.bvh -o cleaned.glb --jitter 2",
    "make-editable take.bvh -o editable.glb --detail 2 --report report-editable.json",
    "make-loop cycle.bvh -o loop.glb --report report-loop.json",
]
# Other values than the defaults, for the scene that is saved with the kept originals.
SIDEBAR = {
    "simplify": {"key_times": "LIMB", "max_pixels": 2.0, "interpolation": "LINEAR"},
    "make_editable": {"detail": 2.0, "key_times": "PROPERTY", "min_gap": 3, "lock_feet": True},
    "clean": {"jitter": 0.5, "spikes": False, "contacts": "RANGE"},
    "make_loop": {"min_length": 10, "max_length": 50, "in_place": True},
}


def save(name):
    # The default workspaces have file browsers, which remember the home folder.
    for space in (space for screen in bpy.data.screens for area in screen.areas for space in area.spaces):
        if space.type == "FILE_BROWSER" and space.params:
            space.params.directory = b"//"
    bpy.context.scene.render.filepath = "//"
    bpy.ops.wm.save_as_mainfile(filepath=os.path.abspath(name), compress=True, copy=True)


def add_rigs():
    bpy.ops.wm.read_homefile(use_empty=True)
    for name, mode in (("Simplified", "XYZ"), ("Switched", "QUATERNION")):
        rig = scenes.add_chain(2, name=name, mode=mode)
        scenes.animate_bones(rig, np.arange(1, 61))


def write_cycle(name):
    rows = np.sin(np.arange(70)[:, None] * np.pi / 10 + np.arange(12)) * np.repeat([0.1, 20], [3, 9])
    np.savetxt(
        name, rows, "%.4f", header=f"{HIERARCHY}MOTION\nFrames: 70\nFrame Time: 0.0333333", comments=""
    )


def write_samples():
    has_slots = bpy.app.version >= (4, 4)
    add_rigs()
    if not has_slots:
        sys.path.append(str(TESTS / "batch"))
        from batch_takes import write_bvh

        save("dense.blend")
        write_bvh("take.bvh", frames=30)
        write_cycle("cycle.bvh")
        for line in RUNS:
            assert main(line.split()) == 0
    bpy.ops.keyspline.simplify(scope="ALL_ACTIONS", max_distance=0.02, keep_original=True)
    bpy.ops.keyspline.toggle_original(scope="SELECTED_OBJECTS")
    for group, values in SIDEBAR.items():
        for name, value in values.items():
            setattr(getattr(bpy.context.scene.keyspline, group), name, value)
    save("kept-with-slots.blend" if has_slots else "kept.blend")


if __name__ == "__main__":
    version = tomllib.loads((TESTS.parent / "pyproject.toml").read_text())["project"]["version"]
    target = TESTS / "release" / "samples" / version
    keyspline.register()
    try:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            write_samples()
            os.chdir(TESTS)
            target.mkdir(exist_ok=True)
            for path in Path(folder).iterdir():
                assert not (target / path.name).exists(), "the samples of a release are never replaced"
                shutil.copy(path, target)
    finally:
        keyspline.unregister()
