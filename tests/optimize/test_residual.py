"""The default solver against FCI."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from strategies import with_strategy
from systems import INPUTS, MICRO, REFERENCE, beryllium, deck_of, independent_fci, system_of

import xrsolve
from xrsolve.optimize import memory
from xrsolve.optimize.problem import Problem, Settings
from xrsolve.optimize.solve import solve
from xrsolve.optimize.strategy import choose_strategy

PAIRS = [
    "be2_cc-pvdz",
    "be2_four_roots",
    "he2",
    "he2_cation",
    "li_he",
    "h2_dimer",
    "hf_he",
    "water_dimer_sto-3g",
    "h4_dimer",
]
KINDS = [  # atoms along or near the z axis, and the fragment's keys
    ([("He", 0, 0)], {}),
    ([("H", 0, 0), ("H", 0, 0.75)], {}),
    ([("H", 0, 0)], {"multiplicity": 2}),
    ([("Li", 0, 0)], {"multiplicity": 2, "frozen_core": 1}),
    ([("Be", 0, 0)], {"frozen_core": 1, "active_orbitals": 4}),
    ([("Li", 0, 0), ("H", 0, 1.6)], {"frozen_core": 1, "active_orbitals": 4}),
    ([("He", 0, 0), ("H", 0, 0.8)], {"charge": 1}),
    ([("H", 0, 0), ("H", 0.1, 0.9), ("H", 0.8, 0.4)], {"charge": 1}),
    ([("H", 0, 0), ("H", 0, 1.4)], {"multiplicity": 3}),
]


def random_pair(seed):
    """The deck of two of the KINDS in 6-31G, turned at random and 3.2 to 5 Å apart."""
    random = np.random.default_rng(seed)
    fragments = []
    direction = Rotation.random(random_state=seed).apply([0, 0, random.uniform(3.2, 5)])
    for origin in (0 * direction, direction):
        atoms, keys = KINDS[random.integers(len(KINDS))]
        rotation = Rotation.random(random_state=random.integers(2**30))
        lines = [
            "{} {:.6f} {:.6f} {:.6f}".format(symbol, *origin + rotation.apply([x, 0, z])) for symbol, x, z in atoms
        ]
        fragments.append({"geometry": "\n".join(lines), **keys})
    return deck_of("6-31g", *fragments, xr={"roots": int(random.choice([1, 1, 3]))})


def assert_accurate(result, expected, tolerance):
    error = np.abs(np.subtract(result.energies, expected)).max()
    assert result.converged
    assert error < tolerance
    assert error < 3 * result.error_estimate + 0.1 * MICRO


@pytest.mark.parametrize("name", PAIRS)
def test_reference_pairs(name):
    result = xrsolve.run(INPUTS / f"{name}.yaml", overrides=["integrals=pyscf"])
    expected = REFERENCE["systems"][name]
    assert_accurate(result, expected["energies"], MICRO)
    assert result.interaction_energy == pytest.approx(expected["interaction_energy"], abs=MICRO)
    if name == "be2_four_roots":
        assert result.spin_squares == pytest.approx([0, 2, 2, 2], abs=1e-4)


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 8, 14])  # between them they have each of the KINDS, and 1 and 3 roots
def test_random_pairs(seed):
    deck = random_pair(seed)
    assert_accurate(xrsolve.run(deck), independent_fci(deck, deck["xr"]["roots"]), MICRO)


@pytest.mark.slow
def test_the_whole_beryllium_curve_and_a_cold_start_on_it():
    distances = list(REFERENCE["be2_fci"])[::5]
    curve = xrsolve.scan(beryllium(0, "R"), "R", map(float, distances))
    for point, distance in zip(curve, distances, strict=True):
        assert_accurate(point, [REFERENCE["be2_fci"][distance]], 0.5 * MICRO)
    for point in curve[1::4]:
        cold = xrsolve.run(beryllium(0, point.variables["R"]))
        assert cold.energy == pytest.approx(point.energy, abs=1e-7, rel=0)


def test_a_tighter_filter_lowers_the_error():
    results = [xrsolve.run(beryllium(0, 4, solver={"filter": weight})) for weight in (1e-5, 1e-7, 1e-9)]
    errors = [abs(result.energy - REFERENCE["be2_fci"]["4.0"]) for result in results]
    assert errors[0] > errors[1] > errors[2]
    assert all(error < 3 * result.error_estimate + 0.1 * MICRO for error, result in zip(errors, results))


@pytest.mark.parametrize("distance", [60, 5000])
def test_far_apart_nothing_interacts(distance):
    result = xrsolve.run(deck_of("6-31g", "Be 0 0 0", f"H 0 0 {distance}\nH 0.7 0 {distance}"))
    assert result.converged
    assert abs(result.interaction_energy) < 1e-9


def test_the_charge_may_be_put_on_the_wrong_fragment():
    deck = deck_of("6-31g", {"geometry": "He 0 0 0", "charge": 1, "multiplicity": 2}, "H 0 0 4\nH 0.7 0 4")
    assert_accurate(xrsolve.run(deck), independent_fci(deck), MICRO)


def test_a_degenerate_open_shell_finds_its_lowest_component():
    deck = deck_of("sto-3g", {"geometry": "B 0 0 0", "multiplicity": 2, "frozen_core": 0}, "He 1.2 1.5 1.9")
    assert_accurate(xrsolve.run(deck), independent_fci(deck), MICRO)


def test_exact_on_top_is_a_bound_from_above():
    deck = deck_of("6-31g", "H 0 0 0\nH 0.7 0.1 0", "He 0.5 1 2.2")
    error = xrsolve.run(deck | {"xr": {"order": "exact"}}).energy - independent_fci(deck)[0]
    assert -1e-10 < error < MICRO


def test_running_out_of_iterations_is_not_called_converged():
    result = xrsolve.run(beryllium(0, 4.5, solver={"max_iterations": 1}))
    assert not result.converged
    assert result.exit_status == 3
    assert "not converged" in result.warnings[-1]


@pytest.mark.parametrize("name", ["water_dimer_sto-3g", "li_he"])
def test_the_shortcut_for_large_fragments_keeps_the_accuracy(name):
    with with_strategy(large_sector=0):
        result = xrsolve.run(INPUTS / f"{name}.yaml", overrides=["integrals=pyscf"])
    assert_accurate(result, REFERENCE["systems"][name]["energies"], 0.2 * MICRO)


@pytest.mark.parametrize(
    ("facts", "chosen"),
    [
        ((400, 3, True, False), {"thorough_steps", "wide_search"}),
        ((50_000, 3, True, False), {"thorough_steps", "selects_products"}),
        ((50_000, 3, True, True), {"thorough_steps"}),
        ((10**9, 2, True, False), {"narrow_search", "second_order_rivals"}),
        ((10**9, 3, False, False), {"narrow_search"}),
        ((10**9, 4, True, False), {"narrow_search", "selects_products", "measures_start"}),
    ],
)
def test_the_strategy_follows_the_size_and_kind_of_a_problem(facts, chosen):
    assert {name for name, value in vars(choose_strategy(*facts)).items() if value is True} == chosen | {"multiplets"}


def test_a_problem_can_be_given_its_strategy():
    deck = deck_of("6-31g", "H 0 0 0; H 0.7 0.1 0", "He 0.5 1 2.2")
    _, system = system_of(deck)
    problem = Problem(system.hamiltonian, system.starts, Settings())
    thrifty = replace(problem, forced_strategy=replace(problem.strategy, thorough_steps=False))
    solutions = solve(problem), solve(thrifty)
    assert len(solutions[0].history) < len(solutions[1].history)
    energies = [system.hamiltonian.constant + solution.roots.energies[0] for solution in solutions]
    assert energies == pytest.approx([independent_fci(deck)[0]] * 2, abs=MICRO, rel=0)


def test_tight_memory_slows_the_growth_but_not_the_accuracy(monkeypatch):
    monkeypatch.setattr("xrsolve.optimize.residual.enlarge.affordable_growth", lambda *_: 0.3)
    assert_accurate(xrsolve.run(beryllium(0, 4.5)), [REFERENCE["be2_fci"]["4.5"]], 0.5 * MICRO)
    counts = [{(4, 4): 100, (5, 4): 50, (3, 4): 50}] * 2
    needed = memory.iteration_bytes((12, 12), counts, (8, 8), 1, 1.0, 1.0)
    assert 0.5 < memory.affordable_growth((12, 12), counts, (8, 8), 1, needed, 1.0) <= 1.0
    with pytest.raises(xrsolve.LimitError, match="outgrown"):
        memory.affordable_growth((12, 12), counts, (8, 8), 1, needed / 10, 1.0)


def test_a_job_that_cannot_fit_is_refused_with_a_hint():
    with pytest.raises(xrsolve.LimitError, match="active_orbitals"):
        xrsolve.run(INPUTS / "water_dimer.yaml", overrides=["basis=cc-pvdz"], memory="16GB")


def test_an_order_out_of_reach_is_refused_before_optimizing(monkeypatch):
    monkeypatch.setattr("xrsolve.calculation.methods.solving.solve", None)
    with pytest.raises(xrsolve.LimitError, match="XR.exact. is out of reach"):
        xrsolve.run(
            INPUTS / "ne2.yaml",
            overrides=["xr.order=exact", "integrals=pyscf", "fragments.1.geometry=F 0 0 2.5; H 0 0 3.4"],
        )
