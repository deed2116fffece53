"""Whether the fit's model of the scene can be trusted to name the worst frames.

This only decides how many frames the last check plays. Its verdict never depends on the model.
"""

from collections import Counter

import numpy as np
from bpy.types import Object

from ..core.skeleton.playback import Playback
from .layers import SAME_FRAME, is_blended
from .promises import Promise
from .relations import has_keyed_rotation_mode
from .scene_takes import SceneTake
from .skins import is_linear_blend
from .snapshots import PointsProbe, Snapshot
from .users import played_by

# A model that places a point further than this many bounds from where the scene has it is wrong.
LARGEST_GAP = 0.5


def is_beyond_model(takes: list[SceneTake]) -> bool:
    """Whether the scene is known to combine curves in a way that the fit did not measure."""
    groups = [take.group for take in takes if take.group]
    players = {owner for take in takes for owner in take.all_players}
    objects = {obj for group in groups for obj in group.objects}
    return (
        any(is_blended(owner) or has_keyed_rotation_mode(owner) for owner in players | objects)
        or any(map(_plays_new_poses, takes))
        or any(take.problem.rig and not all(map(is_linear_blend, take.skins)) for take in takes)
        or any(count > 1 for count in Counter(obj for group in groups for obj in group.moved).values())
        or any(
            obj not in group.roles and played_by(obj)
            for group in groups
            if not group.plays_now
            for obj in group.objects
        )
    )


def _plays_new_poses(take: SceneTake) -> bool:
    """Whether a rig's curves go on beyond their keys in different ways, and combine as on no keyed frame."""
    raw = take.problem.prepared.raw
    if take.problem.rig is None:
        return False
    moving = np.flatnonzero(np.ptp(raw.values, axis=1))
    cycles = {(raw.curves[row].cycle, raw.curves[row].extent) for row in moving}
    return (len(cycles) > 1 and any(cycle for cycle, _ in cycles)) or any(
        take.sources[row].curve.extrapolation == "LINEAR" for row in moving
    )


def misplaces_points(
    take: SceneTake, promises: dict[Object, Promise], shown: Snapshot, times: np.ndarray
) -> bool:
    """Whether the model and the scene disagree on where the take's old keys put its points.

    Whatever the model leaves out shows here at full size, and not only as a change in a small error.
    """
    rig, raw, (scale, offset) = take.problem.rig, take.problem.prepared.raw, take.time_map
    action_times = (times - offset) / scale
    samples = raw.times.searchsorted(action_times - SAME_FRAME).clip(max=len(raw.times) - 1)
    sampled = np.abs(raw.times[samples] - action_times) <= SAME_FRAME
    if rig is None or not rig.nodes or not sampled.any():
        return False
    worlds = Playback(raw, rig).evaluate(raw.original_values[:, samples[sampled]], samples[sampled])
    nodes = {node.place: index for index, node in enumerate(rig.nodes)}
    for promise in filter(None, map(promises.get, take.objects)):
        probe = promise.probe
        if isinstance(probe, PointsProbe) and all(place in nodes for place in probe.places):
            maps = worlds[[nodes[place] for place in probe.places]]
            points = np.einsum("prcf,pc->fpr", maps[:, :, :3], probe.local_points())
            points += maps[:, :, 3].transpose(2, 0, 1)
            if promise.differences(shown[probe][sampled], points).max() > LARGEST_GAP * promise.bound:
                return True
    return False
