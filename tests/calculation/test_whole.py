"""One molecule cut into fragments, and the couplings of spins. The references are PySCF's CASCI and CASSCF."""

import json

import numpy as np
import pytest
from commands import xrsolve_command
from pyscf import gto, mcscf, scf
from pyscf.tools import molden
from random_systems import dense_energies
from systems import ETHYLENE, MICRO, REFERENCE, deck_of, warned

import xrsolve
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.preparation import localization
from xrsolve.calculation.steps import dressing
from xrsolve.deck.reader import parse_deck, read_deck
from xrsolve.properties.heisenberg import heisenberg_levels
from xrsolve.results.magnetic_plots import susceptibility_times_temperature
from xrsolve.results.sections import LadderLevel
from xrsolve.results.units import ELECTRONVOLTS, KELVIN, WAVENUMBERS

LINKED, SLOW = REFERENCE["linked"], pytest.mark.slow
BUTADIENE = (
    "C -1.83 -0.29 0; C -0.6 0.4 0.05; C 0.62 -0.38 0; C 1.82 0.25 0.2; H -2.77 0.24 0; H -1.85 -1.38 -0.1; "
    "H -0.58 1.49 0.1; H 0.57 -1.46 -0.1; H 2.76 -0.3 0.2; H 1.9 1.33 0.3"
)
PI = {"select": "pi", "optimize": False}


def cut(geometry, *atoms, space=PI, basis="sto-3g", multiplicity=1, **keys):
    fragments = [numbers if isinstance(numbers, dict) else {"atoms": numbers} for numbers in atoms]
    molecule = {"geometry": geometry, "multiplicity": multiplicity, "active_space": space}
    return {"basis": basis, "whole": molecule, "fragments": fragments, **keys}


def of_spin(result, multiplicity):
    return [root.energy for root in result.roots if root.multiplicity == int(multiplicity)]


ORBITALS = {}  # localized ones, by the shape of their molecule


@pytest.fixture
def one_scf_for_each_molecule(monkeypatch):
    """Let runs share the SCF and the localized orbitals of a molecule. They must all cut it in the same way."""
    localize = localization._localize

    def localize_once(workspace, piece):
        shape = piece.sites[0].shape
        if shape not in ORBITALS:
            ORBITALS[shape] = localize(workspace, piece)
        return ORBITALS[shape]

    monkeypatch.setattr(localization, "_localize", localize_once)


@SLOW
@pytest.mark.usefixtures("one_scf_for_each_molecule")
@pytest.mark.parametrize("name", LINKED)
def test_the_roots_are_the_molecule_s_casci(name):
    for multiplicity, energies in LINKED[name]["energies"].items():
        result = xrsolve.run(LINKED[name]["deck"] | {"xr": {"multiplicity": int(multiplicity), "roots": len(energies)}})
        assert result.energies == pytest.approx(energies, abs=2 * MICRO, rel=0)
        assert all("a lower state" in warning for warning in result.warnings)  # σπ* lies among the ππ* states
        assert min(fragment.active_space["localization"] for fragment in result.fragments) > 0.95


@SLOW
@pytest.mark.usefixtures("one_scf_for_each_molecule")
@pytest.mark.parametrize("name", LINKED)
def test_dressed_excitation_energies(name):
    known, keys = LINKED[name], {"dynamic_correlation": {"flow": 1.0}}
    result = xrsolve.run(known["deck"] | keys | {"xr": {"multiplicity": [1, 3], "roots": len(known["energies"]["1"])}})
    for multiplicity, gaps in known["dressed_excitations_ev"].items():
        found = np.subtract(of_spin(result, multiplicity)[: len(gaps)], result.energy) * ELECTRONVOLTS
        assert found == pytest.approx(gaps, abs=1e-3)


@SLOW
def test_optimize_runs_the_casscf():
    result = xrsolve.run(LINKED["hexatriene"]["deck"], overrides={"whole.active_space.optimize": True})
    assert result.energy == pytest.approx(LINKED["hexatriene"]["casscf_energy"], abs=2 * MICRO, rel=0)


@SLOW
@pytest.mark.usefixtures("one_scf_for_each_molecule")
def test_the_chromium_dimer_s_ladder_and_dressed_coupling(monkeypatch):
    known = REFERENCE["chromium_dimer"]
    deck = known["deck"] | {"xr": {"multiplicity": [1, 3, 5, 7]}}
    monkeypatch.setattr(dressing, "RANGE_FLOWS", ())  # the range of J would take two more flows
    plain, dressed = (xrsolve.run(deck | {"dynamic_correlation": keys}) for keys in (False, {"flow": 1.0}))
    lowest = [energies[0] for energies in known["energies"].values()]
    assert plain.energies == pytest.approx(lowest, abs=2 * MICRO, rel=0)
    steps = -np.diff(dressed.energies) / [2, 4, 6] * WAVENUMBERS
    assert steps == pytest.approx(known["dressed_j_wavenumbers"], abs=1.0)


