"""Which overlay is drawn in which editor, and the bar of a slider."""

from collections.abc import Callable
from typing import Any

import bpy
from bpy.types import SpaceDopeSheetEditor, SpaceGraphEditor, SpaceView3D

from ..operators.modal import LiveRun
from ..operators.wording import REACH
from . import ghosts, motion, painting, timeline

# In pixels at a scale of one. The bar is below the viewport's headers, which lie over the region.
TOP, VIEWPORT_TOP, WIDTH, SIDE, HEIGHT, TEXT_SIZE = 32, 64, 240, 150, 52, 12


def draw_slider() -> None:
    context, live = bpy.context, LiveRun.current
    if not live or not live.gauge or live.area != context.area:
        return
    gauge, scale, theme = live.gauge, painting.ui_scale(), context.preferences.themes[0].user_interface
    middle = painting.free_width() / 2
    top = context.region.height - (VIEWPORT_TOP if context.area.type == "VIEW_3D" else TOP) * scale
    half = max(min(WIDTH * scale / 2, middle - SIDE * scale), 30 * scale)
    left, right, level, color = middle - half, middle + half, top - 16 * scale, theme.wcol_tooltip.text[:3]

    def mark(position: float, width: float, height: float) -> list[float]:
        x = left + position * (right - left)
        return [x - width * scale, level - height * scale, x + width * scale, level + height * scale]

    backdrop = [left - SIDE * scale, top - HEIGHT * scale, right + SIDE * scale, top]
    painting.boxes(backdrop, (*theme.wcol_tooltip.inner[:3], 0.92))
    ticks = [mark(step / (2 * REACH), 0.5, 3 if step % REACH else 6) for step in range(2 * REACH + 1)]
    painting.boxes([mark(0.5, half / scale, 0.5), *ticks], (*color, 0.7))
    painting.boxes(
        mark(gauge.position, 2, 8), (*context.preferences.themes[0].graph_editor.frame_current[:3], 1)
    )
    painting.text(gauge.label, left - 12 * scale, level - 4 * scale, TEXT_SIZE, color, align=1)
    painting.text(gauge.text, right + 12 * scale, level - 4 * scale, TEXT_SIZE, color)
    painting.text(gauge.outcome, middle, level - 27 * scale, TEXT_SIZE, color, align=0.5)


OVERLAYS: list[tuple[Any, Callable[[], None], str]] = [
    (SpaceGraphEditor, ghosts.draw, "PRE_VIEW"),
    (SpaceView3D, motion.draw, "POST_VIEW"),
    (SpaceView3D, draw_slider, "POST_PIXEL"),
    *(
        (editor, draw, "POST_PIXEL")
        for editor in (SpaceGraphEditor, SpaceDopeSheetEditor)
        for draw in (timeline.draw_error, timeline.draw_contacts, draw_slider)
    ),
]
