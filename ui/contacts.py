"""Draw the last result's contacts along the bottom of the Dope Sheet and the Graph Editor."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import blf
import bpy
import gpu
from gpu_extras.batch import batch_for_shader

from ..core.report import Footfall
from ..operators import results
from ..operators.stored import stored_in
from .ghost import ghost_color

# In pixels at a scale of one. The lowest lane is above the markers and the scroll bar.
BOTTOM, LANE, BAR, TEXT_SIZE, TEXT_MARGIN = 46, 16, 12, 10, 32
COLORS = {"HELD": (0.25, 0.75, 0.35, 0.6), "LOOSE": (0.95, 0.75, 0.15, 0.7), "SKID": (0.95, 0.3, 0.2, 0.7)}
EDITORS: tuple[Any, ...] = (bpy.types.SpaceDopeSheetEditor, bpy.types.SpaceGraphEditor)

_draw_handles: list[Any] = []


@dataclass(frozen=True)
class Lane:
    name: str
    bars: list[tuple[float, float, str]]  # from and to in pixels, and a key of COLORS


def lanes_of(footfalls: list[Footfall], to_pixel: Callable[[float], float], width: float) -> list[Lane]:
    """One for each foot, with the bars that are in view."""
    several_rigs = len({footfall.place.owner for footfall in footfalls}) > 1
    lanes: dict[object, Lane] = {}
    for footfall in footfalls:
        place, left, right = footfall.place, to_pixel(footfall.start), to_pixel(footfall.end)
        lane = lanes.setdefault(place, Lane(f"{place.owner}: " * several_rigs + place.bone, []))
        if right >= 0 and left <= width:
            kind = "SKID" if footfall.is_skid else "HELD" if footfall.is_held else "LOOSE"
            lane.bars.append((max(left, 0), min(right, width), kind))
    return list(lanes.values())


def draw() -> None:
    context = bpy.context
    region, result = context.region, results.latest(context.scene)
    if not result or not stored_in(context.scene).show_contacts or context.area.ui_type == "DRIVERS":
        return
    first, last = (region.view2d.region_to_view(x, 0)[0] for x in (0, region.width))
    lanes = lanes_of(
        result.report.footfalls, lambda frame: (frame - first) * region.width / (last - first), region.width
    )
    scale, shader = context.preferences.system.ui_scale, gpu.shader.from_builtin("UNIFORM_COLOR")
    for number, lane in enumerate(reversed(lanes)):
        low, high = ((BOTTOM + number * LANE + height) * scale for height in (0, BAR))
        gpu.state.blend_set("ALPHA")
        for kind, color in COLORS.items():
            corners: Any = [
                corner
                for left, right, its_kind in lane.bars
                if its_kind == kind
                for corner in (
                    (left, low),
                    (right, low),
                    (right, high),
                    (left, low),
                    (right, high),
                    (left, high),
                )
            ]
            if corners:
                shader.bind()
                shader.uniform_float("color", color)
                batch_for_shader(shader, "TRIS", {"pos": corners}).draw(shader)
        blf.size(0, TEXT_SIZE * scale)
        red, green, blue = ghost_color(context)
        blf.color(0, red, green, blue, 1)
        blf.position(0, TEXT_MARGIN * scale, low + 2 * scale, 0)
        blf.draw(0, lane.name)
    gpu.state.blend_set("NONE")


def register() -> None:
    _draw_handles[:] = [editor.draw_handler_add(draw, (), "WINDOW", "POST_PIXEL") for editor in EDITORS]


def unregister() -> None:
    for editor, handle in zip(EDITORS, _draw_handles, strict=True):
        editor.draw_handler_remove(handle, "WINDOW")
    _draw_handles.clear()
