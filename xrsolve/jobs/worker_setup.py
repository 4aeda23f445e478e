"""Loaded by each local Dask worker as it starts."""

import signal
from typing import Any


def dask_setup(worker: Any) -> None:
    """Ctrl-C reaches the whole process group. It is for the client, which saves and then stops its workers."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
