"""Excitons, singlet fission and spin couplings of molecules, complexes and crystals, by excitonic renormalization.

The names that this module exports are the public interface.
"""

from typing import TYPE_CHECKING

from xrsolve.api import bands, densities, export, init, levels, load, load_arrays, rates, run, scan, spectrum
from xrsolve.errors import InputError, LimitError, StorageError, XRError
from xrsolve.jobs.progress import Progress
from xrsolve.results.types import FragmentResult, Result, Results
from xrsolve.version import __version__

if TYPE_CHECKING:
    from xrsolve.fci_solver import FCISolver

__all__ = [
    "FCISolver", "FragmentResult", "InputError", "LimitError", "Progress", "Result", "Results", "StorageError",
    "XRError", "__version__", "bands", "densities", "export", "init", "levels", "load", "load_arrays", "rates", "run",
    "scan", "spectrum",
]  # fmt: skip


def __getattr__(name: str) -> type:
    """FCISolver derives from a class of PySCF, which is slow to import."""
    if name != "FCISolver":
        raise AttributeError(f"module 'xrsolve' has no attribute {name!r}")
    from xrsolve import fci_solver

    return fci_solver.FCISolver
