"""The CASCI and CASSCF of a fragment, averaged with equal weights over its lowest states.

`casscf_ci.py` solves the CI, and `descent.py` optimizes the orbitals. An average keeps the
fragment's symmetry only if it has all states of a degenerate level, so this file also counts those.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb
from typing import Any

from pyscf import mcscf

from xrsolve.errors import InputError, LimitError, XRError
from xrsolve.integrals.pyscf_molecule import norms_of
from xrsolve.numerics.arrays import Array, count_with_degenerate
from xrsolve.orbitals.casscf_ci import PureSpinCI
from xrsolve.orbitals.descent import casscf_derivatives, descended, held_near
from xrsolve.orbitals.invariant import FragmentGroup, roles_of

GRADIENT = 5e-7  # hartree per radian, at convergence; excited states of the whole system err by about a tenth of this
ROUGH_GRADIENT = 1e-4  # hartree per radian; enough to know the order of the states
MOST_CYCLES = 400  # orbital steps, after which a CASSCF is an error; a rough one stops after a tenth of them
MOST_DETERMINANTS = 2e7  # each orbital step solves the CI anew, on some 50 vectors of this length
SAME_LEVEL = 3e-4  # hartree; coordinates to three decimals split a degenerate level by less
# The width of a level where the number of states is ours to choose, in hartree. An average that ends in a narrower gap
# gains by breaking the symmetry to push the two states apart.
NEAR_LEVEL = 4e-3


@dataclass(frozen=True)
class ActiveProblem:
    """The CI problem of `electrons` = (alpha, beta) in `count` active orbitals, at the total spin (alpha - beta) / 2.

    A closed shell may have so many of its lowest `triplets` in every average, beside the singlets.

    The methods' `orbitals` are [PySCF's function, orbital]: the inactive ones, the active ones, then the virtual ones.
    """

    field: Any
    group: FragmentGroup
    count: int
    electrons: tuple[int, ...]
    report: Callable[[str], None]
    triplets: int = 0
    level_width: float = SAME_LEVEL  # states that are nearer than this are averaged together or not at all
    anchor: Array | None = None  # active orbitals, near to which the CASSCF's are held

    @property
    def has_levels(self) -> bool:
        """Whether several states can belong to one level."""
        return self.group.has_degeneracies or self.level_width > SAME_LEVEL

    @property
    def name(self) -> str:
        """The space as messages name it: (electrons, orbitals)."""
        return f"({sum(self.electrons)}, {self.count})"

    def breaks_symmetry(self, orbitals: Array) -> bool:
        """Whether the inactive or the active space has less symmetry than the fragment."""
        cores = self.field.mol.nelec[0] - self.electrons[0]
        roles = roles_of(orbitals.shape[1], cores, cores + self.count)
        return self.group.is_broken_by(orbitals * norms_of(self.field.mol)[:, None], roles)

    def with_triplets(self, orbitals: Array, wanted: int) -> "ActiveProblem":
        """The problem that also averages the `wanted` lowest triplets, and the rest of the last level."""
        if wanted and self.has_levels:
            wanted = self._of_triplets.completed_level(orbitals, wanted)
        return replace(self, triplets=wanted)

    def completed_level(self, orbitals: Array, states: int) -> int:
        """The number of lowest CASCI `states`, rounded up so that it does not end inside a degenerate level."""
        available = self._available_states(states)
        if states == available:
            return states
        roots = states + 1  # a level is known to be complete only once a higher state has been seen
        while True:
            solver = mcscf.CASCI(self.field, self.count, self.electrons)
            solver.fcisolver = self._ci_solver()
            solver.fcisolver.nroots = min(roots, available)
            solver.canonicalization = False
            completed = count_with_degenerate(solver.kernel(orbitals)[0], states, self.level_width)
            if completed < roots:
                return completed
            roots = 2 * roots

    def preoptimized(self, orbitals: Array, states: int, wanted: int) -> tuple[Array, int]:
        """Nearly optimal orbitals, and a number of states, `wanted` or more, that completes a level at those orbitals.

        Optimizing can reorder the levels, so the `states` that completed one at the start may no longer do so.
        """
        tried = {states}
        while True:
            orbitals = self._optimized(orbitals, states, roughly=True)[0]
            recounted = self.completed_level(orbitals, wanted)
            if recounted in tried:  # going back would circle, so the count may only grow
                recounted = self.completed_level(orbitals, states)
            if recounted == states:
                return orbitals, states
            states = recounted
            tried.add(states)

    def solved(self, orbitals: Array, states: int, optimize: bool) -> Any:
        """PySCF's solved CASCI of the lowest `states`: at the CASSCF's orbitals if `optimize`, else at those given."""
        self._available_states(states)
        if optimize:
            orbitals, converged = self._optimized(orbitals, states)
            if not converged:
                raise XRError(f"the CASSCF{self.name} did not converge; choose another space, or set `optimize: false`")
        return self._configured(mcscf.CASCI, states).run(orbitals)

    @property
    def _of_triplets(self) -> "ActiveProblem":
        """A closed shell's problem with one spin flipped."""
        return replace(self, electrons=(self.electrons[0] + 1, self.electrons[1] - 1), triplets=0)

    def _available_states(self, wanted: int) -> int:
        """The number of states of spin S: the determinants with M = S, less those with M = S + 1.

        Raises an error if there are fewer than `wanted`, or too many determinants.
        """
        alpha, beta = self.electrons
        determinants = comb(self.count, alpha) * comb(self.count, beta)
        if determinants > MOST_DETERMINANTS:
            raise LimitError(
                f"{self.name} has {determinants:.2g} determinants, past the limit of {MOST_DETERMINANTS:g}"
            )
        of_higher_spin = comb(self.count, alpha + 1) * comb(self.count, beta - 1) if beta else 0
        states = determinants - of_higher_spin
        if wanted > states:
            raise InputError(
                f"`average` asks for {wanted} states, and {self.name} has only {states} of this multiplicity"
            )
        return states

    def _configured(self, solver_class: Callable[..., Any], states: int = 1) -> Any:
        """PySCF's CASCI or CASSCF for an average over so many `states`, and over the `triplets`."""
        solver = solver_class(self.field, self.count, self.electrons)
        solver.fcisolver = self._ci_solver()
        weights = [1 / (states + self.triplets)] * (states + self.triplets)
        if self.triplets:
            of_triplets = self._ci_solver().set(nroots=self.triplets, spin=2)
            return mcscf.state_average_mix(solver, [self._ci_solver().set(nroots=states, spin=0), of_triplets], weights)
        return solver.state_average_(weights) if states > 1 else solver

    def _ci_solver(self) -> PureSpinCI:
        """The FCI of the active space, converged well below GRADIENT."""
        return PureSpinCI(self.field.mol).set(tolerance=GRADIENT / 20)

    def _optimized(self, orbitals: Array, states: int, roughly: bool = False) -> tuple[Array, bool]:
        """The CASSCF's orbitals, and whether they converged. Symmetric `orbitals` stay symmetric."""
        norms = norms_of(self.field.mol)[:, None]

        def symmetric_part(columns: Array, matrix: Array) -> Array:
            return self.group.averaged(columns * norms, matrix)

        solver = self._configured(mcscf.CASSCF, states)
        derivatives = casscf_derivatives(solver)
        return descended(
            solver,
            derivatives if self.anchor is None else held_near(self.anchor, solver, derivatives),
            self._configured(mcscf.CASCI, states).run(orbitals).mo_coeff,  # canonical, which suits a diagonal Hessian
            tolerance=ROUGH_GRADIENT if roughly else GRADIENT,
            steps=MOST_CYCLES // 10 if roughly else MOST_CYCLES,
            project=None if self.breaks_symmetry(orbitals) else symmetric_part,
            report=lambda text: self.report(f"CASSCF{self.name} {text}"),
            may_break=not roughly,
        )
