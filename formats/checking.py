"""Measure what a file's clips lose: against their old keys while they are fitted, and once it is written.

The last check is the same on every route. The written file is read back and played beside its source, as the
source's own format plays it. Joints are matched by name. Converters renumber and split vertices, so each is
compared with the nearest one of the source.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.spatial import cKDTree

from ..core.base.arrays import in_blocks, spread_samples
from ..core.base.report import DISTANCE, Error, summarise
from ..core.base.take import LOCATION, ChannelPath, is_euler
from ..core.rig.affine import ORIGIN
from ..core.rig.model import Rig
from ..core.rig.points import DISTANCE_PER_SIZE
from ..core.signal.reference import PreparedTake
from .clips import FileClip
from .errors import length_text

# The last check plays the joints on at most this many frames of a clip, and the skin on this many of those.
# After two poses it stops at about this many vertices. It looks up this many of each pose.
MOST_FRAMES, MOST_POSES, VERTEX_BUDGET, MOST_QUERIES = 600, 8, 100_000, 5000
# Of a position's size: what two programs that work in float32 can disagree by.
POSITION_NOISE = 1e-5
# It plays this many frames late, so that a step whose time was rounded has happened in both.
AFTER_STEP = 5e-4
MOST_CURVES = 4
# Empirical, in local units: the smallest range that a change in location is compared with.
LEAST_LOCATION_RANGE = 0.01


def world_error(clip: FileClip, rig: Rig, prepared: PreparedTake, times: np.ndarray) -> Error:
    """Of every joint and vertex, between the clip's old keys and its new ones. It states no bound."""
    # Where Euler angles wrap, the source swings the long way round between two keys. The reference does not.
    unwrapped = [row for prop in prepared.renotated if len(prop.rows) == 3 for row in prop.keyed]
    measured = [index for index, node in enumerate(rig.nodes) if len(node.points)]
    parts = [rig.nodes[index].place for index in measured] + [mesh.place for mesh in clip.meshes]
    sizes = np.zeros((max(len(parts), 1), len(times)), np.float32)
    for where, block in in_blocks(times, len(rig.nodes)):
        values = np.array([clip.play(block, source=source) for source in (True, False)])
        for row in () if prepared.gaps else unwrapped:
            reference = np.interp(block, prepared.take.times, prepared.take.values[row])
            is_unchanged = np.array_equal(*values[:, row])
            values[: 1 + is_unchanged, row] = reference
        worlds = np.array([clip.worlds(played) for played in values])
        for part, index in enumerate(measured):
            change = worlds[1, index] - worlds[0, index]
            moves = rig.nodes[index].points @ change[:, :ORIGIN] + change[:, None, ORIGIN]
            sizes[part, where] = np.linalg.norm(moves, axis=0).max(axis=0)
        for part, mesh in enumerate(clip.meshes, len(measured)):
            sizes[part, where] = mesh.largest_moves(worlds, values)
    return replace(summarise(DISTANCE, sizes, parts or [ChannelPath("")], times, None), clip=clip.name)


def at_least(error: Error, other: Error) -> Error:
    """With the other's largest value and its place, if that is larger."""
    if error.quantity != other.quantity or other.largest <= error.largest:
        return error
    return replace(error, largest=other.largest, place=other.place, frame=other.frame, clip=other.clip)


class Player(Protocol):
    """A clip of a file or of a scene. Times count from its start, and places are in the world, with Z up."""

    duration: float
    rate: float
    plays_between: bool  # its format defines the motion between its frames

    def joints(self, seconds: np.ndarray) -> list[tuple[ChannelPath, np.ndarray]]:
        """The path (3, times) of each bone and object. This is called first."""

    def vertices(self, second: float) -> list[tuple[ChannelPath, np.ndarray]]:
        """The positions (vertices, 3) of each mesh."""


Players = Mapping[str, Player]  # by the clip's name


