"""A file's nodes and meshes, whatever its format, and the rig that the solver gets of them."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import ConvexHull, QhullError

from ..core.base.arrays import in_blocks
from ..core.base.rotations import to_matrices
from ..core.base.take import ABSENT, LOCATION, SCALE, ChannelPath, Property
from ..core.rig.affine import ORIGIN
from ..core.rig.kinematics import world_matrices
from ..core.rig.model import Rig, Surface, extreme_vertices, outline
from ..core.rig.nodes import NO_NODE, Node, Transform
from .safety import LARGEST_VALUE, FileError

NO_PARENT = -1
ZERO, ONE = [0.0] * 3, [1.0] * 3
# Takes the axes of glTF, BVH and most FBX files to those of the solver and of Blender, where Z is up.
Z_UP = np.array([[1.0, 0, 0, 0], [0, 0, -1, 0], [0, 1, 0, 0], [0, 0, 0, 1]])

# What a clip animates, by the node and the format's name for the property.
Properties = dict[tuple[int, str], Property]


def constant(kind: str, values: np.ndarray | list[float]) -> Property:
    return Property(ChannelPath(""), kind, np.full(len(values), ABSENT), np.array(values, float))


IDENTITY = Transform(constant(LOCATION, ZERO), constant("QUATERNION", [1, 0, 0, 0]), constant(SCALE, ONE))


def trs_matrices(move: Any = ZERO, turn: Any = ZERO, scale: Any = ONE, mode: str = "XYZ") -> np.ndarray:
    """Matrices (samples or 1, 4, 4). Each part is (components,) or (components, samples)."""
    moves, turns, scales = (np.reshape(part, (len(part), -1)) for part in (move, turn, scale))
    matrices = np.tile(np.eye(4), (max(part.shape[1] for part in (moves, turns, scales)), 1, 1))
    matrices[:, :3, :3], matrices[:, :3, 3] = np.moveaxis(to_matrices(mode, turns) * scales, -1, 0), moves.T
    return matrices


@dataclass(frozen=True, eq=False)
class Mesh(Surface):
    """Its joints are the file's nodes until a clip binds it. One that is not skinned has one joint."""

    is_skinned: bool = False
    # Morph targets: their offsets (targets, vertices, 3), and the format's own name for each one's weight.
    offsets: np.ndarray = field(default_factory=lambda: np.empty((0, 0, 3)))
    channels: tuple[Any, ...] = ()
    # (targets, 2): each acts while its weight is between these. Only in-between shapes have limits.
    spans: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))  # of the weights, once bound

    @classmethod
    def rigid(cls, place: ChannelPath, positions: np.ndarray, node: int) -> "Mesh":
        weights = csr_array(np.ones((len(positions), 1)))
        return cls(place, positions, np.array([node]), np.eye(4)[None], weights)

    def skinned(self, joints: Any, binds: Any, influences: np.ndarray, fallback: np.ndarray) -> "Mesh":
        """`influences` (3, n) are vertices, indices into `joints`, and weights, which are normalised here.

        A vertex without weights follows its joint in `fallback`.
        """
        used = influences[:, influences[2] > 0]
        loose = np.setdiff1d(np.arange(len(self.positions)), used[0].astype(np.intp))
        used = np.hstack([used, [loose, fallback[loose], np.ones(len(loose))]])
        (vertices, columns), weights = used[:2].astype(np.intp), used[2]
        shares = weights / np.bincount(vertices, weights)[vertices]
        matrix = csr_array((shares, (vertices, columns)), (len(self.positions), len(joints)))
        return replace(self, joints=np.array(joints), binds=np.array(binds), weights=matrix, is_skinned=True)

    def morphed(self, weights: list[tuple[float, list[int]]]) -> "Mesh":
        """In one clip, where each target's weight is a constant plus some of the take's rows."""
        if not weights:
            return self
        rests = self._acting(np.array([[rest] for rest, _ in weights]))[:, 0]
        keyed = [(target, row) for target, (_, rows) in enumerate(weights) for row in rows]
        targets, rows = np.array(keyed, np.intp).reshape(-1, 2).T
        positions = self.positions + np.tensordot(rests, self.offsets, 1)
        offsets, spans = self.offsets[targets], self.spans[targets]
        return replace(self, positions=positions, offsets=offsets, spans=spans, rows=rows)

    @cached_property
    def hull(self) -> "Mesh":
        """Of a rigid mesh, only the corners of its convex hull: an affine map moves no point further."""
        if not len(self.rows) and len(self.joints) == 1:
            with suppress(QhullError):  # it is flat
                corners = ConvexHull(self.positions).vertices
                return replace(self, positions=self.positions[corners], weights=self.weights[corners])
        return self

    def vertices(self, worlds: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(vertices, 3, samples), from the rig's matrices (nodes, 3, 4, samples) and the take's values."""
        maps = np.einsum("jkcf,jcd->jdkf", worlds[self.joints], self.binds)
        blended = (self.weights @ maps.reshape(len(maps), -1)).reshape(-1, *maps.shape[1:])
        positions = self.positions[..., None]
        if len(self.rows):
            positions = positions + np.tensordot(self.offsets, self._acting(values[self.rows]), (0, 0))
        return np.einsum("vckf,vcf->vkf", blended[:, :ORIGIN], positions) + blended[:, ORIGIN]

    def largest_moves(self, worlds: np.ndarray, values: np.ndarray) -> np.ndarray:
        """How far the furthest vertex moves on each sample. Both arguments are pairs: before and after."""
        if not len(self.rows):
            changes = worlds[1] - worlds[0]
            return np.max([region.largest_moves(changes, 0) for region in self.regions], axis=0)
        largest = np.empty(values.shape[-1])
        for at, _ in in_blocks(largest, len(self.positions)):
            before, after = map(self.vertices, worlds[..., at], values[..., at])
            largest[at] = np.linalg.norm(after - before, axis=1).max(axis=0)
        return largest

    def _acting(self, weights: np.ndarray) -> np.ndarray:
        low, high = self.spans.T[..., None]
        return weights.clip(low, high) - np.clip(0, low, high)


class Skeleton:
    """All nodes of a file, bones or not, by their index in it."""

    axes = Z_UP  # from the file's to the solver's
    has_all_vertices = True  # False if a mesh could be read only in part

    def __init__(self, names: list[str], parents: list[int], is_bone: list[bool]) -> None:
        self.names, self.parents, self.is_bone = names, parents, is_bone
        self.tails = np.zeros((len(names), 3))  # in each bone's space. glTF and FBX give bones no length.
        self.cameras: set[int] = set()
        self.meshes: list[Mesh] = []
        children: dict[int, list[int]] = {}
        for node, parent in enumerate(parents):
            children.setdefault(parent, []).append(node)
        self.order = list(children.get(NO_PARENT, []))  # parents before their children
        for node in self.order:
            self.order += children.get(node, [])
        if lost := set(range(len(names))) - set(self.order):
            raise FileError(f'the parents of the node "{names[min(lost)]}" form a loop')
        # A bone belongs to the nearest node above it that is no bone, or else to its topmost bone.
        self.places = [ChannelPath(name) for name in names]
        for node in (node for node in self.order if is_bone[node]):
            above = self.places[node if parents[node] == NO_PARENT else parents[node]]
            self.places[node] = ChannelPath(above.owner, names[node])

    def chain(self, index: int, properties: Properties) -> list[Node]:
        """The rig's nodes for one of the file's, each the parent of the next."""
        parts = {part: properties[index, part] for part in vars(IDENTITY) if (index, part) in properties}
        return [self.node(index, None, **parts)]

    def below(self, nodes: set[int]) -> set[int]:
        """These nodes and their descendants."""
        found = set(nodes)
        for node in self.order:
            if self.parents[node] in found:
                found.add(node)
        return found

    def node(self, index: int, offset: np.ndarray | None = None, **parts: Property) -> Node:
        """For `chain`. `parts` are those of a Transform."""
        offset, armature = np.eye(4) if offset is None else offset, 0 if self.is_bone[index] else NO_NODE
        return Node(self.places[index], NO_NODE, offset, replace(IDENTITY, **parts), armature=armature)

    def build(self, moving: set[int], needed: set[int], keyed: Properties) -> tuple[list[Node], list[int]]:
        """A rig's nodes for these and their ancestors, and the file's node that each belongs to.

        Those that are `moving` are measured. The first stands for the armature of all bones.
        """
        found = moving | needed
        for index in reversed(self.order):
            if index in found:
                found.add(self.parents[index])
        nodes = [Node(ChannelPath(""), NO_NODE, self.axes, IDENTITY)]
        owners, last = [NO_PARENT], {NO_PARENT: 0}
        for index in (index for index in self.order if index in found):
            parent = last[self.parents[index]]
            for node in self.chain(index, keyed):
                nodes.append(replace(node, parent=parent))
                owners.append(index)
                parent = last[index] = len(nodes) - 1
            if index in moving:
                points = np.array([np.zeros(3), self.tails[index]])
                nodes[-1] = replace(nodes[-1], points=points, aims=index in self.cameras)
        return nodes, owners


def rig_of(nodes: list[Node], meshes: list[Mesh], values: np.ndarray) -> Rig:
    """Objects get the size of their meshes, and the root that of the largest character in the first pose."""
    nodes, regions = list(nodes), [region for mesh in meshes for region in mesh.regions]
    outlines: dict[int, np.ndarray] = {}
    for index in {region.node for region in regions}:
        node, following = nodes[index], [region for region in regions if region.node == index]
        outlines[index] = outline(np.concatenate([region.points for region in following]))
        points = node.points if len(node.points) else np.zeros((2, 3))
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
            placed = points @ world[:, :ORIGIN, 0].T + world[:, ORIGIN, 0]
            characters.setdefault(node.place.owner, []).append(placed)
    size = max((np.ptp(np.concatenate(points), axis=0).max() for points in characters.values()), default=0)
    return Rig([replace(nodes[0], size=float(size)), *nodes[1:]], surfaces=tuple(meshes))
