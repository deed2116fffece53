"""Processes that do one file after another, and can crash without ending the run.

A task goes to a worker as a line on its standard input, and the answer comes back as a file. Looking
for that file needs neither threads nor `select`, which Windows does not have for pipes.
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
from typing import Any

from .options import Answer, Task, failure

# The answers that have just come in, and how far the running tasks are, both by the task's index.
Events = Generator[tuple[dict[int, Answer], dict[int, float]], None, None]

ANSWER_FILE, PROGRESS_FILE, LOG_FILE = "answer.json", "progress", "log"
POLL_SECONDS = 0.02
# Jobs are the unit of parallel work, and threads inside a job would only compete for the cores.
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Worker:
    """Starts its process on first use, and again after the process has died."""

    def __init__(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="keyspline-"))
        self._process: subprocess.Popen[bytes] | None = None
        self._started, self._timeout = 0.0, 0.0

    def give(self, task: Task) -> None:
        (self._folder / PROGRESS_FILE).write_bytes(b"")
        if self._process is None or self._process.poll() is not None:
            self._start()
        assert self._process and self._process.stdin
        self._started, self._timeout = time.monotonic(), task.timeout
        with suppress(OSError):  # a process that died just now is found by `answer`
            self._process.stdin.write(json.dumps(asdict(task)).encode() + b"\n")
            self._process.stdin.flush()

    def answer(self) -> Answer | None:
        """None while it is still working."""
        assert self._process
        status, seconds = self._process.poll(), time.monotonic() - self._started
        path = self._folder / ANSWER_FILE
        if path.exists():
            answer = json.loads(path.read_text(encoding="utf-8"))
            path.unlink()
            return answer
        if status is None and seconds < self._timeout:
            return None
        self._stop()
        timed_out = f"not finished within {self._timeout:g} s (--timeout)"
        cause = timed_out if status is None else self._exit_cause(status)
        return failure(cause) | {"seconds": round(seconds, 3)}

    def share_done(self) -> float:
        # The worker adds a byte for each percent.
        return (self._folder / PROGRESS_FILE).stat().st_size / 100

    def close(self) -> None:
        self._stop()
        shutil.rmtree(self._folder, ignore_errors=True)

    def _start(self) -> None:
        self._stop()
        command, environment = _launch(self._folder)
        # In a group of its own, the worker does not get the terminal's Ctrl-C. It is ended from here.
        detach: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            detach = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
        with (self._folder / LOG_FILE).open("wb") as log:
            self._process = subprocess.Popen(
                command, stdin=subprocess.PIPE, stdout=log, stderr=log, env=environment, **detach
            )

    def _stop(self) -> None:
        if self._process:
            self._process.kill()
            self._process.wait()
            with suppress(OSError):
                assert self._process.stdin
                self._process.stdin.close()
            self._process = None
        (self._folder / ANSWER_FILE).unlink(missing_ok=True)

    def _exit_cause(self, status: int) -> str:
        if status < 0:
            return f"Blender crashed or was killed ({signal.strsignal(-status)})"
        lines = (self._folder / LOG_FILE).read_text(encoding="utf-8", errors="replace").strip().splitlines()
        return f"Blender stopped with status {status}" + "".join(f": {line}" for line in lines[-1:])


def _launch(folder: Path) -> tuple[list[str], dict[str, str]]:
    """The same Blender as this process has, with none of the user's preferences and add-ons."""
    script = str(Path(__file__).with_name("boot.py"))
    environment = {name: value for name, value in os.environ.items() if not name.startswith("BLENDER_USER_")}
    environment |= _ONE_THREAD | dict.fromkeys(("TMPDIR", "TEMP", "TMP"), str(folder))
    environment |= {"BLENDER_USER_RESOURCES": str(folder / "resources"), "PYTHONUTF8": "1"}
    blender = sys.modules["bpy"].app.binary_path if "bpy" in sys.modules else ""
    if blender:
        environment = {name: value for name, value in environment.items() if not name.startswith("PYTHON")}
    scipy = find_spec("scipy") if blender or __name__.startswith("bl_ext.") else None
    if scipy and scipy.origin:
        # An extension's wheels are unpacked among the user's files, which the worker does not look at.
        known = [environment.get("PYTHONPATH"), str(Path(scipy.origin).parent.parent)]
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, known))
    if not blender:
        return [sys.executable, "-P", script, str(folder)], environment
    flags = ["--background", "--factory-startup", "--disable-autoexec", "--python-use-system-env"]
    return [blender, *flags, "--python-exit-code", "1", "--python", script, "--", str(folder)], environment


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
            yield answers, {index: worker.share_done() for index, worker in busy.items()}
            time.sleep(POLL_SECONDS)
