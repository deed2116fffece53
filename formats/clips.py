"""What a format's reader gives to `reducing`: clips that can be played, and given new keys."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.patterns import Patterns
from ..core.settings import Settings
from ..core.skeleton.affine import ORIGIN
from ..core.skeleton.kinematics import world_matrices
from ..core.skeleton.nodes import NO_NODE, Node, Transform
from ..core.skeleton.playback import Rig
from ..core.take import LOCATION, SCALE, ChannelPath, Edit, Take
from .errors import LARGEST_VALUE, FileError
from .hierarchy import constant
from .surfaces import MOST_POINTS, Surface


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
    # From a scene
    fps: float | None = None
    facts: dict[str, ClipFacts] = field(default_factory=dict)  # by the clip's name
    bone_lengths: dict[tuple[str, str], float] = field(default_factory=dict)  # by object and bone

    @property
    def is_from_scene(self) -> bool:
        return self.fps is not None


class FileClip(ABC):
    """One animation of a file. Times are in frames, and values are (curves, times) in the take's notation."""

    name: str
    duration: float  # in seconds
    take: Take | None = None  # None if nothing in it can be fitted
    is_chosen = False  # the patterns match some of its curves
    rig: Rig
    surfaces: list[Surface]
    rig_nodes: dict[int, int]  # the rig's node for each of the file's that it has
    checked_times: np.ndarray  # where the bound is confirmed
    keys_before: int

    @abstractmethod
    def play(self, times: np.ndarray, *, source: bool) -> np.ndarray:
        """As a player evaluates the keys that the file had, or those that it will store."""

    @abstractmethod
    def apply(self, edits: list[Edit], tolerances: np.ndarray | None = None) -> None:
        """Use these edits in place of any earlier ones. `tolerances` (curves, samples) come with a bound."""

    @property
    @abstractmethod
    def keys_after(self) -> int: ...

    def worlds(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Affine maps (nodes, 3, 4, times)."""
        return world_matrices(self.rig.nodes, values)


def rounding_noise(size: float) -> float:
    """What float32 arithmetic leaves on a constant of this size: 2 last places, or more if it is small."""
    return max(2.4e-7 * size, 2e-6 * min(size, 1))


def measured_points(bone_length: float | None, extremes: np.ndarray | None) -> np.ndarray:
    """A node's origin, its bone's tail where that is known, and some of its vertices."""
    tail = [[0, bone_length, 0]] if bone_length else []
    return np.array([[0, 0, 0], *tail, *(() if extremes is None else extremes)], float)[:MOST_POINTS]


def root_node(offset: np.ndarray) -> Node:
    """The first node of a file's rig. It stands for the armature of all bones."""
    return Node(ChannelPath(""), NO_NODE, offset, still_transform())


def still_transform(**parts: object) -> Transform:
    """One that changes nothing, but for the given properties."""
    still = constant(LOCATION, [0, 0, 0]), constant("QUATERNION", [1, 0, 0, 0]), constant(SCALE, [1, 1, 1])
    return replace(Transform(*still), **parts)  # type: ignore[arg-type]


def with_sizes(nodes: list[Node], values: np.ndarray) -> list[Node]:
    """Give objects the size of their points, and the root that of the largest skeleton in the first pose."""
    survey = world_matrices(nodes, values[:, :: 1 + values.shape[1] // 50])
    for node, world in zip(nodes, survey, strict=True):
        if not np.abs(world).max() * max(1, np.abs(node.points).max(initial=0)) <= LARGEST_VALUE:
            raise FileError(f"{node.place} gets further than {LARGEST_VALUE:g} from the origin")
    worlds = survey[..., 0]
    skeletons: dict[str, list[np.ndarray]] = {}
    for node, world in zip(nodes, worlds, strict=True):
        if node.armature != NO_NODE:
            points = node.points @ world[:, :ORIGIN].T + world[:, ORIGIN]
            skeletons.setdefault(node.place.owner, []).extend([world[None, :, ORIGIN], points])
    size = max((np.ptp(np.concatenate(points), axis=0).max() for points in skeletons.values()), default=0)
    root = replace(nodes[0], size=float(size / np.linalg.norm(worlds[0, :, 0])))
    return [
        root,
        *(replace(n, size=float(np.ptp(n.points, axis=0).max())) if len(n.points) else n for n in nodes[1:]),
    ]
