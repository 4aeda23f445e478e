"""No root is missed, and a state that is not the deck's is named."""

from functools import cache

import numpy as np
import pytest
from costly_path import as_if_costly
from pyscf.tools import fcidump
from random_models import random_model
from random_systems import ROUNDING, dense_energies, dense_roots, lanczos_energy, random_deck
from strategies import with_strategy
from systems import MICRO, REFERENCE, deck_of, independent_fci, warned

import xrsolve
from xrsolve.errors import LimitError
from xrsolve.optimize.residual import search

HARD = REFERENCE["hard_states"]
CLUSTERS = ["boron_he3", "ion_pairs"]
# Seeds of `random_deck`. The first lot has pairs and trimers, every charge, both parities of spin, and 1 to 10 roots.
VARIED = [37, 47, 48, 52, 57, 58, 61, 63]
FALLING_FAR = [33, 889, pytest.param(60070, marks=pytest.mark.slow)]  # by polarization, exchange, and distant transfer
SLOWLY_SETTLING = [183, 741, 26, 85, 129, 334, 355, 411]  # an unstable SCF, or a state just above the highest root
CROSSING = deck_of("6-31g", "Li 0 0 0", "H 0 0 R", xr={"roots": 4, "multiplicity": 1})
TWO_ATOMS = deck_of("6-31g", "H 0 0 0", "H 0 0 2.5", xr={"roots": 4})
LITHIUM_HYDRIDE = [{"geometry": "Li 0 0 0", "charge": 1, "frozen_core": 0}, {"geometry": "H 0 0 R", "charge": -1}]


def hard(name, **keys):
    return HARD[name]["deck"] | {"integrals": "pyscf"} | keys


def assert_exact(result, exact):
    assert result.converged
    assert np.abs(result.energies - exact).max() < min(MICRO, result.error_estimate + ROUNDING)


@pytest.mark.parametrize("name", [name for name in HARD if name not in [*CLUSTERS, *REFERENCE["real_bases"]]])
def test_hard_states(name):
    """The clusters are tested below, and the decks with real bases in test_real_bases.py."""
    result = xrsolve.run(hard(name))
    assert result.converged
    assert result.energies == pytest.approx(HARD[name]["energies"], abs=MICRO, rel=0)


@pytest.mark.parametrize("seed", [*VARIED, *SLOWLY_SETTLING, *FALLING_FAR])
def test_random_decks_against_dense_diagonalization(seed):
    deck = random_deck(seed)
    assert_exact(xrsolve.run(deck, threads=1), dense_energies(deck))


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 8, 9, 10, 11, 151, 10053, pytest.param(37, marks=pytest.mark.slow)])
def test_random_models_against_dense_diagonalization(seed, tmp_path):
    deck, exact = random_model(seed, tmp_path / "model")
    assert_exact(xrsolve.run(deck), exact)


