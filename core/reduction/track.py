"""What the reducer is given: dense tracks, what their keys must respect, and how hard to search."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from .band import Band
from .segments import Segments

# Empirical: small enough for a stack to stay in the processor's cache.
STACK_VALUES = 1 << 16


@dataclass(frozen=True)
class Effort:
    """How hard to search."""

    paths: int  # beam width: candidate key sequences kept for each span
    next_keys: int  # tried for each path
    open_pieces: int  # trailing pieces that are refitted with each new key
    reweightings: int  # rounds from the least-squares fit toward the minimax one
    # The search takes one step per key of its longest span. Splitting spans after this many unconstrained
    # cubics gives fewer, wider steps, at a cost of about one key per split.
    cubics_per_span: int
    # Next keys are tried between these shares of the reach. A cubic that joins its neighbours covers less.
    nearest: float = 0.5
    furthest: float = 0.9
    prunings: int = 6  # rounds, for automatic handles

    def suited_to(self, values: int, reach: np.ndarray, free_handles: bool) -> "Effort":
        """Narrow FAST for large inputs. On small ones a step's fixed cost dominates, so breadth is free."""
        if self is not FAST or values < BULK_VALUES:
            return self
        return BULK_LONG if free_handles or np.mean(LONG_PIECE / reach) < 1 else BULK


# All the numbers below are empirical. docs/benchmarks.md measures BEST and FAST on CMU takes and generated
# curves.
BEST = Effort(4, 8, open_pieces=3, reweightings=5, cubics_per_span=128, nearest=0.35, furthest=1, prunings=30)
FAST = Effort(3, 6, open_pieces=2, reweightings=2, cubics_per_span=32, nearest=0.4)
BY_NAME = {"FAST": FAST, "BEST": BEST}

# FAST for BULK_VALUES or more at once.
BULK = Effort(2, 2, open_pieces=2, reweightings=0, cubics_per_span=16, nearest=0.7, furthest=0.82)
# Reweighting saves most on long pieces: with free handles, or where a cubic covers LONG_PIECE samples.
BULK_LONG = Effort(2, 4, open_pieces=2, reweightings=1, cubics_per_span=24)
BULK_VALUES, LONG_PIECE = 8000, 32
# For the keys that a joint solve starts from, and will change anyway.
STARTING = {FAST: replace(BULK, cubics_per_span=6), BEST: FAST}


@dataclass(frozen=True, eq=False)
class Track:
    """One curve, or several that will share their key times."""

    times: np.ndarray  # (samples,)
    values: np.ndarray  # (dimensions, samples)
    # (2, dimensions); NaN leaves a slope free
    end_slopes: np.ndarray = field(default_factory=lambda: np.full((2, 1), np.nan))
    kept: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))  # samples that must be keys
    # Nothing joins its ends: it may shrink to one key, and its end handles may be automatic.
    standalone: bool = True
    smooth_at: np.ndarray | None = None  # (samples,), if it stays in step with others; see halfway_band
    unit_groups: tuple[tuple[int, ...], ...] = ()  # dimensions whose key values form a unit quaternion
    slerps: bool = False  # between linear keys, its quaternions are blended on the sphere
    rotation_step: float = 0.0  # their components may be rounded to multiples of this


@dataclass(frozen=True)
class Style:
    handles: str  # "SMOOTH", "FREE", "AUTO", or "LINEAR" for none
    effort: Effort

    @property
    def breaks_keys(self) -> bool:
        """Whether the two slopes of every key may differ."""
        return self.handles in ("FREE", "LINEAR")


@dataclass(frozen=True, eq=False)
class TrackStack:
    """Arrays are (dimensions, tracks, samples). Segments index the tracks as if they were concatenated."""

    tracks: list[Track]
    values: np.ndarray
    band: Band

    @classmethod
    def of(cls, bands: dict[Track, Band]) -> "TrackStack":
        def stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
            joined = arrays[0][:, None] if len(arrays) == 1 else np.stack(arrays, axis=1)
            return np.ascontiguousarray(joined, np.float64)

        low, high = zip(*((band.low, band.high) for band in bands.values()), strict=True)
        return cls(list(bands), stacked([track.values for track in bands]), Band(stacked(low), stacked(high)))

    @property
    def times(self) -> np.ndarray:
        return self.tracks[0].times

    @property
    def smooth_at(self) -> np.ndarray | None:
        masks = [track.smooth_at for track in self.tracks]
        return None if masks[0] is None else np.array(masks)

    def split(self, segments: Segments) -> list[Segments]:
        """The segments of each track, with sample indices relative to that track."""
        count = len(self.times)
        bounds = segments.first.searchsorted(count * np.arange(len(self.tracks) + 1)).tolist()
        local = Segments(segments.first % count, segments.last % count, segments.ends)
        return [local[start:stop] for start, stop in pairwise(bounds)]


def end_to_end(array: np.ndarray) -> np.ndarray:
    """A stack's array as (dimensions, tracks * samples)."""
    return array.reshape(len(array), -1)


def stack_up(bands: dict[Track, Band]) -> Iterator[TrackStack]:
    """Group tracks of equal times and dimensions."""
    alike: dict[Hashable, list[Track]] = defaultdict(list)
    for track in bands:
        alike[track.times.tobytes(), len(track.values), track.smooth_at is None].append(track)
    for tracks in alike.values():
        height = max(1, STACK_VALUES // tracks[0].values.size)
        for start in range(0, len(tracks), height):
            yield TrackStack.of({track: bands[track] for track in tracks[start : start + height]})
