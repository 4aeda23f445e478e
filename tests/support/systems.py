"""Systems for the tests: random ones with no symmetry at all, and molecules with an independent FCI."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import scipy.linalg
from pyscf import ao2mo, fci, gto, scf
from scipy.spatial.transform import Rotation

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.preparation import prepare
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.reader import read_deck
from xrsolve.fragment.determinants import layout_of
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.integrals.molecule import Integrals
from xrsolve.jobs.runner import runner_in_place
from xrsolve.orbitals.valence import biorthogonal_integrals
from xrsolve.xr.terms import Hamiltonian

INPUTS = Path(__file__).parents[2] / "inputs"
DATA = Path(__file__).parents[1] / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())
MICRO = 1e-6  # hartree
ETHYLENE = "C 0.67 0 0; C -0.67 0 0; H 1.23 0.93 0; H 1.23 -0.93 0; H -1.23 0.93 0; H -1.23 -0.93 0"
FORMALDEHYDE = "C 0 0 0; O 1.21 0 0; H -0.58 0.94 0; H -0.58 -0.94 0"


def random_hamiltonian(orbitals, sectors, seed, strength=0.15, order=1):
    """A Hamiltonian of random integrals, over fragments with so many `orbitals` and (alpha, beta) electrons.

    Overlaps between fragments are up to `strength`. With an `order` above 1, the orbitals get random irreps of a point
    group of that size.
    """
    random = np.random.default_rng(seed)
    count = sum(orbitals)
    sigma = strength * random.uniform(-1, 1, (count, count))
    sigma = (sigma + sigma.T) * (1 - scipy.linalg.block_diag(*(np.ones((n, n)) for n in orbitals))) / 2
    one_body = random.normal(size=(count, count))
    factors = random.normal(size=(6, count, count))
    factors = 0.1 * (factors + factors.transpose(0, 2, 1))
    levels = np.concatenate([np.arange(n) for n in orbitals])
    one_body = 0.1 * (one_body + one_body.T) + np.diag(levels - 1.0)
    irreps = random.permutation(count) % order
    pairs = irreps[:, None] ^ irreps
    two_body = np.einsum("xpq,xrs->pqrs", factors, factors) * np.equal.outer(pairs, pairs)
    raised = biorthogonal_integrals(
        Integrals(0.0, np.eye(count) + sigma * (pairs == 0), one_body * (pairs == 0), two_body)
    )
    integrals = raised.overlap, raised.one_body, raised.two_body
    return Hamiltonian(tuple(orbitals), tuple(sectors), 0.0, *integrals, irreps=tuple(irreps.tolist()))


def random_states(orbitals, sector, count, random):
    """`count` random CI vectors of one (alpha, beta) sector, each of a random irrep. They are not orthonormal."""
    layout = layout_of(orbitals, sector)
    irreps = random.choice(layout.present, count)
    rows = random.normal(size=(count, layout.width))
    return States(layout, rows * (np.arange(layout.width) < layout.sizes[irreps, None]), irreps)


def random_spaces(hamiltonian, seed, most=3, mirrored=False):
    """For each fragment, a space of up to `most` random states drawn in every sector."""
    random = np.random.default_rng(seed)
    return [
        Space.empty(irreps, mirrored).extended(
            (
                random_states(irreps, sector, random.integers(1, most + 1), random)
                for sector in product(range(len(irreps) + 1), repeat=2)
            ),
            1e-6,
        )
        for irreps in hamiltonian.fragment_irreps
    ]


def dense_states(space):
    """The space's CI vectors by sector, each as [alpha string, beta string, state]."""
    return {sector: space.states(sector).dense for sector in space.counts}


def deck_of(basis, *geometries, **keys):
    """A deck with PySCF's integrals. Each fragment is a geometry, or a dict of its keys."""
    fragments = [entry if isinstance(entry, dict) else {"geometry": entry} for entry in geometries]
    return {"basis": basis, "integrals": "pyscf", "fragments": fragments, **keys}


