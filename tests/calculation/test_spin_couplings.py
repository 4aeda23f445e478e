"""How sure J is: its range over flows, double exchange, and what the output says of the model's error."""

from unittest import mock

import numpy as np
import pytest
import yaml
from cut_molecules import deck_for, molecule
from pyscf import gto, mcscf, scf
from rich.console import Console
from systems import ETHYLENE, INPUTS, MICRO, deck_of, placed, warned

import xrsolve
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.model_error import model_error
from xrsolve.calculation.steps import dressing as dressed
from xrsolve.deck.reader import read_deck
from xrsolve.results.curves import Curve
from xrsolve.results.sections import MoleculeState
from xrsolve.results.tables import curve_report, point_report
from xrsolve.results.units import WAVENUMBERS

BENT, LINEAR = "H 0 0 2; F 0 0 0; H 2 0 0", "H 0 0 2; F 0 0 0; H 0 0 -2"
CHAIN = "H 0 0 0; He 0 0 1.625; H 0 0 3.25; He 0 0 5.0; H 0 0 6.75"
PAIR = {"multiplicity": [1, 3]}


def shown(report):
    console = Console(width=200, record=True)
    console.print(report)
    return console.export_text()


@pytest.fixture
def range_over(monkeypatch):
    """A function that sets the flows over which J ranges beside the deck's. Each costs all the deck's solves again."""
    return lambda *flows: monkeypatch.setattr(dressed, "RANGE_FLOWS", flows)


def at_flow(deck, flow):
    """The deck's result at another flow, without a range."""
    with mock.patch.object(dressed, "RANGE_FLOWS", ()):
        return xrsolve.run(deck | {"dynamic_correlation": {"flow": flow}})


def test_a_range_with_both_signs_gets_a_warning():
    """PySCF's FCI with the fluorine 1s frozen gives -18 cm-1 for the bent anion, and -1070 for the linear one."""
    bent, linear = (xrsolve.run(deck_for(molecule(g, "open", 3, -1), [1], [3], xr=PAIR)) for g in (BENT, LINEAR))
    for result, exact in ((bent, -18), (linear, -1070)):
        lowest, highest = result.exchange_coupling_range
        assert lowest < exact / WAVENUMBERS < highest
    assert warned(bent, "sign of J is open")
    assert not linear.warnings
    assert "-19.28 to 38.79" in shown(point_report(bent))


@pytest.mark.parametrize(
    ("deck", "flows"),
    [
        (deck_for(molecule("H 0 0 0; He 0.3 0 1.5; Li 0 0 3.8", "open", 3), [1], [3], xr=PAIR), (0.5, 2.0)),
        (
            deck_of(
                "6-31g",
                molecule("H 0 0 0", [1], 2),
                molecule("N 0 0 2.6", "open", 4),
                dynamic_correlation=True,
                xr={"multiplicity": [3, 5]},
            ),
            (2.0,),
        ),
    ],
    ids=["whole", "separate"],
)
def test_the_range_is_that_of_runs_at_each_flow(deck, flows, range_over):
    range_over(*flows)
    result = xrsolve.run(deck)
    singly = {flow: at_flow(deck, flow) for flow in (0.75, *flows)}
    couplings = [run.exchange_coupling for run in singly.values()]
    assert result.exchange_coupling_range == pytest.approx([min(couplings), max(couplings)], abs=1e-8)
    assert result.energies == pytest.approx(singly[0.75].energies, abs=1e-10, rel=0)
    assert xrsolve.run(deck | {"dynamic_correlation": False}).exchange_coupling_range is None


def test_a_matrix_of_couplings_has_its_range(range_over):
    deck = deck_for(molecule(BENT + "; H 3.6 0 -1.8", "open", 4, -1), [3], [4], [1])
    range_over(2.0)
    result = xrsolve.run(deck)
    matrices = [result.exchange_couplings, at_flow(deck, 2.0).exchange_couplings]
    np.testing.assert_allclose(result.exchange_couplings_range, [np.min(matrices, 0), np.max(matrices, 0)], atol=1e-8)
    assert warned(result, "sign of J between A and C is open")
    assert "Range of J over flows" in shown(point_report(result))


def test_a_scan_shows_the_range_and_a_checkpoint_keeps_it(tmp_path, monkeypatch, range_over):
    range_over(2.0)
    whole = molecule("H 0 0 -R; He 0 0 0; H 0 0 R", "open", 3)
    deck = deck_for(whole, [1], [3], xr=PAIR, variables={"R": 1.6})
    points = xrsolve.scan(deck, "R", [1.6, 1.8])
    assert f"to {points[1].exchange_coupling_range[1] * WAVENUMBERS:.2f}" in shown(
        curve_report(Curve(points.points, "R", "angstrom"))
    )
    monkeypatch.setattr("xrsolve.calculation.checkpoints.QUICK_SECONDS", 0)
    with monkeypatch.context() as stopped:
        stopped.setattr("xrsolve.calculation.point.magnetism_of", None)
        with pytest.raises(xrsolve.XRError):
            xrsolve.run(deck, tmp_path / "out.h5")
    monkeypatch.setattr(dressed, "dress", None)
    resumed = xrsolve.run(deck, tmp_path / "out.h5", resume=True)
    assert resumed.exchange_coupling_range == pytest.approx(points[0].exchange_coupling_range, abs=1e-9)


