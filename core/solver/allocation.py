"""Fit a rig from the root outward, giving each curve exactly the room that those before it left."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..metrics.world import WorldMetric
from ..reduction.band import Band
from ..reduction.efforts import FAST, PLANTED, STAGED, Effort
from .group_fit import GroupFit
from .intervals import band_with_room, interval

# Curves of one limb that are fitted at the same time when effort is FAST. One at a time saves a
# tenth of the keys, and is quick enough where no limb has more than SHORT_LIMB curves.
CURVES_PER_STAGE, SHORT_LIMB = 4, 16
# Planted feet cost many keys, so more time is spent on saving them.
CURVES_PER_STAGE_WITH_CONTACTS = 2
# Of n curves fitted together, each gets its interval times n to this power. Few violations are then left.
SHARING_POWER = -0.38
# Components with shared keys seldom use all their room, so each after the first counts as this many.
SHARED_KEYS_WEIGHT = 0.3
# Once a share s of the curves that move a point is fitted, it may be off by s to this power.
SPENDING_POWER = 0.25
# A curve that steps by this share of its tolerance on no more than these few samples needs no room.
IDLE_STEP, IDLE_SAMPLES = 1e-3, 2


@dataclass(frozen=True, eq=False)
class Stage:
    groups: list[GroupFit]
    radius: np.ndarray  # for each point: its error after this stage, as a share of its bound
    share: np.ndarray  # for each point: how much of its interval each curve gets
    effort: Effort  # of the search


def plan_stages(
    metric: WorldMetric, groups: list[GroupFit], tolerances: np.ndarray, scale: float, effort: Effort
) -> list[Stage]:
    """Stages for the groups that move the rig. `tolerances` has a row for each curve of the take."""
    by_rows: dict[tuple[int, ...], list[GroupFit]] = {}
    for group in groups:
        rows = group.channels.rows
        steps = np.abs(np.diff(group.track.values)) / (scale * tolerances[rows].min(axis=1, keepdims=True))
        if (
            metric.moves_points[rows].any(axis=1).all()
            and (steps > IDLE_STEP).any(axis=0).sum() > IDLE_SAMPLES
        ):
            by_rows.setdefault(tuple(rows), []).append(group)
    ordered = sorted(by_rows.items(), key=lambda item: -metric.moves_points[item[0][0]].sum())
    moved = [metric.moves_points[list(rows)].any(axis=0) for rows, _ in ordered]
    # A rotation has three freedoms however it is written.
    freedoms = [min(len(rows), 3) for rows, _ in ordered]
    longest_limb = np.max(np.dot(freedoms, moved), initial=0)
    capacity = CURVES_PER_STAGE if effort is FAST and longest_limb > SHORT_LIMB else 1
    if effort is FAST and metric.has_contacts:
        capacity, effort = min(capacity, CURVES_PER_STAGE_WITH_CONTACTS), PLANTED
    elif capacity > 1:
        effort = STAGED

    members: list[list[GroupFit]] = [[] for _ in ordered]
    loads, counts = np.zeros((2, len(ordered), metric.moves_points.shape[1]))
    latest = np.zeros(loads.shape[1], np.intp)
    for (_, own), points, load in zip(ordered, moved, freedoms, strict=True):
        stage = int(latest[points].max())
        stage += bool(loads[stage, points].any() and loads[stage, points].max() + load > capacity)
        members[stage] += own
        loads[stage, points] += load
        counts[stage, points] += 1 + SHARED_KEYS_WEIGHT * (load - 1)
        latest[points] = stage
    spent = np.cumsum(loads, axis=0) / np.maximum(loads.sum(axis=0), 1)
    return [
        Stage(own, share**SPENDING_POWER, np.maximum(count, 1) ** SHARING_POWER, effort)
        for own, count, share in zip(members, counts, spent, strict=True)
        if own
    ]


def bands_for(
    stage: Stage, metric: WorldMetric, result: np.ndarray, tolerances: np.ndarray, limit: float
) -> dict[GroupFit, Callable[[], Band]]:
    """`result` has the curves fitted so far, and `limit` is the error that the metric may reach."""
    rows = np.unique(np.concatenate([group.channels.rows for group in stage.groups]))
    room = np.empty((2, len(rows), result.shape[1]), np.float32)
    radius, share = (each[:, None].astype(np.float32) for each in (limit * stage.radius, stage.share))
    for samples, model in metric.linearise(result, np.arange(result.shape[1]), exact=False):
        for index, row in enumerate(rows):
            moved = metric.moves_points[row]
            room[:, index, samples[0] : samples[-1] + 1] = interval(
                model.errors[:, moved], model.slopes(row, moved), radius[moved], share[moved]
            )

    def band(group: GroupFit) -> Band:
        own, at = group.channels.rows, group.channels.samples
        own_room = room[:, rows.searchsorted(own)].take(at, axis=2)
        return band_with_room(group, slice(None), own_room, limit * tolerances[own].take(at, axis=1))

    return {group: partial(band, group) for group in stage.groups}
