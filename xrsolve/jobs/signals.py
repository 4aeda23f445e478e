"""The signals that ask for a stop, as an exception, held back while a file is being written."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from xrsolve.errors import Stopped

WARNINGS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP, signal.SIGXCPU)  # what schedulers send before a limit


@dataclass
class _State:
    received: int = 0
    holds: int = 0


_state = _State()


def _handle(number: int, frame: object) -> None:
    _state.received = _state.received or number
    stop_if_asked()


def stop_if_asked() -> None:
    """Also called between steps, since an exception raised inside a library's callback can be swallowed there."""
    if _state.received and not _state.holds:
        raise Stopped(_state.received)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    heeded = [number for number in WARNINGS if signal.getsignal(number) != signal.SIG_IGN]  # as under nohup
    previous = {number: signal.signal(number, _handle) for number in (signal.SIGINT, signal.SIGTERM, *heeded)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        _state.received = 0


@contextmanager
def uninterrupted() -> Iterator[None]:
    _state.holds += 1
    try:
        yield
    finally:
        _state.holds -= 1
    stop_if_asked()
