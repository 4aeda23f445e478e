"""Executors, which run independent tasks in this process or on Dask workers.

A task is one point of a scan, or one piece of a calculation, such as a pair of fragments in a many-body expansion. Dask
is imported only when it is used, since it is an optional dependency.
"""

from __future__ import annotations

import atexit
import logging
import os
import pickle
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar

from xrsolve.calculation.workspace import Workspace
from xrsolve.errors import InputError, XRError
from xrsolve.jobs.installation import check_scheduler, check_workers, installation_error, sealed
from xrsolve.jobs.resources import THREAD_VARIABLES, Resources, default_memory, default_threads
from xrsolve.numerics.parallel import threaded

Key = TypeVar("Key")
Task = TypeVar("Task")
Value = TypeVar("Value")

Work = Callable[[Workspace, Task], Value]  # computes one task, in the workspace of the process that it runs in

CONNECT_SECONDS = 15  # for a scheduler to answer; a busy one needs some, but a wrong address costs all of them
POLL_SECONDS = 1.0  # the longest that a worker which has just joined waits for tasks; each poll is a remote call
TASKS_PER_THREAD = 2  # sent out at a time: one runs and one is ready. More would only hold their inputs in memory
# Dask's defaults hand all freed memory back at once and keep interrupting a task, which slows small pieces.
LOCAL_SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
SHARE_BEFORE_PAUSE = 0.8  # of a worker's memory limit; beyond that Dask pauses the worker, and soon kills it


class Executor(Protocol):
    """Something that runs independent tasks."""

    def map(self, work: Work[Task, Value], tasks: Iterable[tuple[Key, Task]]) -> Iterator[tuple[Key, Value | XRError]]:
        """Run `work` on each task, and yield its key with its value or its error, in the order of finishing."""


def attempt(work: Callable[[], Value]) -> Value | XRError:
    """Call `work`, and return its value or else its exception as an XRError, so that one task cannot end the job."""
    try:
        return work()
    except XRError as error:
        return error
    except Exception as error:
        failure = XRError(f"{type(error).__name__}: {error}")
        failure.__cause__ = error
        return failure


@dataclass(frozen=True)
class SerialExecutor:
    """An executor that runs the tasks one after another in this process."""

    workspace: Workspace

    def map(self, work: Work[Task, Value], tasks: Iterable[tuple[Key, Task]]) -> Iterator[tuple[Key, Value | XRError]]:
        for key, task in tasks:
            yield key, attempt(partial(work, self.workspace, task))


_per_thread = threading.local()


@dataclass(frozen=True)
class _OnWorker(Generic[Task, Value]):
    """A task as it is sent to a Dask worker, which calls it.

    Each thread of a worker keeps its workspace, with the running Psi4 and the fragments that it has solved, for as long
    as its tasks come from the same `job`. `threads` and `memory` (bytes) are None where the worker is to choose them.
    """

    work: Work[Task, Value]
    task: Task
    job: str
    integrals: str
    threads: int | None
    memory: int | None

    def __call__(self) -> Value | XRError:
        return attempt(self._run)

    def _run(self) -> Value:
        resources = self._resources()
        if getattr(_per_thread, "job", None) != self.job:
            if hasattr(_per_thread, "workspace"):
                _per_thread.workspace.backend.close()
            _per_thread.workspace = Workspace(self.integrals, resources.memory, resources.threads)
            _per_thread.job = self.job
            atexit.register(_per_thread.workspace.backend.close)
        workspace = _per_thread.workspace
        workspace.memory = resources.memory  # a task's share changes as workers join and leave
        workspace.threads = resources.threads
        with threaded(resources.threads):
            return self.work(workspace, self.task)

    def _resources(self) -> Resources:
        """The threads and memory that the user asked for, and otherwise this task's share of the worker's."""
        if self.threads and self.memory:
            return Resources(self.threads, self.memory)
        share = _worker_resources()
        return Resources(self.threads or share.threads, self.memory or share.memory)


