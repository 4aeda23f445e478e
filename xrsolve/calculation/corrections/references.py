"""FCI, CCSD and CCSD(T) from PySCF, on the very Hamiltonian that XR solves."""

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import ao2mo, gto, scf
from threadpoolctl import threadpool_limits

from xrsolve.calculation.corrections.correlation import correlate
from xrsolve.calculation.corrections.whole_fci import lowest_energies
from xrsolve.calculation.systems.system import System
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.schema import DeckKeys
from xrsolve.integrals.molecule import Integrals
from xrsolve.integrals.pyscf_backend import hold_occupations
from xrsolve.numerics.arrays import symmetric_power
from xrsolve.orbitals.valence import orthonormal
from xrsolve.results.types import RootResult


def with_references(
    roots: list[RootResult], system: System, keys: DeckKeys, workspace: Workspace
) -> tuple[list[RootResult], list[str]]:
    """FCI for each root and coupled cluster for the lowest, and a warning in place of each that is left out."""
    names, warnings, found = list(keys.references), [], [dict[str, float]() for _ in roots]
    aligned = 1 + np.subtract(*system.hamiltonian.total)
    if keys.xr.multiplicity and roots[0].multiplicity != aligned and set(names) - {"fci"}:
        warnings.append(f"coupled cluster describes the fragments' own multiplicity {aligned} only, and is left out")
        names = [name for name in names if name == "fci"]
    with threadpool_limits(workspace.threads, user_api="openmp"):
        field = mean_field(system, workspace.memory)
        found[0] |= _coupled_cluster(field, "ccsd(t)" in names) if set(names) - {"fci"} else {}
        for multiplicity in (keys.xr.multiplicity or (None,)) if "fci" in names else ():
            listed = [
                k for k, root in enumerate(roots) if len(keys.xr.multiplicity) < 2 or root.multiplicity == multiplicity
            ]
            total = replace(system.hamiltonian, unpaired=multiplicity and multiplicity - 1).total
            variational = keys.orthonormal and keys.method.solves_whole
            bounds = np.array([roots[k].energy if variational else np.inf for k in listed])
            for k, energy in zip(
                listed, lowest_energies(canonical_integrals(field), total, bounds, bool(multiplicity))
            ):
                found[k]["fci"] = energy
    missing = [
        name for name in names if any(name not in values for values in found[: len(found) if name == "fci" else 1])
    ]
    warnings += [f"the reference {name} did not converge and is left out" for name in missing]
    ordered = [{name: float(values[name]) for name in names if name in values} for values in found]
    return [replace(root, references=values) for root, values in zip(roots, ordered)], warnings


def mean_field(system: System, memory: int, held: bool = False) -> Any:
    """The whole system's RHF or ROHF over the valence orbitals, started from the fragments' own occupations.

    If they are `held`, an ROHF keeps them.
    """
    integrals, hamiltonian = orthonormal(system.valence), system.hamiltonian
    (alpha, beta), count = hamiltonian.total, len(integrals.overlap)
    mole = gto.M(verbose=0, max_memory=memory / 1e6)
    mole.nelectron, mole.spin, mole.incore_anyway = alpha + beta, alpha - beta, True
    mole.nao = count
    field = scf.hf.RHF(mole) if alpha == beta else scf.rohf.ROHF(mole)
    field.get_hcore, field.get_ovlp = lambda *_: integrals.one_body, lambda *_: integrals.overlap
    field.energy_nuc = lambda *_: integrals.constant
    field._eri = ao2mo.restore(8, integrals.two_body, count) if integrals.eightfold else integrals.two_body
    field.chkfile = None
    field.conv_tol, field.max_cycle = 1e-11, 200
    orbitals, densities = symmetric_power(hamiltonian.overlap, 0.5), []
    for spin in (0, 1):
        filled = [
            span.start + k for span, sector in zip(hamiltonian.spans, hamiltonian.sectors) for k in range(sector[spin])
        ]
        occupied = np.linalg.qr(orbitals[:, filled])[0]
        densities.append(occupied @ occupied.T)
    if held and alpha != beta:
        hold_occupations(field, np.array(densities))
    field.kernel(sum(densities) if alpha == beta else np.array(densities))
    return field


def canonical_integrals(field: Any) -> Integrals:
    """Those of a `mean_field` over its own orbitals."""
    two_body = ao2mo.restore(1, field._eri, len(field.mo_coeff))
    return Integrals(field.energy_nuc(), field.get_ovlp(), field.get_hcore(), two_body).over(field.mo_coeff)


def _coupled_cluster(field: Any, triples: bool) -> dict[str, float]:
    if not field.converged or not (found := correlate(field, "ccsd(t)" if triples else "ccsd")).converged:
        return {}
    return {name: field.e_tot + energy for name, energy in found.energies.items()}
