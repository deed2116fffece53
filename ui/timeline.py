"""Draw the last result's error, repairs and contacts along the bottom of the Dope Sheet and the Timeline."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import bpy
import numpy as np
from bpy.types import Context

from ..animation.run.review import Timeline
from ..core.base.report import Contact, Repair
from ..operators import results, wording
from ..operators.stored import stored_in
from . import painting

# In pixels at a scale of one. The lowest lane is above the markers and the scroll bar.
BOTTOM, LANE, TEXT_SIZE, TEXT_MARGIN = 46, 16, 10, 32
# Where that leaves no room, as in the default Timeline, they share what its scroll bar and ruler leave.
SCROLL_BAR, RULER = 10, 24
COLORS = {"HELD": (0.25, 0.75, 0.35, 0.6), "LOOSE": (0.95, 0.75, 0.15, 0.7), "SKID": (0.95, 0.3, 0.2, 0.7)}
COLORS["REPAIR"] = (0.7, 0.45, 1.0, 0.7)
# In pixels at a scale of one. An editor that is not this many times as high has no room for it.
HEIGHT, ROOM = 44, 3


@dataclass(frozen=True)
class Lane:
    name: str
    bars: list[tuple[float, float, str]]  # from and to in pixels, and a key of COLORS


def lanes_of(
    spans: Sequence[Contact | Repair], to_pixel: Callable[[float], float], width: float
) -> list[Lane]:
    """One for each foot and one for all repairs, with the bars that are in view."""
    several_rigs = len({span.place.owner for span in spans}) > 1
    lanes: dict[str, Lane] = {}
    for span in spans:
        if isinstance(span, Repair):
            name, kind, margin = "Repairs", "REPAIR", 0.5
        else:
            name, margin = f"{span.place.owner}: " * several_rigs + span.place.bone, 0
            kind = "SKID" if span.is_skid else "HELD" if span.is_held else "LOOSE"
        lane = lanes.setdefault(name, Lane(name, []))
        left, right = to_pixel(span.start - margin), to_pixel(span.end + margin)
        if right >= 0 and left <= width:
            lane.bars.append((max(left, 0), min(right, width), kind))
    return list(lanes.values())


def _spans(context: Context) -> list[Contact | Repair]:
    result = results.latest(context.scene) if stored_in(context.scene).show_contacts else None
    return [*result.report.repairs, *result.report.contacts] if result else []


def draw_contacts() -> None:
    context = bpy.context
    region, spans = context.region, _spans(context)
    if not spans or context.area.ui_type == "DRIVERS":
        return
    first, last = (region.view2d.region_to_view(x, 0)[0] for x in (0, region.width))
    lanes = lanes_of(spans, lambda frame: (frame - first) * region.width / (last - first), region.width)
    scale = painting.ui_scale()
    room = region.height / scale - RULER
    bottom = max(min(BOTTOM, room - LANE * len(lanes)), SCROLL_BAR)
    pitch = min(LANE, (room - bottom) / len(lanes))
    for number, lane in enumerate(reversed(lanes)):
        low, high = ((bottom + (number + share) * pitch) * scale for share in (0, 0.75))
        for kind, color in COLORS.items():
            bars = [(left, low, right, high) for left, right, found in lane.bars if found == kind]
            painting.boxes(bars, color)
        if pitch > TEXT_SIZE:
            painting.text(lane.name, TEXT_MARGIN * scale, low + 2 * scale, TEXT_SIZE, painting.text_color())


def height_taken(context: Context) -> float:
    """From the bottom of the editor, in pixels at a scale of one."""
    return BOTTOM + LANE * len(lanes_of(_spans(context), float, 0))


def columns_of(timeline: Timeline, view: list[float], pixels: int) -> tuple[np.ndarray, np.ndarray]:
    """For each column of pixels, the largest error and whether a frame there is at fault."""
    frames, per_pixel = timeline.frames, (view[1] - view[0]) / pixels
    middles = view[0] + (np.arange(pixels) + 0.5) * per_pixel
    nearest = ((frames[1:] + frames[:-1]) / 2).searchsorted(middles)
    inside = (middles >= frames[0] - 0.5) & (middles <= frames[-1] + 0.5)
    sizes, at_fault = timeline.sizes[nearest] * inside, timeline.at_fault[nearest] & inside
    # Where frames share a pixel, a spike must still show.
    shown = slice(*frames.searchsorted(view))
    column = ((frames[shown] - view[0]) / per_pixel).astype(np.intp).clip(0, pixels - 1)
    np.maximum.at(sizes, column, timeline.sizes[shown])
    at_fault[column[timeline.at_fault[shown]]] = True
    return sizes, at_fault


def draw_error() -> None:
    context = bpy.context
    region, result, scale = context.region, results.latest(context.scene), painting.ui_scale()
    timeline = result.review.timeline if result and stored_in(context.scene).show_error else None
    if not timeline or context.area.ui_type == "DRIVERS" or region.height < ROOM * HEIGHT * scale:
        return
    error, view = timeline.error, [region.view2d.region_to_view(x, 0)[0] for x in (0, region.width)]
    highest = max(float(timeline.sizes.max()), error.bound or 0)
    if not highest:
        return
    sizes, at_fault = columns_of(timeline, view, region.width)
    bottom, x = height_taken(context) * scale, np.arange(region.width)
    top = bottom + HEIGHT * scale
    # Without a bound, one glitch would flatten all else on a linear scale.
    heights = (sizes / highest) ** (1 if error.bound else 0.5) * HEIGHT * scale
    bars = np.c_[x, np.full(len(x), bottom), x + 1, bottom + heights]
    painting.boxes([0, bottom, region.width, top + 16 * scale], (0, 0, 0, 0.35))
    painting.boxes(bars[~at_fault], (*painting.ORIGINAL, 0.45))
    painting.boxes(bars[at_fault], (*painting.FAULT, 0.9))
    painting.boxes([0, top, region.width, top + 1], (*painting.text_color(), 0.3))
    size = wording.size(context.scene, error.quantity, highest)
    label = f"Error over time, up to {size}{' allowed' * (highest == error.bound)}; the worst frames are red"
    painting.text(
        label, painting.free_width() - 24 * scale, top + 4 * scale, TEXT_SIZE, painting.text_color(), 1
    )
