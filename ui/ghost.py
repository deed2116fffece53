"""Draw the original curves, and their tolerance bands, behind the result in the Graph Editor."""

import bpy
import numpy as np

from . import painting, placement

# Empirical opacities, for an unselected and a selected curve. Blender dims unselected curves too.
LINE_ALPHA, BAND_ALPHA = (0.16, 0.55), (0.06, 0.14)
LINE_WIDTH = 1.5


def draw() -> None:
    context = bpy.context
    region = context.region
    view = [region.view2d.region_to_view(x, 0)[0] for x in (0, region.width)]
    for ghost in placement.placed_ghosts(context):
        trace = ghost.trace
        shown = samples_to_draw(trace.times, trace.values, view, region.width)
        if len(shown) < 2:
            continue
        points = np.stack([trace.times[shown], trace.values[shown], np.zeros(len(shown))], axis=1)
        if trace.band is not None:
            half_width = trace.band[shown, None] * [0, 1, 0]
            edges = np.stack([points - half_width, points + half_width], axis=1).reshape(-1, 3)
            painting.fill("TRI_STRIP", edges, (*ghost.color, BAND_ALPHA[ghost.selected]))
        painting.lines("LINE_STRIP", points, (*painting.text_color(), LINE_ALPHA[ghost.selected]), LINE_WIDTH)


def samples_to_draw(times: np.ndarray, values: np.ndarray, view: list[float], pixels: int) -> np.ndarray:
    """Indices of the samples in view. Where many share a pixel, only the extremes, so that spikes show."""
    first, last = np.clip(np.searchsorted(times, view) + np.array([-1, 1]), 0, len(times))
    per_pixel = (last - first) // max(pixels, 1)
    if per_pixel < 3:
        return np.arange(first, last)
    starts = np.arange(first, last - per_pixel + 1, per_pixel)
    end = starts[-1] + per_pixel
    columns = values[first:end].reshape(-1, per_pixel)
    extremes = starts + columns.argmin(axis=1), starts + columns.argmax(axis=1)
    return np.unique(np.concatenate([[first], *extremes, np.arange(end - 1, last)]))
