"""The models of an FBX file: their exact world matrices, their meshes, and nodes for the solver's rig.

A model's matrix is T * Roff * Rp * Rpre * R * Rpost^-1 * Rp^-1 * Soff * Sp * S * Sp^-1, with its
translation, rotation and scaling between their offsets and pivots. Lengths here are in metres.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.base.rotations import to_quaternions
from ...core.base.take import LOCATION, SCALE, ChannelPath
from ...core.rig.nodes import Node
from ..safety import LARGEST_VALUE, FileError, check_size
from ..skeleton import IDENTITY, NO_PARENT, ONE, ZERO, Mesh, Properties, Skeleton, constant, trs_matrices
from .stacks import ROTATION, SCALING, TRANSLATION, TRS, FbxObject, FbxObjects, FbxTarget

PIVOTS = ("RotationOffset", "RotationPivot", "ScalingOffset", "ScalingPivot")
# All properties that decide a model's matrix.
TRANSFORM_PROPERTIES = (*TRS, "PreRotation", "PostRotation", *PIVOTS)
# A model's InheritType. With the first, scales multiply by axis and make no shear; with the last, which is
# Maya's segment scale compensation, the parent's scaling moves a model and does not scale it.
SCALES_BY_AXIS, INHERITS_ALL, COMPENSATES = 0, 1, 2

# The values (3, samples or 1) of a model's property in the file's units, given its default.
Lookup = Callable[[FbxTarget, list[float]], np.ndarray]


def at_rest(target: FbxTarget, default: list[float]) -> np.ndarray:
    return target[0].numbers(target[1], default)[:, None]


def rest_transform(model: FbxObject) -> list[np.ndarray]:
    return [model.numbers(name, ONE if name == SCALING else ZERO) for name in TRS]


def shape_channels(geometries: list[FbxObject]) -> list[FbxObject]:
    deformers = [found for geometry in geometries for found in geometry.connected("Deformer", "BlendShape")]
    return [channel for found in deformers for channel in found.connected("Deformer", "BlendShapeChannel")]


class FbxSkeleton(Skeleton):
    """A morph target's channel is its BlendShapeChannel."""

    def __init__(self, objects: FbxObjects, metres: float) -> None:
        self.models, self.metres = objects.all("Model"), metres
        self.axes, self._file = objects.axes, objects.file
        self.index = {model: index for index, model in enumerate(self.models)}
        names, parents, is_bone = [model.name for model in self.models], [], []
        for model in self.models:
            above = (self.index[other] for other, name in model.targets if other in self.index and not name)
            parents.append(next(above, NO_PARENT))
            is_bound = any(other.subtype == "Cluster" for other, _ in model.targets)
            is_bone.append(is_bound or model.subtype in ("LimbNode", "Limb"))
        super().__init__(names, parents, is_bone)
        self.cameras = {index for model, index in self.index.items() if model.subtype == "Camera"}
        for model, index in self.index.items():
            for geometry in model.connected("Geometry", "Mesh"):
                if len(positions := self._vectors(geometry)):
                    self.meshes.append(self._mesh(index, geometry, positions))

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
        worlds, ones = {NO_PARENT: np.tile(self.axes, (samples, 1, 1))}, np.ones((1, 3))
        unscaled, scales, scales_above = dict(worlds), {NO_PARENT: ones}, {NO_PARENT: ones}
        for index in models:
            model, parent = self.models[index], self.parents[index]
            moved, turned = (lookup((model, name), [0, 0, 0]) for name in (TRANSLATION, ROTATION))
            scale = lookup((model, SCALING), [1, 1, 1]).T
            shift, before, inner, pivot = self._pivots(model, lookup)
            turn = trs_matrices(turn=np.radians(turned), mode=model.euler_order)
            local = trs_matrices(self.metres * moved + shift, before) @ turn
            local = local @ inner @ trs_matrices(-pivot * scale.T)
            mode, frame = int(model.number("InheritType")), worlds[parent]
            inherited = {SCALES_BY_AXIS: scales[parent], COMPENSATES: scales_above[parent]}
            scales_above[index] = inherited.get(mode, ones)
            if mode in (SCALES_BY_AXIS, COMPENSATES):
                local = np.broadcast_to(local, frame.shape).copy()
                local[:, :3, 3] *= scales[parent]
                frame, scale = unscaled[parent], scale * scales_above[index]
            unscaled[index], scales[index] = frame @ local, scale
            worlds[index] = unscaled[index] * np.pad(scale, ((0, 0), (0, 1)), constant_values=1)[:, None]
        return worlds

    def chain(self, index: int, properties: Properties) -> list[Node]:
        """Up to three, with pivots. They know nothing of layers, moving pivots and inherit types."""
        model = self.models[index]
        moved, turned, scaled = rest_transform(model)
        location = properties.get((index, TRANSLATION)) or constant(LOCATION, self.metres * moved)
        rotation = properties.get((index, ROTATION)) or constant(model.euler_order, np.radians(turned))
        scale = properties.get((index, SCALING)) or constant(SCALE, scaled)
        shift, before, (inner,), pivot = self._pivots(model, at_rest)
        turn = constant("QUATERNION", to_quaternions("XYZ", before)[:, 0])
        delta = replace(IDENTITY, location=constant(LOCATION, shift[:, 0]), rotation=turn)
        is_plain = (inner == np.eye(4)).all()
        parts = {"location": location, "rotation": rotation} | ({"scale": scale} if is_plain else {})
        chain = [replace(self.node(index, None, **parts), delta=delta), self.node(index, inner, scale=scale)]
        chain = chain[:1] if is_plain else chain
        return [*chain, self.node(index, trs_matrices(-pivot)[0])] if pivot.any() else chain

    def _pivots(self, model: FbxObject, lookup: Lookup) -> tuple[np.ndarray, ...]:
        """Roff + Rp, the angles of Rpre, the matrices of all between R and S, and Sp."""
        roff, rp, soff, sp = (self.metres * lookup((model, name), ZERO) for name in PIVOTS)
        unit = np.radians(1) * model.has_rotation_space
        before, after = (unit * lookup((model, name), ZERO) for name in ("PreRotation", "PostRotation"))
        return roff + rp, before, trs_matrices(turn=after).swapaxes(1, 2) @ trs_matrices(soff + sp - rp), sp

    def _mesh(self, index: int, geometry: FbxObject, positions: np.ndarray) -> Mesh:
        # The geometric transform moves the mesh, and not the model's children.
        numbers = self.models[index].numbers
        moved, turned = numbers("GeometricTranslation", ZERO), numbers("GeometricRotation", ZERO)
        inside = trs_matrices(self.metres * moved, np.radians(turned), numbers("GeometricScaling", ONE))
        mesh = replace(Mesh.rigid(self.places[index], positions, index), binds=inside)
        for skin in geometry.connected("Deformer", "Skin")[:1]:
            mesh = self._skinned(mesh, skin)
        targets: list[tuple] = []
        for channel in shape_channels([geometry]):
            count = len(targets) + len(channel.sources)
            check_size(f"the blend shapes of {mesh.place}", 1, count * len(positions))
            targets += [(channel, *target) for target in self._targets(channel, len(positions))]
        if not targets:
            return mesh
        channels, offsets, spans = zip(*targets, strict=True)
        return replace(mesh, channels=channels, offsets=np.array(offsets), spans=np.array(spans))

    def _skinned(self, mesh: Mesh, skin: FbxObject) -> Mesh:
        """A vertex without weights follows its model."""
        count, joints, binds, influences = len(mesh.positions), [mesh.joints[0]], [mesh.binds[0]], []
        for cluster in skin.connected("Deformer", "Cluster"):
            vertices, weights = self._indices(cluster, count), self._numbers(cluster, "Weights")
            if len(vertices) != len(weights):
                raise FileError(f'the cluster "{cluster.name}" does not have one weight for each vertex')
            for bone in cluster.connected("Model")[: len(vertices) > 0]:
                bind = self._numbers(cluster, "Transform").reshape(4, 4).T.copy()
                bind[:3, 3] *= self.metres
                influences.append([vertices, np.full(len(vertices), len(joints)), weights])
                joints.append(self.index[bone])
                binds.append(bind @ mesh.binds[0])
        return mesh.skinned(joints, binds, np.hstack(influences), np.zeros(count)) if influences else mesh

    def _targets(self, channel: FbxObject, count: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """From each in-between shape to the next: the offsets per unit of weight, and the span of weights."""
        shapes, percents = channel.connected("Geometry", "Shape"), self._numbers(channel, "FullWeights")
        percents = percents if len(percents) == len(shapes) else np.linspace(0, 100, len(shapes) + 1)[1:]
        offsets = np.zeros((len(shapes) + 1, count, 3))
        for shape, row in zip(shapes, offsets[1:], strict=True):
            vertices, vectors = self._indices(shape, count), self._vectors(shape)
            if len(vertices) != len(vectors):
                raise FileError(f'the shape "{shape.name}" does not have one offset for each vertex')
            row[vertices] = vectors
        weights, order = np.unique(np.append(0, percents / 100).round(6), return_index=True)
        slopes = np.diff(offsets[order], axis=0) / np.diff(weights)[:, None, None]
        weights[[0, -1]] = -np.inf, np.inf
        return list(zip(slopes, np.c_[weights[:-1], weights[1:]], strict=True))

    def _numbers(self, holder: FbxObject, name: str) -> np.ndarray:
        values = self._file.array(holder.record, name)
        if not (np.abs(values) <= LARGEST_VALUE).all():
            raise FileError(f'the {name} of "{holder.name}" are not finite numbers of a usable size')
        return values.astype(np.float64)

    def _vectors(self, geometry: FbxObject) -> np.ndarray:
        return self.metres * self._numbers(geometry, "Vertices").reshape(-1, 3)

    def _indices(self, holder: FbxObject, count: int) -> np.ndarray:
        indices = self._file.array(holder.record, "Indexes", "i").astype(np.intp)
        if ((indices < 0) | (indices >= count)).any():
            raise FileError(f'"{holder.name}" names a vertex that its mesh does not have')
        return indices
