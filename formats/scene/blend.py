"""Run the operators' code on the open file, and save it as a .blend."""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from bpy.types import Action, FCurve

from ...animation.curves.keyframes import Keyframes, evaluate
from ...animation.curves.paths import split_bone, transform_name
from ...animation.curves.versions import channels_in
from ...animation.run import session
from ...core.base.checks import MOST_FRAMES, CannotRun
from ...core.base.progress import Work
from ...core.base.report import Notes, Report
from ..checking import LEAST_LOCATION_RANGE, MOST_CURVES
from ..clips import Request
from ..errors import FileError
from ..reducing import NO_ANIMATION, Reduced
from .loading import all_curves, cause_of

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


def reduce_and_save(path: Path, request: Request, notes: Notes) -> Work[Reduced]:
    comparison = Comparison() if request.wants_curves else None
    try:
        report = yield from session.work(bpy.context, request.settings, request.patterns, request.scale)
    except CannotRun:
        if any(len(curve.keyframe_points) or len(curve.sampled_points) for curve in all_curves()):
            raise
        report = Report(0, 0, notes=[NO_ANIMATION])
    curves = comparison.ranked() if comparison else []
    _save_blend(path)
    return Reduced(replace(report, notes=notes.lines() + report.notes), [], curves, None)


def _save_blend(path: Path) -> None:
    for action in bpy.data.actions:
        if not action.users and not action.library:
            action.use_fake_user = True
    imported = not bpy.data.filepath
    if imported:
        _make_paths_relative(path.parent)
    try:
        bpy.ops.wm.save_as_mainfile(filepath=str(path), copy=True, relative_remap=not imported)
    except RuntimeError as error:
        raise FileError(f"the output cannot be written: {cause_of(error)}") from None


def _make_paths_relative(folder: Path) -> None:
    """Importers give textures absolute paths, which would break when the library moves."""
    for image in bpy.data.images:
        if os.path.isabs(image.filepath_raw) and not image.filepath_raw.startswith("//"):
            with suppress(ValueError):  # on another drive
                image.filepath_raw = "//" + os.path.relpath(image.filepath_raw, folder)
