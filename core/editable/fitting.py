"""Keys like an animator's: a few columns for each limb, with values from one solve in world space."""

from dataclasses import replace

import numpy as np

from ..metrics.selection import bounding_metrics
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


def make_editable(source: Problem, take: Take, settings: EditableSettings) -> Work[list[Edit]]:
    """Edits that follow `take`, the source after cleaning. The largest error has no bound."""
    metrics = bounding_metrics(take, source.rig, source.size_of, WEIGHING)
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
        borders = window_borders(sum(len(group.channels.rows) for group in moving), len(take.times))
        borders[1:-1] = take.times.searchsorted(np.ceil(take.times[borders[1:-1]]))
        for group in moving:
            group.keep_samples(borders)
        anchors = find_anchors(moving, metrics)
        columns = yield from within(columns_for(problem, moving, anchors, borders, settings), 0, 0.4)
        for group, found, samples in zip(moving, anchors, columns, strict=True):
            group.fit = fit_through(group, found, samples)
        values = take.values.copy()
        solving = fit_jointly(
            take,
            moving,
            borders,
            lambda keys, priors: solve_least_squares(keys, metrics, priors, values),
            tolerances,
            straight_steps=False,
        )
        yield from within(solving, 0.4, 1)
    groups = [group for group in moving + still if group.fit and _is_worth_writing(source, take, group)]
    update_keys(groups, "SMOOTH")
    return [edit for group in groups if group.keys for edit in group.channels.edits(group.keys)]


def _is_worth_writing(source: Problem, take: Take, group: GroupFit) -> bool:
    """Curves that have fewer keys already stay as they are, unless their values or notation changed."""
    assert group.fit
    rows = group.channels.rows
    return len(group.fit) < group.source_keys or not np.allclose(
        take.values[rows], source.prepared.raw.values[rows], atol=1e-4
    )