@pytest.fixture(scope="module")
def butadiene(tmp_path_factory):
    deck = cut(BUTADIENE, [3, 4], [1, 2], xr={"multiplicity": 1, "roots": 6})
    path = tmp_path_factory.mktemp("whole") / "out.h5"
    return deck, xrsolve.run(deck, path), path


def test_pyscf_finds_the_same_roots_and_intensities_in_the_exported_orbitals(butadiene, tmp_path):
    _, result, path = butadiene
    field = scf.RHF(mole := gto.M(atom=BUTADIENE, basis="sto-3g", verbose=0)).run()
    stored = xrsolve.load_arrays(path, member="whole")
    solver = mcscf.CASCI(field, 4, 4).fix_spin_(ss=0, shift=2).set(canonicalization=False)
    solver.fcisolver.nroots = 6
    energies = solver.kernel(np.hstack([stored["inactive"], stored["active"]]))[0]
    assert result.energies == pytest.approx(energies, abs=MICRO, rel=0)
    positions = stored["active"].T @ mole.intor("int1e_r") @ stored["active"]
    for root, vector in zip(result.roots[1:], solver.ci[1:]):
        dipole = np.tensordot(positions, solver.fcisolver.trans_rdm1(vector, solver.ci[0], 4, 4))
        assert root.oscillator_strength == pytest.approx(2 / 3 * root.excitation_energy * dipole @ dipole, abs=1e-4)
    found = xrsolve.densities(path, 2)
    expected = stored["active"] @ solver.fcisolver.make_rdm1(solver.ci[2], 4, 4) @ stored["active"].T
    np.testing.assert_allclose(found.orbitals @ found.one @ found.orbitals.T, expected, atol=1e-4)
    xrsolve.export(path, molden=tmp_path / "orbitals", fcidump=tmp_path / "dump")
    np.testing.assert_allclose(molden.load(str(tmp_path / "orbitals"))[2], stored["active"], atol=1e-9)
    fragments = [{"orbitals": numbers, "electrons": 2} for numbers in ("1-2", "3-4")]
    assert xrsolve.run({"fcidump": tmp_path / "dump", "fragments": fragments}).energy == pytest.approx(
        energies[0], abs=MICRO
    )


def test_excitons_of_one_molecule(butadiene):
    deck, whole, _ = butadiene
    result = xrsolve.run(deck | {"many_body": {"method": "excitons"}})
    assert result.energies[:5] == pytest.approx(whole.energies[:5], abs=MICRO, rel=0)
    ours, theirs = ([root.oscillator_strength for root in found.roots[1:5]] for found in (result, whole))
    assert ours == pytest.approx(theirs, abs=1e-4)
    assert result.many_body["pairs"][0]["contact"] == pytest.approx(1.449, abs=1e-3)


@SLOW
def test_the_commands_and_a_scan(butadiene, tmp_path):
    deck = cut(BUTADIENE.replace("1.82 0.25 0.2", "1.82 0.25 Z"), "1-2", "3-4", variables={"Z": 0.2})
    (tmp_path / "deck.yaml").write_text(json.dumps(deck))
    resolved = xrsolve_command(tmp_path, "check", "deck.yaml").stdout.partition("\n\n")[0]
    assert Plan.of(parse_deck(resolved)).identity() == Plan.of(read_deck(deck)).identity()
    xrsolve_command(tmp_path, "scan", "deck.yaml", "Z=0,0.2")
    assert xrsolve.load(tmp_path / "deck.h5")[1].energy == pytest.approx(butadiene[1].energy, abs=MICRO, rel=0)
    xrsolve_command(tmp_path, "plot", "deck.h5")
    assert "on its atoms" in xrsolve_command(tmp_path, "run", "deck.yaml", "--force").stdout
    xrsolve_command(tmp_path, "run", "deck.yaml", "--resume")


def test_a_cut_through_a_double_bond_gets_a_warning():
    result = xrsolve.run(cut(ETHYLENE, [1], [2]))
    assert warned(result, "atoms 1 and 2", "multiple bond")
    solver = mcscf.CASCI(scf.RHF(gto.M(atom=ETHYLENE, basis="sto-3g", verbose=0)).run(), 2, 2)
    assert result.energy == pytest.approx(solver.kernel()[0], abs=MICRO, rel=0)


