"""Workers that are killed, hang or run elsewhere."""

import json
import os
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import bpy
import psutil
import pytest
from batch_takes import busy_worker, files_in, keys_in, lists_processes, wait_for, workers_of, write_bvh

from keyspline import batch

NAMES = ["long.blend", "short.blend", "sub/other.blend"]
posix_only = pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
# In one test process, so that the library is made once.
pytestmark = pytest.mark.xdist_group("library")


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    """A folder with takes in `in`, and their outputs from an undisturbed run in `clean`."""
    folder = tmp_path_factory.mktemp("library")
    for seed, (name, frames) in enumerate(zip(NAMES, (3000, 50, 60), strict=True)):
        write_bvh((folder / "in" / name).with_suffix(".bvh"), frames=frames, seed=seed)
    workers = set()

    def watch(*_):
        workers.update(child.pid for child in workers_of(os.getpid(), recursive=False))

    assert batch.run(folder / "in", folder / "clean", options=batch.Options(timeout=120), progress=watch).ok
    assert len(workers) == 1 or not (workers or lists_processes()), "one process does all the files"
    return folder


@pytest.fixture
def start(tmp_path, environment):
    """Start a Python module. It is ended with the test, and so is all that it started."""

    def stop(process):
        if process.poll() is None:
            for each in [*psutil.Process(process.pid).children(recursive=True), process]:
                each.kill()
        process.wait(30)

    with ExitStack() as stack:

        def start(*arguments, **options):
            command = [sys.executable, "-m", *map(str, arguments)]
            process = subprocess.Popen(command, cwd=tmp_path, env=environment, text=True, **options)
            stack.callback(stop, process)
            return process

        yield start


def assert_same_as_clean(library, folder):
    assert files_in(folder) == NAMES
    for name in NAMES:
        keys = keys_in(folder / name)
        assert 0 < sum(len(curve[3]) for curve in keys[0]) < 12 * bpy.context.scene.frame_end / 2
        assert keys == keys_in(library / "clean" / name)


def test_a_killed_worker_fails_alone_and_resume_gives_the_clean_outputs(library, start, cli, tmp_path):
    if not lists_processes():
        pytest.skip("the system does not show the command lines of other processes")
    run = start("keyspline", "simplify", library / "in", "-o", "out", stderr=subprocess.PIPE)
    wait_for(lambda: busy_worker(run.pid)).kill()
    assert "long.bvh: Blender" in run.communicate(timeout=120)[1]
    assert run.returncode == 1
    assert files_in(tmp_path / "out") == NAMES[1:]
    status, out, _ = cli("simplify", library / "in", "-o", "out", "--resume")
    assert status == 0
    assert "1 done, 2 skipped" in out
    assert_same_as_clean(library, tmp_path / "out")


def test_two_jobs_give_the_same_keys(library, cli, tmp_path):
    assert cli("simplify", library / "in", "-o", "out", "--jobs", 2)[0] == 0
    assert_same_as_clean(library, tmp_path / "out")


@posix_only
def test_a_hanging_worker_is_ended_and_the_rest_go_on(library, tmp_path):
    frozen = []

    def freeze(*_):
        if not frozen and (worker := busy_worker(os.getpid())):
            worker.suspend()
            frozen.append(worker)

    report = batch.run(library / "in", tmp_path, options=batch.Options(timeout=10), progress=freeze)
    assert [each.status for each in report.files] == ["failed", "done", "done"]
    assert "within 10 s" in report.files[0].message
    assert not frozen[0].is_running()
    assert files_in(tmp_path) == NAMES[1:]


@posix_only
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_leaves_no_partial_file_and_no_process(library, start, tmp_path, number):
    arguments = ["simplify", library / "in", "-o", "out", "--format", "glb", "--report", "r.json"]
    run = start("keyspline", *arguments, stderr=subprocess.PIPE, start_new_session=True)
    wait_for(lambda: busy_worker(run.pid))
    workers = psutil.Process(run.pid).children(recursive=True)
    scratch = Path(workers[0].cmdline()[-1])
    os.killpg(run.pid, number)
    assert "Traceback" not in run.communicate(timeout=60)[1]
    assert run.returncode == 130
    assert not any(worker.is_running() for worker in workers)
    assert not scratch.exists()
    assert os.listdir(tmp_path) == ["r.json"]
    assert json.loads((tmp_path / "r.json").read_text())["totals"]["cancelled"] == 3


@posix_only
def test_a_dask_cluster_gives_the_same_keys_and_can_be_interrupted(library, start, cli, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    start("distributed.cli.dask_scheduler", *local, "--port", 0, "--scheduler-file", "scheduler.json")
    with distributed.Client(scheduler_file=str(tmp_path / "scheduler.json"), timeout=60) as client:
        address = client.scheduler.address
        nodes = [
            start("distributed.cli.dask_worker", address, *local, "--nthreads", 1, "--no-nanny") for _ in "ab"
        ]
        client.wait_for_workers(2, timeout=60)

        def blenders():
            return [child for node in nodes for child in psutil.Process(node.pid).children()]

        assert cli("simplify", library / "in", "-o", "out", "--scheduler", address)[0] == 0
        assert_same_as_clean(library, tmp_path / "out")
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
        assert not blenders()

    run = start(
        "keyspline", "simplify", library / "in/long.bvh", "-o", "cut/long.glb", "--scheduler", address
    )
    wait_for(lambda: list(tmp_path.glob("cut/.long*partial*")))
    run.send_signal(signal.SIGINT)
    assert run.wait(60) == 130
    assert not blenders()
    assert not (tmp_path / "cut").exists()
