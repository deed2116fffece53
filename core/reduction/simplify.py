"""The reducer for plain arrays."""

from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from ..base.checks import InputError, choice, finite_array, samples
from ..base.keys import BezierKeys, flat_keys
from ..base.progress import finish
from .band import Band
from .reducer import reduce_tracks
from .track import BY_NAME, Style, Track

# An empirical margin for rounding in the fit and its evaluation, in ulps of the largest value.
ROUNDING_PLACES = 32


def simplify(
    times: ArrayLike,
    values: ArrayLike,
    max_error: ArrayLike,
    *,
    handles: str = "SMOOTH",
    key_times: str = "PROPERTY",
    effort: str = "FAST",
) -> BezierKeys | list[BezierKeys]:
    """Few Bezier keys, on sample times, that stay within `max_error` of every sample.

    Args:
        times: Shape (n,), strictly increasing.
        values: Shape (n,) or (n, dimensions). Each dimension is bounded on its own.
        max_error: A number, or an array that broadcasts to `values`.
        handles: "SMOOTH", "FREE" or "AUTO".
        key_times: "PROPERTY": the dimensions share their keys. "CURVE": a list, with keys for each.
        effort: "FAST" or "BEST".
    """
    handles = choice("handles", handles, ("SMOOTH", "FREE", "AUTO"))
    style = Style(handles, BY_NAME[choice("effort", effort, tuple(BY_NAME))])
    per_curve = choice("key_times", key_times, ("PROPERTY", "CURVE")) == "CURVE"
    times, values = samples(times, values, at_least=1)
    tolerance = _tolerance(max_error, values.shape)
    if per_curve and values.ndim == 2:
        return _simplify_each(times, list(values.T), list(tolerance.T), style)
    return _simplify_each(times, [values], [tolerance], style)[0]


def _simplify_each(
    times: np.ndarray, curves: list[np.ndarray], tolerances: list[np.ndarray], style: Style
) -> list[BezierKeys]:
    if len(times) == 1:
        return [flat_keys(times, values[0]) for values in curves]
    # Scaling by powers of two is exact, and keeps the squares of very large or small data in range.
    time_unit = _power_of_two(np.ptp(times) / len(times))
    units, tracks, bands = zip(*map(partial(_scaled, times / time_unit), curves, tolerances), strict=True)
    results = []
    for fit, unit in zip(finish(reduce_tracks(list(tracks), list(bands), style)), units, strict=True):
        keys = fit.keys
        slopes_in, slopes_out = keys.slopes_in * unit / time_unit, keys.slopes_out * unit / time_unit
        keys = BezierKeys(keys.times * time_unit, keys.values * unit, slopes_in, slopes_out, keys.automatic)
        results.append(keys.component(0) if curves[0].ndim == 1 else keys)
    return results


def _scaled(times: np.ndarray, values: np.ndarray, tolerance: np.ndarray) -> tuple[np.ndarray, Track, Band]:
    """The unit of each dimension, and the track and its band in those units."""
    rows, tolerance = (array.reshape(len(times), -1).T for array in (values, tolerance))
    unit = _power_of_two(np.abs(rows).max(axis=1, keepdims=True))
    rounding = ROUNDING_PLACES * np.spacing(1.0)
    width = np.minimum(tolerance, 4 * unit) / unit - rounding
    # A tolerance below the rounding is met only on keys.
    exact = np.flatnonzero(((width < rounding) & (np.ptp(rows, axis=1, keepdims=True) > 0)).any(axis=0))
    rows, width = rows / unit, np.maximum(width, rounding)
    return unit.T, Track(times, rows, kept=exact), Band(rows - width, rows + width)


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
