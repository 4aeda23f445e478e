"""What the terminal's output leads with, and what only --verbose adds, mostly on results that are made up."""

import tomllib
from dataclasses import replace
from pathlib import Path

import pytest
from click.testing import CliRunner
from commands import xrsolve_command
from rich.console import Console

from xrsolve.cli.display import TerminalProgress
from xrsolve.cli.main import commands
from xrsolve.results import sections
from xrsolve.results.curves import Curve
from xrsolve.results.tables import curve_report, point_report
from xrsolve.results.types import CHARACTERS, FragmentResult, Result, RootResult
from xrsolve.results.units import ELECTRONVOLTS, WAVENUMBERS

DATA = Path(__file__).parents[1] / "data"

SPACE = sections.ActiveSpace(electrons=2, orbitals=2, occupations=[1.9, 0.1])
FRAGMENTS = [
    FragmentResult("H2", -1.25, {"0": 7001}, {"0": 7002}, active_space=SPACE),
    FragmentResult("He", -2.5, {"0": 7003}, {"0": 7004}),
]
GROUND = RootResult(-3.7501, 1, 0.0, character=dict(zip(CHARACTERS, (1.0, 0.0, 0.0, 0.0))))
EXCITED = RootResult(
    -3.6, 1, 4.25 / ELECTRONVOLTS, oscillator_strength=0.625, character=dict(zip(CHARACTERS, (0.0, 0.2, 0.8, 0.0)))
)
PLAIN = Result(
    energy=GROUND.energy,
    energies=[GROUND.energy],
    by_order={"0": GROUND.energy},
    interaction_energy=-1e-4,
    converged=True,
    iterations=3,
    error_estimate=2e-7,
    fragments=FRAGMENTS,
    variables={"R": 3.0},
    roots=[GROUND],
    model_error="it was not measured",
)
WITH_ROOTS = replace(PLAIN, energies=[GROUND.energy, EXCITED.energy], roots=[GROUND, EXCITED], spin_squares=[0, 0])
WITH_J = replace(WITH_ROOTS, exchange_coupling=-12.5 / WAVENUMBERS)
PAIR = sections.PairParameters(
    fragments=[0, 1], count=1, distance=4.0, contact=3.0, energies={}, couplings={"S1": 0.075 / ELECTRONVOLTS}
)
EXCITONS = sections.ExcitonsReport(
    method="excitons",
    groups={"2": sections.GroupCount(count=7005, computed=7006)},
    products={"1": 7007},
    separation=None,
    ground_energy=GROUND.energy,
    site_energies={"S1": [4.5 / ELECTRONVOLTS, None]},
    pairs=[PAIR],
)
LARGEST = sections.LargestIncrement(fragments=[0, 1], names=["H2", "He"], energy=-1e-4)
INCREMENTS = sections.IncrementsReport(
    method="increments", increments={"2": sections.IncrementSum(count=7005, computed=7006, sum=-1e-4, largest=LARGEST)}
)
FAILED = Result(error="the atoms are on top of each other", variables={"R": 0.0})


def text_of(report):
    console = Console(width=200, color_system=None)
    with console.capture() as capture:
        console.print(report)
    return capture.get()


def curve_of(*points):
    return Curve([replace(point, variables={"R": 3.0 + k}) for k, point in enumerate(points)], "R", "angstrom")


def assert_in_order(text, phrases):
    places = [text.index(phrase) for phrase in phrases]
    assert places == sorted(places), text


@pytest.mark.parametrize(
    ("result", "leading"),
    [
        (PLAIN, []),
        (WITH_ROOTS, ["4.25000", "0.6250", "80%"]),
        (WITH_J, ["J = -12.5000", "4.25000"]),
        (replace(WITH_ROOTS, many_body=EXCITONS), ["4.25000", "80%", "Site energies", "4.5000", "75.00"]),
    ],
)
def test_a_point_leads_with_what_was_asked_for_and_keeps_its_energies_and_errors(result, leading):
    rest = ["Interaction / µEh", "-100.000", "-1.250000000", "1.9000 0.1000", "estimate 0.200", "it was not measured"]
    assert_in_order(text_of(point_report(result)), leading + rest)


