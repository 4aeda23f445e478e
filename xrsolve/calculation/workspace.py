"""What one process keeps from one system to the next, so that each kind of fragment is solved only once."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from xrsolve.calculation.isolated import Isolated, solve_isolated
from xrsolve.calculation.sites import Site
from xrsolve.calculation.system import System, build_system
from xrsolve.integrals.molecule import Backend
from xrsolve.integrals.psi4_backend import Psi4Backend
from xrsolve.integrals.pyscf_backend import HELD_FUNCTIONS, PySCFBackend
from xrsolve.optimize.problem import Snapshot

REMEMBERED_FRAGMENTS = 16


class Workspace:
    """The host program, the process's share of memory and cores, fragments, and the last solutions.

    `warn` hears of what is doubtful about a system as soon as it is built, which is before it is solved. `report`
    hears of long steps. `active_spaces` has the last fragments whose orbitals were optimized.
    """

    def __init__(self, integrals: str, memory: int, threads: int = 1) -> None:
        self.memory, self.threads = memory, threads
        self.backend: Backend = (Psi4Backend if integrals == "psi4" else PySCFBackend)(memory, threads)
        self.neighbours: dict[int | None, tuple[object, Snapshot]] = {}  # by multiplicity
        self.warn: Callable[[str], None] = lambda _: None
        self.report: Callable[[str], None] = lambda _: None
        self.active_spaces: deque[Site] = deque(maxlen=REMEMBERED_FRAGMENTS)
        self._fragments: dict[tuple, Isolated] = {}

    def isolated(self, site: Site) -> Isolated:
        """For a ghost, the fragment whose orbitals it lends."""
        key = site.shape, tuple(sorted(site.shells.items())), tuple(sorted(site.potentials.items())), site.cartesian
        known = self._fragments.pop(key, None)
        if site.active and known and not np.allclose(known.orbitals.coefficients, site.active.orbitals.coefficients):
            known = None
        self._fragments[key] = known or solve_isolated(self.backend, replace(site, ghost=False))
        if len(self._fragments) > REMEMBERED_FRAGMENTS:
            del self._fragments[next(iter(self._fragments))]
        return self._fragments[key]

    def system(self, sites: Sequence[Site], mixed: bool = False, adapted: bool = False) -> System:
        fragments = [self.isolated(site) for site in sites]
        if (functions := sum(site.functions for site in sites)) > HELD_FUNCTIONS:
            self.report(f"integrals over {functions} functions")
        system = build_system(self.backend, sites, fragments, mixed, adapted)
        for warning in system.warnings:
            self.warn(warning)
        return system
