"""Choose the metrics for a take, and their bounds where the user set none."""

from collections.abc import Callable

import numpy as np

from ..settings import SimplifySettings
from ..skeleton.playback import Rig
from ..take import LOCATION, Property, Take
from .base import Metric
from .curve import FLOAT_NOISE, PercentMetric, ValueMetric
from .transform import AngleMetric, DistanceMetric, RigAngleMetric, VectorMetric
from .world import DISTANCE_PER_SIZE, WorldMetric

# The size at rest of what a location moves: of its rig for a bone, else of its object. Zero if unknown.
SizeOf = Callable[[Property], float]


def plain_metrics(take: Take) -> list[Metric]:
    """For methods that report their error without bounding it."""
    return [
        (AngleMetric if prop.is_rotation else DistanceMetric if prop.kind == LOCATION else VectorMetric)(
            take, [prop], 1.0
        )
        for prop in take.editable_properties
    ]


def bounding_metrics(
    take: Take, rig: Rig | None, size_of: SizeOf, settings: SimplifySettings
) -> list[Metric]:
    editable = take.editable_properties
    if settings.measure == "CURVE":
        return [ValueMetric(take, prop, settings.max_error) for prop in editable]
    metrics: list[Metric] = []
    rig = None if settings.measure == "TRANSFORM" else rig
    rig_rows = np.concatenate([node.rows for node in rig.nodes]) if rig else []
    outside_rig = [prop for prop in editable if not np.isin(prop.keyed, rig_rows).all()]
    if rig and (len(outside_rig) < len(editable) or rig.evaluate):
        metrics.append(
            WorldMetric(
                take,
                rig,
                settings.max_distance,
                skin_distance=settings.skin_distance,
                max_angle=settings.max_angle,
                contact_factor=settings.contact_factor if settings.hold_contacts else None,
            )
        )
        rotations = [prop for prop in editable if prop.is_rotation and prop not in outside_rig]
        for kind in dict.fromkeys(prop.kind for prop in rotations):
            alike = [prop for prop in rotations if prop.kind == kind]
            metrics.append(RigAngleMetric(take, alike, settings.max_angle))
    for prop in outside_rig:
        if prop.is_rotation:
            metrics.append(AngleMetric(take, [prop], settings.max_angle))
        elif prop.kind == LOCATION:
            distance = settings.max_distance or _automatic_distance(take, prop, size_of)
            metrics.append(DistanceMetric(take, [prop], distance))
        else:
            metrics.append(PercentMetric(take, prop, settings.max_percent))
    return metrics


def reporting_metrics(take: Take, rig: Rig | None, size_of: SizeOf) -> list[Metric]:
    """Distances in the world where there is a rig, for methods that have no bound."""
    return bounding_metrics(take, rig, size_of, SimplifySettings())


def _automatic_distance(take: Take, prop: Property, size_of: SizeOf) -> float:
    """A bone's location goes by its rig's size. An object's goes by its own or its motion's, the smaller."""
    values = take.values[prop.keyed]
    motion = float(np.ptp(values, axis=1).max())
    size = size_of(prop) or motion
    size = size if prop.place.bone else min(size, motion)
    return max(DISTANCE_PER_SIZE * size, 2 * FLOAT_NOISE * max(1.0, float(np.abs(values).max())))
