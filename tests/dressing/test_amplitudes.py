"""The first-order amplitudes, read by a consumer that knows nothing of the dressed Hamiltonian."""

import numpy as np
import pytest
from pyscf import gto, mp, scf
from systems import deck_of

from xrsolve.deck.reader import read_deck
from xrsolve.dressing import amplitudes
from xrsolve.dressing.amplitudes import FirstOrderAmplitudes, OneInactiveBlock, TwoInactiveBlock
from xrsolve.dressing.dress import METHODS
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.reference import semicanonical_reference
from xrsolve.fragment.states import States
from xrsolve.integrals.basis import load_basis
from xrsolve.integrals.exact_repulsion import ExactRepulsion
from xrsolve.integrals.excitations import OrbitalsByRole
from xrsolve.integrals.molecule import Molecule
from xrsolve.orbitals.spaces import OrbitalSpaces

LONG_FLOW = 1e4
INACTIVE, ACTIVE, OCCUPIED = 3, 4, 5


class Collector:
    """Puts the amplitudes of all classes into singles[i, a] and doubles[i, a, j, b], which start as NaN."""

    def __init__(self, holes, particles):
        self.singles = np.full((holes, particles), np.nan)
        self.doubles = np.full((holes, particles) * 2, np.nan)
        self.ccvv_energy = 0.0

    def part_of(self, block):
        """The block's ccvv energy, and its singles and doubles, each with their places."""
        m, n, u, e = block.first, block.second, slice(ACTIVE), slice(ACTIVE, None)
        by_class = block.at(LONG_FLOW)
        if isinstance(block, TwoInactiveBlock):
            doubles = [
                ((m, e, n, e), block.ccvv(LONG_FLOW)),
                ((m, e, n, u), by_class.ccav),
                ((m, u, n, e), by_class.ccav_exchanged.transpose(0, 3, 2, 1)),
                ((m, u, n, u), by_class.ccaa),
            ]
            return block.ccvv_energy(LONG_FLOW) * (2 if block.mirrored else 1), [], doubles
        if isinstance(block, OneInactiveBlock):
            doubles = [
                ((m, e, n, e), by_class.cavv),
                ((m, e, n, u), by_class.cv_direct),
                ((m, u, n, e), by_class.cv_exchange.transpose(0, 3, 2, 1)),
                ((m, u, n, u), by_class.c_doubles),
            ]
            return 0.0, [((m, e), by_class.cv_singles), ((m, u), by_class.c_singles)], doubles
        run = block.particles
        return (
            0.0,
            [((m, run), by_class.v_singles)],
            [((m, run, n, e), by_class.aavv), ((m, run, n, u), by_class.v_doubles)],
        )

    def add(self, part):
        energy, singles, doubles = part
        self.ccvv_energy += energy
        for place, excitations in singles:
            self.singles[place] = excitations.amplitude
        for (i, a, j, b), excitations in doubles:
            self.doubles[i, a, j, b] = excitations.amplitude
            self.doubles[j, b, i, a] = excitations.amplitude.transpose(2, 3, 0, 1)


@pytest.fixture(scope="module")
def water():
    """The RHF of a water without symmetry, but for its plane."""
    mole = gto.M(atom="O 0 0 0.1; H 0.1 0.8 -0.5; H 0 -0.7 -0.45", basis="6-31g", verbose=0)
    return scf.RHF(mole).run(conv_tol=1e-13, conv_tol_grad=1e-10)


@pytest.mark.parametrize("block_elements", [1e6, 1])
def test_a_determinant_at_a_long_flow_has_the_amplitudes_of_mp2(water, block_elements, monkeypatch, tmp_path):
    """Two of the active orbitals are full and two are empty, so that every class has some of MP2's amplitudes."""
    monkeypatch.setattr(amplitudes, "BLOCK_ELEMENTS", block_elements)
    mole, overlap = water.mol, water.get_ovlp()
    shells = {element: load_basis("6-31g", element, tmp_path)[0] for element in "OH"}
    molecule = Molecule(("O", "H", "H"), (8, 1, 1), mole.atom_coords(), shells, cartesian=False)
    spaces = OrbitalSpaces.of_fragments(overlap, [water.mo_coeff[:, : INACTIVE + ACTIVE]], [INACTIVE])
    determinant = np.zeros((6, 6, 1))
    determinant[0, 0] = 1.0
    ensemble = Ensemble.of([States.of(ACTIVE, (2, 2), determinant)])
    collector = Collector(INACTIVE + ACTIVE, mole.nao - INACTIVE)
    no_core = np.zeros((mole.nao, 0))
    repulsion = ExactRepulsion(molecule, OrbitalsByRole(spaces.inactive, spaces.active, spaces.virtual), np.inf, print)
    with semicanonical_reference(molecule, repulsion, spaces.active, ensemble, no_core) as reference:
        FirstOrderAmplitudes(reference).serve([collector])

    assert reference.energies == pytest.approx(water.mo_energy, abs=1e-8)
    for tensor, all_active in (
        (collector.singles, collector.singles[INACTIVE:, :ACTIVE]),
        (collector.doubles, collector.doubles[INACTIVE:, :ACTIVE, INACTIVE:, :ACTIVE]),
    ):
        assert np.isnan(all_active).all()
        assert np.isnan(tensor).sum() == all_active.size

    orbitals = water.mo_coeff * np.sign(np.diag(water.mo_coeff.T @ overlap @ reference.orbitals))
    _, mp2_doubles = mp.MP2(water, mo_coeff=orbitals).kernel()
    full, empty = slice(OCCUPIED), slice(OCCUPIED - INACTIVE, None)
    doubles = collector.doubles[full, empty, full, empty]
    served = ~np.isnan(doubles)
    assert doubles[served] == pytest.approx(mp2_doubles.transpose(0, 2, 1, 3)[served], abs=1e-8)
    without_active = mp.MP2(water, frozen=list(range(INACTIVE, INACTIVE + ACTIVE))).run()
    assert collector.ccvv_energy == pytest.approx(without_active.e_corr, abs=1e-9)

    # By Brillouin's theorem, the singles only cancel the mean field that the doubles have from the active electrons.
    full_active = orbitals[:, INACTIVE:OCCUPIED]
    field = orbitals[:, :OCCUPIED].T @ water.get_veff(dm=2 * full_active @ full_active.T) @ orbitals[:, OCCUPIED:]
    expected = -field / np.subtract.outer(water.mo_energy[:OCCUPIED], water.mo_energy[OCCUPIED:])
    singles = collector.singles[full, empty]
    served = ~np.isnan(singles)
    assert singles[served] == pytest.approx(expected[served], abs=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_a_deck_can_ask_for_every_method(method):
    fragment = {"geometry": "H 0 0 0; H 0 0 0.74", "active_space": {"select": [1, 2]}}
    deck = read_deck(deck_of("6-31g", fragment, dynamic_correlation=method))
    assert deck.keys.dynamic_correlation.method == method
