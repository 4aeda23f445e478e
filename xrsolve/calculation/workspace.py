"""What one process keeps from one system to the next, so that each kind of fragment is solved only once."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any, TypeVar

from xrsolve.calculation.checkpoints import Checkpoints
from xrsolve.calculation.sites import Site
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.integrals.molecule import Backend
from xrsolve.integrals.psi4_backend import Psi4Backend
from xrsolve.integrals.pyscf_backend import PySCFBackend
from xrsolve.numerics.compiling import compiler
from xrsolve.optimize.problem import Snapshot

Value = TypeVar("Value")

PROGRAM_BYTES = 2.5e8  # Python with NumPy, Numba and PySCF loaded
REMEMBERED = 64  # values; a fragment takes up to three: its SCF, its states, and their ensemble


class Stopwatch:
    """The `seconds` that each stage of a point took. A stage within another, and compiling, count only once."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Add the time of the enclosed code to the stage `name`, less what other stages take of it."""
        begun = perf_counter()
        counted_before = sum(self.seconds.values())
        compiling_for_earlier_points = compiler.seconds - self.seconds.get("compile", 0.0)
        self.seconds.setdefault(name, 0.0)
        yield
        compiling = compiler.seconds - compiling_for_earlier_points
        if compiling > 1e-6:
            self.seconds["compile"] = compiling
        counted_meanwhile = sum(self.seconds.values()) - counted_before
        self.seconds[name] += perf_counter() - begun - counted_meanwhile


class Workspace:
    """One process's integral program, its share of memory (in bytes) and cores, and what it has solved before."""

    def __init__(self, integrals: str, memory: int, threads: int = 1) -> None:
        self.memory = memory
        self.threads = threads
        self.backend: Backend = (Psi4Backend if integrals == "psi4" else PySCFBackend)(memory, threads)

        # The job sets these for each point, since a calculation itself neither prints nor writes.
        self.warn: Callable[[str], None] = lambda _: None  # hears what is doubtful about a system, before it is solved
        self.report: Callable[[str], None] = lambda _: None  # hears of long steps
        self.stopwatch = Stopwatch()
        self.checkpoints = Checkpoints()

        # These carry a scan from one point to the next.
        self.last_states: dict[int | None, tuple[object, Snapshot]] = {}  # by multiplicity: (signature, states)
        self.active_spaces: dict[int, deque[Site]] = {}  # by fragment, its last shapes with their orbitals
        self.last_model_states: dict[int, MoleculeStates] = {}  # by molecule, those of a trajectory's last frame
        self.solved_alone: deque[Site] = deque(maxlen=REMEMBERED)  # the last molecules that were no copy of another
        self.capacity = REMEMBERED  # of `remembered`; a point raises it for its empty fragments, which take little room
        self._remembered: dict[Hashable, tuple[Any, tuple[str, ...]]] = {}  # each with the pieces that it used

    def announce(self, warnings: Iterable[str]) -> None:
        """Tell the user of warnings at once, since the result that lists them may be hours away."""
        for warning in warnings:
            self.warn(warning)

    def remembered(self, key: Hashable, solve: Callable[[], Value]) -> Value:
        """The value that `solve` gave under this key, or gives now. The longest unused values are forgotten."""
        if key in self._remembered:
            value, uses = self._remembered.pop(key)
            self.checkpoints.note(uses)
        else:
            with self.checkpoints.tracing() as trace:
                value = solve()
            uses = tuple(trace)
        self._remembered[key] = value, uses
        while len(self._remembered) > self.capacity:  # the longest unused comes first
            del self._remembered[next(iter(self._remembered))]
        return value
