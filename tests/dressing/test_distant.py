"""The screening of distant couplings from one molecule's amplitudes, against the dressing of the pair itself."""

import numpy as np
import pytest
from pyscf import gto, scf
from systems import FORMALDEHYDE

from xrsolve.dressing import amplitudes
from xrsolve.dressing.distant import screening_densities
from xrsolve.dressing.dress import dress
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.reference import semicanonical_reference
from xrsolve.dressing.single_excitations import SingleExcitations
from xrsolve.fragment.states import States
from xrsolve.integrals.basis import load_basis
from xrsolve.integrals.exact_repulsion import ExactRepulsion
from xrsolve.integrals.excitations import OrbitalsByRole
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import overlap_of
from xrsolve.integrals.pyscf_molecule import bare_mole
from xrsolve.orbitals.spaces import OrbitalSpaces

INACTIVE, ACTIVE, FLOW = 6, 3, 0.75
OFFSET = np.array([930.0, -510.0, 1320.0])  # bohr; so far that terms of second order in the coupling are negligible


def copies(mole, shells, *offsets):
    """The molecule at each of these offsets, as one `Molecule`."""
    coordinates = np.vstack([mole.atom_coords() + offset for offset in offsets])
    charges = tuple(mole.atom_charges().tolist()) * len(offsets)
    return Molecule(tuple(mole.elements) * len(offsets), charges, coordinates, shells, cartesian=False)


def repulsion_of(molecule, orbitals):
    """The exact repulsion of molecules that have these orbitals each, and their active orbitals."""
    spaces = OrbitalSpaces.of_fragments(overlap_of(molecule), orbitals, [INACTIVE] * len(orbitals))
    by_role = OrbitalsByRole(spaces.inactive, spaces.active, spaces.virtual)
    return ExactRepulsion(molecule, by_role, np.inf, lambda *_: None), spaces.active


def test_the_screening_densities_give_the_couplings_of_the_dressed_pair(monkeypatch, tmp_path):
    """The molecule has no symmetry, and its active orbitals and its state are random.

    Each transition is between two semicanonical orbitals, with a part that goes back, so that its gap is exact.
    """
    monkeypatch.setattr(amplitudes, "BLOCK_ELEMENTS", 500)
    random = np.random.default_rng(5)
    mole = gto.M(atom=FORMALDEHYDE, basis="sto-3g", verbose=0)
    mole.set_geom_(mole.atom_coords() + random.normal(size=(4, 3)) / 8, unit="bohr")
    orbitals = scf.RHF(mole).run().mo_coeff[:, : INACTIVE + ACTIVE]
    orbitals[:, INACTIVE:] = orbitals[:, INACTIVE:] @ np.linalg.qr(random.normal(size=(ACTIVE, ACTIVE)))[0]
    state = random.normal(size=(3, 3, 1))
    state += state.transpose(1, 0, 2)
    ensemble = Ensemble.of([States.of(ACTIVE, (2, 2), state / np.linalg.norm(state))])
    shells = {element: load_basis("sto-3g", element, tmp_path)[0] for element in "COH"}

    alone = copies(mole, shells, 0)
    with semicanonical_reference(alone, *repulsion_of(alone, [orbitals]), ensemble, orbitals[:, :0]) as reference:
        excitations = SingleExcitations(amplitudes.FirstOrderAmplitudes(reference), FLOW)
        excitations.amplitudes.serve([excitations])
    transitions = np.zeros((2, ACTIVE, ACTIVE))
    transitions[[0, 0, 1, 1], [2, 0, 2, 1], [0, 2, 1, 2]] = 1.3, -0.4, 0.9, 0.3
    transitions = reference.to_ensemble.T @ transitions @ reference.to_ensemble
    holes, particles = reference.orbitals[:, : INACTIVE + ACTIVE], reference.orbitals[:, INACTIVE:]
    screening = holes @ screening_densities(excitations, transitions, [[0], [1]]) @ particles.T
    bare = orbitals[:, INACTIVE:] @ transitions @ orbitals[:, INACTIVE:].T

    pair = copies(mole, shells, 0, OFFSET)
    added = dress(pair, *repulsion_of(pair, [orbitals] * 2), Ensemble.product([ensemble] * 2), FLOW, np.zeros((24, 0)))
    across = added.added.two_body[:ACTIVE, :ACTIVE, ACTIVE:, ACTIVE:]
    expected = np.einsum("jpq,pqrs,jsr->j", transitions, across, transitions)
    between = bare_mole(pair).intor("int2e")[:12, :12, 12:, 12:]
    computed = sum(np.einsum("jpq,pqrs,jrs->j", a, between, b) for a, b in ((screening, bare), (bare, screening)))
    assert np.abs(expected).min() > 1e-12
    assert computed == pytest.approx(expected, rel=2e-3, abs=0)
