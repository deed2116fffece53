"""Simplify takes within their metrics' bounds: fit, metric, and tighten where the bound is broken."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ..progress import Work, within
from ..reduction.band import Band
from ..reduction.efforts import BY_NAME
from ..reduction.fit import Fit
from ..reduction.handles import keys_of
from ..reduction.reducer import reduce_tracks
from ..reduction.refit import refit_locally
from ..reduction.track import Style
from ..settings import SimplifySettings
from ..take import ChannelPath, Edits
from .group_fit import GroupFit
from .problem import Problem
from .refinement import Refit
from .take_solver import TakeSolver

# Values handed to the reducer at a time, which bounds the memory.
BATCH_VALUES = 1 << 20
# After this many rounds, a curve that is still at violation is left as it was.
MOST_ROUNDS = 40
# Of the progress bar, where violations may have to be mended afterwards.
FIRST_FIT_SHARE = 0.8


@dataclass
class Simplified:
    edits: Edits = field(default_factory=list)
    unsolved: list[ChannelPath] = field(default_factory=list)  # left as they were, after MOST_ROUNDS


def simplify_within(
    problems: list[Problem], settings: SimplifySettings, scale: float = 1.0
) -> Work[Simplified]:
    """`scale` multiplies every bound."""
    style = Style(settings.handles, BY_NAME[settings.effort])
    result = Simplified()
    for batch, start, end in _batches([problem.prepared.take.values.size for problem in problems]):
        with ExitStack() as stack:
            for metric in (metric for problem in problems[batch] for metric in problem.metrics):
                stack.enter_context(metric.in_use())
            solvers = [TakeSolver(problem, settings, scale) for problem in problems[batch]]
            result.unsolved += yield from within(_solve(solvers, style), start, end)
        result.edits += _edits(solvers, style)
    return result


def _edits(solvers: list[TakeSolver], style: Style) -> Edits:
    fits = {group: group.fit for solver in solvers for group in solver.groups if group.fit}
    groups, keys = list(fits), []
    for batch, _, _ in _batches([group.track.values.size for group in groups]):
        own = groups[batch]
        keys += keys_of([fits[each] for each in own], [each.widths for each in own], style.handles)
    edits = {group: group.channels.edits(own) for group, own in zip(groups, keys, strict=True)}
    return [[edit for group in solver.groups for edit in edits.get(group, ())] for solver in solvers]


def _batches(sizes: list[int]) -> Iterator[tuple[slice, float, float]]:
    """Consecutive items of bounded size, with the share of all work before and after them."""
    totals = np.append(0, np.cumsum(sizes))
    bounds = [*np.flatnonzero(np.diff(totals[:-1] // BATCH_VALUES, prepend=-1)), len(sizes)]
    for first, last in pairwise(bounds):
        yield slice(first, last), totals[first] / totals[-1], totals[last] / totals[-1]


def _solve(solvers: list[TakeSolver], style: Style) -> Work[list[ChannelPath]]:
    """Fit every group, and give the places that could not be mended."""
    stages = max(solver.stage_count for solver in solvers)
    done = FIRST_FIT_SHARE if any(solver.shared_metrics for solver in solvers) else 1.0
    staged = next(filter(None, (solver.staged_style for solver in solvers)), style)
    for number in range(stages):
        found = [solver.bands_in_stage(number) for solver in solvers if number < solver.stage_count]
        bands = {group: band for own in found for group, band in own.items()}
        yield from within(
            _fit(bands, staged if number else style), done * number / stages, done * (number + 1) / stages
        )
    unsolved: list[ChannelPath] = []
    for round_ in range(2 * MOST_ROUNDS):
        violations = [solver.find_violations(round_) for solver in solvers]
        solvers = [solver for solver, own in zip(solvers, violations, strict=True) if own]
        violated = {group: refit for own in violations for group, refit in own.items()}
        if not violated:
            break
        if round_ < MOST_ROUNDS:
            yield from within(_mend(violated, staged), done, (1 + done) / 2)
            done = (1 + done) / 2
        else:
            for group in violated:
                group.fit = None
                unsolved += group.places
    return unsolved


def _fit(bands: dict[GroupFit, Callable[[], Band]], style: Style) -> Work[None]:
    def fit(groups: list[GroupFit]) -> Work[list[Fit]]:
        return reduce_tracks([each.track for each in groups], [bands[each]() for each in groups], style)

    return _in_batches(list(bands), fit)


def _mend(violated: dict[GroupFit, Refit], style: Style) -> Work[None]:
    def mend(groups: list[GroupFit]) -> Work[list[Fit]]:
        fits = [each.fit for each in groups if each.fit]
        bands = [violated[each].band() for each in groups]
        return refit_locally(fits, bands, [violated[each].violated for each in groups], style)

    return _in_batches(list(violated), mend)


def _in_batches(groups: list[GroupFit], fit: Callable[[list[GroupFit]], Work[list[Fit]]]) -> Work[None]:
    for batch, start, end in _batches([group.track.values.size for group in groups]):
        for group, found in zip(
            groups[batch], (yield from within(fit(groups[batch]), start, end)), strict=True
        ):
            group.fit = found
