"""Numba's compiler on a cluster: a cache that many nodes may fill at once, and the time that compiling takes."""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from numba.core import config, event

from xrsolve.errors import InputError

_CACHE_METHODS = ("save", "_data_name", "_save_data", "_save_index", "_load_index")  # private to Numba


def check_compiler() -> None:
    if config.DISABLE_JIT:
        raise InputError("NUMBA_DISABLE_JIT is set, but xrsolve's kernels run only when compiled; unset it")


def share_safely(dispatcher: Any) -> Any:
    """Let many processes fill the kernel's cache at once. If Numba's private parts have changed, its own way stays.

    Numba numbers a kernel's files in the order of writing, so two processes can give one name to the code for
    different processors or argument types. Here the name follows from those.
    """
    files: Any = getattr(getattr(dispatcher, "_cache", None), "_cache_file", None)
    if not all(hasattr(files, name) for name in _CACHE_METHODS):
        return dispatcher
    numbered_save = files.save

    def save(key: Any, data: Any) -> None:
        try:
            name = files._data_name(int(hashlib.sha256(repr(key).encode()).hexdigest()[:14], 16))
            files._save_data(name, data)
            files._save_index(files._load_index() | {key: name})
        except (AttributeError, TypeError):
            numbered_save(key, data)

    files.save = save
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
