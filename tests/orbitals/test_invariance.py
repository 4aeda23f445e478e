"""Degenerate fragments, cumulated bonds and hard CASSCFs.

The expected energies are those of PySCF's CASSCF, with its symmetry and its averaging set for each case.
"""

import numpy as np
import pytest
from systems import ETHYLENE, MICRO, deck_of, placed, warned

import xrsolve
from xrsolve.calculation.preparation import active_spaces

HYDROXYL = "O 0 0 0; H 0 0 0.97"
NITRIC_OXIDE = "N 0 0 0; O 0 0 1.15"
OXYGEN = "O 0 0 0; O 0 0 1.21"
ALLENE = "C 0 0 0; C 0 0 1.31; C 0 0 -1.31; H 0.93 0 1.87; H -0.93 0 1.87; H 0 0.93 -1.87; H 0 -0.93 -1.87"
BUTATRIENE = (
    "C 0 0 0.64; C 0 0 -0.64; C 0 0 1.96; C 0 0 -1.96; H 0.93 0 2.52; H -0.93 0 2.52; H 0.93 0 -2.52; H -0.93 0 -2.52"
)
KETENE = "C 0 0 0; O 0 0 1.16; C 0 0 -1.31; H 0.94 0 -1.83; H -0.94 0 -1.83"
METHANE = "C 0 0 0; H 0.63 0.63 0.63; H -0.63 -0.63 0.63; H -0.63 0.63 -0.63; H 0.63 -0.63 -0.63"
TRIANGLE = "; ".join(f"H {0.6 * np.cos(a):.8f} {0.6 * np.sin(a):.8f} 0" for a in np.radians([0, 120, 240]))
CARBONYL = "C 0 0 0; O 0 0 1.205; H 0.94 0 -0.587; H -0.94 0 -0.587"
HYDROGEN_CYANIDE = "C 0 0 0; N 0 0 1.156; H 1.065*sin(T) 0 -1.065*cos(T)"

DEGENERATE = [  # fragments whose SCF has less symmetry than their atoms
    {"geometry": HYDROXYL, "active_space": ["O 2p", "H 1s"]},
    {"geometry": HYDROXYL, "active_orbitals": 5},
    {"geometry": NITRIC_OXIDE, "active_space": {"select": "pi", "optimize": False}},
    {"geometry": OXYGEN, "multiplicity": 1, "active_space": {"electrons": 2, "orbitals": 2}},
    {"geometry": "F 0 0 0", "active_orbitals": 4},
    {"geometry": "C 0 0 0", "multiplicity": 3, "active_space": ["C 2s", "C 2p"]},
    {"geometry": "Ti 0 0 0", "charge": 3, "active_orbitals": 5},
    {"geometry": "Al 0 0 0", "active_orbitals": 4},
    {"geometry": METHANE, "charge": 1, "active_space": {"select": "3-5", "optimize": False}},
    {"geometry": TRIANGLE, "active_space": {"electrons": 3, "orbitals": 3}},
    {"geometry": "He 0 0 0; He 0 0 2.5", "charge": 1, "active_orbitals": 2},
]
PARTNERS = [
    {"geometry": "Mg 0 0 0", "active_orbitals": 1},
    {"geometry": "H 0 0 0; H 0.3 0.4 0.55", "active_orbitals": 2},
    {"geometry": "Li 0 0 0", "charge": 1, "frozen_core": 0, "active_orbitals": 1},
]


def alone(geometry, space, basis="6-31g", roots=1, **keys):
    """The lowest `roots` of one fragment with an active space, at its multiplicity."""
    wanted = {"roots": roots, "multiplicity": keys.get("multiplicity")}
    return xrsolve.run(deck_of(basis, {"geometry": geometry, "active_space": space, **keys}, xr=wanted))


def moved(deck, seed):
    """The whole system turned, perhaps reflected, shifted, and with its fragments and atoms in another order."""
    random = np.random.default_rng(seed)
    fragments = []
    shift = random.uniform(-5, 5, 3)
    for fragment in reversed(deck["fragments"]):
        order = random.permutation(fragment["geometry"].count(";") + 1)
        fragments.append(fragment | {"geometry": placed(fragment["geometry"], seed, shift, order)})
    return deck | {"fragments": fragments}


@pytest.mark.parametrize(
    ("case", "basis", "dressed"),
    [
        (4, "6-31g", False),
        *((case, "6-31g", True) for case in (1, 2, 5, 8, 9, 10)),
        *(pytest.param(case, "6-31g*", True, marks=pytest.mark.slow) for case in (0, 3, 4, 6, 7)),
    ],
)
def test_no_energy_depends_on_how_the_system_lies(case, basis, dressed):
    """Each fragment is dressed, so that its active orbitals and its ensemble must both keep the symmetry."""
    polarized = basis == "6-31g*"
    seed = case + 2 * len(DEGENERATE) * polarized
    random = np.random.default_rng(seed)
    fragment = DEGENERATE[case]
    partner = PARTNERS[random.integers(len(PARTNERS))]
    direction = random.normal(size=3)
    partner = partner | {"geometry": placed(partner["geometry"], None, 4.2 * direction / np.linalg.norm(direction))}
    xr = {"roots": 2, "multiplicity": fragment.get("multiplicity", 2)}
    deck = deck_of(basis, fragment, partner, dynamic_correlation=dressed, xr=xr)
    original = xrsolve.run(deck)
    turned = xrsolve.run(moved(deck, 100 + seed))
    assert turned.energies == pytest.approx(original.energies, abs=MICRO, rel=0)
    assert not warned(original, "arbitrary")


