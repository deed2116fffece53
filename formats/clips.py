"""What a format's reader gives to `reducing`: clips that can be played, and given new keys."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.patterns import Patterns
from ..core.settings import Settings
from ..core.skeleton.affine import ORIGIN
from ..core.skeleton.kinematics import world_matrices
from ..core.skeleton.nodes import NO_NODE, Node, Transform
from ..core.skeleton.rig import Rig
from ..core.skeleton.skin import extreme_vertices, outline
from ..core.take import LOCATION, SCALE, ChannelPath, Edit, Take
from .errors import LARGEST_VALUE, FileError
from .hierarchy import constant
from .meshes import Mesh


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
    meshes: list[Mesh]  # those that it moves, on its rig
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


def measured_points(bone_length: float | None) -> np.ndarray:
    """A head and a tail. Files give bones no length, so the tail is at the head unless a scene gave one."""
    return np.array([[0, 0, 0], [0, bone_length or 0, 0]], float)


def root_node(offset: np.ndarray) -> Node:
    """The first node of a file's rig. It stands for the armature of all bones."""
    return Node(ChannelPath(""), NO_NODE, offset, still_transform())


def still_transform(**parts: object) -> Transform:
    """One that changes nothing, but for the given properties."""
    still = constant(LOCATION, [0, 0, 0]), constant("QUATERNION", [1, 0, 0, 0]), constant(SCALE, [1, 1, 1])
    return replace(Transform(*still), **parts)  # type: ignore[arg-type]


def rig_of(nodes: list[Node], meshes: list[Mesh], values: np.ndarray) -> Rig:
    """Objects get the size of their meshes, and the root that of the largest character in the first pose."""
    nodes, regions = list(nodes), [region for mesh in meshes for region in mesh.regions]
    outlines: dict[int, np.ndarray] = {}
    for index in {region.node for region in regions}:
        node, following = nodes[index], [region for region in regions if region.node == index]
        outlines[index] = outline(np.concatenate([region.points for region in following]))
        points = node.points if len(node.points) else measured_points(None)
        if node.armature == NO_NODE:
            points = np.vstack([points, extreme_vertices(following, points, 0)])
        nodes[index] = replace(node, points=points, size=float(np.ptp(outlines[index], axis=0).max()))
    survey = world_matrices(nodes, values[:, :: 1 + values.shape[1] // 50])
    characters: dict[str, list[np.ndarray]] = {}
    for index, (node, world) in enumerate(zip(nodes, survey, strict=True)):
        points = np.vstack([np.zeros((1, 3)), node.points, outlines.get(index, node.points)])
        if not np.abs(world).max() * max(1, np.abs(points).max()) <= LARGEST_VALUE:
            raise FileError(f"{node.place} gets further than {LARGEST_VALUE:g} from the origin")
        if node.armature != NO_NODE:
            nodes[index] = replace(node, rest=np.vstack([world[..., 0], [0, 0, 0, 1]]))
            characters.setdefault(node.place.owner, []).append(
                points @ world[:, :ORIGIN, 0].T + world[:, ORIGIN, 0]
            )
    size = max((np.ptp(np.concatenate(points), axis=0).max() for points in characters.values()), default=0)
    return Rig([replace(nodes[0], size=float(size)), *nodes[1:]], surfaces=tuple(meshes))
