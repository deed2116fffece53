"""What each format gives to `reducing`: a file with clips, which can be played and given new keys."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.base.report import Notes
from ..core.base.settings import LoopSettings, Settings, SimplifySettings
from ..core.base.take import ChannelPath, Curve, Edit, KeyRange, Patterns, Take, matches, spaced_out
from ..core.rig.affine import ORIGIN
from ..core.rig.kinematics import world_matrices
from ..core.rig.model import Rig
from .safety import check_size, well_formed
from .skeleton import Mesh, Properties, Skeleton, rig_of

# In frames: a key that is nearer than this to a frame is on it.
ON_FRAME = 0.01
# In frames. A sample that follows another more closely gets no key that it does not have already.
CLOSEST_KEYS = 0.05
# Between two samples the source must be nearly straight, so a step that turns by more radians is split.
LARGEST_TURN = 0.25
# With more vertices, posing all of a file would take gigabytes.
MOST_VERTICES = 3_000_000
# Godot imports a clip whose name ends in this as a loop.
LOOP_SUFFIX = "_Loop"
IGNORED_TANGENTS = "ignore the tangents of cubic keys; --interpolation linear plays alike everywhere"


@dataclass(frozen=True)
class ClipFacts:
    """What a scene knew of a clip, and an exported file cannot say."""

    actions: tuple[str, ...] = ()  # more names by which patterns choose it
    loops: bool = False
    markers: tuple[float, ...] = ()  # in seconds


@dataclass(frozen=True)
class Request:
    settings: Settings
    patterns: Patterns = field(default_factory=Patterns)
    scale: float = 1.0  # multiplies every bound
    wants_curves: bool = False  # for the plot
    quantize: bool = False
    allow_outside: bool = False  # a glTF file may refer to files outside its folder
    bvh_scale: float = 1.0
    bvh_encoding: str | None = None
    stem: str = "animation"  # of the output, for the files beside a .gltf
    # From a scene
    fps: float | None = None
    facts: dict[str, ClipFacts] = field(default_factory=dict)  # by the clip's name

    @property
    def simplifies(self) -> bool:
        """Whether the result has to play as the source does, also between frames."""
        return isinstance(self.settings, SimplifySettings)

    @property
    def makes_loops(self) -> bool:
        return isinstance(self.settings, LoopSettings)

    def for_files(self, vector_keys: bool = False) -> "Request":
        """With Simplify's automatic choices made."""
        if not isinstance(settings := self.settings, SimplifySettings):
            return self
        settings = replace(
            settings,
            interpolation="LINEAR" if settings.interpolation == "AUTO" else settings.interpolation,
            measure="WORLD" if settings.measure == "AUTO" else settings.measure,
            key_times="PROPERTY" if vector_keys and settings.key_times == "CURVE" else settings.key_times,
        )
        return replace(self, settings=settings)

    def for_cycles(self, names: list[str]) -> "Request":
        """To simplify the cycles that Make Loop has closed."""
        asked: Any = self.settings
        settings = SimplifySettings(max_distance=asked.max_distance, interpolation=asked.interpolation)
        facts = dict.fromkeys(names, ClipFacts(loops=True))
        return replace(self, settings=settings, patterns=Patterns(), facts=facts)


def loop_name(name: str) -> str:
    return re.sub("(?i)[ _-]loop$", "", name) + LOOP_SUFFIX


def on_frames(frames: np.ndarray, within: float = ON_FRAME) -> np.ndarray:
    return np.where(np.abs(frames - np.rint(frames)) <= within, np.rint(frames), frames)


def with_whole_frames(name: str, seconds: np.ndarray, rate: float, curves: int = 1) -> np.ndarray:
    """Some sorted times, and each frame between them that has none."""
    frames = on_frames(seconds * rate)
    check_size(f'"{name}"', max(len(frames), np.ptp(frames)), curves)
    return np.union1d(seconds, np.setdiff1d(np.arange(np.ceil(frames[0]), frames[-1]), frames) / rate)


