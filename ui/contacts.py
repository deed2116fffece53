"""Draw the last result's contacts along the bottom of the Dope Sheet and the Graph Editor."""

from collections.abc import Callable
from dataclasses import dataclass

import bpy
from bpy.types import Context

from ..core.report import Footfall
from ..operators import results
from ..operators.stored import stored_in
from . import painting

# In pixels at a scale of one. The lowest lane is above the markers and the scroll bar.
BOTTOM, LANE, BAR, TEXT_SIZE, TEXT_MARGIN = 46, 16, 12, 10, 32
COLORS = {"HELD": (0.25, 0.75, 0.35, 0.6), "LOOSE": (0.95, 0.75, 0.15, 0.7), "SKID": (0.95, 0.3, 0.2, 0.7)}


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
    scale = painting.ui_scale()
    for number, lane in enumerate(reversed(lanes)):
        low, high = ((BOTTOM + number * LANE + height) * scale for height in (0, BAR))
        for kind, color in COLORS.items():
            painting.boxes(
                [(left, low, right, high) for left, right, found in lane.bars if found == kind], color
            )
        painting.text(lane.name, TEXT_MARGIN * scale, low + 2 * scale, TEXT_SIZE, painting.text_color())


def height_taken(context: Context) -> float:
    """From the bottom of the editor, in pixels at a scale of one."""
    result = results.latest(context.scene)
    footfalls = result.report.footfalls if result and stored_in(context.scene).show_contacts else []
    return BOTTOM + LANE * len({footfall.place for footfall in footfalls})
