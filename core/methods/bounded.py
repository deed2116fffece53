"""Simplify takes within their measures' bounds: fit, measure, and tighten where the bound is broken."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..measures.base import Measure
from ..prepare import Prepared, bundles_of
from ..progress import Work, within
from ..reduction.reducer import mend_fits, reduce_tracks
from ..reduction.track import Style
from ..settings import SimplifySettings
from ..take import Edit
from .strand import Strand, float32_noise
from .tightening import blame, tighten

# Values handed to the reducer at a time, which bounds the memory.
BATCH_VALUES = 1 << 20
# After this many rounds, a curve that is still at fault is left as it was.
MOST_ROUNDS = 14
# Rounding takes no more than this share of a bound; past that, Blender's own evaluation decides.
MOST_ROUNDING = 0.5


@dataclass(frozen=True, eq=False)
class Problem:
    prepared: Prepared
    measures: list[Measure]

    @cached_property
    def allowances(self) -> list[np.ndarray]:
        return [measure.allowances(self.prepared.take.values) for measure in self.measures]


def simplify_within(problems: list[Problem], settings: SimplifySettings, scale: float = 1.0) -> Work[list[list[Edit]]]:
    """The edits for each problem, with every bound multiplied by `scale`."""
    style = Style(settings.handles, settings.effort)
    edits: list[list[Edit]] = []
    for batch, start, end in _batches([problem.prepared.take.values.size for problem in problems]):
        attempts = [_Attempt(problem, settings, scale) for problem in problems[batch]]
        yield from within(_solve(attempts, style), start, end)
        edits += [[edit for strand in attempt.strands for edit in strand.edits(style)] for attempt in attempts]
    return edits


def _batches(sizes: list[int]) -> Iterator[tuple[slice, float, float]]:
    """Consecutive items of bounded size, with the share of all work before and after them."""
    totals = np.append(0, np.cumsum(sizes))
    bounds = [*np.flatnonzero(np.diff(totals[:-1] // BATCH_VALUES, prepend=-1)), len(sizes)]
    for first, last in zip(bounds, bounds[1:], strict=False):
        yield slice(first, last), totals[first] / totals[-1], totals[last] / totals[-1]


def _solve(attempts: list["_Attempt"], style: Style) -> Work[None]:
    strands = [strand for attempt in attempts for strand in attempt.strands]
    done = 0.5 if any(attempt.judges for attempt in attempts) else 1.0
    yield from within(_refit(strands, None, style), 0, done)
    for round_ in range(2 * MOST_ROUNDS):
        faults = {attempt: attempt.find_faults(round_) for attempt in attempts}
        attempts = [attempt for attempt in attempts if faults[attempt]]
        if not attempts:
            break
        faulty = {strand: mask for attempt in attempts for strand, mask in faults[attempt].items()}
        if round_ < MOST_ROUNDS:
            yield from within(_refit(list(faulty), list(faulty.values()), style), done, (1 + done) / 2)
            done = (1 + done) / 2
        else:
            for strand in faulty:
                strand.fit = None


def _refit(strands: list[Strand], faults: list[np.ndarray] | None, style: Style) -> Work[None]:
    for batch, start, end in _batches([strand.track.values.size for strand in strands]):
        own = strands[batch]
        bands = [strand.band for strand in own]
        if faults is None:
            work = reduce_tracks([strand.track for strand in own], bands, style)
        else:
            work = mend_fits([strand.fit for strand in own if strand.fit is not None], bands, faults[batch], style)
        for strand, fit in zip(own, (yield from within(work, start, end)), strict=True):
            strand.fit = fit


class _Attempt:
    """One problem's strands, and what they evaluate to so far."""

    def __init__(self, problem: Problem, settings: SimplifySettings, scale: float) -> None:
        self._prepared, self._scale = problem.prepared, scale
        take = problem.prepared.take
        self._allowances = np.full(take.values.shape, np.inf, np.float32)
        shares = np.ones((len(take.values), 1), np.float32)
        for measure, allowances in zip(problem.measures, problem.allowances, strict=True):
            self._allowances[measure.rows] = np.minimum(self._allowances[measure.rows], allowances * scale)
            shares[measure.rows[np.isfinite(allowances[:, 0])]] = measure.share
        self.strands = [
            Strand(problem.prepared, bundle, self._allowances[bundle.rows] * shares[bundle.rows], settings)
            for bundle in bundles_of(take, settings.key_times)
        ]
        # Where each curve is judged alone on its own samples, its band is the whole of the bound.
        skips_samples = any(len(s.bundle.samples) <= np.ptp(s.bundle.samples) for s in self.strands)
        self.judges = [measure for measure in problem.measures if measure.share < 1 or skips_samples]
        self._result = take.values.copy() if self.judges else take.values
        self._played: dict[Strand, object] = {}

    def find_faults(self, round_: int) -> dict[Strand, np.ndarray]:
        """Narrow the bands where a bound is broken, and give each strand's faulty samples."""
        self._leave_what_saves_nothing()
        if not self.judges:
            return {}
        samples = self._play_changes()
        found = [self._new_limits(measure, samples, round_) for measure in self.judges]
        self._unsolved = np.unique(np.concatenate([at for at, _ in found]))
        limits = np.full((len(self._result), len(self._unsolved)), np.nan)
        for measure, (at, own) in zip(self.judges, found, strict=True):
            index = np.ix_(measure.rows, np.searchsorted(self._unsolved, at))
            limits[index] = np.where(np.isnan(own), limits[index], own)
        blamed = ~np.isnan(limits).all(axis=1)
        faults = {
            strand: tighten(strand, self._unsolved, limits[strand.bundle.rows])
            for strand in self.strands
            if strand.fit is not None and blamed[strand.bundle.rows].any()
        }
        return {strand: faulty for strand, faulty in faults.items() if faulty is not None}

    def _leave_what_saves_nothing(self) -> None:
        """A respelled rotation is written whole or not at all, and so may keep as many keys as it had."""
        respelled = {int(row): prop for prop in self._prepared.respelled for row in prop.keyed}
        for strand in self.strands:
            needed = strand.bundle.rows[0] in respelled
            if strand.fit and not strand.must_be_written and len(strand.fit) >= strand.source_keys + needed:
                strand.fit = None
        left = {respelled.get(row) for strand in self.strands if strand.fit is None for row in strand.bundle.rows}
        for strand in self.strands:
            if any(row in respelled and respelled[row] in left for row in strand.bundle.rows):
                strand.fit = None

    def _play_changes(self) -> np.ndarray:
        """Bring the result up to date, and give the samples that need measuring again."""
        changed = np.full(self._result.shape[1], not self._played)
        if self._played:
            changed[self._unsolved] = True
        for strand in self.strands:
            if self._played.get(strand, self) is not strand.fit:
                before = self._result[strand.bundle.rows]
                strand.play(self._result)
                changed |= (before != self._result[strand.bundle.rows]).any(axis=0)
                self._played[strand] = strand.fit
        return np.flatnonzero(changed)

    @cached_property
    def _margins(self) -> dict[Measure, np.ndarray]:
        """The share (parts, 1) of each bound that rounding in Blender may take."""
        take = self._prepared.take
        noise = np.array(
            [(float32_noise(take.times, row[None]) / own).max() for row, own in zip(take.values, self._allowances, strict=True)]
        )
        noise *= np.ptp(take.values, axis=1) > 0
        # Roundings of different curves are independent, and add in squares.
        return {
            measure: np.minimum(np.sqrt(noise[measure.rows] ** 2 @ measure.moves) + measure.rounding / self._scale, MOST_ROUNDING)[:, None]
            for measure in self.judges
        }

    def _new_limits(self, measure: Measure, samples: np.ndarray, round_: int) -> tuple[np.ndarray, np.ndarray]:
        """The faulty samples, and on them each curve's new limit: signed, or NaN for none."""
        source = self._prepared.take.values
        errors = measure.errors(source, self._result, samples) / (self._scale * (1 - self._margins[measure]))
        faulty = (errors > 1).any(axis=0)
        index = np.ix_(measure.rows, samples[faulty])
        differences = self._result[index] - source[index].astype(np.float64)
        factors = blame(measure, errors[:, faulty], np.abs(differences) / self._allowances[index], round_)
        return samples[faulty], np.where(factors < 1, factors * differences, np.nan)