@pytest.mark.parametrize(
    ("result", "leading"),
    [
        (PLAIN, []),
        (WITH_ROOTS, ["4.25000 0.625 CT"]),
        (WITH_J, ["-12.5000", "4.25000"]),
        (replace(PLAIN, exchange_couplings=[[0, 1 / WAVENUMBERS], [1 / WAVENUMBERS, 0]]), ["J(A–B)", "1.0000"]),
    ],
)
def test_a_curve_leads_with_what_was_asked_for(result, leading):
    rest = ["Energy / Eh", "-100.000", "0.200", "it was not measured"]
    assert_in_order(text_of(curve_report(curve_of(result, result))), leading + rest)


@pytest.mark.parametrize(
    ("many_body", "last_count"),
    [
        (None, 7004),
        (INCREMENTS, 7006),
        (sections.XR2Report(method="xr2-fci", pairs=7005, computed=7006), 7006),
        (EXCITONS, 7007),
    ],
)
def test_counts_are_shown_only_if_verbose(many_body, last_count):
    result = replace(PLAIN, many_body=many_body)
    for report, subject in ((point_report, result), (curve_report, curve_of(result, result))):
        brief, verbose = text_of(report(subject)), text_of(report(subject, verbose=True))
        for count in map(str, range(7001, last_count + 1)):
            assert count in verbose
            assert count not in brief


def test_a_bad_result_says_so_in_the_first_line():
    unconverged = replace(WITH_J, converged=False)
    assert text_of(point_report(unconverged)).startswith("NOT CONVERGED")
    assert text_of(point_report(FAILED)).startswith("FAILED: the atoms")
    first, *lines = text_of(curve_report(curve_of(WITH_J, FAILED, unconverged))).splitlines()
    assert first.startswith("FAILED: 1 of 3 points; NOT CONVERGED: 1 of 3 points")
    for coordinate, mark in (("4 ", "FAILED"), ("5 ", "NOT CONVERGED")):  # in the tables of J, roots and energies
        assert [mark in line for line in lines if line.startswith(coordinate)] == [True] * 3
    assert text_of(curve_report(curve_of(FAILED, FAILED))).startswith("FAILED: 2 of 2 points")


@pytest.mark.parametrize("verbose", [False, True])
def test_progress_has_counts_of_states_only_if_verbose(verbose, capsys):
    progress = TerminalProgress(verbose)
    progress.started(0, 1)
    progress.iteration(2, -1e-6, (16, 24))
    states = "16 + 24 states, " if verbose else ""
    assert capsys.readouterr().err == f"iteration 2: {states}energy change -1.000 µEh\n"


def invoked(*arguments):
    outcome = CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)
    assert outcome.exit_code == 0, outcome.output
    return outcome


@pytest.mark.parametrize("name", ["version1.h5", "version3_unfinished.h5"])
def test_show_takes_verbose_which_changes_neither_json_nor_csv(name):
    assert "Determinants" not in invoked("show", DATA / name).stdout
    assert "Determinants" in invoked("show", DATA / name, "--verbose").stdout
    for form in ("--json", "--csv"):
        assert invoked("show", DATA / name, form).stdout == invoked("show", DATA / name, form, "--verbose").stdout


def test_show_says_that_a_file_has_no_result_yet():
    assert "has no result yet" in invoked("show", DATA / "version3_aggregate_unfinished.h5").stderr


def test_the_help_opens_with_the_package_s_description():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert project["description"] in " ".join(invoked("--help").stdout.split())


@pytest.mark.parametrize("command", [("run", "deck.yaml"), ("scan", "deck.yaml", "R=3")])
def test_run_and_scan_take_verbose(folder, command):
    done = xrsolve_command(folder, *command, "--set", "basis=sto-3g", "--verbose")
    assert "States by charge" in done.stdout
    assert " states" in done.stderr.partition("iteration 1:")[2]
