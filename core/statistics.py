"""Error statistics: the one place where measured errors are summed up for a report."""

from collections.abc import Iterable
from dataclasses import astuple, replace

import numpy as np

from .metrics.base import Contacts
from .metrics.units import Quantity
from .report import TAIL_SHARE, Error
from .take import ChannelPath

_TAIL = np.linspace(1 - TAIL_SHARE, 1, 101)


def summarise(
    quantity: Quantity,
    sizes: np.ndarray,
    parts: list[ChannelPath],
    times: np.ndarray,
    bound: float | None,
    judged: np.ndarray | None = None,
) -> Error:
    """From the error of each part on each sample (parts, samples), as far as it is `judged`."""
    part, sample = np.unravel_index(sizes.argmax(), sizes.shape)
    sizes = (sizes[judged] if judged is not None and judged.any() else sizes).astype(np.float64)
    frame, mean, rms = float(times[sample]), float(sizes.mean()), float(np.sqrt(np.square(sizes).mean()))
    tail = () if bound else tuple(np.quantile(sizes, _TAIL).tolist())
    return Error(quantity, float(sizes.max()), mean, rms, bound, parts[part], frame, frame, sizes.size, tail)


def combine_errors(errors: list[Error]) -> list[Error]:
    """One error for each quantity. Those that are zero are left out, unless all are."""
    combined = []
    for quantity in sorted(dict.fromkeys(error.quantity for error in errors), key=lambda found: found.rank):
        alike = [error for error in errors if error.quantity == quantity]
        count = sum(error.count for error in alike)
        mean = sum(error.mean * error.count for error in alike) / count
        rms = (sum(error.rms**2 * error.count for error in alike) / count) ** 0.5
        worst = max(alike, key=lambda error: error.largest)
        combined.append(replace(worst, mean=mean, rms=rms, count=count, tail=_combined_tail(alike)))
    return [error for error in combined if error.largest] or combined[:1]


def _combined_tail(errors: list[Error]) -> tuple[float, ...]:
    """Exact down to the largest of their tails' first values, and too low rather than too high below it."""
    if len(errors) == 1 or not all(error.tail for error in errors):
        return errors[0].tail
    values = np.concatenate([error.tail for error in errors])
    order = values.argsort()
    counts = np.repeat([error.count for error in errors], len(_TAIL))[order].cumsum()
    return tuple(np.interp(np.linspace(0, counts[-1], len(_TAIL)), counts, values[order]).tolist())


def combine_contacts(contacts: Iterable[Contacts | None]) -> Contacts | None:
    figures = [astuple(found) for found in contacts if found]
    return Contacts(*np.max(figures, axis=0).tolist()) if figures else None
