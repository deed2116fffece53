"""Find pops: where curves that are right on every sample throw a point off between two of them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..blocks import in_blocks
from ..metrics.base import Metric

# Between samples a point may leave its smooth arc by two bounds. It is checked at these shares of each step,
# against a limit that leaves room for the times between them.
POP_SHARES, POP_LIMIT = (1 / 3, 2 / 3), 1.8

# Writes curves into values (curves, steps), at the times that are a share of the way along some steps.
Player = Callable[[np.ndarray, np.ndarray, float], None]


@dataclass(frozen=True, eq=False)
class Bound:
    metric: Metric
    scale: float  # multiplies the metric's bound
    limit: float  # the error that it may reach on samples: the scale, less what rounding may add
    judged: np.ndarray  # (parts, samples): where it counts


@dataclass(frozen=True, eq=False)
class Pops:
    steps: np.ndarray  # by the sample on which each begins
    errors: np.ndarray  # (parts, steps), in units of the limit
    deviations: np.ndarray  # (the metric's rows, steps): from the reference's chords, in tolerances


def find_pops(
    bound: Bound, samples: np.ndarray, on_samples: np.ndarray, play: Player, tolerances: np.ndarray
) -> Iterator[Pops]:
    """On the steps from `samples` to the next. `on_samples` and `tolerances` are (curves, samples)."""
    metric, rows = bound.metric, bound.metric.rows[:, None]
    if not metric.sees_rig:
        return
    for _, steps in in_blocks(samples[bound.judged[:, samples].any(axis=0)], len(metric.part_of)):
        on_steps, share = np.tile(steps, len(POP_SHARES)), np.repeat(POP_SHARES, len(steps))
        chords = _chords(on_samples, on_steps, share)
        values = chords.copy()
        for part, one_share in zip(np.split(values, len(POP_SHARES), axis=1), POP_SHARES, strict=True):
            play(part, steps, one_share)
        # The chords keep the bound, as the samples do. Only large offsets from them can add too much.
        offsets = np.abs(values - chords)[metric.rows] / tolerances[rows, on_steps]
        suspect = (metric.moves.T @ offsets).max(axis=0, initial=0) > (POP_LIMIT - 1) * bound.scale
        if not suspect.any():
            continue
        at, share, values = on_steps[suspect], share[suspect], values[:, suspect]
        errors = metric.pops(values, at, share, on_samples) / (POP_LIMIT * bound.scale)
        errors *= bound.judged[:, at] & bound.judged[:, at + 1]
        for one_share in POP_SHARES:
            if (popping := (errors > 1).any(axis=0) & (share == one_share)).any():
                deviations = np.abs(
                    values[:, popping] - _chords(metric.take.values, at[popping], share[popping])
                )
                yield Pops(
                    at[popping], errors[:, popping], deviations[metric.rows] / tolerances[rows, at[popping]]
                )


def _chords(values: np.ndarray, steps: np.ndarray, share: np.ndarray) -> np.ndarray:
    return values[:, steps].astype(np.float64) * (1 - share) + values[:, steps + 1] * share
