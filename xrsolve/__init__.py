"""Full-CI energies of weakly bound fragments by excitonic renormalization. The names here are the public interface."""

from xrsolve.api import export, levels, load, load_arrays, run, scan, spectrum
from xrsolve.errors import InputError, LimitError, StorageError, XRError
from xrsolve.jobs.progress import Progress
from xrsolve.results.types import FragmentResult, Result, Results
from xrsolve.version import __version__

__all__ = [
    "FragmentResult", "InputError", "LimitError", "Progress", "Result", "Results", "StorageError", "XRError",
    "__version__", "export", "levels", "load", "load_arrays", "run", "scan", "spectrum",
]  # fmt: skip
