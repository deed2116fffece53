"""Find the curves that a run changed most, for the plot."""

from collections import defaultdict
from typing import Any

import bpy
import numpy as np
from bpy.types import Action, FCurve

from ...animation.keyframes import Keyframes, evaluate
from ...animation.paths import split_bone, transform_name
from ...animation.versions import channels_in
from ...core.limits import MOST_FRAMES
from ..plotting import LEAST_LOCATION_RANGE, MOST_CURVES

# The factor and the name of the unit in which a transform is shown.
_UNITS = {"location": (1.0, "local units"), "rotation_euler": (float(np.degrees(1)), "degrees")}


class Comparison:
    """Remembers what the file's curves play now."""

    def __init__(self) -> None:
        self._before: list[tuple[Action, FCurve, np.ndarray, np.ndarray]] = []
        for action in bpy.data.actions:
            for curve in (curve for channels in channels_in(action) for curve in channels.curves()):
                keys = Keyframes.of(curve).times
                if len(keys) > 1 and np.isfinite(keys).all() and np.ptp(keys) < MOST_FRAMES:
                    frames = np.union1d(keys, np.arange(np.ceil(keys[0]), keys[-1], dtype=np.float32))
                    self._before.append((action, curve, frames, evaluate(curve, frames)))

    def ranked(self) -> list[dict[str, Any]]:
        """The fields of a `plot.PlottedCurve` for each of the most changed curves, except its file."""
        ranges: dict[str, float] = defaultdict(float)
        for _, curve, _, before in self._before:
            # Without a least range, rounding noise on a still curve would count as the worst change.
            least = LEAST_LOCATION_RANGE if _kind(curve) == "location" else 1.0
            ranges[_kind(curve)] = float(np.nanmax([ranges[_kind(curve)], np.ptp(before), least]))
        changes = [
            np.abs(evaluate(curve, frames) - before).max() / ranges[_kind(curve)]
            for _, curve, frames, before in self._before
        ]
        order = sorted((i for i, change in enumerate(changes) if change > 0), key=lambda i: -changes[i])
        return [_describe(*self._before[i]) | {"change": float(changes[i])} for i in order[:MOST_CURVES]]


def _kind(curve: FCurve) -> str:
    return transform_name(curve.data_path) or curve.data_path


def _describe(action: Action, curve: FCurve, frames: np.ndarray, before: np.ndarray) -> dict[str, Any]:
    factor, unit = _UNITS.get(_kind(curve), (1.0, ""))
    bone, path = split_bone(curve.data_path)
    return {
        "name": " / ".join(filter(None, [action.name, bone, f"{path}[{curve.array_index}]"])),
        "unit": unit,
        "frames": frames.tolist(),
        "before": (before * factor).tolist(),
        "after": (evaluate(curve, frames) * factor).tolist(),
        "keys": Keyframes.of(curve).times.tolist(),
    }
