"""The kernels against dense matrices, and the fragment FCI against PySCF."""

from itertools import product

import numpy as np
import pytest
from brute_force import hamiltonian_matrix, string_operators
from pyscf import fci
from systems import REFERENCE, beryllium, random_hamiltonian, random_spaces, system_of

from xrsolve.fragment import matrices as matrices_module
from xrsolve.fragment.fci import FragmentFCI, determinant_energies, one_fragment_operator
from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.operators import Contracted, Part, ladder, sector_shape
from xrsolve.fragment.space import Space, columns
from xrsolve.numerics import parallel

RANKS = [((1, 0), (0, 0)), ((0, 0), (0, 1)), ((1, 1), (0, 0)), ((0, 0), (1, 1)), ((1, 0), (0, 1)), ((0, 2), (0, 0))]
LONG_RANKS = [
    ((2, 1), (0, 0)),
    ((0, 0), (1, 2)),
    ((1, 0), (1, 1)),
    ((1, 1), (0, 1)),
    ((1, 1), (1, 1)),
    ((2, 2), (0, 0)),
]
SIZES = [(3, (2, 2), 1, 2), (4, (2, 2), 3, 5), (5, (3, 2), 4, 60), (5, (2, 4), 2, 3)]


def dense(family, sector):
    alpha, beta = (string_operators(family.orbitals, n, *rank) for n, rank in zip(sector, family.ranks))
    return np.array([np.kron(a, b) for a, b in product(alpha, beta)])


@pytest.mark.parametrize("ranks", RANKS + LONG_RANKS)
@pytest.mark.parametrize(("orbitals", "sector", "bras", "kets"), SIZES)
def test_kernels_match_dense_operators(ranks, orbitals, sector, bras, kets, monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_THREADING", 0)
    random, operator = np.random.default_rng(1), ladder(orbitals, *ranks)
    expected = dense(operator, sector)
    if ranks in LONG_RANKS:
        tensor = random.normal(size=(operator.size, 3))
        operator, expected = Contracted([Part(operator, tensor)]), np.tensordot(tensor.T, expected, 1)
    bra = random.normal(size=(*sector_shape(orbitals, operator.target(sector)), bras))
    ket = random.normal(size=(*sector_shape(orbitals, sector)[::-1], kets)).transpose(1, 0, 2)  # a mirror view
    matrices = np.einsum("xi,lxy,yj->ilj", columns(bra), expected, columns(ket), optimize=True)
    np.testing.assert_allclose(operator.matrices(bra, ket, sector), matrices, atol=1e-10)
    weights, result = random.normal(size=matrices.shape), bra.copy()
    with parallel.threaded(2):
        operator.accumulate(result, ket, sector, weights)
    added = np.einsum("ilj,lxy,yj->xi", weights, expected, columns(ket), optimize=True)
    np.testing.assert_allclose(columns(result - bra), added, atol=1e-10)


@pytest.mark.parametrize("sector", [(0, 0), (1, 0), (0, 2), (2, 1), (3, 3), (4, 2)])
def test_one_fragment_operator_without_symmetry(sector):
    whole = random_hamiltonian((2, 2), [(1, 1)] * 2, seed=2)
    expected = hamiltonian_matrix(whole.one_body, whole.two_body, sector)
    unit = np.eye(len(expected)).reshape(*sector_shape(4, sector), -1)
    found = one_fragment_operator(whole.one_body, whole.two_body).matrices(unit, unit, sector)[:, 0]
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


def test_matrices_by_symmetry_rotation_and_extension_equal_fresh_ones(monkeypatch):
    monkeypatch.setattr(matrices_module, "WORTH_REUSING", 0)
    terms = random_hamiltonian((4, 2), [(2, 2), (1, 1)], seed=4).terms
    operators = [term.operators[0] for term in terms if term.fragments[0] == 0]
    (space,), (more,) = random_spaces([4], 5, most=5, mirrored=True), random_spaces([4], 6, most=1)
    first = Matrices(space, space)
    first.require(operators)
    larger = first.extended(space.extended(((s, own.copy()) for s, own in more.states.items()), 1e-6))
    larger.require(operators)
    random = np.random.default_rng(7)
    noise = {sector: random.normal(size=(own.shape[2],) * 2) for sector, own in larger.ket.stored.items()}
    rotated = larger.rotated({s: larger.ket.eigenbasis(s, own + own.T)[1][:, :3] for s, own in noise.items()})
    for found in (first, larger, rotated):
        states = found.ket.states
        for operator in operators + [own.adjoint for own in operators]:
            for sector, block in found.blocks(operator).items():
                expected = operator.matrices(states[operator.target(sector)], states[sector], sector)
                np.testing.assert_allclose(block, expected, atol=1e-12)


def test_extension_is_orthonormal_and_drops_short_directions():
    random = np.random.default_rng(8)
    basis = np.linalg.qr(random.normal(size=(36, 4)))[0]
    directions = (basis * [1, 1e-2, 1e-5, 1e-8]) @ np.linalg.qr(random.normal(size=(4, 4)))[0]
    space = Space.empty(4, False).extended([((2, 2), directions.reshape(6, 6, 4))], 1e-6)
    found = columns(space.states[2, 2])
    np.testing.assert_allclose(found.T @ found, np.eye(3), atol=1e-13)
    np.testing.assert_allclose(np.abs(found.T @ basis[:, :3]), np.eye(3), atol=1e-5)
