"""A worker's side: take tasks from the standard input until it closes."""

import json
import os
import shutil
import sys
import time
import traceback
from pathlib import Path

from ..core.checks import CannotRun, InputError
from ..core.progress import Work
from ..formats.errors import FileError
from .drafts import discard
from .processing import process
from .task import Answer, Task, failure
from .workers import ANSWER_FILE, PROGRESS_FILE


def serve(folder: Path) -> None:
    task = None
    for line in sys.stdin.buffer:
        task, start = Task.from_json(json.loads(line)), time.perf_counter()
        answer = _answer(task, folder) | {"seconds": round(time.perf_counter() - start, 3)}
        draft = folder / f"{ANSWER_FILE}.partial"
        draft.write_text(json.dumps(answer), encoding="utf-8")
        draft.replace(folder / ANSWER_FILE)
    # The parent normally kills its workers. If the input closes instead, the parent died, so clean up here.
    if task:
        discard(Path(task.draft))
    shutil.rmtree(folder, ignore_errors=True)
    # Some versions of bpy hang in Python's own shutdown.
    os._exit(0)


def _answer(task: Task, folder: Path) -> Answer:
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
