"""The kernels against dense matrices, and the fragment FCI against PySCF."""

import numpy as np
import pytest
from brute_force import hamiltonian_matrix, string_operators
from pyscf import fci
from systems import REFERENCE, beryllium, random_hamiltonian, random_spaces, random_states, system_of

from xrsolve.fragment import matrices as matrices_module
from xrsolve.fragment import operators as operators_module
from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import sector_shape
from xrsolve.fragment.fci import FragmentFCI, determinant_energies, one_fragment_operator
from xrsolve.fragment.matrices import Matrices, Summand
from xrsolve.fragment.operators import Contracted, Part, ladder
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.fragment.tables import Coupling
from xrsolve.numerics import parallel

# The (creators, annihilators) of alpha and of beta. Long ranks are only ever used with integrals summed in.
RANKS = [((1, 0), (0, 0)), ((0, 0), (0, 1)), ((1, 1), (0, 0)), ((0, 0), (1, 1)), ((1, 0), (0, 1)), ((0, 2), (0, 0))]
RANKS += [((1, 0), (1, 0))]
LONG_RANKS = [
    ((2, 1), (0, 0)),
    ((0, 0), (1, 2)),
    ((1, 0), (1, 1)),
    ((1, 1), (0, 1)),
    ((1, 1), (1, 1)),
    ((2, 2), (0, 0)),
]
SIZES = [  # the orbitals' irreps, the kets' sector, and the numbers of bras and kets
    ((0, 0, 0), (2, 2), 1, 2),
    ((0, 0, 0, 0, 0), (3, 2), 4, 60),
    ((0, 1, 2, 0, 3), (2, 4), 9, 3),
    ((0, 1, 0, 0, 1, 0, 1), (3, 3), 3, 5),
    ((0, 0, 2, 1, 0, 3, 1, 2, 0), (2, 2), 7, 6),
]


