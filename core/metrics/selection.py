"""Choose the metrics for a take, and their bounds where the user set none."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import FLOAT_NOISE
from ..base.settings import SimplifySettings
from ..base.take import LOCATION, SCALE, Property, Take
from ..rig.model import Rig
from ..rig.playback import Playback
from ..rig.points import DISTANCE_PER_SIZE, usual_travel
from .base import Metric
from .indirect import DrivenMetric, MorphMetric, ScreenMetric, seen_settings
from .local import AngleMetric, DistanceMetric, PercentMetric, RigAngleMetric, ValueMetric, VectorMetric
from .world import WorldMetric

# A scale that varies by less than this holds only the rounding of a bake.
LEAST_SCALING = 1e-4
# The size at rest of what a location moves: of its rig for a bone, else of its object. Zero if unknown.
SizeOf = Callable[[Property], float]


def plain_metrics(take: Take) -> list[Metric]:
    """For methods that report their error without bounding it."""
    metrics: list[Metric] = []
    for prop in take.editable_properties:
        kind = AngleMetric if prop.is_rotation else DistanceMetric if prop.kind == LOCATION else VectorMetric
        metrics.append(kind(take, [prop], 1.0))
    return metrics


def bounding_metrics(
    take: Take, rig: Rig | None, size_of: SizeOf, settings: SimplifySettings
) -> list[Metric]:
    editable = take.editable_properties
    if settings.measure == "CURVE":
        return [ValueMetric(take, prop, settings.max_error) for prop in editable]
    rig = None if settings.measure == "TRANSFORM" else rig
    metrics = _rig_metrics(take, rig, settings) if rig and rig.nodes else []
    in_rig = {row for node in rig.nodes for row in node.rows.tolist()} if rig else set()
    in_picture = {row for camera in rig.cameras for row in seen_settings(camera).tolist()} if rig else set()
    for morphs in rig.morphs if rig else ():
        metrics.append(MorphMetric(take, morphs, settings.max_distance or DISTANCE_PER_SIZE * morphs.size))
    rotations = [prop for prop in editable if prop.is_rotation and in_rig.issuperset(prop.keyed.tolist())]
    for kind in dict.fromkeys(prop.kind for prop in rotations):
        alike = [prop for prop in rotations if prop.kind == kind]
        metrics.append(RigAngleMetric(take, alike, settings.max_angle))
    for prop in editable:
        if (in_rig | in_picture).issuperset(prop.keyed.tolist()):
            # Not every point moves with a scale: an empty has none but its origin.
            if prop.kind == SCALE and np.ptp(take.values[prop.keyed], axis=1).max() > LEAST_SCALING:
                metrics.append(PercentMetric(take, prop, settings.max_percent))
        elif prop.is_rotation:
            metrics.append(AngleMetric(take, [prop], settings.max_angle))
        elif prop.kind == LOCATION:
            distance = settings.max_distance or _automatic_distance(take, prop, size_of)
            metrics.append(DistanceMetric(take, [prop], distance))
        else:
            metrics.append(PercentMetric(take, prop, settings.max_percent))
    return metrics


def _rig_metrics(take: Take, rig: Rig, settings: SimplifySettings) -> list[Metric]:
    playback, metrics = Playback(take, rig), list[Metric]()
    editable = [row for prop in take.editable_properties for row in prop.keyed]
    if playback.moves[editable][:, [len(node.points) > 0 for node in rig.nodes]].any():
        metrics.append(WorldMetric(take, playback, settings))
    metrics += [ScreenMetric(take, playback, camera, settings.max_pixels) for camera in rig.cameras]
    if playback.moves[editable][:, [value.node for value in rig.driven]].any():
        metrics.append(DrivenMetric(take, playback, settings.max_percent, settings.max_distance))
    return [metric for metric in metrics if np.isin(metric.rows, editable).any()]


def reporting_metrics(take: Take, rig: Rig | None, size_of: SizeOf) -> list[Metric]:
    """Distances in the world where there is a rig, for methods that have no bound."""
    return bounding_metrics(take, rig, size_of, SimplifySettings())


def spline_metrics(take: Take, rig: Rig | None, size_of: SizeOf) -> list[Metric]:
    """Each property's own error, and the distance in the world where there is a rig."""
    in_rig = _rig_metrics(take, rig, SimplifySettings(hold_contacts=False)) if rig and rig.nodes else []
    world = [metric for metric in in_rig if isinstance(metric, WorldMetric)]
    return world + [
        metric
        for metric in plain_metrics(take)
        if not (isinstance(metric, DistanceMetric) and world and np.isin(metric.rows, world[0].rows).all())
    ]


def _automatic_distance(take: Take, prop: Property, size_of: SizeOf) -> float:
    """A bone's location goes by its rig's size. An object's goes by its own or its motion's, the smaller."""
    values = take.values[prop.keyed]
    motion = usual_travel(values)
    size = size_of(prop) or motion
    size = size if prop.place.bone else min(size, motion)
    return max(DISTANCE_PER_SIZE * size, 2 * FLOAT_NOISE * max(1.0, float(np.abs(values).max())))
