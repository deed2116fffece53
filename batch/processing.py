"""A worker's side: for each task on the standard input, read a file, fit it and write the draft."""

import json
import os
import shutil
import sys
import time
import traceback
from pathlib import Path
from typing import Any, BinaryIO

from ..core.base.checks import CannotRun, InputError
from ..core.base.progress import Work, within
from ..core.base.report import Notes
from ..core.base.take import Patterns
from ..core.jobs.table import BY_COMMAND
from ..formats.bvh import BvhFile
from ..formats.clips import AnimationFile, Request
from ..formats.fbx.rewriting import FbxAnimation
from ..formats.gltf.rewriting import GltfFile
from ..formats.reducing import Result, rewrite
from ..formats.safety import FileError, check_start, discard, length_text, well_formed
from .options import Answer, Task, failure
from .runner import needs_blender
from .workers import PROGRESS_FILE

# A rough estimate of the share of a file's time that has passed once Blender has it open.
LOADED = 0.3
READERS: dict[str, Any] = {".bvh": BvhFile, ".fbx": FbxAnimation, ".glb": GltfFile, ".gltf": GltfFile}


def process(task: Task) -> Work[Answer]:
    recipe, source, draft, notes = task.recipe, Path(task.source), Path(task.draft), Notes()
    settings = BY_COMMAND[recipe["command"]].settings(**recipe["settings"])
    patterns = Patterns(**{name: tuple(globs) for name, globs in recipe["patterns"].items()})
    reading = task.allow_outside_files, recipe["scale"], recipe["encoding"]
    fitting = recipe["tolerance_scale"], task.wants_curves, recipe["quantize"]
    request = Request(settings, patterns, *fitting, *reading, task.stem)
    check_start(source)
    if needs_blender(source, draft, settings):
        report, fields = yield from _through_blender(source, draft, request, notes)
    else:
        report, fields = yield from rewrite(open_file(source, request, notes), draft, notes, {}, None)
    lines = notes.lines() + report.notes + report.remarks + [c.describe(length_text) for c in report.cycles]
    return report.as_data() | fields | {"status": "done", "notes": lines}


def open_file(path: Path, request: Request, notes: Notes) -> AnimationFile:
    with well_formed((reader := READERS[path.suffix.lower()]).kind):
        return reader(path, request, notes)


def _through_blender(source: Path, draft: Path, request: Request, notes: Notes) -> Result:
    from ..formats.scene import exporting, loading

    scene = loading.load(source, request, draft.suffix != ".blend", notes)
    yield LOADED
    suffix, originals = source.suffix.lower(), {}
    # The scene is the source if the file cannot be played without Blender, or is changed there first.
    if not needs_blender(source, source, request.settings):
        originals = READERS[suffix].clips_in(source, request, notes)
    route = exporting.reduce_and_save if draft.suffix == ".blend" else exporting.convert
    report, fields = yield from within(route(draft, suffix, request, notes, originals), LOADED, 1)
    return report, fields | scene


def serve(folder: Path) -> None:
    task = None
    for line in sys.stdin.buffer:
        task, start = Task(**json.loads(line)), time.perf_counter()
        with (folder / PROGRESS_FILE).open("ab", buffering=0) as file:
            answer = _attempt(task, file) | {"seconds": round(time.perf_counter() - start, 3)}
            file.write(json.dumps(answer).encode() + b"\n")
    # The parent normally kills its workers. If the input closes instead, the parent died, so clean up here.
    if task:
        discard(Path(task.draft))
    shutil.rmtree(folder, ignore_errors=True)
    # Some versions of bpy hang in Python's own shutdown.
    os._exit(0)


def _attempt(task: Task, progress: BinaryIO) -> Answer:
    try:
        work = process(task)
        while True:
            progress.write(b" " * (int(100 * next(work)) - progress.tell()))
    except StopIteration as stop:
        return stop.value
    except (FileError, CannotRun, InputError, OSError) as error:
        return failure(str(error))
    except MemoryError:
        return failure("there is not enough memory for it")
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        return failure(f"unexpected {type(error).__name__} in {where}: {error}")
