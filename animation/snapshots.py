"""Play the real scene, and record what Blender shows. Nothing here knows how it was computed."""

from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np
from bpy.types import ID, FCurve, Object, Scene

from ..core.progress import Work, finish
from ..core.rotations import to_quaternions
from ..core.take import ChannelPath
from . import paths
from .scene_state import go_to, playing
from .users import strip_of, time_map
from .versions import Channels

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
        return [value[index] for index in self.indices] if hasattr(value, "__len__") else [value]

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


class PointsProbe:
    """In the world: the ends of an armature's bones, or the origin and bounding box of another object."""

    def __init__(self, obj: Object) -> None:
        self.owner = obj
        self._bones: Any = obj.pose.bones if obj.pose else ()
        if self._bones:
            self.places = [ChannelPath(obj.name, bone.name) for bone in self._bones] * 2
            self._points = np.empty((len(self.places), 3), np.float32)
        else:
            self._points = np.vstack([np.zeros(3), np.array(obj.bound_box)])
            self.places = [ChannelPath(obj.name)] * len(self._points)

    def local_points(self) -> np.ndarray:
        """(places, 3): each point in the space of its bone or object."""
        if not self._bones:
            return self._points
        return np.outer([0] * len(self._bones) + [bone.bone.length for bone in self._bones], [0, 1, 0])

    def read(self) -> np.ndarray:
        if self._bones:
            for end, points in zip(("head", "tail"), self._points.reshape(2, -1), strict=True):
                self._bones.foreach_get(end, points)
        matrix = np.array(self.owner.matrix_world, np.float64)
        return self._points @ matrix[:3, :3].T + matrix[:3, 3]


Probe = PropertyProbe | PointsProbe
Snapshot = dict[Probe, np.ndarray]  # the times are on the first axis


def can_move(obj: Object) -> bool:
    return bool(obj.parent or obj.animation_data or obj.constraints or obj.pose or obj.rigid_body)


def take_snapshot(scene: Scene, probes: list[Probe], times: np.ndarray) -> Work[Snapshot]:
    """The scene is left on the last of the times."""
    rows: list[list[Any]] = [[] for _ in probes]
    for number, time in enumerate(times.tolist()):
        go_to(scene, time)
        for row, probe in zip(rows, probes, strict=True):
            row.append(probe.read())
        yield number / len(times)
    return {probe: np.array(row, np.float64) for probe, row in zip(probes, rows, strict=True)}


def stacked_values(
    obj: Object, channels: Channels, curves: list[FCurve], times: np.ndarray
) -> dict[int, np.ndarray]:
    """What the properties of some curves show at times of their action, by the curve's index in the list."""
    probes = [PropertyProbe(obj, curve.data_path, (curve.array_index,)) for curve in curves]
    scale, offset = time_map(strip_of(obj, channels))
    readable: list[Probe] = [probe for probe in probes if probe.is_readable()]
    with playing(bpy.context.scene, [obj]):
        shown = finish(take_snapshot(bpy.context.scene, readable, times * scale + offset))
    return {index: shown[probe][:, 0] for index, probe in enumerate(probes) if probe in shown}


def played_scales(obj: Object) -> np.ndarray:
    """(frames, 3), on frames spread over the scene's range."""
    scene, probe = bpy.context.scene, PropertyProbe(obj, "scale", (0, 1, 2))
    frames = np.unique(np.linspace(scene.frame_start, scene.frame_end, SURVEY_FRAMES).round())
    with playing(scene, [obj]):
        return finish(take_snapshot(scene, [probe], frames))[probe]
