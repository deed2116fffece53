"""Processes that do one file after another, and can crash without ending the run: here, or under Dask.

A task goes to a worker as a line on its standard input. The worker adds a space to its progress file for each
percent, and then its answer as a line of JSON. Looking at that file needs neither threads nor `select`, which
Windows does not have for pipes.

A Dask thread only watches over such a process, so crashes and time limits never cost the cluster a worker.
"""

import json
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from collections.abc import Generator
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict
from importlib.util import find_spec
from pathlib import Path
from subprocess import Popen
from typing import Any

from ..formats.safety import discard
from .options import Answer, Task, UsageError, failure

# The answers that have just come in, and how far the running tasks are, both by the task's index.
Events = Generator[tuple[dict[int, Answer], dict[int, float]], None, None]

PROGRESS_FILE, LOG_FILE = "progress", "log"
POLL_SECONDS = 0.02
# How long to wait for a Dask scheduler, and for its machines to stop writing when a run is cancelled.
CONNECT_SECONDS, CANCEL_SECONDS = 10, 5
# Jobs are the unit of parallel work, and threads inside a job would only compete for the cores.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# On each Dask worker: its idle processes, and the drafts of its running and cancelled tasks.
_idle: deque["Worker"] = deque()
_running, _cancelled = set[str](), set[str]()


class Worker:
    """Starts its process on first use, and again after the process has died."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="keyspline-"))
        self._process: Popen[bytes] | None = None
        self.share_done = 0.0

    def give(self, task: Task) -> None:
        (self._folder / PROGRESS_FILE).write_bytes(b"")
        if self._process is None or self._process.poll() is not None:
            self._stop()
            self._process = _launch(self._folder)
        self._started, self._timeout, self.share_done = time.monotonic(), task.timeout, 0.0
        with suppress(OSError):  # a process that died just now is found by `answer`
            self._process.stdin.write(json.dumps(asdict(task)).encode() + b"\n")
            self._process.stdin.flush()

    def answer(self) -> Answer | None:
        """None while it is still working."""
        status, seconds = self._process.poll(), round(time.monotonic() - self._started, 3)
        if (written := (self._folder / PROGRESS_FILE).read_bytes()).endswith(b"\n"):
            return json.loads(written)
        self.share_done = min(len(written) / 100, 1)
        if status is None and seconds < self._timeout:
            return None
        self._stop()
        if status is None:
            cause = f"not finished within {self._timeout:g} s (--timeout)"
        elif status < 0:
            cause = f"Blender crashed or was killed ({signal.strsignal(-status)})"
        else:
            log = (self._folder / LOG_FILE).read_text(encoding="utf-8", errors="replace")
            cause = ": ".join([f"Blender stopped with status {status}", *log.strip().splitlines()[-1:]])
        return failure(cause) | {"seconds": seconds}

    def close(self) -> None:
        self._stop()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            with suppress(OSError):
                self._process.stdin.close()


def _launch(folder: Path) -> Popen[bytes]:
    """The same Blender as this process has, with none of the user's preferences and add-ons."""
    script = str(Path(__file__).with_name("boot.py"))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("BLENDER_USER_")}
    environment |= _ONE_THREAD | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(folder))
    environment |= {"BLENDER_USER_RESOURCES": str(folder / "resources"), "PYTHONUTF8": "1"}
    blender = sys.modules["bpy"].app.binary_path if "bpy" in sys.modules else ""
    command = [sys.executable, "-P", script, str(folder)]
    if blender:
        environment = {name: value for name, value in environment.items() if not name.startswith("PYTHON")}
        flags = ["--background", "--factory-startup", "--disable-autoexec", "--python-use-system-env"]
        command = [blender, *flags, "--python-exit-code", "1", "--python", script, "--", str(folder)]
    scipy = find_spec("scipy") if blender or __name__.startswith("bl_ext.") else None
    if scipy and scipy.origin:
        # An extension's wheels are unpacked among the user's files, which the worker does not look at.
        known = [environment.get("PYTHONPATH"), str(Path(scipy.origin).parent.parent)]
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, known))
    # In a group of its own, the worker does not get the terminal's Ctrl-C. It is ended from here.
    detach: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        detach = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    with (folder / LOG_FILE).open("wb") as log:
        return Popen(command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment, **detach)


def run_here(tasks: list[Task], jobs: int) -> Events:
    """Closing the generator ends every process."""
    waiting, busy = deque(range(len(tasks))), dict[int, Worker]()
    with ExitStack() as stack:
        idle = [stack.enter_context(closing(Worker())) for _ in range(min(jobs, len(tasks)))]
        while waiting or busy:
            answers = {index: answer for index, worker in busy.items() if (answer := worker.answer())}
            idle += [busy.pop(index) for index in answers]
            while waiting and idle:
                index = waiting.popleft()
                busy[index] = idle.pop()
                busy[index].give(tasks[index])
            yield answers, {index: worker.share_done for index, worker in busy.items()}
            time.sleep(POLL_SECONDS)


def run_on_cluster(tasks: list[Task], address: str) -> Events:
    """Closing the generator cancels the tasks and ends their processes."""
    if not find_spec("distributed"):
        raise UsageError('a scheduler needs Dask: pip install ".[dask]"')
    from distributed import Client

    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        futures = {at: client.submit(_do, task, pure=False, priority=-at) for at, task in enumerate(tasks)}
        try:
            while futures:
                finished = [index for index, future in futures.items() if future.done()]
                yield {index: _result(futures.pop(index)) for index in finished}, {}
                time.sleep(POLL_SECONDS)
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.cancel(list(futures.values()))
                    client.run(_wind_down, [tasks[index].draft for index in futures], on_error="ignore")


def _result(future: Any) -> Answer:
    try:
        return future.result()
    except Exception as error:
        return failure(f"the cluster could not run it: {type(error).__name__}: {error}")


def _do(task: Task) -> Answer:
    for path in (Path(task.source), Path(task.draft).parent):
        if not path.exists():
            return failure(f"a Dask worker cannot see {path}; all machines need the files at the same paths")
    try:
        worker = _idle.pop()
    except IndexError:
        worker = Worker()
    _running.add(task.draft)
    try:
        worker.give(task)
        while task.draft not in _cancelled:
            if answer := worker.answer():
                _idle.append(worker)
                return answer
            time.sleep(POLL_SECONDS)
        worker.close()
        discard(Path(task.draft))
        return failure("cancelled")
    finally:
        _running.discard(task.draft)


async def _wind_down(drafts: list[str]) -> None:
    """Runs in a Dask worker's event loop, which must not be blocked."""
    import asyncio

    _cancelled.update(drafts)
    deadline = time.monotonic() + CANCEL_SECONDS
    while not _running.isdisjoint(drafts) and time.monotonic() < deadline:
        await asyncio.sleep(POLL_SECONDS)
    with suppress(IndexError):
        while True:
            _idle.pop().close()