@pytest.mark.parametrize(
    ("between", "onsite", "neighbours", "bias", "electrons", "xr"),
    [
        ({(0, 3): 1, (1, 4): 1, (2, 5): 1}, 8, 2, 0.5, (1, 1), {"multiplicity": 3}),
        ({(0, 3): 0.5, (1, 4): 0.5, (2, 5): 0.5}, 12, 0, 0.5, (1, 2), {}),
        ({(2, 3): 1, (0, 5): 1}, 2, 1, 0, (4, 4), {}),
    ],
)
def test_a_rival_that_hopping_lowers_more_than_the_root(tmp_path, between, onsite, neighbours, bias, electrons, xr):
    """Two Hubbard chains of three sites, whose lowest product does not lead to the ground state."""
    hopping = np.zeros((6, 6))
    unit = np.eye(6)
    for (i, j), size in (dict.fromkeys([(0, 1), (1, 2), (3, 4), (4, 5)], 1) | between).items():
        hopping[i, j] = hopping[j, i] = -size
    one_body = hopping + np.diag([bias] * 3 + [0] * 3)
    two_body = np.einsum("pr,pq,rs->pqrs", onsite * unit + neighbours * (hopping != 0), unit, unit)
    total = sum((count + 1) // 2 for count in electrons), sum(count // 2 for count in electrons)
    fcidump.from_integrals(tmp_path / "model", one_body, two_body, 6, total)
    fragments = [{"orbitals": sites, "electrons": count} for sites, count in zip(("1-3", "4-6"), electrons)]
    result = xrsolve.run({"fcidump": tmp_path / "model", "fragments": fragments, "xr": xr})
    assert result.energies == pytest.approx(dense_roots(one_body, two_body, total, 1, list(xr.values())), abs=MICRO)


@cache
def crossing_energies(distance):
    return dense_energies(CROSSING | {"variables": {"R": distance}})


@pytest.mark.parametrize("values", [[3, 6, 9, 15], [15, 9, 6, 3]])
def test_a_scan_through_crossings_gives_the_single_points(values):
    """The ion pair's level comes down through the atoms' excited ones."""
    for point in xrsolve.scan(CROSSING, "R", values):
        assert point.energies == pytest.approx(crossing_energies(point.variables["R"]), abs=MICRO, rel=0)


def test_a_large_closed_shell_with_a_wide_gap_needs_no_search(monkeypatch):
    monkeypatch.setattr(search.Search, "add_rivals", None)
    result = xrsolve.run(deck_of("6-31g", "Be 0 0 0", "Be 0 0 3.5"))
    assert result.energy == pytest.approx(REFERENCE["be2_fci"]["3.5"], abs=MICRO, rel=0)


@pytest.fixture
def narrow_search():
    with with_strategy(wide_search=False, narrow_search=True):
        yield


def test_a_triplet_below_large_closed_shells(narrow_search):
    """The triplet falls four times as far as the singlet."""
    deck = deck_of("sto-3g", "H 0 -0.7 0; H 0 0.7 0", "Mg 0 0 1.76")
    assert xrsolve.run(deck).energies == pytest.approx(dense_energies(deck), abs=MICRO, rel=0)


@pytest.mark.parametrize("seed", [101852, 101957])
def test_models_of_large_closed_shells_with_a_distant_rival(seed, tmp_path, narrow_search):
    deck = random_model(seed, tmp_path / "model")[0] | {"xr": {}}
    integrals = fcidump.read(deck["fcidump"], verbose=False)
    exact = dense_roots(integrals["H1"], integrals["H2"], (integrals["NELEC"] // 2,) * 2, 1, [])
    assert xrsolve.run(deck).energies == pytest.approx(exact, abs=MICRO, rel=0)


@pytest.mark.parametrize(("kind", "seed"), [*(("molecules", seed) for seed in (16, 28, 46, 203)), ("models", 314)])
def test_rivals_dropped_by_second_order_as_above_1e8_determinants(kind, seed, tmp_path):
    if kind == "models":
        deck, exact = random_model(seed, tmp_path / "model")
    else:
        deck = random_deck(seed)
        exact = dense_energies(deck)
    with as_if_costly() as dropped:
        result = xrsolve.run(deck, threads=1)
    assert sum(dropped) > 0
    assert not warned(result, "cannot be ruled out")
    assert_exact(result, exact)


def test_the_margin_of_second_order_is_what_keeps_a_rival_that_overtakes(monkeypatch):
    """The same deck is right with the margin, in the test above."""
    monkeypatch.setattr(search, "SECOND_ORDER_MARGIN", 0.0)
    deck = random_deck(203)
    with as_if_costly():
        result = xrsolve.run(deck, threads=1)
    assert np.abs(result.energies - dense_energies(deck)).max() > 1000 * MICRO


def test_a_rival_whose_fragments_order_each_others_charges(tmp_path):
    deck, exact = random_model(142045, tmp_path / "model")
    assert xrsolve.run(deck).energies == pytest.approx(exact, abs=MICRO, rel=0)


def test_long_dual_orbitals_do_not_widen_the_search():
    deck = deck_of("6-31g", "Be 0 0 0", "Be 0 0 2.45", xr={"charges": [2, 1, 0, -1, -2]})
    with with_strategy(most_rivals=5):
        result = xrsolve.run(deck | {"solver": {"filter": 1e-5, "max_iterations": 1}})
    assert not warned(result, "cannot be ruled out")


def test_a_search_that_is_cut_short_says_so():
    assert not warned(xrsolve.run(TWO_ATOMS), "cannot be ruled out")
    with with_strategy(most_rivals=0):
        assert warned(xrsolve.run(TWO_ATOMS), "cannot be ruled out")


def test_a_search_that_does_not_fit_in_memory_says_so(monkeypatch):
    def full(*_):
        raise LimitError("no room")

    monkeypatch.setattr(search.Search, "_survivors", full)
    assert warned(xrsolve.run(TWO_ATOMS), "cannot be ruled out", "--memory")


def test_moved_charges_are_named():
    near, far = xrsolve.scan(deck_of("sto-3g", *LITHIUM_HYDRIDE), "R", [1.6, 15])
    assert warned(far, "Li (0) has charge 0, not +1", "H (1) has charge 0, not -1", "does not vanish")
    assert not warned(near, "100%")


def test_another_total_spin_is_named():
    deck = deck_of("sto-3g", {"geometry": "N 0 0 0", "multiplicity": 2, "frozen_core": 1}, "He 0 0 3")
    result = xrsolve.run(deck)
    assert result.energy == pytest.approx(independent_fci(deck)[0], abs=MICRO, rel=0)
    assert result.roots[0].multiplicity == 4
    assert warned(result, "3.75", "xr.multiplicity: 2")


@pytest.mark.parametrize(("name", "bodies", "fragment"), [("boron_he3", 3, "B (0)"), ("ion_pairs", 2, "Li (0)")])
@pytest.mark.slow
def test_increments_name_the_fragment_that_changes_its_state(name, bodies, fragment):
    assert warned(
        xrsolve.run(hard(name, many_body={"method": "increments", "bodies": bodies})), fragment, "method: direct"
    )


@pytest.mark.slow
def test_direct_is_right_where_increments_are_not():
    direct = xrsolve.run(hard("boron_he3", many_body={"method": "direct"}), threads=2)
    assert direct.energies == pytest.approx(HARD["boron_he3"]["energies"], abs=MICRO, rel=0)


def test_increments_hold_fragments_to_their_own_state():
    """Far from a partner the ions would neutralize each other; held, they add up as point charges."""
    ions = [("Li 0 0 0", 1), ("H 0 0 20", -1), ("Li 0 30 0", 1)]
    fragments = [{"geometry": geometry, "charge": charge} for geometry, charge in ions]
    fragments[0]["frozen_core"] = fragments[2]["frozen_core"] = 1
    result = xrsolve.run(deck_of("sto-3g", *fragments, many_body={"method": "increments", "bodies": 2}))
    assert result.interaction_energy == pytest.approx(0.52917721 * (1 / 30 - 1 / 20 - 1 / np.hypot(20, 30)), abs=MICRO)
    assert warned(result, "held to the deck's", "method: direct")


@pytest.mark.parametrize("fragments", [["H 0 0 0; H 1.2 0 0", "H 0 0 1.2; H 1.2 0 1.2"], ["C 0 0 0", "He 0 0 3"]])
def test_the_fci_reference_is_the_lowest_state(fragments):
    deck = deck_of("6-31g", *fragments, references=["fci"])
    result = xrsolve.run(deck)
    assert [result.energy, result.references["fci"]] == pytest.approx([lanczos_energy(deck)] * 2, abs=MICRO, rel=0)