def _worker_resources() -> Resources:
    """The cores and memory for one task on this worker, shared with its other tasks and the host's other workers."""
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    worker = get_worker()
    host = get_address_host(worker.address)
    worker_tasks = worker.state.nthreads
    host_tasks = sum(count for address, count in get_client().nthreads().items() if get_address_host(address) == host)
    # Dask's nanny sets OMP_NUM_THREADS=1 for every worker, which then says nothing of its cores.
    set_by_nanny = bool(worker.nanny) and os.environ.get("OMP_NUM_THREADS") == "1"
    share_of_worker = default_threads(ignore_omp=set_by_nanny) // worker_tasks
    share_of_host = (os.cpu_count() or 1) // max(host_tasks, 1)
    threads = max(1, min(share_of_worker, share_of_host))
    dask_limit = worker.memory_manager.memory_limit or float("inf")
    memory = min(default_memory(), SHARE_BEFORE_PAUSE * dask_limit)
    return Resources(threads, int(memory) // worker_tasks)


class DaskExecutor:
    """An executor that sends the tasks to the workers of a Dask client.

    `integrals` names the program that computes them. `threads` and `memory` (bytes) are for each task; None leaves them
    to the worker's environment.
    """

    def __init__(self, client: Any, integrals: str, threads: int | None, memory: int | None) -> None:
        self._client = client
        self._on_worker = partial(_OnWorker, job=uuid.uuid4().hex, integrals=integrals, threads=threads, memory=memory)

    def map(self, work: Work[Task, Value], tasks: Iterable[tuple[Key, Task]]) -> Iterator[tuple[Key, Value | XRError]]:
        waiting = iter(tasks)
        some_done = threading.Event()
        keys: dict[Any, Key] = {}  # of the tasks that are out, by their futures
        try:
            while True:
                # Only a few tasks a worker are out at a time, so memory does not grow with the length of a scan.
                worker_threads = sum(self._client.nthreads().values())
                room = TASKS_PER_THREAD * max(1, worker_threads) - len(keys)
                for key, task in islice(waiting, max(0, room)):
                    future = self._submit(work, task)
                    keys[future] = key
                    # Dask's `wait` would leave a coroutine behind for every pending future each time that it timed out.
                    future.add_done_callback(lambda _: some_done.set())
                if not keys:
                    return
                some_done.wait(POLL_SECONDS)
                some_done.clear()
                for future in [future for future in keys if future.done()]:
                    yield keys.pop(future), self._value_of(future)
        except (OSError, CancelledError) as error:
            raise XRError(f"lost the Dask scheduler ({error}); finished work is saved, so --resume continues") from None

    def _submit(self, work: Work[Task, Value], task: Task) -> Any:
        """Send one task to the cluster, and return its future."""
        from distributed.protocol.pickle import dumps

        call = sealed(dumps(self._on_worker(work, task)))
        return self._client.submit(pickle.loads, call, key=f"xrsolve-{uuid.uuid4().hex}")

    def _value_of(self, future: Any) -> Any:
        """The value of a finished task. A task returns its own failures, so one that raised could not be started."""
        from distributed import KilledWorker

        try:
            return future.result()
        except KilledWorker:
            return XRError("every worker that took this task died, perhaps for lack of memory")
        except (OSError, CancelledError):
            raise
        except Exception as error:
            check_workers(self._client)  # names the worker, which may have joined just now
            raise installation_error(f"a Dask worker cannot load xrsolve or what it needs ({error})") from None


@contextmanager
def _environment_kept() -> Iterator[None]:
    """Restore the environment on leaving. Dask sets its workers' thread counts and hash seed in this process's."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _local_cluster(jobs: int, threads: int | None) -> Iterator[Any]:
    """A Dask cluster of `jobs` worker processes on this machine, each of which runs one task on `threads` cores."""
    import dask.config
    import distributed

    with (
        _environment_kept(),
        dask.config.set(LOCAL_SETTINGS),
        tempfile.TemporaryDirectory(prefix="xrsolve-dask-", ignore_cleanup_errors=True) as scratch,
        distributed.LocalCluster(
            n_workers=jobs,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,  # none, since each task keeps to its share of --memory
            silence_logs=logging.CRITICAL,
            local_directory=scratch,
            env=dict.fromkeys(THREAD_VARIABLES, str(threads)) | {"TMPDIR": scratch},
            preload=["xrsolve.jobs.worker_setup"],
        ) as cluster,
    ):
        yield cluster


@contextmanager
def dask_executor(
    jobs: int, scheduler: str | None, integrals: str, threads: int | None, memory: int | None
) -> Iterator[Executor]:
    """An executor on the cluster at `scheduler`, or else on `jobs` new workers that listen on loopback only."""
    try:
        import distributed
    except ImportError:
        raise InputError("--jobs and --scheduler need Dask: install xrsolve with its `cluster` extra") from None
    with ExitStack() as stack:
        address = stack.enter_context(_local_cluster(jobs, threads)) if scheduler is None else scheduler
        try:
            client = stack.enter_context(distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
            if scheduler is not None:
                check_scheduler(client)
                check_workers(client)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        yield DaskExecutor(client, integrals, threads, memory)
