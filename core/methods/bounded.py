"""Simplify takes within their measures' bounds: fit, measure, and tighten where the bound is broken."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from ..progress import Work, within
from ..reduction.efforts import BY_NAME
from ..reduction.fit import Fit
from ..reduction.handles import keys_of
from ..reduction.mending import mend_fits
from ..reduction.reducer import reduce_tracks
from ..reduction.track import Style
from ..reduction.tube import Band
from ..settings import SimplifySettings
from ..take import Edit, Place
from .attempt import Attempt
from .problem import Problem
from .steering import Mending
from .strand import Strand

# Values handed to the reducer at a time, which bounds the memory.
BATCH_VALUES = 1 << 20
# After this many rounds, a curve that is still at fault is left as it was.
MOST_ROUNDS = 40
# Of the progress bar, where faults may have to be mended afterwards.
FIRST_FIT_SHARE = 0.8

Edits = list[list[Edit]]  # for each problem


@dataclass
class Simplified:
    edits: Edits = field(default_factory=list)
    unmended: list[Place] = field(default_factory=list)  # left as they were, after MOST_ROUNDS


def simplify_within(
    problems: list[Problem], settings: SimplifySettings, scale: float = 1.0
) -> Work[Simplified]:
    """`scale` multiplies every bound."""
    style = Style(settings.handles, BY_NAME[settings.effort])
    result = Simplified()
    for batch, start, end in _batches([problem.prepared.take.values.size for problem in problems]):
        with ExitStack() as stack:
            for measure in (measure for problem in problems[batch] for measure in problem.measures):
                stack.enter_context(measure.in_use())
            attempts = [Attempt(problem, settings, scale) for problem in problems[batch]]
            result.unmended += yield from within(_solve(attempts, style), start, end)
        result.edits += _edits(attempts, style)
    return result


def _edits(attempts: list[Attempt], style: Style) -> Edits:
    fits = {strand: strand.fit for attempt in attempts for strand in attempt.strands if strand.fit}
    strands, keys = list(fits), []
    for batch, _, _ in _batches([strand.track.values.size for strand in strands]):
        own = strands[batch]
        keys += keys_of([fits[each] for each in own], [each.widths for each in own], style.handles)
    edits = {strand: strand.edits(own) for strand, own in zip(strands, keys, strict=True)}
    return [[edit for strand in attempt.strands for edit in edits.get(strand, ())] for attempt in attempts]


def _batches(sizes: list[int]) -> Iterator[tuple[slice, float, float]]:
    """Consecutive items of bounded size, with the share of all work before and after them."""
    totals = np.append(0, np.cumsum(sizes))
    bounds = [*np.flatnonzero(np.diff(totals[:-1] // BATCH_VALUES, prepend=-1)), len(sizes)]
    for first, last in pairwise(bounds):
        yield slice(first, last), totals[first] / totals[-1], totals[last] / totals[-1]


def _solve(attempts: list[Attempt], style: Style) -> Work[list[Place]]:
    """Fit every strand, and give the places that could not be mended."""
    stages = max(attempt.stage_count for attempt in attempts)
    done = FIRST_FIT_SHARE if any(attempt.judges for attempt in attempts) else 1.0
    staged = next(filter(None, (attempt.staged_style for attempt in attempts)), style)
    for number in range(stages):
        found = [attempt.bands_in_stage(number) for attempt in attempts if number < attempt.stage_count]
        bands = {strand: band for own in found for strand, band in own.items()}
        yield from within(
            _fit(bands, staged if number else style), done * number / stages, done * (number + 1) / stages
        )
    unmended: list[Place] = []
    for round_ in range(2 * MOST_ROUNDS):
        faults = [attempt.find_faults(round_) for attempt in attempts]
        attempts = [attempt for attempt, own in zip(attempts, faults, strict=True) if own]
        faulty = {strand: mending for own in faults for strand, mending in own.items()}
        if not faulty:
            break
        if round_ < MOST_ROUNDS:
            yield from within(_mend(faulty, staged), done, (1 + done) / 2)
            done = (1 + done) / 2
        else:
            for strand in faulty:
                strand.fit = None
                unmended += strand.places
    return unmended


def _fit(bands: dict[Strand, Callable[[], Band]], style: Style) -> Work[None]:
    def fit(strands: list[Strand]) -> Work[list[Fit]]:
        return reduce_tracks([each.track for each in strands], [bands[each]() for each in strands], style)

    return _in_batches(list(bands), fit)


def _mend(faulty: dict[Strand, Mending], style: Style) -> Work[None]:
    def mend(strands: list[Strand]) -> Work[list[Fit]]:
        fits = [each.fit for each in strands if each.fit]
        bands = [faulty[each].band() for each in strands]
        return mend_fits(fits, bands, [faulty[each].faulty for each in strands], style)

    return _in_batches(list(faulty), mend)


def _in_batches(strands: list[Strand], fit: Callable[[list[Strand]], Work[list[Fit]]]) -> Work[None]:
    for batch, start, end in _batches([strand.track.values.size for strand in strands]):
        for strand, found in zip(
            strands[batch], (yield from within(fit(strands[batch]), start, end)), strict=True
        ):
            strand.fit = found
