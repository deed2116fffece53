"""Error statistics: the one place where measured errors are summed up for a report."""

from collections.abc import Iterable
from dataclasses import astuple, replace

import numpy as np

from .metrics.base import Contacts
from .metrics.units import Quantity
from .report import Error
from .take import ChannelPath


def summarise(
    quantity: Quantity, sizes: np.ndarray, parts: list[ChannelPath], times: np.ndarray, bound: float | None
) -> Error:
    """From the error of each part on each sample (parts, samples)."""
    sizes = sizes.astype(np.float64)
    part, sample = np.unravel_index(sizes.argmax(), sizes.shape)
    frame, mean, rms = float(times[sample]), float(sizes.mean()), float(np.sqrt(np.square(sizes).mean()))
    return Error(quantity, float(sizes.max()), mean, rms, bound, parts[part], frame, frame, sizes.size)


def combine_errors(errors: list[Error]) -> list[Error]:
    """One error for each quantity. Those that are zero are left out, unless all are."""
    combined = []
    for quantity in sorted(dict.fromkeys(error.quantity for error in errors), key=lambda found: found.rank):
        alike = [error for error in errors if error.quantity == quantity]
        count = sum(error.count for error in alike)
        mean = sum(error.mean * error.count for error in alike) / count
        rms = (sum(error.rms**2 * error.count for error in alike) / count) ** 0.5
        combined.append(replace(max(alike, key=lambda error: error.largest), mean=mean, rms=rms, count=count))
    return [error for error in combined if error.largest] or combined[:1]


def combine_contacts(contacts: Iterable[Contacts | None]) -> Contacts | None:
    figures = [astuple(found) for found in contacts if found]
    return Contacts(*np.max(figures, axis=0).tolist()) if figures else None
