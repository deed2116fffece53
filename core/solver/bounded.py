"""Simplify takes within their metrics' bounds."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace

from ..blocks import batches
from ..progress import Work, within
from ..reduction.band import Band
from ..reduction.efforts import BY_NAME, STARTING
from ..reduction.fit import Fit
from ..reduction.polyline import pin_samples, reduce_to_polylines
from ..reduction.reducer import reduce_tracks
from ..reduction.refit import refit_locally
from ..reduction.track import Style
from ..settings import SimplifySettings
from ..take import ChannelPath, Edits
from .group_fit import GroupFit, update_keys
from .problem import Problem
from .take_solver import TakeSolver

# After this many rounds of local refits, a curve that still causes a violation is left as it was.
MOST_ROUNDS = 40
# A local refit keeps the ends of holds and rests. In one round of this many, whole curves are fitted anew.
RESTART_ROUNDS = 12
# Of the progress bar: the separate fits before a joint solve, and all that comes before the local refits.
STARTING_SHARE, FITTING_SHARE = 0.2, 0.9


@dataclass
class Simplified:
    edits: Edits = field(default_factory=list)
    unsolved: list[ChannelPath] = field(default_factory=list)  # left as they were, after MOST_ROUNDS


def simplify_within(
    problems: list[Problem], settings: SimplifySettings, scale: float = 1.0
) -> Work[Simplified]:
    """Few keys for which every metric's error is at most `scale`.

    Each channel group is first reduced alone, inside a band. The groups of a rig start from wide bands, and
    are then solved together. Last, the result is measured exactly, on and between the samples, and bands
    are narrowed around any violation that is left.
    """
    result = Simplified()
    if settings.interpolation == "LINEAR":
        settings = replace(settings, handles="FREE")
    for batch, start, end in batches([problem.prepared.take.values.size for problem in problems]):
        with ExitStack() as stack:
            for metric in (metric for problem in problems[batch] for metric in problem.metrics):
                stack.enter_context(metric.in_use())
            solvers = [TakeSolver(problem, settings, scale) for problem in problems[batch]]
            result.unsolved += yield from within(
                _solve(solvers, Style(settings.handles, BY_NAME[settings.effort])), start, end
            )
        update_keys([group for solver in solvers for group in solver.groups], settings.handles)
        result.edits += [
            [edit for group in solver.groups if group.keys for edit in group.channels.edits(group.keys)]
            for solver in solvers
        ]
    return result


def _solve(solvers: list[TakeSolver], style: Style) -> Work[list[ChannelPath]]:
    """Fit every group, and give the properties that could not be brought within their bounds."""
    joint = [solver for solver in solvers if solver.is_joint]
    owners = {group: solver for solver in solvers for group in solver.groups}
    first_style = Style(style.handles, STARTING[style.effort]) if len(joint) == len(solvers) else style

    def reduce(groups: list[GroupFit]) -> Work[list[Fit]]:
        bands = [owners[group].first_band(group) for group in groups]
        return _reduce(groups, bands, first_style)

    def restart(groups: list[GroupFit]) -> Work[list[Fit]]:
        return _reduce(groups, [group.band() for group in groups], style)

    def refit(groups: list[GroupFit]) -> Work[list[Fit]]:
        if not groups[0].track.is_linear:
            fits, bands = [group.fit for group in groups if group.fit], [group.band() for group in groups]
            return (yield from refit_locally(fits, bands, [violated[group] for group in groups], style))
        # The errors of a joint solve cancel each other, so a new fit of one whole curve would break them all.
        found = {
            group: pin_samples(group.fit, violated[group])
            for group in groups
            if group.fit and owners[group].solves_jointly(group)
        }
        if alone := [group for group in groups if group not in found]:
            found.update(zip(alone, (yield from restart(alone)), strict=True))
        return [found[group] for group in groups]

    done = STARTING_SHARE if joint else FITTING_SHARE
    yield from within(_in_batches(list(owners), reduce), 0, done)
    for solver in joint:
        start, done = done, done + (FITTING_SHARE - STARTING_SHARE) / len(joint)
        yield from within(solver.solve_jointly(), start, done)
    unsolved: list[ChannelPath] = []
    for round_ in range(2 * MOST_ROUNDS):
        found = [solver.find_violations(round_) for solver in solvers]
        solvers = [solver for solver, violations in zip(solvers, found, strict=True) if violations]
        violated = {group: samples for violations in found for group, samples in violations.items()}
        if not violated:
            break
        if round_ < MOST_ROUNDS:
            step = restart if round_ % RESTART_ROUNDS == RESTART_ROUNDS - 1 else refit
            yield from within(_in_batches(list(violated), step), done, (1 + done) / 2)
            done = (1 + done) / 2
        else:
            for group in violated:
                group.fit = None
                unsolved += group.places
    return unsolved


def _reduce(groups: list[GroupFit], bands: list[Band], style: Style) -> Work[list[Fit]]:
    tracks = [group.track for group in groups]
    return reduce_to_polylines(tracks, bands) if tracks[0].is_linear else reduce_tracks(tracks, bands, style)


def _in_batches(groups: list[GroupFit], fit: Callable[[list[GroupFit]], Work[list[Fit]]]) -> Work[None]:
    for batch, start, end in batches([group.track.values.size for group in groups]):
        fits = yield from within(fit(groups[batch]), start, end)
        for group, found in zip(groups[batch], fits, strict=True):
            group.fit = found
