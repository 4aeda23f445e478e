"""Stopping a job cleanly on a signal.

A signal becomes the exception `Stopped`, on which the job saves its work and exits. While a file is being written, the
exception is held back.
"""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from xrsolve.errors import Stopped

# Batch systems send one of these shortly before a job reaches its time limit.
WARNING_SIGNALS = (signal.SIGUSR1, signal.SIGUSR2, signal.SIGHUP, signal.SIGXCPU)


@dataclass
class _State:
    """Whether this process has been asked to stop, and whether it may."""

    received: int = 0  # the number of the first signal, or 0
    holds: int = 0  # how many `uninterrupted` blocks are open


_state = _State()


def _handle(number: int, frame: object) -> None:
    _state.received = _state.received or number
    stop_if_asked()


def stop_if_asked() -> None:
    """Raise `Stopped` if a signal has come, unless an `uninterrupted` block is open.

    Jobs call this between their steps too, since a library may swallow an exception that is raised in its callback.
    """
    if _state.received and not _state.holds:
        raise Stopped(_state.received)


@contextmanager
def stopping_on_signals() -> Iterator[None]:
    """Inside this block, SIGINT, SIGTERM and the warning signals raise `Stopped`.

    A warning signal that is being ignored, as SIGHUP is under nohup, stays ignored.
    """
    heeded = [number for number in WARNING_SIGNALS if signal.getsignal(number) != signal.SIG_IGN]
    previous = {number: signal.signal(number, _handle) for number in (signal.SIGINT, signal.SIGTERM, *heeded)}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        _state.received = 0


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off a stop until the end of this block, so that a file is never left half written."""
    _state.holds += 1
    try:
        yield
    finally:
        _state.holds -= 1
    stop_if_asked()
