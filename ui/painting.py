"""Lines, boxes and text for the overlays."""

from typing import Any

import blf
import bpy
import gpu
import numpy as np
from gpu_extras.batch import batch_for_shader
from numpy.typing import ArrayLike

Color = tuple[float, ...]
# The original and its errors have the same colours in every editor.
ORIGINAL, FAULT = (0.3, 0.8, 1.0), (1.0, 0.3, 0.2)


def ui_scale() -> float:
    return bpy.context.preferences.system.ui_scale


def fill(kind: str, points: ArrayLike, color: Color) -> None:
    _paint(gpu.shader.from_builtin("UNIFORM_COLOR"), kind, points, color)


def boxes(edges: ArrayLike, color: Color) -> None:
    """Each is (left, bottom, right, top)."""
    corners = np.reshape(edges, (-1, 4))[:, [0, 1, 2, 1, 2, 3, 0, 1, 2, 3, 0, 3]]
    fill("TRIS", corners.reshape(-1, 2), color)


def lines(kind: str, points: ArrayLike, color: Color, width: float) -> None:
    shader, region = gpu.shader.from_builtin("POLYLINE_UNIFORM_COLOR"), bpy.context.region
    shader.bind()
    shader.uniform_float("viewportSize", (region.width, region.height))
    shader.uniform_float("lineWidth", width * ui_scale())
    _paint(shader, kind, points, color)


def text(words: str, x: float, y: float, size: float, color: Color, align: float = 0.0) -> None:
    """`align` is 0 for text that starts at `x`, and 1 for text that ends there."""
    blf.size(0, size * ui_scale())
    blf.color(0, color[0], color[1], color[2], 1)
    blf.position(0, x - align * blf.dimensions(0, words)[0], y, 0)
    blf.draw(0, words)


def text_color() -> Color:
    """The theme's, which stands out from the background and is no curve's colour."""
    return bpy.context.preferences.themes[0].graph_editor.space.text_hi[:3]


def free_width() -> float:
    """Of the region, up to a sidebar that lies over it."""
    region, area = bpy.context.region, bpy.context.area
    sidebars = [other.x for other in area.regions if other.type == "UI" and other.width > 1]
    return min([region.width, *(x - region.x for x in sidebars if x > region.x)])


def _paint(shader: Any, kind: str, points: ArrayLike, color: Color) -> None:
    positions = np.asarray(points, np.float32)
    if not len(positions):
        return
    gpu.state.blend_set("ALPHA")
    shader.bind()
    shader.uniform_float("color", color)
    content: Any = {"pos": np.ascontiguousarray(np.pad(positions, ((0, 0), (0, 3 - positions.shape[1]))))}
    batch_for_shader(shader, kind, content).draw(shader)
    gpu.state.blend_set("NONE")
