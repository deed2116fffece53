"""Find the curve behind an error."""

import numpy as np

from ..base.report import Error
from ..rig.points import distances
from .base import Metric
from .world import WorldMetric


def find_cause(metric: Metric, played: np.ndarray, error: Error) -> int | None:
    """The row whose original values, put back alone, take most of the error away.

    `played` (curves, samples) is the result. None if no curve that moves the place has changed.
    """
    if error.place not in metric.parts:
        return None
    take, part = metric.take, metric.parts.index(error.place)
    sample, original = int(np.abs(take.times - error.frame).argmin()), take.original_values
    rows = metric.rows[metric.moves[:, part]]
    rows = rows[played[rows, sample] != original[rows, sample]]
    if len(rows) < 2:
        return int(rows[0]) if len(rows) else None
    if isinstance(metric, WorldMetric):
        return int(rows[_left_in_world(metric, played, rows, part, sample).argmin()])
    left, trial = [], played.copy()
    for row in rows:
        trial[row] = original[row]
        left.append(metric.errors(trial, np.array([sample]))[part, 0])
        trial[row] = played[row]
    return int(rows[np.argmin(left)])


def _left_in_world(
    metric: WorldMetric, played: np.ndarray, rows: np.ndarray, part: int, sample: int
) -> np.ndarray:
    """How far the part stays from the original with each row put back, all in one evaluation."""
    at, original = np.full(len(rows), sample), metric.take.original_values
    trials = played[:, at]
    trials[rows, np.arange(len(rows))] = original[rows, sample]
    playback, mine = metric.playback, metric.part_of == part
    worlds = playback.poses(trials, sample), playback.source_worlds(at)
    return distances(*(metric.points.locate(found)[mine] for found in worlds)).max(axis=0)
