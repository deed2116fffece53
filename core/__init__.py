"""Mathematics on arrays, with NumPy and SciPy alone. The names in `__all__` are the public ones."""

from typing import TYPE_CHECKING

from .base import lazy_names
from .base.checks import InputError
from .base.keys import BezierKeys

if TYPE_CHECKING:
    from .reduction.simplify import simplify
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

__getattr__ = lazy_names(
    __name__,
    {
        ".reduction.simplify": ("simplify",),
        ".splines.bspline": ("fit_bspline", "fit_quaternions", "OscillationWarning"),
        ".splines.natural": ("natural_spline",),
        ".splines.smoothing": ("smoothing_spline",),
    },
)
