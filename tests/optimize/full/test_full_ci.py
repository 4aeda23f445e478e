"""Small systems are solved from their FCI, and their results mean what those of the iteration do."""

from dataclasses import replace

import numpy as np
import pytest
from brute_force import hamiltonian_matrix, product_vectors
from random_models import random_model
from random_systems import ROUNDING, WORKSPACE, dense_energies, random_deck
from strategies import by_full_ci, iterating
from systems import MICRO, deck_of, dense_states

import xrsolve
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.systems.molecules import SeparateMolecules
from xrsolve.deck.reader import read_deck
from xrsolve.optimize import solve as entry
from xrsolve.optimize.full import block
from xrsolve.optimize.full.roots import LowestRoots
from xrsolve.optimize.problem import Problem, Settings
from xrsolve.optimize.solve import solve

UNLIKE = ["H 0 0 0; H 0.1 0 0.8", "He 0.3 1.9 0.2", {"geometry": "H 2.2 0.4 0.3", "multiplicity": 2}]
TWINS = ["H 0 0 0; H 0 0 0.74", "H 2.5 0 0; H 2.5 0 0.74"]


def problem_of(deck, **settings):
    system = SeparateMolecules().system(WORKSPACE, Plan.of(read_deck(deck)).sites, orthonormal=True)
    return Problem(system.hamiltonian, system.starts, Settings(**settings))


@pytest.fixture
def no_iteration(monkeypatch):
    """Make a test fail if the iteration has to step in."""
    monkeypatch.setattr(entry, "solve_residual", None)
    monkeypatch.setattr(entry, "solve_multiplicity", None)


@pytest.mark.parametrize("threshold", [1e-4, 1e-9])
def test_the_roots_are_the_eigenvectors_over_the_states_that_pass_the_filter(threshold, no_iteration):
    problem = problem_of(deck_of("6-31g", *UNLIKE), roots=3, filter=threshold)
    hamiltonian = problem.hamiltonian
    solution = solve(problem)
    model, vectors = solution.model, solution.roots.right
    matrix = hamiltonian_matrix(hamiltonian.one_body, hamiltonian.two_body, hamiltonian.total)
    states = [dense_states(space) for space in model.spaces]
    products = product_vectors(states, hamiltonian.orbitals, model.basis.shapes, hamiltonian.total)
    over_products = products.T @ matrix @ products
    energies = np.linalg.eigvalsh(over_products)[:3]
    assert solution.roots.energies == pytest.approx(energies, abs=0.1 * threshold, rel=0)
    np.testing.assert_allclose(vectors @ over_products @ vectors.T, np.diag(solution.roots.energies), atol=1e-10)
    error = (energies - np.linalg.eigvalsh(matrix)[:3]).max()
    assert error <= solution.error_estimate < 1.01 * error + 30 * threshold


@pytest.mark.parametrize(
    ("basis", "fragments", "xr"),
    [("sto-3g", UNLIKE, {"roots": 3, "couplings": True}), ("6-31g", TWINS, {"roots": 2, "multiplicity": [1, 3]})],
    ids=["unlike", "twins"],
)
def test_the_result_is_that_of_the_iteration(basis, fragments, xr):
    deck = deck_of(basis, *fragments, xr=xr)
    full = xrsolve.run(deck)
    with iterating():
        iterated = xrsolve.run(deck)
    assert full.iterations == 1
    assert full.energies == pytest.approx(iterated.energies, abs=MICRO, rel=0)
    for root, expected in zip(full.roots, iterated.roots):
        assert (root.multiplicity, root.symmetry) == (expected.multiplicity, expected.symmetry)
        assert root.character == pytest.approx(expected.character, abs=1e-4)
        assert root.leading == pytest.approx(expected.leading, abs=1e-4)
        assert root.dipole == pytest.approx(expected.dipole, abs=1e-4)
        assert root.oscillator_strength == pytest.approx(expected.oscillator_strength, abs=1e-4)
    if iterated.couplings:
        np.testing.assert_allclose(full.couplings["matrix"], iterated.couplings["matrix"], atol=1e-5, rtol=0)


