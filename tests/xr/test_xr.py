"""Every term and order against the whole system's determinant space, on unlike fragments with no symmetry."""

from dataclasses import replace
from itertools import product

import brute_force
import numpy as np
import pytest
import scipy.linalg
from numba import njit
from systems import dense_states, random_hamiltonian, random_spaces

from xrsolve.errors import LimitError
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics import parallel
from xrsolve.numerics.jit import small_gemm
from xrsolve.optimize.paper.gradients import monomer_gradient
from xrsolve.xr import orders, overlap
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.contraction import Contraction
from xrsolve.xr.eigen import Roots, lowest_roots
from xrsolve.xr.gradient import outside_residuals
from xrsolve.xr.orders import solve_orders
from xrsolve.xr.overlap import OverlapSeries
from xrsolve.xr.spin import spin_states

PAIRS = [((3, 4), [(1, 1), (2, 1)]), ((4, 2), [(2, 2), (1, 1)]), ((1, 3), [(1, 0), (1, 0)])]
CLUSTERS = [((2, 3, 2), [(1, 1), (1, 0), (1, 1)]), ((2, 1, 2, 2), [(1, 1), (1, 0), (0, 1), (1, 1)])]


def dense_parts(model):
    own = model.hamiltonian
    states = [dense_states(space) for space in model.spaces]
    vectors = brute_force.product_vectors(states, own.orbitals, model.basis.shapes, own.total)
    return vectors, brute_force.hamiltonian_matrix(own.one_body, own.two_body, own.total)


def random_model(orbitals, sectors, seed=1, order=1, **options):
    hamiltonian = random_hamiltonian(orbitals, sectors, seed, order=order)
    return CompleteModel.of(hamiltonian, random_spaces(hamiltonian, seed, **options))


@pytest.mark.parametrize(("orbitals", "sectors"), PAIRS + CLUSTERS)
@pytest.mark.parametrize("order", [1, 4])
def test_hamiltonian_and_its_transpose(orbitals, sectors, order, monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_THREADING", 0)
    model = random_model(orbitals, sectors, order=order, most=2 if order == 1 else 3)
    vectors, matrix = dense_parts(model)
    expected, rows = vectors.T @ matrix @ vectors, np.random.default_rng(0).normal(size=(3, model.basis.size))
    np.testing.assert_allclose(model.multiplier(model.hamiltonian.terms)(rows), rows @ expected.T, atol=1e-11)
    np.testing.assert_allclose(model.multiplier(model.hamiltonian.terms)(rows, True), rows @ expected, atol=1e-11)
    with parallel.threaded(2):
        found = model.multiplier([term.transposed() for term in model.hamiltonian.terms])(rows)
    np.testing.assert_allclose(found, rows @ expected, atol=1e-11)


@pytest.mark.parametrize(("orbitals", "sectors"), [PAIRS[0], CLUSTERS[0]])
def test_products_in_single_precision_differ_by_rounding(orbitals, sectors):
    model = random_model(orbitals, sectors, order=4)
    vectors, matrix = dense_parts(model)
    rows, single = np.eye(model.basis.size), CompleteModel(model.mean_field, model.matrices, np.float32)
    error = np.abs(single.multiplier(model.hamiltonian.terms)(rows).T - vectors.T @ matrix @ vectors).max()
    assert 0 < error < 1e-6 * np.abs(matrix).max()
    np.testing.assert_allclose(
        model.multiplier(model.hamiltonian.terms)(rows).T, vectors.T @ matrix @ vectors, atol=1e-11
    )


def test_an_operator_of_no_symmetry_among_symmetric_states():
    model, matrix = random_model(*CLUSTERS[0], order=4), np.random.default_rng(0).normal(size=(7, 7))
    vectors = dense_parts(model)[0]
    expected = vectors.T @ brute_force.hamiltonian_matrix(matrix, np.zeros((7,) * 4), model.hamiltonian.total) @ vectors
    found = model.multiplier(model.hamiltonian.one_body_terms(matrix, model.hamiltonian.group))(
        np.eye(model.basis.size)
    ).T
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    "owners", [(0, 1), (1, 0), (0, 0, 1, 1), (0, 1, 1, 0), (0, 1, 0, 1), (0, 0, 0, 1), (1, 1, 0, 1)]
)
def test_each_kind_of_term_alone(owners):
    whole = random_hamiltonian(*PAIRS[0], seed=2)
    one_body, two_body = np.zeros_like(whole.one_body), np.zeros_like(whole.two_body)
    part, source = (one_body, whole.one_body) if len(owners) == 2 else (two_body, whole.two_body)
    block = tuple(whole.spans[owner] for owner in owners)
    part[block] = source[block]
    alone = replace(whole, one_body=one_body, two_body=two_body + two_body.transpose(2, 3, 0, 1))
    model = CompleteModel.of(alone, random_spaces(whole, 3))
    vectors, matrix = dense_parts(model)
    found = model.multiplier(alone.terms)(np.eye(model.basis.size)).T
    assert np.abs(found).max() > 1e-3
    np.testing.assert_allclose(found, vectors.T @ matrix @ vectors, atol=1e-12)


