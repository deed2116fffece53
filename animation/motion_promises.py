"""What Make Loop and Lock Feet promise, checked on the real scene."""

from itertools import compress

import numpy as np
from bpy.types import Object, Scene

from ..core.progress import Work
from ..core.report import Cycle, Footfall
from .promises import ROUNDING
from .scene_state import playing
from .scene_takes import SceneTake
from .snapshots import PointsProbe, Probe, take_snapshot

# A loop is checked at these shares of its cycle, to this share of the rig's size.
LOOP_PHASES, LOOP_SHARE = np.array([0.01, 0.3, 0.65, 0.99]), 1e-3
# Of the contacts of a take, this many of the longest are checked.
CHECKED_FOOTFALLS = 6


def unrepeated_places(scene: Scene, objects: list[Object], cycle: Cycle, size: float) -> Work[list[str]]:
    """From any frame to the same frame of the next cycle, each bone and object moves by one fixed vector."""
    probes: list[Probe] = [PointsProbe(obj, _deforming(obj)) for obj in objects]
    times = cycle.start + (cycle.end - cycle.start) * (np.arange(3)[:, None] + LOOP_PHASES)
    with playing(scene, objects):
        snapshot = yield from take_snapshot(scene, probes, times.ravel())
    names: list[str] = []
    for probe in probes:
        assert isinstance(probe, PointsProbe)
        places = list(dict.fromkeys(probe.places))
        shifts = np.diff(snapshot[probe].reshape(*times.shape, -1, len(places), 3), axis=0)
        allowed = LOOP_SHARE * size + ROUNDING * np.abs(snapshot[probe]).max()
        names += map(str, compress(places, np.ptp(shifts, axis=(0, 1, 2)).max(axis=1) > allowed))
    return names


def unplanted_footfalls(scene: Scene, take: SceneTake, footfalls: list[Footfall]) -> Work[list[Footfall]]:
    """During a contact, an ankle goes as far in the scene as it does in the action alone."""
    probes = {obj.name: PointsProbe(obj) for obj in take.objects if obj.pose and take.all_players}
    held = [footfall for footfall in footfalls if not footfall.is_skid and footfall.place.owner in probes]
    broken = []
    with playing(scene, take.objects):
        for footfall in sorted(held, key=lambda footfall: footfall.start - footfall.end)[:CHECKED_FOOTFALLS]:
            probe = probes[footfall.place.owner]
            snapshot = yield from take_snapshot(scene, [probe], np.array([footfall.start, footfall.end]))
            start, end = snapshot[probe][:, probe.places.index(footfall.place)]
            if abs(np.linalg.norm(end - start) - footfall.ankle_travel) > footfall.allowed:
                broken.append(footfall)
    return broken


def _deforming(obj: Object) -> dict[str, float] | None:
    """A helper bone may stretch from the origin to the travelling body."""
    return (
        {bone.name: bone.bone.length for bone in obj.pose.bones if bone.bone.use_deform} if obj.pose else None
    )
