"""Which ghosts the Graph Editor shows, and where: in its time and on its value axis."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

from bpy.types import ID, Action, Context, FCurve

from ..animation import originals
from ..animation.ghosts import Address, Ghosts, Trace, address_of, ghosts_of_originals
from ..animation.scope import selected_objects
from ..animation.users import active_channels, every_id, ids_of
from ..animation.versions import Channels, channels_in
from ..core.checks import CannotRun
from ..operators import results
from ..operators.stored import stored_in
from .normalization import normalizing, value_range

# By action: the state of its record when its kept original was sampled, and the samples.
_kept: dict[int, tuple[object, Ghosts]] = {}
# The value range that Normalize last used, for when Auto Normalize is off.
_ranges: dict[Address, tuple[float, float]] = {}


@dataclass(frozen=True, eq=False)
class Placed:
    """A ghost in the editor's coordinates."""

    trace: Trace
    color: tuple[float, ...]
    selected: bool


def placed_ghosts(context: Context) -> Iterator[Placed]:
    stored, result = stored_in(context.scene), results.latest(context.scene)
    if not stored.show_ghost or _editor(context).mode != "FCURVES":
        return
    shown = {curve for curve in context.visible_fcurves or () if not curve.hide}
    for action in {curve.id_data for curve in shown if isinstance(curve.id_data, Action)}:
        ghosts = _kept_ghosts(action) | (result.ghosts if result else {})
        for channels in channels_in(action) if ghosts else ():
            curves = [curve for curve in channels.curves() if curve in shown]
            owner = _owner_of(context, channels) if curves else None
            for curve in curves:
                address = address_of(channels, curve)
                if owner and address in ghosts:
                    yield from _place(context, owner, curve, address, ghosts[address])


def forget() -> None:
    _kept.clear()
    _ranges.clear()


def _editor(context: Context) -> Any:
    return context.space_data


def _kept_ghosts(action: Action) -> Ghosts:
    if not originals.has_original(action):
        _kept.pop(action.session_uid, None)
        return {}
    record = action[originals.RECORD]
    state = record["action"].session_uid, record.get("curves"), record.get("showing_original")
    if _kept.get(action.session_uid, (None,))[0] != state:
        try:
            _kept[action.session_uid] = state, ghosts_of_originals(action)
        except CannotRun:
            # Kept in a newer format, which the operators report.
            _kept[action.session_uid] = state, {}
    return _kept[action.session_uid][1]


def _owner_of(context: Context, channels: Channels) -> ID | None:
    likely = (owner for obj in selected_objects(context) for owner in ids_of(obj))
    return next((owner for owner in chain(likely, every_id()) if active_channels(owner) == channels), None)


def _place(
    context: Context, owner: Any, curve: FCurve, address: Address, traces: list[Trace]
) -> Iterator[Placed]:
    # Action time to scene time: the identity, except in tweak mode. A long baseline limits float32 error.
    to_scene, baseline = owner.animation_data.nla_tweak_strip_time_to_scene, 1024
    start = to_scene(0)
    speed = (to_scene(baseline) - start) / baseline
    if _editor(context).use_normalization:
        scale, offset = normalizing(*_normalized_range(context, curve, address, traces, (speed, start)))
    else:
        scale, offset = _unit_scale(context, owner, curve.data_path), 0.0
    order = slice(None, None, -1 if speed < 0 else 1)
    show_band = stored_in(context.scene).show_band
    for trace in traces:
        band = trace.band[order] * scale if show_band and trace.band is not None else None
        moved = Trace(trace.times[order] * speed + start, trace.values[order] * scale + offset, band)
        yield Placed(moved, curve.color[:], curve.select)


def _normalized_range(
    context: Context, curve: FCurve, address: Address, traces: list[Trace], time_map: tuple[float, float]
) -> tuple[float, float]:
    scene = context.scene
    moving_keys = any(op.bl_idname.startswith("TRANSFORM_OT") for op in context.window.modal_operators)
    if _editor(context).use_auto_normalization and not moving_keys:
        ends = (scene.frame_preview_start, scene.frame_preview_end) if scene.use_preview_range else None
        # Blender reads the preview range as action time for the range it stores, but as scene time to draw.
        _ranges[address] = value_range(curve, ends)
        if ends and time_map != (1, 0):
            first, last = sorted((frame - time_map[1]) / time_map[0] for frame in ends)
            return value_range(curve, (first, last))
    # If Auto Normalize was off before the run, Blender still has the range of the original.
    return _ranges.get(address) or (
        min(float(trace.values.min()) for trace in traces),
        max(float(trace.values.max()) for trace in traces),
    )


def _unit_scale(context: Context, owner: ID, path: str) -> float:
    """The editor plots angles in degrees, and everything else as it is."""
    if context.scene.unit_settings.system_rotation == "RADIANS":
        return 1.0
    return math.degrees(1) if _is_angle(owner, path) else 1.0


def _is_angle(owner: ID, path: str) -> bool:
    try:
        if path.endswith('"]'):
            holder, _, name = path[:-2].rpartition('["')
            described: Any = (owner.path_resolve(holder) if holder else owner).id_properties_ui(name)
            return described.as_dict().get("subtype") in ("ANGLE", "EULER")
        holder, _, name = path.rpartition(".")
        return (owner.path_resolve(holder) if holder else owner).bl_rna.properties[name].unit == "ROTATION"
    except (AttributeError, KeyError, TypeError, ValueError):
        # A path that does not resolve, or a property that has no description.
        return False
