"""Draw the last result's error over time along the bottom of the Dope Sheet and the Graph Editor."""

import bpy
import numpy as np

from ..animation.review import Timeline
from ..operators import results, wording
from ..operators.stored import stored_in
from . import contacts, painting

# In pixels at a scale of one. An editor that is not this many times as high has no room for it.
HEIGHT, TEXT_SIZE, ROOM = 44, 10, 3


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


def draw() -> None:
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
    bottom, x = contacts.height_taken(context) * scale, np.arange(region.width)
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
