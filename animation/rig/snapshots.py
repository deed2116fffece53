"""Play the real scene, and record what Blender shows. Nothing here knows how it was computed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import bpy
import numpy as np
from bpy.types import ID, FCurve, Object, Scene

from ...core.base.progress import Work, finish
from ...core.base.rotations import to_quaternions
from ...core.base.take import ChannelPath
from ..curves import paths
from ..curves.transaction import go_to, playing
from ..curves.users import strip_of, time_map
from ..curves.versions import Channels
from .cameras import shown_state
from .relations import bone_lengths, part_index
from .skins import positions_of

# Frames that are played to find how large a driven object gets.
SURVEY_FRAMES = 24


@dataclass(frozen=True)
class PropertyProbe:
    """Some components of a property, after drivers and the NLA stack."""

    owner: ID
    path: str
    indices: tuple[int, ...]

    def read(self) -> Any:
        value: Any = self.owner.path_resolve(self.path)
        if not hasattr(value, "__len__"):
            return (value,)
        return tuple(map(value[:].__getitem__, self.indices))

    def is_readable(self) -> bool:
        try:
            values = self.read()
        except (ValueError, IndexError, KeyError, TypeError):
            return False
        return len(values) == len(self.indices) and all(isinstance(value, int | float) for value in values)


class OrientationProbe(PropertyProbe):
    """A rotation as a quaternion, in whichever rotation mode its object or bone has on the frame."""

    def read(self) -> Any:
        mode = self.owner.path_resolve(paths.mode_path(self.path))
        name = paths.join_bone(paths.split_bone(self.path)[0], paths.rotation_name(mode))
        return to_quaternions(mode, np.array(self.owner.path_resolve(name))[:, None])[:, 0]


@dataclass(frozen=True)
class MatrixProbe:
    """In the world: the matrix of an object, and then those of its bones."""

    owner: Object
    scene: Scene | None = None  # if it is not the one that is showing, whose objects alone get the results

    def read(self) -> np.ndarray:
        obj = self.owner.evaluated_get(self.scene.view_layers[0].depsgraph) if self.scene else self.owner
        if not obj.pose:
            return np.array([obj.matrix_world])
        # foreach_get gives each matrix transposed, so one product covers all the bones.
        columns = np.empty((1 + len(obj.pose.bones), 4, 4), np.float32)
        columns[0] = np.eye(4)
        obj.pose.bones.foreach_get("matrix", columns[1:].ravel())
        return (columns.reshape(-1, 4) @ np.array(obj.matrix_world).T).reshape(-1, 4, 4).swapaxes(1, 2)


class PointsProbe:
    """In the world: the ends of an armature's bones, or the origin and bounding box of another object."""

    def __init__(self, obj: Object, lengths: dict[str, float] | None = None) -> None:
        """`lengths` name the bones that count, and say how far along each its tail is."""
        self.owner, self._points = obj, np.vstack([np.zeros(3), np.array(obj.bound_box)])
        names = [""] * len(self._points)
        if obj.pose and obj.pose.bones:
            lengths = lengths or bone_lengths(obj)
            names = [*lengths, *lengths]
            self._points = np.outer([0] * len(lengths) + list(lengths.values()), [0, 1, 0])
        self._parts = [part_index(obj, name) for name in names]
        self.places = [ChannelPath(obj.name, name) for name in names]

    def local_points(self) -> np.ndarray:
        """(places, 3): each point in the space of its bone or object."""
        return self._points

    def read(self) -> np.ndarray:
        matrices = MatrixProbe(self.owner).read()[self._parts, :3]
        return np.einsum("pkc,pc->pk", matrices[..., :3], self._points) + matrices[..., 3]


class MeshProbe:
    """In the world: every vertex of a mesh, as its modifiers deform it."""

    def __init__(self, obj: Object) -> None:
        self.owner = obj
        self.places = [ChannelPath(obj.name)]
        self._count = 0

    def read(self) -> np.ndarray:
        positions = positions_of(self.owner.evaluated_get(bpy.context.evaluated_depsgraph_get()).data)
        self._count = self._count or len(positions) or 1
        if len(positions) != self._count:  # an animated modifier has rebuilt it
            return np.full((self._count, 3), np.nan, np.float32)
        matrix = np.array(self.owner.matrix_world, np.float32)
        return positions @ matrix[:3, :3].T + matrix[:3, 3]


@dataclass(frozen=True)
class CameraProbe:
    """A camera's matrix (12), its settings (7) and the frame."""

    owner: Object

    def read(self) -> np.ndarray:
        matrix = np.array(self.owner.matrix_world)[:3].ravel()
        return np.r_[matrix, shown_state(self.owner), bpy.context.scene.frame_current_final]


class Probe(Protocol):
    @property
    def owner(self) -> ID: ...

    def read(self) -> Any:
        """What shows on the current frame."""


Snapshot = dict[Probe, np.ndarray]  # the times are on the first axis
OnFrame = Callable[[int], None] | None  # gets each time's index while it shows


def can_move(obj: Object) -> bool:
    return bool(obj.parent or obj.animation_data or obj.constraints or obj.pose or obj.rigid_body)


def take_snapshot(
    scene: Scene, probes: Sequence[Probe], times: np.ndarray, on_frame: OnFrame = None
) -> Work[Snapshot]:
    """The scene is left on the last of the times."""
    rows: list[list[Any]] = [[] for _ in probes]
    for number, time in enumerate(times.tolist()):
        go_to(scene, time)
        for row, probe in zip(rows, probes, strict=True):
            row.append(probe.read())
        if on_frame:
            on_frame(number)
        yield number / len(times)
    return {
        probe: np.array(row, np.float32 if isinstance(probe, MeshProbe) else np.float64)
        for probe, row in zip(probes, rows, strict=True)
    }


def stacked_values(
    obj: Object, channels: Channels, curves: list[FCurve], times: np.ndarray
) -> dict[int, np.ndarray]:
    """What the properties of some curves show at times of their action, by the curve's index in the list."""
    probes = [PropertyProbe(obj, curve.data_path, (curve.array_index,)) for curve in curves]
    scale, offset = time_map(strip_of(obj, channels))
    readable = [probe for probe in probes if probe.is_readable()]
    with playing(bpy.context.scene, [obj]):
        shown = finish(take_snapshot(bpy.context.scene, readable, times * scale + offset))
    return {index: shown[probe][:, 0] for index, probe in enumerate(probes) if probe in shown}


def played_scales(obj: Object) -> np.ndarray:
    """(frames, 3), on frames spread over the scene's range."""
    scene, probe = bpy.context.scene, PropertyProbe(obj, "scale", (0, 1, 2))
    frames = np.unique(np.linspace(scene.frame_start, scene.frame_end, SURVEY_FRAMES).round())
    with playing(scene, [obj]):
        return finish(take_snapshot(scene, [probe], frames))[probe]
