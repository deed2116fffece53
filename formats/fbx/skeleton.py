"""The models of an FBX file: their exact world matrices, their meshes, and a rig for the solver.

A model's matrix is T * Roff * Rp * Rpre * R * Rpost^-1 * Rp^-1 * Soff * Sp * S * Sp^-1, with its
translation, rotation and scaling between their offsets and pivots. Lengths here are in metres.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ...core.base.rotations import to_matrices, to_quaternions
from ...core.base.take import LOCATION, SCALE, ChannelPath, Property
from ...core.rig.nodes import NO_NODE, Node
from ..clips import NO_PARENT, Z_UP, Hierarchy, Mesh, constant, measured_points, root_node, still_transform
from ..errors import LARGEST_VALUE, FileError, check_size
from .objects import FbxObject, FbxObjects
from .stacks import ROTATION, SCALING, TRANSLATION, euler_order, has_rotation_space
from .tree import FbxFile

PIVOTS = ("RotationOffset", "RotationPivot", "ScalingOffset", "ScalingPivot")
# All properties that decide a model's matrix.
TRANSFORM_PROPERTIES = (TRANSLATION, ROTATION, SCALING, "PreRotation", "PostRotation", *PIVOTS)
# A model's InheritType. With the first, scales multiply by axis and make no shear; with the last, which is
# Maya's segment scale compensation, the parent's scaling moves a model and does not scale it.
SCALES_BY_AXIS, INHERITS_ALL, COMPENSATES = 0, 1, 2

# The values (3, samples or 1) of a model's property in the file's units, given its default.
Lookup = Callable[[tuple[FbxObject, str], list[float]], np.ndarray]


def at_rest(target: tuple[FbxObject, str], default: list[float]) -> np.ndarray:
    return target[0].numbers(target[1], default)[:, None]


class FbxSkeleton:
    def __init__(
        self, objects: FbxObjects, metres: float, bone_lengths: dict[tuple[str, str], float]
    ) -> None:
        self.models, self.metres, self._up = objects.all("Model"), metres, Z_UP[objects.up_axis]
        self.index = {model: index for index, model in enumerate(self.models)}
        parents = [
            next(
                (self.index[other] for other, name in model.targets if other in self.index and not name),
                NO_PARENT,
            )
            for model in self.models
        ]
        is_bone = [
            model.subtype in ("LimbNode", "Limb")
            or any(other.subtype == "Cluster" for other, _ in model.targets)
            for model in self.models
        ]
        self.hierarchy = Hierarchy([model.name for model in self.models], parents, is_bone)
        self.places = self.hierarchy.places()
        self._lengths = [bone_lengths.get((place.owner, place.bone)) for place in self.places]

    def place_of(self, owner: FbxObject) -> ChannelPath:
        """Of a model, or of the model that an attribute, a material or a blend shape belongs to."""
        waiting, seen = [owner], {owner}
        for found in waiting:
            if found in self.index:
                return self.places[self.index[found]]
            waiting += [other for other, _ in found.targets if other not in seen]
            seen.update(waiting)
        return ChannelPath(owner.name)

    def worlds(self, models: list[int], lookup: Lookup, samples: int) -> dict[int, np.ndarray]:
        """Matrices (samples, 4, 4), with Z up. `models` has the parents of each before it."""
        worlds = {NO_PARENT: np.tile(self._up, (samples, 1, 1))}
        unscaled, scales, scales_above = (
            dict(worlds),
            {NO_PARENT: np.ones((1, 3))},
            {NO_PARENT: np.ones((1, 3))},
        )
        for index in models:
            model, parent = self.models[index], self.hierarchy.parents[index]
            local, scale = self._local(model, lookup)
            mode, frame = model.number("InheritType"), worlds[parent]
            scales_above[index] = scales[parent] if mode == SCALES_BY_AXIS else np.ones((1, 3))
            if mode == COMPENSATES:
                scales_above[index] = scales_above[parent]
            if mode in (SCALES_BY_AXIS, COMPENSATES):
                local = np.broadcast_to(local, frame.shape).copy()
                local[:, :3, 3] *= scales[parent]
                frame, scale = unscaled[parent], scale * scales_above[index]
            unscaled[index], scales[index] = frame @ local, scale
            worlds[index] = unscaled[index] * np.pad(scale, ((0, 0), (0, 1)), constant_values=1)[:, None]
        return worlds

    def _local(self, model: FbxObject, lookup: Lookup) -> tuple[np.ndarray, np.ndarray]:
        """The matrices without the scaling of their axes, and that scaling (samples or 1, 3)."""
        moved, rotation_offset, rotation_pivot, scaling_offset, scaling_pivot = (
            self.metres * lookup((model, name), [0, 0, 0]).T for name in (TRANSLATION, *PIVOTS)
        )
        scale = lookup((model, SCALING), [1, 1, 1]).T
        turn = rotation_matrices(lookup((model, ROTATION), [0, 0, 0]), euler_order(model))
        if has_rotation_space(model):
            before, after = (
                rotation_matrices(lookup((model, name), [0, 0, 0]))
                for name in ("PreRotation", "PostRotation")
            )
            turn = before @ turn @ after.swapaxes(1, 2)
        inner = scaling_offset + scaling_pivot * (1 - scale) - rotation_pivot
        return translation_matrices(moved + rotation_offset + rotation_pivot) @ turn @ translation_matrices(
            inner
        ), scale

    def build(
        self,
        models: list[int],
        moving: set[int],
        keyed: dict[tuple[FbxObject, str], Property],
    ) -> tuple[list[Node], list[int]]:
        """The rig's nodes, and the model of each. A model with pivots has up to three, and is the last.

        The rig knows nothing of layers, animated pivots and inherit types.
        """
        nodes, owners, last = [root_node(self._up)], [NO_PARENT], {NO_PARENT: 0}
        for index in models:
            parent = last[self.hierarchy.parents[index]]
            for node in self._chain(index, keyed):
                nodes.append(replace(node, parent=parent))
                owners.append(index)
                parent = last[index] = len(nodes) - 1
            if index in moving:
                points = measured_points(self._lengths[index])
                nodes[-1] = replace(nodes[-1], points=points, aims=self.models[index].subtype == "Camera")
        return nodes, owners

    def _chain(self, index: int, keyed: dict[tuple[FbxObject, str], Property]) -> list[Node]:
        model, zeros = self.models[index], [0.0] * 3
        rotation_offset, rotation_pivot, scaling_offset, scaling_pivot = (
            self.metres * model.numbers(name, zeros) for name in PIVOTS
        )
        before, after = (
            model.numbers(name, zeros) * has_rotation_space(model) for name in ("PreRotation", "PostRotation")
        )
        location = keyed.get((model, TRANSLATION)) or constant(
            LOCATION, self.metres * model.numbers(TRANSLATION, zeros)
        )
        rotation = keyed.get((model, ROTATION)) or constant(
            euler_order(model), np.radians(model.numbers(ROTATION, zeros))
        )
        scale = keyed.get((model, SCALING)) or constant(SCALE, model.numbers(SCALING, [1, 1, 1]))
        delta = still_transform(
            location=constant(LOCATION, rotation_offset + rotation_pivot),
            rotation=constant("QUATERNION", to_quaternions("XYZ", np.radians(before[:, None]))[:, 0]),
        )
        armature = 0 if self.hierarchy.is_bone[index] else NO_NODE
        plain = Node(self.places[index], NO_NODE, np.eye(4), still_transform(), armature=armature)
        inner = (
            rotation_matrices(after[:, None]).swapaxes(1, 2)
            @ translation_matrices((scaling_offset + scaling_pivot - rotation_pivot)[None])
        )[0]
        if (inner == np.eye(4)).all():
            chain = [
                replace(
                    plain,
                    transform=still_transform(location=location, rotation=rotation, scale=scale),
                    delta=delta,
                )
            ]
        else:
            chain = [
                replace(plain, transform=still_transform(location=location, rotation=rotation), delta=delta),
                replace(plain, offset=inner, transform=still_transform(scale=scale)),
            ]
        return chain + [replace(plain, offset=translation_matrices(-scaling_pivot[None])[0])] * bool(
            scaling_pivot.any()
        )


def translation_matrices(translations: np.ndarray) -> np.ndarray:
    """Matrices (samples, 4, 4) from translations (samples, 3)."""
    matrices = np.tile(np.eye(4), (len(translations), 1, 1))
    matrices[:, :3, 3] = translations
    return matrices


def rotation_matrices(degrees: np.ndarray, order: str = "XYZ") -> np.ndarray:
    """Matrices (samples, 4, 4) from Euler angles (3, samples)."""
    matrices = np.tile(np.eye(4), (degrees.shape[1], 1, 1))
    matrices[:, :3, :3] = np.moveaxis(to_matrices(order, np.radians(degrees)), -1, 0)
    return matrices


class Meshes:
    """`surfaces` has each mesh with the blend shape channel behind each of its morph targets."""

    def __init__(self, file: FbxFile, skeleton: FbxSkeleton) -> None:
        self._file, self._skeleton = file, skeleton
        self.surfaces: list[tuple[Mesh, list[FbxObject]]] = []
        for index, model in enumerate(skeleton.models):
            for geometry in model.connected("Geometry", "Mesh"):
                if len(positions := self._vectors(geometry)):
                    self._add(index, geometry, positions)

    def _add(self, index: int, geometry: FbxObject, positions: np.ndarray) -> None:
        model, metres = self._skeleton.models[index], self._skeleton.metres
        # The geometric transform moves the mesh, and not the model's children.
        inside = (
            translation_matrices(metres * model.numbers("GeometricTranslation", [0, 0, 0])[None])
            @ rotation_matrices(model.numbers("GeometricRotation", [0, 0, 0])[:, None])
            @ np.diag([*model.numbers("GeometricScaling", [1, 1, 1]), 1])
        )
        surface = replace(Mesh.rigid(self._skeleton.places[index], positions, index), binds=inside)
        for skin in geometry.connected("Deformer", "Skin")[:1]:
            surface = self._skinned(surface, skin)
        channels = [
            channel
            for shapes in geometry.connected("Deformer", "BlendShape")
            for channel in shapes.connected("Deformer", "BlendShapeChannel")
        ]
        if channels:
            check_size(f"the blend shapes of {surface.place}", 1, len(channels) * len(positions))
            surface = replace(surface, offsets=np.array([self._offsets(c, len(positions)) for c in channels]))
        self.surfaces.append((surface.simplified(), channels))

    def _skinned(self, surface: Mesh, skin: FbxObject) -> Mesh:
        """Weights are normalised, and a vertex that has none follows its model."""
        count, joints, binds, columns = len(surface.positions), [surface.joints[0]], [surface.binds[0]], []
        for cluster in skin.connected("Deformer", "Cluster"):
            vertices, weights = self._indices(cluster, count), self._numbers(cluster, "Weights")
            if len(vertices) != len(weights):
                raise FileError(f'the cluster "{cluster.name}" does not have one weight for each vertex')
            for bone in cluster.connected("Model")[: len(vertices) > 0]:
                bind = self._numbers(cluster, "Transform").reshape(4, 4).T.copy()
                bind[:3, 3] *= self._skeleton.metres
                columns.append((vertices, np.full(len(vertices), len(joints)), np.maximum(weights, 0)))
                joints.append(self._skeleton.index[bone])
                binds.append(bind @ surface.binds[0])
        if not columns:
            return surface
        rows, numbers, weights = map(np.concatenate, zip(*columns, strict=True))
        totals = np.bincount(rows, weights, count)
        loose = np.flatnonzero(totals == 0)
        data = np.append(weights / np.where(totals > 0, totals, 1)[rows], np.ones(len(loose)))
        matrix = csr_array(
            (data, (np.append(rows, loose), np.append(numbers, 0 * loose))), (count, len(joints))
        )
        return replace(surface, joints=np.array(joints), binds=np.array(binds), weights=matrix)

    def _offsets(self, channel: FbxObject, count: int) -> np.ndarray:
        """Per unit of weight. With in-between shapes, each vertex gets its fastest stretch."""
        shapes, percents = channel.connected("Geometry", "Shape"), self._numbers(channel, "FullWeights")
        percents = percents if len(percents) == len(shapes) else np.linspace(0, 100, len(shapes) + 1)[1:]
        fastest, previous = np.zeros((2, count, 3))
        for shape, step in zip(shapes, np.diff(percents, prepend=0) / 100, strict=True):
            offsets, vertices, vectors = (
                np.zeros((count, 3)),
                self._indices(shape, count),
                self._vectors(shape),
            )
            if len(vertices) != len(vectors):
                raise FileError(
                    f'the shape "{shape.name}" has {len(vertices):,} vertices and {len(vectors):,} offsets'
                )
            offsets[vertices] = vectors
            speeds, previous = (offsets - previous) / (step if abs(step) > 1e-6 else np.inf), offsets
            is_faster = np.linalg.norm(speeds, axis=1) > np.linalg.norm(fastest, axis=1)
            fastest[is_faster] = speeds[is_faster]
        return fastest

    def _numbers(self, holder: FbxObject, name: str) -> np.ndarray:
        values = self._file.array(holder.record, name)
        if not (np.abs(values) <= LARGEST_VALUE).all():
            raise FileError(f'the {name} of "{holder.name}" are not finite numbers of a usable size')
        return values.astype(np.float64)

    def _vectors(self, geometry: FbxObject) -> np.ndarray:
        return self._skeleton.metres * self._numbers(geometry, "Vertices").reshape(-1, 3)

    def _indices(self, holder: FbxObject, count: int) -> np.ndarray:
        indices = self._file.array(holder.record, "Indexes", "i").astype(np.intp)
        if ((indices < 0) | (indices >= count)).any():
            raise FileError(f'"{holder.name}" names a vertex that its mesh does not have')
        return indices
