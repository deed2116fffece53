"""Animation as plain arrays: takes, the groups of curves that share key times, and edits to them."""

from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from .keys import BezierKeys

LOCATION, SCALE, OTHER = "LOCATION", "SCALE", "OTHER"
ABSENT = -1  # in place of a row, for a component that has no curve
# Keys that are on average further apart than this many frames are not a dense capture. Empirical.
DENSE_GAP = 2.5
# Blender merges keys that are closer than 0.01 frames.
CLOSEST_KEYS = 0.011
# A curve is flat if its range is below this share of its tolerance. In a short take, its ends count too.
FLAT_SHARE, SHORTEST_FLAT = 0.5, 8


def is_rotation(kind: str) -> bool:
    """Every other kind of property is a mode of `core.rotations`."""
    return kind not in (LOCATION, SCALE, OTHER)


def is_euler(kind: str) -> bool:
    return sorted(kind) == list("XYZ")


@dataclass(frozen=True)
class ChannelPath:
    """Where an error is, in the user's names."""

    owner: str
    bone: str = ""
    path: str = ""

    def __str__(self) -> str:
        return " ".join(filter(None, [f'"{self.bone or self.owner}"', self.path]))


@dataclass(frozen=True, eq=False)
class Property:
    """The curves of one data path. `kind` is LOCATION, SCALE, OTHER or a rotation mode."""

    place: ChannelPath
    kind: str
    rows: np.ndarray  # the curve of each component, or ABSENT
    defaults: np.ndarray  # the value of each component that has no curve
    # A blend or a driver reads its numbers, so a rotation may not change to another notation of itself.
    keeps_notation: bool = False
    usable_range: float = 0.0  # between the limits of its slider; zero if it has none

    @property
    def is_rotation(self) -> bool:
        return is_rotation(self.kind)

    @cached_property
    def keyed(self) -> np.ndarray:
        return self.rows[self.rows != ABSENT]

    def gather(self, values: np.ndarray) -> np.ndarray:
        """All components (components, ...) out of the take's values (curves, ...)."""
        result = np.empty((len(self.rows), *values.shape[1:]))
        result.T[:] = self.defaults
        result[self.rows != ABSENT] = values[self.keyed]
        return result


@dataclass(frozen=True, eq=False)
class KeyRange:
    """A stretch of a curve, from one key to a later one, whose keys may be replaced."""

    samples: np.ndarray  # where new keys may go, as indices into the take's times
    keys: np.ndarray  # where the keys are now, likewise
    whole: bool  # it is all of its curve
    end_slopes: tuple[float, float] = (np.nan, np.nan)  # to join what lies beyond; NaN is free
    kept: tuple[int, ...] = ()  # samples that must stay or become keys
    key_slopes: np.ndarray | None = None  # from the handles, where they are read; NaN if not Bezier
    most_keys: int | None = None  # with more new keys than this, a file would be no smaller
    is_linear: bool = False  # its keys are known to be linear now

    @property
    def signature(self) -> tuple[bool, int]:
        """Equal for ranges that have the same keys."""
        return self.whole, hash(self.keys.tobytes())


@dataclass(frozen=True, eq=False)
class Curve:
    ranges: tuple[KeyRange, ...]
    extent: tuple[int, int]  # the samples of its first and last key
    # How it plays beyond its keys: "", "REPEAT", "REPEAT_OFFSET" or "MIRROR".
    cycle: str = ""
    in_cyclic_action: bool = False
    added: np.ndarray | None = None  # what its modifiers add to the take's values


@dataclass(frozen=True)
class KeyFormat:
    """How the keys are stored and played. The defaults are those of Blender's F-curves."""

    vector_keys: bool = False  # a key has all components of its property, and linear quaternions slerp
    rotation_step: float = 0.0  # linear quaternions take less room if they are multiples of this
    has_frames: bool = True  # if not, errors count on every sample


@dataclass(frozen=True)
class Mark:
    """The animator's word on some frames of a bone or an object. Of two that overlap, the later counts."""

    kind: str  # "KEEP": repair nothing here. "CONTACT" or "NO_CONTACT": the foot is planted, or is not.
    owner: str
    bone: str
    start: float  # in the take's time, both included
    end: float


