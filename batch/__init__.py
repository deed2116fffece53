"""Work on many files without a window. The names in `__all__` are the public ones, and need no bpy."""

from ..core.base.settings import (
    BSplineSettings,
    CleanSettings,
    EditableSettings,
    InterpolateSettings,
    LoopSettings,
    SimplifySettings,
)
from .options import BatchReport, FileResult, Options, UsageError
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
