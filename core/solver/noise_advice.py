"""Tell when it is noise, not motion, that keeps a result's keys."""

import numpy as np

from ..take import Edits
from .problem import Problem

# White noise of deviation one has this median absolute fourth difference.
MEDIAN_FOURTH_DIFFERENCE = 0.6745 * 70**0.5
# Empirical, on CMU takes with and without added noise. A curve is noisy from this many tolerances on,
NOISY = 0.25
# if it also keeps this share of its keys, and its fourth differences are this many times its third ones.
DENSE, ROUGHNESS = 0.3, 1.5
# The shortest curve that is looked at, and the most samples of it.
FEWEST_KEYS, MOST_SAMPLES = 24, 2000


def is_noise_bound(problems: list[Problem], edits: Edits, scale: float) -> bool:
    """Whether noisy curves hold at least half of the keys that are left."""
    total = on_noisy = 0
    for problem, take_edits in zip(problems, edits, strict=True):
        take = problem.prepared.take
        before = np.array([sum(len(key_range.keys) for key_range in curve.ranges) for curve in take.curves])
        after = before.copy()
        for edit in take_edits:
            after[edit.row] += len(edit.keys) - len(edit.key_range.keys)
        total += after.sum()
        rows = np.flatnonzero((before >= FEWEST_KEYS) & (after >= DENSE * before))
        if len(rows):
            values = take.values[rows, :MOST_SAMPLES]
            third, fourth = (np.median(np.abs(np.diff(values, order)), axis=1) for order in (3, 4))
            tolerance = scale * np.median(problem.tolerances.alone[rows, :MOST_SAMPLES], axis=1)
            # Differences of smooth motion shrink with their order, and those of noise grow.
            noisy = (fourth > NOISY * MEDIAN_FOURTH_DIFFERENCE * tolerance) & (fourth > ROUGHNESS * third)
            on_noisy += after[rows[noisy]].sum()
    return bool(2 * on_noisy >= total > 0)
