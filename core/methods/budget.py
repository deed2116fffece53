"""Spend a number of keys: find the smallest common error at which the result fits in it."""

from collections.abc import Callable

import numpy as np

from ..progress import Work, within
from ..settings import SimplifySettings
from ..take import Edit
from .bounded import simplify_within
from .problem import Problem

# Keys fall about as this power of the error: a quarter on smooth motion, more on noisy.
KEYS_PER_ERROR = -0.4
SMALLEST_SCALE, LARGEST_SCALE = 1e-5, 1e9
LARGEST_JUMP = 100.0
# The search ends when this little of the budget is unspent, or the error is known this closely.
UNSPENT, CLOSE_ENOUGH = 0.01, 1.03
TRIES = {"FAST": 10, "BEST": 14}

Edits = list[list[Edit]]


def simplify_to_budget(
    problems: list[Problem], settings: SimplifySettings, budget: int, count: Callable[[Edits], int]
) -> Work[Edits]:
    """The edits of least error for which `count` is within the budget, or else those with the fewest keys."""
    over: tuple[float, int] | None = None  # the largest scale known to need too many keys, and how many
    under: tuple[float, int] | None = None
    best: Edits = []
    scale, tries = 1.0, TRIES[settings.effort]
    for attempt in range(3 * tries):
        edits = yield from within(
            simplify_within(problems, settings, scale), *(1 - 0.75 ** np.array([attempt, attempt + 1]))
        )
        keys = count(edits)
        if keys <= budget:
            under, best = (scale, keys), edits
        else:
            over, best = (scale, keys), best if under else edits
        if under and (attempt >= tries - 1 or under[1] >= (1 - UNSPENT) * budget):
            break
        if under and over:
            if under[0] < CLOSE_ENOUGH * over[0]:
                break
            share = np.clip(np.log(budget / over[1]) / np.log(under[1] / over[1]), 0.1, 0.9)
            scale = over[0] * (under[0] / over[0]) ** share
        elif scale in (SMALLEST_SCALE, LARGEST_SCALE):
            break
        else:
            # Overshoot more with each try, so that the budget is soon bracketed.
            jump = (max(budget, 1) / max(keys, 1)) ** (1 / KEYS_PER_ERROR) * 1.1 ** (
                attempt**2 * (1 if over else -1)
            )
            scale = float(
                np.clip(scale * np.clip(jump, 1 / LARGEST_JUMP, LARGEST_JUMP), SMALLEST_SCALE, LARGEST_SCALE)
            )
    return best
