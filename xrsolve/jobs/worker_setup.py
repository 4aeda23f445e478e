"""Loaded by each local Dask worker as it starts."""

import gc
import signal
from typing import Any

from xrsolve.jobs.signals import WARNINGS


def dask_setup(worker: Any) -> None:
    gc.set_threshold(100_000)  # as in the command line
    # These reach the whole process group. They are for the client, which saves and then stops its workers.
    for number in (signal.SIGINT, *WARNINGS):
        signal.signal(number, signal.SIG_IGN)
