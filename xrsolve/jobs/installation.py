"""The check that a Dask scheduler and its workers have the same xrsolve as this process.

Dask unpickles a task as it arrives, and a worker that cannot do so never answers. So a call travels as plain bytes, and
the task that Dask sees is `pickle.loads`, whose failure comes back like that of any task.
"""

import hashlib
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from xrsolve.errors import InputError
from xrsolve.version import __version__


@cache
def installed_version() -> str:
    """The version with a digest of the source files, since two checkouts may carry one version number."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("[!.]*.py")):
        digest.update(path.read_text(encoding="utf-8").encode())
    return f"{__version__} (source {digest.hexdigest()[:8]})"


@dataclass(frozen=True)
class _CallOnLoading:
    """An object whose pickle, when loaded, calls the function and gives its value."""

    function: Callable[..., Any]
    arguments: tuple = ()

    def __reduce__(self) -> tuple[Callable[..., Any], tuple]:
        return self.function, self.arguments


def sealed(pickled_task: bytes) -> bytes:
    """The bytes from which `pickle.loads` runs a pickled task, but only in a process that has the same xrsolve."""
    return pickle.dumps(_CallOnLoading(_run_if_same_version, (installed_version(), pickled_task)))


def _run_if_same_version(version: str, pickled_task: bytes) -> Any:
    """Run the task on this worker, unless the sender's `version` differs from the one installed here."""
    if version != installed_version():
        raise ImportError(f"it has xrsolve {installed_version()}, not {version}")
    return pickle.loads(pickled_task)()


def check_scheduler(client: Any) -> None:
    """Raise InputError unless the scheduler of this Dask client has the same xrsolve."""
    try:
        answer = client.run_on_scheduler(pickle.loads, pickle.dumps(_CallOnLoading(installed_version)))
    except OSError:
        raise
    except Exception as error:
        answer = error
    _check_answer(f"the Dask scheduler at {client.scheduler.address}", answer)


def check_workers(client: Any) -> None:
    """Raise InputError unless the present workers of this Dask client have the same xrsolve."""
    answers = client.run(pickle.loads, pickle.dumps(_CallOnLoading(installed_version)), on_error="return")
    for address, answer in sorted(answers.items()):
        if not isinstance(answer, OSError):  # that worker has just left
            _check_answer(f"the Dask worker at {address}", answer)


def _check_answer(process: str, answer: str | Exception) -> None:
    """Raise InputError unless `answer`, another process's `installed_version` or the failure to get it, is right."""
    if answer == installed_version():
        return
    if isinstance(answer, str):
        fault = f"has another version of xrsolve, {answer}"
    elif isinstance(answer, ModuleNotFoundError) and "'xrsolve'" in str(answer):
        fault = "does not have xrsolve"
    else:
        fault = f"has another version of xrsolve, or a broken one ({answer})"
    raise installation_error(f"{process} {fault}")


def installation_error(cause: str) -> InputError:
    """The error for a process of the cluster that cannot run this xrsolve's tasks, with the way out."""
    return InputError(
        f"{cause}; start the scheduler and all workers in an environment with this xrsolve, {installed_version()}. "
        "Finished work is saved, so --resume continues"
    )
