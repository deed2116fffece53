"""A document's nodes and meshes, as a rig for the solver and as surfaces to check."""

from dataclasses import replace
from itertools import count, product, takewhile

import numpy as np
from scipy.sparse import csr_array

from ...core.base.report import Notes
from ...core.base.take import LOCATION, OTHER, Property
from ...core.rig.kinematics import world_matrices
from ...core.rig.nodes import NO_NODE, Node, Transform
from ..clips import NO_PARENT, Z_UP, Hierarchy, Mesh, constant, measured_points, root_node
from ..errors import LARGEST_VALUE, FileError, check_size
from .document import DRACO, Document, Entry
from .samplers import ROTATION, SCALE, TRANSLATION, WEIGHTS, unit

Target = tuple[int, str]  # a node and a path

DEFAULTS = {TRANSLATION: [0, 0, 0], ROTATION: [0, 0, 0, 1], SCALE: [1, 1, 1]}
KINDS = {TRANSLATION: LOCATION, ROTATION: "QUATERNION", SCALE: "SCALE", WEIGHTS: OTHER}


def take_order(path: str, values: np.ndarray) -> np.ndarray:
    """A take's quaternions (..., 4) have w first."""
    return np.roll(values, 1, axis=-1) if path == ROTATION else values


class Skeleton:
    def __init__(self, document: Document, bone_lengths: dict[tuple[str, str], float], notes: Notes) -> None:
        self._document, self._notes = document, notes
        self._entries = entries = document.entries("nodes")
        names = [str(entry.get("name", f"node {index}")) for index, entry in enumerate(entries)]
        parents, is_bone = [NO_PARENT] * len(entries), [False] * len(entries)
        for index, entry in enumerate(entries):
            for child in entry.get("children", []):
                document.entry("nodes", child)
                if parents[child] != NO_PARENT:
                    raise FileError(f'the node "{names[child]}" has two parents')
                parents[child] = index
        for joint in (joint for skin in document.entries("skins") for joint in skin["joints"]):
            document.entry("nodes", joint)
            is_bone[joint] = True
        self.hierarchy = Hierarchy(names, parents, is_bone)
        self.places = self.hierarchy.places()
        self._lengths = [bone_lengths.get((place.owner, place.bone)) for place in self.places]
        self._surfaces: dict[int, list[Mesh]] = {}

    def rest(self, node: int, path: str) -> np.ndarray:
        entry = self._entries[node]
        if path != WEIGHTS:
            values = _numbers(entry, path, DEFAULTS[path])
            return unit(values) if path == ROTATION else values
        mesh = self._document.entry("meshes", entry["mesh"]) if "mesh" in entry else {"primitives": [{}]}
        zeros = [0] * len(mesh["primitives"][0].get("targets", []))
        return _numbers(entry if WEIGHTS in entry else mesh, WEIGHTS, zeros)

    def build(self, properties: dict[Target, Property]) -> tuple[list[Node], list[Mesh]]:
        """The nodes and the surfaces that a clip moves."""
        moving = self.hierarchy.below(
            {n for (n, path), p in properties.items() if path != WEIGHTS and len(p.keyed)}
        )
        surfaces = []
        for index, entry in enumerate(self._entries):
            joints = self._document.entry("skins", entry["skin"])["joints"] if "skin" in entry else [index]
            weights = properties.get((index, WEIGHTS)) or constant(OTHER, self.rest(index, WEIGHTS))
            if "mesh" in entry and (len(weights.keyed) or moving.intersection(joints)):
                surfaces += [_with_weights(surface, weights) for surface in self._surfaces_of(index)]
        needed = self.hierarchy.above(moving.union(*(surface.joints.tolist() for surface in surfaces)))
        nodes, rig_nodes = self._rig(needed, moving, properties)
        return nodes, [surface.on_rig(rig_nodes) for surface in surfaces]

    def rest_worlds(self) -> dict[int, np.ndarray]:
        """Each node's affine map (3, 4)."""
        nodes, rig_nodes = self._rig(self.hierarchy.order(), set(), {})
        worlds = world_matrices(nodes, np.zeros((0, 1)))[..., 0]
        return {node: worlds[index] for node, index in rig_nodes.items()}

    def _rig(
        self,
        needed: list[int],
        moving: set[int],
        properties: dict[Target, Property],
    ) -> tuple[list[Node], dict[int, int]]:
        nodes, rig_nodes = [root_node(Z_UP[1])], {NO_PARENT: 0}
        for index in needed:
            entry, length = self._entries[index], self._lengths[index]
            parts = [
                properties.get((index, path))
                or constant(KINDS[path], take_order(path, self.rest(index, path)))
                for path in DEFAULTS
            ]
            points = measured_points(length)
            rig_nodes[index] = len(nodes)
            nodes.append(
                Node(
                    self.places[index],
                    rig_nodes[self.hierarchy.parents[index]],
                    _numbers(entry, "matrix", np.eye(4).ravel().tolist()).reshape(4, 4).T,
                    Transform(*parts),
                    armature=0 if self.hierarchy.is_bone[index] else NO_NODE,
                    points=points if index in moving else points[:0],
                    aims="camera" in entry and index in moving,
                )
            )
        return nodes, rig_nodes

    def _surfaces_of(self, node: int) -> list[Mesh]:
        if node not in self._surfaces:
            primitives = self._document.entry("meshes", self._entries[node]["mesh"])["primitives"]
            # Primitives often differ only in their indices and materials.
            distinct = {repr((part["attributes"], part.get("targets"))): part for part in primitives}
            found = [
                self._surface(node, part) for part in distinct.values() if "POSITION" in part["attributes"]
            ]
            self._surfaces[node] = [surface for surface in found if surface]
        return self._surfaces[node]

    def _surface(self, node: int, primitive: Entry) -> Mesh | None:
        document, place, attributes = self._document, self.places[node], primitive["attributes"]
        is_skinned = "skin" in self._entries[node] and "JOINTS_0" in attributes
        targets = [target.get("POSITION") for target in primitive.get("targets", [])]
        position = document.entry("accessors", attributes["POSITION"])
        is_draco = DRACO in primitive.get("extensions", {}) and "bufferView" not in position
        if is_draco or document.is_compressed(attributes["POSITION"]):
            if is_skinned or targets:
                name = "Draco" if is_draco else "meshopt"
                self._notes.add(
                    f"the bound covers the joints, but not the vertices that {name} compresses", str(place)
                )
            if is_skinned:
                return None
            ends = np.array([_numbers(position, end, [0] * 3) for end in ("min", "max")])
            corners = np.array(list(product(*ends.T)))
            return Mesh.rigid(place, document.as_floats(attributes["POSITION"], corners), node)

        def vectors(index: int | None) -> np.ndarray:
            values = np.zeros((position["count"], 3)) if index is None else document.read(index)
            if values.shape != (position["count"], 3) or np.abs(values).max() > LARGEST_VALUE:
                raise FileError(f"accessor {index} does not hold the positions of {place}")
            return values

        surface = Mesh.rigid(place, vectors(attributes["POSITION"]), node)
        if targets:
            check_size(f"the morph targets of {place}", 1, len(targets) * len(surface.positions))
            surface = replace(surface, offsets=np.array([vectors(target) for target in targets]))
        return self._skinned(surface, node, attributes) if is_skinned else surface.simplified()

    def _skinned(self, surface: Mesh, node: int, attributes: Entry) -> Mesh:
        document, skin = self._document, self._document.entry("skins", self._entries[node]["skin"])
        joints, binds = np.array(skin["joints"]), np.tile(np.eye(4), (len(skin["joints"]), 1, 1))
        if "inverseBindMatrices" in skin:
            binds[:] = (
                document.read(skin["inverseBindMatrices"]).reshape(-1, 4, 4)[: len(joints)].swapaxes(1, 2)
            )
        sets = list(takewhile(lambda number: f"JOINTS_{number}" in attributes, count()))
        columns, weights = (
            np.hstack([document.read(attributes[f"{name}_{number}"]) for number in sets])
            for name in ("JOINTS", "WEIGHTS")
        )
        used = weights > 0
        if (
            len(used) != len(surface.positions)
            or not (columns[used] >= 0).all()
            or columns[used].max(initial=0) >= len(joints)
        ):
            raise FileError(f"the vertices of {surface.place} name joints that its skin does not have")
        # Players give a vertex without weights to its first joint.
        loose = ~used.any(axis=1)
        used[loose, 0], weights[loose, 0], columns[loose, 0] = (
            True,
            1,
            columns[loose, 0].clip(0, len(joints) - 1),
        )
        shares = (weights / (weights * used).sum(axis=1, keepdims=True))[used]
        matrix = csr_array(
            (shares, (used.nonzero()[0], columns[used].astype(np.intp))), (len(used), len(joints))
        )
        return replace(surface, joints=joints, binds=binds, weights=matrix)


def _with_weights(surface: Mesh, weights: Property) -> Mesh:
    if surface.offsets is None:
        return surface
    if len(surface.offsets) != len(weights.rows):
        raise FileError(
            f"{surface.place} has {len(surface.offsets)} morph targets, and {len(weights.rows)} weights"
        )
    return surface.morphed(weights.defaults, np.arange(len(weights.keyed)), weights.keyed)


def _numbers(entry: Entry, name: str, default: list) -> np.ndarray:
    values = np.array(entry.get(name, default), float)
    if values.shape != (len(default),) or not (np.abs(values) <= LARGEST_VALUE).all():
        raise FileError(
            f'the {name} of "{entry.get("name", "a node")}" is not {len(default)} numbers of a usable size'
        )
    return values
