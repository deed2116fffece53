"""Put new keys in place of ranges of old ones, leaving the rest of a curve as it is."""

import numpy as np

from ...core.base.keys import BezierKeys, LinearKeys
from ...core.base.take import Edit
from .keyframes import (
    ALIGNED,
    AUTO,
    AUTO_CLAMPED,
    BEZIER,
    BREAKDOWN,
    CONSTANT,
    EXTREME,
    FREE,
    KEYFRAME,
    LINEAR,
    SELECTION,
    Keyframes,
)


def spliced(source: Keyframes, parts: list[Keyframes]) -> Keyframes:
    """Each part starts and ends on keys of the source, and replaces what lies between them."""
    # Smoothing is a setting of the whole curve, and the keys outside the parts depend on it.
    parts = [part if part.smoothing == source.smoothing else _with_fixed_handles(part) for part in parts]
    keep = np.ones(len(source), bool)
    bounds = [np.searchsorted(source.times, part.times[[0, -1]]) for part in parts]
    for first, last in bounds:
        keep[first + 1 : last] = False
    result = source.take(np.flatnonzero(keep))
    position = np.cumsum(keep) - 1
    for part, (first, last) in zip(parts, bounds, strict=True):
        result["interpolation"][position[first]] = part["interpolation"][0]
        if last == len(source) - 1:
            result["interpolation"][-1] = part["interpolation"][-1]
        _join_at_key(result, position[first], part, 0, "handle_right", at_end=first == 0)
        _join_at_key(result, position[last], part, -1, "handle_left", at_end=last == len(source) - 1)
    return Keyframes.merged([result, *(part.take(np.arange(1, len(part) - 1)) for part in parts)])


def _with_fixed_handles(keys: Keyframes) -> Keyframes:
    """In place. Automatic handles stay where they are from now on."""
    for name in ("handle_left_type", "handle_right_type"):
        keys[name][np.isin(keys[name], (AUTO, AUTO_CLAMPED))] = ALIGNED
    return keys


def _join_at_key(result: Keyframes, key: int, part: Keyframes, end: int, inner: str, at_end: bool) -> None:
    """Give a bordering key the part's inner handle. Its outer one is frozen, so that nothing beyond moves."""
    if at_end:
        for name in ("co", "handle_left", "handle_right", "handle_left_type", "handle_right_type"):
            result[name][key] = part[name][end]
        return
    result[inner][key] = part[inner][end] + (result["co"][key] - part["co"][end])
    aligned = np.isclose(
        result.slopes("handle_left", key), result.slopes("handle_right", key), rtol=1e-5, atol=0
    )
    result["handle_left_type"][key] = result["handle_right_type"][key] = ALIGNED if aligned else FREE


def with_edits(source: Keyframes, edits: list[Edit], steps: list[Keyframes], free_handles: bool) -> Keyframes:
    if edits and edits[0].values_only:
        return _with_values(source, edits)
    parts = [_bezier_keyframes(edit.keys, source, free_handles) for edit in edits]
    if edits and edits[0].key_range.whole:
        return parts[0]
    if len(steps) == 1 and len(steps[0]) == 1:
        return steps[0]
    return spliced(source, parts + steps)


def _with_values(source: Keyframes, edits: list[Edit]) -> Keyframes:
    """Move keys up or down. Their handles move along, and tilt by as much as the curve does there."""
    keys = source.take(np.arange(len(source)))
    for edit in edits:
        at = _nearest_before(source, edit.keys.times)
        shift = edit.keys.values.astype(np.float32) - keys.values[at].astype(np.float64)
        tilt = np.gradient(shift, edit.keys.times)
        tilt[[0, -1]] *= edit.key_range.whole
        for name in ("handle_left", "handle_right"):
            keys[name][at, 1] += shift + tilt * (keys[name][at, 0] - keys.times[at])
        keys["co"][at, 1] = edit.keys.values
        # Blender would recalculate the automatic handles of a bordering key, and move what lies beyond it.
        borders = [key for key in at[[0, -1]] if 0 < key < len(keys) - 1]
        for name in ("handle_left_type", "handle_right_type"):
            kinds = keys[name][borders]
            keys[name][borders] = np.where(np.isin(kinds, (AUTO, AUTO_CLAMPED)), ALIGNED, kinds)
    return keys


def step_keyframes(times: np.ndarray, values: np.ndarray, source: Keyframes) -> Keyframes:
    """Constant keys. Those that the source has already stay as they are."""
    keys = source.take(_nearest_before(source, times))
    shift = np.stack([times, values], axis=1).astype(np.float32) - keys["co"]
    for name in ("co", "handle_left", "handle_right"):
        keys[name][:] += shift
    keys["interpolation"][:] = CONSTANT
    return keys


def _nearest_before(source: Keyframes, times: np.ndarray) -> np.ndarray:
    return source.times[1:].searchsorted(times.astype(np.float32), side="right")


def _bezier_keyframes(keys: BezierKeys, source: Keyframes, free_handles: bool) -> Keyframes:
    interpolation = LINEAR if isinstance(keys, LinearKeys) else BEZIER
    smoothing = "CONT_ACCEL" if keys.automatic.any() else source.smoothing
    result = Keyframes.through(keys.times, keys.values + 0.0, interpolation, smoothing)  # no minus zero
    left, right = keys.handle_times
    for name, times, slopes in (
        ("handle_left", left, keys.slopes_in),
        ("handle_right", right, keys.slopes_out),
    ):
        # The value follows the rounded frame, which keeps the slope exact far from frame zero.
        result[name][:, 0] = times
        result[name][:, 1] = keys.values + slopes * (result[name][:, 0] - keys.times)
    aligned = np.abs(keys.slopes_in - keys.slopes_out) <= 1e-9 * np.abs(keys.slopes_out)
    manual = FREE if free_handles else np.where(aligned, ALIGNED, FREE)
    kinds = np.where(keys.automatic, AUTO_CLAMPED if keys.is_clamped else AUTO, manual)
    result["handle_left_type"][:] = result["handle_right_type"][:] = kinds
    before = _nearest_before(source, keys.times)
    result["type"][:] = np.where(source.times[before] == result.times, source["type"][before], KEYFRAME)
    if keys.breakdown is not None:
        result["type"][:] = np.where(
            result["type"] == EXTREME, EXTREME, np.where(keys.breakdown, BREAKDOWN, KEYFRAME)
        )
    for name in SELECTION:
        result[name][:] = source["select_control_point"][before]
    return result
