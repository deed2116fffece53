"""Keys like an animator's: a few columns for each limb, with values from one solve in world space."""

from dataclasses import replace
from functools import partial

import numpy as np

from ...base.progress import Work, within
from ...base.settings import EditableSettings, SimplifySettings
from ...base.take import ABSENT, Take, channel_groups, find_flat
from ...metrics.base import Metric, lengths
from ...metrics.selection import bounding_metrics
from ...metrics.world import WorldMetric
from ...solver.group_fit import GroupFit, update_keys
from ...solver.joint_fit import fit_jointly, window_borders
from ...solver.joint_keys import JointKeys
from ...solver.joint_system import JointSystem, Priors, Term
from ...solver.problem import Problem
from ..capture import capture_method
from ..feet.locking import FootContacts
from ..method import FitRequest, Fitted, Method
from .prices import columns_for, find_anchors, fit_through, flat_fit

# All empirical, on CMU takes. Gauss-Newton steps, and iterations of conjugate gradients in each.
STEPS, ITERATIONS = 3, 15
# Past this many tolerances, a residual's weight grows with its length, which shortens the worst.
LARGE_ERROR = 3.0
# It falls again for outliers, such as a swapped marker, so that none pulls harder than one of this length.
OUTLIER = 40.0
# Exact residuals correct the linear ones by at most this much. Further off, the Jacobian is no guide.
LARGEST_CORRECTION = 3.0
# Sparse keys leave larger errors than a bound does, and the priors are weakened to match.
VALUE_PRIOR, OFFSET_PRIOR = 0.5, 0.3
# Metrics of single properties count this much beside one that sees the whole rig.
LOCAL_WEIGHT = 0.3
# Errors are counted in Simplify's default tolerances, with planted feet held tighter still. Empirical.
WEIGHING = SimplifySettings(contact_factor=0.13)
# If a curve is this many tolerances off over half of a segment, and over half of this many samples, columns
# are chosen once more, with the errors there counted this many times. Empirical, on game clips.
STRAIN, SHORTEST_STRAIN, STRAINED_EMPHASIS = 25, 16, 30


def editable_method(settings: EditableSettings) -> Method:
    method = capture_method(settings, partial(make_editable, settings=settings))
    return replace(method, whole_poses=settings.key_times == "POSE", keep_extremes=True)


def solve_least_squares(
    keys: JointKeys, priors: Priors, metrics: list[Metric], values: np.ndarray
) -> Work[JointKeys]:
    """Minimises the weighted squares of all metrics' residuals. `values` are the take's, and are updated.

    The Jacobians stay those of the reference. The first step is linear. Later ones start from exact residuals
    where those are cheap.
    """
    blocks = keys.blocks
    real, system = blocks.rows != ABSENT, JointSystem(keys, np.arange(len(blocks.times)))
    metrics = [metric for metric in metrics if np.isin(metric.rows, blocks.rows).any()]
    priors = Priors(VALUE_PRIOR * priors.value_weights, priors.offsets, OFFSET_PRIOR * priors.offset_weights)
    # Each curve is fitted alone first. From further off, all blocks would correct the same errors at once.
    system.solve([], priors, 1)
    changes = (system.evaluate()[0] - blocks.reference).astype(np.float32)
    terms, shares = [], [1.0 if metric.sees_rig else LOCAL_WEIGHT for metric in metrics]
    for metric, share in zip(metrics, shares, strict=True):
        jacobian = metric.jacobian(blocks.rows, blocks.samples)
        residuals = jacobian.apply(changes)
        terms.append(Term(jacobian, residuals, np.full(residuals[:, 0].shape, share, np.float32)))
    for step in range(STEPS):
        system.solve(terms, priors, ITERATIONS)
        keys.normalise()
        if step < STEPS - 1:
            values[blocks.rows[real][:, None], blocks.samples] = system.evaluate()[0][real]
            for metric, term, share in zip(metrics, terms, shares, strict=True):
                if metric.couples_properties and (step or not metric.is_costly):
                    correction = metric.residuals(values, blocks.samples).astype(np.float32) - term.residuals
                    term.residuals += (
                        correction / np.maximum(lengths(correction) / LARGEST_CORRECTION, 1)[:, None]
                    )
                errors = lengths(term.residuals)
                term.weights = share * np.minimum(
                    np.maximum(errors / LARGE_ERROR, 1), OUTLIER / np.maximum(errors, 1)
                )
        yield (step + 1) / STEPS
    return keys.with_step_slopes(np.zeros(blocks.reference.shape))


