"""The CASCI and CASSCF of a fragment, averaged with equal weights over its lowest states of one total spin.

PySCF solves the CI, with a penalty on other spins, and `descent.py` optimizes the orbitals. An average keeps the
fragment's symmetry only if it has all states of a degenerate level, so this file also counts those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
from pyscf import fci, mcscf

from xrsolve.errors import InputError, LimitError, XRError
from xrsolve.integrals.pyscf_molecule import norms_of
from xrsolve.numerics.arrays import Array, count_with_degenerate
from xrsolve.orbitals.descent import descended
from xrsolve.orbitals.invariant import FragmentGroup, roles_of

GRADIENT = 5e-7  # hartree per radian, at convergence; excited states of the whole system err by about a tenth of this
ROUGH_GRADIENT = 1e-4  # hartree per radian; enough to know the order of the states
MOST_CYCLES = 400  # orbital steps, after which a CASSCF is an error; a rough one stops after a tenth of them
MOST_DETERMINANTS = 2e7  # each orbital step solves the CI anew, on up to 40 vectors of this length
SAME_LEVEL = 3e-4  # hartree; coordinates to three decimals split a degenerate level by less
SPIN_PENALTY = 0.5  # hartree per unit of S²; with less, states of a higher spin could stay among the wanted ones
SPIN_TOLERANCE = 1e-3  # in <S²>; far above the error of a converged vector, and far below the step to the next spin


@dataclass(frozen=True)
class ActiveProblem:
    """The CI problem of `electrons` = (alpha, beta) in `count` active orbitals, at the total spin (alpha - beta) / 2.

    The methods' `orbitals` are [PySCF's function, orbital]: the inactive ones, the active ones, then the virtual ones.
    """

    field: Any
    group: FragmentGroup
    count: int
    electrons: tuple[int, ...]
    report: Callable[[str], None]

    @property
    def name(self) -> str:
        """The space as messages name it: (electrons, orbitals)."""
        return f"({sum(self.electrons)}, {self.count})"

    def breaks_symmetry(self, orbitals: Array) -> bool:
        """Whether the inactive or the active space has less symmetry than the fragment."""
        cores = self.field.mol.nelec[0] - self.electrons[0]
        roles = roles_of(orbitals.shape[1], cores, cores + self.count)
        return self.group.is_broken_by(orbitals * norms_of(self.field.mol)[:, None], roles)

    def completed_level(self, orbitals: Array, states: int) -> int:
        """The number of lowest CASCI `states`, rounded up so that it does not end inside a degenerate level."""
        available = self._available_states(states)
        if states == available:
            return states
        roots = states + 1  # a level is known to be complete only once a higher state has been seen
        while True:
            solver = self._configured(mcscf.CASCI)
            solver.fcisolver.nroots = min(roots, available)
            solver.canonicalization = False
            completed = count_with_degenerate(solver.kernel(orbitals)[0], states, SAME_LEVEL)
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
        orbitals_converged = True
        if optimize:
            orbitals, orbitals_converged = self._optimized(orbitals, states)
        solver = self._configured(mcscf.CASCI, states).run(orbitals)
        if not solver.converged:
            solver.kernel(orbitals, solver.ci)
        if not (orbitals_converged and solver.converged):
            raise XRError(
                f"the {'CASSCF' if optimize else 'CASCI'}{self.name} did not converge; choose another space, or set "
                "`optimize: false`"
            )
        vectors = solver.ci if states > 1 else [solver.ci]
        for vector in vectors:
            if abs(fci.spin_square(vector, self.count, self.electrons)[0] - self._spin_square) > SPIN_TOLERANCE:
                raise XRError(f"states of a higher spin lie too far below those that {self.name} should describe")
        return solver

    @property
    def _spin_square(self) -> float:
        """S (S + 1)."""
        unpaired = self.electrons[0] - self.electrons[1]
        return unpaired * (unpaired + 2) / 4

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
        """PySCF's CASCI or CASSCF for an average over `states`, with its CI converged well below GRADIENT."""
        solver = solver_class(self.field, self.count, self.electrons)
        solver.fix_spin_(shift=SPIN_PENALTY, ss=self._spin_square)
        solver.fcisolver.set(conv_tol=1e-13, conv_tol_residual=GRADIENT / 20, lindep=1e-20, max_cycle=300)
        solver.fcisolver.max_space = 40  # with PySCF's 12, its restarts stall on a degenerate level below a near one
        solver.fcisolver.get_init_guess = _ci_guesses
        return solver.state_average_([1 / states] * states) if states > 1 else solver

    def _optimized(self, orbitals: Array, states: int, roughly: bool = False) -> tuple[Array, bool]:
        """The CASSCF's orbitals, and whether they converged. Symmetric `orbitals` stay symmetric."""
        norms = norms_of(self.field.mol)[:, None]

        def symmetric_part(columns: Array, matrix: Array) -> Array:
            return self.group.averaged(columns * norms, matrix)

        return descended(
            self._configured(mcscf.CASSCF, states),
            self._configured(mcscf.CASCI, states).run(orbitals).mo_coeff,  # canonical, which suits a diagonal Hessian
            tolerance=ROUGH_GRADIENT if roughly else GRADIENT,
            steps=MOST_CYCLES // 10 if roughly else MOST_CYCLES,
            project=None if self.breaks_symmetry(orbitals) else symmetric_part,
            report=lambda text: self.report(f"CASSCF{self.name} {text}"),
            may_break=not roughly,
        )


def _ci_guesses(count: int, electrons: tuple[int, int], roots: int, diagonal: Array) -> list[Array]:
    """Starting CI vectors for Davidson's method: PySCF's lowest determinants, with seeded noise for several roots.

    The determinants alone may lack the symmetry of one of the roots, which would then never be found.
    """
    guesses = fci.direct_spin1.get_init_guess(count, electrons, roots, diagonal)
    if roots == 1:
        return guesses
    # Low determinants make up the low roots, so the noise fades beyond 0.2 Eh above the lowest.
    damping = 1 / (0.2 + np.ravel(diagonal) - np.min(diagonal)) ** 2
    noises = np.random.default_rng(0).standard_normal((len(guesses), len(damping))) * damping
    return [guess + 0.5 * noise / np.linalg.norm(noise) for guess, noise in zip(guesses, noises)]
