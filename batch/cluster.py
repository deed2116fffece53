"""The same tasks on Dask distributed, for machines that share a file system.

A Dask thread only watches over a Blender process of its own, so crashes and time limits are dealt
with as they are on one machine, and never cost the cluster a worker.
"""

import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

from .options import Answer, Task, UsageError, failure
from .outputs import discard
from .workers import POLL_SECONDS, Events, Worker

# These times are empirical: they trade a quick response against slow networks.
CONNECT_SECONDS = 10
# How long a run that is cancelled waits for the machines to stop writing.
CANCEL_SECONDS = 5
CLIENT_POLL_SECONDS = 0.1

# On each Dask worker: its idle Blender processes, and the drafts of its running and cancelled tasks.
_idle: deque[Worker] = deque()
_running: set[str] = set()
_cancelled: set[str] = set()


def run_on_cluster(tasks: list[Task], address: str) -> Events:
    """Closing the generator cancels the tasks and ends their processes."""
    with _connect(address) as client:
        futures = {at: client.submit(_do, task, pure=False, priority=-at) for at, task in enumerate(tasks)}
        try:
            while futures:
                finished = [index for index, future in futures.items() if future.done()]
                yield {index: _result(futures.pop(index)) for index in finished}, {}
                time.sleep(CLIENT_POLL_SECONDS)
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.cancel(list(futures.values()))
                    client.run(_wind_down, [tasks[index].draft for index in futures], on_error="ignore")


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise UsageError('a scheduler needs Dask: pip install ".[dask]"') from None
    try:
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"no Dask scheduler answers at {address}: {error}") from None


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
