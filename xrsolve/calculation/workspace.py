"""What one process keeps from one system to the next, so that each kind of fragment is solved only once."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any, Protocol, TypeVar

from xrsolve.calculation.sites import Site
from xrsolve.integrals.molecule import Backend
from xrsolve.integrals.psi4_backend import Psi4Backend
from xrsolve.integrals.pyscf_backend import PySCFBackend
from xrsolve.numerics.compiling import compiler
from xrsolve.optimize.problem import Snapshot
from xrsolve.results.types import Tree

Value = TypeVar("Value")

PROGRAM_BYTES = 2.5e8  # Python with NumPy, Numba and PySCF loaded
REMEMBERED_FRAGMENTS = 32


class Stopwatch:
    """The `seconds` of each stage. A stage within another, and compiling, count for themselves alone."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        begun, counted = perf_counter(), sum(self.seconds.values())
        compiled = compiler.seconds - self.seconds.get("compile", 0.0)
        self.seconds.setdefault(name, 0.0)
        yield
        if (compiling := compiler.seconds - compiled) > 1e-6:
            self.seconds["compile"] = compiling
        self.seconds[name] += perf_counter() - begun - (sum(self.seconds.values()) - counted)


class Checkpoints(Protocol):
    """Those of one point, by name."""

    def load(self, what: str) -> Tree | None: ...
    def save(self, what: str, tree: Tree) -> None: ...


class Workspace:
    """The host program, the process's share of memory (in bytes) and cores, and what it has solved before."""

    def __init__(self, integrals: str, memory: int, threads: int = 1) -> None:
        self.memory, self.threads = memory, threads
        self.backend: Backend = (Psi4Backend if integrals == "psi4" else PySCFBackend)(memory, threads)
        self.warn: Callable[[str], None] = lambda _: None  # hears what is doubtful about a system, before it is solved
        self.report: Callable[[str], None] = lambda _: None  # hears of long steps
        self.stopwatch = Stopwatch()  # of the point in progress
        self.checkpoints: Checkpoints | None = None  # the same, if this process writes the file
        self.neighbours: dict[int | None, tuple[object, Snapshot]] = {}  # the last point's states, by multiplicity
        self.active_spaces: dict[int, deque[Site]] = {}  # by fragment, its last shapes with their orbitals
        self._fragments: dict[Hashable, Any] = {}

    def remembered(self, key: Hashable, solve: Callable[[], Value]) -> Value:
        """What `solve` gives, unless that is known under this key. The longest unused values are forgotten."""
        self._fragments[key] = value = self._fragments.pop(key) if key in self._fragments else solve()
        if len(self._fragments) > REMEMBERED_FRAGMENTS:
            del self._fragments[next(iter(self._fragments))]
        return value
