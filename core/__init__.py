"""Mathematics on arrays, with NumPy and SciPy alone. The names in `__all__` are the public ones."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .checks import InputError
from .keys import BezierKeys

if TYPE_CHECKING:
    from .reduction.simplify import simplify
    from .splines.bspline import OscillationWarning, fit_bspline
    from .splines.natural import natural_spline
    from .splines.quaternions import fit_quaternions

__all__ = [
    "BezierKeys",
    "InputError",
    "OscillationWarning",
    "fit_bspline",
    "fit_quaternions",
    "natural_spline",
    "simplify",
]

# Loaded on first use, because importing SciPy would slow Blender's start.
_MODULES = {
    "simplify": ".reduction.simplify",
    "fit_bspline": ".splines.bspline",
    "OscillationWarning": ".splines.bspline",
    "natural_spline": ".splines.natural",
    "fit_quaternions": ".splines.quaternions",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_MODULES[name], __name__), name)
