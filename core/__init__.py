"""Mathematics on arrays, with NumPy and SciPy alone. The names in `__all__` are the public ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .base.checks import InputError
from .base.keys import BezierKeys

if TYPE_CHECKING:
    from .reduction.reducer import simplify
    from .splines.bspline import OscillationWarning, fit_bspline, fit_quaternions, smoothing_spline
    from .splines.natural import natural_spline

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
    homes = {"simplify": ".reduction.reducer", "natural_spline": ".splines.natural"}
    return getattr(import_module(homes.get(name, ".splines.bspline"), __name__), name)
