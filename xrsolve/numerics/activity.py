"""Reports of what a solver is doing within an iteration, for a progress display. Solvers print nothing themselves."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Send `listener` the reports that this thread makes inside the `with` block."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def doing(text: str) -> None:
    """Report the step that is about to begin. Without a listener nothing happens."""
    listener = _listener.get()
    if listener:
        listener(text)
