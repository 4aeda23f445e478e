"""An SCF that ends at a minimum: saddle points are left downhill, and hard cases get several starts.

An SCF can stop at a saddle point, and which one it finds would change along a scan. So if the orbital Hessian has a
negative eigenvalue (see `hessian.py`), the solution is followed downhill, as are those from other guesses, and the
lowest minimum is taken. `convergence.py` has the iterations.

A `field` is one of PySCF's RHF or ROHF objects, and a gradient is the norm of the orbital gradient, in hartree.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from xrsolve.integrals.convergence import SETTLED, by_descent, by_diis, minimum_below, run_scf
from xrsolve.integrals.curvature import Curvature
from xrsolve.integrals.fields import set_occupied, spin_focks, with_one_electron_integrals
from xrsolve.integrals.fitting import set_rough
from xrsolve.integrals.hessian import LOWER, clearly_stable, downhill
from xrsolve.integrals.ligand_field import ligand_field_guess
from xrsolve.integrals.metals import metal_atoms, unpaired_on_ligands
from xrsolve.integrals.pyscf_molecule import norms_of
from xrsolve.integrals.steering import Steering
from xrsolve.integrals.supermatrix import with_supermatrix
from xrsolve.numerics.arrays import Array

GRADIENT = 1e-9  # of a finished SCF; unlike its own energy, a correlated one errs to first order in this
FITTED_GRADIENT = 5e-5  # the same for a large molecule with fitted integrals, which err by far more
COMPARABLE = 1e-3  # the gradient at which the energies of several starts can be compared
HANDOVER_GRADIENT = 5e-2  # DIIS has then settled which of a complex's orbitals are filled, and the descent takes over
SAME_START = 1e-4  # hartree; at COMPARABLE, starts whose energies differ by less have found one solution
METAL_SHIFT = 0.3  # hartree; raises the empty orbitals, so that electrons do not slosh between metal and ligands
OWN_GUESS = "ligand field"
# Our guess and PySCF's with their level shifts, the best first. A shift can also hold on to a wrong first filling.
METAL_GUESSES = (
    (OWN_GUESS, METAL_SHIFT),
    ("atom", METAL_SHIFT),
    ("1e", METAL_SHIFT),
    ("atom", 0.0),
    ("minao", METAL_SHIFT),
)
START_WINDOW = 0.03  # hartree; if the lowest start is a saddle point, those up to this far above it descend too
# The gap between the filled and the empty orbitals of one spin, in hartree, above which no electron will rather move
# between metal and ligands. Fluorides and ammines have more; radical or easily oxidized ligands leave less.
WIDE_GAP = 0.4
# PySCF's free atoms, which our guess uses too, fail in these ways for some core potentials.
GUESS_FAILURES = ValueError, IndexError, RuntimeError, AssertionError


def lowest_minimum(field: Any, quick: bool = False, steering: Steering | None = None) -> Any | None:
    """A new RHF or ROHF at a minimum of the energy, or None if no start converges.

    The result is the first solution if that is stable, or else the lowest that several starts descend to. A `quick`
    search, for large molecules, converges less far, and spares the full Hessian if the first is clearly stable.
    """
    gradient = GRADIENT
    if quick:
        gradient = FITTED_GRADIENT if hasattr(field, "with_df") else SETTLED
    with _searching(field, gradient, quick, steering) as search:
        return search.lowest_minimum()


def first_solution(field: Any, gradient: float, steering: Steering | None = None) -> Any:
    """A new RHF or ROHF, converged from one start to this `gradient`, and not checked for stability."""
    with _searching(field, gradient, True, steering) as search:
        return search.first_solution()


@contextmanager
def _searching(field: Any, gradient: float, quick: bool, steering: Steering | None) -> Iterator["_Search"]:
    """A search on a copy of the field, with cached one-electron integrals and, within the block, the supermatrix."""
    field = with_one_electron_integrals(field)
    with with_supermatrix(field):
        yield _Search(field, gradient, quick, steering or Steering())
    set_rough(field, False)


@dataclass(frozen=True)
class _Search:
    """The starts of one SCF, each converged to the `gradient`."""

    field: Any
    gradient: float
    quick: bool
    steering: Steering

    def lowest_minimum(self) -> Any | None:
        """The first solution if it is stable, or else the lowest minimum below any start; None if none converges."""
        starts = self._metal_starts()
        name = next(iter(starts), "first")
        first = by_descent(starts[name], starts[name].mo_coeff, self.gradient) if starts else self.first_solution()
        if first.converged and not np.ptp(first.mo_occ):  # no rotation changes anything
            return first
        if first.converged:
            set_rough(first, self.quick)
            curvature = Curvature(first)
            if self.quick and clearly_stable(first, curvature):
                return first
            lower = downhill(first, self.quick, curvature)
            if lower is None:
                return first
            first.mo_coeff = lower
        others = starts or self._from_other_guesses(first._eri)
        others.pop(name, None)
        best = None
        for minimum in (self._minimum_below(*start) for start in ({name: first} | others).items()):
            if minimum.converged and (best is None or minimum.e_tot < best.e_tot - LOWER):
                best = minimum
        return best

    def first_solution(self) -> Any:
        """The SCF from the user's guess, or else from PySCF's default.

        The user's guess goes by the descent, which keeps its filling. If a level shift is given too, DIIS comes first.
        """
        field = self._named("first", 0.0)
        if not self._resumes(field, "first"):
            if self.steering.guess is None:
                return run_scf(field, None, self.gradient)
            set_occupied(field, self.steering.guess / norms_of(field.mol)[:, None])
        if self.steering.guess is not None and self.steering.level_shift is None:
            return by_descent(field, field.mo_coeff, self.gradient)
        return run_scf(field, field.make_rdm1(), self.gradient)

    def _from_other_guesses(self, repulsion_integrals: Array | None) -> dict[str, Any]:
        """The SCF solved anew from the core Hamiltonian's guess and, if there are no core potentials, from Hückel's."""
        solutions: dict[str, Any] = {}
        if self.steering.guess is not None:
            return solutions
        for guess in ("1e",) if self.field.mol.has_ecp() else ("huckel", "1e"):
            field = self._named(guess, 0.0).set(init_guess=guess, _eri=repulsion_integrals)
            density = field.make_rdm1() if self._resumes(field, guess) else None
            with suppress(RuntimeError):  # Hückel's minimal basis may not hold all electrons of one spin
                solutions[guess] = run_scf(field, density, self.gradient)
        return solutions

    def _metal_starts(self) -> dict[str, Any]:
        """Roughly converged SCFs of a metal complex from several guesses by name, the lowest first, each energy once.

        A molecule without a metal gets none, nor does one with the user's guess. A complex has true minima with its
        metal reduced and holes in its ligands, which no test of stability reveals, so several starts are compared. The
        search ends when the lowest has its unpaired electrons on the metals and was reached twice. For a `quick` one
        it is enough that our guess passes `_is_beyond_doubt`, or that a guess of PySCF's leads to those electrons on
        the metals too.
        """
        if not metal_atoms(self.field.mol) or self.steering.guess is not None:
            return {}
        starts: dict[str, Any] = {}
        energies: list[float] = []
        chosen_shift = self.steering.level_shift  # which can make two of the starts the same
        guesses = ((guess, shift if chosen_shift is None else chosen_shift) for guess, shift in METAL_GUESSES)
        for guess, shift in dict.fromkeys(guesses):
            name = f"{guess}, shift {shift}"
            start = self._metal_start(self._named(name, shift), name, guess)
            if start is None:
                continue
            self.field._eri = start._eri
            if all(abs(start.e_tot - energy) >= SAME_START for energy in energies):
                starts[name] = start
            energies.append(start.e_tot)
            lowest = min(starts.values(), key=lambda start: start.e_tot)
            if self.quick:
                is_enough = _is_beyond_doubt(start) if guess == OWN_GUESS else not unpaired_on_ligands(start)
            else:
                is_enough = sum(energy < lowest.e_tot + SAME_START for energy in energies) > 1
            if is_enough and lowest.converged and not unpaired_on_ligands(lowest):
                break
        ascending = sorted(starts.items(), key=lambda item: item[1].e_tot)
        return {name: start for name, start in ascending if start.e_tot < min(energies) + START_WINDOW}

    def _metal_start(self, field: Any, name: str, guess: str) -> Any | None:
        """The field of a complex, converged from this `guess` until it is COMPARABLE; None if the guess fails."""
        set_rough(field, True)
        if self._resumes(field, name):
            density = field.make_rdm1()
            if np.linalg.norm(field.get_grad(field.mo_coeff, field.mo_occ)) < HANDOVER_GRADIENT:
                return by_descent(field, field.mo_coeff, COMPARABLE)
        else:
            try:
                density = _guessed_density(field, guess)
            except GUESS_FAILURES:
                return None
        if density is None:
            return None
        field = by_diis(field, density, HANDOVER_GRADIENT)
        return by_descent(field, field.mo_coeff, COMPARABLE)

    def _minimum_below(self, name: str, start: Any) -> Any:
        """The minimum below a start. The descent is saved under a name of its own, which keeps the start's orbitals."""
        name = f"below {name}"
        field = start.copy().set(callback=self._named(name, 0.0).callback)
        self._resumes(field, name)
        return minimum_below(field, self.gradient, self.quick)

    def _named(self, name: str, shift: float) -> Any:
        """A copy of the field that reports its cycles under this name, with the user's level shift or else this one."""
        observe, chosen_shift = self.steering.observe, self.steering.level_shift
        norms = norms_of(self.field.mol)[:, None]

        def report(state: dict[str, Any]) -> None:
            occupied = np.hstack([state["mo_coeff"][:, state["mo_occ"] == electrons] for electrons in (2, 1)])
            observe(name, occupied * norms, float(state["norm_gorb"]))

        return self.field.copy().set(callback=report, level_shift=shift if chosen_shift is None else chosen_shift)

    def _resumes(self, field: Any, name: str) -> bool:
        """Whether an interrupted search has left orbitals under this name. If so, the field gets them."""
        if name in self.steering.reached:
            set_occupied(field, self.steering.reached[name] / norms_of(field.mol)[:, None])
        return name in self.steering.reached


def _guessed_density(field: Any, guess: str) -> Array | None:
    """The density of our guess or of one of PySCF's; None if ours does not apply."""
    if guess != OWN_GUESS:
        return field.get_init_guess(key=guess)
    occupied = ligand_field_guess(field)
    return None if occupied is None else set_occupied(field, occupied).make_rdm1()


def _is_beyond_doubt(field: Any) -> bool:
    """Whether a complex has no other oxidation states to try.

    That is so if its metals are of one element and share the unpaired electrons evenly, and each spin has a WIDE_GAP.
    """
    metals = metal_atoms(field.mol)
    if len({field.mol.atom_pure_symbol(atom) for atom in metals}) > 1 or field.mol.spin % len(metals):
        return False
    for fock, filled in zip(spin_focks(field), (field.mo_occ > 0, field.mo_occ > 1)):
        lower, upper = (
            np.linalg.eigvalsh(side.T @ fock @ side) for side in (field.mo_coeff[:, filled], field.mo_coeff[:, ~filled])
        )
        if upper.min(initial=np.inf) - lower.max(initial=-np.inf) < WIDE_GAP:
            return False
    return True
