"""The plain Hamiltonian over a system's active orbitals, as a piece of work that is saved."""

from functools import partial

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import anywhere, key_of
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.calculation.workspace import Workspace
from xrsolve.integrals.fitted_repulsion import FittedRepulsion
from xrsolve.integrals.molecule import Integrals, Molecule
from xrsolve.integrals.pyscf_backend import HELD_FUNCTIONS
from xrsolve.numerics.arrays import Array

PLAIN_INTEGRALS = Stage("integrals", Integrals)


def plain_integrals(
    workspace: Workspace, molecule: Molecule, inactive: Array, active: Array, basis: FullBasis | None = None
) -> Integrals:
    """The integrals over active[basis function, orbital], with the orthonormal `inactive` orbitals folded in.

    If `basis` has the same active space and is density-fitted, they come from its factors, which a dressing needs too.
    """
    compute = partial(_computed, workspace, molecule, inactive, active, basis)
    if inactive.shape[1] + active.shape[1] >= molecule.functions:  # no virtual orbitals: cheaper to redo than to store
        return compute()
    key = key_of(anywhere(molecule), inactive, active)
    return workspace.checkpoints.saved_or_computed(PLAIN_INTEGRALS, key, compute)


def _computed(
    workspace: Workspace, molecule: Molecule, inactive: Array, active: Array, basis: FullBasis | None
) -> Integrals:
    if molecule.functions > HELD_FUNCTIONS:
        workspace.report(f"integrals over {molecule.functions} functions")
    if basis and basis.spaces.spanned_by(active):
        repulsion = basis.repulsion()
        if isinstance(repulsion, FittedRepulsion):
            return repulsion.plain_integrals().over(repulsion.orbitals.active.T @ basis.spaces.overlap @ active)
    return workspace.backend.integrals(molecule, inactive, active)
