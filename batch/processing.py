"""One file inside a worker: open it, run the operators' code, and write the draft."""

import os
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import bpy

from ..animation import session
from ..animation.scope import Patterns
from ..core.checks import CannotRun
from ..core.progress import Work, within
from ..core.report import Error, Report
from ..core.settings import Settings
from ..formats.comparison import Comparison
from ..formats.errors import FileError
from ..formats.gltf.exporting import export_glb
from ..formats.loading import all_curves, cause_of, current_scene, frame_rate, load
from .options import COMMANDS
from .task import Answer, Task

# A rough estimate of the share of a file's time that opening it takes, for the progress bar.
LOADED = 0.3
NO_ANIMATION = "There is no animation, so the file was only converted"


def process(task: Task) -> Work[Answer]:
    recipe, source, draft = task.recipe, Path(task.source), Path(task.draft)
    settings = COMMANDS[recipe.command](**recipe.settings)
    patterns = Patterns(**{name: tuple(globs) for name, globs in recipe.patterns.items()})
    for_gltf, visual = recipe.format == "glb", settings.source == "VISUAL"
    notes = load(source, scale=recipe.scale, encoding=recipe.encoding, for_gltf=for_gltf, visual=visual)
    yield LOADED
    scene = current_scene()
    answer: Answer = {
        "status": "done",
        "fps": round(frame_rate(), 4),
        "frames": [scene.frame_start, scene.frame_end],
        "blender": ".".join(map(str, bpy.app.version)),
    }
    if for_gltf:
        work = export_glb(draft, source.suffix.lower(), settings, patterns, task.wants_curves)
        export = yield from within(work, LOADED, 1)
        report, answer["curves"] = export.report, export.curves
        answer["clips"] = [asdict(clip) | {"joints": _error(clip.joints)} for clip in export.clips]
        notes += [] if export.clips else [NO_ANIMATION]
    else:
        comparison = Comparison() if task.wants_curves else None
        report = yield from within(_fit(settings, patterns), LOADED, 1)
        answer["curves"] = comparison.ranked() if comparison else []
        _save_blend(draft)
    return answer | {
        "keys_before": report.keys_before,
        "keys_after": report.keys_after,
        "errors": [_error(error) for error in report.errors],
        "contacts": report.contacts and asdict(report.contacts),
        "notes": notes + report.notes + report.remarks,
    }


def _fit(settings: Settings, patterns: Patterns) -> Work[Report]:
    try:
        return (yield from session.work(bpy.context, settings, patterns))
    except CannotRun:
        if any(len(curve.keyframe_points) or len(curve.sampled_points) for curve in all_curves()):
            raise
        return Report(0, 0, notes=[NO_ANIMATION])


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


def _error(error: Error) -> dict[str, Any]:
    return {
        "kind": error.kind.lower(),
        "largest": float(error.largest),
        "mean": float(error.mean),
        "rms": float(error.rms),
        "p99": float(error.p99) if error.tail else None,
        "bound": error.bound and float(error.bound),
        "object": error.place.owner,
        "bone": error.place.bone,
        "property": error.place.path,
        "frame": float(error.frame),
    }
