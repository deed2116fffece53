"""The meshes of an FBX file, with their skins and blend shapes, as surfaces to check."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..errors import LARGEST_VALUE, FileError, check_size
from ..meshes import Mesh
from .objects import FbxObject
from .skeleton import FbxSkeleton, rotation_matrices, translation_matrices
from .tree import FbxFile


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
