"""KeySpline: turn dense animation into a few clean Bezier keys."""

from typing import Any

# Submodules are imported on use, so that `keyspline.core` works where there is no bpy.


def register() -> None:
    from . import operators, ui

    operators.register()
    ui.register()


def unregister() -> None:
    from . import operators, ui

    ui.unregister()
    operators.unregister()


def last_result(scene: Any = None) -> dict[str, Any] | None:
    """What the last job did in a scene, by default the current one, as plain data."""
    import bpy

    from .operators.results import latest

    scene = scene or bpy.context.scene
    result = latest(scene) if hasattr(scene, "keyspline") else None
    return result.report.as_data() if result else None