def beryllium(*positions, **keys):
    """A deck of Be atoms in 6-31G at these positions on the z axis, in ångström."""
    return deck_of("6-31g", *(f"Be 0 0 {z}" for z in positions), **keys)


def system_of(deck):
    """The deck's plan, and the system of all its fragments."""
    workspace = Workspace("pyscf", 2**30)
    plan = prepare(workspace, Plan.of(read_deck(deck)), runner_in_place(workspace))
    return plan, plan.source.system(workspace, plan.sites)


def placed(geometry, seed=None, shift=(0, 0, 0), order=slice(None)):
    """The atoms turned at random, reflected too for an odd seed, then shifted and listed in another order."""
    symbols, *columns = zip(*(line.split() for line in geometry.split(";")))
    rotation = np.eye(3) if seed is None else Rotation.random(random_state=seed).as_matrix() * (-1) ** seed
    positions = np.array(columns, float).T @ rotation + shift
    return "; ".join(np.array([f"{s} {x:.8f} {y:.8f} {z:.8f}" for s, (x, y, z) in zip(symbols, positions)])[order])


def warned(result, *phrases):
    """Whether one of the result's warnings has all the phrases."""
    return any(all(phrase in warning for phrase in phrases) for warning in result.warnings)


def ghosted(geometry):
    """The geometry with each atom as a ghost of PySCF, which has basis functions but no nucleus or electrons."""
    return "\n".join(f"ghost-{line.strip()}" for line in geometry.replace(";", "\n").splitlines())


def independent_fci(deck, roots=1, only=None, dense=True):
    """The lowest energies of the deck's system by PySCF alone: a CASCI whose core is that of the isolated fragments.

    With `only`, all fragments but that one are ghosts. With `dense`, up to 2500 determinants are diagonalized exactly,
    so that no root is missed; that takes seconds, which a ground state can do without.
    """
    cores, valence, atoms = [], [], []
    charge = spin = 0
    for m, fragment in enumerate(deck["fragments"]):
        state = {"charge": fragment.get("charge", 0), "spin": fragment.get("multiplicity", 1) - 1}
        isolated = gto.M(atom=fragment["geometry"], basis=deck["basis"], verbose=0, **state)
        orbitals = scf.RHF(isolated).run(conv_tol=1e-12).mo_coeff
        core = fragment.get("frozen_core", 0)
        ghost = only not in (None, m)
        cores.append(orbitals[:, : 0 if ghost else core])
        valence.append(orbitals[:, 0 if ghost else core : core + fragment.get("active_orbitals", len(orbitals))])
        atoms.append(ghosted(fragment["geometry"]) if ghost else fragment["geometry"])
        if not ghost:
            charge, spin = charge + state["charge"], spin + state["spin"]
    mole = gto.M(atom="\n".join(atoms), basis=deck["basis"], charge=charge, spin=spin, verbose=0)
    core, active = scipy.linalg.block_diag(*cores), scipy.linalg.block_diag(*valence)
    both = np.hstack([core, active])
    both = both @ np.linalg.inv(np.linalg.cholesky(both.T @ mole.intor("int1e_ovlp") @ both)).T
    core, active = np.hsplit(both, [core.shape[1]])
    density = 2 * core @ core.T
    bare = scf.hf.get_hcore(mole)
    fock = bare + scf.hf.get_veff(mole, density)
    constant = mole.energy_nuc() + np.sum(density * (bare + fock)) / 2
    electrons = tuple(count - core.shape[1] for count in mole.nelec)
    solver = fci.direct_spin1.FCI()
    solver.set(pspace_size=2500 if dense else 400, conv_tol=1e-12, max_cycle=500)
    integrals = active.T @ fock @ active, ao2mo.full(mole, active)
    return constant + np.atleast_1d(solver.kernel(*integrals, active.shape[1], electrons, nroots=roots)[0])
