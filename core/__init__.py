"""Mathematics on arrays, with NumPy and SciPy alone. The names in `__all__` are the public ones."""

from typing import TYPE_CHECKING

from .checks import InputError
from .keys import BezierKeys
from .lazy import lazy_names

if TYPE_CHECKING:
    from .reduction.simplify import simplify
    from .splines.bspline import OscillationWarning, fit_bspline
    from .splines.natural import natural_spline
    from .splines.quaternions import fit_quaternions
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
        ".splines.bspline": ("fit_bspline", "OscillationWarning"),
        ".splines.natural": ("natural_spline",),
        ".splines.quaternions": ("fit_quaternions",),
        ".splines.smoothing": ("smoothing_spline",),
    },
)
