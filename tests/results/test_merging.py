"""What a merged scan says of its missing points, and the units in CSV headers."""

import csv
import io
from dataclasses import replace

import numpy as np
from click.testing import CliRunner
from systems import deck_of

import xrsolve
from xrsolve.cli.main import commands
from xrsolve.results.formats import as_csv
from xrsolve.results.missing import missing_point_notes
from xrsolve.results.sections import DoubleExchangeReport

TURNED = deck_of("sto-3g", "H 0 0 0; H 0 0 0.8", "He R*sin(T) A R*cos(T)", variables={"R": 3, "T": 10, "A": 0.5})


def printed(*arguments):
    done = CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0
    return done


def job_array(folder, values, indices, **options):
    files = [folder / f"deck.{index}.h5" for index in indices]
    for index, file in zip(indices, files):
        xrsolve.scan(TURNED, "R", values, file, index=index, **options)
    return files


def test_show_and_plot_name_the_missing_points(tmp_path):
    files = job_array(tmp_path, [3, 3.5, 4, 4.5, 5, 5.5], [0, 2, 5])
    for arguments in (["show"], ["show", "--csv"], ["show", "--json"], ["plot", "-o", tmp_path / "curve.png"]):
        done = printed(*arguments, *files, files[0])
        assert "3 of 6 points are here; missing from the scan: R=3.5, R=4.5, R=5 (--index 1,3-4)" in done.stderr
        assert "missing" not in done.stdout


def test_the_named_index_computes_the_missing_point_of_a_grid(tmp_path):
    across = {"T": [10, 40], "A": [0.5, 1]}
    files = job_array(tmp_path, [3], [0, 2, 3], across=across)
    assert missing_point_notes(list(map(xrsolve.load, files)))[0].endswith("R=3 T=40 A=0.5 (--index 1)")
    files += job_array(tmp_path, [3], [1], across=across)
    assert printed("show", *files).stderr == ""


def test_only_the_same_calculation_fills_a_gap(tmp_path):
    partial = xrsolve.scan(TURNED, "R", [3, 4], index=0)
    other_basis = xrsolve.scan(TURNED | {"basis": "6-31g"}, "R", [3, 4], index=1)
    assert [note[-11:] for note in missing_point_notes([partial, other_basis])] == ["(--index 1)", "(--index 0)"]
    assert missing_point_notes([partial, xrsolve.scan(TURNED, "R", [4])]) == []


def test_levels_warn_of_missing_points():
    distances = np.arange(2.5, 9, 0.25).tolist()
    scan = xrsolve.scan(deck_of("sto-3g", "H 0 0 0", "H 0 0 R"), "R", distances, index=0)
    lennard_jones = [
        replace(scan[0], variables={"R": r}, interaction_energy=1e-3 * ((3 / r) ** 12 - 2 * (3 / r) ** 6))
        for r in distances
        if r != 4
    ]
    assert "R=4 (--index 6)" in xrsolve.levels(replace(scan, points=tuple(lennard_jones))).warnings[0]


def test_csv_keeps_its_columns_and_repeats_the_quantities_with_their_units(tmp_path):
    xrsolve.run(TURNED | {"units": "bohr", "xr": {"roots": 2}, "references": ["fci"]}, tmp_path / "one.h5")
    (row,) = csv.DictReader(io.StringIO(printed("show", tmp_path / "one.h5", "--csv").stdout))
    plain = [name for name in row if not name.endswith("]")]
    assert list(row)[: len(plain)] == plain
    released = "energy,interaction_energy,error_estimate,converged,root_1,xr_0,fci,method,title,error,multiplicity_0,"
    assert ",".join(plain[3:]).startswith(released)
    units = dict(name.removesuffix("]").split(" [") for name in list(row)[len(plain) :])
    assert all(row[f"{name} [{unit}]"] == row[name] for name, unit in units.items())
    energies = "energy interaction_energy error_estimate root_1 xr_0 fci excitation_energy_0 excitation_energy_1"
    dipoles = {f"dipole_{axis}_{root}": "e bohr" for axis in "xyz" for root in (0, 1)}
    assert units == {"R": "bohr", "T": "deg", "A": "bohr"} | dict.fromkeys(energies.split(), "hartree") | dipoles


def test_files_in_other_units_get_columns_of_their_own(tmp_path):
    for units in ("angstrom", "bohr"):
        xrsolve.run(TURNED | {"units": units}, tmp_path / units)
    rows = csv.DictReader(io.StringIO(printed("show", tmp_path / "angstrom", tmp_path / "bohr", "--csv").stdout))
    assert [(row["R [angstrom]"], row["R [bohr]"]) for row in rows] == [("3.0", ""), ("", "3.0")]


def test_the_range_of_j_and_double_exchange_move_no_plain_column():
    model = DoubleExchangeReport(B=5.0, J=2.0, B_range=[4.0, 6.0], J_range=None, site_gap=0.0, minority_weight=0.5)
    plain = [xrsolve.Result(-1.0, exchange_coupling=2.0), xrsolve.Result(-1.0, references={"fci": -1.0})]
    ranged = [replace(plain[0], exchange_coupling_range=[1.0, 3.0], double_exchange=model), plain[1]]
    before, after = (next(csv.DictReader(io.StringIO(as_csv(points)))) for points in (plain, ranged))
    assert list(after).index("fci") == list(before).index("fci")
    added = {"exchange_coupling_low": 1, "exchange_coupling_high": 3, "double_exchange_B": 5, "double_exchange_J": 2}
    added |= {"double_exchange_B_low": 4, "double_exchange_B_high": 6}
    assert {name: float(after[name]) for name in after.keys() - before.keys()} == {
        f"{name} [hartree]": value for name, value in added.items()
    }


def test_the_csv_of_a_spectrum_gives_its_units(tmp_path):
    xrsolve.run(TURNED | {"xr": {"roots": 2, "multiplicity": 1}}, tmp_path / "one.h5")
    header, *lines = printed("spectrum", tmp_path / "one.h5", "--csv", "--polarization", "1,1,0").stdout.splitlines()
    curves = xrsolve.spectrum(tmp_path / "one.h5", polarization="1,1,0").to_dict()
    units = ["eV", "oscillator strength/eV", "oscillator strength/eV", "1e-40 cgs/eV"]
    assert header.split(",") == [*curves, *(f"{name} [{unit}]" for name, unit in zip(curves, units))]
    np.testing.assert_allclose(np.loadtxt(lines, delimiter=",").T, [*curves.values()] * 2, rtol=1e-7)
