"""Files for other programs, rebuilt from the basis, geometry and orbitals that a result file holds."""

import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.linalg

from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.preparation.active_spaces import with_active_orbitals
from xrsolve.calculation.preparation.one_molecule import StoredMolecule
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import parse_deck
from xrsolve.deck.resolved import high_spin, letter
from xrsolve.errors import InputError, LimitError
from xrsolve.integrals.fcidump import MOST_ORBITALS, write_fcidump
from xrsolve.integrals.molden import write_molden
from xrsolve.integrals.molecule import CorePotential, Orbitals, PotentialTerm, Shell
from xrsolve.integrals.pyscf_backend import mole_of, norms_of
from xrsolve.jobs.resources import Resources
from xrsolve.jobs.stored_roots import root_densities
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.compiling import check_compiler
from xrsolve.numerics.parallel import threaded
from xrsolve.orbitals.active import ActiveOrbitals
from xrsolve.results.codec import in_order, restored
from xrsolve.results.exciton_files import stored_excitons, write_hamiltonian
from xrsolve.results.hdf5 import read_tree, reading, replacing
from xrsolve.results.store import chosen_point, load_entry, point_name
from xrsolve.results.types import Result

HIGHEST_MOLDEN_MOMENTUM = 4


class _Named(NamedTuple):
    """Orbitals for a Molden file."""

    coefficients: Array
    names: list[str]
    energies: list[float]
    occupations: list[float]


def export_point(
    path: Path,
    index: int | None,
    orbitals: Path | None,
    integrals: Path | None,
    excitons: Path | None = None,
    root: int | None = None,
    natural: bool = False,
) -> None:
    targets = [target for target in (orbitals, integrals, excitons) if target]
    if len({os.path.realpath(name) for name in (path, *targets)}) <= len(targets):
        raise InputError("the result file and each file to write must have different names")
    if odd := [target for target in targets if target.exists() and not target.is_file()]:
        raise InputError(f"cannot write {odd[0]}: it is not a regular file")
    point = chosen_point(path, index)
    if excitons:
        write_hamiltonian(excitons, stored_excitons(path, point.index))
    if not (orbitals or integrals):
        return
    if point.integrals == "fcidump":
        raise InputError(f"{path} was computed from an FCIDUMP file, so it has no basis to export from")
    check_compiler()
    whole = restored(StoredMolecule, load_entry(path, point_name(point.index), "whole"))
    resources = Resources.of()
    plan, workspace = _stored_plan(path, point), Workspace("pyscf", resources.memory, resources.threads)
    with threaded(resources.threads):
        if orbitals:
            if natural or root is not None:
                chosen = _of_root(path, point, root or 0, natural)
            else:
                chosen = _localized(whole, point) if whole else _of_fragments(workspace, plan, point)
            with replacing(orbitals) as temporary:
                _write_molden(temporary, plan, chosen)
        if integrals:
            with replacing(integrals) as temporary:
                if whole:
                    write_fcidump(temporary, whole.integrals, tuple(whole.electrons.tolist()))
                else:
                    _write_fcidump(temporary, workspace, plan)


def _stored_plan(path: Path, point: Result) -> PreparedPlan:
    """With the stored orbitals of all fragments, so that nothing is optimized again."""
    with reading(path) as file:
        text, basis = read_tree(file["deck/resolved"]), read_tree(file["basis"])
        stored = read_tree(file["potentials"]) if "potentials" in file else {}
    shells = {
        element: tuple(Shell(s["momentum"], tuple(s["exponents"]), tuple(s["coefficients"])) for s in in_order(own))
        for element, own in basis.items()
    }
    potentials = {
        element: CorePotential(
            own["electrons"], tuple(PotentialTerm(int(m), int(n), *rest) for m, n, *rest in own["terms"])
        )
        for element, own in stored.items()
    }
    deck = parse_deck(text)
    deck = (deck.molecule or deck).with_potentials({element: own.electrons for element, own in potentials.items()})
    plan = Plan(deck.at(point.variables), shells, potentials, "pyscf")
    if deck.is_whole:  # only its atoms and basis are wanted
        return with_active_orbitals(plan, {})
    active = {}
    for m, (fragment, result) in enumerate(zip(deck.fragments, point.fragments)):
        names = (f"fragments/{m}/{name}" for name in ("orbitals", "orbital_energies"))
        orbitals = Orbitals(*(load_entry(path, point_name(point.index), name) for name in names))
        if space := result.active_space:
            active[m] = ActiveOrbitals(orbitals, np.array(space.occupations), (), space.average or 1)
        else:  # SCF orbitals, whose occupations are not stored
            active[m] = ActiveOrbitals(orbitals, np.full(len(orbitals.energies) - fragment.frozen_core, np.nan))
    return with_active_orbitals(plan, active)


