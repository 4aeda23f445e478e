"""Numba's compiler on a cluster: a cache that many nodes may fill at once, and the time that compiling takes."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from numba.core import caching, event


class _NamedByKey(caching.IndexDataCacheFile):
    """Numba numbers a kernel's files in the order of writing, so two processes can give one name to the code for
    different processors or argument types. Here the name follows from those."""

    def save(self, key: Any, data: Any) -> None:
        name = self._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:14], 16))
        self._save_data(name, data)
        self._save_index(self._load_index() | {key: name})


def share_safely(dispatcher: Any) -> Any:
    dispatcher._cache._cache_file.__class__ = _NamedByKey
    return dispatcher


class _Compiler(event.Listener):
    """`seconds` that this process has spent compiling. Numba does that on one thread at a time."""

    def __init__(self) -> None:
        self.seconds, self._begun = 0.0, list[float]()
        self._announcers: list[Callable[[], None]] = []

    def on_start(self, _: Any) -> None:
        self._begun.append(perf_counter())
        while self._announcers:
            self._announcers.pop()()

    def on_end(self, _: Any) -> None:
        begun = self._begun.pop()
        self.seconds += 0.0 if self._begun else perf_counter() - begun

    @contextmanager
    def announced(self, announce: Callable[[], None]) -> Iterator[None]:
        """Call `announce` once, if anything has to be compiled."""
        self._announcers.append(announce)
        try:
            yield
        finally:
            self._announcers.clear()


compiler = _Compiler()
event.register("numba:compile", compiler)
