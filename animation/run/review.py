"""What shows a result's error in the editors, as plain arrays that outlive undo."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from ...core.base.report import Error, Quantity, Report
from ...core.base.take import OTHER, ChannelPath
from ..curves.users import active_channels
from .source_keys import Address, address_of

if TYPE_CHECKING:
    from ...core.metrics.world import WorldMetric
    from ..rig.reading import SceneTake
    from .job import Job

# Points times frames of an original motion, beyond which frames are left out.
MOST_POSITIONS = 4_000_000
# The frames at fault are this share of all, those with the largest errors.
FAULT_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class Motion:
    """The original's bones, and the boxes of its objects, in the world."""

    owner: str
    action: int | None  # the session_uid of the owner's active action, with which it plays like this
    frames: np.ndarray  # of the scene, rising
    positions: np.ndarray  # (frames, points, 3)
    edges: np.ndarray  # (edges, 2): pairs of points
    tips: dict[ChannelPath, int]  # the last point of each bone or object

    def at(self, frame: float) -> np.ndarray:
        place = float(np.interp(frame, self.frames, np.arange(len(self.frames))))
        before, after = self.positions[int(place)], self.positions[int(np.ceil(place))]
        return before + (after - before) * np.float32(place % 1)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The largest error of one quantity on each frame."""

    error: Error
    frames: np.ndarray
    sizes: np.ndarray

    @cached_property
    def at_fault(self) -> np.ndarray:
        return (self.sizes >= np.quantile(self.sizes, 1 - FAULT_SHARE)) & (self.sizes > 0)


@dataclass(frozen=True)
class Cause:
    """The curve that does most to an error."""

    place: ChannelPath
    address: Address
    component: str  # such as "X"; empty for a property that has only one


@dataclass(frozen=True, eq=False)
class Review:
    motions: list[Motion] = field(default_factory=list)
    timeline: Timeline | None = None  # of the report's first error
    causes: dict[Quantity, Cause] = field(default_factory=dict)


def review_of(job: "Job", report: Report) -> Review:
    """Of the job's last result."""
    # The clips that an importer leaves in muted strips have errors too, but nobody sees them move.
    playing = [take for take in job.takes if take.all_players]
    motions = [_motion(take, metric) for take in playing for metric in take.world_metrics]
    causes = {error.quantity: cause for error in report.errors if (cause := _cause(job, error))}
    return Review(motions, _timeline(job, playing, report.errors[0]) if report.errors else None, causes)


def active_action_of(owner: object) -> int | None:
    channels = active_channels(owner)  # type: ignore[arg-type]
    return channels.action.session_uid if channels else None


def _motion(take: "SceneTake", metric: "WorldMetric") -> Motion:
    points: list[tuple[float, ...]] = []
    edges, tips, nodes = [], {}, []
    for index, node in enumerate(metric.playback.rig.nodes):
        if len(node.points) and not node.is_control:
            # A bone has a head and a tail. An object has its origin and the corners of its box.
            pairs = combinations(enumerate(node.points, len(points)), 2)
            edges += [(first, second) for (first, a), (second, b) in pairs if (a != b).sum() == 1]
            points += [(*point, 1) for point in node.points]
            nodes += [index] * len(node.points)
            tips[node.place] = len(points) - 1
    times, step = metric.take.times, -1 if take.time_map[0] < 0 else 1
    count = min(len(times), max(MOST_POSITIONS // max(len(points), 1), 2))
    samples = np.linspace(0, len(times) - 1, count).round().astype(np.intp)[::step]
    positions = [
        np.einsum("pkcf,pc->fpk", metric.playback.source_worlds(block)[nodes], np.reshape(points, (-1, 4)))
        for block in np.array_split(samples, 1 + count // 1000)
    ]
    owner, frames = take.owners[0], take.in_scene(times[samples])
    joints, bones = np.concatenate(positions, dtype=np.float32), np.array(edges, np.intp).reshape(-1, 2)
    return Motion(owner.name, active_action_of(owner), frames, joints, bones, tips)


def _timeline(job: "Job", takes: list["SceneTake"], error: Error) -> Timeline | None:
    found = []
    for take in takes:
        measurement, order = job.measurement_of(take), int(np.sign(take.time_map[0]))
        frames = take.in_scene(take.problem.prepared.take.times)
        for measured, sizes in zip(measurement.errors, measurement.over_time, strict=True):
            if measured.quantity == error.quantity:
                found.append((frames[::order], sizes[::order]))
    if not found:
        return None
    frames = np.unique(np.concatenate([times for times, _ in found]))
    return Timeline(error, frames, reduce(np.maximum, (np.interp(frames, *pair, 0, 0) for pair in found)))


def _cause(job: "Job", error: Error) -> Cause | None:
    from ...core.metrics.world import find_cause

    candidates = [
        (measured.largest, take, metric)
        for take in job.takes
        for metric, measured in zip(take.references[0].metrics, job.measurement_of(take).errors, strict=True)
        if metric.quantity == error.quantity and error.place in metric.parts
    ]
    if not candidates:
        return None
    _, take, metric = max(candidates, key=lambda candidate: candidate[0])
    if (row := find_cause(metric, job.played(take.problem), error)) is None:
        return None
    source, prop = take.sources[row], metric.take.property_of[row]
    letters = "WXYZ" if len(prop.rows) == 4 else "XYZ"
    index = source.curve.array_index
    component = letters[index] if prop.kind != OTHER else f"[{index}]" * (len(prop.rows) > 1)
    return Cause(prop.place, address_of(source.channels, source.curve), component)
