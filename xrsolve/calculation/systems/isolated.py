"""A molecule on its own: its SCF orbitals, or those of its active space, and its FCI over them."""

from dataclasses import replace
from functools import partial

import numpy as np

from xrsolve.calculation.keys import anywhere
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.calculation.systems.plain_integrals import plain_integrals
from xrsolve.calculation.systems.saved_scf import saved_scf
from xrsolve.calculation.systems.system import Isolated, Start, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.fragment import Fragment
from xrsolve.errors import LimitError, XRError
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.molecule import DEPENDENT, Molecule, Orbitals
from xrsolve.integrals.pyscf_backend import one_electron
from xrsolve.numerics.arrays import independent_combinations
from xrsolve.orbitals.invariant import FragmentGroup, roles_of
from xrsolve.orbitals.unique import fixed_orbitals, splits_shell


def isolated_system(workspace: Workspace, site: Site, for_steps: bool) -> System:
    """The site's molecule without its neighbours, with its plain Hamiltonian and, if it is `for_steps`, its `basis`.

    The molecule is put at the origin, so that all copies of its shape come out alike.
    """
    fragment = site.fragment
    site = replace(site.at_origin, ghost=False)
    molecule = molecule_of([site])
    if site.active:
        orbitals, warnings = site.active.orbitals, site.active.warnings
    else:
        orbitals, warnings = _core_and_valence(site, molecule, site.scf or scf_orbitals(workspace, site))
    spaces = site.spaces(orbitals.coefficients)
    basis = FullBasis.of_molecules(workspace, [site], [orbitals], spaces) if for_steps else None
    integrals = plain_integrals(workspace, molecule, spaces.inactive, spaces.active, basis)
    fci = FragmentFCI(integrals.constant, integrals.one_body, integrals.two_body, fragment.sector)
    plain = Isolated(orbitals, fci, about_fragment(fragment, warnings))
    return System(
        sites=[site],
        fragments=[plain],
        start_orbitals=[Start(0, np.eye(fci.orbitals))],
        orbitals=spaces.active,
        valence=plain.integrals,
        orthonormal=True,
        basis=basis,
    )


def about_fragment(fragment: Fragment, warnings: tuple[str, ...]) -> tuple[str, ...]:
    """The warnings, each opened by the name of the fragment that it concerns."""
    return tuple(f"fragment {fragment.name}: {warning}" for warning in warnings)


def scf_orbitals(workspace: Workspace, site: Site) -> Orbitals:
    """All RHF or ROHF orbitals, with signs and degenerate shells fixed by a rule that every back end shares."""
    fragment, backend = site.fragment, workspace.backend
    molecule = replace(anywhere(molecule_of([site])), fitting={})
    try:
        if sum(fragment.electrons) > 1:
            solve = partial(backend.scf, molecule, fragment.charge, fragment.multiplicity)
            orbitals = saved_scf(workspace, site, molecule, backend.name, solve)
        else:  # with no electron repulsion there is nothing to iterate, and the host programs balk
            orbitals = _one_electron_orbitals(molecule)
        if len(orbitals.energies) < max(fragment.electrons[0], fragment.frozen_core + 1):
            raise LimitError("too few of its basis functions are linearly independent to hold its electrons")
    except XRError as error:
        raise type(error)(f"fragment {fragment.name}: {error}") from None
    return fixed_orbitals(orbitals, *fragment.electrons)


def _core_and_valence(site: Site, molecule: Molecule, orbitals: Orbitals) -> tuple[Orbitals, tuple[str, ...]]:
    """The lowest of the SCF `orbitals`, as many as the site uses, and warnings if that depends on the orientation.

    An SCF that breaks the molecule's symmetry, as an open-shell atom's does, has its core and valence spaces made
    symmetric where that is possible.
    """
    available = len(orbitals.energies)
    core = site.fragment.frozen_core
    used = min(core + site.orbitals, available)
    boundaries = {"frozen_core": core, "active_orbitals": used}
    splitting_keys = [key for key, count in boundaries.items() if splits_shell(orbitals, count)]

    roles = roles_of(available, core, used)
    occupations = roles_of(available, *site.fragment.electrons)
    group = FragmentGroup(molecule)
    if np.ptp(roles) and group.is_broken_by(orbitals.coefficients, occupations):
        symmetric = group.symmetric_spaces(orbitals.coefficients, roles, (core, used))
        if symmetric is None:
            splitting_keys = splitting_keys or ["frozen_core" if used == available else "active_orbitals"]
        else:
            orbitals = replace(orbitals, coefficients=symmetric)
            splitting_keys = []

    warnings = [
        f"{key} ends inside a degenerate shell, so the energy depends on the orientation" for key in splitting_keys
    ]
    if dropped := molecule.functions - available:
        warnings.append(f"{dropped} of its own basis functions are linearly dependent and were dropped")
    return Orbitals(orbitals.coefficients[:, :used], orbitals.energies[:used]), tuple(warnings)


def _one_electron_orbitals(molecule: Molecule) -> Orbitals:
    """The eigenvectors of the one-electron Hamiltonian."""
    overlap, one_body = one_electron(molecule, np.eye(molecule.functions))
    independent = independent_combinations(overlap, DEPENDENT)
    energies, vectors = np.linalg.eigh(independent.T @ one_body @ independent)
    return Orbitals(independent @ vectors, energies)
