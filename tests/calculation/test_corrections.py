"""Counterpoise and the large-basis correction, against plain PySCF."""

import csv
import io
import signal
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from commands import json_of, signalled_at, xrsolve_command
from pyscf import cc, gto, lib, mp, scf
from systems import MICRO, deck_of, ghosted, independent_fci, warned

import xrsolve
from xrsolve.calculation.corrections import correction
from xrsolve.calculation.corrections.supermolecule import supermolecular_field
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sizes import estimate
from xrsolve.deck.reader import read_deck
from xrsolve.jobs import job
from xrsolve.results.curves import merged_curves
from xrsolve.results.plots import curves_figure

LIH = {"geometry": "Li 0 0 0; H 0.2 0.3 1.55", "frozen_core": 1, "active_orbitals": 5}
H2, HE = "H 2.5 0.4 0; H 2.9 1 0.2", "He -0.7 2.4 0.5"
BOTH = ("--set", "counterpoise=true", "--set", "correction={method: mp2, basis: cc-pvdz}")
COUNTERPOISED = {
    "frozen core": (LIH, H2),
    "open shell": (HE, {"geometry": "Li 0 0 0", "multiplicity": 2, "frozen_core": 1}),
    "one electron": ({"geometry": "H 0 0 0", "multiplicity": 2}, {"geometry": H2, "charge": 1, "multiplicity": 2}, HE),
}


@pytest.fixture(autouse=True)
def no_background_threads(monkeypatch):
    """PySCF's coupled cluster starts threads to read ahead in each cycle, which at these sizes only costs time."""
    monkeypatch.setattr(lib.misc, "ASYNC_IO", False)


@cache
def plain_interaction(geometries, basis, method, counterpoise, cores=(0, 0), spins=(0, 0)):
    """The SCF and the correlation part."""

    def parts(members):
        atoms = [
            geometry if m in members else ghosted(geometry)
            for m, geometry in enumerate(geometries)
            if counterpoise or m in members
        ]
        mole = gto.M(atom="\n".join(atoms), basis=basis, spin=sum(spins[m] for m in members), verbose=0)
        field = scf.RHF(mole).run(conv_tol=1e-12)
        frozen = sum(cores[m] for m in members)
        solver = (
            mp.MP2(field, frozen).run()
            if method == "mp2"
            else cc.CCSD(field, frozen).run(conv_tol=1e-10, incore_complete=True)
        )
        return np.array([field.e_tot, solver.e_corr + (solver.ccsd_t() if method == "ccsd(t)" else 0)])

    return parts((0, 1)) - parts((0,)) - parts((1,))


@cache
def brute_force(name):
    """PySCF's FCI energy of a system of COUNTERPOISED, and those of its fragments, each among the others' ghosts."""
    fragments = COUNTERPOISED[name]
    deck = deck_of("6-31g", *fragments)
    among_ghosts = [independent_fci(deck, only=m, dense=False)[0] for m in range(len(fragments))]
    return independent_fci(deck, dense=False)[0], among_ghosts


@pytest.mark.parametrize("by_xr", [False, True])
@pytest.mark.parametrize("name", COUNTERPOISED)
def test_counterpoise_matches_brute_force(name, by_xr, monkeypatch):
    if by_xr:
        monkeypatch.setattr("xrsolve.calculation.corrections.counterpoise.FCI_UP_TO", 0)
        monkeypatch.setattr("xrsolve.calculation.systems.system.MOST_ORBITALS", 5)  # several fragments of ghosts
    result = xrsolve.run(deck_of("6-31g", *COUNTERPOISED[name], counterpoise=True))
    total, among_ghosts = brute_force(name)
    assert [part.counterpoise_energy for part in result.fragments] == pytest.approx(among_ghosts, abs=5e-8, rel=0)
    assert result.interaction_energy == pytest.approx(total - sum(among_ghosts), abs=MICRO)
    assert result.interaction_energy == pytest.approx(sum(result.interaction_terms.values()), abs=1e-14)


