"""The CASCI and CASSCF of a fragment, for states of one total spin."""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np
from pyscf import fci, mcscf

from xrsolve.errors import InputError, LimitError, XRError
from xrsolve.integrals.pyscf_backend import norms_of
from xrsolve.numerics.arrays import Array, whole_count
from xrsolve.orbitals.descent import descended
from xrsolve.orbitals.invariant import FragmentGroup, roles_of

GRADIENT = 5e-7  # excited states of the whole system err by about a tenth of this
ROUGH_GRADIENT = 1e-4  # enough to know the order of the states
MOST_CYCLES = 400
MOST_DETERMINANTS = 2e7
SAME_LEVEL = 3e-4  # hartree; coordinates to three decimals split a degenerate level by less


@dataclass(frozen=True)
class ActiveProblem:
    """So many alpha and beta `electrons` in `count` orbitals, with their projection as the total spin.

    Orbitals are columns over the functions of the mean `field`: the inactive ones, the active ones, then the rest.
    """

    field: Any
    group: FragmentGroup
    count: int
    electrons: tuple[int, ...]
    report: Callable[[str], None]

    @property
    def name(self) -> str:
        return f"({sum(self.electrons)}, {self.count})"

    def breaks_symmetry(self, orbitals: Array) -> bool:
        """Whether the inactive or the active space lacks some of the fragment's."""
        cores = self.field.mol.nelec[0] - self.electrons[0]
        roles = roles_of(orbitals.shape[1], cores, cores + self.count)
        return self.group.is_broken_by(orbitals * norms_of(self.field.mol)[:, None], roles)

    def whole_level(self, orbitals: Array, states: int) -> int:
        """The fewest of the lowest CASCI states, at least so many, that do not end inside a degenerate level."""
        asked, available = states + 1, self._available(states)
        while states < available:
            solver = self._configured(mcscf.CASCI)
            solver.fcisolver.nroots, solver.canonicalization = min(asked, available), False
            if (whole := whole_count(solver.kernel(orbitals)[0], states, SAME_LEVEL)) < asked:
                return whole
            asked = 2 * asked
        return states

    def levelled(self, orbitals: Array, states: int, wanted: int) -> tuple[Array, int]:
        """Nearly optimal orbitals, and a number of states that ends with a whole level at those orbitals.

        Optimizing can reorder the levels, so the `states` that were whole at the start may no longer be.
        """
        tried = {states}
        while True:
            orbitals = self._optimized(orbitals, states, roughly=True)[0]
            if (recounted := self.whole_level(orbitals, wanted)) in tried:  # going back would circle
                recounted = self.whole_level(orbitals, states)
            if recounted == states:
                return orbitals, states
            tried.add(states := recounted)

    def solved(self, orbitals: Array, states: int, optimize: bool) -> Any:
        """The CASSCF, or else the CASCI, of the average of so many of the lowest `states`."""
        self._available(states)
        orbitals, settled = self._optimized(orbitals, states) if optimize else (orbitals, True)
        solver = self._configured(mcscf.CASCI, states).run(orbitals)
        if not solver.converged:
            solver.kernel(orbitals, solver.ci)
        if not (settled and solver.converged):
            raise XRError(
                f"the {'CASSCF' if optimize else 'CASCI'}{self.name} did not converge; choose another space, or set "
                "`optimize: false`"
            )
        for vector in solver.ci if states > 1 else [solver.ci]:
            if abs(fci.spin_square(vector, self.count, self.electrons)[0] - self._square) > 1e-3:
                raise XRError(f"states of a higher spin lie too far below those that {self.name} should describe")
        return solver

    @property
    def _square(self) -> float:
        unpaired = self.electrons[0] - self.electrons[1]
        return unpaired * (unpaired + 2) / 4

    def _available(self, wanted: int) -> int:
        """The number of states of this spin. Refuses if they are fewer than `wanted`, or far too many."""
        (alpha, beta), count = self.electrons, self.count
        if (determinants := comb(count, alpha) * comb(count, beta)) > MOST_DETERMINANTS:
            raise LimitError(
                f"{self.name} has {determinants:.2g} determinants, past the limit of {MOST_DETERMINANTS:g}"
            )
        states = determinants - (comb(count, alpha + 1) * comb(count, beta - 1) if beta else 0)
        if wanted > states:
            raise InputError(
                f"`average` asks for {wanted} states, and {self.name} has only {states} of this multiplicity"
            )
        return states

    def _configured(self, kind: Callable[..., Any], states: int = 1) -> Any:
        solver = kind(self.field, self.count, self.electrons)
        solver.fix_spin_(shift=0.5, ss=self._square)
        solver.fcisolver.set(conv_tol=1e-13, conv_tol_residual=GRADIENT / 20, lindep=1e-20, max_cycle=300)
        solver.fcisolver.max_space = 40  # with PySCF's 12, its restarts stall on a degenerate level below a near one
        solver.fcisolver.get_init_guess = _guesses
        return solver.state_average_([1 / states] * states) if states > 1 else solver

    def _optimized(self, orbitals: Array, states: int, roughly: bool = False) -> tuple[Array, bool]:
        """The orbitals, with as much symmetry as those given, and whether they converged."""
        norms, held = norms_of(self.field.mol)[:, None], not self.breaks_symmetry(orbitals)
        return descended(
            self._configured(mcscf.CASSCF, states),
            self._configured(mcscf.CASCI, states).run(orbitals).mo_coeff,  # canonical, which suits a diagonal Hessian
            ROUGH_GRADIENT if roughly else GRADIENT,
            MOST_CYCLES // 10 if roughly else MOST_CYCLES,
            (lambda columns, matrix: self.group.averaged(columns * norms, matrix)) if held else None,
            lambda text: self.report(f"CASSCF{self.name} {text}"),
            may_break=not roughly,
        )


def _guesses(count: int, electrons: tuple[int, int], roots: int, diagonal: Array) -> list[Array]:
    """PySCF's lowest determinants, with some noise: alone they may lack the symmetry of one of several roots."""
    guesses, random = fci.direct_spin1.get_init_guess(count, electrons, roots, diagonal), np.random.default_rng(0)
    if roots == 1:
        return guesses
    damping = 1 / (0.2 + np.ravel(diagonal) - np.min(diagonal)) ** 2  # low determinants make up the low roots
    noises = random.standard_normal((len(guesses), len(damping))) * damping
    return [guess + 0.5 * noise / np.linalg.norm(noise) for guess, noise in zip(guesses, noises)]
