"""The set-up of a local Dask worker, which loads this module as it starts."""

import signal
from typing import Any

from xrsolve.jobs.process import tune_process
from xrsolve.jobs.signals import WARNING_SIGNALS


def dask_setup(worker: Any) -> None:
    """Tune the worker, and make it leave signals to the job. Dask calls this function by its name."""
    tune_process()
    # These signals reach the whole process group. They are for the client, which saves and then stops its workers.
    for number in (signal.SIGINT, *WARNING_SIGNALS):
        signal.signal(number, signal.SIG_IGN)
