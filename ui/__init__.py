"""Menus, sidebar panels, and the ghost and contacts in the animation editors."""

from . import contacts, ghost, menus, panels


def register() -> None:
    menus.register()
    panels.register()
    ghost.register()
    contacts.register()


def unregister() -> None:
    contacts.unregister()
    ghost.unregister()
    panels.unregister()
    menus.unregister()
