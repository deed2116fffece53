"""What a format's reader gives to `reducing`: its nodes and meshes, and clips that can be played on them."""

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, QhullError

from ..core.base.arrays import in_blocks
from ..core.base.patterns import Patterns
from ..core.base.settings import Settings
from ..core.base.take import ABSENT, LOCATION, SCALE, ChannelPath, Edit, Property, Take
from ..core.rig.affine import ORIGIN
from ..core.rig.kinematics import world_matrices
from ..core.rig.model import Rig, Surface, extreme_vertices, outline
from ..core.rig.nodes import NO_NODE, Node, Transform
from .errors import LARGEST_VALUE, FileError

NO_PARENT = -1
# Takes a file's axes to the solver's, in which Z is up, by the file's up axis.
Z_UP = [np.eye(4)[order] for order in ([1, 2, 0, 3], [2, 0, 1, 3], [0, 1, 2, 3])]


@dataclass(frozen=True, eq=False)
class Hierarchy:
    names: list[str]
    parents: list[int]
    is_bone: list[bool]

    def order(self) -> list[int]:
        """Parents before their children."""
        children: dict[int, list[int]] = {}
        for node, parent in enumerate(self.parents):
            children.setdefault(parent, []).append(node)
        order = list(children.get(NO_PARENT, []))
        for node in order:
            order += children.get(node, [])
        if len(order) < len(self.parents):
            lost = min(set(range(len(self.parents))) - set(order))
            raise FileError(f'the parents of the node "{self.names[lost]}" form a loop')
        return order

    def places(self) -> list[ChannelPath]:
        """A bone belongs to the nearest node above it that is no bone, or else to its topmost bone."""
        places = [ChannelPath(name) for name in self.names]
        for node in (node for node in self.order() if self.is_bone[node]):
            parent = self.parents[node]
            places[node] = ChannelPath(
                places[node if parent == NO_PARENT else parent].owner, self.names[node]
            )
        return places

    def below(self, nodes: set[int]) -> set[int]:
        """These nodes and their descendants."""
        found = set(nodes)
        for node in self.order():
            if self.parents[node] in found:
                found.add(node)
        return found

    def above(self, nodes: set[int]) -> list[int]:
        """These nodes and their ancestors, parents first."""
        found, order = set(nodes), self.order()
        for node in reversed(order):
            if node in found:
                found.add(self.parents[node])
        return [node for node in order if node in found]


def constant(kind: str, values: np.ndarray | list[float]) -> Property:
    return Property(ChannelPath(""), kind, np.full(len(values), ABSENT), np.array(values, float))


@dataclass(frozen=True, eq=False)
class Mesh(Surface):
    """Its joints are the file's nodes, until `on_rig`. One that is not skinned has one joint."""

    offsets: np.ndarray | None = None  # (targets, vertices, 3), for morph targets that are animated
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))  # the targets' curves in the take

    @classmethod
    def rigid(cls, place: ChannelPath, positions: np.ndarray, node: int) -> "Mesh":
        weights = csr_array(np.ones((len(positions), 1)))
        return cls(place, positions, np.array([node]), np.eye(4)[None], weights)

    def morphed(self, rests: np.ndarray, targets: np.ndarray, rows: np.ndarray) -> "Mesh":
        """In one clip: all targets at constant weights `rests`, plus `targets` by the curves in `rows`."""
        assert self.offsets is not None
        positions = self.positions + np.tensordot(rests, self.offsets, 1)
        return replace(
            self, positions=positions, offsets=self.offsets[targets] if len(rows) else None, rows=rows
        )

    def on_rig(self, rig_nodes: dict[int, int]) -> "Mesh":
        return replace(self, joints=np.array([rig_nodes[joint] for joint in self.joints.tolist()]))

    def simplified(self) -> "Mesh":
        """An affine map moves no point further than the corners of its convex hull."""
        if self.offsets is None and len(self.joints) == 1 and np.ptp(self.weights.toarray()) == 0:
            with suppress(QhullError):  # it is flat
                corners = ConvexHull(self.positions).vertices
                return replace(self, positions=self.positions[corners], weights=self.weights[corners])
        return self

    def largest_moves(self, worlds: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How far the furthest vertex is from its place on each sample.

        `worlds` (2, joints, 3, 4, samples) and the take's `values` (2, curves, samples) are before and after.
        """
        maps = np.einsum("sjkcf,jcd->sjkdf", worlds, self.binds)
        largest = np.empty(maps.shape[-1])
        for where, block in in_blocks(np.arange(len(largest)), len(self.positions)):
            if self.offsets is None:
                change = (maps[1, ..., where] - maps[0, ..., where]).swapaxes(1, 2)
                moves = (self._skinning @ change.reshape(-1, 3 * len(block))).reshape(-1, 3, len(block))
            else:
                before, after = (
                    self._morphed(maps[s, ..., where], values[s, self.rows, where]) for s in (0, 1)
                )
                moves = after - before
            largest[where] = np.einsum("vkf,vkf->vf", moves, moves).max(axis=0)
        return np.sqrt(largest)

    def _morphed(self, maps: np.ndarray, targets: np.ndarray) -> np.ndarray:
        assert self.offsets is not None
        positions = self.positions[..., None] + np.tensordot(self.offsets, targets, (0, 0))
        blended = (self.weights @ maps.reshape(len(maps), -1)).reshape(-1, *maps.shape[1:])
        return np.einsum("vkcf,vcf->vkf", blended[:, :, :3], positions) + blended[:, :, 3]

    @cached_property
    def _skinning(self) -> csr_array:
        """(vertices, 4 * joints): skinned positions are linear in the joints' matrices."""
        entries = self.weights.tocoo()
        data = np.c_[self.positions, np.ones(len(self.positions))][entries.row] * entries.data[:, None]
        index = entries.row.repeat(4), (4 * entries.col[:, None] + np.arange(4)).ravel()
        return csr_array((data.ravel(), index), shape=(len(self.positions), 4 * len(self.joints)))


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
