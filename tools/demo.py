"""Make a noisy generated walk, or the file given, editable, and save a .blend and a plot in output/."""

import sys
from pathlib import Path

from blender_check.walk import walk_bvh

from keyspline.batch.cli import main

OUTPUT = Path(__file__).resolve().parent.parent / "output"
NOISE = 0.5  # degrees, as from a suit or from video


def demo(arguments: list[str]) -> int:
    """Arguments after the file are options of `keyspline make-editable`."""
    OUTPUT.mkdir(exist_ok=True)
    if arguments and not arguments[0].startswith("-"):
        take, arguments = Path(arguments[0]), arguments[1:]
    else:
        take = OUTPUT / "walk.bvh"
        take.write_text(walk_bvh(NOISE), encoding="utf-8")
    blend, plot = (OUTPUT / f"{take.stem}-editable{suffix}" for suffix in (".blend", ".png"))
    status = main(
        ["make-editable", str(take), "-o", str(blend), "--plot", str(plot), "--overwrite", *arguments]
    )
    if status == 0:
        print(*(f"Saved {path}" for path in (blend, plot) if path.exists()), sep="\n")
    return status


if __name__ == "__main__":
    sys.exit(demo(sys.argv[1:]))
