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

SUFFIXES = (".bvh", ".fbx", ".glb", ".gltf")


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
            found = [sorted(each.rglob("*")) if each.is_dir() else [each] for each in inputs or [walk]]
            yield [path for own in found for path in own if path.suffix.lower() in SUFFIXES]
    finally:
        keyspline.unregister()


def load(path: Path) -> Any:
    """The take's armature, alone in a new file, with its active clip only."""
    bpy.ops.wm.read_homefile(use_empty=True)
    with contextlib.redirect_stdout(io.StringIO()):
        rig = takes.load(path)
    for action in set(bpy.data.actions) - {rig.animation_data.action}:
        bpy.data.actions.remove(action)
    return rig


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
