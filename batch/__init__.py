"""Work on many files without a window. The names in `__all__` are the public ones, and need no bpy."""

from typing import TYPE_CHECKING

from ..core.base import lazy_names
from ..core.base.settings import (
    BSplineSettings,
    CleanSettings,
    EditableSettings,
    InterpolateSettings,
    LoopSettings,
    SimplifySettings,
)
from .options import BatchReport, FileResult, Options, UsageError

if TYPE_CHECKING:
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

# Enabling the add-on imports this package, and must not import SciPy.
__getattr__ = lazy_names(__name__, {".runner": ("run",)})
