"""Menus, sidebar panels, and what is drawn over the editors."""

from typing import Any

import bpy
from bpy.app import handlers

from . import ghosts, menus, overlays, panels

CLASSES: list[Any] = [*menus.CLASSES, *panels.CLASSES]
_handles: list[tuple[Any, Any]] = []


@handlers.persistent
def _before_load(*_: object) -> None:
    ghosts.forget()


def register() -> None:
    for cls in CLASSES:
        bpy.utils.register_class(cls)
    for name, draw in menus.ENTRIES.items():
        getattr(bpy.types, name).append(draw)
    for space, overlay, when in overlays.OVERLAYS:
        _handles.append((space, space.draw_handler_add(overlay, (), "WINDOW", when)))
    handlers.load_pre.append(_before_load)


def unregister() -> None:
    handlers.load_pre.remove(_before_load)
    ghosts.forget()
    while _handles:
        space, handle = _handles.pop()
        space.draw_handler_remove(handle, "WINDOW")
    for name, draw in menus.ENTRIES.items():
        getattr(bpy.types, name).remove(draw)
    for cls in reversed(CLASSES):
        bpy.utils.unregister_class(cls)
