"""Selected products against all products and against FCI, on unlike fragments."""

from dataclasses import replace
from functools import cache
from itertools import product

import brute_force
import numpy as np
import pytest
from strategies import as_if_selecting, with_strategy
from systems import MICRO, deck_of, dense_states, independent_fci, random_hamiltonian, random_spaces, warned

import xrsolve
from xrsolve.errors import LimitError
from xrsolve.numerics import parallel
from xrsolve.optimize.residual.probes import random_outside
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.densities import ProductState
from xrsolve.xr.product_list import Expansion, Numbering, ProductList
from xrsolve.xr.selected.matrix import SparseMatrix
from xrsolve.xr.selected.probing import probed
from xrsolve.xr.selected.reach import reached
from xrsolve.xr.selected.selected_model import Ingredients, SelectedModel

CLUSTERS = [  # the fragments' orbitals and sectors, and whether their spaces are mirrored
    ((2, 3, 2), ((1, 1), (1, 0), (1, 1)), False),
    ((2, 1, 2, 2), ((1, 1), (1, 0), (0, 1), (1, 1)), True),
    ((1, 2, 1, 1, 2), ((1, 0), (1, 1), (0, 1), (1, 0), (1, 1)), False),
]
HYDROGENS = ["H 0 0 0; H 0.1 0.2 0.7", "H 2.6 0 0.3; H 2.9 0.8 0.2", "H 0.9 2.7 0; H 1.2 2.9 0.8", "He 1.1 1 2.9"]
CHAIN = ["He 0 0 0.4", "H 2.6 0 0; H 2.6 0 0.8", "H 5.2 0 0; H 5.2 0 0.8", "He 7.8 0 0.4"]


@pytest.fixture
def always_selecting():
    with with_strategy(selects_products=True, thorough_steps=False):
        yield


def both_routes(model, monkeypatch):
    """Fresh copies of a model, which get the fragments' matrices by the string kernel and then from dense tables."""
    for most_orbitals in (0, 4):
        monkeypatch.setattr("xrsolve.xr.selected.small.MOST_ORBITALS", most_orbitals)
        ingredients = Ingredients.of(model.mean_field, model.spaces, np.inf)
        yield SelectedModel(ingredients, model.basis, model.amplitudes, model.lightest)


@cache
def fci_in_631g(*geometries):
    return independent_fci(deck_of("6-31g", *geometries), dense=False)[0]


@cache
def complete_model(orbitals, sectors, mirrored, order):
    """One model of all products for all tests of a cluster, so that its terms and matrices are made once."""
    hamiltonian = replace(random_hamiltonian(orbitals, sectors, 5, strength=0.0, order=order), orthonormal=True)
    return CompleteModel.of(hamiltonian, random_spaces(hamiltonian, 2, most=2 if order == 1 else 3, mirrored=mirrored))


def both_models(orbitals, sectors, mirrored, order=1, share=0.5):
    """The model of all products, that of a random `share` of them, and where those are among all."""
    complete = complete_model(orbitals, sectors, mirrored, order)
    random = np.random.default_rng(1)
    some = complete.products.taken(random.random(complete.basis.size) < share)
    model = SelectedModel(
        Ingredients.of(complete.mean_field, complete.spaces, np.inf), some, random.random(some.size), 1e-30
    )
    return complete, model, complete.products.places_of(model.basis)


@pytest.mark.parametrize(("cluster", "order"), [(CLUSTERS[0], 1), (CLUSTERS[1], 1), (CLUSTERS[1], 4), (CLUSTERS[2], 4)])
def test_matrices_are_those_of_all_products(cluster, order, monkeypatch):
    monkeypatch.setattr(parallel, "WORTH_THREADING", 0)
    monkeypatch.setattr("xrsolve.xr.selected.matrix.CHUNK", 500)
    complete, model, places = both_models(*cluster, order)
    hamiltonian = model.hamiltonian
    random = np.random.default_rng(0)
    one_body = random.normal(size=(7, 7))
    rows = random.normal(size=(2, len(places)))
    rows = np.vstack([rows, model.pure_parts(rows[:1])[:1]])

    def expected(terms):
        return complete.multiplier(terms)(Expansion(model.basis, rows).on(complete.products))[:, places]

    images = expected(hamiltonian.terms)
    operators = hamiltonian.spin_excess.terms, hamiltonian.one_body_terms(one_body + one_body.T, hamiltonian.group)
    operator_images = [expected(terms) for terms in operators]
    with parallel.threaded(2):
        for copy in both_routes(model, monkeypatch):
            multiply = copy.multiplier(hamiltonian.terms)
            np.testing.assert_allclose(copy.expectations(rows), rows @ images.T, atol=1e-10)
            np.testing.assert_allclose(multiply(rows), images, atol=1e-6)
            np.testing.assert_allclose(multiply(rows[2:]), images[2:], atol=1e-6)
            for terms, of_terms in zip(operators, operator_images):
                np.testing.assert_allclose(copy.multiplier(terms)(rows), of_terms, atol=1e-11)