def make_editable(
    source: Problem, take: Take, feet: FootContacts | None, request: FitRequest, settings: EditableSettings
) -> Work[Fitted]:
    """Edits that follow `take`, the source after cleaning. The largest error has no bound."""
    # A kept original would stand in for the cleaned values, and bring their glitches back.
    out_of_scope = {row: values for row, values in take.originals.items() if not take.curves[row].ranges}
    take = replace(take, originals=out_of_scope)
    metrics = bounding_metrics(take, source.rig, source.size_of, WEIGHING)
    for metric in metrics:
        if feet and isinstance(metric, WorldMetric):
            metric.hold(*feet.standing_points())
    problem = replace(source, prepared=replace(source.prepared, take=take), metrics=metrics)
    tolerances = problem.tolerances
    flat = find_flat(take, tolerances.between.min(axis=1))
    moving: list[GroupFit] = []
    still: list[GroupFit] = []
    for channels in channel_groups(take, settings.key_times, flat, problem.limbs):
        channels = replace(channels, samples=np.arange(channels.samples[0], channels.samples[-1] + 1))
        group = GroupFit(problem.prepared, channels, tolerances.between[channels.rows], WEIGHING)
        (still if flat[channels.rows[0]] else moving).append(group)
    for group in still:
        group.fit = flat_fit(group)
    if moving:
        borders = window_borders(moving, len(take.times))
        borders[1:-1] = take.times.searchsorted(np.ceil(take.times[borders[1:-1]]))
        for group in moving:
            group.keep_samples(borders)
        anchors = find_anchors(moving, metrics)
        emphasis = np.ones((len(moving), len(take.times)), np.float32)
        for start, middle, end in ((0, 0.3, 0.75), (0.75, 0.85, 1)):
            choosing = columns_for(problem, moving, anchors, borders, settings, emphasis)
            columns = yield from within(choosing, start, middle)
            for group, found, samples in zip(moving, anchors, columns, strict=True):
                group.fit = fit_through(group, found, samples)
            values = take.values.copy()
            solve = partial(solve_least_squares, metrics=metrics, values=values)
            solving = fit_jointly(take, moving, borders, solve, tolerances, straight_steps=False)
            yield from within(solving, middle, end)
            strained = np.array([_strained(group, values, settings.detail) for group in moving])
            if not strained.any():
                break
            emphasis[strained] = STRAINED_EMPHASIS
    groups = [group for group in moving + still if group.fit and _is_worth_writing(source, take, group)]
    update_keys(groups, "SMOOTH")
    return Fitted([edit for group in groups if group.keys for edit in group.channels.edits(group.keys)])


def _strained(group: GroupFit, values: np.ndarray, detail: float) -> np.ndarray:
    """A mask of the take's samples in segments that the solve left far from the reference.

    Columns are chosen for each curve's own cubic, and do not foresee that bones make up for each other.
    """
    assert group.fit
    samples, pieces = group.channels.samples, group.fit.pieces
    deviations = np.abs(values[np.ix_(group.channels.rows, samples)] - group.track.values) / group.widths
    far = np.append(0, (deviations.max(axis=0) > STRAIN / min(detail, 1) ** 3).cumsum())
    mostly_far = 2 * (far[pieces.last] - far[pieces.first]) > np.maximum(
        pieces.last - pieces.first, SHORTEST_STRAIN
    )
    strained = np.zeros(values.shape[1], bool)
    strained[samples] = mostly_far[pieces.containing(np.arange(len(samples)))]
    return strained


def _is_worth_writing(source: Problem, take: Take, group: GroupFit) -> bool:
    """Curves that have fewer keys already stay as they are, unless their values or notation changed."""
    assert group.fit
    rows = group.channels.rows
    return len(group.fit) < group.source_keys or not np.allclose(
        take.values[rows], source.prepared.raw.values[rows], atol=1e-4
    )
