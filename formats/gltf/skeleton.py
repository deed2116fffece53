"""The nodes and meshes of a glTF document."""

from dataclasses import replace
from functools import cache
from itertools import count, product, takewhile

import numpy as np

from ...core.base.report import Notes
from ...core.base.take import LOCATION, OTHER
from ...core.rig.nodes import Node
from ..safety import LARGEST_VALUE, FileError, check_size, checked_numbers
from ..skeleton import NO_PARENT, Mesh, Properties, Skeleton, constant, trs_matrices
from .document import DRACO, Document, Entry, instance_attributes
from .samplers import ROTATION, SCALE, TRANSLATION, WEIGHTS, unit

Target = tuple[int, str]  # a node and a path

DEFAULTS = {TRANSLATION: [0, 0, 0], ROTATION: [1, 0, 0, 0], SCALE: [1, 1, 1]}
KINDS = {TRANSLATION: LOCATION, ROTATION: "QUATERNION", SCALE: "SCALE", WEIGHTS: OTHER}


def pose_matrices(pose: dict[str, np.ndarray]) -> np.ndarray:
    """(samples or 1, 4, 4), from the values (samples or 1, components) of some paths."""
    moved, turned, scale = (pose.get(path, np.array([DEFAULTS[path]])).T for path in DEFAULTS)
    return trs_matrices(moved, turned, scale, "QUATERNION")


