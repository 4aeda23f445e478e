"""From a structure file to a deck, and from its result to pictures, bands and rates."""

import csv
import json

import numpy as np
import pytest
import yaml
from commands import xrsolve_command
from crystals import GIVEN, crystal_deck
from systems import ETHYLENE, INPUTS, placed

import xrsolve
from xrsolve.errors import InputError
from xrsolve.results.measured import read_measured

WATER = "O 0 0 0; H 0.96 0 0; H -0.24 0.93 0"


def xyz_file(path, *geometries):
    atoms = [atom.strip() for geometry in geometries for atom in geometry.split(";")]
    path.write_text(f"{len(atoms)}\n\n" + "\n".join(atoms))
    return path


@pytest.mark.parametrize(
    ("geometries", "spaces"),
    [
        ([ETHYLENE], ["auto"]),
        ([ETHYLENE, placed(WATER, 2, (0, 0, 4)), placed(WATER, 4, (0, 0, -4))], ["states", "empty"]),
        (["O 0 0 0; H 0 0 0.97", "O 4 0 0; H 4 0.97 0"], ["open"]),
    ],
    ids=["molecule", "solution", "radicals"],
)
def test_init_chooses_a_space_for_each_kind_of_molecule(tmp_path, geometries, spaces):
    deck = yaml.safe_load(xrsolve.init(xyz_file(tmp_path / "a: b.xyz", *geometries)))
    found = [entry["active_space"] for entry in deck["fragments"]]
    assert [space["select"] if isinstance(space, dict) else space for space in found] == spaces


def test_init_takes_a_cif_for_an_infinite_crystal():
    deck = yaml.safe_load(xrsolve.init(INPUTS / "ethylene_crystal.cif"))
    assert deck["fragments"][0]["periodic"] is deck["vibrations"] is True


@pytest.mark.slow
@pytest.mark.parametrize(
    "solvent", [[], [placed(WATER, 2, (0, 0, 4)), placed(WATER, 4, (0, 0, -4))]], ids=["alone", "solvated"]
)
def test_the_deck_of_init_runs_as_it_is(tmp_path, solvent):
    xyz_file(tmp_path / "it.xyz", ETHYLENE, *solvent)
    (tmp_path / "deck.yaml").write_text(xrsolve_command(tmp_path, "init", "it.xyz").stdout)
    result = json.loads(xrsolve_command(tmp_path, "run", "deck.yaml", "--json").stdout)
    assert result["converged"]
    assert result["vibrations"]["C2H4"]["hole"]["huang_rhys"] > 0.3


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("# eV  A\n2.0 1\n3.0 5\n", "eV"),
        ("nm,absorbance\n413.2807,5\n619.921,1\n", "nm"),
        ("16131,09;1,0\n24196,63;5,0\n", "cm-1"),
        ("2,0\t1,0\n3,0\t5,0\n", "eV"),
        ('"2.0",,"1"\n"3.0",,"5"\n', "eV"),
        ("2, 1\n3, 5\n", "eV"),
    ],
)
def test_a_measured_curve_is_read_in_its_own_unit(tmp_path, text, unit):
    (tmp_path / "curve").write_text(text)
    curve = read_measured(tmp_path / "curve", None)
    assert curve.unit == unit
    assert np.array([curve.energies, curve.intensities]) == pytest.approx(np.array([[2, 3], [1, 5]]), abs=1e-4)


@pytest.mark.parametrize(
    ("text", "message"), [("wavelength\n400\n500\n", "two numbers"), ("1 400\n3 410\n2 420\n", "intensities first")]
)
def test_a_file_without_a_curve_is_refused(tmp_path, text, message):
    (tmp_path / "curve").write_text(text)
    with pytest.raises(InputError, match=message):
        read_measured(tmp_path / "curve", None)


def test_a_crystal_s_file_gives_its_tables_and_pictures(tmp_path):
    result = xrsolve.run(crystal_deck(vibrations=GIVEN, many_body={"polarization": False}), tmp_path / "it.h5")
    assert "Davydov splitting of T1" in xrsolve_command(tmp_path, "show", "it.h5").stdout
    lowest_singlet = next(root for root in result.roots[1:] if root.multiplicity == 1)
    assert xrsolve.spectrum(tmp_path / "it.h5").energies[0] > lowest_singlet.excitation_energy * 27.211386 - 1
    assert "Mobility" in xrsolve_command(tmp_path, "rates", "it.h5", "--temperature", "200").stdout

    rows = list(
        csv.DictReader(xrsolve_command(tmp_path, "bands", "it.h5", "--csv", "-o", "bands.png").stdout.splitlines())
    )
    at_centre = next(row for row in rows if row["label"] == "Γ")
    assert float(at_centre["triplet_1 [eV]"]) == pytest.approx(result.roots[1].excitation_energy * 27.211386)

    (tmp_path / "curve.txt").write_text("75 0\n80 3\n85 1\n")
    options = "--polarization", "a", "--face", "0,0,1", "--measured", "curve.txt", "-o", "it.svg", "--json"
    curves = json.loads(xrsolve_command(tmp_path, "spectrum", "it.h5", *options).stdout)
    assert 14 < min(curves["energy_ev"]) < max(curves["energy_ev"]) < 17.1
    assert "Wavelength" in (tmp_path / "it.svg").read_text()
    assert (tmp_path / "bands.png").stat().st_size > 10_000


def test_check_counts_a_crystal_s_pairs_and_refuses_a_cell_that_is_too_small(tmp_path):
    def checked(length, status):
        deck = crystal_deck([np.array([[0, 0, 0], [0, 0, 0.74]])], np.diag([9, 9, length]), {"cutoff": 3.5})
        (tmp_path / "deck.yaml").write_text(json.dumps(deck))
        return xrsolve_command(tmp_path, "check", "deck.yaml", status=status)

    assert "for each cell, congruent ones included: 1\n" in checked(3.5, 0).stdout
    assert "run into each other" in checked(0.9, 2).stderr
