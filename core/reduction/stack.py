"""Tracks with the same times, worked on as one array, because a Python loop over short curves is slow."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .band import Band
from .segments import Segments
from .track import Track

# Empirical: small enough for a stack to stay in the processor's cache.
STACK_VALUES = 1 << 16


@dataclass(frozen=True, eq=False)
class TrackStack:
    """Arrays are (dimensions, tracks, samples). Segments index the tracks as if they were concatenated."""

    numbers: list[int]  # the index of each of its tracks in the caller's list
    tracks: list[Track]
    values: np.ndarray
    band: Band

    @classmethod
    def of(cls, numbers: list[int], tracks: list[Track], bands: list[Band]) -> "TrackStack":
        def stacked(arrays: list[np.ndarray]) -> np.ndarray:
            joined = arrays[0][:, None] if len(arrays) == 1 else np.stack(arrays, axis=1)
            return np.ascontiguousarray(joined, np.float64)

        chosen = [tracks[number] for number in numbers]
        low, high = zip(*((bands[number].low, bands[number].high) for number in numbers), strict=True)
        values = stacked([track.values for track in chosen])
        return cls(numbers, chosen, values, Band(stacked([*low]), stacked([*high])))

    @property
    def times(self) -> np.ndarray:
        return self.tracks[0].times

    @property
    def smooth_at(self) -> np.ndarray | None:
        masks = [track.smooth_at for track in self.tracks]
        return None if masks[0] is None else np.array(masks)

    def __getitem__(self, which: np.ndarray) -> "TrackStack":
        """Some of the tracks, by index."""
        return TrackStack(
            [self.numbers[index] for index in which],
            [self.tracks[index] for index in which],
            self.values.take(which, axis=1),
            Band(self.band.low.take(which, axis=1), self.band.high.take(which, axis=1)),
        )

    def split(self, segments: Segments) -> list[Segments]:
        """The segments of each track, with sample indices relative to that track."""
        count = len(self.times)
        bounds = segments.first.searchsorted(count * np.arange(len(self.tracks) + 1)).tolist()
        local = Segments(segments.first % count, segments.last % count, segments.ends)
        return [local[start:stop] for start, stop in pairwise(bounds)]


def end_to_end(array: np.ndarray) -> np.ndarray:
    """A stack's array as (dimensions, tracks * samples)."""
    return array.reshape(len(array), -1)


def stack_up(numbers: Iterable[int], tracks: list[Track], bands: list[Band]) -> list[TrackStack]:
    """Group the tracks with these indices into stacks of equal times and dimensions."""
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for number in numbers:
        track = tracks[number]
        alike[track.times.tobytes(), len(track.values), track.smooth_at is None].append(number)
    stacks = []
    for group in alike.values():
        height = max(1, STACK_VALUES // tracks[group[0]].values.size)
        stacks += [
            TrackStack.of(group[start : start + height], tracks, bands)
            for start in range(0, len(group), height)
        ]
    return stacks
