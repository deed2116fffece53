"""Work on many files without a window. The names in `__all__` are the public ones, and need no bpy."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ..core.settings import BSplineSettings, InterpolateSettings, SimplifySettings
    from .errors import UsageError
    from .options import Options
    from .results import BatchReport, FileResult
    from .runner import run

__all__ = [
    "BSplineSettings",
    "BatchReport",
    "FileResult",
    "InterpolateSettings",
    "Options",
    "SimplifySettings",
    "UsageError",
    "run",
]

# Loaded on first use, because enabling the add-on imports this package.
_MODULES = {
    **dict.fromkeys(("BSplineSettings", "InterpolateSettings", "SimplifySettings"), "..core.settings"),
    **dict.fromkeys(("BatchReport", "FileResult"), ".results"),
    "Options": ".options",
    "UsageError": ".errors",
    "run": ".runner",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)
