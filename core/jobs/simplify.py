"""Simplify: the fewest keys within the metrics' bounds, or the least error within a number of keys."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..base.arrays import batches
from ..base.progress import Work, within
from ..base.settings import SimplifySettings
from ..base.take import OTHER, ChannelPath, Edits
from ..metrics.base import caching
from ..metrics.selection import bounding_metrics
from ..signal.smoothing import find_jitter
from ..solver.problem import Problem
from ..solver.take_solver import TakeSolver, solve
from .method import FitRequest, Fitted, Method

# White noise of deviation one has this median absolute fourth difference.
MEDIAN_FOURTH_DIFFERENCE = 0.6745 * 70**0.5
# Empirical, on CMU takes with and without added noise. A curve is noisy from this many tolerances on,
NOISY = 0.25
# if it also keeps this share of its keys, and cleaning would smooth it.
DENSE = 0.3
# The shortest curve that is looked at, and the most samples of it.
FEWEST_KEYS, MOST_SAMPLES = 24, 2000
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
NOISE_ADVICE = "Noise keeps most of these keys; Clean Capture removes it, and Make Editable leaves only a few"

Simplified = tuple[Edits, list[ChannelPath]]  # with the properties that had to be left as they were


def simplify_method(settings: SimplifySettings) -> Method:
    def fit(request: FitRequest) -> Work[list[Fitted]]:
        if settings.target == "ERROR":
            edits, unsolved = yield from simplify_within(request.problems, settings, request.scale)
            if is_noise_bound(request.problems, edits, request.scale):
                request.notes.remarks.append(NOISE_ADVICE)
        else:
            edits, unsolved = yield from simplify_to_budget(request, settings)
        for place in unsolved:
            request.notes.add("left alone (no fewer keys were found that keep the bound)", str(place))
        return list(map(Fitted, edits))

    return Method(
        fit,
        partial(bounding_metrics, settings=settings),
        is_bounded=settings.target == "ERROR",
        rigs=settings.key_times == "LIMB" or settings.measure in ("AUTO", "WORLD"),
        whole_poses=settings.key_times == "POSE",
        keep_extremes=settings.keep_extremes,
        keep_markers=settings.keep_markers,
        continuous_rotations=settings.measure != "CURVE",
        close_loops=settings.cyclic == "ON",
        free_handles=settings.handles == "FREE",
    )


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
            fourth = np.median(np.abs(np.diff(values, 4)), axis=1)
            tolerance = scale * np.median(problem.tolerances.alone[rows, :MOST_SAMPLES], axis=1)
            curves = [(OTHER, row[None].astype(np.float64)) for row in values]
            noisy = fourth > NOISY * MEDIAN_FOURTH_DIFFERENCE * tolerance
            noisy &= find_jitter(np.arange(values.shape[1]), curves)
            on_noisy += after[rows[noisy]].sum()
    return bool(2 * on_noisy >= total > 0)


def simplify_within(problems: list[Problem], settings: SimplifySettings, scale: float) -> Work[Simplified]:
    """Few keys for which every metric's error is at most `scale`."""
    edits, unsolved = [], []
    for batch, start, end in batches([problem.prepared.take.values.size for problem in problems]):
        with caching([metric for problem in problems[batch] for metric in problem.metrics]):
            solvers = [TakeSolver(problem, settings, scale) for problem in problems[batch]]
            unsolved += yield from within(solve(solvers, settings), start, end)
        edits += [
            [edit for group in solver.groups if group.fit for edit in group.channels.edits(group.fit.keys)]
            for solver in solvers
        ]
    return edits, unsolved


class _Try(NamedTuple):
    scale: float  # of every bound
    keys: int


def simplify_to_budget(request: FitRequest, settings: SimplifySettings) -> Work[Simplified]:
    """The edits of least error within the share of keys to keep, or else those with the fewest keys."""
    counts = request.counts
    allowed = int(settings.keep_ratio * request.scale * counts.in_scope + 1e-3)
    budget = counts.fixed + allowed
    over: _Try | None = None  # the largest scale known to need too many keys
    under: _Try | None = None
    best: Simplified = [], []
    scale = 1.0
    for number in range(MOST_TRIES):
        left = (1 - TRY_SHARE) ** number
        fitting = simplify_within(request.problems, settings, scale)
        result = yield from within(fitting, 1 - left, 1 - left * (1 - TRY_SHARE))
        latest = _Try(scale, counts.after(result[0]))
        if latest.keys <= budget:
            under, best = latest, result
        else:
            over, best = latest, best if under else result
        if under and (number + 1 >= TRIES[settings.effort] or under.keys >= (1 - UNSPENT) * budget):
            break
        if under and over:
            if under.scale < CLOSE_ENOUGH * over.scale:
                break
            # Where the counts are far from a power law, its estimates creep in from one side.
            scale = _between(over, under, budget) if number % 2 else (over.scale * under.scale) ** 0.5
        elif scale in (SMALLEST_SCALE, LARGEST_SCALE):
            break
        else:
            scale = _beyond(latest, budget, OVERSHOOT ** (number**2 * (1 if over else -1)))
    if not under:
        request.notes.add(f"these curves cannot do with {allowed:,} keys, and have as few as they can")
    return best


def _between(over: _Try, under: _Try, budget: int) -> float:
    """Where the power law through both tries meets the budget."""
    share = np.log(budget / over.keys) / np.log(under.keys / over.keys)
    return float(over.scale * (under.scale / over.scale) ** np.clip(share, LEAST_STEP, 1 - LEAST_STEP))


def _beyond(latest: _Try, budget: int, overshoot: float) -> float:
    jump = overshoot * (max(budget, 1) / max(latest.keys, 1)) ** (1 / KEYS_PER_ERROR)
    scale = latest.scale * np.clip(jump, 1 / LARGEST_JUMP, LARGEST_JUMP)
    return float(np.clip(scale, SMALLEST_SCALE, LARGEST_SCALE))
