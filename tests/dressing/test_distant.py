"""The screening of distant couplings from one molecule's amplitudes, against the dressing of the pair itself."""

import numpy as np
import pytest
from pyscf import ao2mo, gto, scf
from systems import FORMALDEHYDE

from xrsolve.dressing import amplitudes
from xrsolve.dressing.distant import DistantCouplings
from xrsolve.dressing.dress import dress
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.reference import semicanonical_reference
from xrsolve.fragment.states import States
from xrsolve.integrals.basis import load_basis
from xrsolve.integrals.exact_repulsion import ExactRepulsion
from xrsolve.integrals.excitations import OrbitalsByRole
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.multipoles import potential_integrals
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


def test_the_couplings_are_those_of_the_dressed_pair(monkeypatch, tmp_path):
    """The molecule has no symmetry, and its active orbitals, its state and the transitions are random."""
    monkeypatch.setattr(amplitudes, "BLOCK_ELEMENTS", 500)
    random = np.random.default_rng(5)
    mole = gto.M(atom=FORMALDEHYDE, basis="sto-3g", verbose=0)
    mole.set_geom_(mole.atom_coords() + random.normal(size=(4, 3)) / 8, unit="bohr")
    orbitals = scf.RHF(mole).run().mo_coeff[:, : INACTIVE + ACTIVE]
    orbitals[:, INACTIVE:] = orbitals[:, INACTIVE:] @ np.linalg.qr(random.normal(size=(ACTIVE, ACTIVE)))[0]
    state = random.normal(size=(3, 3, 1))
    state += state.transpose(1, 0, 2)
    ensemble = Ensemble.of([States.of(ACTIVE, (2, 2), state / np.linalg.norm(state))])
    transitions = random.normal(size=(2, ACTIVE, ACTIVE))
    transitions -= np.einsum("juu,xy->jxy", transitions, np.eye(ACTIVE)) / ACTIVE  # a transition has no charge
    shells = {element: load_basis("sto-3g", element, tmp_path)[0] for element in "COH"}

    pair = copies(mole, shells, 0, OFFSET)
    added = dress(pair, *repulsion_of(pair, [orbitals] * 2), Ensemble.product([ensemble] * 2), FLOW, np.zeros((24, 0)))
    across = added.added.two_body[:ACTIVE, :ACTIVE, ACTIVE:, ACTIVE:]
    expected = np.einsum("jpq,pqrs,ksr->jk", transitions, across, transitions)

    alone = copies(mole, shells, 0)
    with semicanonical_reference(alone, *repulsion_of(alone, [orbitals]), ensemble, orbitals[:, :0]) as reference:
        first_order = amplitudes.FirstOrderAmplitudes(reference)
        couplings = DistantCouplings(first_order, FLOW)
        first_order.serve([couplings])

    def with_copy_at(offset):
        on_copy = np.pad(orbitals[:, INACTIVE:], ((12, 0), (0, 0)))
        on_molecule = np.pad(reference.orbitals, ((0, 12), (0, 0)))
        sets = on_copy, on_copy, on_molecule[:, : INACTIVE + ACTIVE], on_molecule[:, INACTIVE:]
        potentials = ao2mo.general(bare_mole(copies(mole, shells, 0, offset)), sets, compact=False)
        return couplings.coupling_change(potentials.reshape([block.shape[1] for block in sets]), transitions)

    computed = with_copy_at(OFFSET) + with_copy_at(-OFFSET).T
    assert np.abs(expected).min() > 1e-11
    assert computed == pytest.approx(expected, rel=5e-4, abs=0)


def test_the_potential_of_point_charges(tmp_path):
    mole = gto.M(atom="O 0 0 0; H 0.2 0.9 0.3", basis="6-31g*", charge=-1, cart=True, verbose=0)
    shells = {element: load_basis("6-31g*", element, tmp_path)[0] for element in "OH"}
    molecule = Molecule(("O", "H"), (8, 1), mole.atom_coords(), shells, cartesian=True)
    norms = np.sqrt(np.diag(mole.intor("int1e_ovlp")))
    unit = np.eye(mole.nao)
    of_nuclei = potential_integrals(molecule, mole.atom_coords(), np.array([8.0, 1.0]), unit[:, :5], unit)
    assert of_nuclei == pytest.approx((mole.intor("int1e_nuc") / np.outer(norms, norms))[:5], abs=1e-6)
