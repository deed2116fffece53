"""Which overlay is drawn in which editor."""

from collections.abc import Callable
from typing import Any

from bpy.app import handlers
from bpy.types import SpaceDopeSheetEditor, SpaceGraphEditor, SpaceView3D

from . import contacts, error_graph, ghost, motion, placement, slider_bar

OVERLAYS: list[tuple[Any, Callable[[], None], str]] = [
    (SpaceGraphEditor, ghost.draw, "PRE_VIEW"),
    (SpaceView3D, motion.draw, "POST_VIEW"),
    (SpaceView3D, slider_bar.draw, "POST_PIXEL"),
    *(
        (editor, draw, "POST_PIXEL")
        for editor in (SpaceGraphEditor, SpaceDopeSheetEditor)
        for draw in (contacts.draw, error_graph.draw, slider_bar.draw)
    ),
]

_handles: list[tuple[Any, Any]] = []


@handlers.persistent
def _before_load(*_: object) -> None:
    placement.forget()


def register() -> None:
    _handles[:] = [
        (space, space.draw_handler_add(draw, (), "WINDOW", when)) for space, draw, when in OVERLAYS
    ]
    handlers.load_pre.append(_before_load)


def unregister() -> None:
    handlers.load_pre.remove(_before_load)
    for space, handle in _handles:
        space.draw_handler_remove(handle, "WINDOW")
    _handles.clear()
    placement.forget()
