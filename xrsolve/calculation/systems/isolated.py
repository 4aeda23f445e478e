"""A fragment on its own: its SCF orbitals and its FCI."""

from dataclasses import replace

import numpy as np

from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.systems.system import Isolated
from xrsolve.errors import LimitError, XRError
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.molecule import DEPENDENT, Backend, Molecule, Orbitals
from xrsolve.integrals.pyscf_backend import one_electron
from xrsolve.numerics.arrays import independent_combinations
from xrsolve.orbitals.invariant import FragmentGroup, roles_of
from xrsolve.orbitals.unique import fixed_orbitals, splits_shell


def solve_isolated(backend: Backend, site: Site) -> Isolated:
    fragment, molecule = site.fragment, molecule_of([site.at_origin])
    orbitals, warnings = (site.active.orbitals, site.active.warnings) if site.active else _scf(backend, site, molecule)
    spaces = site.at_origin.spaces(orbitals.coefficients)
    integrals = backend.integrals(molecule, spaces.inactive, spaces.active)
    fci = FragmentFCI(integrals.constant, integrals.one_body, integrals.two_body, fragment.sector)
    return Isolated(orbitals, fci, tuple(f"fragment {fragment.name}: {warning}" for warning in warnings))


def _scf(backend: Backend, site: Site, molecule: Molecule) -> tuple[Orbitals, tuple[str, ...]]:
    """The orbitals that are used, and warnings."""
    fragment = site.fragment
    try:
        if sum(fragment.electrons) > 1:
            orbitals = backend.scf(molecule, fragment.charge, fragment.multiplicity)
        else:  # with no electron repulsion there is nothing to iterate, and the host programs balk
            orbitals = _bare_orbitals(molecule)
        if len(orbitals.energies) < max(fragment.electrons[0], fragment.frozen_core + 1):
            raise LimitError("too few of its basis functions are linearly independent to hold its electrons")
    except XRError as error:
        raise type(error)(f"fragment {fragment.name}: {error}") from None
    orbitals, core = fixed_orbitals(orbitals, *fragment.electrons), fragment.frozen_core
    used = min(core + site.orbitals, len(orbitals.energies))
    cut = [key for key, count in (("frozen_core", core), ("active_orbitals", used)) if splits_shell(orbitals, count)]
    roles, filled = (roles_of(len(orbitals.energies), *ends) for ends in ((core, used), fragment.electrons))
    group = FragmentGroup(molecule)
    if np.ptp(roles) and group.is_broken_by(orbitals.coefficients, filled):
        if (symmetric := group.symmetric_spaces(orbitals.coefficients, roles, (core, used))) is None:
            cut = cut or ["frozen_core" if used == len(roles) else "active_orbitals"]
        else:
            orbitals, cut = replace(orbitals, coefficients=symmetric), []
    warnings = [f"{key} ends inside a degenerate shell, so the energy depends on the orientation" for key in cut]
    if dropped := molecule.functions - len(orbitals.energies):
        warnings.append(f"{dropped} of its own basis functions are linearly dependent and were dropped")
    return Orbitals(orbitals.coefficients[:, :used], orbitals.energies[:used]), tuple(warnings)


def _bare_orbitals(molecule: Molecule) -> Orbitals:
    overlap, one_body = one_electron(molecule, np.eye(molecule.functions))
    span = independent_combinations(overlap, DEPENDENT)
    energies, vectors = np.linalg.eigh(span.T @ one_body @ span)
    return Orbitals(span @ vectors, energies)
