"""Spend a number of keys: find the smallest common error at which the result fits in it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..progress import Work, within
from ..report import Notes
from ..settings import SimplifySettings
from ..take import Edits, Take
from .bounded import Simplified, simplify_within
from .problem import Problem

# Keys fall about as this power of the error: a quarter on smooth motion, more on noisy.
KEYS_PER_ERROR = -0.4
SMALLEST_SCALE, LARGEST_SCALE = 1e-5, 1e9
# Until the budget is bracketed, the error changes by at most this factor,
LARGEST_JUMP = 100.0
# and try n overshoots by this to the power n squared.
OVERSHOOT = 1.1
# A try stays this share of the bracket away from its ends.
LEAST_STEP = 0.1
# Each try gets this share of what is left of the progress bar.
TRY_SHARE = 0.25
# The search ends when this little of the budget is unspent, or the error is known this closely.
UNSPENT, CLOSE_ENOUGH = 0.01, 1.03
TRIES = {"FAST": 10, "BEST": 14}
MOST_TRIES = 40  # while none has met the budget


class KeyCounts(NamedTuple):
    in_scope: int
    fixed: int  # on the same curves, outside the scope
    after: Callable[[Edits], int]  # of both kinds, once some edits are written

    @classmethod
    def of(cls, take: Take) -> "KeyCounts":
        """For a run on one take, counting only the keys in its ranges."""
        before = sum(len(key_range.keys) for curve in take.curves for key_range in curve.ranges)

        def after(edits: Edits) -> int:
            return before + sum(len(edit.keys) - len(edit.key_range.keys) for edit in edits[0])

        return cls(before, 0, after)


class _Try(NamedTuple):
    scale: float  # of every bound
    keys: int


def simplify_to_budget(
    problems: list[Problem], settings: SimplifySettings, ratio: float, counts: KeyCounts, notes: Notes
) -> Work[Simplified]:
    """The edits of least error within `ratio` of the keys in scope, or else those with the fewest keys."""
    allowed = int(ratio * counts.in_scope + 1e-3)
    budget = counts.fixed + allowed
    over: _Try | None = None  # the largest scale known to need too many keys
    under: _Try | None = None
    best = Simplified()
    scale = 1.0
    for number in range(MOST_TRIES):
        left = (1 - TRY_SHARE) ** number
        result = yield from within(
            simplify_within(problems, settings, scale), 1 - left, 1 - left * (1 - TRY_SHARE)
        )
        latest = _Try(scale, counts.after(result.edits))
        if latest.keys <= budget:
            under, best = latest, result
        else:
            over, best = latest, best if under else result
        if under and (number + 1 >= TRIES[settings.effort] or under.keys >= (1 - UNSPENT) * budget):
            break
        if under and over:
            if under.scale < CLOSE_ENOUGH * over.scale:
                break
            scale = _between(over, under, budget)
        elif scale in (SMALLEST_SCALE, LARGEST_SCALE):
            break
        else:
            scale = _beyond(latest, budget, OVERSHOOT ** (number**2 * (1 if over else -1)))
    if not under:
        notes.add(f"these curves cannot do with {allowed:,} keys, and have as few as they can")
    return best


def _between(over: _Try, under: _Try, budget: int) -> float:
    """Where the power law through both tries meets the budget."""
    share = np.log(budget / over.keys) / np.log(under.keys / over.keys)
    return float(over.scale * (under.scale / over.scale) ** np.clip(share, LEAST_STEP, 1 - LEAST_STEP))


def _beyond(latest: _Try, budget: int, overshoot: float) -> float:
    jump = overshoot * (max(budget, 1) / max(latest.keys, 1)) ** (1 / KEYS_PER_ERROR)
    scale = latest.scale * np.clip(jump, 1 / LARGEST_JUMP, LARGEST_JUMP)
    return float(np.clip(scale, SMALLEST_SCALE, LARGEST_SCALE))
