"""The paper's solvers on Be2, and on unlike fragments."""

import pytest
from systems import MICRO, REFERENCE, beryllium, deck_of, independent_fci

import xrsolve

SWEEPS = ["covariant", "contravariant", "hermitian", "gradient-free"]
UNLIKE = deck_of(
    "6-31g", {"geometry": "Li 0 0 0\nH 0.2 0.1 1.6", "frozen_core": 1, "active_orbitals": 5}, "He 1.5 1 -2.6"
)


@pytest.mark.parametrize(
    ("method", "case"),
    [("none", own) for own in REFERENCE["be2_eigenstates"]] + [("optimal", own) for own in REFERENCE["be2_optimal"]],
)
def test_every_order_on_fixed_states(method, case):
    solver = {"method": method, "initial_states": {1: 2, 0: 10, -1: 6}}
    result = xrsolve.run(beryllium(0, case["R"], solver=solver, xr={"order": [1, 2, 3, "exact"]}))
    assert result.by_order == pytest.approx(case["orders"], abs=0.05 * MICRO, rel=0)
    assert [fragment.states for fragment in result.fragments] == [case["states"]] * 2
    assert result.energy == result.by_order["exact"]


@pytest.mark.parametrize("method", SWEEPS)
@pytest.mark.parametrize("distance", ["4.5", "5.3", "6.4"])
@pytest.mark.slow
def test_first_order_on_top_of_each_solver(method, distance):
    result = xrsolve.run(beryllium(0, distance, solver={"method": method}), threads=1)
    assert result.converged
    assert result.energy == pytest.approx(REFERENCE["be2_fci"][distance], abs=15 * MICRO, rel=0)


def test_a_degenerate_level_is_taken_whole_and_said():
    result = xrsolve.run(beryllium(0, 4.5, solver={"method": "none"}))
    assert result.fragments[0].states == {"1": 2, "0": 10, "-1": 12}
    assert "12 were taken" in result.warnings[0]


def test_screening_presets_are_nested_and_shrink_with_distance():
    def counts(distance, screening):
        deck = beryllium(0, distance, solver={"method": "gradient-free", "max_iterations": 1}, screening=screening)
        return xrsolve.run(deck, overrides={"xr.order": 0}).fragments[0].determinants

    small, large, far, unscreened = counts(4.5, "small"), counts(4.5, "large"), counts(7, "large"), counts(4.5, "none")
    assert all(small[charge] <= large[charge] <= unscreened[charge] for charge in unscreened)
    assert unscreened == {"1": 16, "0": 120, "-1": 448}
    assert sum(far.values()) < sum(large.values())


@pytest.mark.parametrize("method", [*SWEEPS, "optimal"])
def test_unlike_fragments_with_auto_charges_and_both_vectors(method):
    solver = {"method": method, "filter_vectors": "both", "filter": 1e-9, "sweeps": 6}
    result = xrsolve.run(UNLIKE | {"solver": solver, "xr": {"charges": "auto", "order": 0}, "screening": "none"})
    assert result.energy == pytest.approx(independent_fci(UNLIKE)[0], abs=MICRO, rel=0)


@pytest.mark.slow
def test_screening_works_with_many_valence_electrons():
    deck = deck_of(
        "sto-3g", {"geometry": "O 0 0 0\nH 0.96 0 0\nH -0.2 0.9 0.1", "frozen_core": 1}, "H 0.3 0.2 3\nH 0.5 0.6 3.6"
    )
    result = xrsolve.run(deck | {"solver": {"method": "covariant"}})
    assert result.energy == pytest.approx(independent_fci(deck)[0], abs=15 * MICRO, rel=0)


@pytest.mark.parametrize("method", ["covariant", "residual"])
@pytest.mark.slow
def test_reruns_agree_on_one_thread_or_two(method):
    energies = [xrsolve.run(beryllium(0, 4.5, solver={"method": method}), threads=n).energy for n in (1, 2)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-10, rel=0)
