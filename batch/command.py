"""`blender --command keyspline`."""

from typing import Any

import bpy

_handles: list[Any] = []


def _execute(arguments: list[str]) -> int:
    from .cli import main

    return main(arguments, program="blender --command keyspline")


def register() -> None:
    register_command: Any = bpy.utils.register_cli_command  # the stubs leave out the handle that it returns
    _handles.append(register_command("keyspline", _execute))


def unregister() -> None:
    while _handles:
        bpy.utils.unregister_cli_command(_handles.pop())
