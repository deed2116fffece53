"""Run the operators' code on the open file, and save it as a .blend."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import bpy

from ...animation import session
from ...core.checks import CannotRun
from ...core.progress import Work
from ...core.report import Notes, Report
from ..clips import Request
from ..errors import FileError
from ..reducing import NO_ANIMATION, Reduced
from .comparison import Comparison
from .loading import all_curves, cause_of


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