@pytest.mark.parametrize("cluster", CLUSTERS)
def test_the_products_reached_have_the_image_of_the_vectors(cluster, monkeypatch):
    monkeypatch.setattr("xrsolve.xr.selected.reach.FEWEST", 4)
    monkeypatch.setattr("xrsolve.xr.selected.reach.REACHED_PER_PRODUCT", 0)  # so that it has to grow
    complete, model, _ = both_models(*cluster, share=0.1)
    vectors = Expansion(model.basis, np.random.default_rng(3).normal(size=(2, model.basis.size)))
    states, images = reached(model.terms.clusters, model.ranked, model.rows, vectors.rows, 1e-14, np.inf)
    on_reached = Expansion(ProductList(model.basis.numbering, states), images).on(complete.products)
    on_all = vectors.on(complete.products)
    expected = complete.multiplier(complete.hamiltonian.terms)(on_all) - model.terms.constant * on_all
    np.testing.assert_allclose(on_reached, expected, atol=2e-5)


@pytest.mark.parametrize(("cluster", "order"), [(CLUSTERS[0], 1), (CLUSTERS[1], 2)])
def test_probes_measure_the_residual_over_all_determinants(cluster, order, monkeypatch):
    complete, model, places = both_models(*cluster, order)
    hamiltonian = model.hamiltonian
    random = np.random.default_rng(4)
    count = 4000
    energies, vectors = np.linalg.eigh(model.expectations(np.eye(len(places))))
    states = [dense_states(space) for space in complete.spaces]
    state = (
        brute_force.product_vectors(states, hamiltonian.orbitals, complete.basis.shapes, hamiltonian.total)[:, places]
        @ vectors[:, 0]
    )
    residual = (
        brute_force.hamiltonian_matrix(hamiltonian.one_body, hamiltonian.two_body, hamiltonian.total) @ state
        - energies[0] * state
    )
    sectors = [set(product(range(n + 1), repeat=2)) for n in hamiltonian.orbitals]
    outside = [random_outside(space, allowed, count, random) for space, allowed in zip(model.spaces, sectors)]
    rows = np.tile(vectors[:, 0], (count, 1))
    for copy in both_routes(model, monkeypatch):
        probes = probed(copy, rows, np.full(count, energies[0]), outside, sectors, 1e-14, random)
        assert np.mean(probes.projections**2) == pytest.approx(residual @ residual, rel=0.15)


@pytest.mark.parametrize("order", [1, 2])
def test_both_routes_give_the_same_residuals(order, monkeypatch):
    _, model, _ = both_models(*CLUSTERS[0], order)
    sectors = [set(product(range(n + 1), repeat=2)) for n in model.hamiltonian.orbitals]
    densities = []
    for copy in both_routes(model, monkeypatch):
        random = np.random.default_rng(4)
        outside = [random_outside(space, allowed, 4, random) for space, allowed in zip(model.spaces, sectors)]
        probes = probed(copy, random.normal(size=(4, model.basis.size)), np.zeros(4), outside, sectors, 1e-14, random)
        densities.append({sector: np.einsum("abk,cdk", r.dense, r.dense) for sector, r in probes.residuals(1).items()})
    by_strings, by_tables = densities
    assert any(density.any() for density in by_tables.values())
    for sector, density in by_strings.items():
        np.testing.assert_allclose(density, by_tables.get(sector, 0.0), atol=1e-10)


@pytest.mark.parametrize("cluster", CLUSTERS[:2])
def test_densities_are_those_over_all_products(cluster):
    complete, model, _ = both_models(*cluster)
    vectors = Expansion(model.basis, np.random.default_rng(3).normal(size=(2, model.basis.size)))
    total = model.hamiltonian.total
    ket, bra = (ProductState(model.spaces, total, row, model.selected) for row in vectors.rows)
    complete_ket, complete_bra = (ProductState(model.spaces, total, row) for row in vectors.on(complete.products))
    np.testing.assert_allclose(ket.spin_densities(bra), complete_ket.spin_densities(complete_bra), atol=1e-10)
    np.testing.assert_allclose(ket.densities.two, complete_ket.densities.two, atol=1e-10)


def test_a_change_of_states_is_that_over_all_products():
    complete, model, _ = both_models(*CLUSTERS[1])
    random = np.random.default_rng(6)
    vectors = Expansion(model.basis, random.normal(size=(2, model.basis.size)))
    matrices = [
        {s: random.normal(size=(n, random.integers(1, 4))) for s, n in space.counts.items()} for space in model.spaces
    ]
    counts = [{sector: matrix.shape[1] for sector, matrix in by_sector.items()} for by_sector in matrices]
    basis = complete.basis.with_counts(dict(enumerate(counts)))
    transformed = vectors.transformed(matrices, 0.0)
    assert transformed.products.numbering.counts == Numbering(counts).counts
    expected = [basis.transformed(row, complete.basis, matrices) for row in vectors.on(complete.products)]
    np.testing.assert_allclose(transformed.on(ProductList.of(basis)), expected, atol=1e-11)


