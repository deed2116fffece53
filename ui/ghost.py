"""Draw the original curves, and their tolerance bands, behind the result in the Graph Editor."""

from typing import Any

import bpy
import gpu
import numpy as np
from bpy.app import handlers
from bpy.types import Context
from gpu_extras.batch import batch_for_shader

from . import placement

# Empirical opacities, for an unselected and a selected curve. Blender dims unselected curves too.
LINE_ALPHA, BAND_ALPHA = (0.16, 0.55), (0.06, 0.14)
LINE_WIDTH = 1.5

_draw_handle: Any = None


def draw() -> None:
    context = bpy.context
    region = context.region
    view = [region.view2d.region_to_view(x, 0)[0] for x in (0, region.width)]
    lines, fills = gpu.shader.from_builtin("POLYLINE_UNIFORM_COLOR"), gpu.shader.from_builtin("UNIFORM_COLOR")
    line_color = ghost_color(context)
    gpu.state.blend_set("ALPHA")
    for ghost in placement.placed_ghosts(context):
        trace = ghost.trace
        shown = samples_to_draw(trace.times, trace.values, view, region.width)
        if len(shown) < 2:
            continue
        points = np.stack([trace.times[shown], trace.values[shown], np.zeros(len(shown))], axis=1)
        if trace.band is not None:
            half_width = trace.band[shown, None] * [0, 1, 0]
            edges = np.stack([points - half_width, points + half_width], axis=1).reshape(-1, 3)
            _paint(fills, "TRI_STRIP", edges, (*ghost.color, BAND_ALPHA[ghost.selected]))
        lines.bind()
        lines.uniform_float("viewportSize", (region.width, region.height))
        lines.uniform_float("lineWidth", LINE_WIDTH * context.preferences.system.ui_scale)
        _paint(lines, "LINE_STRIP", points, (*line_color, LINE_ALPHA[ghost.selected]))
    gpu.state.blend_set("NONE")


def ghost_color(context: Context) -> tuple[float, ...]:
    """The theme's text colour, which stands out from the background and is no curve's colour."""
    return context.preferences.themes[0].graph_editor.space.text_hi[:3]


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


def _paint(shader: Any, kind: str, points: np.ndarray, color: tuple[float, ...]) -> None:
    shader.bind()
    shader.uniform_float("color", color)
    content: Any = {"pos": points.astype(np.float32)}
    batch_for_shader(shader, kind, content).draw(shader)


@handlers.persistent
def _before_load(*_: object) -> None:
    placement.forget()


def register() -> None:
    global _draw_handle
    _draw_handle = bpy.types.SpaceGraphEditor.draw_handler_add(draw, (), "WINDOW", "PRE_VIEW")
    handlers.load_pre.append(_before_load)


def unregister() -> None:
    handlers.load_pre.remove(_before_load)
    bpy.types.SpaceGraphEditor.draw_handler_remove(_draw_handle, "WINDOW")
    placement.forget()