def _write_molden(path: Path, plan: Plan, orbitals: _Named) -> None:
    if max(shell.momentum for own in plan.shells.values() for shell in own) > HIGHEST_MOLDEN_MOMENTUM:
        raise InputError("the Molden format has no functions beyond g")
    fragments = plan.deck.fragments
    mole = mole_of(molecule_of(plan.sites), sum(own.charge for own in fragments), high_spin(fragments) - 1)
    write_molden(path, mole, orbitals.coefficients / norms_of(mole)[:, None], *orbitals[1:])


def _of_root(path: Path, point: Result, root: int, natural: bool) -> _Named:
    """Natural orbitals; or pairs of a hole and a particle, with each pair's share of the transition as occupation."""
    found = root_densities(path, point, root)
    if natural or not root:
        values, vectors = np.linalg.eigh(-found.one)
        return _Named(
            found.orbitals @ vectors, [f"NO{k + 1}" for k in range(len(values))], [0.0] * len(values), list(-values)
        )
    particles, sizes, holes = np.linalg.svd(found.transition(0))
    if sizes[0] < 1e-6:
        raise InputError(
            f"no one-electron transition leads from root 0 to root {root}, as for another spin; use --natural"
        )
    count = int(np.count_nonzero((shares := sizes**2 / (sizes @ sizes)) > 1e-6))
    columns = np.stack([holes.T, particles], axis=2)[:, :count].reshape(len(sizes), -1)
    names = [f"{side}{k + 1}" for k in range(count) for side in ("hole", "particle")]
    return _Named(
        found.orbitals @ columns, names, list(np.outer(shares[:count], [-1, 1]).ravel()), list(shares[:count].repeat(2))
    )


def _localized(whole: StoredMolecule, point: Result) -> _Named:
    """The localized orbitals of one molecule, named by their parts."""
    counts = [fragment.active_space.orbitals for fragment in point.fragments if fragment.active_space]
    names = [f"{letter(m)}{k + 1}" for m, count in enumerate(counts) for k in range(count)]
    return _Named(whole.active, names, [0.0] * len(names), whole.occupations.tolist())


def _of_fragments(workspace: Workspace, plan: PreparedPlan, point: Result) -> _Named:
    """Each fragment's own valence orbitals. Those of an SCF get the occupations of the fragment's FCI."""
    blocks, energies, occupations, names = [], [], [], []
    for m, (site, found) in enumerate(zip(plan.sites, point.fragments)):
        assert site.active is not None
        blocks.append(site.active.orbitals.coefficients[:, site.active.cores :])
        energies += list(site.active.orbitals.energies[site.active.cores :])
        occupations += list(
            site.active.occupations
            if found.active_space
            else np.diag(plan.source.isolated(workspace, [site])[0].fci.density)
        )
        names += [f"{letter(m)}{k + 1}" for k in range(site.orbitals)]
    return _Named(scipy.linalg.block_diag(*blocks), names, energies, occupations)


def _write_fcidump(path: Path, workspace: Workspace, plan: PreparedPlan) -> None:
    if (count := sum(site.orbitals for site in plan.sites)) > MOST_ORBITALS:
        raise LimitError(f"{count} orbitals are past the limit of {MOST_ORBITALS} of an FCIDUMP file")
    system, multiplicities = plan.source.system(workspace, plan.sites, orthonormal=True), plan.deck.keys.xr.multiplicity
    total = replace(system.hamiltonian, unpaired=multiplicities[0] - 1 if multiplicities else None).total
    write_fcidump(path, system.valence, total)
