"""One pool of threads for kernels and matrix products alike.

Inside `threaded`, BLAS runs on one thread and the pool spreads the work. Two pools taking turns would spin against
each other, which costs small problems more than threading gains them.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401 (loads the BLAS that the kernels call, so that its threads are limited too)
from threadpoolctl import threadpool_limits

from xrsolve.numerics.arrays import Array

Item = TypeVar("Item")
Value = TypeVar("Value")

WORTH_THREADING = 2e7  # floating-point operations; below this, handing work over takes longer than doing it
WORTH_BLAS_THREADS = 2e9  # the same for BLAS's own threads, which spin for a tenth of a second after their work


class _Team(threading.local):
    """The pool that a thread may use, and its size. The pool's threads have none, so nested calls run in place."""

    pool: ThreadPoolExecutor | None = None
    size = 1


_team = _Team()


@contextmanager
def threaded(threads: int) -> Iterator[None]:
    """Let the solvers use so many threads inside the `with` block, and hold BLAS to one."""
    previous = _team.pool, _team.size
    pool = ThreadPoolExecutor(threads)
    _team.pool = pool if threads > 1 else None
    _team.size = threads
    try:
        with threadpool_limits(1):
            yield
    finally:
        _team.pool, _team.size = previous
        pool.shutdown(wait=False, cancel_futures=True)


def thread_count(flops: float) -> int:
    """The number of threads over which to split work of so many floating-point operations."""
    return _team.size if flops >= WORTH_THREADING else 1


def parallel_map(function: Callable[[Item], Value], items: Sequence[Item], flops: float) -> list[Value]:
    """The list of function(item) for all items, on threads if the total work `flops` is worth it.

    The calling thread works too. It is awake and has the data in its cache, so short work need not wait for the pool.
    """
    pool, size = _team.pool, _team.size
    if pool is None or thread_count(flops) == 1 or len(items) < 2:
        return [function(item) for item in items]
    waiting = deque(enumerate(items))
    values: dict[int, Value] = {}

    def work() -> None:
        try:
            while True:
                try:
                    number, item = waiting.popleft()
                except IndexError:
                    return
                values[number] = function(item)
        finally:
            waiting.clear()  # after an error, the other threads begin nothing more

    helpers = [pool.submit(work) for _ in range(min(size, len(items)) - 1)]
    _team.pool, _team.size = None, 1  # the pool is busy, so nested calls run in place
    try:
        work()
    finally:
        _team.pool, _team.size = pool, size
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return [values[number] for number in range(len(items))]


def parallel_stream(function: Callable[[Item], Value], items: Sequence[Item], flops: float) -> Iterator[Value]:
    """The values of `parallel_map` one by one and in order, with about two for each thread in memory at a time."""
    if _team.pool is None or thread_count(flops) == 1 or len(items) < 2:
        yield from map(function, items)
        return
    pending: deque[Future[Value]] = deque()
    for item in items:
        pending.append(_team.pool.submit(function, item))
        if len(pending) > 2 * _team.size:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def parallel_ranges(function: Callable[[int, int], Value], length: int, flops: float) -> list[Value]:
    """The values of function(start, stop) for consecutive ranges, one a thread, that cover range(length)."""
    parts = min(thread_count(flops), length)
    if parts <= 1:
        return [function(0, length)]
    ranges = [(length * part // parts, length * (part + 1) // parts) for part in range(parts)]
    return parallel_map(lambda bounds: function(*bounds), ranges, flops)


def tall_product(tall: Array, small: Array) -> Array:
    """The matrix product tall @ small, threaded over the rows."""
    product = np.empty((len(tall), small.shape[1]))
    flops = 2.0 * tall.size * small.shape[1]
    parallel_ranges(lambda start, stop: np.matmul(tall[start:stop], small, out=product[start:stop]), len(tall), flops)
    return product


@contextmanager
def blas_threaded(flops: float) -> Iterator[None]:
    """Hand the threads to BLAS inside the `with` block, for one factorization of so many `flops`, if it is large."""
    if _team.pool is None or flops < WORTH_BLAS_THREADS:
        yield
        return
    with threadpool_limits(_team.size, user_api="blas"):
        yield
