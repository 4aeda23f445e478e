"""The SCF from which a fragment's active orbitals are selected."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any

from pyscf import scf

from xrsolve.deck.fragment import Fragment
from xrsolve.integrals.fields import occupations_of, orbitals_of, with_one_electron_integrals
from xrsolve.integrals.fitting import LowRankFitting
from xrsolve.integrals.metals import metal_atoms
from xrsolve.integrals.molecule import Molecule, Orbitals
from xrsolve.integrals.pyscf_backend import working_megabytes
from xrsolve.integrals.pyscf_molecule import fitting_basis, mole_of, norms_of
from xrsolve.integrals.stability import first_solution, lowest_minimum
from xrsolve.integrals.steering import Steering
from xrsolve.orbitals.unique import fixed_orbitals

LARGE = 80  # basis functions; above this, checking an SCF for stability costs more than the CASSCF that follows
ROUGH_GRADIENT = 1e-4  # hartree per radian; further cycles are wasted on orbitals that a CASSCF will optimize anyway

# A keeper gets a name for how far an SCF is converged, and the function that solves it. It returns the orbitals, for
# which it may steer that function or, if it has them already, leave it uncalled.
Keeper = Callable[[Hashable, Callable[[Steering], Orbitals]], Orbitals]


def unkept(_: Hashable, solve: Callable[[Steering], Orbitals]) -> Orbitals:
    """The `Keeper` that solves every SCF anew, with no settings."""
    return solve(Steering())


def with_fitting(field: Any, molecule: Molecule, memory: float) -> Any:
    """PySCF's SCF of a molecule, with its integrals fitted if the molecule's are, and held to `memory` bytes."""
    mole = field.mol
    field.max_memory = mole.max_memory = working_megabytes(memory)
    if not molecule.fitting:
        return field
    return field.density_fit(with_df=LowRankFitting(mole, fitting_basis(molecule, mole), memory / 2))


@contextmanager
def mean_field_of(
    molecule: Molecule, fragment: Fragment, memory: int, only_a_start: bool, keeper: Keeper = unkept
) -> Iterator[Any]:
    """The fragment's RHF or ROHF, with its orbitals by descending occupation, then by energy, and made unique.

    `memory` is in bytes, and the two-electron integrals are freed at the end of the `with` block. If the SCF is
    `only_a_start` for a CASSCF, a large molecule's is converged roughly and is not checked for stability.
    """
    mole = mole_of(molecule, fragment.charge, fragment.multiplicity - 1)
    field = scf.rohf.ROHF(mole) if mole.spin else scf.hf.RHF(mole)
    field = with_one_electron_integrals(with_fitting(field, molecule, memory))
    is_large = molecule.functions > LARGE
    # A CASSCF mends a rough start, but not a metal in the wrong oxidation state.
    rough = is_large and only_a_start and not metal_atoms(mole)

    def solve(steering: Steering) -> Orbitals:
        solved = first_solution(field, ROUGH_GRADIENT, steering) if rough else lowest_minimum(field, is_large, steering)
        field._eri = solved._eri if solved else None
        return fixed_orbitals(orbitals_of(solved), *mole.nelec)

    try:
        orbitals = keeper("rough start" if rough else "minimum", solve)
        field.mo_coeff = orbitals.coefficients / norms_of(mole)[:, None]
        yield field.set(
            mo_energy=orbitals.energies, mo_occ=occupations_of(mole, len(orbitals.energies)), converged=True
        )
    finally:
        field.reset()
