"""One molecule with dynamic correlation: the result is the molecule's, wherever it is cut."""

import json

import h5py
import numpy as np
import plain_dressing
import pytest
from cut_molecules import deck_for, molecule
from systems import MICRO, warned

import xrsolve
from xrsolve.calculation.steps import dressing, ensembles
from xrsolve.results.units import WAVENUMBERS

FOUR = "H 0 0 0; H 0.78 0 0; H 2.4 0.3 0; H 3.15 0.5 0.2"
SIX = FOUR + "; H 4.7 0.1 0.6; H 5.5 0.2 0.4"


@pytest.fixture(autouse=True)
def one_flow(monkeypatch):
    """Leave out the range of J, for which a cut into open shells would be solved at three more flows."""
    monkeypatch.setattr(dressing, "RANGE_FLOWS", ())


@pytest.mark.parametrize(
    ("whole", "keys"),
    [
        (molecule(FOUR, [1, 2, 3, 4]), {"xr": {"multiplicity": [1, 3], "roots": 2}}),
        (molecule(FOUR, [1, 2, 3, 4], average=2), {"dynamic_correlation": {"ensemble": "with-triplet"}}),
        (molecule(FOUR, [1, 2, 3, 4], multiplicity=2, charge=1), {"xr": {"multiplicity": 2}}),
    ],
    ids=["closed shell", "averaged", "cation"],
)
def test_every_cut_gives_the_energies_of_one_fragment(whole, keys):
    expected = xrsolve.run(deck_for(whole, **keys)).energies
    for atoms in (([1], [2, 3, 4]), ([1, 2], [3, 4])):
        assert xrsolve.run(deck_for(whole, *atoms, **keys)).energies == pytest.approx(expected, abs=0.1 * MICRO, rel=0)


def test_a_cut_molecule_against_the_plain_twin():
    whole = molecule("H 0 0 0; H 0.1 0.1 0.9; H 0.3 0.5 1.9; H 0.2 0.6 2.78", [2, 3])
    expected = plain_dressing.multiplets(plain_dressing.dressed_hamiltonian("sto-3g", [whole], 0.75), 2, 1)[0]
    result = xrsolve.run(deck_for(whole, [1, 2], [3, 4], basis="sto-3g", xr={"multiplicity": 1, "roots": 3}))
    assert result.energies == pytest.approx(expected, abs=0.2 * MICRO, rel=0)


def test_a_scan_has_no_step_where_the_dealt_electrons_change():
    whole, distances = molecule("Li 0 0 0; H 0 0 R", ["Li 2s", "H 1s"]), [1.875, 1.9]
    points = xrsolve.scan(deck_for(whole, [1], [2], variables={"R": 1.9}), "R", distances)
    assert [point.fragments[0].active_space["electrons"] for point in points] == [0, 1]
    expected = [xrsolve.run(deck_for(whole, variables={"R": distance})).energy for distance in distances]
    assert [point.energy for point in points] == pytest.approx(expected, abs=0.1 * MICRO, rel=0)


def test_beyond_the_fci_only_a_common_shift_is_lost(monkeypatch):
    whole, keys = molecule(FOUR, [1, 2, 3, 4]), {"xr": {"multiplicity": 1, "roots": 3}}
    exact = np.array(xrsolve.run(deck_for(whole, **keys)).energies)
    monkeypatch.setattr(ensembles, "MOST_FCI_WORK", 0)
    first, second = (xrsolve.run(deck_for(whole, *atoms, **keys)) for atoms in (([1], [2, 3, 4]), ([1, 2], [3, 4])))
    assert first.energies == pytest.approx(second.energies, abs=0.2 * MICRO, rel=0)
    assert np.ptp(first.energies - exact) < 0.2 * MICRO
    assert first.energy == pytest.approx(exact[0], abs=2e-4, rel=0)
    assert first.notes == [ensembles.NO_CUMULANT]


@pytest.mark.slow
def test_excitons_beyond_the_fci_says_that_it_depends_on_the_cut(monkeypatch):
    deck = deck_for(molecule(SIX, ["H 1s"]), "1-2", "3-4", "5-6", many_body={"method": "excitons"})
    exact = xrsolve.run(deck)
    monkeypatch.setattr(ensembles, "MOST_FCI_WORK", 0)
    by_fragments = xrsolve.run(deck)
    assert (exact.notes, by_fragments.notes) == ([], [ensembles.BY_FRAGMENTS])
    assert by_fragments.energy == pytest.approx(exact.energy, abs=1e-3, rel=0)


def test_aligned_spins_do_not_depend_on_the_cut():
    whole = molecule("H 0 0 0; He 0.2 0 1.6; H 0 0 3.2; He 0 0.3 5; H 0 0 6.7", "open", multiplicity=4)
    first, second = (
        xrsolve.run(deck_for(whole, *atoms, xr={"multiplicity": 2, "roots": 2})).energies
        for atoms in (([1], [3], [5]), ([1, 2, 3], [5]))
    )
    assert first == pytest.approx(second, abs=0.02 * MICRO, rel=0)


def test_the_spins_of_one_centre_stay_aligned():
    """Triplet NH is one centre, so it has the singlet that it has as one fragment."""
    whole, keys = molecule("N 0 0 0; H 0 0 1.04; N 0 200 0; H 0 200 1.04", "open", 5), {"basis": "3-21g"}
    alone = molecule("N 0 0 0; H 0 0 1.04", "open", 3)
    triplet, singlet = xrsolve.run(deck_for(alone, xr={"multiplicity": [1, 3]}, **keys)).energies
    pair = xrsolve.run(deck_for(whole, "1-2", "3-4", xr={"multiplicity": 3, "roots": 2}, **keys))
    assert pair.energies == pytest.approx([2 * triplet, triplet + singlet], abs=0.1 * MICRO, rel=0)


def test_a_distant_spin_leaves_a_coupling_alone(monkeypatch):
    pair = "H 0 0 -1.625; He 0 0 0; H 0 0 1.625"
    alone = xrsolve.run(deck_for(molecule(pair, "open", 3), [1], [3], xr={"multiplicity": [1, 3]}))
    monkeypatch.setattr(dressing, "RANGE_FLOWS", (0.5, 2.0))  # only a range can leave a sign open
    beside = xrsolve.run(deck_for(molecule(pair + "; H 0 40 0", "open", 4), [1], [3], [4]))
    assert beside.exchange_couplings[0][1] == pytest.approx(alone.exchange_coupling, abs=0.01 / WAVENUMBERS)
    assert not warned(beside, "sign")


def test_points_that_an_earlier_release_dressed_are_done_again(tmp_path):
    deck, path = deck_for(molecule(FOUR, [1, 2, 3, 4]), "1-2", "3-4"), tmp_path / "out.h5"
    right = xrsolve.run(deck, path).energy

    def resumed_energy(settings):
        with h5py.File(path, "r+") as file:
            summary = json.loads(file["points/000000/summary"][()])
            del file["points/000000/summary"]
            file["points/000000/summary"] = json.dumps(summary | {"energy": 0.0, "dynamic_correlation": settings})
        return xrsolve.run(deck, path, resume=True).energy

    assert resumed_energy({"method": "dsrg-pt2", "flow": 0.75, "ensemble_of": "whole"}) == 0.0
    assert resumed_energy({"method": "dsrg-pt2", "flow": 0.75}) == pytest.approx(right, abs=1e-9, rel=0)
    assert xrsolve.load(path).energy == pytest.approx(right, abs=1e-9, rel=0)
