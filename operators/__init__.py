"""Operators: properties, a poll, one call and one report each; and `blender --command keyspline`."""

from typing import Any

import bpy
from bpy.app import handlers

from ..animation.run import source_keys
from . import (
    automatic,
    corrections,
    export,
    fitting,
    jump,
    loading,
    originals,
    poses,
    presets,
    results,
    slider,
    stored,
)
from .modal import close_live_run

_MODULES: tuple[Any, ...] = (stored, fitting, slider, originals, poses, export, presets, corrections, jump)
CLASSES = [cls for module in _MODULES for cls in module.CLASSES]


@handlers.persistent
def _before_undo(*_: object) -> None:
    # Another window or a script can undo, which would free the curves under a live run.
    close_live_run()


@handlers.persistent
def _before_load(*_: object) -> None:
    close_live_run()
    results.forget()
    source_keys.forget()
    automatic.forget()


HANDLERS = (
    (handlers.undo_pre, _before_undo),
    (handlers.redo_pre, _before_undo),
    (handlers.load_pre, _before_load),
)


_commands: list[Any] = []


def _run_command(arguments: list[str]) -> int:
    from ..batch.cli import main

    return main(arguments, program="blender --command keyspline")


def register() -> None:
    register_command: Any = bpy.utils.register_cli_command  # the stubs leave out the handle that it returns
    _commands.append(register_command("keyspline", _run_command))
    for cls in CLASSES:
        bpy.utils.register_class(cls)
    bpy.types.Scene.keyspline = bpy.props.PointerProperty(type=stored.KEYSPLINE_PG_scene)  # type: ignore[attr-defined, func-returns-value]
    for handler_list, handler in HANDLERS:
        handler_list.append(handler)


def unregister() -> None:
    while _commands:
        bpy.utils.unregister_cli_command(_commands.pop())
    _before_load()
    loading.stop_loading()
    for handler_list, handler in HANDLERS:
        handler_list.remove(handler)
    del bpy.types.Scene.keyspline  # type: ignore[attr-defined]
    for cls in reversed(CLASSES):
        bpy.utils.unregister_class(cls)
