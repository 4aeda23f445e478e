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
    """Refuse to run if Numba's compiler is switched off, since the kernels call BLAS only in compiled code."""
    if config.DISABLE_JIT:
        raise InputError("NUMBA_DISABLE_JIT is set, but xrsolve's kernels run only when compiled; unset it")


def share_safely(dispatcher: Any) -> Any:
    """Make a kernel's cache safe for many processes to fill at once, and return the kernel (Numba's `dispatcher`).

    Numba numbers a kernel's files in the order of writing, so two processes can give one name to the code for
    different processors or argument types. Here the name is a hash of those. This needs private parts of Numba; if a
    release has changed them, Numba's numbering stays.
    """
    files: Any = getattr(getattr(dispatcher, "_cache", None), "_cache_file", None)
    if not all(hasattr(files, name) for name in _CACHE_METHODS):
        return dispatcher
    numbered_save = files.save

    def save(key: Any, data: Any) -> None:
        try:
            digest = hashlib.sha256(repr(key).encode()).hexdigest()
            name = files._data_name(int(digest[:14], 16))
            files._save_data(name, data)
            files._save_index(files._load_index() | {key: name})
        except (AttributeError, TypeError):
            numbered_save(key, data)

    files.save = save
    return dispatcher


class _Compiler(event.Listener):
    """A listener that adds up the `seconds` this process spends compiling, which Numba does one thread at a time."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._begun: list[float] = []  # a stack of start times, since compiling a kernel compiles its helpers
        self._announcers: list[Callable[[], None]] = []

    def on_start(self, _: Any) -> None:
        self._begun.append(perf_counter())
        while self._announcers:
            self._announcers.pop()()

    def on_end(self, _: Any) -> None:
        begun = self._begun.pop()
        if not self._begun:
            self.seconds += perf_counter() - begun

    @contextmanager
    def announced(self, announce: Callable[[], None]) -> Iterator[None]:
        """Call `announce` once, as soon as anything has to be compiled inside the `with` block."""
        self._announcers.append(announce)
        try:
            yield
        finally:
            self._announcers.clear()


compiler = _Compiler()
event.register("numba:compile", compiler)
