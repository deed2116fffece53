"""Fit one clip's channels with the operators' code, and check them as a glTF player evaluates them."""

from dataclasses import dataclass, replace
from typing import Any

import bpy
import numpy as np

from ...animation import session
from ...animation.scope import Patterns, matches
from ...core.progress import Work, within
from ...core.report import Error, Report
from ...core.settings import Settings, SimplifySettings
from ..comparison import Comparison
from ..errors import FileError
from .checking import Samplers, as_stored, joint_error, stored
from .conversion import played, to_sampler
from .mirror import Mirror
from .nodes import GltfNode
from .samplers import CUBIC, LINEAR, ROTATION, STEP, WEIGHTS, Sampler
from .sampling import SampledClip

ATTEMPTS = 3
# A sampler within this share of its values' size plays what Blender's curves do, but for rounding.
SAME_VALUES = 2e-4


@dataclass(frozen=True, eq=False)
class ExportScene:
    """What all clips of a file share."""

    nodes: list[GltfNode]
    origin: float  # the frame at zero seconds
    fps: float
    markers: list[int]
    patterns: Patterns
    wants_curves: bool

    def seconds(self, take: SampledClip) -> np.ndarray:
        return stored((take.frames - self.origin) / self.fps)


@dataclass(frozen=True, eq=False)
class FittedClip:
    channels: Samplers  # those that are not at rest
    reports: list[Report]
    joints: Error
    curves: list[dict[str, Any]]


def fit_take(export: ExportScene, take: SampledClip, settings: Settings) -> Work[FittedClip]:
    settings = _for_gltf(settings, take)
    bound = None
    for _ in range(ATTEMPTS):
        fit = yield from _attempt(export, take, settings)
        if not _bounds_joints(settings):
            return fit
        assert isinstance(settings, SimplifySettings)
        distances = [error for report in fit.reports for error in report.errors if error.kind == "DISTANCE"]
        bound = bound or settings.max_distance or next((error.bound for error in distances), None)
        if bound is None:
            return fit
        if fit.joints.largest <= bound:
            return replace(fit, joints=replace(fit.joints, bound=bound))
        # Rounding in the file took it over the bound, so the fit has to leave room for that.
        margin = 2 * (fit.joints.largest - bound) + 0.01 * bound
        if margin >= (settings.max_distance or bound):
            break
        settings = replace(settings, max_distance=(settings.max_distance or bound) - margin)
    raise FileError(
        f'as a .glb, "{take.name}" cannot stay within {bound:.3g}: {fit.joints.place} is off by '
        f"{fit.joints.largest:.3g} on frame {fit.joints.frame:g}. Allow more with --max-distance"
    )


def _for_gltf(settings: Settings, take: SampledClip) -> Settings:
    settings = replace(settings, source="CURVES")
    if not isinstance(settings, SimplifySettings):
        return settings
    has_bones = any(node.type == "BONE" and _moves(pose) for node, pose in take.poses.items())
    if settings.measure == "AUTO" and (has_bones or settings.max_distance):
        settings = replace(settings, measure="WORLD")
    return replace(settings, key_times="PROPERTY") if settings.key_times == "CURVE" else settings


def _moves(pose: dict[str, np.ndarray]) -> bool:
    return any(len(values) > 1 for values in pose.values())


def _bounds_joints(settings: Settings) -> bool:
    """Closing a loop changes the take on purpose, before the bound applies."""
    return (
        isinstance(settings, SimplifySettings)
        and (settings.measure, settings.target) == ("WORLD", "ERROR")
        and settings.cyclic != "ON"
    )


def _attempt(export: ExportScene, take: SampledClip, settings: Settings) -> Work[FittedClip]:
    mirror = Mirror(export.nodes, take, export.markers)
    comparison = Comparison() if export.wants_curves else None
    # All weights of a mesh are in one sampler.
    for_shapes = replace(settings, key_times="POSE") if isinstance(settings, SimplifySettings) else settings
    reports = []
    for shapes, actions, pass_settings in (
        (False, mirror.transform_actions, settings),
        (True, mirror.shape_actions, for_shapes),
    ):
        if any(
            (path == WEIGHTS) == shapes and is_chosen(node, take, export.patterns)
            for node, path in mirror.tracks
        ):
            patterns = replace(export.patterns, actions=tuple(actions))
            work = session.work(bpy.context, pass_settings, patterns)
            reports.append((yield from within(work, 0.9 * shapes, 0.9 + 0.1 * shapes)))
    seconds = export.seconds(take)
    by_error = isinstance(settings, SimplifySettings) and settings.target == "ERROR"
    channels: Samplers = {}
    for node, pose in take.poses.items():
        for path, values in pose.items():
            if track := mirror.tracks.get((node, path)):
                sampler = as_stored(to_sampler(track, path, export.origin, export.fps))
                wanted = played(track, take.frames)
                if path == ROTATION:
                    wanted /= np.linalg.norm(wanted, axis=1, keepdims=True)
                if not _plays(sampler, seconds, wanted) or (by_error and _is_wasteful(sampler, len(seconds))):
                    sampler = as_stored(Sampler(path, LINEAR, seconds, wanted))
                channels[node, path] = sampler
            elif values is not node.rest[path]:
                channels[node, path] = as_stored(Sampler(path, STEP, seconds[:1], values))
    joints = joint_error(export.nodes, take, channels, seconds)
    return FittedClip(channels, reports, joints, comparison.ranked() if comparison else [])


def is_chosen(node: GltfNode, take: SampledClip, patterns: Patterns) -> bool:
    return (
        node.place is not None
        and any(matches(name, patterns.actions) for name in take.actions)
        and matches(node.place.owner, patterns.objects)
        and (not patterns.bones or (bool(node.place.bone) and matches(node.place.bone, patterns.bones)))
    )


def _plays(sampler: Sampler, seconds: np.ndarray, wanted: np.ndarray) -> bool:
    return bool(np.abs(sampler(seconds) - wanted).max() <= SAME_VALUES * np.abs(wanted).max())


def _is_wasteful(sampler: Sampler, samples: int) -> bool:
    """A cubic key takes the room of three linear ones."""
    width = sampler.values.shape[1]
    return sampler.interpolation == CUBIC and len(sampler.times) * (3 * width + 1) > samples * (width + 1)
