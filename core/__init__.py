"""Mathematics on arrays, with NumPy and SciPy alone. The names in `__all__` are the public ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .base.checks import InputError
from .base.keys import BezierKeys

if TYPE_CHECKING:
    from .reduction.reducer import simplify
    from .splines.bspline import OscillationWarning, fit_bspline, fit_quaternions
    from .splines.natural import natural_spline
    from .splines.smoothing import smoothing_spline

__all__ = [
    "BezierKeys",
    "InputError",
    "OscillationWarning",
    "fit_bspline",
    "fit_quaternions",
    "natural_spline",
    "simplify",
    "smoothing_spline",
]


def __getattr__(name: str) -> Any:
    """Import the rest on first use, as SciPy would slow Blender's start."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    modules = ".splines.natural", ".splines.bspline", ".splines.smoothing", ".reduction.reducer"
    loaded = (import_module(module, __name__) for module in modules)
    return next(getattr(module, name) for module in loaded if hasattr(module, name))
