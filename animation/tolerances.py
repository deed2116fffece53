"""Choose the measures that judge a take, and their bounds where the user set none."""

import numpy as np
from bpy.types import ID, Object

from ..core.measures.base import Measure
from ..core.measures.local import FLOAT_NOISE, ValueMeasure, plain_measure, transform_measure
from ..core.measures.playback import Rig
from ..core.measures.world import DISTANCE_PER_SIZE, WorldMeasure
from ..core.settings import Settings, SimplifySettings
from ..core.take import LOCATION, Property, Take
from .relations import rest_size


def measures_for(take: Take, rig: Rig | None, owners: list[ID], settings: Settings) -> list[Measure]:
    editable = [prop for prop in take.properties if any(take.curves[row].runs for row in prop.keyed)]
    if not isinstance(settings, SimplifySettings):
        return [plain_measure(prop) for prop in editable]
    if settings.measure == "CURVE":
        return [ValueMeasure(prop, settings.max_error) for prop in editable]
    measures: list[Measure] = []
    placed = np.concatenate([node.rows for node in rig.nodes]) if rig else []
    rest = [prop for prop in editable if not np.isin(prop.keyed, placed).all()]
    if rig and (len(rest) < len(editable) or rig.evaluate):
        measures.append(WorldMeasure(take, rig, settings))
    for prop in rest:
        distance = settings.max_distance or _distance_from_size(take, prop, owners)
        measures.append(transform_measure(prop, distance, settings.max_angle, settings.max_percent))
    return measures


def _distance_from_size(take: Take, prop: Property, owners: list[ID]) -> float:
    """A bone's location goes by its rig's size. An object's goes by its own or its motion's, the smaller."""
    if prop.kind != LOCATION:
        return 0.0
    values = take.values[prop.keyed]
    size = float(np.ptp(values, axis=1).max())
    for obj in (owner for owner in owners[:1] if isinstance(owner, Object)):
        if prop.place.bone and obj.pose:
            size = rest_size(obj) or size
        elif own := rest_size(obj) * float(np.abs(np.array(obj.scale)).max()):
            size = min(size, own)
    return max(DISTANCE_PER_SIZE * size, 2 * FLOAT_NOISE * max(1.0, float(np.abs(values).max())))
