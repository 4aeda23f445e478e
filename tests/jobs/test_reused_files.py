"""The files that `--reuse` names: damaged, foreign, old, interrupted, seen from workers, or the result file itself."""

import shutil
import signal

import h5py
import pytest
from commands import energies, json_of, patched, signalled_at, xrsolve_command
from reusing import TWO_ELECTRON, assert_same, counted_work, noted
from systems import DATA

import xrsolve

DRESSED = """\
basis: 6-31g
integrals: pyscf
dynamic_correlation: true
variables: {R: 3.0}
fragments:
  - {geometry: H 0 0 0; H 0.1 0.2 0.72, active_space: {select: [1, 2], optimize: false}}
  - {geometry: H R 0 0; H R 0.6 0.4, active_space: {select: [1, 2], optimize: false}}
"""
THIRD = "  - {geometry: H 0 3 0; H 0.5 3.2 0.5, active_space: {select: [1, 2], optimize: false}}\n"
AGGREGATE = DRESSED + THIRD + "many_body: {method: excitons}\nxr: {multiplicity: 1, roots: 2}\n"
SCAN = ("scan", "deck.yaml", "R=2.5:4:0.5")
VALUES = [2.5, 3.0, 3.5, 4.0]


def test_unusable_files_are_named_and_left_out_and_alone(folder):
    deck = folder / "deck.yaml"
    expected = xrsolve.run(deck, folder / "sound.h5")
    xrsolve.run(deck, folder / "other.h5", overrides={"fragments": [{"geometry": "H 0 0 0"}]})
    intact = (folder / "sound.h5").read_bytes()
    (folder / "cut.h5").write_bytes(intact[: len(intact) // 2])
    for name in ("newer", "changed", "lacking"):
        (folder / f"{name}.h5").write_bytes(intact)
    with h5py.File(folder / "foreign.h5", "w") as file:
        file["energy"] = 1.0
    with h5py.File(folder / "newer.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with h5py.File(folder / "changed.h5", "r+") as file:
        file["points/000000/eigenvectors/right"][0, 0] += 1e-9
        first, second = file["pieces"].values()
        first["coefficients"][0, 0] *= -1
        del second["energies"]
    with h5py.File(folder / "lacking.h5", "r+") as file:
        del file["pieces"]
    causes = {
        "cut.h5": "truncated",
        "deck.yaml": "not an xrsolve result",
        "foreign.h5": "not an xrsolve result",
        "newer.h5": "format_version 99",
        "changed.h5": "damaged pieces",
        "other.h5": "reused nothing",
    }
    before = {name: (folder / name).read_bytes() for name in causes}
    with counted_work() as work:
        result = xrsolve.run(deck, folder / "new.h5", reuse=[folder / name for name in causes])
    assert (work["point"], work["scf orbitals"]) == (1, 2)
    assert_same(result, expected)
    assert all(noted(result, name, cause) for name, cause in causes.items())
    assert before == {name: (folder / name).read_bytes() for name in causes}
    assert noted(xrsolve.run(deck, reuse=folder / "lacking.h5"), "lacking.h5 lacks 2 of its pieces")
    assert xrsolve.run(deck, reuse=folder / "new.h5").notes == [f"reused 1 point from {folder / 'new.h5'}"]
    for wrong, cause in [(folder / "typo.h5", "there is no file .*typo.h5"), (3, "the path of a result file")]:
        with pytest.raises(xrsolve.InputError, match=cause):
            xrsolve.run(deck, reuse=wrong)


def test_only_the_points_of_an_earlier_release_that_keep_their_numbers_are_taken(tmp_path):
    old = xrsolve.load(DATA / "version3.h5")
    deck, path = tmp_path / "deck.yaml", shutil.copy(DATA / "version3.h5", tmp_path / "old.h5")
    deck.write_text(old.deck)
    for overrides in ({"solver.filter": 1e-8}, {"symmetry": False}, {"density_fitting": True}):
        assert noted(xrsolve.run(deck, overrides=overrides, reuse=path), "reused nothing", "an earlier release")
    with counted_work() as work:
        points = xrsolve.scan(deck, "R", [2.0, 2.5, 3.0], path, force=True, reuse=path)
    assert work["point"] == 1
    assert points[2].energy == old[1].energy
    assert points[2].energies == pytest.approx(xrsolve.scan(deck, "R", [2.5, 3.0])[1].energies, abs=1e-8, rel=0)
    assert noted(xrsolve.run(deck, reuse=path), "reused 1 point")


@pytest.mark.slow
def test_the_command_says_what_it_took_from_a_killed_job_and_leaves_that_as_it_is(folder):
    xrsolve_command(folder, *SCAN, prefix=signalled_at("xrsolve.jobs.job.solve_point", 4), status=-signal.SIGKILL)
    parts = sorted(folder.glob("deck.h5.parts/*"))
    parts[1].write_bytes(parts[1].read_bytes()[:3000])
    before = [path.read_bytes() for path in (folder / "deck.h5", *parts)]
    for path in (folder / "deck.h5", *parts):
        path.chmod(0o444)
    told = xrsolve_command(folder, *SCAN, "-o", "new.h5", "--reuse", "deck.h5", "--reuse", "cluster.yaml").stderr
    assert "note: 2 of 4 points were reused" in told
    assert "note: reused 1 point from deck.h5" in told
    assert told.count(f"{parts[1].name}: it is damaged") == told.count("warning: --reuse leaves out cluster.yaml") == 1
    assert before == [path.read_bytes() for path in (folder / "deck.h5", *parts)]
    expected = [point.energy for point in xrsolve.scan(folder / "deck.yaml", "R", VALUES)]
    assert [point.energy for point in xrsolve.load(folder / "new.h5")] == pytest.approx(expected, abs=1e-7, rel=0)


@pytest.mark.slow
@pytest.mark.parametrize("write", [1, 2, 3, 6])
def test_a_job_that_replaces_its_source_loses_nothing_if_it_is_killed(folder, write):
    deck, path = folder / "deck.yaml", folder / "deck.h5"
    deck.write_text(DRESSED)
    old = xrsolve.scan(deck, "R", VALUES[1:], path)
    killed = signalled_at("os.fsync", write)
    xrsolve_command(folder, *SCAN, "--force", "--reuse", "deck.h5", prefix=killed, status=-signal.SIGKILL)
    with counted_work() as work:
        points = xrsolve.scan(deck, "R", VALUES[1:], path, force=True, reuse=path)
        xrsolve.scan(deck, "R", VALUES[1:], overrides={"solver.filter": 1e-9}, reuse=path)
    assert [point.energy for point in points] == [point.energy for point in old]
    assert +work == {"point": 3}
    with h5py.File(path) as file:
        assert not any(name.startswith("point") for name in file["pieces"])  # no point is there twice


@pytest.mark.slow
def test_a_resume_takes_what_it_lacks_and_keeps_to_its_own_orbitals(folder):
    deck = folder / "deck.yaml"
    deck.write_text(AGGREGATE)
    expected = xrsolve.run(deck, folder / "pair.h5", overrides={"many_body.cutoff": 2.95, "xr.roots": 3})
    killed = signalled_at("xrsolve.calculation.methods.excitons.run.solve_group", 2)
    xrsolve_command(folder, "run", "deck.yaml", prefix=killed, status=-signal.SIGKILL)
    with counted_work() as work:
        result = xrsolve.run(deck, folder / "deck.h5", resume=True, reuse=[folder / "deck.h5", folder / "pair.h5"])
    assert work["groups"] == 3 - expected.many_body.groups["2"].computed > 0
    assert_same(result, xrsolve.run(deck))
    assert not noted(result, "deck.h5")


@pytest.mark.slow
@pytest.mark.parametrize("work_of_workers", ["points", "groups"])
def test_workers_save_and_take_their_dressings(folder, work_of_workers):
    pytest.importorskip("distributed")
    deck = folder / "deck.yaml"
    deck.write_text(DRESSED if work_of_workers == "points" else AGGREGATE)
    command = ("scan", "deck.yaml", "R=3,3.5", "--jobs", "2")
    eager = patched("from xrsolve.jobs import runner; runner.WORTH_WORKERS = 0")
    json_of(folder, *command, "-o", "first.h5", prefix=eager)
    found = json_of(folder, *command, "--set", "solver.filter=1e-9", "--reuse", "first.h5", prefix=eager)
    assert any("dressing" in note for note in found[1]["notes"])
    with counted_work() as work:
        last = xrsolve.scan(deck, "R", [3, 3.5], overrides={"solver.filter": 1e-10}, reuse=folder / "deck.h5")
    assert TWO_ELECTRON not in +work
    expected = [point.energy for point in xrsolve.scan(deck, "R", [3, 3.5], overrides={"solver.filter": 1e-9})]
    assert energies(found) == pytest.approx(expected, abs=1e-8, rel=0)
    assert [point.energy for point in last] == pytest.approx(expected, abs=1e-7, rel=0)
