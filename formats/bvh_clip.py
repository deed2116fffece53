"""BVH in, BVH out: only the rows of numbers change. Needs no Blender."""

from dataclasses import replace

import numpy as np

from ..core.base.report import Notes
from ..core.base.take import ABSENT, LOCATION, Curve, Edit, Property, Take
from ..core.rig.nodes import Node
from .bvh import POSITIONS, Motion
from .clips import AnimationFile, FileClip, Request, SaveBeside, Timing
from .errors import LARGEST_VALUE, FileError
from .skeleton import NO_PARENT, Properties, Skeleton

_AXES = "xyz"


class BvhSkeleton(Skeleton):
    """As in Blender, the first node is an armature named after it, and a bone points at its children."""

    def __init__(self, name: str, motion: Motion, scale: float) -> None:
        joints = motion.joints
        parents = [NO_PARENT, *(joint.parent + 1 for joint in joints)]
        super().__init__([name, *(joint.name for joint in joints)], parents, [False] + [True] * len(joints))
        self.tails[1:] = [scale * np.mean(joint.ends or [[0, 0, 0]], axis=0) for joint in joints]

    def chain(self, index: int, properties: Properties) -> list[Node]:
        parts = {path: properties[index, path] for path in ("location", "rotation") if index}
        return [self.node(index, None, **parts)]


class BvhClip(FileClip):
    """Its rows are the file's columns. The first frame is 1, as in Blender."""

    plays_between = False

    def __init__(self, name: str, rows: np.ndarray, file: "BvhFile") -> None:
        super().__init__(name, 1 / file.rate, len(rows) / file.rate, file)
        self.source = self.result = rows
        self.keys_before, scale = rows.size, self.request.bvh_scale
        self.timing = Timing(np.arange(1, len(rows) + 1) / self.rate, [], self.rate)
        self._units, self.properties = np.ones((rows.shape[1], 1)), {}
        for index, joint in enumerate(file.motion.joints, 1):
            # The channels name the outermost rotation first, and Blender's modes the innermost.
            order = dict.fromkeys([*(name[0] for name in joint.columns if name not in POSITIONS), *_AXES])
            for path, channel, kind, unit, defaults in (
                ("location", "position", LOCATION, scale, scale * np.array(joint.offset)),
                ("rotation", "rotation", "".join(reversed(order)).upper(), np.radians(1), np.zeros(3)),
            ):
                columns = np.array([joint.columns.get(axis + channel, ABSENT) for axis in _AXES])
                prop = Property(replace(self.skeleton.places[index], path=path), kind, columns, defaults)
                self.properties[index, path], self._units[prop.keyed] = prop, unit
        self.movers = {index for (index, _), prop in self.properties.items() if len(prop.keyed)}

    @property
    def keys_after(self) -> int:
        return self.result.size

    def values_at(self, seconds: np.ndarray, *, source: bool) -> np.ndarray:
        return (self.source if source else self.result)[self.timing.samples_at(seconds)].T * self._units

    def read_take(self) -> Take | None:
        timing, keyed = self.timing, tuple(prop for prop in self.properties.values() if len(prop.keyed))
        chosen = {row for prop in keyed if self.choose(prop.place) for row in prop.keyed.tolist()}
        if self.request.simplifies or not self.duration:
            return None
        free = timing.curve(timing.seconds, True, self.facts, is_linear=True)
        curves = tuple(free if row in chosen else Curve((), free.extent) for row in range(len(self._units)))
        values = self.values_at(timing.seconds, source=True).astype(np.float32)
        return Take(timing.frames, values, curves, keyed, self.rate)

    def apply(self, edits: list[Edit], tolerances: np.ndarray | None = None) -> None:
        self.result = self.source.copy()
        for edit in edits:
            self.result[:, edit.row] = edit.keys(self.timing.frames) / self._units[edit.row]

    def resampled(self, seconds: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (values / self._units).T


class BvhFile(AnimationFile):
    kind = "BVH"
    clips: list[BvhClip]

    def __init__(self, name: str, motion: Motion, request: Request) -> None:
        if not np.abs(motion.source_rows).max() <= LARGEST_VALUE:
            raise FileError(f"it has a value above {LARGEST_VALUE:g}")
        self.motion, self.rate = motion, motion.fps
        self.skeleton = BvhSkeleton(name, motion, request.bvh_scale)
        self.set_clips({name: motion.source_rows}, request)

    def set_clips(self, clips: dict[str, np.ndarray], request: Request) -> None:
        self.request = request
        self.clips = [BvhClip(name, rows, self) for name, rows in clips.items()]

    def encode(self, suffix: str, stem: str, save_beside: SaveBeside, notes: Notes) -> bytes:
        return self.motion.encode(self.clips[0].result)
