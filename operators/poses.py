"""Switch between stepped main poses and the full motion. The action stores its keys meanwhile."""

from typing import Any

import numpy as np
from bpy.types import Context, FCurve

from ..animation.curves.keyframes import BREAKDOWN, CONSTANT, POINTS, Keyframes
from ..animation.curves.scope import selected_objects
from ..animation.curves.users import active_channels, ids_of
from ..animation.curves.versions import Channels, forget_property
from ..core.base.checks import CannotRun
from .base import BaseOperator

RECORD, FORMAT_VERSION = "keyspline_full_motion", 1


def _playing(context: Context) -> list[Channels]:
    found = (active_channels(owner) for obj in selected_objects(context) for owner in ids_of(obj))
    return [channels for channels in dict.fromkeys(found) if channels and channels.action.is_editable]


def _record_name(channels: Channels) -> str:
    """A file from before slots has no handle, and its record applies to the slot that it gets."""
    return RECORD if channels.action.get(RECORD) or channels.handle is None else f"{RECORD}_{channels.handle}"


def _record(channels: Channels) -> Any:
    return channels.action.get(_record_name(channels))


def is_stepped(context: Context) -> bool:
    return any(map(_record, _playing(context)))


def _step(channels: Channels) -> bool:
    """Whether it had breakdowns to leave out."""
    curves = {curve: Keyframes.of(curve).detached() for curve in channels.curves()}
    if not any((keys["type"] == BREAKDOWN).any() for keys in curves.values()):
        return False
    entries = [
        {"path": curve.data_path, "index": curve.array_index} | keys.as_bytes()
        for curve, keys in curves.items()
    ]
    channels.action[_record_name(channels)] = {"version": FORMAT_VERSION, "curves": entries}
    for curve, keys in curves.items():
        poses = keys.take(np.flatnonzero(keys["type"] != BREAKDOWN))
        if len(poses) and not keys.sampled:
            poses["interpolation"][:] = CONSTANT
            poses.write_to(curve)
    return True


def _restore(channels: Channels) -> None:
    curves, entries = channels.curves(), _record(channels)["curves"]
    for number, entry in enumerate(entries):
        # A renamed bone's curves are found by their place.
        curve = channels.find_curve(entry["path"], entry["index"]) or (
            len(curves) == len(entries) and curves[number]
        )
        if curve and len(curve.keyframe_points):
            _with_breakdowns(curve, Keyframes.from_bytes(entry, curve.auto_smoothing))
    forget_property(channels.action, _record_name(channels))


def _with_breakdowns(curve: FCurve, full: Keyframes) -> None:
    """If the poses were edited meanwhile, the breakdowns follow them in time and value."""
    now, is_pose = Keyframes.of(curve).detached(), full["type"] != BREAKDOWN
    if not is_pose.any() or np.array_equal(now["co"], full["co"][is_pose]):
        return full.write_to(curve) if is_pose.any() else None
    old, new = np.flatnonzero(is_pose), np.arange(len(now))
    if len(old) != len(new):
        _, pairs, new = np.intersect1d(full.times[old], now.times, return_indices=True)
        old = old[pairs]
    now["interpolation"][:] = full["interpolation"][full.times[1:].searchsorted(now.times, "right")]
    parts = [now]
    for first, last, start, end in zip(old, old[1:], new, new[1:], strict=False):
        # Where a pose was added or deleted, they no longer fit.
        if end - start == 1 and not is_pose[first + 1 : last].any():
            parts.append(full.take(np.arange(first + 1, last)))
            shares = (parts[-1].times[:, None] - full.times[first]) / (full.times[last] - full.times[first])
            moves = now["co"][[start, end]] - full["co"][[first, last]]
            for name in POINTS:
                parts[-1][name][:] += moves[0] + shares * (moves[1] - moves[0])
    Keyframes.merged(parts).write_to(curve)
    return curve.update()


class KEYSPLINE_OT_toggle_poses(BaseOperator):
    """Switch between the main poses alone, stepped, and the full motion with its breakdowns"""

    bl_idname = "keyspline.toggle_poses"
    bl_label = "Main Poses Only"

    def apply(self, context: Context) -> str:
        stepped = list(filter(_record, _playing(context)))
        if any(_record(each)["version"] > FORMAT_VERSION for each in stepped):
            raise CannotRun("These poses were stepped with a newer KeySpline; update the add-on")
        if not stepped and not sum(map(_step, _playing(context))):
            raise CannotRun("The selected objects have no breakdowns; run Make Editable first")
        for channels in stepped:
            _restore(channels)
        return "Showing the full motion" if stepped else "Showing the main poses"


CLASSES = (KEYSPLINE_OT_toggle_poses,)
