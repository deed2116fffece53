"""The reducer for plain arrays."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..checks import InputError, choice, finite_array, samples
from ..keys import BezierKeys, flat_keys
from ..progress import finish
from .reducer import reduce_tracks
from .track import Style, Track
from .tube import Band

# Rounding in the fit and in its evaluation, in units of the last place of the largest value.
ROUNDING_PLACES = 32


def simplify(
    times: ArrayLike,
    values: ArrayLike,
    max_error: ArrayLike,
    *,
    handles: str = "SMOOTH",
    effort: str = "FAST",
) -> BezierKeys:
    """Few Bezier keys, on sample times, that stay within `max_error` of every sample.

    `values` has shape (n,) or (n, dimensions). Dimensions share their key times, and each is
    bounded on its own. `max_error` is a number, or an array that broadcasts to `values`.
    `handles` is "SMOOTH", "FREE" or "AUTO", and `effort` is "FAST" or "BEST".
    """
    style = Style(
        choice("handles", handles, ("SMOOTH", "FREE", "AUTO")), choice("effort", effort, ("FAST", "BEST"))
    )
    times, values = samples(times, values, at_least=1)
    tolerance = _tolerance(max_error, values.shape)
    if len(times) == 1:
        return flat_keys(times, values[0])
    rows, tolerance = (array.reshape(len(times), -1).T for array in (values, tolerance))

    # Powers of two change no digit, and keep the squares of very large or small data in range.
    largest = np.abs(rows).max(axis=1, keepdims=True)
    unit, time_unit = _power_of_two(largest), _power_of_two(np.ptp(times) / len(times))
    rounding = ROUNDING_PLACES * np.spacing(1.0)
    scaled = rows / unit
    width = np.minimum(tolerance, 4 * unit) / unit - rounding
    exact = (
        np.flatnonzero((width < rounding).any(axis=0)) if np.ptp(rows, axis=1).any() else np.empty(0, np.intp)
    )
    width = np.maximum(width, rounding)
    band = Band(scaled - width, scaled + width)
    (fit,) = finish(reduce_tracks([Track(times / time_unit, scaled, kept=exact)], [band], style))
    keys = fit.keys(band, style)
    keys = replace(
        keys,
        times=keys.times * time_unit,
        values=keys.values * unit.T,
        slopes_in=keys.slopes_in * unit.T / time_unit,
        slopes_out=keys.slopes_out * unit.T / time_unit,
    )
    return keys.component(0) if values.ndim == 1 else keys


def _power_of_two(size: np.ndarray) -> np.ndarray:
    return np.ldexp(1.0, np.frexp(size)[1] - 1)


def _tolerance(max_error: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    tolerance = finite_array("max_error", max_error)
    if (tolerance <= 0).any():
        raise InputError(f"max_error must be above zero, not {tolerance.min()}")
    try:
        return np.broadcast_to(tolerance, shape)
    except ValueError:
        raise InputError(f"max_error must be a number or fit shape {shape}, not {tolerance.shape}") from None
