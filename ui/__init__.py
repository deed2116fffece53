"""Menus, sidebar panels and the Graph Editor's ghost."""

from . import ghost, menus, panels


def register() -> None:
    menus.register()
    panels.register()
    ghost.register()


def unregister() -> None:
    ghost.unregister()
    panels.unregister()
    menus.unregister()