@pytest.mark.parametrize("atoms", [([1], [3], [2]), ([1, 2], [3])], ids=["its own fragment", "with a centre"])
def test_a_bridge_in_the_active_space_gets_a_warning(atoms, range_over):
    range_over()
    deck = deck_for(molecule(LINEAR, ["F 2pz"], 3, -1), *atoms, xr=PAIR)
    assert warned(xrsolve.run(deck), "filled orbitals of the ligands")
    assert not warned(xrsolve.run(deck | {"dynamic_correlation": False}), "ligands")


def nitrogen_cation(select, **keys):
    whole = molecule("N 0 0 0; N 0 0 3.0", select, 6, 1)
    return deck_for(whole, [1], [2], basis="sto-3g", dynamic_correlation=False, xr={"multiplicity": [2, 4, 6]}) | keys


def test_a_mixed_valence_pair_gets_b_and_j():
    """Against PySCF's lowest Sigma+ states, gerade and ungerade, which lie at -J S (S + 1) +- B (S + 1/2)."""
    result = xrsolve.run(nitrogen_cation(["N 2p"]))
    mole = gto.M(atom="N 0 0 0; N 0 0 3.0", basis="sto-3g", charge=1, spin=5, symmetry="D2h", verbose=0)
    field = scf.ROHF(mole).run(conv_tol=1e-12)
    sextets, quartets = (
        [mcscf.CASCI(field, 6, sector).fix_spin_(ss=square).run(wfnsym=irrep).e_tot for irrep in ("Ag", "B1u")]
        for sector, square in (((5, 0), 8.75), ((4, 1), 3.75))
    )
    assert result.double_exchange["B"] == pytest.approx(np.ptp(sextets) / 6, rel=1e-3)
    assert result.double_exchange["J"] == pytest.approx((np.mean(quartets) - np.mean(sextets)) / 5, rel=1e-2)
    assert result.exchange_coupling == result.double_exchange["J"]
    assert sorted(level["multiplicity"] for level in result.spin_ladder) == [2, 2, 4, 4, 6, 6]
    assert warned(result, "mixed-valence", "double exchange")
    assert "Double exchange" in shown(point_report(result))


@pytest.mark.slow
def test_dressed_double_exchange_has_ranges(range_over):
    range_over(2.0)
    deck = nitrogen_cation(["N 2p"], basis="6-31g", dynamic_correlation=True, xr={"multiplicity": [4, 6]})
    mixed, at_two = xrsolve.run(deck).double_exchange, at_flow(deck, 2).double_exchange
    for name in ("B", "J"):
        assert mixed[f"{name}_range"][0] - 1e-8 < at_two[name] < mixed[f"{name}_range"][1] + 1e-8
        assert at_two[name] != pytest.approx(mixed[name], rel=1e-2)


def test_a_trapped_electron_leaves_the_ladder_s_j():
    """The charge of a lithium ion nearby holds the hole on one atom."""
    whole = molecule("N 0 0 0; N 0 0 3.2; Li 0 0 -3", ["N 2p"], 6, 2)
    result = xrsolve.run(nitrogen_cation("open", whole=whole, xr={"multiplicity": [4, 6]}))
    energies = {root.multiplicity: root.energy for root in result.roots}
    assert result.exchange_coupling == pytest.approx((energies[4] - energies[6]) / 5)
    assert result.double_exchange["minority_weight"] < 0.01
    assert warned(result, "mixed-valence", "trapped")


def test_a_shared_electron_without_its_second_orbital_is_named():
    assert warned(xrsolve.run(nitrogen_cation("open", xr={"multiplicity": [4, 6]})), "mixed-valence", "whole shells")


def test_unlike_centres_that_share_nothing_are_no_mixed_valence():
    whole = molecule("N 0 0 0; O 0 0 3.0", ["N 2p", "O 2p"], 6)
    result = xrsolve.run(nitrogen_cation("open", whole=whole, xr={"multiplicity": [4, 6]}))
    assert result.double_exchange is None
    energies = {root.multiplicity: root.energy for root in result.roots}
    assert result.exchange_coupling == pytest.approx((energies[4] - energies[6]) / 5)


def test_a_multiplicity_with_too_few_states_gives_those_that_it_has(range_over):
    range_over()
    deck = deck_for(molecule(CHAIN, "open", 4), [1], [3], [5], xr={"multiplicity": [2, 4], "roots": 2})
    result = xrsolve.run(deck | {"references": ["fci"]})
    assert [root.multiplicity for root in result.roots] == [2, 2, 4]
    assert result.energies == pytest.approx([root.references["fci"] for root in result.roots], abs=MICRO, rel=0)
    assert "multiplicity 4 has only 1 state" in result.notes[0]
    atoms = xrsolve.run(deck_of("sto-3g", "H 0 0 0", "H 0 0 2", xr={"multiplicity": [3, 1], "roots": 3}))
    assert sorted(root.multiplicity for root in atoms.roots) == [1, 1, 1, 3]


