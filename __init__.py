"""KeySpline: turn dense animation into a few clean Bezier keys."""

# Submodules are imported on use, so that `keyspline.core` works where there is no bpy.


def register() -> None:
    from . import operators, ui

    operators.register()
    ui.register()


def unregister() -> None:
    from . import operators, ui

    ui.unregister()
    operators.unregister()