class GltfSkeleton(Skeleton):
    """A morph target's channel is its node and its number."""

    def __init__(self, document: Document, notes: Notes) -> None:
        self._document, self._notes, self._read = document, notes, cache(document.read)
        self.entries = entries = document.entries("nodes")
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
        super().__init__(names, parents, is_bone)
        self.cameras = {index for index, entry in enumerate(entries) if "camera" in entry}
        known: dict[str, Mesh | None] = {}
        for index in (index for index, entry in enumerate(entries) if "mesh" in entry):
            # Nodes share meshes, and primitives often differ only in their indices and materials.
            shared = entries[index].get("skin"), instance_attributes(entries[index])
            parts = document.entry("meshes", entries[index]["mesh"])["primitives"]
            for key, part in {repr((p["attributes"], p.get("targets"), shared)): p for p in parts}.items():
                if key not in known:
                    known[key] = self._mesh(index, part) if "POSITION" in part["attributes"] else None
                if mesh := known[key]:
                    self.meshes.append(self._on_node(mesh, index))

    def rest(self, node: int, path: str) -> np.ndarray:
        entry = self.entries[node]
        if path == ROTATION:
            return np.roll(unit(_numbers(entry, path, [0, 0, 0, 1])), 1)
        if path != WEIGHTS:
            return _numbers(entry, path, DEFAULTS[path])
        mesh = self._document.entry("meshes", entry["mesh"]) if "mesh" in entry else {"primitives": [{}]}
        zeros = [0] * len(mesh["primitives"][0].get("targets", []))
        return _numbers(entry if WEIGHTS in entry else mesh, WEIGHTS, zeros)

    def chain(self, index: int, properties: Properties) -> list[Node]:
        location, rotation, scale = (
            properties.get((index, path)) or constant(KINDS[path], self.rest(index, path))
            for path in DEFAULTS
        )
        matrix = _numbers(self.entries[index], "matrix", np.eye(4).ravel().tolist()).reshape(4, 4).T
        return [self.node(index, matrix, location=location, rotation=rotation, scale=scale)]

    def _on_node(self, mesh: Mesh, node: int) -> Mesh:
        place, targets = self.places[node], len(mesh.offsets)
        if targets and targets != len(weights := self.rest(node, WEIGHTS)):
            raise FileError(f"{place} has {targets} morph targets, and {len(weights)} weights")
        joints = mesh.joints if mesh.is_skinned else np.array([node])
        return replace(mesh, place=place, joints=joints, channels=tuple(product([node], range(targets))))

    def _mesh(self, node: int, primitive: Entry) -> Mesh | None:
        document, place, attributes = self._document, self.places[node], primitive["attributes"]
        is_skinned = "skin" in self.entries[node] and "JOINTS_0" in attributes
        targets = [target.get("POSITION") for target in primitive.get("targets", [])]
        position = document.entry("accessors", attributes["POSITION"])
        is_draco = DRACO in primitive.get("extensions", {}) and "bufferView" not in position
        if is_draco or document.is_compressed(attributes["POSITION"]):
            self.has_all_vertices, name = False, "Draco" if is_draco else "meshopt"
            if is_skinned or targets:
                note = f"the bound covers the joints, but not the vertices that {name} compresses"
                self._notes.add(note, str(place))
            ends = np.array([_numbers(position, end, [0] * 3) for end in ("min", "max")])
            corners = document.as_floats(attributes["POSITION"], np.array(list(product(*ends.T))))
            return None if is_skinned else self._instanced(Mesh.rigid(place, corners, node), node)

        def vectors(index: int | None) -> np.ndarray:
            values = np.zeros((position["count"], 3)) if index is None else self._read(index)
            if values.shape != (position["count"], 3) or np.abs(values).max() > LARGEST_VALUE:
                raise FileError(f"accessor {index} does not hold the positions of {place}")
            return values

        mesh = Mesh.rigid(place, vectors(attributes["POSITION"]), node)
        if targets:
            check_size(f"the morph targets of {place}", 1, len(targets) * len(mesh.positions))
            spans = np.tile([-np.inf, np.inf], (len(targets), 1))
            mesh = replace(mesh, offsets=np.array([vectors(target) for target in targets]), spans=spans)
        return self._skinned(mesh, node, attributes) if is_skinned else self._instanced(mesh, node)

    def _instanced(self, mesh: Mesh, node: int) -> Mesh:
        """All copies of EXT_mesh_gpu_instancing as one mesh."""
        found = instance_attributes(self.entries[node])
        used = {path: found[path.upper()] for path in DEFAULTS if path.upper() in found}
        if not used or any(map(self._document.is_compressed, used.values())):
            return mesh
        pose = {path: np.roll(self._read(index), int(path == ROTATION), 1) for path, index in used.items()}
        matrices = pose_matrices(pose)[:, :3]
        if not len(mesh.offsets):
            self.has_all_vertices, mesh = False, mesh.hull
        parts = np.array([mesh.positions, *mesh.offsets])
        check_size(f"the instances of {mesh.place}", 1, len(matrices) * parts.size // 3)
        parts = np.einsum("ikc,pvc->pivk", matrices[..., :3], parts)
        copies = Mesh.rigid(mesh.place, (parts[0] + matrices[:, None, :, 3]).reshape(-1, 3), node)
        return replace(copies, offsets=parts.reshape(len(parts), -1, 3)[1:], spans=mesh.spans)

    def _skinned(self, mesh: Mesh, node: int, attributes: Entry) -> Mesh:
        skin = self._document.entry("skins", self.entries[node]["skin"])
        joints, binds = skin["joints"], np.tile(np.eye(4), (len(skin["joints"]), 1, 1))
        if "inverseBindMatrices" in skin:
            binds[:] = self._read(skin["inverseBindMatrices"]).reshape(-1, 4, 4)[: len(joints)].swapaxes(1, 2)
        sets = list(takewhile(lambda number: f"JOINTS_{number}" in attributes, count()))
        columns, weights = (
            np.hstack([self._read(attributes[f"{name}_{number}"]) for number in sets])
            for name in ("JOINTS", "WEIGHTS")
        )
        if len(weights) != len(mesh.positions) or not np.isin(columns[weights > 0], range(len(joints))).all():
            raise FileError(f"the vertices of {mesh.place} name joints that its skin does not have")
        influences = np.array([np.indices(weights.shape)[0], columns, weights]).reshape(3, -1)
        # Players give a vertex without weights to its first joint.
        return mesh.skinned(joints, binds, influences, columns[:, 0].clip(0, len(joints) - 1))


def _numbers(entry: Entry, name: str, default: list) -> np.ndarray:
    return checked_numbers(entry.get(name, default), len(default), name, entry.get("name", "a node"))
