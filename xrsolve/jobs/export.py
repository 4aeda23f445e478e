"""`xrsolve export`: Molden and FCIDUMP files for other programs, and an aggregate's exciton Hamiltonian.

A result file of separate molecules holds no integrals. So the plan is rebuilt from its deck, basis and orbitals, and
PySCF computes them again; no orbital is optimized anew. One molecule in parts has its integrals in the file.
"""

import os
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.linalg

from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.preparation.active_spaces import with_active_orbitals
from xrsolve.calculation.preparation.one_molecule import StoredMolecule
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.fragment import high_spin, letter
from xrsolve.deck.placement import Body
from xrsolve.deck.reader import parse_deck
from xrsolve.deck.resolved import Deck
from xrsolve.errors import InputError, LimitError
from xrsolve.integrals.fcidump import MOST_ORBITALS, write_fcidump
from xrsolve.integrals.molden import write_molden
from xrsolve.integrals.molecule import CorePotential, Orbitals, PotentialTerm, Shell
from xrsolve.integrals.pyscf_molecule import mole_of, norms_of
from xrsolve.jobs.resources import Resources
from xrsolve.jobs.stored_roots import root_densities
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.compiling import check_compiler
from xrsolve.numerics.parallel import threaded
from xrsolve.orbitals.active import ActiveOrbitals
from xrsolve.results.codec import Tree, in_order, restored
from xrsolve.results.exciton_files import stored_excitons, write_hamiltonian
from xrsolve.results.hdf5 import read_tree, reading, replacing
from xrsolve.results.loading import chosen_point, load_entry, load_results, point_name
from xrsolve.results.types import Result

HIGHEST_MOLDEN_MOMENTUM = 4  # g functions; the format defines no higher ones
NO_TRANSITION = 1e-6  # a transition density with no larger singular value is numerical noise
SMALLEST_SHARE = 1e-6  # of a transition; a pair of a hole and a particle with less is noise too, and is not written


@dataclass(frozen=True)
class _MoldenOrbitals:
    """Orbitals with the labels that a Molden file gives each."""

    coefficients: Array  # [basis function, orbital], over normalized functions
    names: list[str]
    energies: list[float]  # in hartree; 0 for orbitals that have none
    occupations: list[float]


def export_point(
    path: Path,
    index: int | None,
    molden: Path | None,
    fcidump: Path | None,
    hamiltonian: Path | None = None,
    root: int | None = None,
    natural: bool = False,
) -> None:
    """Write those of the three files that are named, from one point of the result file `path`. See `xrsolve.export`."""
    _check_targets(path, [target for target in (molden, fcidump, hamiltonian) if target])
    point = chosen_point(path, index)
    if hamiltonian:
        write_hamiltonian(hamiltonian, stored_excitons(path, point.index))
    if not (molden or fcidump):
        return
    if point.integrals == "fcidump":
        raise InputError(f"{path} was computed from an FCIDUMP file, so it has no basis to export from")
    check_compiler()
    one_molecule = restored(StoredMolecule, load_entry(path, point_name(point.index), "whole"))
    plan = _stored_plan(path, point)
    resources = Resources.of()
    workspace = Workspace("pyscf", resources.memory, resources.threads)
    with threaded(resources.threads):
        if molden:
            if natural or root is not None:
                orbitals = _orbitals_of_root(path, point, root or 0, natural)
            elif one_molecule:
                orbitals = _orbitals_of_parts(one_molecule, point)
            else:
                orbitals = _orbitals_of_fragments(workspace, plan, point)
            with replacing(molden) as temporary:
                _write_molden(temporary, plan, orbitals)
        if fcidump:
            with replacing(fcidump) as temporary:
                if one_molecule:
                    write_fcidump(temporary, one_molecule.integrals, tuple(one_molecule.electrons.tolist()))
                else:
                    _write_fcidump(temporary, workspace, plan)


