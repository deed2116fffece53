"""The one driver of every job: prepare the takes, fit, write, measure, check, and fit again where needed.

It knows nothing of Blender or of files. Those are targets: they store the keys, and say how they play.
"""

from itertools import count
from typing import Protocol

import numpy as np

from ..base.checks import CannotRun
from ..base.progress import Work, within
from ..base.report import Breach, Measurement, Notes, combine_slides, summarise
from ..base.rotations import to_quaternions, turns_between
from ..base.take import Take
from ..metrics.selection import SizeOf
from ..rig.model import Rig
from ..signal.reference import prepare
from ..solver.problem import Problem
from .method import FitRequest, Fitted, KeyCounts, Method, cap_excesses

# A loop's gap is reported from this size on; smaller ones are rounding.
SMALLEST_GAP = 1e-6
# Likewise in radians, for the frames between two keys whose sign flip or wrap was mended.
SMALLEST_SWING = 1e-4
# Of the progress of a run. The rest is for checking the result.
FITTING_SHARE, MEASURED_SHARE = 0.9, 0.95
# Where a bound is broken, the take is fitted again up to this many times. Its tolerance shrinks by the
# excess and by a margin that is squared each time, but to no less than this share in one step. Empirical.
MOST_REFITS, REFIT_MARGIN, LEAST_REFIT_SHARE = 5, 0.97, 0.25


class Target(Protocol):
    """Where the keys go: Blender's curves, or a clip of a file."""

    player: str  # completes "left alone (..., the bound could not be kept)"
    first_share: float  # of each bound, for the first fit. The rest is for what only `check` sees.

    def key_counts(self) -> KeyCounts: ...

    def write(self, results: dict[Problem, Fitted]) -> None:
        """In place of what was written for these takes before."""

    def played(self, problem: Problem) -> np.ndarray:
        """What the take's curves now evaluate to, (curves, samples)."""

    def check(self, scale: float) -> Work[dict[Problem, Breach]]:
        """Play the result as its users will see it. `scale` multiplies the bounds."""


class Pipeline:
    """Takes are prepared once, and can then be run at any number of scales."""

    def __init__(self, method: Method, notes: Notes) -> None:
        self.method, self.notes = method, notes
        self.results: dict[Problem, Fitted] = {}
        self.measurements: dict[Problem, Measurement] = {}

    def add(self, take: Take, rig: Rig | None = None, size_of: SizeOf = lambda _: 0.0) -> Problem:
        method = self.method
        prepared = prepare(
            take, continuous_rotations=method.continuous_rotations, close_loops=method.close_loops
        )
        for prop in take.properties:
            gap = float(np.linalg.norm([prepared.gaps.get(row, 0) for row in prop.keyed]))
            if gap > SMALLEST_GAP:
                note = "the ends of the loop did not meet, and were blended"
                self.notes.add(note, f"{prop.place} by {gap:.3g}", size=gap)
        for prop in prepared.euler_filtered:
            turns = turns_between(
                *(to_quaternions(prop.kind, prop.gather(rows.values)) for rows in (take, prepared.take))
            )
            if not prepared.gaps and np.abs(turns).max() > SMALLEST_SWING:
                note = "swung the long way round between two keys, and now takes the short way"
                self.notes.add(note, str(prop.place))
        return Problem(prepared, method.metrics(prepared.take, rig, size_of), rig, size_of)

    def run(self, target: Target, problems: list[Problem], scale: float, notes: Notes) -> Work[None]:
        """`scale` multiplies every bound, or the share of keys under a budget."""
        self.results, self.measurements = {}, {}
        is_limited = self.method.is_bounded or self.method.cap
        share = target.first_share if is_limited else 1.0
        shares, counts = dict.fromkeys(problems, share), target.key_counts()
        fitting = self.method.fit(FitRequest(problems, scale * share, counts, notes))
        results = yield from within(fitting, 0, FITTING_SHARE)
        writing = self._write(target, dict(zip(problems, results, strict=True)), scale)
        yield from within(writing, FITTING_SHARE, MEASURED_SHARE)
        refits = MOST_REFITS if is_limited else 0
        for attempt in count():
            start, middle, end = (1 - (1 - MEASURED_SHARE) / 2 ** (attempt + step) for step in (0, 0.5, 1))
            breaches = {problem: found.breach for problem, found in self.measurements.items() if found.breach}
            breaches = breaches or (yield from within(target.check(scale), start, middle))
            if not breaches:
                return
            for problem, (excess, places) in breaches.items():
                if attempt > refits + 1:
                    raise CannotRun(
                        f"Nothing was changed: {target.player}, {places[0]} would break the bound. "
                        "A dependency cycle or a random driver can cause this"
                    )
                fitted = Fitted()
                if attempt < refits:
                    shares[problem] *= max(REFIT_MARGIN ** (2**attempt) / excess, LEAST_REFIT_SHARE)
                    fitting = self.method.fit(FitRequest([problem], scale * shares[problem], counts, Notes()))
                    (fitted,) = yield from within(fitting, middle, end)
                if not fitted.edits:
                    notes.add(f"left alone ({target.player}, the bound could not be kept)", *places)
                yield from within(self._write(target, {problem: fitted}, scale), end, end)

    def _write(self, target: Target, results: dict[Problem, Fitted], scale: float) -> Work[None]:
        # Writing backs up every key, which is when a run takes the most memory.
        for problem in results:
            problem.free_tolerances()
        self.results |= results
        target.write(results)
        for number, (problem, fitted) in enumerate(results.items()):
            self.measurements[problem] = self.measure(problem, fitted, target.played(problem), scale)
            yield number / len(results)

    def measure(self, problem: Problem, fitted: Fitted, played: np.ndarray, scale: float) -> Measurement:
        """`played` (curves, samples) is what the new keys evaluate to."""
        take = problem.prepared.take
        if loop := fitted.loop:
            errors, slides, contacts = loop.measure(loop.take.values)
            return Measurement(errors, slides, contacts, loop.repairs, loop.cycle).of_clip(take.clip)
        errors, found_slides, over_time, excesses = [], [], [], {}
        for metric, found in problem.assess(played):
            worst = int(found.sizes.max(axis=1).argmax())
            bound = scale * metric.bound_of(worst) if self.method.is_bounded else None
            mask = problem.error_masks[metric]
            errors.append(summarise(metric.quantity, found.sizes, metric.parts, take.times, bound, mask))
            over_time.append(found.sizes.max(axis=0))
            found_slides.append(found.slides)
            if bound and not (excess := float(np.nan_to_num(found.errors.max() / scale, nan=np.inf))) <= 1:
                part = metric.parts[found.errors.max(axis=1).argmax()]
                excesses[f"{part} by {excess:.3g} times the bound"] = excess
        furthest = []
        if self.method.cap and fitted.capped and fitted.edits:
            for metric, shares in cap_excesses(fitted.capped, played, self.method.cap).items():
                part, sample = np.unravel_index(shares.argmax(), shares.shape)
                furthest.append((shares.max(), take.times[sample]))
                if (excess := float(shares.max() / scale)) > 1:
                    excesses[f"{metric.parts[part]} by {excess:.3g} times the bound"] = excess
        raw, feet = problem.prepared.raw.values, fitted.feet
        slides, contacts = feet.measure(raw, played) if feet else (combine_slides(found_slides), [])
        breach = Breach(max(excesses.values()), list(excesses)) if excesses else None
        frames = [float(frame) for _, frame in sorted(furthest, reverse=True)]
        measured = Measurement(errors, slides, contacts, fitted.repairs, None, breach, over_time, frames)
        return measured.of_clip(take.clip)