def test_a_pair_keeps_whole_multiplets_at_a_loose_filter():
    problem = problem_of(deck_of("6-31g", *UNLIKE[:2]), multiplicity=3, filter=1e-4)
    full = solve(problem)
    iterated = solve(replace(problem, forced_strategy=replace(problem.strategy, full_ci=False)))
    assert [space.counts for space in full.model.spaces] == [space.counts for space in iterated.model.spaces]
    assert full.roots.energies == pytest.approx(iterated.roots.energies, abs=0.05 * full.error_estimate)
    assert replace(full, spin_excesses=None).spin_squares == pytest.approx([2.0], abs=1e-8)


@pytest.mark.parametrize("seed", [37, 48, 33, 889])
def test_no_root_of_a_molecule_is_missed_from_poor_guesses(seed, monkeypatch, no_iteration):
    """With a dozen leading determinants, these small decks are as hard as large ones."""
    monkeypatch.setattr(block, "LEADING", 12)
    monkeypatch.setattr(block, "LEADING_PER_ROOT", 2)
    deck = random_deck(seed)
    result = xrsolve.run(deck)
    assert np.abs(result.energies - dense_energies(deck)).max() < min(MICRO, result.error_estimate + ROUNDING)


@pytest.mark.parametrize("seed", [37, 142045])
def test_strongly_coupled_models(seed, tmp_path, no_iteration):
    deck, exact = random_model(seed, tmp_path / "model.fcidump")
    result = xrsolve.run(deck)
    assert np.abs(result.energies - exact).max() < min(MICRO, result.error_estimate + ROUNDING)


def test_the_iteration_steps_in_if_the_roots_do_not_converge(monkeypatch):
    monkeypatch.setattr(LowestRoots, "converged", lambda *_: None)
    deck = deck_of("sto-3g", *UNLIKE[1:])
    assert xrsolve.run(deck).energies == pytest.approx(dense_energies(deck), abs=MICRO, rel=0)


def test_a_filter_that_keeps_no_state_is_refused():
    with pytest.raises(xrsolve.InputError, match="keeps no state"):
        solve(problem_of(deck_of("sto-3g", *UNLIKE), roots=3, filter=0.4))


def test_an_unfinished_iteration_is_resumed(tmp_path):
    deck = deck_of("6-31g", "Be 0 0 0", "He 0 0 3")
    stopped = xrsolve.run(deck | {"solver": {"max_iterations": 1}}, tmp_path / "out.h5")
    resumed = xrsolve.run(deck, tmp_path / "out.h5", resume=True)
    assert not stopped.converged and resumed.converged and resumed.iterations == 2
    assert resumed.energy == pytest.approx(dense_energies(deck)[0], abs=0.1 * MICRO, rel=0)


def test_the_choice_follows_the_kind_of_problem():
    def chains(length, distance):
        return ["; ".join(f"H {x} 0 {0.9 * k}" for k in range(length)) for x in (0, distance)]

    weak = problem_of(deck_of("sto-3g", *chains(4, 3.0), "H 0 4 0; H 0 4 0.74"))
    assert not weak.strategy.full_ci
    assert problem_of(deck_of("sto-3g", *chains(4, 1.2), "H 0 4 0; H 0 4 0.74")).strategy.full_ci
    assert replace(weak, settings=Settings(roots=3)).strategy.full_ci
    for unfit in ({"memory": 1e6}, {"charges": (0,)}, {"initial_states": {0: 2}}, {"method": "covariant"}):
        assert not replace(weak, settings=Settings(roots=3, **unfit)).strategy.full_ci


def test_a_list_of_products_describes_many_fragments():
    atoms = [{"geometry": f"H {2.1 * k} {0.3 * k * k % 1} 0", "multiplicity": 2} for k in range(7)]
    deck = deck_of("sto-3g", *atoms, xr={"multiplicity": 4}, many_body={"method": "direct"})
    with by_full_ci():
        result = xrsolve.run(deck)
    assert result.energies == pytest.approx(dense_energies(deck), abs=0.1 * MICRO, rel=0)
    assert result.roots[0].multiplicity == 4
