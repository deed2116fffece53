"""KeySpline: turn dense animation into a few clean Bezier keys."""

# Submodules are imported on use, so that `keyspline.core` works where there is no bpy.


def register() -> None:
    from . import operators, ui
    from .batch import command

    operators.register()
    ui.register()
    command.register()


def unregister() -> None:
    from . import operators, ui
    from .batch import command

    command.unregister()
    ui.unregister()
    operators.unregister()
