"""Take a capture the whole way: repair it, stand it on the floor, lock its feet and make it editable.

With no file, the take is a generated walk with the faults of video. output/ gets the .blend, and a picture
and an animation of before and after.
"""

import contextlib
import io
import sys
from pathlib import Path
from typing import Any, NamedTuple

import bpy
import numpy as np
from blender_check.walk import video_bvh
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from PIL import Image

from keyspline.animation.curves.users import active_channels
from keyspline.batch.cli import build_parser, main, options_from
from keyspline.batch.options import Options
from keyspline.core.base.report import Notes
from keyspline.core.base.settings import Settings
from keyspline.formats.clips import Request
from keyspline.formats.scene.loading import load

OUTPUT = Path(__file__).resolve().parent.parent / "output"
MOST_FRAMES, CURVES_SHOWN, POSES_SHOWN = 150, 3, 12
COLORS = ("#c0504d", "#2a7ab9")


class Played(NamedTuple):
    frames: np.ndarray
    bones: np.ndarray  # (frames, bones, 2 ends, 3)
    curves: dict[tuple[str, int], tuple[np.ndarray, np.ndarray]]  # the values on the frames, and the keys


def demo(arguments: list[str]) -> int:
    """Arguments after the file are options of `keyspline make-editable`."""
    OUTPUT.mkdir(exist_ok=True)
    if arguments and not arguments[0].startswith("-"):
        take, arguments = Path(arguments[0]), arguments[1:]
    else:
        take, arguments = OUTPUT / "walk.bvh", ["--floor", "--lock-feet", *arguments]
        take.write_text(video_bvh(), encoding="utf-8")
    blend = OUTPUT / f"{take.stem}-editable.blend"
    arguments = ["make-editable", str(take), "-o", str(blend), "--overwrite", *arguments]
    if status := main(arguments):
        return status
    print(f"Saved {blend}")
    options = options_from(build_parser("keyspline").parse_args(arguments))
    before, after = play(take, options), play(blend, options)
    if before and after:
        draw(before, after, blend)
    return 0


def play(path: Path, options: Options) -> Played | None:
    """The first seconds of the file's first animated armature."""
    request = Request(
        Settings(),
        allow_outside=options.allow_outside_files,
        bvh_scale=options.scale,
        bvh_encoding=options.encoding,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        load(path.resolve(), request, False, Notes())
    scene = bpy.context.scene
    rig: Any = next((obj for obj in scene.objects if obj.pose and active_channels(obj)), None)
    if not rig or not (channels := active_channels(rig)):
        return None
    frames, bones = np.arange(scene.frame_start, scene.frame_end + 1)[:MOST_FRAMES], []
    for frame in frames.tolist():
        scene.frame_set(frame)
        bones.append([[rig.matrix_world @ end for end in (bone.head, bone.tail)] for bone in rig.pose.bones])
    curves = {
        (curve.data_path, curve.array_index): (
            np.array([curve.evaluate(frame) for frame in frames.tolist()]),
            np.array([key.co[:] for key in curve.keyframe_points]),
        )
        for curve in channels.curves()
    }
    return Played(frames, np.array(bones), curves)


def draw(before: Played, after: Played, blend: Path) -> None:
    """Each take from the side, beside the rotations that move most."""
    figure = Figure((9, 4.2), dpi=90, layout="constrained")
    forward = int(np.ptp(after.bones[..., :2].mean(axis=(1, 2)), axis=0).argmax())
    rotations = [name for name in after.curves if "rotation" in name[0] and name in before.curves]
    shown = sorted(rotations, key=lambda name: -after.curves[name][0].std())[: 2 * CURVES_SHOWN : 2]
    everywhere = np.concatenate([before.bones, after.bones])[..., [forward, 2]].reshape(-1, 2)
    movers = []
    for take, (side, graph), title, color in zip(
        (before, after), figure.subplots(2, 2, sharey="col"), ("Before", "After"), COLORS, strict=True
    ):
        poses = take.bones[..., [forward, 2]]
        for pose in poses[:: max(1, len(poses) // POSES_SHOWN)]:
            side.add_collection(LineCollection(pose, colors=color, alpha=0.25, linewidths=1))
        side.axhline(0, color="0.3", linewidth=1)
        side.update_datalim(everywhere)
        side.set(
            aspect="equal", title=f"{title}: {sum(len(keys) for _, keys in take.curves.values()):,} keys"
        )
        side.autoscale()
        side.axis("off")
        side.xaxis.set_inverted(after.bones[-1, ..., forward].mean() < after.bones[0, ..., forward].mean())
        for values, keys in (take.curves[name] for name in shown):
            (line,) = graph.plot(take.frames, values, linewidth=1)
            graph.plot(*keys.T, ".", color=line.get_color(), markersize=5 if take is after else 2)
        graph.set(xlim=take.frames[[0, -1]], xticks=[], yticks=[])
        movers.append((side.add_collection(LineCollection(poses[0], colors=color, linewidths=2)), poses))
    figure.savefig(blend.with_suffix(".png"))
    animate(figure, movers, blend.with_suffix(".gif"))
    print(*(f"Saved {blend.with_suffix(suffix)}" for suffix in (".png", ".gif")), sep="\n")


def animate(figure: Figure, movers: list[tuple[Any, np.ndarray]], path: Path) -> None:
    """Only the bones are drawn again, and one palette serves all pictures, which keeps the file small."""
    canvas, pictures = FigureCanvasAgg(figure), []
    for lines, _ in movers:
        lines.set_animated(True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for frame in range(0, min(len(poses) for _, poses in movers), 2):
        canvas.restore_region(background)
        for lines, poses in movers:
            lines.set_segments(poses[frame])
            lines.axes.draw_artist(lines)
        pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    palette = pictures[0].quantize(32, Image.Quantize.FASTOCTREE)
    first, *others = (picture.quantize(palette=palette, dither=Image.Dither.NONE) for picture in pictures)
    first.save(path, save_all=True, append_images=others, duration=67, loop=0)


if __name__ == "__main__":
    sys.exit(demo(sys.argv[1:]))