@pytest.mark.slow
def test_increments_carry_both_terms():
    keys = {"counterpoise": True, "correction": {"method": "mp2", "basis": "6-31g"}}
    fragments = "He 0.8 1 0", H2, HE

    def terms(*members, **many_body):
        result = xrsolve.run(deck_of("sto-3g", *members, many_body=many_body, **keys))
        if many_body:
            total = sum(order["sum"] for order in result.many_body["increments"].values())
            assert total == pytest.approx(result.interaction_energy, abs=1e-12)
        return np.array(list(result.interaction_terms.values()))

    assert terms(*fragments, method="increments") == pytest.approx(terms(*fragments), abs=0.1 * MICRO)
    pairs = sum(terms(fragments[m], fragments[n]) for m, n in ((0, 1), (0, 2), (1, 2)))
    assert terms(*fragments, method="increments", bodies=2) == pytest.approx(pairs, abs=0.1 * MICRO)


def test_several_roots_name_their_asymptote():
    result = xrsolve.run(deck_of("sto-3g", H2, HE, counterpoise=True, xr={"roots": 2}))
    assert "asymptote is each fragment in its ground state" in result.warnings[0]


@pytest.mark.parametrize(("method", "counterpoise"), [("mp2", False), ("ccsd(t)", True)])
@pytest.mark.slow
def test_the_correction_matches_plain_pyscf(method, counterpoise):
    keys = {"method": method, "basis": ["cc-pvtz", "cc-pvdz"]}
    result = xrsolve.run(deck_of("6-31g", H2, HE, counterpoise=counterpoise, correction=keys))
    small, double, triple = (
        plain_interaction((H2, HE), b, method, counterpoise) for b in ("6-31g", "cc-pvdz", "cc-pvtz")
    )
    expected = triple[0] + (27 * triple[1] - 8 * double[1]) / 19 - small.sum()
    assert (result.converged, result.warnings) == (True, [])
    assert result.interaction_terms["correction"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("frozen", "counterpoise"), [(True, True), (False, False)])
def test_the_correction_covers_the_core_and_the_inactive_orbitals(frozen, counterpoise):
    keys = {"method": "ccsd(t)", "frozen_core": frozen}
    result = xrsolve.run(deck_of("6-31g", LIH, HE, counterpoise=counterpoise, correction=keys))
    large = plain_interaction((LIH["geometry"], HE), "6-31g", "ccsd(t)", counterpoise, (int(frozen), 0)).sum()
    assert result.correction["large"] == pytest.approx(large, abs=1e-8)
    assert result.interaction_energy == pytest.approx(large, abs=5 * MICRO)  # CCSD(T) is nearly exact here


FULLY_ACTIVE = {
    "triplet": ("H 0 0 0", "H 0 0 3"),
    "doublet": ({"geometry": "Li 0 0 0", "frozen_core": 0}, "He 0 1 3"),
    "proton": ({"geometry": "H 0 0 0", "charge": 1}, "He 0 0 1.5; He 0 1 3.5"),
    "shared charge": ({"geometry": "He 0 0 0", "charge": 1}, "He 0 0 1.1"),
}


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("triplet", "ccsd(t)"),
        ("doublet", "mp2"),
        ("doublet", "ccsd(t)"),
        ("proton", "mp2"),
        ("shared charge", "ccsd"),
    ],
)
def test_in_the_same_space_the_correction_vanishes(name, method):
    keys = {"method": method, "frozen_core": False}
    result = xrsolve.run(deck_of("6-31g", *FULLY_ACTIVE[name], counterpoise=True, correction=keys))
    assert result.converged
    assert abs(result.interaction_terms["correction"]) < 1e-8


def test_a_cation_keeps_its_charge_in_the_large_scf():
    deck = deck_of("6-31g", {"geometry": "He 0 0 0", "charge": 1}, "He 0 0 5")
    field, _ = supermolecular_field(Plan.of(read_deck(deck)).sites, 2**30)
    apart = [scf.RHF(gto.M(atom="He", basis="6-31g", charge=q, spin=q, verbose=0)).kernel() for q in (0, 1)]
    assert field.e_tot == pytest.approx(sum(apart), abs=1e-5)


