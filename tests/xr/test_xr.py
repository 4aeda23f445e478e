"""Every term and order against the whole system's determinant space, on unlike fragments with random integrals.

A system is (orbitals, sectors) of its fragments, and `order` the size of the group from which its irreps are drawn.
"""

from dataclasses import replace
from functools import cache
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
from xrsolve.numerics.small_products import small_gemm
from xrsolve.optimize.paper.gradients import monomer_gradient
from xrsolve.xr import orders, overlap
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.contraction import Contraction
from xrsolve.xr.eigen import Roots, lowest_roots
from xrsolve.xr.gradient import outside_residuals
from xrsolve.xr.orders import solve_orders
from xrsolve.xr.overlap import OverlapSeries
from xrsolve.xr.spin import spin_states

PAIRS = [((3, 4), ((1, 1), (2, 1))), ((4, 2), ((2, 2), (1, 1))), ((1, 3), ((1, 0), (1, 0)))]
CLUSTERS = [((2, 3, 2), ((1, 1), (1, 0), (1, 1))), ((2, 1, 2, 2), ((1, 1), (1, 0), (0, 1), (1, 1)))]


@cache
def shared_hamiltonian(orbitals, sectors, order):
    """One Hamiltonian for all tests of a system, so that its terms are made once."""
    return random_hamiltonian(orbitals, sectors, seed=1, order=order)


def random_model(orbitals, sectors, order=1, **options):
    hamiltonian = shared_hamiltonian(orbitals, sectors, order)
    return CompleteModel.of(hamiltonian, random_spaces(hamiltonian, seed=1, **options))


def product_columns(model, replaced=None):
    """The model's products over determinants; some fragments may have the states replaced[fragment][sector]."""
    states = [(replaced or {}).get(m) or dense_states(space) for m, space in enumerate(model.spaces)]
    return brute_force.product_vectors(states, model.hamiltonian.orbitals, model.basis.shapes, model.hamiltonian.total)


def dense_parts(model):
    """The model's products as columns over determinants, and H over determinants."""
    hamiltonian = model.hamiltonian
    matrix = brute_force.hamiltonian_matrix(hamiltonian.one_body, hamiltonian.two_body, hamiltonian.total)
    return product_columns(model), matrix


