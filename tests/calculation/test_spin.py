"""`xr.multiplicity` and the exchange coupling."""

import pytest
from commands import json_of, signalled_at, xrsolve_command
from random_systems import dense_energies
from systems import MICRO, REFERENCE, deck_of

import xrsolve

QUARTET = {"multiplicity": 4}
TWO_DOUBLETS = "0 {}\n--\n0 2\nH 0 0 0\n--\n0 2\nH 0 0 2.0"


def nitrogen_pair(distance, **xr):
    return deck_of("sto-3g", QUARTET | {"geometry": "N 0 0 0"}, QUARTET | {"geometry": f"N 0 0 {distance}"}, xr=xr)


@pytest.mark.parametrize("name", REFERENCE["spins"])
def test_roots_of_one_spin(name):
    known = REFERENCE["spins"][name]
    result = xrsolve.run(known["deck"] | {"integrals": "pyscf", "references": ["fci"]})
    assert result.energies == pytest.approx(known["energies"], abs=MICRO, rel=0)
    assert [root.references["fci"] for root in result.roots] == pytest.approx(known["energies"], abs=1e-8, rel=0)
    assert {root.multiplicity for root in result.roots} == {known["deck"]["xr"]["multiplicity"]}


def test_degenerate_multiplets_come_out_pure():
    result = xrsolve.run(nitrogen_pair(20, multiplicity=[1, 3, 5, 7]))
    assert sorted(result.spin_squares) == pytest.approx([0, 2, 6, 12], abs=1e-6)
    assert result.exchange_coupling == pytest.approx(0, abs=1e-9)
    assert any("not resolved" in warning for warning in result.warnings)


def test_several_multiplicities_merge_and_give_j(tmp_path):
    deck = deck_of("6-31g", "Li 0 0 0", "H 1 2 3", xr={"multiplicity": ["triplet", 1], "roots": 2})
    result = xrsolve.run(deck | {"references": ["fci"]}, tmp_path / "out.h5")
    singlets, triplets = (dense_energies(deck | {"xr": {"multiplicity": own, "roots": 2}}) for own in (1, 3))
    exact = sorted([(own, 1) for own in singlets] + [(own, 3) for own in triplets])
    assert result.energies == pytest.approx([energy for energy, _ in exact], abs=MICRO, rel=0)
    assert [root.references["fci"] for root in result.roots] == pytest.approx(result.energies, abs=MICRO, rel=0)
    assert [root.multiplicity for root in result.roots] == [spin for _, spin in exact]
    assert result.exchange_coupling == pytest.approx((singlets[0] - triplets[0]) / 2, abs=MICRO)
    assert xrsolve.load(tmp_path / "out.h5")[0] == result
    assert len(xrsolve.load_arrays(tmp_path / "out.h5", member="multiplicities/3/eigenvectors")["right"]) >= 2


@pytest.mark.slow
def test_a_run_stopped_between_multiplicities_resumes(folder):
    arguments = "run", "deck.yaml", "--set", "xr.multiplicity=[1,3]", "--set", "basis=sto-3g"
    stopped = signalled_at("xrsolve.calculation.methods.multiplicities.run_direct", 2, "SIGTERM")
    xrsolve_command(folder, *arguments, status=143, prefix=stopped)
    resumed = json_of(folder, *arguments, "--resume")
    whole = xrsolve.run(folder / "deck.yaml", overrides={"xr.multiplicity": [1, 3], "basis": "sto-3g"})
    assert resumed["energies"] == pytest.approx(whole.energies, abs=0.1 * MICRO, rel=0)


def test_an_impossible_multiplicity_is_refused_with_the_possible_ones():
    for multiplicity in (2, 9):
        with pytest.raises(xrsolve.InputError, match="possible multiplicities are 1, 3, 5, 7$"):
            xrsolve.run(nitrogen_pair(3, multiplicity=multiplicity))


@pytest.mark.parametrize(("multiplicity", "energy"), [(1, -1.014310), (3, -0.986330)])
def test_a_psi4_block_sets_the_total_spin(multiplicity, energy):
    result = xrsolve.run({"basis": "6-31g", "integrals": "pyscf", "molecule": TWO_DOUBLETS.format(multiplicity)})
    assert result.energy == pytest.approx(energy, abs=MICRO)


@pytest.mark.parametrize(
    "keys",
    [
        {"solver": {"method": "covariant"}},
        {"many_body": {"method": "xr2-ccsd"}},
        {"many_body": {"method": "increments"}},
        {"correction": "mp2"},
    ],
)
def test_methods_that_cannot_select_a_low_spin_refuse_it(keys):
    with pytest.raises(xrsolve.InputError, match="xr.multiplicity"):
        xrsolve.run(nitrogen_pair(3, multiplicity=1) | keys)