def compare(name: str, source: Player, written: Player, stated: Error, between: bool) -> tuple[Error, str]:
    """A clip's error as it plays, with `between` on half frames too, and a note if that was not allowed."""
    frames = spread_samples(int(min(source.duration * source.rate, 1e9) + 0.01) + 1, MOST_FRAMES)
    frames = np.union1d(frames, frames[:-1] + 0.5 * (between and source.plays_between))
    seconds = (frames + AFTER_STEP) / source.rate
    before, after = (_by_name(player.joints(seconds)) for player in (source, written))
    shared = [joint for joint in after if joint in before]
    parts = [ChannelPath(""), *(after[joint][0] for joint in shared)]
    sizes = [0 * frames, *(_distances(after[joint][1], before[joint][1]) for joint in shared)]
    points = np.array([path[:, 0] for _, path in before.values()] or [np.zeros(3)])
    poses = [len(frames) - 1, np.max(sizes, axis=0).argmax(), *spread_samples(len(frames), MOST_POSES)]
    for count, at in enumerate(dict.fromkeys(poses)):
        new = written.vertices(seconds[at]) if (count - 1) * len(points) < VERTEX_BUDGET else []
        if not (old := new and source.vertices(seconds[at])):
            break
        tree = cKDTree(points := np.concatenate([positions for _, positions in old]), balanced_tree=False)
        for place, positions in new:
            parts.append(place)
            some = positions[:: 1 + len(points) // MOST_QUERIES]
            sizes.append(_distances(some.T, points[tree.query(some)[1]].T).max() * (frames == frames[at]))
    table = np.array(sizes)
    found = replace(summarise(DISTANCE, table, parts, frames, None), clip=name)
    allowed = stated.bound or stated.largest + DISTANCE_PER_SIZE * np.ptp(points, axis=0).max()
    if found.largest <= (allowed := max(allowed, stated.largest)):
        return at_least(stated, found), ""
    if table[:, frames % 1 == 0].max() <= allowed:
        cause = "but only between frames, where the two interpolate differently"
    elif table[: 1 + len(shared)].max() <= allowed:
        cause = "because the two deform the skin differently"
    else:
        cause = "because the two place their joints differently"
    size, where = length_text(found.largest), f"at {found.place} on frame {found.frame:g}"
    return at_least(stated, found), f"plays up to {size} off the source, {where}, {cause}"


def _distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Between positions (3, n), without what float32 leaves on them."""
    return np.maximum(np.linalg.norm(first - second, axis=0) - POSITION_NOISE * np.abs(first).max(axis=0), 0)


def _by_name(joints: list[tuple[ChannelPath, np.ndarray]]) -> dict[str, tuple[ChannelPath, np.ndarray]]:
    """Without the names that several have."""
    names = [place.bone or place.owner for place, _ in joints]
    counts = Counter(names)
    return {name: joint for name, joint in zip(names, joints, strict=True) if counts[name] == 1}


class ChangedCurve(NamedTuple):
    name: str
    kind: str  # of its property
    frames: np.ndarray
    before: np.ndarray
    after: np.ndarray
    keys: np.ndarray  # their frames


def most_changed(curves: Iterable[ChangedCurve]) -> list[dict[str, Any]]:
    """A few, as plain data. "change" is a share of the widest range among the curves of a kind."""
    curves, ranges = list(curves), dict[str, float]()
    for curve in curves:
        # Without a least range, rounding noise on a still curve would count as the worst change.
        least = ranges.get(curve.kind, LEAST_LOCATION_RANGE if curve.kind == LOCATION else 1.0)
        ranges[curve.kind] = np.fmax(least, np.ptp(curve.before))
    changes = np.array([np.abs(curve.after - curve.before).max() / ranges[curve.kind] for curve in curves])
    plotted = []
    for at in (at for at in np.argsort(-changes)[:MOST_CURVES] if changes[at] > 0):
        name, kind, frames, before, after, keys = curves[at]
        unit = "degrees" if is_euler(kind) else "local units" if kind == LOCATION else ""
        before, after = np.degrees([before, after]) if is_euler(kind) else (before, after)
        fields = {"frames": frames, "before": before, "after": after, "keys": keys, "change": changes[at]}
        plotted.append({"name": name, "unit": unit} | {key: value.tolist() for key, value in fields.items()})
    return plotted