def _check_targets(path: Path, targets: list[Path]) -> None:
    """Refuse to write over the result file `path`, twice to one file, or to a folder or a device."""
    distinct = {os.path.realpath(name) for name in (path, *targets)}
    if len(distinct) < 1 + len(targets):
        raise InputError("the result file and each file to write must have different names")
    for target in targets:
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {target}: it is not a regular file")


def _stored_plan(path: Path, point: Result) -> PreparedPlan:
    """The plan of a stored point, with the stored orbitals of all its fragments."""
    with reading(path) as file:
        deck_text = read_tree(file["deck/resolved"])
        stored_basis = read_tree(file["basis"])
        stored_potentials = read_tree(file["potentials"]) if "potentials" in file else {}
    shells = {element: tuple(map(_shell, in_order(group))) for element, group in stored_basis.items()}
    potentials = {element: _core_potential(group) for element, group in stored_potentials.items()}
    core_electrons = {element: potential.electrons for element, potential in potentials.items()}
    dressing = point.dynamic_correlation  # it tells what `relax: auto` came to
    deck = parse_deck(deck_text, overrides=[f"dynamic_correlation.relax={dressing.relax}"] if dressing else [])
    if load_results(path).frame_variables:  # the stored deck has the atoms of one frame only
        deck = _at_stored_positions(deck, path, point)
    deck = (deck.molecule or deck).with_potentials(core_electrons)
    plan = Plan(deck.at(point.variables), shells, potentials, "pyscf")
    if deck.is_whole:  # of one molecule in parts, only the atoms and the basis are wanted
        return with_active_orbitals(plan, {})
    active = {}
    for m, (fragment, solved) in enumerate(zip(deck.fragments, point.fragments)):
        coefficients = load_entry(path, point_name(point.index), f"fragments/{m}/orbitals")
        energies = load_entry(path, point_name(point.index), f"fragments/{m}/orbital_energies")
        orbitals = Orbitals(coefficients, energies)
        space = solved.active_space
        if space:
            active[m] = ActiveOrbitals(
                orbitals, np.array(space.occupations), states=space.average or 1, triplets=space.averaged_triplets or 0
            )
        else:  # SCF orbitals, whose occupations are not stored
            active[m] = ActiveOrbitals(orbitals, np.full(len(energies) - fragment.frozen_core, np.nan))
    return with_active_orbitals(plan, active)


def _at_stored_positions(deck: Deck, path: Path, point: Result) -> Deck:
    """The deck with each fragment's atoms where a stored point has them."""
    fragments = []
    for m, fragment in enumerate(deck.fragments):
        positions = load_entry(path, point_name(point.index), f"fragments/{m}/positions") / deck.bohr_per_unit
        atoms = (replace(atom, coordinates=tuple(place)) for atom, place in zip(fragment.atoms, positions.tolist()))
        fragments.append(replace(fragment, body=Body(tuple(atoms))))
    return replace(deck, fragments=tuple(fragments))


def _shell(group: Tree) -> Shell:
    return Shell(group["momentum"], tuple(group["exponents"]), tuple(group["coefficients"]))


def _core_potential(group: Tree) -> CorePotential:
    """A stored core potential, whose terms are the rows of one array of floats."""
    terms = tuple(PotentialTerm(int(momentum), int(power), *rest) for momentum, power, *rest in group["terms"])
    return CorePotential(group["electrons"], terms)


def _write_molden(path: Path, plan: Plan, orbitals: _MoldenOrbitals) -> None:
    if max(shell.momentum for shells in plan.shells.values() for shell in shells) > HIGHEST_MOLDEN_MOMENTUM:
        raise InputError("the Molden format has no functions beyond g")
    fragments = plan.deck.fragments
    charge = sum(fragment.charge for fragment in fragments)
    mole = mole_of(molecule_of(plan.sites), charge, high_spin(fragments) - 1)
    coefficients = orbitals.coefficients / norms_of(mole)[:, None]  # over PySCF's functions
    write_molden(path, mole, coefficients, orbitals.names, orbitals.energies, orbitals.occupations)


