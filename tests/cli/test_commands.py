"""The commands and their output."""

import csv
import io
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import COLD_XRSOLVE, json_of, patched, printing_at_exit, start, xrsolve_command
from pyscf import cc, gto, scf
from systems import MICRO, REFERENCE, deck_of, independent_fci

import xrsolve
from xrsolve.results.curves import Curve, find_well, merged_curves
from xrsolve.results.formats import as_csv
from xrsolve.results.plots import curves_figure


def test_run_prints_json_writes_a_file_and_never_replaces_it(folder):
    result = json_of(folder, "run", "deck.yaml", "--set", "xr.order=1", "--set", "references=fci")
    assert result["energy"] == result["energies"][0] == result["by_order"]["1"]
    assert result["interaction_energy"] == pytest.approx(
        result["energy"] - sum(fragment["energy"] for fragment in result["fragments"])
    )
    assert result["by_order"]["0"] == pytest.approx(result["references"]["fci"], abs=MICRO, rel=0)
    assert result["converged"] is True
    assert (result["variables"], result["integrals"], result["warnings"]) == ({"R": 3}, "pyscf", [])
    assert {"integrals", "solve", "total"} <= set(result["seconds"])
    assert json_of(folder, "show", "deck.h5") == [result]
    before = (folder / "deck.h5").read_bytes()
    assert "--force" in xrsolve_command(folder, "run", "deck.yaml", status=2).stderr
    assert (folder / "deck.h5").read_bytes() == before
    title = "--set=title='[bold]x[/] :smile:'"
    table = xrsolve_command(folder, "run", "deck.yaml", "--force", "--set=xr.order=1", title).stdout
    for expected in (
        "[bold]x[/] :smile:",
        "kcal/mol",
        "no counterpoise",
        "spherical",
        f"{result['by_order']['0']:.9f}",
    ):
        assert expected in table
    assert sorted(path.name for path in folder.iterdir()) == ["cluster.yaml", "deck.h5", "deck.yaml"]


def test_an_unconverged_result_is_written_marked_and_can_be_continued(folder):
    assert (
        "NOT CONVERGED"
        in xrsolve_command(folder, "run", "deck.yaml", "--set", "solver.max_iterations=1", status=3).stdout
    )
    assert xrsolve.load(folder / "deck.h5").converged is False
    resumed = xrsolve_command(folder, "run", "deck.yaml", "--resume")
    assert "iteration 1:" not in resumed.stderr
    assert xrsolve.load(folder / "deck.h5").energy == pytest.approx(
        xrsolve.run(folder / "deck.yaml").energy, abs=1e-7, rel=0
    )


def test_check_prints_sizes_and_refuses_what_cannot_fit(folder):
    shown = xrsolve_command(folder, "check", "deck.yaml").stdout
    assert all(text in shown for text in ("method: residual", "active_orbitals: 4", "system: 225", "Memory estimate"))
    assert "active_orbitals" in xrsolve_command(folder, "check", "deck.yaml", "--memory", "10MB", status=2).stderr


def test_help_and_deck_errors_load_no_heavy_library(folder):
    report = printing_at_exit("{'numba', 'pyscf', 'numpy', 'qcelemental'} & set(sys.modules)")
    assert xrsolve_command(folder, "--help", prefix=report).stdout.endswith("set()\n")
    failed = xrsolve_command(folder, "run", "deck.yaml", "--set", "solver.methd=x", prefix=report, status=2)
    assert (failed.stdout, failed.stderr.count("\n")) == ("set()\n", 1)


def test_a_scan_goes_on_past_a_failed_point(folder):
    arguments = ("scan", "deck.yaml", "R=3,0,4", "--set", "fragments.1.geometry=He 0 0 R", "--set", "basis=sto-3g")
    points = json_of(folder, *arguments, status=2)
    assert [(point["variables"]["R"], point["converged"]) for point in points] == [(3, True), (0, False), (4, True)]
    assert points[1]["energy"] is None
    assert "on top of each other" in points[1]["error"]
    assert "FAILED" in xrsolve_command(folder, "show", "deck.h5").stdout
    assert "unknown variable 'r'" in xrsolve_command(folder, "scan", "deck.yaml", "r=3,4", status=2).stderr


@pytest.mark.parametrize("deck", ["deck.yaml", "cluster.yaml"])
@pytest.mark.slow
def test_show_and_plot(folder, deck):
    options = {"overrides": {"references": ["ccsd"], "title": "=$x^$", "basis": "sto-3g"}}
    curve = xrsolve.scan(folder / deck, "R", [2.5, 3], folder / "curve.h5", **options)
    xrsolve.run(folder / deck, folder / "point.h5", **options)
    rows = list(csv.DictReader(io.StringIO(xrsolve_command(folder, "show", "curve.h5", "--csv").stdout)))
    assert [float(row["energy"]) for row in rows] == [point.energy for point in curve]
    assert rows[0]["title"] == "'=$x^$"
    for name in ("curve", "point"):
        xrsolve_command(folder, "plot", f"{name}.h5", "-o", f"{name}.png")
        assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    errors = curves_figure(merged_curves([curve])).axes[1].lines[0].get_ydata()
    assert errors == pytest.approx([(point.energy - point.references["ccsd"]) / MICRO for point in curve])