def split_steps(times: np.ndarray, parts: np.ndarray | int) -> np.ndarray:
    """With each step cut into equal parts."""
    ends = np.append(0, np.cumsum(np.broadcast_to(parts, len(times) - 1)))
    return np.interp(np.arange(ends[-1] + 1), ends, times)


def bezier(a: Any, b: Any, c: Any, d: Any, t: np.ndarray) -> np.ndarray:
    return (1 - t) ** 3 * a + 3 * t * (1 - t) * ((1 - t) * b + t * c) + t**3 * d


def as_float32(values: np.ndarray) -> np.ndarray:
    """With the digits that files keep."""
    return values.astype("<f4").astype(np.float64)


def rounding_noise(size: float) -> float:
    """What float32 arithmetic leaves on a constant of this size: 2 last places, or more if it is small."""
    return max(2.4e-7 * size, 2e-6 * min(size, 1))


class Timing:
    """The samples of a take, in `seconds` and in `frames`. New keys go only on the candidates.

    Programs round times in their own ways, so all that are `within` of a frame are one sample on it.
    """

    def __init__(self, candidates: np.ndarray, others: Any, rate: float, within: float = ON_FRAME) -> None:
        self._rate, self._within = rate, within
        seconds = np.union1d(candidates, others)
        self.frames, first = np.unique(on_frames(seconds * rate, within), return_index=True)
        self.seconds = np.append(seconds[first[:-1]], seconds[-1])
        may_key = np.unique(self.samples_at(candidates))
        self._may_key = may_key[np.diff(self.frames[may_key], prepend=-np.inf) > CLOSEST_KEYS]

    def samples_at(self, seconds: np.ndarray) -> np.ndarray:
        frames = on_frames(seconds * self._rate, self._within)
        return self.frames.searchsorted(frames).clip(0, len(self.frames) - 1)

    def seconds_at(self, frames: np.ndarray) -> np.ndarray:
        return np.interp(frames, self.frames, self.seconds)

    def curve(self, seconds: np.ndarray, is_editable: bool, facts: ClipFacts, **more: Any) -> Curve:
        """Of one with keys at these times. `more` are fields of its KeyRange."""
        keys = self.samples_at(seconds)
        first, last = int(keys[0]), int(keys[-1])
        # Two keys at one time are a jump, which only the curve's own keys can make.
        if not is_editable or first == last or not np.diff(keys).all():
            return Curve((), (first, last))
        samples = spaced_out(self.frames, keys, np.intersect1d(self._may_key, np.arange(first, last)))
        markers = [time for time in facts.markers if seconds[0] < time < seconds[-1]]
        kept = tuple(int(samples[np.abs(self.seconds[samples] - time).argmin()]) for time in markers)
        key_range = KeyRange(samples, keys, True, kept=kept, **more)
        return Curve((key_range,), (first, last), in_cyclic_action=facts.loops)