def test_hydroxyl_is_averaged_over_both_of_its_pi_states():
    """The helium lies between the x and y axes, so neither π orbital points at it."""
    helium = f"He {3 / np.sqrt(2):.9f} {3 / np.sqrt(2):.9f} 0.3"
    result = xrsolve.run(deck_of("6-31g", DEGENERATE[0], helium))
    assert (result.energy, result.interaction_energy) == pytest.approx((-78.25665144, 33.71e-6), abs=2e-8, rel=0)


@pytest.mark.parametrize(
    ("geometry", "space", "keys", "energy", "states"),
    [
        (NITRIC_OXIDE, "pi", {}, -129.23269093, 2),
        (OXYGEN, {"electrons": 8, "orbitals": 6}, {"multiplicity": 1}, -149.60389297, 2),
        ("Br 0 0 0", {"select": ["Br 4s", "Br 4p"], "average": 2}, {"basis": "3-21g"}, -2560.03498100, 3),
        (CARBONYL, {"electrons": 4, "orbitals": 3}, {}, -113.84978732, 1),
        (CARBONYL, [7, 8, 9], {}, -113.84801084, 1),
        (ALLENE, "pi", {"basis": "sto-3g"}, -114.49896174, 1),
    ],
)
def test_whole_levels_and_nearly_full_orbitals(geometry, space, keys, energy, states):
    result = alone(placed(geometry, 5), space, roots=states, **keys)
    assert result.fragments[0].active_space["average"] == states
    assert [*result.energies, result.fragments[0].energy][-states:] == pytest.approx([energy] * states, abs=1e-7, rel=0)


def test_one_state_of_a_level_can_be_asked_for():
    result = alone(NITRIC_OXIDE, {"select": "pi", "average": 1}, roots=2)
    assert result.energies[1] - result.energies[0] == pytest.approx(132.106573 - 132.073143, abs=2 * MICRO)
    assert warned(result, "`average: 1` takes one of 2 degenerate states")


def test_a_space_too_small_for_the_level_is_named():
    assert warned(alone(HYDROXYL, [5]), "cuts a degenerate shell")
    assert warned(xrsolve.run(deck_of("6-31g", {"geometry": "B 0 0 0", "active_orbitals": 2})), "degenerate shell")


@pytest.mark.parametrize(
    ("geometry", "size"), [(BUTATRIENE, (6, 6)), (KETENE, (6, 5)), ("C 0 0 0; O 0 0 1.16; O 0 0 -1.16", (8, 6))]
)
def test_cumulated_bonds_bring_both_pi_systems(geometry, size):
    space = alone(placed(geometry, 7), {"select": "pi", "optimize": False}, "sto-3g").fragments[0].active_space
    assert (space["electrons"], space["orbitals"]) == size


def test_a_scan_keeps_its_first_space():
    """Once HCN is bent by more than 35°, `pi` finds only one of its two π bonds."""
    deck = deck_of("sto-3g", {"geometry": HYDROGEN_CYANIDE, "active_space": "pi"})
    angles = [20, 30, 45]
    points = xrsolve.scan(deck, "T", angles)
    assert [point.energy for point in points[:2]] == pytest.approx([-91.76967024, -91.76443026], abs=2e-8)
    assert [point.fragments[0].active_space["orbitals"] for point in points] == [4] * 3
    assert not any(point.warnings for point in points)
    bent = alone(HYDROGEN_CYANIDE.replace("(T)", "(45)"), {"select": "pi", "optimize": False}, "sto-3g")
    assert bent.fragments[0].active_space["orbitals"] == 2
    assert xrsolve.scan(deck, "T", angles, index=2).energy == pytest.approx(points[2].energy, abs=1e-8, rel=0)


def test_a_far_point_is_reached_in_steps_and_a_jump_is_named(monkeypatch):
    twisted = ETHYLENE.replace(
        "1.23 0.93 0; H 1.23 -0.93 0", "1.23 .93*cos(T) .93*sin(T); H 1.23 -.93*cos(T) -.93*sin(T)"
    )
    deck = deck_of("sto-3g", {"geometry": twisted, "active_space": "pi"})
    turned = xrsolve.scan(deck, "T", [0, 170], index=1)
    assert turned.energy == pytest.approx(xrsolve.run(deck | {"variables": {"T": 10}}).energy, abs=1e-8, rel=0)
    assert not turned.warnings
    monkeypatch.setattr(active_spaces, "REACH", 100.0)
    assert warned(xrsolve.scan(deck, "T", [0, 170], index=1), "drifted along the scan")


@pytest.mark.slow
def test_an_average_grows_to_the_level_that_it_would_cut():
    """In benzene's pi space, the E2g pair lies just below the B1u state."""
    ring = [(np.cos(a), np.sin(a)) for a in np.radians(range(0, 360, 60))]
    geometry = "; ".join(f"{s} {r * x:.8f} {r * y:.8f} 0" for s, r in (("C", 1.39), ("H", 2.47)) for x, y in ring)
    result = alone(geometry, {"select": "pi", "average": 3}, "sto-3g", roots=4, multiplicity=1)
    assert result.fragments[0].active_space["average"] == 4
    assert result.energies[2] == pytest.approx(result.energies[3], abs=1e-7, rel=0)