@pytest.mark.parametrize(
    ("deck", "phrase"),
    [
        (cut(BUTADIENE, [1, 2], [2, 3, 4]), "atom 2 is in fragment 0 too"),
        (cut(BUTADIENE, [1, 2], [3, 14]), "from 1 to 10"),
        (cut(BUTADIENE, [1, 2, 3, 4], [5, 6]), "fragment 1 gets no active orbital"),
        (cut(BUTADIENE, [1, 2], [3]), "on atom 4"),
        (cut(BUTADIENE, *({"atoms": atoms, "electrons": 3} for atoms in ("1-2", "3-4"))), "add up to 6, and the"),
        (cut(BUTADIENE, {"atoms": "1-2", "multiplicity": 2}, [3, 4]), "cannot hold 2 electrons of multiplicity 2"),
        (cut(BUTADIENE, {"atoms": "1-2", "active_space": "pi"}, [3, 4]), "a fragment has only atoms"),
        (cut(BUTADIENE, [1, 2], [3, 4], space="open"), "multiplicity 1 has 0"),
        (cut(BUTADIENE, [1, 2], [3, 4], space=None), "with an `active_space`"),
        (cut(BUTADIENE, [1, 2], [3, 4], counterpoise=True), "separate molecules"),
        (cut(BUTADIENE, [1, 2], [3, 4], many_body={"method": "increments"}), "isolated groups"),
        (cut("N 0 0 0; He 0 0 2; N 0 0 4", [1], [2], space="open", multiplicity=7), "on atom 3"),
    ],
)
def test_refusals(deck, phrase):
    with pytest.raises(xrsolve.InputError, match=phrase):
        xrsolve.run(deck)


def test_the_ladder_of_two_open_shells(tmp_path):
    geometry, spins = "N 0 0 0; He 1.2 0.3 1.5; N 0 0 3", [1, 3, 5, 7]
    deck = cut(geometry, [1], [3], space={"select": "open", "optimize": False}, multiplicity=7, basis="6-31g")
    result = xrsolve.run(deck | {"xr": {"multiplicity": spins}}, tmp_path / "out.h5")
    field = scf.ROHF(gto.M(atom=geometry, basis="6-31g", spin=6, verbose=0)).run(conv_tol=1e-12)
    exact = [mcscf.CASCI(field, 6, (3 + m // 2, 3 - m // 2)).kernel()[0] for m in spins]
    assert result.energies == pytest.approx(exact, abs=MICRO, rel=0)
    assert result.exchange_coupling == pytest.approx((exact[0] - exact[3]) / 12, rel=0.01)
    assert [level["energy"] for level in result.spin_ladder] == pytest.approx(np.subtract(exact, exact[0]), abs=MICRO)
    assert [fragment.active_space["multiplicity"] for fragment in result.fragments] == [4, 4]


def test_three_unlike_spins_have_a_matrix_of_couplings():
    """Each J is nearly that of its pair alone, and their ladder has the exact roots."""
    centres = ["H 0 0 0", {"geometry": "N 3.1 0 0", "multiplicity": 4}, "H 1.4 3.0 0.4"]
    deck = deck_of("sto-3g", *centres, xr={"multiplicity": [2, 4, 6]})
    result = xrsolve.run(deck)
    couplings = np.array(result.exchange_couplings)
    for m, n, (low, high) in ((0, 1, (3, 5)), (0, 2, (1, 3)), (1, 2, (3, 5))):
        pair = dense_energies(deck_of("sto-3g", centres[m], centres[n], xr={"multiplicity": [low, high]}))
        assert couplings[m, n] == couplings[n, m] == pytest.approx((pair[0] - pair[1]) / (high - 1), rel=0.05)
    exact = np.sort(
        [
            *dense_energies(deck | {"xr": {"multiplicity": 4, "roots": 2}}),
            *dense_energies(deck | {"xr": {"multiplicity": [2, 6]}}),
        ]
    )
    assert [level["energy"] for level in result.spin_ladder] == pytest.approx(exact - exact[0], abs=3 * MICRO)
    levels = [energy for _, energy in heisenberg_levels([2, 4, 2], couplings)]
    assert levels == pytest.approx(exact - exact[0], abs=0.01 * np.ptp(exact))
    assert result.heisenberg_misfit < 0.01


def test_heisenberg_s_levels_and_susceptibility():
    """Kambe's levels for an isosceles triangle of spins 1, 1 and 1/2; and Bleaney and Bowers's curve for two of 1/2."""
    levels = heisenberg_levels([3, 3, 2], np.array([[0, -3, 1], [-3, 0, 1], [1, 1, 0]]))
    kambe = [(4 * k * (k + 1) - s * (s + 1), round(2 * s + 1)) for k in range(3) for s in {abs(k - 0.5), k + 0.5}]
    assert [(pytest.approx(e + min(kambe)[0]), m) for m, e in levels] == sorted(kambe)
    assert heisenberg_levels([4] * 20, np.ones((20, 20))) == []  # and not after listing 10^12 products
    ladder = [LadderLevel(multiplicity=1, energy=0), LadderLevel(multiplicity=3, energy=200 / KELVIN)]
    temperatures = np.array([50, 300])
    expected = 2 * 0.375148 * 4 / (3 + np.exp(200 / temperatures))
    assert susceptibility_times_temperature(ladder, temperatures) == pytest.approx(expected, rel=1e-4)
