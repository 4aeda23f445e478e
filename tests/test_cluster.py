"""Dask, with every process on loopback."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
from contextlib import nullcontext
from functools import partial

import pytest
from commands import energies, json_of, patched, start, wait_for
from systems import deck_of

import xrsolve
from xrsolve.calculation.workspace import Workspace
from xrsolve.jobs import executor, job, runner

distributed = pytest.importorskip("distributed")

VALUES = [2.5, 3.0, 3.5, 4.0]


@pytest.mark.slow
def test_serial_two_jobs_and_merged_indices_agree(folder):
    serial = [point.energy for point in xrsolve.scan(folder / "deck.yaml", "R", VALUES)]
    parallel = json_of(folder, "scan", "deck.yaml", "R=2.5:4:0.5", "--jobs", "2")
    json_of(folder, "scan", "deck.yaml", "R=2.5:4:0.5", "--index", "3")
    for index in range(3):
        xrsolve.scan(folder / "deck.yaml", "R", VALUES, folder / f"deck.{index}.h5", index=index)
    merged = json_of(folder, "show", *(f"deck.{index}.h5" for index in (2, 0, 3, 1, 0)))
    assert energies(parallel) == pytest.approx(serial, abs=1e-7, rel=0)
    assert energies(merged) == pytest.approx(serial, abs=1e-7, rel=0)


@pytest.mark.parametrize("method", ["increments", "xr2-ccsd"])
@pytest.mark.slow
def test_pieces_on_two_jobs(folder, method):
    override = f"many_body.method={method}"
    eager = patched("from xrsolve.jobs import runner; runner.WORTH_WORKERS = 0")
    found = json_of(folder, "run", "cluster.yaml", "--jobs", "2", "--set", override, prefix=eager)
    assert found["energy"] == pytest.approx(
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
    deck = deck_of("6-31g", *(f"He 0 0 {z}" for z in positions), many_body={"bodies": 2, "cutoff": 4})
    assert xrsolve.run(deck, jobs=2).converged
    assert len(calls) == started


@pytest.fixture
def cluster(tmp_path_factory):
    """A scheduler's address, and its two worker processes."""
    folder = tmp_path_factory.mktemp("cluster")
    common = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

    def launch(role, *arguments):
        command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *common, *arguments]
        return subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    processes = [launch("scheduler", "--port", "0", "--scheduler-file", "address.json")]
    try:
        wait_for(lambda: (folder / "address.json").exists() and (folder / "address.json").read_text().endswith("}"))
        address = json.loads((folder / "address.json").read_text())["address"]
        processes += [
            launch("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", ".") for _ in range(2)
        ]
        with distributed.Client(address) as client:
            client.wait_for_workers(2, timeout=120)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_a_scan_survives_a_killed_worker(folder, cluster):
    address, workers = cluster
    running = start(folder, "scan", "deck.yaml", "R=2.5:5.45:0.05", "--scheduler", address, "--threads", "1", "--json")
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
    assert len(points) == 60
    assert energies(points) == pytest.approx([point.energy for point in serial], abs=1e-7, rel=0)


def test_an_absent_scheduler_is_a_clear_error(folder, monkeypatch):
    monkeypatch.setattr(executor, "CONNECT_SECONDS", 0.5)
    with socket.socket() as reserved:  # bound by this test and not listening
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(xrsolve.InputError, match="cannot reach the Dask scheduler"):
            xrsolve.scan(folder / "deck.yaml", "R", VALUES, scheduler=f"tcp://127.0.0.1:{reserved.getsockname()[1]}")


@pytest.mark.slow
def test_local_workers_leave_the_environment_as_it_was(folder, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    before = dict(os.environ)
    assert all(point.converged for point in xrsolve.scan(folder / "deck.yaml", "R", VALUES[:2], jobs=2))
    assert dict(os.environ) == before


@pytest.fixture
def empty_cluster(tmp_path, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path, "processes": True}
    cluster = partial(distributed.LocalCluster, 0, threads_per_worker=1, memory_limit="3GB", **local)
    with executor._environment_kept(), cluster() as running:
        yield running


@pytest.mark.slow
def test_a_worker_s_own_cores_and_memory_count(empty_cluster):
    empty_cluster.scale(1)
    with executor.dask_executor(1, empty_cluster.scheduler_address, "pyscf", None, None) as workers:
        found = dict(workers.map(lambda workspace, _: (workspace.threads, workspace.memory), [(0, None)]))
    assert found[0] == (len(os.sched_getaffinity(0)), 0.8 * 3e9)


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
