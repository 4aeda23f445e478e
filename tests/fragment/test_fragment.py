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
SIZES = [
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
    random, operator = np.random.default_rng(1), ladder(orbitals, *ranks)
    bra, ket = (
        random_states(orbitals, operator.target(sector), bras, random),
        random_states(orbitals, sector, kets, random),
    )
    alpha, beta = (string_operators(len(orbitals), n, *rank) for n, rank in zip(sector, ranks))
    tensor = np.eye(operator.size) if ranks in RANKS else random.normal(size=(operator.size, 3))
    if ranks in LONG_RANKS:
        tensor *= operator.irreps[:, None] == orbitals[:3]
        operator = Contracted((Part(operator, tensor),), orbitals[:3])
    tensor, path = tensor.reshape(len(alpha), len(beta), -1), ("greedy", 10**9)
    images = np.einsum("pql,pab,qcd,bdj->aclj", tensor, alpha, beta, ket.dense, optimize=path)
    found = operator.matrices(bra, ket)
    np.testing.assert_allclose(found.dense, np.tensordot(bra.dense, images, ([0, 1], [0, 1])), atol=1e-10)
    weights = Blocks(random.normal(size=len(found.data)), found.axes)
    expected = np.tensordot(images, weights.dense, ([2, 3], [1, 2]))
    with parallel.threaded(2):
        np.testing.assert_allclose(operator.applied(weights, ket).dense, expected, atol=1e-10)
    np.testing.assert_allclose(operator.applied(weights, ket.astype(np.float32)).dense, expected, atol=2e-4)


def test_states_match_their_dense_form():
    random, orbitals = np.random.default_rng(2), (0, 1, 2, 0, 3, 0, 1, 0, 0)
    one, other = (random_states(orbitals, (4, 3), count, random) for count in (5, 9))
    np.testing.assert_array_equal(one.mirrored().dense, one.dense.transpose(1, 0, 2))
    expected = np.tensordot(one.dense, other.dense, ([0, 1], [0, 1]))
    np.testing.assert_allclose(one.overlaps(other), expected, atol=1e-11)
    np.testing.assert_allclose(one.overlaps_with(other.dense), expected, atol=1e-11)
    np.testing.assert_allclose(one.combined(expected).dense, one.dense @ expected, atol=1e-10)
    mixture = one.dense.sum(axis=2, keepdims=True)
    np.testing.assert_allclose(States.of(orbitals, (4, 3), mixture).dense.sum(axis=2, keepdims=True), mixture)


@pytest.mark.parametrize("count", [3, 80])
def test_folding_matches_a_dense_product(count):
    random, orbitals = np.random.default_rng(3), (0, 1, 0, 0, 1, 0, 0, 1, 0)
    space = Space.empty(orbitals, False).extended([random_states(orbitals, (2, 2), count, random)], 1e-6)
    matrices, operator = Matrices(space, space), ladder(orbitals, (1, 1), (0, 0))
    coupling = random.normal(size=(81, 81)) * (np.sort(operator.irreps)[:, None] == operator.irreps)
    folded = Coupling.of(coupling, [np.flatnonzero(np.sort(operator.irreps) == own) for own in range(4)], operator)
    found = matrices.frame.views(matrices.summed((Summand(operator, folded),)), operator, folded.irreps)[2, 2]
    expected = coupling @ operator.matrices(space.states((2, 2)), space.states((2, 2))).dense
    np.testing.assert_allclose(found.dense, expected, atol=1e-12)


@pytest.mark.parametrize("sector", [(0, 0), (1, 0), (0, 2), (2, 1), (3, 3), (4, 2)])
def test_one_fragment_operator_without_symmetry(sector):
    whole = random_hamiltonian((2, 2), [(1, 1)] * 2, seed=2)
    expected = hamiltonian_matrix(whole.one_body, whole.two_body, sector)
    unit = States.of(4, sector, np.eye(len(expected)).reshape(*sector_shape(4, sector), -1))
    found = one_fragment_operator((0,) * 4, whole.one_body, whole.two_body, False).matrices(unit, unit).dense[:, 0]
    np.testing.assert_allclose(found, expected, atol=1e-12)
    diagonal = determinant_energies(whole.one_body, whole.two_body, sector).ravel()
    np.testing.assert_allclose(diagonal, np.diag(expected), atol=1e-12)


@pytest.mark.parametrize(("orbitals", "sector"), [(5, (3, 1)), (7, (3, 3)), (7, (2, 4))])
def test_fci_matches_pyscf(orbitals, sector):
    own = random_hamiltonian((orbitals,), [sector], seed=3)
    expected, _ = fci.direct_spin1.kernel(own.one_body, own.two_body, orbitals, sector, nroots=4, pspace_size=2000)
    found = FragmentFCI(0.0, own.one_body, own.two_body, sector).lowest(sector, 4)
    np.testing.assert_allclose(found.energies, expected, atol=1e-9)


def test_beryllium_levels_come_in_whole_degenerate_sets():
    atom = system_of(beryllium(0, 4.5))[1].fragments[0].fci
    for charge, expected in REFERENCE["be_levels"].items():
        sectors = [sector for sector in atom.sectors(int(charge)) if max(sector) <= 2]  # those that Be2 can hold
        found = np.sort(np.concatenate([atom.lowest(sector, 24).energies for sector in sectors]))
        np.testing.assert_allclose(found[: len(expected)], expected, atol=1e-9, rtol=0)
    assert len(atom.lowest((1, 1), 2).energies) == 4
    assert len(atom.lowest((2, 2), 2).energies) == 3  # the 3P level of 2s2 2p2, found by Davidson


@pytest.mark.parametrize("order", [1, 4])
def test_matrices_by_symmetry_rotation_and_extension_equal_fresh_ones(monkeypatch, order):
    monkeypatch.setattr(matrices_module, "WORTH_REUSING", 0)
    whole = random_hamiltonian((4, 2), [(2, 2), (1, 1)], seed=4, order=order)
    operators = [term.operators[0] for term in whole.terms if term.fragments[0] == 0]
    space, more = random_spaces(whole, 5, most=5, mirrored=True)[0], random_spaces(whole, 6, most=1)[0]
    first = Matrices(space, space)
    first.require(operators)
    larger = first.extended(space.extended(more.stored.values(), 1e-6))
    larger.require(operators)
    random = np.random.default_rng(7)
    noise = {sector: random.normal(size=(len(own),) * 2) for sector, own in larger.ket.stored.items()}
    rotated = larger.rotated({s: larger.ket.eigenbasis(s, own + own.T)[1][:, :3] for s, own in noise.items()})
    for found in (first, larger, rotated):
        for operator in operators + [own.adjoint for own in operators]:
            for sector, block in found.frame.views(found.table(operator), operator, operator.irreps).items():
                expected = operator.matrices(found.ket.states(operator.target(sector)), found.ket.states(sector))
                np.testing.assert_allclose(block.dense, expected.dense, atol=1e-12)


def test_extension_is_orthonormal_and_drops_short_directions():
    random = np.random.default_rng(8)
    basis = np.linalg.qr(random.normal(size=(36, 4)))[0]
    directions = (basis * [1, 1e-2, 1e-5, 1e-8]) @ np.linalg.qr(random.normal(size=(4, 4)))[0]
    space = Space.empty((0,) * 4, False).extended([States.of(4, (2, 2), directions.reshape(6, 6, 4))], 1e-6)
    found = space.states((2, 2)).rows.T
    np.testing.assert_allclose(found.T @ found, np.eye(3), atol=1e-13)
    np.testing.assert_allclose(np.abs(found.T @ basis[:, :3]), np.eye(3), atol=1e-5)


@pytest.mark.parametrize("rough_from", [0, 10**9])
@pytest.mark.slow
def test_states_found_spin_by_spin_are_those_of_the_whole_sector(rough_from, monkeypatch):
    monkeypatch.setattr("xrsolve.fragment.fci.ROUGH_FROM", rough_from)
    own, sector = random_hamiltonian((7,), [(3, 4)], seed=11, strength=0.0), (3, 4)
    matrix = hamiltonian_matrix(own.one_body, own.two_body, sector)
    exact, fragment = np.linalg.eigvalsh(matrix), FragmentFCI(0.0, own.one_body, own.two_body, sector)
    rough = fragment.spectrum(sector, exact[11] + 1e-3)
    np.testing.assert_allclose(rough[:12], exact[:12], atol=1e-4)
    levels = fragment.lowest(sector, 9)
    states = levels.states.reshape(len(matrix), -1)
    np.testing.assert_allclose(levels.energies, exact[:9], atol=1e-10)
    np.testing.assert_allclose(matrix @ states, states * exact[:9], atol=2e-6)
    assert set(fragment.spectrum((5, 2), exact[11])[:-1]) <= set(fragment.spectrum(sector, np.inf))
    np.testing.assert_array_equal(fragment.spectrum(sector, exact[11])[:12], rough[:12])
