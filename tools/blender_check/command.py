"""Check the file that `blender --command keyspline` wrote."""

import bpy
import numpy as np

from .take import curves, expect, keys, moved_from
from .walk import FRAMES

# What a figure of this height gets with no settings, rounded up.
USUAL_DISTANCE = 0.0035


def main(folder: str) -> None:
    bpy.ops.wm.open_mainfile(filepath=f"{folder}/command.blend")
    dense, moved = FRAMES * len(curves()), moved_from(np.load(f"{folder}/joints.npy"))
    expect(len(keys()) < dense / 3, f"the command left {len(keys())} of {dense} keys")
    expect(moved <= USUAL_DISTANCE, f"no joint moved more than {moved * 1000:.2f} mm")