@pytest.mark.parametrize("weight", [1e-5, 1e-7, None])
def test_the_energy_is_above_fci_by_less_than_its_estimate(weight):
    geometries = *HYDROGENS[1:], "He -1.5 1.5 1"
    deck = deck_of("6-31g", *geometries, many_body={"method": "direct"})
    result = xrsolve.run(deck | ({"solver": {"filter": weight}} if weight else {}))
    error = result.energy - fci_in_631g(*geometries)
    assert result.converged and 0 < error < result.error_estimate < 12 * error
    assert weight or result.error_estimate < MICRO


@pytest.mark.slow
@pytest.mark.parametrize(
    ("geometries", "xr"), [(HYDROGENS[:3], {"roots": 5}), (CHAIN, {"roots": 3, "multiplicity": 3})]
)
def test_excited_roots_are_described_as_over_all_products(geometries, xr):
    deck = deck_of("sto-3g", *geometries, many_body={"method": "direct"}, xr=xr)
    expected = xrsolve.run(deck)
    with as_if_selecting():
        result = xrsolve.run(deck)
    np.testing.assert_allclose(result.energies, expected.energies, atol=MICRO, rtol=0)
    for root, over_all in zip(result.roots, expected.roots):
        assert (root.multiplicity, root.symmetry) == (over_all.multiplicity, over_all.symmetry)
        assert root.character == pytest.approx(over_all.character, abs=1e-3)
        assert root.leading == pytest.approx(over_all.leading, abs=2e-3)
        assert root.dipole == pytest.approx(over_all.dipole, abs=1e-3)


def test_a_stopped_run_resumes_and_announces_its_parts_and_its_densities_give_its_energy(tmp_path, always_selecting):
    heard = []

    class Listener(xrsolve.Progress):
        def activity(self, text):
            heard.append(text)

    deck = deck_of("sto-3g", *HYDROGENS, many_body={"method": "direct"})
    path = tmp_path / "result.h5"
    stopped = xrsolve.run(deck | {"solver": {"max_iterations": 1}}, output=path)
    result = xrsolve.run(deck, output=path, resume=True, progress=Listener())
    for phrase in ("new states", "probing", "new products", "solving over", "final energy", "describing"):
        assert any(phrase in text for text in heard)
    assert not stopped.converged and result.converged and result.iterations > 1
    assert result.energy == pytest.approx(independent_fci(deck)[0], abs=MICRO)
    densities = xrsolve.densities(path)
    assert np.trace(densities.one) == pytest.approx(8)
    assert np.einsum("pqrr->pq", densities.two) == pytest.approx(7 * densities.one, abs=1e-9)


def test_a_filter_beyond_reach_is_refused_with_one_that_is_not(monkeypatch):
    deck = deck_of("6-31g", *HYDROGENS, many_body={"method": "direct"})
    monkeypatch.setattr("xrsolve.xr.selected.selected_model.PRODUCT_BYTES", 10**5)
    with pytest.raises(LimitError, match=r"solver.filter = 1e-13 will need more .* set it to \de-\d\d"):
        xrsolve.run(deck | {"solver": {"filter": 1e-13}}, memory="1GB")


def test_a_goal_beyond_reach_ends_with_a_warning_and_a_true_estimate(monkeypatch):
    deck = deck_of("6-31g", *HYDROGENS[:3], many_body={"method": "direct"})
    monkeypatch.setattr("xrsolve.optimize.residual.precision.UNASKED_BYTES", 2e5)
    with with_strategy(thorough_steps=False):
        result = xrsolve.run(deck)
    assert result.converged and warned(result, "times the goal", "set solver.filter below")
    assert MICRO < result.energy - fci_in_631g(*HYDROGENS[:3]) < result.error_estimate


def test_a_matrix_that_outgrows_the_memory_is_filtered_and_the_solve_goes_on(monkeypatch):
    stored, sizes = SparseMatrix.stored, []

    def too_large_once(matrix, memory):
        result = stored(matrix, memory)
        sizes.append(result[1])
        if sum(size > 2e5 for size in sizes) == 1 and sizes[-1] > 2e5:
            raise LimitError("outgrown")
        return result

    monkeypatch.setattr(SparseMatrix, "stored", too_large_once)
    result = xrsolve.run(deck_of("6-31g", *HYDROGENS[:3], many_body={"method": "direct"}))
    assert max(sizes) > 2e5
    assert result.converged
    assert 0 < result.energy - fci_in_631g(*HYDROGENS[:3]) < result.error_estimate


def test_a_tiny_trimer_takes_one_step():
    deck = deck_of("6-31g", *HYDROGENS[:3], many_body={"method": "direct"})
    result = xrsolve.run(deck)
    assert 0 <= result.energy - fci_in_631g(*HYDROGENS[:3]) < result.error_estimate < MICRO
    assert result.iterations == 1
