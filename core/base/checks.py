"""Limits on the size of a take, and validation of the arguments that every public function shares."""

from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

# Limits that bound the memory. This one is over an hour at 120 fps.
MOST_FRAMES = 500_000
# Curves times samples, over all takes of one run.
MOST_SAMPLES = 50_000_000


class InputError(ValueError):
    """An argument cannot be used. The message names it and its value."""


class CannotRun(ValueError):
    """Nothing was changed. The message tells the user why, and what to do."""


def finite_array(name: str, value: ArrayLike) -> np.ndarray:
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex numbers are not supported")
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of real numbers: {error}") from error
    finite = np.isfinite(array)
    if not finite.all():
        where = np.argwhere(~finite)[0].tolist()
        raise InputError(f"{name} must be finite, but {name}{where or ''} is {array[tuple(where)]}")
    return array


def samples(
    times: ArrayLike, values: ArrayLike, *, at_least: int, name: str = "values"
) -> tuple[np.ndarray, np.ndarray]:
    """Strictly increasing times (n,) and their values, (n,) or (n, dimensions), as float64."""
    times, values = finite_array("times", times), finite_array(name, values)
    if times.ndim != 1:
        raise InputError(f"times must have shape (n,), not {times.shape}")
    if values.ndim not in (1, 2) or len(values) != len(times) or 0 in values.shape[1:]:
        raise InputError(
            f"{name} must have shape ({len(times)},) or ({len(times)}, dimensions) to match times, "
            f"not {values.shape}"
        )
    if len(times) < at_least:
        raise InputError(f"too few samples: times has {len(times)}, and at least {at_least} are needed")
    require_rising("times", times)
    return times, values


def require_rising(name: str, array: np.ndarray, reason: str = "") -> None:
    if (stalled := array[1:] <= array[:-1]).any():
        at = int(stalled.argmax()) + 1
        found = f"{name}[{at}] = {array[at]} follows {array[at - 1]}"
        raise InputError(f"{name} must increase strictly{reason}, but {found}")


def choice(name: str, value: object, options: Collection[str]) -> str:
    """The option that `value` names, in either case."""
    for option in options:
        if isinstance(value, str) and value.lower() == option.lower():
            return option
    raise InputError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
