"""How the NLA stack plays an action: alone or blended with others, and on which frames."""

from typing import Any

import numpy as np
from bpy.types import ID, NlaStrip

from .users import active_channels, strips_of, time_map
from .versions import Channels, channels_of

# Under these blend types, keys are offsets or factors rather than a pose.
ARITHMETIC = ("ADD", "SUBTRACT", "MULTIPLY")
# A time this near to a whole frame is that frame, in the float32 of a strip's mapping.
SAME_FRAME = 2e-4


def has_solo_track(owner: ID) -> bool:
    """A solo track silences the other tracks and the active action."""
    data = getattr(owner, "animation_data", None)
    return bool(data and data.use_nla and any(track.is_solo for track in data.nla_tracks))


def is_playing(owner: ID, channels: Channels) -> bool:
    is_active = active_channels(owner) == channels and not has_solo_track(owner)
    return is_active or bool(strips_playing(owner, channels))


def is_blended(owner: ID) -> bool:
    """Whether what plays can be anything but the values of one action at a time."""
    data: Any = getattr(owner, "animation_data", None)
    if data is None:
        return False
    strips = list(strips_of(owner, playing=True))
    has_top_layer = data.action and not data.use_tweak_mode and not has_solo_track(owner)
    if has_top_layer and (strips or data.action_blend_type != "REPLACE" or data.action_influence != 1):
        return True
    return len(strips) > 1 or any(map(_blends, strips))


def strips_show_through(owner: ID, channels: Channels) -> bool:
    """Whether these curves replace the stack as its top layer, and leave some of its channels to strips."""
    data: Any = getattr(owner, "animation_data", None)
    if active_channels(owner) != channels or data.use_tweak_mode or has_solo_track(owner):
        return False
    beneath = dict.fromkeys(filter(None, map(channels_of, strips_of(owner, playing=True))))
    if not beneath or data.action_blend_type != "REPLACE" or data.action_influence != 1:
        return False
    keyed = {(curve.data_path, curve.array_index) for curve in channels.curves() if not curve.mute}
    return any(
        (curve.data_path, curve.array_index) not in keyed for lower in beneath for curve in lower.curves()
    )


def _blends(strip: NlaStrip, exact_types: tuple[str, ...] = ("REPLACE",)) -> bool:
    fades = strip.blend_in or strip.blend_out or strip.use_animated_influence or strip.type == "TRANSITION"
    return bool(fades or strip.blend_type not in exact_types or len(strip.modifiers))


def is_mixed_by_value(owner: ID, kind: str) -> bool:
    """Whether the stack does arithmetic on a rotation's numbers, so that its notation matters.

    A muted strip counts, as it is there to be unmuted.
    """
    data: Any = getattr(owner, "animation_data", None)
    if data is None:
        return False
    # At full influence, Combine multiplies normalised quaternions.
    exact_types = ("REPLACE", "COMBINE") if kind == "QUATERNION" else ("REPLACE",)
    if data.action and (data.action_blend_type not in exact_types or data.action_influence != 1):
        return True
    return any(_blends(strip, exact_types) for strip in strips_of(owner))


def is_pose(owner: ID, channels: Channels) -> bool:
    data: Any = getattr(owner, "animation_data", None)
    types = [strip.blend_type for strip in strips_of(owner) if channels_of(strip) == channels]
    if active_channels(owner) == channels and not data.use_tweak_mode:
        types.append(data.action_blend_type)
    return not any(blend_type in ARITHMETIC for blend_type in types)


def strips_playing(owner: ID, channels: Channels) -> list[NlaStrip]:
    return [strip for strip in strips_of(owner, playing=True) if channels_of(strip) == channels]


def on_whole_frames(owner: ID, channels: Channels, times: np.ndarray) -> np.ndarray:
    """Which scene times show these curves on a whole frame of their action, or holding an end."""
    strips = strips_playing(owner, channels)
    whole = np.ones(len(times), bool) if strips else _is_whole(times)
    for strip in strips:
        scale, offset = time_map(strip)
        start, length = strip.action_frame_start, strip.action_frame_end - strip.action_frame_start
        shown = _is_whole(start + ((times - offset) / scale - start) % (length or 1))
        whole &= (
            (shown & (not strip.use_animated_time)) | (times < strip.frame_start) | (times > strip.frame_end)
        )
    return whole


def _is_whole(times: np.ndarray) -> np.ndarray:
    return np.abs(times - np.rint(times)) < SAME_FRAME
