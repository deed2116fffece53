"""Menus, sidebar panels, and what is drawn over the editors."""

from . import menus, overlays, panels


def register() -> None:
    menus.register()
    panels.register()
    overlays.register()


def unregister() -> None:
    overlays.unregister()
    panels.unregister()
    menus.unregister()
