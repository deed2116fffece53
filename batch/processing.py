"""A worker's side: for each task on the standard input, read a file, fit it and write the draft."""

import hashlib
import json
import os
import shutil
import sys
import time
import traceback
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import BinaryIO

from ..core.base.checks import CannotRun, InputError
from ..core.base.patterns import Patterns
from ..core.base.progress import Work, within
from ..core.base.report import Notes
from ..core.base.settings import Settings
from ..core.jobs.table import BY_COMMAND
from ..formats.bvh import BvhFile
from ..formats.clips import AnimationFile, Request
from ..formats.errors import FileError, check_start, well_formed
from ..formats.fbx.rewriting import FbxAnimation
from ..formats.fbx.tree import FbxFile
from ..formats.gltf.document import Document
from ..formats.gltf.rewriting import GltfFile
from ..formats.reducing import Players, Reduced, checked, reduce_file
from .options import Answer, Task, failure
from .outputs import discard, writing
from .runner import needs_blender
from .workers import PROGRESS_FILE

# A rough estimate of the share of a file's time that has passed once Blender has it open.
LOADED = 0.3


def process(task: Task) -> Work[Answer]:
    recipe, source, draft, notes = task.recipe, Path(task.source), Path(task.draft), Notes()
    settings = BY_COMMAND[recipe["command"]].settings(**recipe["settings"])
    patterns = Patterns(**{name: tuple(globs) for name, globs in recipe["patterns"].items()})
    reading = task.allow_outside_files, recipe["scale"], recipe["encoding"]
    fitting = recipe["tolerance_scale"], task.wants_curves, recipe["quantize"]
    request = Request(settings, patterns, *fitting, *reading)
    check_start(source)
    if needs_blender(source, draft, request.settings):
        reduced, scene = yield from _through_blender(task, request, notes)
    else:
        file, scene = open_file(source, request, notes), {}
        reduced = yield from rewrite(draft, task.stem, notes, file, {})
    longest = max((clip.duration for clip in reduced.clips), default=0)
    clips = [asdict(clip) | {"joints": clip.joints.as_data()} for clip in reduced.clips]
    report = replace(reduced.report, notes=notes.lines() + reduced.report.notes).as_data()
    scene = scene or {"fps": round(reduced.fps, 4), "frames": [0, round(longest * reduced.fps)]}
    return report | scene | {"status": "done", "clips": clips, "curves": reduced.curves}


def open_file(path: Path, request: Request, notes: Notes) -> AnimationFile:
    if path.suffix.lower() == ".bvh":
        return BvhFile(path.stem, path.read_bytes(), request, notes)
    if path.suffix.lower() == ".fbx":
        with well_formed("FBX"):
            return FbxAnimation(FbxFile(path.read_bytes()), request, notes)
    with well_formed("glTF"):
        return GltfFile(Document(path, request.allow_outside), request, notes)


def rewrite(draft: Path, stem: str, notes: Notes, file: AnimationFile, sources: Players) -> Work[Reduced]:
    """Fit, write and check. `sources` are the clips that the file was converted from, if it was."""
    reduced = yield from reduce_file(file, notes)
    with well_formed(file.kind):
        draft.write_bytes(file.encode(draft.suffix, stem, partial(_save_beside, draft.parent), notes))
        sources = sources or {clip.name: clip for clip in file.clips}
        return checked(reduced, sources, _clips_of(draft, file.request, Notes()), file.request, notes)


def _clips_of(path: Path, request: Request, notes: Notes) -> Players:
    """Only to be played."""
    return {clip.name: clip for clip in open_file(path, replace(request, settings=Settings()), notes).clips}


def _save_beside(folder: Path, name: str, data: bytes) -> str:
    """No file is replaced, since an input or an earlier output may need it. The name then gets a digest."""
    wanted = Path(name)
    for path in (wanted, wanted.with_stem(f"{wanted.stem}.{hashlib.sha256(data).hexdigest()[:8]}")):
        if not (folder / path).exists():
            with writing(folder / path) as draft:
                draft.write_bytes(data)
        if (folder / path).is_file() and (folder / path).read_bytes() == data:
            return path.as_posix()
    raise FileError(f"{folder / name} cannot be written, because something else has its name")


def _through_blender(task: Task, request: Request, notes: Notes) -> Work[tuple[Reduced, Answer]]:
    from ..formats.scene import exporting, loading

    source, draft, suffix = Path(task.source), Path(task.draft), Path(task.source).suffix.lower()
    loading.load(source, request, draft.suffix != ".blend", notes)
    yield LOADED
    # The scene is the source if the file cannot be played without Blender, or is changed there first.
    is_played_here = not needs_blender(source, source, request.settings)
    scene, originals = loading.describe_scene(), _clips_of(source, request, notes) if is_played_here else {}
    given, write = (draft, suffix, request, notes, originals), partial(rewrite, draft, task.stem, notes)
    work = exporting.reduce_and_save(*given) if draft.suffix == ".blend" else exporting.convert(*given, write)
    return (yield from within(work, LOADED, 1)), scene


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
