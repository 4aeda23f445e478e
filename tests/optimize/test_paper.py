"""The paper's solvers on Be2, and on unlike fragments.

At an eigenvector the covariant and the contravariant gradient are equal, so those two solvers take turns here.
"""

from functools import cache

import pytest
from systems import MICRO, REFERENCE, beryllium, deck_of, independent_fci

import xrsolve

UNLIKE = deck_of(
    "6-31g", {"geometry": "Li 0 0 0\nH 0.2 0.1 1.6", "frozen_core": 1, "active_orbitals": 4}, "He 1.5 1 -2.6"
)


@cache
def beryllium_pair(method, distance, threads=1):
    """The result of a solver at its default settings, computed once for all tests."""
    return xrsolve.run(beryllium(0, distance, solver={"method": method}), threads=threads)


@pytest.fixture(scope="module")
def fci_of_unlike():
    return independent_fci(UNLIKE)[0]


# The high orders, which take the time, are largest at 4 Å. At 6 Å fewer optimal states pass the filter.
@pytest.mark.parametrize(
    ("method", "references", "distance", "orders"),
    [
        ("none", "be2_eigenstates", 4.0, [1]),
        ("optimal", "be2_optimal", 4.0, [1, 2, 3, "exact"]),
        ("optimal", "be2_optimal", 6.0, [1]),
    ],
    ids=["eigenstates", "optimal", "optimal far apart"],
)
def test_every_order_on_fixed_states(method, references, distance, orders):
    (expected,) = (case for case in REFERENCE[references] if case["R"] == distance)
    solver = {"method": method, "initial_states": {1: 2, 0: 10, -1: 6}}
    result = xrsolve.run(beryllium(0, distance, solver=solver, xr={"order": orders}))
    by_order = {str(order): expected["orders"][str(order)] for order in [0, *orders]}
    assert result.by_order == pytest.approx(by_order, abs=0.05 * MICRO, rel=0)
    assert [fragment.states for fragment in result.fragments] == [expected["states"]] * 2
    assert result.energy == result.by_order[str(orders[-1])]


# Each solver near the minimum of the curve, where it has most to find, and one run at each distance further out.
@pytest.mark.parametrize(
    ("method", "distance"),
    [
        ("covariant", "4.5"),
        ("hermitian", "4.5"),
        ("gradient-free", "4.5"),
        ("gradient-free", "5.3"),
        ("contravariant", "6.4"),
    ],
)
@pytest.mark.slow
def test_first_order_on_top_of_each_solver(method, distance):
    result = beryllium_pair(method, distance)
    assert result.converged
    assert result.energy == pytest.approx(REFERENCE["be2_fci"][distance], abs=15 * MICRO, rel=0)


def test_a_degenerate_level_is_taken_whole_and_said():
    result = beryllium_pair("none", "4.5")
    assert result.fragments[0].states == {"1": 2, "0": 10, "-1": 12}
    assert "12 were taken" in result.warnings[0]


def test_screening_presets_are_nested_and_shrink_with_distance():
    def counts(distance, screening):
        deck = beryllium(0, distance, solver={"method": "gradient-free", "max_iterations": 1}, screening=screening)
        return xrsolve.run(deck, overrides={"xr.order": 0}).fragments[0].determinants

    small, large, unscreened = (counts(4.5, screening) for screening in ("small", "large", "none"))
    assert all(small[charge] <= large[charge] <= unscreened[charge] for charge in unscreened)
    assert unscreened == {"1": 16, "0": 120, "-1": 448}
    assert sum(counts(7, "large").values()) < sum(large.values())


@pytest.mark.parametrize("method", ["contravariant", "hermitian", "gradient-free", "optimal"])
def test_unlike_fragments_with_auto_charges_and_both_vectors(method, fci_of_unlike):
    solver = {"method": method, "filter_vectors": "both", "filter": 1e-9, "sweeps": 6}
    result = xrsolve.run(UNLIKE | {"solver": solver, "xr": {"charges": "auto", "order": 0}, "screening": "none"})
    assert result.energy == pytest.approx(fci_of_unlike, abs=MICRO, rel=0)


@pytest.mark.slow
def test_screening_works_with_many_valence_electrons():
    deck = deck_of("sto-3g", {"geometry": "O 0 0 0\nH 0.96 0 0\nH -0.2 0.9 0.1", "frozen_core": 1}, "He 0.3 0.2 2.6")
    result = xrsolve.run(deck | {"solver": {"method": "covariant"}})
    assert result.energy == pytest.approx(independent_fci(deck)[0], abs=15 * MICRO, rel=0)


@pytest.mark.parametrize("method", ["covariant", "residual"])
@pytest.mark.slow
def test_reruns_agree_on_one_thread_or_two(method):
    on_one, on_two = beryllium_pair(method, "4.5"), beryllium_pair(method, "4.5", threads=2)
    assert on_one.energy == pytest.approx(on_two.energy, abs=1e-10, rel=0)
