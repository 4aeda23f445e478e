"""The third order of the dressing, against a plain twin, against Forte, and against its own rules for groups."""

import numpy as np
import plain_dressing
import pytest
from plain_third_order import third_order_hamiltonian
from reusing import counted_work
from systems import ETHYLENE, FORMALDEHYDE, MICRO, deck_of, placed

import xrsolve
from xrsolve.deck.reader import read_deck
from xrsolve.dressing import amplitudes, memory, natural_virtuals, third_order
from xrsolve.errors import LimitError
from xrsolve.results.remarks import heading
from xrsolve.results.units import ELECTRONVOLTS

SIX = "H 0 0 0; H 0.1 0.1 0.8; H 0.3 1.1 1.7; H 1.2 1.3 2.2; H 1.5 2 2.9; H 2.3 2.2 3.1"
SEVEN = SIX + "; H 3 3.1 3.3"
FORTE_ETHENE = (
    "H 0 0.923274 1.238289; H 0 -0.923274 1.238289; H 0 0.923274 -1.238289; H 0 -0.923274 -1.238289; "
    "C 0 0 0.668188; C 0 0 -0.668188"
)


def fixed(geometry, select="pi", average=1, **keys):
    """A fragment with active orbitals straight from its SCF."""
    return {"geometry": geometry, "active_space": {"select": select, "optimize": False, "average": average}, **keys}


def third(basis, *fragments, flow=None, **keys):
    return deck_of(basis, *fragments, dynamic_correlation={"method": "dsrg-pt3", "flow": flow}, **keys)


@pytest.mark.parametrize(
    ("fragment", "electrons", "spins"),
    [
        (fixed(SIX, [3, 4], 2), 2, {1: 3, 3: 1}),
        pytest.param(fixed(SEVEN, [3, 4, 5], 2, multiplicity=2), 3, {2: 3, 4: 1}, marks=pytest.mark.slow),
    ],
    ids=["singlets", "doublets"],
)
def test_against_the_plain_twin(monkeypatch, fragment, electrons, spins):
    twin = third_order_hamiltonian("sto-3g", fragment, 1.3)
    for multiplicity, roots in spins.items():
        expected = plain_dressing.multiplets(twin, electrons, multiplicity)[0][::multiplicity][:roots]
        deck = third("sto-3g", fragment, flow=1.3, xr={"multiplicity": multiplicity, "roots": roots})
        assert xrsolve.run(deck).energies == pytest.approx(expected, abs=1e-7, rel=0)
        for module in (amplitudes, third_order):  # the second spin goes through the smallest blocks
            monkeypatch.setattr(module, "BLOCK_ELEMENTS", 1)


@pytest.mark.parametrize(
    ("basis", "geometry", "space", "flow", "expected"),
    [
        ("3-21g", "F 0 0 0; H 0 0 1.5", {"select": [5, 6]}, 1.0, [-99.498903268]),
        pytest.param(
            "cc-pvdz",
            FORTE_ETHENE,
            {"select": "pi", "average": 3},
            0.5,
            [-78.337068954, -78.005524018, -77.816592931],
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "cc-pvtz",
            "N 0 0 0; N 0 0 1.5",
            {"electrons": 6, "orbitals": 6},
            1.0,
            [-109.195144644],
            marks=pytest.mark.slow,
        ),
    ],
    ids=["HF", "ethene", "N2"],
)
def test_the_values_of_forte(basis, geometry, space, flow, expected):
    """They are from the tests of github.com/evangelistalab/forte at a6fa5f02, by C. Li and F. A. Evangelista."""
    fragment = {"geometry": geometry, "active_space": space}
    result = xrsolve.run(third(basis, fragment, flow=flow, xr={"multiplicity": 1, "roots": len(expected)}))
    assert result.energies == pytest.approx(expected, abs=2 * MICRO, rel=0)


def test_distant_molecules_add_up_and_keep_their_own_third_order():
    first, second = fixed(ETHYLENE), fixed(placed(FORMALDEHYDE, 2, (0, 0, 100)), average=2)
    spin = {"multiplicity": 1}
    lone = [xrsolve.run(third("sto-3g", molecule, xr=spin | {"roots": 2})).energies for molecule in (first, second)]
    pair = xrsolve.run(third("sto-3g", first, second, xr=spin | {"roots": 4}))
    assert pair.energy == pytest.approx(lone[0][0] + lone[1][0], abs=1e-7, rel=0)
    assert abs(pair.interaction_energy) < 1e-7
    assert "between molecules by DSRG-PT2" in heading(pair).plain
    for excited in (lone[0][1] + lone[1][0], lone[0][0] + lone[1][1]):
        assert np.abs(np.subtract(pair.energies, excited)).min() < MICRO


