"""What curves were before a run, as plain arrays that outlive undo."""

from collections import defaultdict
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from bpy.types import Action, FCurve

from . import originals
from .keyframes import Keyframes, evaluate
from .versions import Channels

if TYPE_CHECKING:
    from .job import Job
    from .scene_takes import SceneTake

# The action's session_uid, which undo and renaming keep, the slot's handle, the data path and the index.
Address = tuple[int, int | None, str, int]
MOST_FILLED_FRAMES = 20_000


@dataclass(frozen=True, eq=False)
class Trace:
    """One stretch of a curve, in action time."""

    times: np.ndarray
    values: np.ndarray
    band: np.ndarray | None = None  # how far the result may be from each value


Ghosts = dict[Address, list[Trace]]


def address_of(channels: Channels, curve: FCurve) -> Address:
    return channels.action.session_uid, channels.handle, curve.data_path, curve.array_index


def ghosts_of_job(job: "Job", scale: float | None) -> Ghosts:
    """What the new keys follow. `scale` multiplies the bounds; None means that there are none."""
    ghosts: Ghosts = defaultdict(list)
    for entry in job.takes:
        take = entry.problem.prepared.take
        bands = _bands(entry, scale) if scale else {}
        for row, (source, curve) in enumerate(zip(entry.sources, take.curves, strict=True)):
            values = take.values[row] if curve.added is None else take.values[row] + curve.added
            for key_range in curve.ranges:
                inside = slice(key_range.samples[0], key_range.samples[-1] + 1)
                band = np.broadcast_to(bands[row], values.shape)[inside] if row in bands else None
                trace = Trace(take.times[inside], values[inside], band)
                ghosts[address_of(source.channels, source.curve)].append(trace)
    return dict(ghosts)


def _bands(entry: "SceneTake", scale: float) -> dict[int, np.ndarray]:
    return {
        int(row): tolerance * scale
        for metric in entry.problem.metrics
        if metric.bounds_each_curve
        for row, tolerance in zip(metric.rows, metric.tolerances(), strict=True)
    }


def ghosts_of_originals(action: Action) -> Ghosts:
    """The keys that Keep Original stored, while the result is showing."""
    if originals.shows_original(action):
        return {}
    ghosts: Ghosts = {}
    for pair in originals.pairs_of(action):
        times = Keyframes.of(pair.stashed).times.astype(np.float64)
        if len(times) > 1 and np.isfinite(times).all():
            step = max(1, np.ptp(times) / MOST_FILLED_FRAMES)
            times = np.union1d(times, np.arange(np.ceil(times[0]), times[-1], step))
            ghosts[address_of(pair.channels, pair.curve)] = [Trace(times, evaluate(pair.stashed, times))]
    return ghosts
