"""The SCF from which a fragment's active orbitals are selected."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import scf

from xrsolve.deck.resolved import Fragment
from xrsolve.errors import XRError
from xrsolve.integrals.fitting import LowRankFitting
from xrsolve.integrals.metals import metal_atoms
from xrsolve.integrals.molecule import Molecule, Orbitals
from xrsolve.integrals.pyscf_backend import working_megabytes
from xrsolve.integrals.pyscf_molecule import fitting_basis, mole_of, norms_of
from xrsolve.integrals.stability import lowest_minimum, run_scf
from xrsolve.orbitals.unique import fixed_orbitals

LARGE = 80  # basis functions; above this, checking an SCF for stability costs more than the CASSCF that follows
ROUGH_GRADIENT = 1e-4  # hartree per radian; further cycles are wasted on orbitals that a CASSCF will optimize anyway


def mean_field_of(
    molecule: Molecule, fragment: Fragment, memory: int, only_a_start: bool, report: Callable[[str], None]
) -> Any:
    """The fragment's RHF or ROHF, with its orbitals by descending occupation, then by energy, and made unique.

    `memory` is in bytes. If the SCF is `only_a_start` for a CASSCF, a large molecule's is converged roughly and is not
    checked for stability. `report` gets a line for each cycle of a large molecule.
    """
    mole = mole_of(molecule, fragment.charge, fragment.multiplicity - 1)
    mole.max_memory = working_megabytes(memory)
    field = scf.rohf.ROHF(mole) if mole.spin else scf.hf.RHF(mole)
    if molecule.fitting:
        field = field.density_fit(with_df=LowRankFitting(mole, fitting_basis(molecule, mole)))
    is_large = molecule.functions > LARGE
    if is_large:
        field.callback = lambda state: report(
            f"SCF cycle {state.get('cycle', 0) + 1}, gradient {state['norm_gorb']:.1e}"
        )
    # A CASSCF mends a rough start, but not a metal in the wrong oxidation state.
    rough = is_large and only_a_start and not metal_atoms(mole)
    field = run_scf(field, None, ROUGH_GRADIENT) if rough else lowest_minimum(field, quick=is_large)
    if field is None or not field.converged:
        raise XRError("the SCF did not converge in PySCF")
    _standardize_orbitals(field)
    return field


def _standardize_orbitals(field: Any) -> None:
    """Sort the field's orbitals, and fix their signs and degenerate shells, in place."""
    order = np.lexsort((field.mo_energy, -field.mo_occ))
    norms = norms_of(field.mol)[:, None]
    ordered = Orbitals(field.mo_coeff[:, order] * norms, np.asarray(field.mo_energy)[order])
    fixed = fixed_orbitals(ordered, *field.mol.nelec)
    field.mo_coeff = fixed.coefficients / norms
    field.mo_energy = fixed.energies
    field.mo_occ = field.mo_occ[order]
