"""Work on many files without a window. The names in `__all__` are the public ones, and need no bpy."""

from typing import TYPE_CHECKING

from ..core.lazy import lazy_names

if TYPE_CHECKING:
    from ..core.settings import (
        BSplineSettings,
        CleanSettings,
        EditableSettings,
        InterpolateSettings,
        LoopSettings,
        SimplifySettings,
    )
    from .errors import UsageError
    from .options import Options
    from .results import BatchReport, FileResult
    from .runner import run

__all__ = [
    "BSplineSettings",
    "BatchReport",
    "CleanSettings",
    "EditableSettings",
    "FileResult",
    "InterpolateSettings",
    "LoopSettings",
    "Options",
    "SimplifySettings",
    "UsageError",
    "run",
]

# Enabling the add-on imports this package.
__getattr__ = lazy_names(
    __name__,
    {
        "..core.settings": (
            "BSplineSettings",
            "CleanSettings",
            "EditableSettings",
            "InterpolateSettings",
            "LoopSettings",
            "SimplifySettings",
        ),
        ".results": ("BatchReport", "FileResult"),
        ".options": ("Options",),
        ".errors": ("UsageError",),
        ".runner": ("run",),
    },
)
