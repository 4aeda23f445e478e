"""Pairs in one total spin over multiplets, against the whole system's determinant space."""

from dataclasses import replace
from functools import cache
from itertools import product

import brute_force
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from random_systems import dense_energies
from strategies import with_strategy
from systems import MICRO, deck_of, dense_states, independent_fci, random_hamiltonian, random_spaces, random_states

import xrsolve
from xrsolve.fragment.space import Space
from xrsolve.fragment.spin import drop_higher_spins, spin_lowered, spin_raised
from xrsolve.numerics.angular import clebsch_gordan
from xrsolve.optimize.residual import complete
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.contraction import Contraction
from xrsolve.xr.eigen import Roots
from xrsolve.xr.gradient import outside_residuals
from xrsolve.xr.multiplets import over_members, over_multiplets
from xrsolve.xr.spin import spin_excesses

PAIRS = [  # three singlets, a doublet, two triplets, a quartet and a quintet
    ((4, 4), ((2, 2), (2, 2))),
    ((3, 5), ((1, 1), (2, 2))),
    ((4, 3), ((2, 1), (0, 1))),
    ((4, 3), ((2, 2), (2, 1))),
    ((3, 4), ((2, 1), (2, 1))),
    ((4, 4), ((3, 1), (2, 2))),
    ((4, 3), ((3, 1), (2, 1))),
    ((4, 4), ((3, 1), (3, 1))),
]


def spin_raising(orbitals, sector):
    """S+ as a sparse matrix from the determinants of a sector to those of the next."""
    up, down = brute_force.creators(orbitals, sector[0]), brute_force.creators(orbitals, sector[1] - 1)
    return sum(scipy.sparse.kron(alpha, beta.T, "csr") for alpha, beta in zip(up, down))


def columns(states):
    return states.dense.reshape(-1, len(states))


@cache
def random_multiplets(orbitals, sectors, order):
    """A model with a few random multiplets in each sector, in a point group of that order."""
    hamiltonian = random_hamiltonian(orbitals, sectors, seed=7, order=order)
    random = np.random.default_rng(7)
    spaces = [
        Space(irreps, {}, multiplets=True).extended(
            (random_states(irreps, sector, 2, random) for sector in product(range(len(irreps) + 1), repeat=2)), 1e-6
        )
        for irreps in hamiltonian.fragment_irreps
    ]
    return CompleteModel.of(hamiltonian, spaces)


def dense_hamiltonian(model):
    hamiltonian = model.hamiltonian
    return brute_force.hamiltonian_matrix(hamiltonian.one_body, hamiltonian.two_body, hamiltonian.total)


def in_determinants(model, rows):
    """Vectors over coupled multiplets, as columns over the whole system's determinants."""
    members, roots = over_members(model, Roots(np.zeros(len(rows)), rows, rows))
    states = [dense_states(space) for space in members.spaces]
    products = brute_force.product_vectors(states, model.hamiltonian.orbitals, members.basis.shapes, model.basis.total)
    return products @ roots.right.T


def random_vectors(model, count):
    return model.pure_parts(np.random.default_rng(8).normal(size=(count, model.basis.size)))


@pytest.mark.parametrize("sector", [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3), (4, 2)])
def test_spin_flips_and_the_projector(sector):
    states = random_states((0, 1, 3, 0, 2, 1), sector, 5, np.random.default_rng(1))
    raising = spin_raising(6, sector)
    raised = spin_raised(states)
    np.testing.assert_allclose(columns(raised), raising @ columns(states), atol=1e-12)
    np.testing.assert_allclose(columns(spin_lowered(raised, 0.5)), raising.T @ columns(raised) / 2, atol=1e-12)
    highest = scipy.linalg.null_space(raising.toarray())
    expected = highest @ (highest.T @ columns(states))
    drop_higher_spins(states)
    np.testing.assert_allclose(columns(states[:]), expected, atol=1e-12)


@pytest.mark.parametrize(("pair", "order"), [*zip(PAIRS, [4, 1] * 4)])
def test_hamiltonian_and_its_transpose(pair, order):
    model = random_multiplets(*pair, order)
    hamiltonian = model.hamiltonian
    rows = random_vectors(model, 5)
    vectors = in_determinants(model, rows)
    np.testing.assert_allclose(vectors.T @ vectors, rows @ rows.T, atol=1e-10)
    np.testing.assert_allclose(spin_raising(sum(hamiltonian.orbitals), hamiltonian.total) @ vectors, 0, atol=1e-11)
    expected = vectors.T @ dense_hamiltonian(model) @ vectors
    np.testing.assert_allclose(rows @ model.multiplier(hamiltonian.terms)(rows).T, expected, atol=1e-10)
    np.testing.assert_allclose(model.multiplier(hamiltonian.terms)(rows, True) @ rows.T, expected, atol=1e-10)


