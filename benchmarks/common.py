"""What the benchmarks on Blender share. Scenes are built and read with the tests' own helpers."""

import argparse
import contextlib
import io
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from blender_check.walk import walk_bvh

import keyspline
from support import scenes, takes

SUFFIXES = (".bvh", ".fbx", ".glb", ".gltf", ".blend")


def add_takes_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "takes", nargs="*", type=Path, help="files or folders; a generated walk if there are none"
    )


@contextlib.contextmanager
def registered_with(inputs: list[Path]) -> Iterator[list[Path]]:
    """Enable the add-on, and give the takes to measure."""
    keyspline.register()
    try:
        with tempfile.TemporaryDirectory() as folder:
            walk = Path(folder) / "walk.bvh"
            walk.write_text(walk_bvh(), encoding="utf-8")
            # The first run imports SciPy, which is no part of any timing.
            load(walk)
            simplify()
            found = [sorted(given.rglob("*")) if given.is_dir() else [given] for given in inputs or [walk]]
            yield [path for paths in found for path in paths if path.suffix.lower() in SUFFIXES]
    finally:
        keyspline.unregister()


def load(path: Path, fps: int = 0) -> Any:
    """The take's armature, alone in a new file, with its active clip only.

    With `fps`, a BVH take loses its first frame, which is often a T-pose, and is thinned to that rate.
    """
    bpy.ops.wm.read_homefile(use_empty=True)
    with contextlib.redirect_stdout(io.StringIO()):
        rig = takes.load(path)
    for action in set(bpy.data.actions) - {rig.animation_data.action}:
        bpy.data.actions.remove(action)
    if fps and path.suffix == ".bvh":
        takes.thin(rig, path, fps)
    return rig


def decimate(margin: float) -> float:
    """Blender's own reducer, on all curves. Gives its seconds."""
    context: Any = bpy.context
    window = context.window_manager.windows[0]
    area = window.screen.areas[0]
    area.type = "GRAPH_EDITOR"
    area.spaces.active.dopesheet.show_only_selected, area.spaces.active.dopesheet.show_hidden = False, True
    region = next(region for region in area.regions if region.type == "WINDOW")
    with context.temp_override(window=window, area=area, region=region):
        bpy.ops.graph.select_all(action="SELECT")
        return timed(lambda: bpy.ops.graph.decimate(mode="ERROR", remove_error_margin=margin))


def timed(function: Callable[[], object]) -> float:
    start = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()):
        function()
    return time.perf_counter() - start


def simplify(**properties: Any) -> float:
    """Gives the seconds that the whole operator took."""
    operators: Any = bpy.ops
    return timed(lambda: operators.keyspline.simplify(scope="SELECTED_OBJECTS", **properties))


def count_keys(rig: Any) -> int:
    return scenes.count_keys(scenes.curves_of(rig))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def print_table(header: list[str], rows: Iterable[Iterable[object]]) -> None:
    print()
    for row in chain([header, ["---"] * len(header)], rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)