@pytest.mark.parametrize("ranks", RANKS + LONG_RANKS)
@pytest.mark.parametrize(("orbitals", "sector", "bras", "kets"), SIZES)
def test_kernels_match_dense_operators(ranks, orbitals, sector, bras, kets, monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_THREADING", 0)
    monkeypatch.setattr(operators_module, "BATCH_ELEMENTS", 2000)
    random = np.random.default_rng(1)
    operator = ladder(orbitals, *ranks)
    bra = random_states(orbitals, operator.target(sector), bras, random)
    ket = random_states(orbitals, sector, kets, random)
    alpha, beta = (string_operators(len(orbitals), n, *rank) for n, rank in zip(sector, ranks))
    tensor = np.eye(operator.size) if ranks in RANKS else random.normal(size=(operator.size, 3))
    if ranks in LONG_RANKS:
        tensor *= operator.irreps[:, None] == orbitals[:3]
        operator = Contracted((Part(operator, tensor),), orbitals[:3])
    tensor = tensor.reshape(len(alpha), len(beta), -1)
    images = np.einsum("pql,pab,qcd,bdj->aclj", tensor, alpha, beta, ket.dense, optimize=("greedy", 10**9))
    blocks = operator.matrices(bra, ket)
    np.testing.assert_allclose(blocks.dense, np.tensordot(bra.dense, images, ([0, 1], [0, 1])), atol=1e-10)
    weights = Blocks(random.normal(size=len(blocks.data)), blocks.axes)
    expected = np.tensordot(images, weights.dense, ([2, 3], [1, 2]))
    with parallel.threaded(2):
        np.testing.assert_allclose(operator.applied(weights, ket).dense, expected, atol=1e-10)
    np.testing.assert_allclose(operator.applied(weights, ket.astype(np.float32)).dense, expected, atol=2e-4)


def test_states_match_their_dense_form():
    random = np.random.default_rng(2)
    orbitals = (0, 1, 2, 0, 3, 0, 1, 0, 0)
    bras, kets = (random_states(orbitals, (4, 3), count, random) for count in (5, 9))
    np.testing.assert_array_equal(bras.mirrored().dense, bras.dense.transpose(1, 0, 2))
    expected = np.tensordot(bras.dense, kets.dense, ([0, 1], [0, 1]))
    np.testing.assert_allclose(bras.overlaps(kets), expected, atol=1e-11)
    np.testing.assert_allclose(bras.overlaps_with(kets.dense), expected, atol=1e-11)
    np.testing.assert_allclose(bras.combined(expected).dense, bras.dense @ expected, atol=1e-10)
    mixture = bras.dense.sum(axis=2, keepdims=True)
    np.testing.assert_allclose(States.of(orbitals, (4, 3), mixture).dense.sum(axis=2, keepdims=True), mixture)


@pytest.mark.parametrize("count", [3, 80])
def test_folding_matches_a_dense_product(count):
    random = np.random.default_rng(3)
    orbitals = (0, 1, 0, 0, 1, 0, 0, 1, 0)
    space = Space.empty(orbitals, False).extended([random_states(orbitals, (2, 2), count, random)], 1e-6)
    matrices = Matrices(space, space)
    operator = ladder(orbitals, (1, 1), (0, 0))
    coupling = random.normal(size=(81, 81)) * (np.sort(operator.irreps)[:, None] == operator.irreps)
    folded = Coupling.of(coupling, [np.flatnonzero(np.sort(operator.irreps) == irrep) for irrep in range(4)], operator)
    blocks = matrices.frame.views(matrices.summed((Summand(operator, folded),)), operator, folded.irreps)[2, 2]
    expected = coupling @ operator.matrices(space.states((2, 2)), space.states((2, 2))).dense
    np.testing.assert_allclose(blocks.dense, expected, atol=1e-12)


@pytest.mark.parametrize("sector", [(0, 0), (1, 0), (0, 2), (2, 1), (3, 3), (4, 2)])
def test_one_fragment_operator_without_symmetry(sector):
    system = random_hamiltonian((2, 2), [(1, 1)] * 2, seed=2)
    expected = hamiltonian_matrix(system.one_body, system.two_body, sector)
    unit = States.of(4, sector, np.eye(len(expected)).reshape(*sector_shape(4, sector), -1))
    matrix = one_fragment_operator((0,) * 4, system.one_body, system.two_body, False).matrices(unit, unit).dense[:, 0]
    np.testing.assert_allclose(matrix, expected, atol=1e-12)
    diagonal = determinant_energies(system.one_body, system.two_body, sector).ravel()
    np.testing.assert_allclose(diagonal, np.diag(expected), atol=1e-12)


@pytest.mark.parametrize(("orbitals", "sector"), [(5, (3, 1)), (7, (3, 3)), (7, (2, 4))])
def test_fci_matches_pyscf(orbitals, sector):
    system = random_hamiltonian((orbitals,), [sector], seed=3)
    expected, _ = fci.direct_spin1.kernel(
        system.one_body, system.two_body, orbitals, sector, nroots=4, pspace_size=2000
    )
    levels = FragmentFCI(0.0, system.one_body, system.two_body, sector).lowest(sector, 4)
    np.testing.assert_allclose(levels.energies, expected, atol=1e-9)


def test_beryllium_levels_come_in_whole_degenerate_sets():
    atom = system_of(beryllium(0, 4.5))[1].fragments[0].fci
    for charge, expected in REFERENCE["be_levels"].items():
        sectors = [sector for sector in atom.sectors(int(charge)) if max(sector) <= 2]  # those that Be2 can hold
        energies = np.sort(np.concatenate([atom.lowest(sector, 24).energies for sector in sectors]))
        np.testing.assert_allclose(energies[: len(expected)], expected, atol=1e-9, rtol=0)
    assert len(atom.lowest((1, 1), 2).energies) == 4
    assert len(atom.lowest((2, 2), 2).energies) == 3  # the 3P level of 2s2 2p2, found by Davidson


@pytest.mark.parametrize("order", [1, 4])
def test_matrices_by_symmetry_rotation_and_extension_equal_fresh_ones(monkeypatch, order):
    monkeypatch.setattr(matrices_module, "WORTH_REUSING", 0)
    system = random_hamiltonian((4, 2), [(2, 2), (1, 1)], seed=4, order=order)
    operators = [term.operators[0] for term in system.terms if term.fragments[0] == 0]
    space = random_spaces(system, 5, most=5, mirrored=True)[0]
    more = random_spaces(system, 6, most=1)[0]
    first = Matrices(space, space)
    first.require(operators)
    larger = first.extended(space.extended(more.stored.values(), 1e-6))
    larger.require(operators)
    random = np.random.default_rng(7)
    noise = {sector: random.normal(size=(len(states),) * 2) for sector, states in larger.ket.stored.items()}
    rotated = larger.rotated({s: larger.ket.eigenbasis(s, m + m.T)[1][:, :3] for s, m in noise.items()})
    for matrices in (first, larger, rotated):
        for operator in operators + [family.adjoint for family in operators]:
            for sector, block in matrices.frame.views(matrices.table(operator), operator, operator.irreps).items():
                expected = operator.matrices(matrices.ket.states(operator.target(sector)), matrices.ket.states(sector))
                np.testing.assert_allclose(block.dense, expected.dense, atol=1e-12)


def test_extension_is_orthonormal_and_drops_short_directions():
    random = np.random.default_rng(8)
    basis = np.linalg.qr(random.normal(size=(36, 4)))[0]
    directions = (basis * [1, 1e-2, 1e-5, 1e-8]) @ np.linalg.qr(random.normal(size=(4, 4)))[0]
    space = Space.empty((0,) * 4, False).extended([States.of(4, (2, 2), directions.reshape(6, 6, 4))], 1e-6)
    vectors = space.states((2, 2)).rows.T
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(3), atol=1e-13)
    np.testing.assert_allclose(np.abs(vectors.T @ basis[:, :3]), np.eye(3), atol=1e-5)


@pytest.fixture(scope="module")
def seven_orbitals():
    """A fragment that is too large for dense diagonalization in xrsolve, its sector, its matrix and its eigenvalues."""
    sector = 3, 4
    system = random_hamiltonian((7,), [sector], seed=11, strength=0.0)
    matrix = hamiltonian_matrix(system.one_body, system.two_body, sector)
    return system, sector, matrix, np.linalg.eigvalsh(matrix)


@pytest.mark.parametrize("rough_from", [0, 10**9])
@pytest.mark.slow
def test_states_found_spin_by_spin_are_those_of_the_whole_sector(seven_orbitals, rough_from, monkeypatch):
    monkeypatch.setattr("xrsolve.fragment.fci.ROUGH_FROM", rough_from)
    system, sector, matrix, exact = seven_orbitals
    fragment = FragmentFCI(0.0, system.one_body, system.two_body, sector)
    rough = fragment.spectrum(sector, exact[11] + 1e-3)
    np.testing.assert_allclose(rough[:12], exact[:12], atol=1e-4)
    levels = fragment.lowest(sector, 9)
    states = levels.states.reshape(len(matrix), -1)
    np.testing.assert_allclose(levels.energies, exact[:9], atol=1e-10)
    np.testing.assert_allclose(matrix @ states, states * exact[:9], atol=2e-6)
    assert set(fragment.spectrum((5, 2), exact[11])[:-1]) <= set(fragment.spectrum(sector, np.inf))
    np.testing.assert_array_equal(fragment.spectrum(sector, exact[11])[:12], rough[:12])
