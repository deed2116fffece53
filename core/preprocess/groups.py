"""Group the curves that will share their key times."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from ..keys import BezierKeys
from ..take import Edit, KeyRange, Take

# Blender merges keys that are closer than 0.01 frames.
CLOSEST_KEYS = 0.011
# A curve is flat if its range is below this share of its tolerance. In a short take, its ends count too.
FLAT_SHARE, SHORTEST_FLAT = 0.5, 8


@dataclass(frozen=True, eq=False)
class ChannelGroup:
    """Key ranges of several curves that get the same key times."""

    rows: np.ndarray
    ranges: tuple[KeyRange, ...]
    samples: np.ndarray

    @property
    def whole(self) -> bool:
        return self.ranges[0].whole

    def edits(self, keys: BezierKeys) -> list[Edit]:
        """From keys with one dimension for each row."""
        members = enumerate(zip(self.rows.tolist(), self.ranges, strict=True))
        return [Edit(row, key_range, keys.component(index)) for index, (row, key_range) in members]


def find_flat(take: Take, tolerances: np.ndarray) -> np.ndarray:
    """Which curves hardly move, given the least tolerance of each. A cut at either end is no motion."""
    inner = take.values[:, 1:-1] if len(take.times) > SHORTEST_FLAT else take.values
    return np.ptp(inner, axis=1) <= FLAT_SHARE * np.where(np.isfinite(tolerances), tolerances, 0)


def channel_groups(
    take: Take, key_times: str, flat: np.ndarray | None = None, limbs: Mapping[int, int] | None = None
) -> list[ChannelGroup]:
    """Under "PROPERTY", only components that have the same keys now go on sharing them.

    Curves that are `flat` share with no other. `limbs` gives the limb of each curve of a rig, by row.
    """
    groups: dict[Hashable, list[tuple[int, KeyRange]]] = defaultdict(list)
    for number, prop in enumerate(take.properties):
        for row in prop.keyed.tolist():
            curve, limb = take.curves[row], (limbs or {}).get(row) if key_times == "LIMB" else None
            for key_range in curve.ranges:
                if key_times == "CURVE" or (flat is not None and flat[row]):
                    label: Hashable = ("curve", row, key_range.signature)
                elif key_times != "POSE" and limb is None:
                    label = ("property", number, key_range.signature)
                elif key_range.whole and not curve.cycle:
                    label = limb
                else:
                    extent = key_range.whole, key_range.samples[0], key_range.samples[-1]
                    label = (limb, extent, curve.cycle and (curve.cycle, curve.extent))
                groups[label].append((row, key_range))
    return [_channel_group(take, members) for members in groups.values()]


def _channel_group(take: Take, members: list[tuple[int, KeyRange]]) -> ChannelGroup:
    rows, ranges = zip(*members, strict=True)
    samples = ranges[0].samples
    if len({key_range.signature for key_range in ranges}) > 1:
        samples = np.unique(np.concatenate([key_range.samples for key_range in ranges]))
        between = np.arange(samples[0], samples[-1])
        samples = spaced_out(take.times, samples, between[take.times[between] % 1 == 0])
    return ChannelGroup(np.array(rows), ranges, samples)


def spaced_out(times: np.ndarray, keys: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """The samples `keys`, and those of `frames` that are far enough from them to hold a key too."""
    after = np.searchsorted(times[keys], times[frames]).clip(1, len(keys) - 1)
    distance = np.minimum(
        np.abs(times[keys[after]] - times[frames]), np.abs(times[frames] - times[keys[after - 1]])
    )
    return np.union1d(keys, frames[distance > CLOSEST_KEYS])