class FileClip(ABC):
    """One animation. Values are (curves, times), of the curves that move, in the take's notation."""

    plays_between = True  # for `reducing.Player`
    keys_before: int
    properties: Properties  # what places the nodes
    movers: set[int]  # the nodes whose own transform changes
    timing: Timing  # once the take is read
    checked_frames: np.ndarray  # for Simplify: where its bound is confirmed

    def __init__(self, name: str, start: float, end: float, file: "AnimationFile") -> None:
        """The times are in seconds."""
        self.name, self.start, self.duration = name, start, float(end - start)
        self.skeleton, self.rate, self.request, self.notes = file.skeleton, file.rate, file.request, Notes()
        self.facts = self.request.facts.get(name, ClipFacts())
        self.is_chosen = False  # the patterns match some of its curves

    @abstractmethod
    def read_take(self) -> Take | None:
        """None if nothing in it can be fitted."""

    @abstractmethod
    def values_at(self, seconds: np.ndarray, *, source: bool) -> np.ndarray:
        """As a player evaluates the keys that the file had, or those that it will store."""

    @abstractmethod
    def apply(self, edits: list[Edit], tolerances: np.ndarray | None = None) -> None:
        """Use these edits in place of any earlier ones. `tolerances` (curves, samples) come with a bound."""

    @abstractmethod
    def resampled(self, seconds: np.ndarray, values: np.ndarray) -> Any:
        """A clip with these values as its keys, in the form that `AnimationFile.set_clips` takes."""

    @abstractmethod
    def count_keys(self) -> int:
        """Those that it will store."""

    def weight_of(self, channel: Any) -> tuple[float, list[int]]:
        """Of a morph target: a constant, and the rows that add to it."""
        return 0.0, []

    def choose(self, place: ChannelPath) -> bool:
        """Whether to work on a curve. A loop is of all curves of a clip, or of none."""
        patterns = self.request.patterns
        is_named = any(matches(alias, patterns.actions) for alias in (self.name, *self.facts.actions))
        self.is_chosen |= (is_matched := is_named and patterns.choose(place))
        return is_matched or self.request.makes_loops

    def play(self, frames: np.ndarray, *, source: bool) -> np.ndarray:
        return self.values_at(self.timing.seconds_at(frames), source=source)

    def bind(self, everything: bool = False) -> None:
        """Find the rig's `nodes` and the `meshes` on them: all, or those that the clip moves."""
        skeleton, self.meshes = self.skeleton, list[Mesh]()
        moving = set(skeleton.order) if everything else skeleton.below(self.movers)
        for mesh in skeleton.meshes:
            mesh = mesh.morphed([self.weight_of(channel) for channel in mesh.channels])
            if len(mesh.rows) or not moving.isdisjoint(mesh.joints.tolist()):
                self.meshes.append(mesh if everything else mesh.hull)
        joints = {joint for mesh in self.meshes for joint in mesh.joints.tolist()}
        self.nodes, self.owners = skeleton.build(moving, joints, self.properties)
        self.rig_nodes = {index: node for node, index in enumerate(self.owners)}
        on_rig = np.vectorize(self.rig_nodes.__getitem__)
        self.meshes = [replace(mesh, joints=on_rig(mesh.joints)) for mesh in self.meshes]

    def rig(self, take: Take) -> Rig:
        self.bind()
        return rig_of(self.nodes, self.meshes, take.values)

    def worlds(self, values: np.ndarray) -> np.ndarray:
        """Affine maps (nodes, 3, 4, times)."""
        return world_matrices(self.nodes, values)

    def joints(self, seconds: np.ndarray) -> list[tuple[ChannelPath, np.ndarray]]:
        """For `reducing.Player`."""
        self.bind(everything=True)
        skeleton, worlds = self.skeleton, self.worlds(self.values_at(self.start + seconds, source=True))
        # A skinned mesh follows its joints, and programs put its own node wherever they like.
        skinned = {mesh.place for mesh in skeleton.meshes if mesh.is_skinned}
        placed = [(place, self.rig_nodes[at]) for at, place in enumerate(skeleton.places)]
        return [(place, worlds[node, :, ORIGIN]) for place, node in placed if place not in skinned]

    def vertices(self, second: float) -> list[tuple[ChannelPath, np.ndarray]]:
        """For `reducing.Player`."""
        worlds = self.worlds(values := self.values_at(np.array([self.start + second]), source=True))
        count = sum(len(mesh.positions) for mesh in self.meshes)
        if not self.skeleton.has_all_vertices or count > MOST_VERTICES:
            return []
        return [(mesh.place, mesh.vertices(worlds, values)[..., 0]) for mesh in self.meshes]


class AnimationFile(ABC):
    kind: str  # the format's name
    request: Request
    skeleton: Skeleton
    rate: float
    clips: Sequence[FileClip]

    @abstractmethod
    def __init__(self, path: Path, request: Request, notes: Notes) -> None: ...

    @abstractmethod
    def set_clips(self, clips: dict[str, Any], request: Request, /) -> None:
        """In place of all that it has. They come by name, in a form of the format's own."""

    @abstractmethod
    def save(self, path: Path, notes: Notes) -> None:
        """With the clips' new keys."""

    @classmethod
    def clips_in(cls, path: Path, request: Request, notes: Notes) -> dict[str, FileClip]:
        """By their names, only to be played."""
        with well_formed(cls.kind):
            return {clip.name: clip for clip in cls(path, replace(request, settings=Settings()), notes).clips}
