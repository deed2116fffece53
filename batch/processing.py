"""A worker's side: for each task on the standard input, read a file, fit it and write the draft."""

import hashlib
import json
import os
import shutil
import sys
import tempfile
import time
import traceback
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

from ..core.base.checks import CannotRun, InputError
from ..core.base.patterns import Patterns
from ..core.base.progress import Work, within
from ..core.base.report import Notes
from ..formats.clips import Request
from ..formats.errors import FileError
from ..formats.fbx.rewriting import FbxRewriter
from ..formats.fbx.tree import read_fbx
from ..formats.gltf.document import Document
from ..formats.gltf.rewriting import GltfRewriter
from ..formats.reducing import Reduced
from .options import Answer, Task, failure
from .outputs import discard, writing
from .planning import needs_blender
from .workers import ANSWER_FILE, PROGRESS_FILE

# Rough estimates of the share of a file's time that has passed once it is open, and once it is exported.
LOADED, EXPORTED = 0.3, 0.45


def process(task: Task) -> Work[Answer]:
    recipe, source, draft = task.recipe, Path(task.source), Path(task.draft)
    patterns = Patterns(**{name: tuple(globs) for name, globs in recipe.patterns.items()})
    request = Request(recipe.job_settings(), patterns, recipe.tolerance_scale, task.wants_curves)
    if needs_blender(source, draft, request.settings):
        return (yield from _through_blender(task, request))
    return _answer((yield from _rewrite(source, task, request, Notes())))


def _rewrite(source: Path, task: Task, request: Request, notes: Notes) -> Work[Reduced]:
    draft = Path(task.draft)
    if draft.suffix == ".fbx":
        fbx = FbxRewriter(read_fbx(source), request, notes)
        reduced = yield from fbx.reduce()
        data = fbx.file.encode()
    else:
        gltf = GltfRewriter(Document(source, task.allow_outside_files), request, notes)
        reduced = yield from gltf.reduce()
        save = partial(_save_beside, draft.parent)
        data = gltf.packer.glb(notes) if draft.suffix == ".glb" else gltf.packer.gltf(task.stem, save, notes)
    draft.write_bytes(data)
    return replace(reduced, report=replace(reduced.report, notes=notes.lines()))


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


def _through_blender(task: Task, request: Request) -> Work[Answer]:
    from ..formats.scene import blend, exporting, loading

    recipe, source, draft, notes = task.recipe, Path(task.source), Path(task.draft), Notes()
    is_export, visual = draft.suffix != ".blend", request.settings.source == "VISUAL"
    options = loading.LoadOptions(recipe.scale, recipe.encoding, is_export, visual, task.allow_outside_files)
    loading.load(source, options, notes)
    yield LOADED
    scene = loading.describe_scene()
    if not is_export:
        reduced = yield from within(blend.reduce_and_save(draft, request, notes), LOADED, 1)
        return _answer(reduced) | scene
    with tempfile.TemporaryDirectory() as folder:
        dense = Path(folder, "dense.fbx" if draft.suffix == ".fbx" else "dense.glb")
        export = yield from within(
            exporting.export_dense(dense, source.suffix.lower(), request, notes), LOADED, EXPORTED
        )
        reduced = yield from within(_rewrite(dense, task, export.request, notes), EXPORTED, 1)
    report = replace(reduced.report, keys_before=export.source_keys)
    if first := export.in_scene:
        report = replace(first, keys_after=report.keys_after, notes=first.notes + report.notes)
    return _answer(replace(reduced, report=report)) | scene


def _answer(reduced: Reduced) -> Answer:
    longest = max((clip.duration for clip in reduced.clips), default=0)
    return reduced.report.as_data() | {
        "status": "done",
        "clips": [asdict(clip) | {"joints": clip.joints.as_data()} for clip in reduced.clips],
        "curves": reduced.curves,
        "fps": reduced.fps and round(reduced.fps, 4),
        "frames": reduced.fps and [0, round(longest * reduced.fps)],
    }


def serve(folder: Path) -> None:
    task = None
    for line in sys.stdin.buffer:
        task, start = Task.from_json(json.loads(line)), time.perf_counter()
        answer = _attempt(task, folder) | {"seconds": round(time.perf_counter() - start, 3)}
        draft = folder / f"{ANSWER_FILE}.partial"
        draft.write_text(json.dumps(answer), encoding="utf-8")
        draft.replace(folder / ANSWER_FILE)
    # The parent normally kills its workers. If the input closes instead, the parent died, so clean up here.
    if task:
        discard(Path(task.draft))
    shutil.rmtree(folder, ignore_errors=True)
    # Some versions of bpy hang in Python's own shutdown.
    os._exit(0)


def _attempt(task: Task, folder: Path) -> Answer:
    try:
        return _with_progress(process(task), folder / PROGRESS_FILE)
    except (FileError, CannotRun, InputError, OSError) as error:
        return failure(str(error))
    except MemoryError:
        return failure("there is not enough memory for it")
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        return failure(f"unexpected {type(error).__name__} in {where}: {error}")


def _with_progress(work: Work[Answer], path: Path) -> Answer:
    with path.open("ab", buffering=0) as file:
        while True:
            try:
                file.write(b"." * (int(100 * next(work)) - file.tell()))
            except StopIteration as stop:
                return stop.value
