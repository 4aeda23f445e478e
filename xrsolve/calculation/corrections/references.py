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
from xrsolve.orbitals.valence import orthonormal_integrals
from xrsolve.results.types import RootResult


def with_references(
    roots: list[RootResult], system: System, keys: DeckKeys, workspace: Workspace
) -> tuple[list[RootResult], list[str]]:
    """The roots with their FCI energies, the lowest with coupled cluster's, and a warning for each that is left out."""
    names = list(keys.references)
    warnings = []
    aligned = 1 + np.subtract(*system.hamiltonian.total)
    if keys.xr.multiplicity and roots[0].multiplicity != aligned and set(names) - {"fci"}:
        warnings.append(f"coupled cluster describes the fragments' own multiplicity {aligned} only, and is left out")
        names = [name for name in names if name == "fci"]

    energies = [dict[str, float]() for _ in roots]  # by root and method
    with threadpool_limits(workspace.threads, user_api="openmp"):
        field = mean_field(system, workspace.memory)
        if set(names) - {"fci"}:
            energies[0] |= _coupled_cluster(field, "ccsd(t)" in names)
        if "fci" in names:
            for number, energy in _fci_energies(roots, system, keys, canonical_integrals(field)).items():
                energies[number]["fci"] = energy

    for name in names:
        if any(name not in by_method for by_method in (energies if name == "fci" else energies[:1])):
            warnings.append(f"the reference {name} did not converge and is left out")
    in_deck_order = [{name: float(by_method[name]) for name in names if name in by_method} for by_method in energies]
    return [replace(root, references=references) for root, references in zip(roots, in_deck_order)], warnings


def _fci_energies(roots: list[RootResult], system: System, keys: DeckKeys, integrals: Integrals) -> dict[int, float]:
    """The FCI energy of each root, by its number. The roots of a multiplicity whose FCI failed are missing."""
    is_variational = keys.orthonormal and keys.method.solves_whole
    multiplicities = keys.xr.multiplicity or (None,)
    energies: dict[int, float] = {}
    for multiplicity in multiplicities:
        numbers = [k for k, root in enumerate(roots) if len(multiplicities) == 1 or root.multiplicity == multiplicity]
        total = replace(system.hamiltonian, unpaired=multiplicity - 1 if multiplicity else None).total
        bounds = np.array([roots[k].energy if is_variational else np.inf for k in numbers])
        energies.update(zip(numbers, lowest_energies(integrals, total, bounds, bool(multiplicity))))
    return energies


def mean_field(system: System, memory: int, held: bool = False) -> Any:
    """PySCF's RHF or ROHF of a system over its valence orbitals, started from the fragments' own occupations.

    With `held`, an ROHF is constrained to keep those. `memory` is in bytes.
    """
    hamiltonian = system.hamiltonian
    integrals = orthonormal_integrals(system.valence)
    alpha, beta = hamiltonian.total
    count = len(integrals.overlap)
    mole = gto.M(verbose=0, max_memory=memory / 1e6)
    mole.nelectron, mole.spin, mole.incore_anyway = alpha + beta, alpha - beta, True
    mole.nao = count
    field = scf.hf.RHF(mole) if alpha == beta else scf.rohf.ROHF(mole)
    field.get_hcore, field.get_ovlp = lambda *_: integrals.one_body, lambda *_: integrals.overlap
    field.energy_nuc = lambda *_: integrals.constant
    field._eri = ao2mo.restore(8, integrals.two_body, count) if integrals.eightfold else integrals.two_body
    field.chkfile = None
    field.conv_tol, field.max_cycle = 1e-11, 200
    orbitals = symmetric_power(hamiltonian.overlap, 0.5)  # the fragments' own, over the orthonormalized ones
    densities = []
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
    """The integrals of a `mean_field`, over its canonical orbitals."""
    two_body = ao2mo.restore(1, field._eri, len(field.mo_coeff))
    return Integrals(field.energy_nuc(), field.get_ovlp(), field.get_hcore(), two_body).over(field.mo_coeff)


def _coupled_cluster(field: Any, triples: bool) -> dict[str, float]:
    """The total energies by CCSD and, with `triples`, by CCSD(T); or none if they did not converge."""
    if not field.converged:
        return {}
    correlation = correlate(field, "ccsd(t)" if triples else "ccsd")
    return {name: field.e_tot + energy for name, energy in correlation.energies.items() if correlation.converged}