@pytest.mark.parametrize(("orbitals", "sectors"), PAIRS)
def test_every_order_of_the_overlap_series(orbitals, sectors, monkeypatch):
    monkeypatch.setattr(overlap, "BATCH_ELEMENTS", 2000)
    model = random_model(orbitals, sectors)
    vectors, matrix = dense_parts(model)
    series = OverlapSeries(model.hamiltonian, model.spaces)
    for order, expected in enumerate(brute_force.overlap_series(model.hamiltonian.overlap, model.hamiltonian.total)):
        found = series.matrices(model.basis, range(order, order + 1))
        np.testing.assert_allclose(found[0], vectors.T @ expected @ vectors, atol=1e-11)
        np.testing.assert_allclose(found[1], vectors.T @ expected @ matrix @ vectors, atol=1e-11)


@pytest.mark.parametrize(("orbitals", "sectors"), [PAIRS[1], ((2, 3, 2), [(1, 1)] * 3)])
def test_roots_and_spins_in_full_mirrored_spaces_are_fci(orbitals, sectors):
    hamiltonian = random_hamiltonian(orbitals, sectors, seed=4, strength=0.05, order=len(orbitals) - 1)
    full = [
        Space.empty(space.orbitals, True).extended(
            (
                States.of(space.orbitals, s, np.eye(own.shape[0] * own.shape[1]).reshape(*own.shape[:2], -1))
                for s, own in dense_states(space).items()
            ),
            0.1,
        )
        for space in random_spaces(hamiltonian, 0)
    ]
    model = CompleteModel.of(hamiltonian, full)
    vectors, matrix = dense_parts(model)
    roots = lowest_roots(model, 6).first(3)
    np.testing.assert_allclose(roots.energies, brute_force.lowest_energies(matrix, 3), atol=1e-10)
    np.testing.assert_allclose(
        roots.left @ (vectors.T @ matrix @ vectors) @ roots.right.T, np.diag(roots.energies), atol=1e-8
    )
    spins = spin_states(model, roots)[1]
    assert np.abs(spins[:, None] - [0, 2, 6]).min(axis=1).max() < 1e-6


def test_exact_order_is_variational_and_matches_a_dense_solution():
    model = random_model(*PAIRS[0], most=6)
    vectors, matrix = dense_parts(model)
    metric = sum(brute_force.overlap_series(model.hamiltonian.overlap, model.hamiltonian.total))
    expected = scipy.linalg.eigvalsh(vectors.T @ metric @ matrix @ vectors, vectors.T @ metric @ vectors)[0]
    found = dict(solve_orders(model, lowest_roots(model, 1).first(1), [5, "exact", 99], 10**9))
    assert [own.energies[0] for own in found.values()] == pytest.approx([expected] * 3, abs=1e-10)
    assert expected > brute_force.lowest_energies(matrix, 1)[0]


def test_a_spurious_low_root_is_passed_over_with_a_warning():
    metric, matrix = np.diag([1.0, 1e-4, 1.0]), np.array([[-1.0, 1e-4, 0], [1e-4, -1e-3, 0], [0, 0, 0.5]])
    start = Roots(np.array([-1.0]), np.eye(1, 3), np.eye(1, 3))
    found = orders._follow_roots(metric, matrix, start, "XR[1]")
    assert found.energies[0] == pytest.approx(scipy.linalg.eigvalsh(matrix, metric)[1], abs=1e-12)
    assert "ill-conditioned" in found.warnings[0]


def test_a_complex_root_is_reported():
    start = Roots(np.array([-1.0]), np.eye(1, 2), np.eye(1, 2))
    assert (
        "complex" in orders._follow_roots(np.eye(2), np.array([[-1, 0.1], [-0.1, -1.01]]), start, "XR[1]").warnings[0]
    )


