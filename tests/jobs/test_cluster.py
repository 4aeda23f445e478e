"""Dask, with every process on loopback."""

import asyncio
import json
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import pytest
from commands import energies, json_of, patched, start, wait_for, xrsolve_command
from systems import deck_of

import xrsolve
from xrsolve.calculation.workspace import Workspace
from xrsolve.jobs import executor, installation, job, runner

distributed = pytest.importorskip("distributed")

VALUES = [2.5, 3.0, 3.5, 4.0]


@pytest.mark.slow
def test_serial_two_jobs_and_merged_indices_agree_and_workers_leave_the_environment_as_it_was(folder, monkeypatch):
    serial = [point.energy for point in xrsolve.scan(folder / "deck.yaml", "R", VALUES)]
    with monkeypatch.context() as patch:
        patch.delenv("OMP_NUM_THREADS")
        environment = dict(os.environ)
        parallel = xrsolve.scan(folder / "deck.yaml", "R", VALUES, folder / "parallel.h5", jobs=2)
        assert dict(os.environ) == environment
    assert all(point.converged for point in parallel)
    json_of(folder, "scan", "deck.yaml", "R=2.5:4:0.5", "--index", "3")
    for index in range(3):
        xrsolve.scan(folder / "deck.yaml", "R", VALUES, folder / f"deck.{index}.h5", index=index)
    merged = json_of(folder, "show", *(f"deck.{index}.h5" for index in (2, 0, 3, 1, 0)))
    assert [point.energy for point in parallel] == pytest.approx(serial, abs=1e-7, rel=0)
    assert energies(merged) == pytest.approx(serial, abs=1e-7, rel=0)


@pytest.mark.parametrize("method", ["increments", "xr2-ccsd"])
@pytest.mark.slow
def test_pieces_on_two_jobs(folder, method):
    override = f"many_body.method={method}"
    eager = patched("from xrsolve.jobs import runner; runner.WORTH_WORKERS = 0")
    result = json_of(folder, "run", "cluster.yaml", "--jobs", "2", "--set", override, prefix=eager)
    assert result["energy"] == pytest.approx(
        xrsolve.run(folder / "cluster.yaml", overrides=[override]).energy, abs=1e-9, rel=0
    )


@pytest.mark.parametrize(
    ("positions", "worth", "started"), [((0, 3, 6, 9), 0, 0), ((0, 3, 6.1, 9.3), 0, 1), ((0, 3, 6.1, 9.3), 5e5, 0)]
)
def test_workers_start_only_for_several_pieces_of_some_size(monkeypatch, positions, worth, started):
    calls = []
    monkeypatch.setattr(runner, "WORTH_WORKERS", worth)
    here = executor.SerialExecutor(Workspace("pyscf", 2**30))
    monkeypatch.setattr(job, "dask_executor", lambda *_: calls.append(1) or nullcontext(here))
    deck = deck_of("sto-3g", *(f"He 0 0 {z}" for z in positions), many_body={"bodies": 2, "cutoff": 4})
    assert xrsolve.run(deck, jobs=2).converged
    assert len(calls) == started


@pytest.fixture
def launch(tmp_path_factory):
    """A function that starts the scheduler, or a worker for it, and returns its address and the process.

    `package` has the files of another xrsolve, which the process finds in place of this one.
    """
    folder = tmp_path_factory.mktemp("cluster")
    processes = []
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    roles = {"scheduler": ["--port", "0"], "worker": ["--nthreads", "1", "--no-nanny", "--local-directory", "."]}

    def launched(role, package=None):
        place = tmp_path_factory.mktemp(role)
        file = folder / "address.json"
        for name, text in (package or {}).items():  # `python -m` looks in the working directory first
            (place / "xrsolve" / name).parent.mkdir(parents=True, exist_ok=True)
            (place / "xrsolve" / name).write_text(text)
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *common, "--scheduler-file", file]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        processes.append(subprocess.Popen([*command, *roles[role]], cwd=place, **quiet))
        wait_for(lambda: file.exists() and file.read_text().endswith("}"))
        return json.loads(file.read_text())["address"], processes[-1]

    yield launched
    for process in processes:
        process.kill()
        process.wait()


def wait_for_workers(address, count):
    with distributed.Client(address) as client:
        client.wait_for_workers(count, timeout=120)


@pytest.fixture
def cluster(launch):
    """A scheduler's address, and its two worker processes."""
    address, _ = launch("scheduler")
    workers = [launch("worker")[1] for _ in range(2)]
    wait_for_workers(address, 2)
    return address, workers


NO_XRSOLVE = {"__init__.py": "raise ModuleNotFoundError(\"No module named 'xrsolve'\")"}
FIRST_RELEASE = {"__init__.py": "", "jobs/__init__.py": ""}  # which cannot tell its version
OTHER_SOURCE = FIRST_RELEASE | {
    "errors.py": "InputError = Exception",
    "version.py": f"__version__ = '{xrsolve.__version__}'",
    "jobs/installation.py": Path(installation.__file__).read_text(),
}


def test_a_scheduler_without_xrsolve_is_a_clear_error(folder, launch):
    address, _ = launch("scheduler", NO_XRSOLVE)
    with pytest.raises(xrsolve.InputError, match=f"scheduler at {address} does not have xrsolve"):
        xrsolve.scan(folder / "deck.yaml", "R", VALUES, scheduler=address)