@pytest.mark.parametrize(
    ("partner", "polar"),
    [(molecule("F 0 0 3; H 0 0 3.92", [5, 6]), True), (molecule("F 0 0 3", [5], charge=-1), True), (None, False)],
    ids=["polar", "ion", "nonpolar"],
)
def test_unrelaxed_polar_fragments_are_told_that_they_bind_too_weakly(partner, polar):
    fragments = molecule("H 0 0 0; H 0.74 0 0", [1, 2]), partner or molecule("Li 0 0 4; Li 0 0 6.7", [3, 4])
    result = xrsolve.run(deck_of("6-31g", *fragments, dynamic_correlation={"relax": False}))
    assert bool(warned(result, "binding", "too weak")) == ("too weakly" in result.model_error) == polar
    assert not warned(xrsolve.run(deck_of("6-31g", fragments[1], dynamic_correlation=True)), "binding")


def said(basis, *fragments, states=(), **keys):
    deck = read_deck(deck_of(basis, *fragments, **({"dynamic_correlation": True} | keys)))
    return model_error(Plan.of(deck), [], states)


def test_the_accuracy_of_auto_is_quoted_for_the_method_and_the_kinds_of_state_in_hand():
    ethylene = {"geometry": ETHYLENE, "active_space": "auto"}
    keys = {"xr": {"roots": 3}, "states": [MoleculeState(name="T1", energy=0.17, kind="pi-pi*")]}
    assert "of 0.06 (0.17) eV for pi-pi* triplets, with" in said("aug-cc-pVTZ", ethylene, **keys)
    assert "of 0.11 (0.33) eV for" in said("cc-pvdz", ethylene, dynamic_correlation="dsrg-pt3", **keys)
    for text in (
        said("6-31g", ethylene, **keys),
        said("cc-pvdz", ethylene, dynamic_correlation={"flow": 1}, **keys),
        said("cc-pvdz", ethylene | {"active_space": {"select": "states", "orbitals": 2}}, **keys),
        said("cc-pvdz", ethylene | {"geometry": "N 0 0 0; N 0 0 1.1"}, **keys),
    ):
        assert "eV" not in text


def test_the_accuracy_of_crystals_is_quoted_for_an_acene_with_the_written_deck(tmp_path):
    count, _, atoms = (INPUTS / "tetracene.xyz").read_text().split("\n", 2)
    (tmp_path / "cell.xyz").write_text(f'{count}\nLattice="16 0 0 0 16 0 0 0 16" pbc="T T T"\n{atoms}')
    deck = yaml.safe_load(xrsolve.init(tmp_path / "cell.xyz"))
    deck["fragments"][0]["periodic"] = True
    deck["many_body"] = {"cutoff": 3.5}

    def is_quoted(**changes):
        return "three acenes" in model_error(Plan.of(read_deck(deck | changes)), [])

    assert is_quoted()
    for changes in ({"basis": "6-31g"}, {"vibrations": False}, {"many_body": {"polarization": False}}):
        assert not is_quoted(**changes)


def test_the_binding_of_empty_fragments_is_judged_by_what_was_solved():
    waters = [{"geometry": f"O 0 0 {z}; H 1 0 {z}; H 0 1 {z}", "active_space": "empty"} for z in (4, 7)]
    assert "0.2 kcal/mol of MP2" in said("aug-cc-pvdz", *waters, counterpoise=True)
    assert "kcal" not in said("aug-cc-pvdz", *waters)
    solvated = said("6-31g", molecule(ETHYLENE, "pi"), *waters, many_body={"method": "excitons", "cutoff": 4})
    assert solvated.startswith("do not use the total or the interaction energy")


def test_accuracy_is_quoted_only_where_it_was_measured():
    ethylene, other = molecule(ETHYLENE, "pi"), molecule(placed(ETHYLENE, None, (0, 0, 4)), "pi")
    excited = {"xr": {"roots": 3}}
    assert "0.29 and 0.16 eV" in said("cc-pVTZ", ethylene, **excited)
    assert "0.5 kcal/mol" in said("aug-cc-pvdz", ethylene, other, counterpoise=True)
    for text in (
        said("cc-pvtz", ethylene),
        said("6-31g", ethylene, **excited),
        said("cc-pvtz", ethylene, other, **excited),
        said("cc-pvtz", ethylene, dynamic_correlation={"flow": 2}, **excited),
        said("cc-pvtz", molecule(ETHYLENE, "pi", 2, 1), **excited),
        said("cc-pvtz", molecule("N 0 0 0; N 0 0 1.1", [6, 7, 8, 9]), **excited),
        said("aug-cc-pvdz", ethylene, other),
        said("cc-pvtz", ethylene, dynamic_correlation=False, **excited),
    ):
        assert "not measured" in text
        assert not any(character.isdigit() for character in text)