def test_what_lies_between_molecules_stays_at_second_order():
    """With one full active orbital each, a molecule's own part is a constant, and so cannot change the binding."""
    molecules = fixed("H 0 0 0; H 0.1 0.2 0.75", [1]), fixed("H 2.6 0.1 0.2; H 3.2 0.6 0.3", [1])
    second_order = xrsolve.run(deck_of("6-31g", *molecules, dynamic_correlation=True, counterpoise=True))
    result = xrsolve.run(third("6-31g", *molecules, counterpoise=True))
    assert result.energy < second_order.energy - 1e-3
    assert result.interaction_energy == pytest.approx(second_order.interaction_energy, abs=1e-9, rel=0)


def test_one_molecule_in_parts_is_all_at_third_order():
    molecule = fixed(SIX, [2, 3, 4, 5])
    parts = third("sto-3g", {"atoms": [1, 2, 3, 4]}, {"atoms": [5, 6]}, whole=molecule)
    assert xrsolve.run(parts).energy == pytest.approx(xrsolve.run(third("sto-3g", molecule)).energy, abs=MICRO, rel=0)


def test_an_aggregate_pays_once_for_turned_copies(monkeypatch):
    calls = []
    original = third_order._at_flow
    monkeypatch.setattr(third_order, "_at_flow", lambda *arguments: calls.append(1) or original(*arguments))
    molecules = [fixed(placed("H 0 0 0; H 0 0 0.74", 2 * k, (3.5 * k, 0, 0)), [1, 2]) for k in range(3)]
    model = {"method": "excitons", "cutoff": 5, "states": {"singlets": 1, "ions": 0, "triplet_pairs": False}}
    result = xrsolve.run(third("6-31g", *molecules, many_body=model, xr={"multiplicity": 3, "roots": 3}))
    assert len(calls) == 1
    alone = xrsolve.run(third("6-31g", molecules[0], xr={"multiplicity": [1, 3]})).energies
    assert np.mean(result.energies) == pytest.approx(2 * alone[0] + alone[1], abs=2e-3)


def test_a_second_order_run_lends_its_groups(tmp_path):
    molecules = fixed("H 0 0 0; H 0.1 0.2 0.75", [1, 2]), fixed("H 2.6 0.1 0.2; H 3.2 0.6 0.3", [1, 2])
    xrsolve.run(deck_of("6-31g", *molecules, dynamic_correlation=True), tmp_path / "second.h5")
    with counted_work() as work:
        result = xrsolve.run(third("6-31g", *molecules), tmp_path / "third.h5", reuse=tmp_path / "second.h5")
    assert work["dressing"] == 2
    assert result.energy == pytest.approx(xrsolve.run(third("6-31g", *molecules)).energy, abs=1e-9, rel=0)


@pytest.mark.slow
def test_fitting_single_precision_and_frozen_natural_orbitals(monkeypatch):
    deck = third("cc-pvtz", fixed(placed(FORMALDEHYDE, 2), [7, 8, 9]), xr={"multiplicity": [1, 3], "roots": 2})

    def gaps(fitting):
        energies = np.array(xrsolve.run(deck | {"density_fitting": fitting}).energies)
        return ELECTRONVOLTS * (energies[1:] - energies[0])

    fitted = gaps(True)
    assert fitted == pytest.approx(gaps(False), abs=3e-3)
    monkeypatch.setattr(memory, "LARGE_AMPLITUDES", 0)
    truncated = gaps(True)
    assert 1e-5 < np.abs(truncated - fitted).max() < 0.02
    monkeypatch.setattr(natural_virtuals, "LEAST_OCCUPATION", 0.0)
    assert gaps(True) == pytest.approx(fitted, abs=1e-5)


def test_too_little_memory_is_an_error_that_says_what_to_do(monkeypatch):
    monkeypatch.setattr(memory, "AMPLITUDE_COPIES", 1e12)
    with pytest.raises(LimitError, match=r"memory"):
        xrsolve.run(third("sto-3g", fixed(SIX, [3, 4])))


def test_each_order_has_its_own_default_flow():
    for keys, flow in [("dsrg-pt3", 4.0), (True, 0.75), ({"method": "dsrg-pt3", "flow": 0.75}, 0.75)]:
        deck = read_deck(deck_of("sto-3g", fixed(SIX, [3, 4]), dynamic_correlation=keys))
        assert deck.keys.dynamic_correlation.flow == flow