@pytest.mark.slow
def test_a_worker_of_an_older_release_is_refused_before_any_work(folder, launch):
    address, _ = launch("scheduler")
    launch("worker", FIRST_RELEASE)
    wait_for_workers(address, 1)
    printed = xrsolve_command(folder, "run", "cluster.yaml", "--scheduler", address, status=2).stderr
    assert "has another version of xrsolve" in " ".join(printed.split())


@pytest.mark.parametrize(
    ("package", "phrase"), [(NO_XRSOLVE, "does not have xrsolve"), (OTHER_SOURCE, "has another version of xrsolve, 0")]
)
@pytest.mark.slow
def test_a_late_worker_without_this_xrsolve_is_a_clear_error(launch, package, phrase):
    address, _ = launch("scheduler")
    with executor.dask_executor(1, address, "pyscf", 1, 2**30) as workers:
        launch("worker", package)
        with pytest.raises(xrsolve.InputError, match=f"worker at tcp://127.0.0.1:[0-9]+ {phrase}"):
            list(workers.map(lambda *_: None, [(0, None)]))


@pytest.mark.slow
def test_a_lost_scheduler_ends_the_wait(launch, monkeypatch):
    monkeypatch.setattr(executor, "CONNECT_SECONDS", 2)
    address, scheduler = launch("scheduler")
    with executor.dask_executor(1, address, "pyscf", 1, 2**30) as workers:
        threading.Timer(0.3, scheduler.kill).start()
        with pytest.raises(xrsolve.XRError, match="lost the Dask scheduler"):
            list(workers.map(lambda *_: None, [(0, None)]))


@pytest.mark.slow
def test_waiting_leaves_no_coroutines_behind(empty_cluster, monkeypatch):
    """With no worker, two futures stay pending through a hundred looks."""
    monkeypatch.setattr(executor, "POLL_SECONDS", 0.001)
    with distributed.Client(empty_cluster.scheduler_address, set_as_default=False) as client:
        counts = []
        nthreads = client.nthreads

        async def coroutines():
            return len(asyncio.all_tasks())

        def counted_look():
            counts.append(client.sync(coroutines))
            if len(counts) == 100:
                raise InterruptedError
            return nthreads()

        monkeypatch.setattr(client, "nthreads", counted_look)
        with pytest.raises(xrsolve.XRError):
            list(executor.DaskExecutor(client, "pyscf", 1, 2**30).map(lambda *_: None, [(0, None), (1, None)]))
    assert counts[-1] < counts[5] + 10


@pytest.mark.slow
def test_a_scan_survives_a_killed_worker(folder, cluster):
    address, workers = cluster
    running = start(folder, "scan", "deck.yaml", "R=2.5:3.25:0.05", "--scheduler", address, "--threads", "1", "--json")
    try:
        wait_for(lambda: len(list(folder.glob("deck.h5.parts/*.h5"))) >= 4)
        workers[0].kill()
        assert running.poll() is None
        output, errors = running.communicate(timeout=200)
    finally:
        running.kill()
    assert running.returncode == 0, errors
    points = json.loads(output)
    serial = xrsolve.scan(folder / "deck.yaml", "R", [point["variables"]["R"] for point in points])
    assert len(points) == 16
    assert energies(points) == pytest.approx([point.energy for point in serial], abs=1e-7, rel=0)


def test_an_absent_scheduler_is_a_clear_error(folder, monkeypatch):
    monkeypatch.setattr(executor, "CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:  # bound by this test and not listening
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(xrsolve.InputError, match="cannot reach the Dask scheduler"):
            xrsolve.scan(folder / "deck.yaml", "R", VALUES, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


@pytest.fixture
def empty_cluster(tmp_path, monkeypatch):
    """A local cluster that has no workers until it is scaled."""
    monkeypatch.delenv("OMP_NUM_THREADS")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "processes": True}
    cluster = partial(distributed.LocalCluster, 0, threads_per_worker=1, memory_limit="3GB", **local)
    with executor._environment_kept(), cluster() as running:
        yield running


@pytest.mark.slow
def test_a_worker_s_own_cores_and_memory_count(empty_cluster):
    empty_cluster.scale(1)
    with executor.dask_executor(1, empty_cluster.scheduler_address, "pyscf", None, None) as workers:
        allotted = dict(workers.map(lambda workspace, _: (workspace.threads, workspace.memory), [(0, None)]))
    assert allotted[0] == (len(os.sched_getaffinity(0)), 0.8 * 3e9)


@pytest.mark.slow
def test_workers_that_join_late_get_work(empty_cluster, tmp_path):
    def meet(_, name):
        """No task ends until three are running."""
        (tmp_path / f"{name}.here").touch()
        deadline = time.monotonic() + 60
        while len(list(tmp_path.glob("*.here"))) < 3 and time.monotonic() < deadline:
            time.sleep(0.05)
        return os.getpid() if time.monotonic() < deadline else None

    with executor.dask_executor(1, empty_cluster.scheduler_address, "pyscf", 1, 2**30) as workers:
        threading.Timer(0.5, empty_cluster.scale, [3]).start()
        processes = {process for _, process in workers.map(meet, [(k, k) for k in range(6)])}
    assert len(processes) == 3
    assert None not in processes