@pytest.mark.parametrize(
    ("pair", "order", "transposed"),
    [
        (PAIRS[1], 1, True),
        (PAIRS[2], 4, False),
        (PAIRS[3], 1, False),
        (PAIRS[3], 1, True),
        (PAIRS[4], 4, False),
        (PAIRS[5], 1, True),
        (PAIRS[6], 4, False),
        (PAIRS[7], 1, False),
    ],
)
def test_each_fragments_residual(pair, order, transposed):
    model = random_multiplets(*pair, order)
    hamiltonian, basis = model.hamiltonian, model.basis
    rows = random_vectors(model, 2)
    bra, ket = rows[0], rows[len(rows) // 2]
    irrep = int(model.irreps[np.abs(bra).argmax()])
    matrix = dense_hamiltonian(model)
    image = (matrix.T if transposed else matrix) @ in_determinants(model, ket[None])
    for m, space in enumerate(model.spaces):
        contraction = Contraction(hamiltonian.terms, model.matrices, hamiltonian.total, m, transposed=transposed)
        irreps = {sector: of_states ^ irrep for sector, of_states in space.irreps.items()}
        environment = contraction.environment((basis, bra), irreps, (basis, ket[None]), np.array([irrep]))
        (residual,) = outside_residuals(space, [environment], [space.irreps])
        spaces = [space.holding(residual, space.parities) if n == m else model.spaces[n] for n in (0, 1)]
        moved = in_determinants(CompleteModel.of(hamiltonian, spaces), bra[None])
        square = sum(np.sum(block.rows**2) for block in residual.values())
        assert square > 1e-3
        assert np.vdot(moved, image) == pytest.approx(square, abs=1e-10)


@pytest.mark.parametrize(("orbitals", "sectors"), PAIRS[::2] + PAIRS[3:4])
def test_only_roots_of_one_spin_go_over_to_multiplets_and_come_back_whole(orbitals, sectors):
    model = random_multiplets(orbitals, sectors, order=1)
    rows = random_vectors(model, 1)
    rows /= np.linalg.norm(rows)
    members, roots = over_members(model, Roots(np.zeros(1), rows, rows))
    coupled, coupled_roots = over_multiplets(members, roots)
    assert [space.size for space in coupled.spaces] == [space.size for space in members.spaces]
    np.testing.assert_allclose(in_determinants(coupled, coupled_roots.right), in_determinants(model, rows), atol=1e-11)
    assert over_multiplets(members, replace(roots, right=np.roll(roots.right, 1))) is None


@pytest.mark.parametrize(("orbitals", "sectors"), [PAIRS[1], ((2, 3, 2), [(1, 1), (2, 0), (1, 1)])])
def test_total_spin_over_spaces_that_hold_no_whole_multiplet(orbitals, sectors):
    hamiltonian = random_hamiltonian(orbitals, sectors, seed=2, order=2)
    model = CompleteModel.of(hamiltonian, random_spaces(hamiltonian, 3))
    left, right = np.random.default_rng(4).normal(size=(2, 3, model.basis.size))
    states = [dense_states(space) for space in model.spaces]
    vectors = brute_force.product_vectors(states, orbitals, model.basis.shapes, hamiltonian.total)
    raised = spin_raising(sum(orbitals), hamiltonian.total) @ vectors
    np.testing.assert_allclose(spin_excesses(model, left, right), left @ raised.T @ raised @ right.T, atol=1e-10)


@pytest.mark.parametrize(
    "second", ["H 0.3 0.2 2.4; H 1.0 0.9 2.9", "He 0.4 0.1 2.2", {"geometry": "H 0.4 0.1 2.2", "multiplicity": 2}]
)
def test_a_run_is_fci_with_multiplets_and_without(second):
    first = {"geometry": "H 0 0 0; H 1.1 0 0; H 1.3 1.2 0.2; H 0.1 1.5 0", "active_orbitals": 5}
    deck = deck_of("6-31g", first, second)
    expected = independent_fci(deck, dense=False)[0]
    result = xrsolve.run(deck)
    with with_strategy(multiplets=False):
        plain = xrsolve.run(deck)
    assert [result.energy, plain.energy] == pytest.approx([expected] * 2, abs=MICRO)
    assert result.energy != plain.energy


def test_clebsch_gordan_coefficients_diagonalize_the_total_spin():
    def raising(spin):
        m = np.arange(-spin, spin, 2)
        return np.diag(np.sqrt((spin - m) * (spin + m + 2)) / 2, -1)

    for first, second in product(range(6), repeat=2):
        both = np.kron(raising(first), np.eye(second + 1)) + np.kron(np.eye(first + 1), raising(second))
        members = list(product(range(-first, first + 1, 2), range(-second, second + 1, 2)))
        for total in range(abs(first - second), first + second + 1, 2):
            rows = [[clebsch_gordan(first, m, second, n, total) * (m + n == projection) for m, n in members]
                    for projection in range(-total, total + 1, 2)]  # fmt: skip
            np.testing.assert_allclose(both @ np.transpose(rows), np.transpose(rows) @ raising(total), atol=1e-12)
            np.testing.assert_allclose(np.linalg.norm(rows, axis=1), 1)
            assert clebsch_gordan(first, first, second, total - first, total) > 0


def test_each_multiplicity_goes_on_from_the_states_and_matrices_of_the_last(monkeypatch):
    first = {"geometry": "H 0 0 0; H 1.6 0 0; H 0.7 1.5 0.2", "multiplicity": 4, "active_orbitals": 4}
    second = {"geometry": "H 0.3 0.2 2.9; H 1.9 0.9 3.2", "multiplicity": 3}
    deck = deck_of("6-31g", first, second)
    adopt = complete.CompleteIterate.adopted
    handed = []

    def adopted(iterate, matrices, threshold):
        needed = {operator for term in iterate.model.hamiltonian.unpenalized.terms for operator in term.operators}
        computed = {operator for operator, _, _ in matrices[0]._computed if operator.degree > 2}
        was_of_use = adopt(iterate, matrices, threshold)
        handed.append((was_of_use, computed <= needed))
        return was_of_use

    monkeypatch.setattr(complete.CompleteIterate, "adopted", adopted)
    result = xrsolve.run(deck | {"xr": {"multiplicity": [2, 4, 6]}})
    expected = [dense_energies(deck | {"xr": {"multiplicity": multiplicity}})[0] for multiplicity in (2, 4, 6)]
    assert result.energies == pytest.approx(sorted(expected), abs=MICRO)
    assert handed == [(True, True)] * 2
