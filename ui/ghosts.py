"""Draw the original curves, and their tolerance bands, behind the result in the Graph Editor."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import bpy
import numpy as np
from bpy.types import ID, Action, Context, FCurve

from ..animation.curves import originals
from ..animation.curves.keyframes import BEZIER, Keyframes
from ..animation.curves.scope import selected_objects
from ..animation.curves.users import active_channels, every_id, ids_of
from ..animation.curves.versions import Channels, channels_in
from ..animation.run.source_keys import Address, Ghosts, Trace, address_of, ghosts_of_originals
from ..core.base.checks import CannotRun
from ..operators import results
from ..operators.stored import stored_in
from . import painting

# Blender only shifts a curve whose range spans no more than this many float32 values.
FLAT_STEPS = 256
# Samples of each Bezier segment, to find its extremes. Empirical: accuracy against drawing time.
SEGMENT_POINTS = 33
# By action: the state of its record when its kept original was sampled, and the samples.
_kept: dict[int, tuple[object, Ghosts]] = {}
# The value range that Normalize last used, for when Auto Normalize is off.
_ranges: dict[Address, tuple[float, float]] = {}
# Empirical opacities, for an unselected and a selected curve. Blender dims unselected curves too.
LINE_ALPHA, BAND_ALPHA = (0.16, 0.55), (0.06, 0.14)
LINE_WIDTH = 1.5


def value_range(curve: FCurve, frames: tuple[float, float] | None) -> tuple[float, float]:
    """The curve's lowest and highest value; with `frames`, over the segments that end in that range."""
    keys = Keyframes.of(curve)
    first, last = np.searchsorted(keys.times, (frames[0], frames[1] + 1)) if frames else (0, len(keys))
    starts = np.arange(max(first - 1, 0), last - 1)
    values = keys.values[max(first - 1, 0) : last]
    bezier = starts[keys["interpolation"][starts] == BEZIER]
    controls = np.stack(
        [
            keys.values[bezier],
            keys["handle_right"][bezier, 1],
            keys["handle_left"][bezier + 1, 1],
            keys.values[bezier + 1],
        ]
    )
    t = np.linspace(0, 1, SEGMENT_POINTS)[:, None]
    weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    values = np.append(values, weights @ controls)
    return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)


def normalizing(low: float, high: float) -> tuple[float, float]:
    """The scale and offset that take a value to its height in the editor."""
    if high - low <= FLAT_STEPS * np.spacing(np.float32(max(abs(low), abs(high)))):
        return 1.0, -low
    return 2 / (high - low), -(high + low) / (high - low)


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


def draw() -> None:
    context = bpy.context
    region = context.region
    view = [region.view2d.region_to_view(x, 0)[0] for x in (0, region.width)]
    for ghost in placed_ghosts(context):
        trace = ghost.trace
        shown = samples_to_draw(trace.times, trace.values, view, region.width)
        if len(shown) < 2:
            continue
        points = np.stack([trace.times[shown], trace.values[shown], np.zeros(len(shown))], axis=1)
        if trace.band is not None:
            half_width = trace.band[shown, None] * [0, 1, 0]
            edges = np.stack([points - half_width, points + half_width], axis=1).reshape(-1, 3)
            painting.fill("TRI_STRIP", edges, (*ghost.color, BAND_ALPHA[ghost.selected]))
        painting.lines("LINE_STRIP", points, (*painting.text_color(), LINE_ALPHA[ghost.selected]), LINE_WIDTH)


def samples_to_draw(times: np.ndarray, values: np.ndarray, view: list[float], pixels: int) -> np.ndarray:
    """Indices of the samples in view. Where many share a pixel, only the extremes, so that spikes show."""
    first, last = np.clip(np.searchsorted(times, view) + np.array([-1, 1]), 0, len(times))
    per_pixel = (last - first) // max(pixels, 1)
    if per_pixel < 3:
        return np.arange(first, last)
    starts = np.arange(first, last - per_pixel + 1, per_pixel)
    end = starts[-1] + per_pixel
    columns = values[first:end].reshape(-1, per_pixel)
    extremes = starts + columns.argmin(axis=1), starts + columns.argmax(axis=1)
    return np.unique(np.concatenate([[first], *extremes, np.arange(end - 1, last)]))