def test_the_well_of_a_morse_curve():
    def point(r):
        atom = xrsolve.FragmentResult("X", -1.0, {}, {})
        return xrsolve.Result(
            -1 + 3e-4 * ((1 - np.exp(4.56 - r)) ** 2 - 1), converged=True, fragments=[atom], variables={"R": r}
        )

    points = [point(r) for r in np.arange(3.5, 7, 0.1)]
    well = find_well(Curve(points, "R", "angstrom"))
    assert (well.position, well.depth) == pytest.approx((4.56, 3e-4), rel=1e-4)
    assert find_well(Curve(points[:8], "R", "angstrom")) is None
    assert as_csv(points).count("\n") == len(points) + 1


@pytest.mark.parametrize(
    ("first", "spin", "basis"), [("Li 0 0 0\nH 0 0 1.6", 0, "sto-3g"), ("H 0 0 0\nH 0 0 0.8\nH 0 0.3 2.4", 1, "6-31g")]
)
def test_references_match_plain_pyscf(first, spin, basis):
    deck = deck_of(basis, {"geometry": first, "frozen_core": 0, "multiplicity": spin + 1}, "He 2 1 -1")
    references = xrsolve.run(
        deck | {"references": ["fci", "ccsd", "ccsd(t)"], "solver": {"method": "none"}, "xr": {"order": 0}}
    ).references
    field = scf.RHF(gto.M(atom=f"{first}\nHe 2 1 -1", basis=basis, spin=spin, verbose=0)).run(conv_tol=1e-12)
    if spin:  # (T) is defined on semicanonical orbitals
        field = field.to_uhf()
        field.mo_energy, field.mo_coeff = field.canonicalize(field.mo_coeff, field.mo_occ)
    solver = cc.CCSD(field).run(conv_tol=1e-10)
    (fci,) = independent_fci(deck, dense=False)
    expected = {"fci": fci, "ccsd": solver.e_tot, "ccsd(t)": solver.e_tot + solver.ccsd_t()}
    assert references == pytest.approx(expected, abs=2e-8, rel=0)


def test_the_fci_reference_freezes_the_fragments_own_cores():
    deck = deck_of("6-31g", "Be 0 0 0", "Be 0 0 3.5", references="fci", solver={"method": "none"})
    assert xrsolve.run(deck).references["fci"] == pytest.approx(REFERENCE["be2_fci"]["3.5"], abs=1e-8, rel=0)


def test_every_thread_pool_keeps_to_the_flag(folder):
    report = printing_at_exit("{pool['num_threads'] for pool in threadpoolctl.threadpool_info()}")
    assert xrsolve_command(folder, "run", "deck.yaml", "--threads", "1", prefix=report).stdout.endswith("{1}\n")


@pytest.mark.slow
def test_every_command_imports_what_it_needs(folder):
    """The other tests' commands are forked from a process that has loaded all of xrsolve."""
    xrsolve.run(folder / "deck.yaml", folder / "deck.h5", overrides=["xr.roots=2", "xr.multiplicity=1"])
    for command in ("check deck.yaml", "show deck.h5", "plot deck.h5", "spectrum deck.h5", "export deck.h5 --molden m"):
        xrsolve_command(folder, *command.split(), prefix=COLD_XRSOLVE)


def install_copy(folder, leaving_out):
    """Copy the package into `folder`, where a cold start finds it first, without the files that match a pattern."""
    source = Path(xrsolve.__file__).parent
    return shutil.copytree(source, folder / "xrsolve", ignore=shutil.ignore_patterns(leaving_out))


@pytest.mark.slow
def test_two_cold_starts_at_once_then_no_recompiling(folder, monkeypatch):
    xrsolve.run(folder / "deck.yaml")  # fills the cache that is copied
    package = install_copy(folder, leaving_out="*.tmp*")
    for cached in package.glob("numerics/__pycache__/*.nb[ic]"):  # a few kernels to race for; the wheel compiles all
        cached.unlink()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    jobs = [start(folder, "run", "deck.yaml", "-o", f"{name}.h5") for name in "ab"]
    messages = [job.communicate()[1] for job in jobs]
    assert [job.returncode for job in jobs] == [0, 0]
    assert max(text.count("note: compiling") for text in messages) == 1
    timings = [xrsolve.load(folder / f"{name}.h5").seconds for name in "ab"]
    seconds = max(timings, key=lambda timing: timing["total"])
    assert "compile" in seconds
    assert sum(seconds.values()) == pytest.approx(2 * seconds["total"])
    log = xrsolve_command(folder, "run", "deck.yaml", env=os.environ | {"NUMBA_DEBUG_CACHE": "1"}).stdout
    assert "data loaded" in log
    assert "data saved" not in log
    assert "compile " not in log


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache_still_runs(folder):
    """A kernel looks for its cache as it is imported. So all are imported, but one atom needs few of them compiled."""
    (folder / "deck.yaml").write_text("basis: 6-31g\nintegrals: pyscf\nfragments: [{geometry: He 0 0 0}]\n")
    package = install_copy(folder, leaving_out="__pycache__")
    for place in [package, *filter(Path.is_dir, package.rglob("*"))]:
        (place / "__pycache__").touch()  # a file in the way stops even root, where permissions would not
    nowhere = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(folder / "deck.yaml" / "cache"))
    unoptimized = {"NUMBA_OPT": "0"}  # compiles sooner
    with_kernels = (file for file in package.rglob("*.py") if "@kernel" in file.read_text())
    modules = (".".join(file.relative_to(folder).with_suffix("").parts) for file in with_kernels)
    prefix = patched("import " + ", ".join(["xrsolve.integrals", *modules]))
    result = json_of(folder, "run", "deck.yaml", prefix=prefix, env=os.environ | nowhere | unoptimized)
    assert result["energy"] == pytest.approx(xrsolve.run(folder / "deck.yaml").energy, abs=1e-10, rel=0)
    assert not list(folder.rglob("*.nbi"))