@dataclass(frozen=True, eq=False)
class Take:
    """Curves that are measured together, sampled at every whole frame and at all their keys."""

    times: np.ndarray  # (samples,)
    values: np.ndarray  # (curves, samples), float32
    curves: tuple[Curve, ...]
    properties: tuple[Property, ...]
    fps: float = 0.0  # at which it plays, which need not be the rate of its capture; zero if unknown
    # By row. For keys that are not a pose, what the layers beneath add to make one.
    offsets: dict[int, np.ndarray] = field(default_factory=dict)
    # By row. For curves that an earlier run changed, the values that errors are measured from.
    originals: dict[int, np.ndarray] = field(default_factory=dict)
    key_format: KeyFormat = KeyFormat()
    clip: str = ""  # the name of its action, or of its animation in a file
    marks: tuple[Mark, ...] = ()

    @cached_property
    def original_values(self) -> np.ndarray:
        values = self.values.copy() if self.originals else self.values
        for row, original in self.originals.items():
            values[row] = original
        return values

    @cached_property
    def property_of(self) -> dict[int, Property]:
        """By row."""
        return {row: prop for prop in self.properties for row in prop.keyed.tolist()}

    @property
    def editable_properties(self) -> list[Property]:
        return [prop for prop in self.properties if any(self.curves[row].ranges for row in prop.keyed)]

    def extrapolated_times(self, row: int, first: int, last: int) -> np.ndarray:
        """For each sample, the time between the samples `first` and `last` that a curve plays there."""
        start, end, cycle = self.times[first], self.times[last], self.curves[row].cycle
        inside = np.clip(self.times, start, end)
        if not cycle or start == end:
            return inside
        period = end - start
        phase = (self.times - start) % (2 * period if cycle == "MIRROR" else period)
        if cycle != "MIRROR":
            # After its keys, a cycle ends on the last key rather than starting on the first.
            phase[(phase == 0) & (self.times > end)] = period
        return np.where(inside == self.times, inside, start + np.minimum(phase, 2 * period - phase))

    def decided_by(self, row: int, first: int, last: int, whole: bool) -> tuple[np.ndarray, np.ndarray]:
        """The samples (a mask) that new keys from `first` to `last` control, and the time that each plays."""
        if whole:
            return np.ones(len(self.times), bool), self.extrapolated_times(row, first, last)
        curve = self.curves[row]
        played = self.extrapolated_times(row, *curve.extent) if curve.cycle else self.times
        return (played > self.times[first]) & (played < self.times[last]), played

    def with_edits(self, edits: "list[Edit]") -> np.ndarray:
        """The values once these edits are made. What extrapolation adds beyond the keys stays as it is."""
        values = self.values.copy()
        for edit in edits:
            first, last = edit.key_range.samples[[0, -1]]
            decided, played = self.decided_by(edit.row, first, last, edit.key_range.whole)
            change = edit.keys(played) - np.interp(played, self.times, self.values[edit.row])
            values[edit.row, decided] = (self.values[edit.row] + change)[decided]
        return values


@dataclass(frozen=True, eq=False)
class Edit:
    """New keys for one key range of one curve."""

    row: int
    key_range: KeyRange
    keys: BezierKeys
    values_only: bool = False  # the keys are the range's own, and keep their interpolation and handle types


Edits = list[list[Edit]]  # for each take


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


@dataclass(frozen=True)
class Patterns:
    """Names with * and ?. Where there are none, every name matches."""

    objects: tuple[str, ...] = ()
    bones: tuple[str, ...] = ()
    actions: tuple[str, ...] = ()

    def choose(self, place: ChannelPath) -> bool:
        return self.choose_bone(place.bone) and matches(place.owner, self.objects)

    def choose_bone(self, bone: str) -> bool:
        """Bone patterns leave out what belongs to no bone, whose name is "", even if one is *."""
        return not self.bones or (bool(bone) and matches(bone, self.bones))


def matches(name: str, patterns: tuple[str, ...]) -> bool:
    return not patterns or any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)
