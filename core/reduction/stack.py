"""Tracks with the same times, worked on as one array, because a Python loop over short curves is slow."""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .band import Band
from .segments import Segments
from .track import Track

# A stack of more values would no longer fit the processor's cache.
STACK_VALUES = 1 << 16


@dataclass(frozen=True, eq=False)
class Stack:
    """Arrays are (dimensions, tracks, samples). Segments count the samples through, track after track."""

    numbers: list[int]  # of its tracks, among all
    tracks: list[Track]
    values: np.ndarray
    band: Band

    @classmethod
    def of(cls, numbers: list[int], tracks: list[Track], bands: list[Band]) -> "Stack":
        def stacked(arrays: list[np.ndarray]) -> np.ndarray:
            joined = arrays[0][:, None] if len(arrays) == 1 else np.stack(arrays, axis=1)
            return np.ascontiguousarray(joined, np.float64)

        own = [tracks[number] for number in numbers]
        low, high = zip(*((bands[number].low, bands[number].high) for number in numbers), strict=True)
        return cls(
            numbers, own, stacked([each.values for each in own]), Band(stacked([*low]), stacked([*high]))
        )

    @property
    def times(self) -> np.ndarray:
        return self.tracks[0].times

    @property
    def may_sag(self) -> np.ndarray | None:
        return None if self.tracks[0].may_sag is None else np.array([each.may_sag for each in self.tracks])

    def __getitem__(self, which: np.ndarray) -> "Stack":
        """Some of the tracks, by index."""
        return Stack(
            [self.numbers[index] for index in which],
            [self.tracks[index] for index in which],
            self.values.take(which, axis=1),
            Band(self.band.low.take(which, axis=1), self.band.high.take(which, axis=1)),
        )

    def apart(self, segments: Segments) -> list[Segments]:
        """Each track's own segments, on its own samples."""
        count = len(self.times)
        bounds = segments.first.searchsorted(count * np.arange(len(self.tracks) + 1)).tolist()
        own = Segments(segments.first % count, segments.last % count, segments.ends)
        return [own[start:stop] for start, stop in pairwise(bounds)]


def end_to_end(array: np.ndarray) -> np.ndarray:
    """A stack's array as (dimensions, samples counted through)."""
    return array.reshape(len(array), -1)


def stack_up(numbers: Iterable[int], tracks: list[Track], bands: list[Band]) -> list[Stack]:
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for number in numbers:
        track = tracks[number]
        alike[track.times.tobytes(), len(track.values), track.may_sag is None].append(number)
    stacks = []
    for own in alike.values():
        height = max(1, STACK_VALUES // tracks[own[0]].values.size)
        stacks += [
            Stack.of(own[start : start + height], tracks, bands) for start in range(0, len(own), height)
        ]
    return stacks
