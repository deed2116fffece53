"""Keys like an animator's: a few columns for each limb, with values from one solve in world space."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..feet.locking import Footing
from ..metrics.selection import bounding_metrics
from ..metrics.world import WorldMetric
from ..preprocess.groups import channel_groups, find_flat
from ..progress import Work, within
from ..settings import EditableSettings, SimplifySettings
from ..solver.group_fit import GroupFit, update_keys
from ..solver.joint_fit import fit_jointly, window_borders
from ..solver.problem import Problem
from ..take import Edit, Take
from .anchors import find_anchors, fit_through, flat_fit
from .least_squares import solve_least_squares
from .prices import columns_for

# Errors are counted in Simplify's default tolerances, with planted feet held tighter still. Empirical.
WEIGHING = SimplifySettings(contact_factor=0.13)
# If a curve is this many tolerances off over half of a segment, and over half of this many samples, columns
# are chosen once more, with the errors there counted this many times. Empirical, on game clips.
STRAIN, SHORTEST_STRAIN, STRAINED_EMPHASIS = 25, 16, 30


def make_editable(
    source: Problem, take: Take, footing: Footing | None, settings: EditableSettings
) -> Work[list[Edit]]:
    """Edits that follow `take`, the source after cleaning. The largest error has no bound."""
    # A kept original would stand in for the cleaned values, and bring their glitches back.
    out_of_scope = {row: values for row, values in take.originals.items() if not take.curves[row].ranges}
    take = replace(take, originals=out_of_scope)
    metrics = bounding_metrics(take, source.rig, source.size_of, WEIGHING)
    for metric in metrics:
        if footing and isinstance(metric, WorldMetric):
            metric.hold(*footing.standing_points())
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
    return [edit for group in groups if group.keys for edit in group.channels.edits(group.keys)]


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