def test_an_order_out_of_reach_is_refused(monkeypatch):
    model = random_model(*PAIRS[0])
    roots = lowest_roots(model, 1)
    with pytest.raises(LimitError, match="needs"):
        list(solve_orders(model, roots, [1], memory=100))
    monkeypatch.setattr(orders, "MOST_FLOPS", 1e3)
    with pytest.raises(LimitError, match="out of reach"):
        list(solve_orders(model, roots, ["exact"], memory=10**9))


@pytest.mark.parametrize("fragment", [0, 1])
@pytest.mark.parametrize("kind", ["contravariant", "covariant", "hermitian"])
def test_gradients_match_finite_differences(kind, fragment):
    model, random = random_model(*PAIRS[0]), np.random.default_rng(5)
    own, (unmoved, matrix) = model.hamiltonian, dense_parts(model)
    right = random.normal(size=model.basis.size)
    left = right + 0.3 * random.normal(size=model.basis.size)  # no eigenvectors, so the kinds differ
    step = {sector: random.normal(size=states.shape) for sector, states in dense_states(model.spaces[fragment]).items()}

    def energy(length):
        states = [dense_states(space) for space in model.spaces]
        states[fragment] = {sector: states[fragment][sector] + length * step[sector] for sector in step}
        kets = brute_force.product_vectors(states, own.orbitals, model.basis.shapes, own.total)
        bras = unmoved if kind == "hermitian" else kets
        inverse = np.linalg.inv(bras.T @ kets) if kind == "covariant" else np.eye(len(left))
        bra, ket = bras @ inverse @ left, kets @ inverse @ right
        return bra @ matrix @ ket / (bra @ ket) * (2 if kind == "hermitian" else 1)

    gradient = monomer_gradient(model, fragment, left, right, kind)
    slope = sum(np.sum(block.dense * step[sector]) for sector, block in gradient.items())
    assert slope == pytest.approx((energy(1e-5) - energy(-1e-5)) / 2e-5, abs=1e-7)


@pytest.mark.parametrize(("orbitals", "sectors", "mirrored"), [(*own, False) for own in CLUSTERS] + [(*PAIRS[1], True)])
@pytest.mark.parametrize(("order", "transposed"), [(1, False), (4, False), (2, True)])
def test_each_fragments_residual(orbitals, sectors, mirrored, order, transposed):
    model = random_model(orbitals, sectors, order=order, most=1 if mirrored else 2, mirrored=mirrored)
    own, basis, (vectors, matrix) = model.hamiltonian, model.basis, dense_parts(model)
    total, norms = int(model.irreps[-1]), []
    bra, ket = np.random.default_rng(6).normal(size=(2, basis.size)) * (model.irreps == total)
    for m, space in enumerate(model.spaces):
        contraction = Contraction(own.terms, model.matrices, own.total, m, transposed=transposed)
        environment = contraction.environment((basis, bra), space.irreps, (basis, ket), total)
        (residual,) = outside_residuals(space, [environment], [space.irreps])
        states = [dense_states(other) for other in model.spaces]
        states[m] = {s: residual[s].dense if s in residual else 0 * block for s, block in states[m].items()}
        moved = brute_force.product_vectors(states, own.orbitals, basis.shapes, own.total)
        norms.append(sum(np.sum(block.rows**2) for block in residual.values()))
        image = (matrix.T if transposed else matrix) @ (vectors @ ket)
        assert (moved @ bra) @ image == pytest.approx(norms[-1], abs=1e-10)
    assert max(norms) > 1e-3


@njit
def compiled_small_gemm(*arguments):
    small_gemm(*arguments)


@pytest.mark.parametrize("flips", [*product((False, True), repeat=2)])
def test_small_products_against_numpy(flips):
    random = np.random.default_rng(8)
    for rows, columns, depth, keep in product((1, 2, 5, 40), (1, 4, 7), (1, 6), (0.0, 1.0)):
        a, b, c = random.normal(size=(3, 45, 45))
        left = a[1 : 1 + depth, :rows].T if flips[0] else a[1 : 1 + rows, :depth]
        right = b[:columns, 2 : 2 + depth].T if flips[1] else b[:depth, 2 : 2 + columns]
        expected = c.copy()
        expected[:rows, 3 : 3 + columns] = left @ right + keep * c[:rows, 3 : 3 + columns]
        compiled_small_gemm(*flips, rows, columns, depth, a.ravel(), 45, 45, b.ravel(), 2, 45, keep, c.ravel(), 3, 45)
        assert c == pytest.approx(expected, abs=1e-13)