@pytest.mark.parametrize(("system", "order"), [*product([*PAIRS, CLUSTERS[0]], [1, 4]), (CLUSTERS[1], 4)])
def test_hamiltonian_and_its_transpose(system, order, monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_THREADING", 0)
    model = random_model(*system, order=order, most=2 if order == 1 else 3)
    vectors, matrix = dense_parts(model)
    rows = np.random.default_rng(0).normal(size=(2, model.basis.size))
    images = rows @ vectors.T @ matrix.T @ vectors
    images_by_transpose = rows @ vectors.T @ matrix @ vectors
    multiply = model.multiplier(model.hamiltonian.terms)
    np.testing.assert_allclose(multiply(rows), images, atol=1e-11)
    np.testing.assert_allclose(multiply(rows, True), images_by_transpose, atol=1e-11)
    with parallel.threaded(2):
        by_transposed_terms = model.multiplier([term.transposed() for term in model.hamiltonian.terms])(rows)
    np.testing.assert_allclose(by_transposed_terms, images_by_transpose, atol=1e-11)


def unit_rows(model):
    """Random unit vectors that between them show every matrix element: one in each irrep, and one in all."""
    row = np.random.default_rng(7).normal(size=model.basis.size)
    rows = np.array([row, *(row * (model.irreps == irrep) for irrep in np.unique(model.irreps))])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


@pytest.mark.parametrize(("orbitals", "sectors"), [PAIRS[0], CLUSTERS[0]])
def test_products_in_single_precision_differ_by_rounding(orbitals, sectors):
    model = random_model(orbitals, sectors, order=4)
    vectors, matrix = dense_parts(model)
    rows = unit_rows(model)
    expected = rows @ vectors.T @ matrix.T @ vectors
    single = CompleteModel(model.mean_field, model.matrices, np.float32)
    error = np.abs(single.multiplier(model.hamiltonian.terms)(rows) - expected).max()
    assert 0 < error < 1e-6 * np.abs(matrix).max()
    # The two models share their matrices, which must have kept their precision.
    np.testing.assert_allclose(model.multiplier(model.hamiltonian.terms)(rows), expected, atol=1e-11)


def test_an_operator_of_no_symmetry_among_symmetric_states():
    model = random_model(*CLUSTERS[0], order=4)
    one_body = np.random.default_rng(0).normal(size=(7, 7))
    matrix = brute_force.hamiltonian_matrix(one_body, np.zeros((7,) * 4), model.hamiltonian.total)
    vectors, rows = product_columns(model), unit_rows(model)
    multiply = model.multiplier(model.hamiltonian.one_body_terms(one_body, model.hamiltonian.group))
    np.testing.assert_allclose(multiply(rows), rows @ vectors.T @ matrix.T @ vectors, atol=1e-12)


@pytest.mark.parametrize(
    "owners", [(0, 1), (1, 0), (0, 0, 1, 1), (0, 1, 1, 0), (0, 1, 0, 1), (0, 0, 0, 1), (1, 1, 0, 1)]
)
def test_each_kind_of_term_alone(owners):
    full = random_hamiltonian(*PAIRS[0], seed=2)
    one_body, two_body = np.zeros_like(full.one_body), np.zeros_like(full.two_body)
    block = tuple(full.spans[owner] for owner in owners)
    if len(owners) == 2:
        one_body[block] = full.one_body[block]
    else:
        two_body[block] = full.two_body[block]
    alone = replace(full, one_body=one_body, two_body=two_body + two_body.transpose(2, 3, 0, 1))
    model = CompleteModel.of(alone, random_spaces(full, 3))
    vectors, matrix = dense_parts(model)
    computed = model.multiplier(alone.terms)(np.eye(model.basis.size)).T
    assert np.abs(computed).max() > 1e-3
    np.testing.assert_allclose(computed, vectors.T @ matrix @ vectors, atol=1e-12)


@pytest.mark.parametrize(("orbitals", "sectors"), PAIRS)
def test_every_order_of_the_overlap_series(orbitals, sectors, monkeypatch):
    monkeypatch.setattr(overlap, "BATCH_ELEMENTS", 2000)
    model = random_model(orbitals, sectors)
    vectors, matrix = dense_parts(model)
    images = matrix @ vectors
    series = OverlapSeries(model.hamiltonian, model.spaces)
    for order, term in enumerate(brute_force.overlap_series(model.hamiltonian.overlap, model.hamiltonian.total)):
        s, sh = series.matrices(model.basis, range(order, order + 1))
        bras = vectors.T @ term
        np.testing.assert_allclose(s, bras @ vectors, atol=1e-11)
        np.testing.assert_allclose(sh, bras @ images, atol=1e-11)


def full_mirrored_space(irreps):
    """The space of all determinants of a fragment, closed under the exchange of alpha and beta."""

    def determinants(sector):
        shape = [len(brute_force.string_list(len(irreps), electrons)) for electrons in sector]
        return States.of(irreps, sector, np.eye(shape[0] * shape[1]).reshape(*shape, -1))

    return Space.empty(irreps, True).extended(map(determinants, product(range(len(irreps) + 1), repeat=2)), 0.1)


@pytest.mark.parametrize(("orbitals", "sectors"), [PAIRS[1], ((2, 3, 1), ((1, 1),) * 3)])
def test_roots_and_spins_in_full_mirrored_spaces_are_fci(orbitals, sectors):
    hamiltonian = random_hamiltonian(orbitals, sectors, seed=4, strength=0.05, order=len(orbitals) - 1)
    model = CompleteModel.of(hamiltonian, [full_mirrored_space(irreps) for irreps in hamiltonian.fragment_irreps])
    vectors, matrix = dense_parts(model)
    roots = lowest_roots(model, 6).first(3)
    np.testing.assert_allclose(roots.energies, brute_force.lowest_energies(matrix, 3), atol=1e-10)
    between_roots = roots.left @ vectors.T @ matrix @ vectors @ roots.right.T
    np.testing.assert_allclose(between_roots, np.diag(roots.energies), atol=1e-8)
    _, spins = spin_states(model, roots)
    assert np.abs(spins[:, None] - [0, 2, 6]).min(axis=1).max() < 1e-6


def test_exact_order_is_variational_and_matches_a_dense_solution():
    model = random_model(*PAIRS[0], most=6)
    vectors, matrix = dense_parts(model)
    metric = sum(brute_force.overlap_series(model.hamiltonian.overlap, model.hamiltonian.total))
    bras = vectors.T @ metric
    expected = scipy.linalg.eigvalsh(bras @ matrix @ vectors, bras @ vectors)[0]
    by_order = dict(solve_orders(model, lowest_roots(model, 1).first(1), [5, "exact", 99], 10**9))
    assert [roots.energies[0] for roots in by_order.values()] == pytest.approx([expected] * 3, abs=1e-10)
    assert expected > scipy.linalg.eigvalsh(metric @ matrix, metric, subset_by_index=(0, 0))[0]


def test_a_spurious_low_root_is_passed_over_with_a_warning():
    metric = np.diag([1.0, 1e-4, 1.0])
    matrix = np.array([[-1.0, 1e-4, 0], [1e-4, -1e-3, 0], [0, 0, 0.5]])
    start = Roots(np.array([-1.0]), np.eye(1, 3), np.eye(1, 3))
    followed = orders._follow_roots(metric, matrix, start, "XR[1]")
    assert followed.energies[0] == pytest.approx(scipy.linalg.eigvalsh(matrix, metric)[1], abs=1e-12)
    assert "ill-conditioned" in followed.warnings[0]


def test_a_complex_root_is_reported():
    start = Roots(np.array([-1.0]), np.eye(1, 2), np.eye(1, 2))
    followed = orders._follow_roots(np.eye(2), np.array([[-1, 0.1], [-0.1, -1.01]]), start, "XR[1]")
    assert "complex" in followed.warnings[0]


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
    model = random_model(*PAIRS[0])
    unmoved, matrix = dense_parts(model)
    random = np.random.default_rng(5)
    right = random.normal(size=model.basis.size)
    left = right + 0.3 * random.normal(size=model.basis.size)  # no eigenvectors, so the kinds differ
    states = dense_states(model.spaces[fragment])
    step = {sector: random.normal(size=states[sector].shape) for sector in states}

    def energy(length):
        kets = product_columns(model, {fragment: {sector: states[sector] + length * step[sector] for sector in step}})
        bras = unmoved if kind == "hermitian" else kets
        inverse = np.linalg.inv(bras.T @ kets) if kind == "covariant" else np.eye(len(left))
        bra, ket = bras @ inverse @ left, kets @ inverse @ right
        return bra @ matrix @ ket / (bra @ ket) * (2 if kind == "hermitian" else 1)

    gradient = monomer_gradient(model, fragment, left, right, kind)
    slope = sum(np.sum(block.dense * step[sector]) for sector, block in gradient.items())
    assert slope == pytest.approx((energy(1e-5) - energy(-1e-5)) / 2e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("orbitals", "sectors", "mirrored", "order", "transposed"),
    [
        (*CLUSTERS[0], False, 1, False),
        (*CLUSTERS[0], False, 2, True),
        (*CLUSTERS[1], False, 4, False),
        (*PAIRS[1], True, 1, False),
        (*PAIRS[1], True, 4, False),
        (*PAIRS[1], True, 2, True),
    ],
)
def test_each_fragments_residual(orbitals, sectors, mirrored, order, transposed):
    """With a fragment's residuals r in place of its states in the bra, <bra| H |ket> must be |r|^2."""
    model = random_model(orbitals, sectors, order=order, most=1 if mirrored else 2, mirrored=mirrored)
    hamiltonian, basis = model.hamiltonian, model.basis
    vectors, matrix = dense_parts(model)
    irrep = int(model.irreps[-1])
    bra, ket = np.random.default_rng(6).normal(size=(2, basis.size)) * (model.irreps == irrep)
    image = (matrix.T if transposed else matrix) @ (vectors @ ket)
    squared_norms = []
    for m, space in enumerate(model.spaces):
        contraction = Contraction(hamiltonian.terms, model.matrices, hamiltonian.total, m, transposed=transposed)
        irreps = {sector: of_states ^ irrep for sector, of_states in space.irreps.items()}
        environment = contraction.environment((basis, bra), irreps, (basis, ket[None]), np.array([irrep]))
        (residuals,) = outside_residuals(space, [environment], [space.irreps])
        in_place_of_states = {
            sector: residuals[sector].dense if sector in residuals else 0 * states
            for sector, states in dense_states(space).items()
        }
        squared_norms.append(sum(np.sum(states.rows**2) for states in residuals.values()))
        moved_bra = product_columns(model, {m: in_place_of_states}) @ bra
        assert moved_bra @ image == pytest.approx(squared_norms[-1], abs=1e-10)
    assert max(squared_norms) > 1e-3


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("system", [PAIRS[0], CLUSTERS[0]])
def test_kets_share_one_environment(system, transposed):
    """The weights for several kets of unlike irreps must be those for each ket alone, one above another."""
    model = random_model(*system, order=4, most=3)
    hamiltonian, basis = model.hamiltonian, model.basis
    totals = np.unique(model.irreps)[[1, 0, -1, 1]].astype(np.int64)
    random = np.random.default_rng(7)
    bra = basis, random.normal(size=basis.size) * (model.irreps == totals[0])
    kets = random.normal(size=(len(totals), basis.size)) * (model.irreps == totals[:, None])
    for m, space in enumerate(model.spaces):
        contraction = Contraction(hamiltonian.terms, model.matrices, hamiltonian.total, m, transposed=transposed)
        irreps = {sector: of_states ^ totals[0] for sector, of_states in space.irreps.items()}
        together = contraction.environment(bra, irreps, (basis, kets), totals)
        alone = [contraction.environment(bra, irreps, (basis, kets[[r]]), totals[[r]]) for r in range(len(totals))]
        assert any(weights.data.any() for by_sector in together.values() for weights in by_sector.values())
        for operator, by_sector in together.items():
            for sector, weights in by_sector.items():
                expected = np.vstack([of_ket[operator][sector].dense for of_ket in alone])
                np.testing.assert_allclose(weights.dense, expected, rtol=0, atol=1e-12)


@njit
def compiled_small_gemm(*arguments):
    small_gemm(*arguments)


@pytest.mark.parametrize("flips", [*product((False, True), repeat=2)])
def test_small_products_against_numpy(flips):
    """The sizes reach each of the loops, with rows that end anywhere in a vector."""
    random = np.random.default_rng(8)
    a, b, start = random.normal(size=(3, 45, 45))
    for rows, columns, depth, keep in product((1, 2, 5, 40), (*range(1, 14), 33), (1, 6, 32, 43), (0.0, 1.0)):
        left = a[1 : 1 + depth, :rows].T if flips[0] else a[1 : 1 + rows, :depth]
        right = b[:columns, 2 : 2 + depth].T if flips[1] else b[:depth, 2 : 2 + columns]
        c, expected = start.copy(), start.copy()
        expected[:rows, 3 : 3 + columns] = left @ right + keep * c[:rows, 3 : 3 + columns]
        compiled_small_gemm(*flips, rows, columns, depth, a.ravel(), 45, 45, b.ravel(), 2, 45, keep, c.ravel(), 3, 45)
        assert np.abs(c - expected).max() < 1e-13