def test_open_shell_coupled_cluster_matches_plain_pyscf():
    geometries = "Li 0 0 0", "He 0 1 3"
    result = xrsolve.run(
        deck_of("sto-3g", *geometries, correction={"method": "ccsd", "basis": "6-31g", "frozen_core": False})
    )
    expected = plain_interaction(geometries, "6-31g", "ccsd", False, spins=(1, 0)).sum()
    assert result.correction["large"] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    ("second", "group"), [("He 1 2 2", "D2h"), ("H 0 0 3; H 0 0 3.7", "C2v"), ("H 0 0 3; H 0.000004 0 3.7", None)]
)
def test_the_large_basis_uses_the_point_group(second, group):
    field, _ = supermolecular_field(Plan.of(read_deck(deck_of("cc-pvdz", "He 0 0 0", second))).sites, 2**30)
    assert group is None or field.mol.groupname == group
    plain = scf.RHF(gto.M(atom=f"He 0 0 0; {second}", basis="cc-pvdz", verbose=0)).run(conv_tol=1e-12)
    assert field.e_tot == pytest.approx(plain.e_tot, abs=1e-10, rel=0)


@pytest.mark.parametrize("method", ["mp2", "ccsd(t)"])
def test_a_poor_reference_is_called_doubtful(method):
    result = xrsolve.run(deck_of("sto-3g", "H 0 0 0; H 0 0 2.2", HE, correction=method))
    assert any("is doubtful" in warning for warning in result.warnings)


def test_unconverged_coupled_cluster_is_not_called_converged(monkeypatch):
    monkeypatch.setattr("xrsolve.calculation.corrections.correlation.CYCLES", 2)
    result = xrsolve.run(deck_of("sto-3g", H2, HE, correction="ccsd"))
    assert (result.converged, result.exit_status) == (False, 3)
    assert any("CCSD in sto-3g did not converge" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("deck", "cause"),
    [
        (deck_of("6-31g", H2, HE, xr={"roots": 2}), "lowest state only"),
        (deck_of("6-31g", H2, HE, many_body={"method": "xr2-ccsd"}), "direct or increments"),
        (deck_of("sto-3g", "C 0 0 0", HE), "higher spin"),
        (deck_of("sto-3g", {"geometry": HE, "charge": 1}, H2), "on other fragments"),
        (deck_of("6-31g", H2, HE, correction={"basis": ["cc-pvdz", "aug-cc-pvdz"]}), "nothing to extrapolate"),
    ],
)
def test_what_the_correction_cannot_describe_is_refused(deck, cause):
    with pytest.raises(xrsolve.InputError, match=cause):
        xrsolve.run({"correction": "ccsd"} | deck)


def dressed_pair(geometries, electrons, orbitals, **keys):
    space = {"electrons": electrons, "orbitals": orbitals, "optimize": False}
    fragments = ({"geometry": geometry, "active_space": space} for geometry in geometries)
    return deck_of("6-31g", *fragments, dynamic_correlation=True, **keys)


@pytest.mark.parametrize(
    ("method", "basis", "counterpoise"),
    [("ccsd(t)", "6-31g", True), ("ccsd", "cc-pvdz", False)],
)
def test_coupled_cluster_takes_the_place_of_the_dressing(method, basis, counterpoise):
    """With nothing to correlate in the active spaces, XR has nothing to add to it."""
    geometries = LIH["geometry"], HE
    deck = dressed_pair(geometries, 2, 1, counterpoise=counterpoise, correction={"method": method, "basis": basis})
    result = xrsolve.run(deck)
    expected = sum(plain_interaction(geometries, basis, method, counterpoise, (1, 0)))
    assert result.interaction_energy == pytest.approx(expected, abs=1e-8, rel=0)
    assert abs(result.interaction_terms["correction"]) > 10 * MICRO
    assert not warned(result, "too weak")  # although LiH is polar


def test_mp2_does_not_take_the_place_of_the_weak_binding():
    deck = dressed_pair((LIH["geometry"], HE), 2, 1, correction="mp2") | {"dynamic_correlation": {"relax": False}}
    assert warned(xrsolve.run(deck), "too weak")