def _orbitals_of_root(path: Path, point: Result, root: int, natural: bool) -> _MoldenOrbitals:
    """A root's natural orbitals, if `natural` or for root 0; otherwise its natural transition orbitals from root 0.

    The latter are the singular vectors of the transition density, as pairs of a hole and a particle. A pair's share of
    the transition is the occupation of both, and also their energy, with the hole's negative.
    """
    densities = root_densities(path, point, root)
    if natural or root == 0:
        negative_occupations, vectors = np.linalg.eigh(-densities.one)  # so that the fullest comes first
        names = [f"NO{k + 1}" for k in range(len(vectors))]
        return _MoldenOrbitals(densities.orbitals @ vectors, names, [0.0] * len(names), list(-negative_occupations))
    particles, singular_values, holes = np.linalg.svd(densities.transition(0))
    if singular_values[0] < NO_TRANSITION:
        raise InputError(
            f"no one-electron transition leads from root 0 to root {root}, as for another spin; use --natural"
        )
    shares = singular_values**2 / (singular_values @ singular_values)
    shares = shares[shares > SMALLEST_SHARE]
    pairs = np.stack([holes.T, particles], axis=2)[:, : len(shares)]  # [active orbital, pair, hole or particle]
    coefficients = densities.orbitals @ pairs.reshape(len(pairs), -1)
    names = [f"{side}{k + 1}" for k in range(len(shares)) for side in ("hole", "particle")]
    return _MoldenOrbitals(coefficients, names, list(np.outer(shares, [-1, 1]).ravel()), list(shares.repeat(2)))


def _orbitals_of_parts(molecule: StoredMolecule, point: Result) -> _MoldenOrbitals:
    """The localized active orbitals of one molecule, named A1, A2, ..., B1, ... by their parts."""
    counts = [part.active_space.orbitals for part in point.fragments if part.active_space]
    names = [f"{letter(m)}{k + 1}" for m, count in enumerate(counts) for k in range(count)]
    return _MoldenOrbitals(molecule.active, names, [0.0] * len(names), molecule.occupations.tolist())


def _orbitals_of_fragments(workspace: Workspace, plan: PreparedPlan, point: Result) -> _MoldenOrbitals:
    """Each separate molecule's valence orbitals. Those of an SCF get the occupations of the molecule's FCI."""
    blocks = []
    energies: list[float] = []
    occupations: list[float] = []
    names = []
    for m, (site, solved) in enumerate(zip(plan.sites, point.fragments)):
        assert site.active is not None
        valence = slice(site.active.cores, None)
        blocks.append(site.active.orbitals.coefficients[:, valence])
        energies.extend(site.active.orbitals.energies[valence])
        if solved.active_space:
            occupations.extend(site.active.occupations)
        else:
            (isolated,) = plan.source.isolated(workspace, [site])
            occupations.extend(np.diag(isolated.fci.density))
        names += [f"{letter(m)}{k + 1}" for k in range(site.orbitals)]
    return _MoldenOrbitals(scipy.linalg.block_diag(*blocks), names, energies, occupations)


def _write_fcidump(path: Path, workspace: Workspace, plan: PreparedPlan) -> None:
    """Write the valence Hamiltonian of separate molecules, with the electrons of the deck's lowest multiplicity."""
    count = sum(site.orbitals for site in plan.sites)
    if count > MOST_ORBITALS:
        raise LimitError(f"{count} orbitals are past the limit of {MOST_ORBITALS} of an FCIDUMP file")
    system = plan.source.system(workspace, plan.sites, orthonormal=True)
    multiplicities = plan.deck.keys.xr.multiplicity
    unpaired = multiplicities[0] - 1 if multiplicities else None
    electrons = replace(system.hamiltonian, unpaired=unpaired).total
    write_fcidump(path, system.valence, electrons)
