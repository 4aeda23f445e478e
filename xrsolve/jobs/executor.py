"""Where independent tasks run: in this process, or on Dask workers. Scans and many-body pieces both come here."""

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

Work = Callable[[Workspace, Task], Value]

CONNECT_SECONDS = 15
LOOK_SECONDS = 1.0  # between two looks for workers that have joined
# Dask's defaults hand all freed memory back at once and keep interrupting a task, which slows small pieces.
LOCAL_SETTINGS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
BEFORE_PAUSE = 0.8  # of its memory limit; beyond that Dask pauses a worker, and soon kills it


class Executor(Protocol):
    def map(self, work: Work[Task, Value], tasks: Iterable[tuple[Key, Task]]) -> Iterator[tuple[Key, Value | XRError]]:
        """Each key with its task's value or failure, in the order in which they finish."""


def attempt(work: Callable[[], Value]) -> Value | XRError:
    """Whatever goes wrong ends this task, not the job."""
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
    workspace: Workspace

    def map(self, work: Work[Task, Value], tasks: Iterable[tuple[Key, Task]]) -> Iterator[tuple[Key, Value | XRError]]:
        for key, task in tasks:
            yield key, attempt(partial(work, self.workspace, task))


_per_thread = threading.local()


@dataclass(frozen=True)
class _OnWorker(Generic[Task, Value]):
    """Runs a task on a worker, whose threads each keep a workspace for as long as the same job sends them work."""

    work: Work[Task, Value]
    task: Task
    job: str
    integrals: str
    threads: int | None
    memory: int | None

    def __call__(self) -> Value | XRError:
        return attempt(self._run)

    def _run(self) -> Value:
        allotted = Resources(self.threads, self.memory) if self.threads and self.memory else _worker_resources()
        resources = Resources(self.threads or allotted.threads, self.memory or allotted.memory)
        if getattr(_per_thread, "job", None) != self.job:
            if hasattr(_per_thread, "workspace"):
                _per_thread.workspace.backend.close()
            _per_thread.workspace = Workspace(self.integrals, resources.memory, resources.threads)
            _per_thread.job = self.job
            atexit.register(_per_thread.workspace.backend.close)
        _per_thread.workspace.memory, _per_thread.workspace.threads = resources.memory, resources.threads
        with threaded(resources.threads):
            return self.work(_per_thread.workspace, self.task)


def _worker_resources() -> Resources:
    """One task's share of what its worker has, and of the machine, which other workers may be on too."""
    from distributed import get_client, get_worker
    from distributed.comm import get_address_host

    worker = get_worker()
    host, slots = get_address_host(worker.address), worker.state.nthreads
    on_host = sum(count for address, count in get_client().nthreads().items() if get_address_host(address) == host)
    # Dask's nanny sets OMP_NUM_THREADS=1 for every worker, which then says nothing of its cores.
    cores = default_threads(ignore_omp=bool(worker.nanny) and os.environ.get("OMP_NUM_THREADS") == "1")
    memory = min(default_memory(), BEFORE_PAUSE * (worker.memory_manager.memory_limit or float("inf")))
    return Resources(max(1, min(cores // slots, (os.cpu_count() or 1) // max(on_host, 1))), int(memory) // slots)


class DaskExecutor:
    """`threads` and `memory` are each task's; None leaves them to the worker's environment."""

    def __init__(self, client: Any, integrals: str, threads: int | None, memory: int | None) -> None:
        self._client, self._setting = client, (uuid.uuid4().hex, integrals, threads, memory)

    def map(self, work: Work[Task, Value], tasks: Iterable[tuple[Key, Task]]) -> Iterator[tuple[Key, Value | XRError]]:
        waiting, some_done = iter(tasks), threading.Event()
        keys: dict[Any, Key] = {}
        try:
            while True:
                # Only a few tasks a worker are out at a time, so memory does not grow with the length of a scan.
                room = 2 * max(1, sum(self._client.nthreads().values())) - len(keys)
                for key, task in islice(waiting, max(0, room)):
                    keys[future := self._submit(work, task)] = key
                    # Dask's `wait` would leave a coroutine behind for every pending future each time that it timed out.
                    future.add_done_callback(lambda _: some_done.set())
                if not keys:
                    return
                some_done.wait(LOOK_SECONDS)
                some_done.clear()
                for future in [future for future in keys if future.done()]:
                    yield keys.pop(future), self._value_of(future)
        except (OSError, CancelledError) as error:
            raise XRError(f"lost the Dask scheduler ({error}); finished work is saved, so --resume continues") from None

    def _submit(self, work: Work[Task, Value], task: Task) -> Any:
        """Send one task to the cluster, and return its future."""
        from distributed.protocol.pickle import dumps

        call = sealed(dumps(_OnWorker(work, task, *self._setting)))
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
    """Dask starts its workers by setting their thread counts and hash seed in the environment of this process."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def dask_executor(
    jobs: int, scheduler: str | None, integrals: str, threads: int | None, memory: int | None
) -> Iterator[Executor]:
    """Join the cluster at `scheduler`, or else start `jobs` workers that listen on loopback only."""
    try:
        import dask.config
        import distributed
    except ImportError:
        raise InputError("--jobs and --scheduler need Dask: install xrsolve with its `cluster` extra") from None
    with ExitStack() as stack:
        address: Any = scheduler
        if scheduler is None:
            stack.enter_context(_environment_kept())
            stack.enter_context(dask.config.set(LOCAL_SETTINGS))
            scratch = stack.enter_context(
                tempfile.TemporaryDirectory(prefix="xrsolve-dask-", ignore_cleanup_errors=True)
            )
            limits = dict.fromkeys(THREAD_VARIABLES, str(threads)) | {"TMPDIR": scratch}
            cluster = distributed.LocalCluster(
                n_workers=jobs, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False}, memory_limit=0, silence_logs=logging.CRITICAL,
                local_directory=scratch, env=limits, preload=["xrsolve.jobs.worker_setup"],
            )  # fmt: skip
            address = stack.enter_context(cluster)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False))
            if scheduler is not None:
                check_scheduler(client)
                check_workers(client)
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        yield DaskExecutor(client, integrals, threads, memory)