def test_xr_adds_to_coupled_cluster_what_that_misses_in_a_dressed_active_space():
    """Two stretched H2 in contact, against FCI in the whole basis."""
    geometries = "H 0 0 0; H 0 0 1.3", "H 1.9 0.2 0.1; H 2 0 1.3"
    exact = xrsolve.run(deck_of("6-31g", *geometries)).interaction_energy
    result = xrsolve.run(dressed_pair(geometries, 2, 2, correction="ccsd(t)"))
    alone = sum(plain_interaction(geometries, "6-31g", "ccsd(t)", False)), result.interaction_terms["xr"]
    assert abs(result.interaction_energy - exact) < np.abs(np.subtract(alone, exact)).min() - 10 * MICRO


def test_a_point_that_was_saved_without_the_gain_is_done_again(tmp_path, monkeypatch):
    deck = dressed_pair((H2, HE), 2, 1, correction="ccsd")

    def as_released(*given):
        term = correction.run_correction(*given)
        return replace(term, report=replace(term.report, own_basis=None))

    with monkeypatch.context() as as_before:
        as_before.setattr(correction, "_baseline_name", lambda plan: plan.basis_name)
        as_before.setattr("xrsolve.calculation.point.run_correction", as_released)
        assert xrsolve.run(deck, tmp_path / "old.h5").interaction_terms["correction"] == 0
    resumed = xrsolve.run(deck, tmp_path / "old.h5", resume=True)
    assert resumed.interaction_energy == pytest.approx(
        sum(plain_interaction((H2, HE), "6-31g", "ccsd", False)), abs=1e-8
    )
    monkeypatch.setattr(job, "solve_point", None)
    assert xrsolve.run(deck, tmp_path / "old.h5", resume=True) == resumed


def test_the_memory_estimate_counts_the_correction():
    deck = deck_of("6-31g", "Be 0 0 0", "Be 0 0 3")
    large = deck | {"correction": {"basis": "aug-cc-pv5z"}}
    assert estimate(Plan.of(read_deck(large))).memory > estimate(Plan.of(read_deck(deck))).memory + 3e9
    with pytest.raises(xrsolve.LimitError, match="correction.basis"):
        xrsolve.run(large, memory="2GB")


@pytest.mark.slow
def test_each_part_is_checkpointed(folder, monkeypatch):
    prefix = signalled_at("xrsolve.calculation.corrections.correction.correlate", 5)
    xrsolve_command(folder, "run", "deck.yaml", *BOTH, prefix=prefix, status=-signal.SIGKILL)
    expected, calls, correlate = xrsolve.run(folder / "deck.yaml", overrides=BOTH[1::2]), [], correction.correlate
    monkeypatch.setattr(correction, "correlate", lambda *arguments: calls.append(1) or correlate(*arguments))
    monkeypatch.setattr("xrsolve.calculation.corrections.counterpoise.FragmentFCI", None)
    resumed = xrsolve.run(folder / "deck.yaml", folder / "deck.h5", overrides=BOTH[1::2], resume=True)
    assert len(calls) == 2
    assert resumed.interaction_terms == pytest.approx(expected.interaction_terms, abs=1e-10)


@pytest.mark.slow
def test_tables_csv_and_plots_follow_the_terms(folder):
    points = json_of(folder, "scan", "deck.yaml", "R=2.5,3", *BOTH, "--jobs", "2")
    rows = list(csv.DictReader(io.StringIO(xrsolve_command(folder, "show", "deck.h5", "--csv").stdout)))
    table = xrsolve_command(folder, "show", "deck.h5").stdout
    for point, row in zip(points, rows, strict=True):
        assert float(row["interaction_correction"]) == point["interaction_terms"]["correction"]
        assert all(
            f"{energy / MICRO:.3f}" in table
            for energy in (point["interaction_energy"], *point["interaction_terms"].values())
        )
    line = curves_figure(merged_curves([xrsolve.load(folder / "deck.h5")])).axes[0].lines[0]
    assert line.get_ydata() == pytest.approx([point["interaction_energy"] / MICRO for point in points])
