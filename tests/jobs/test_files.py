"""Result files: their content, and surviving kills, signals and full disks."""

import fcntl
import shutil
import signal

import h5py
import numpy as np
import pytest
from commands import SMALL_DECK, energies, json_of, patched, signalled_at, start, wait_for, xrsolve_command
from strategies import iterating
from systems import DATA, deck_of

import xrsolve
from xrsolve.calculation.methods import increments
from xrsolve.jobs import job

SCAN = ("scan", "deck.yaml", "R=2.5:3.1:0.2")
VALUES = [2.5, 2.7, 2.9, 3.1]


@pytest.fixture(scope="module")
def straight_scan(tmp_path_factory):
    """The result file of SCAN, run without interruption."""
    folder = tmp_path_factory.mktemp("straight")
    (folder / "deck.yaml").write_text(SMALL_DECK.replace("6-31g", "sto-3g"))
    xrsolve.scan(folder / "deck.yaml", "R", VALUES, folder / "deck.h5")
    return folder / "deck.h5"


class Recorder(xrsolve.Progress):
    """Lists the points and the iterations that a job computes."""

    def __init__(self):
        self.points, self.iterations = [], []

    def finished(self, result):
        self.points.append(result.index)

    def iteration(self, number, change, states):
        self.iterations.append(number)


def test_the_file_reads_with_h5py_alone(folder):
    (folder / "deck.yaml").write_text(SMALL_DECK)
    result = xrsolve.run(folder / "deck.yaml", folder / "out.h5")
    with h5py.File(folder / "out.h5") as file:
        assert file.attrs["format_version"] == 4
        assert file["deck/given"].asstr()[()] == (folder / "deck.yaml").read_text()
        assert file["table/energy"][()] == [result.energy]
        assert file["basis/He/0/exponents"].shape == (3,)
        assert {"xrsolve", "pyscf", "numba"} <= set(file["versions"])
        point = file["points/000000"]
        assert point["history/energies"][-1, 0] == pytest.approx(result.energy, abs=1e-12)
        assert point["fragments/0/orbitals"].shape == (4, 4)
        assert sum(weights[()].sum() for weights in point["fragments/0/weights"].values()) == pytest.approx(1)
        states = point["fragments/0/states/1a1b"][()].reshape(16, -1)
        np.testing.assert_allclose(states.T @ states, np.eye(states.shape[1]), atol=1e-12)
        vectors = point["eigenvectors"]
        assert vectors["shapes"][()].prod(axis=1).sum() == vectors["right"].shape[1]
        assert vectors["left"][0] @ vectors["right"][0] == pytest.approx(1)
    assert xrsolve.load(folder / "out.h5")[0] == result


@pytest.mark.parametrize("version", [1, 2, 4])
def test_a_file_of_each_version_opens_whole_and_resumes(tmp_path, version):
    path = shutil.copy(DATA / f"version{version}.h5", tmp_path / "old.h5")
    results = xrsolve.load(path)
    assert [point.variables["R"] for point in results] == [2.5, 3.0]
    assert [point.energy for point in results] == pytest.approx(
        [point.references["fci"] for point in results], abs=1e-6
    )
    assert sum(results[0].interaction_terms.values()) == pytest.approx(results[0].interaction_energy, abs=1e-14)
    assert set(xrsolve.load_arrays(path, 1)) >= {"fragments", "eigenvectors", "history"}
    (tmp_path / "deck.yaml").write_text(results.deck)
    progress = Recorder()
    assert (
        xrsolve.scan(tmp_path / "deck.yaml", "R", [2.5, 3], path, resume=True, progress=progress).points
        == results.points
    )
    assert progress.points == []


def test_a_version_3_checkpoint_over_selected_products_resumes(tmp_path):
    path = shutil.copy(DATA / "version3_unfinished.h5", tmp_path / "old.h5")
    old, vectors = xrsolve.load(path), xrsolve.load_arrays(path)["eigenvectors"]
    assert vectors["products"].shape == (3, vectors["right"].shape[1])
    assert xrsolve.densities(path).one.trace() == pytest.approx(6)
    (tmp_path / "deck.yaml").write_text(old.deck)
    resumed = xrsolve.run(tmp_path / "deck.yaml", path, resume=True, overrides={"solver.max_iterations": 50})
    assert (old.converged, resumed.converged) == (False, True)
    assert resumed.energy == pytest.approx(old.references["fci"], abs=1e-6, rel=0)


def test_a_version_1_checkpoint_over_other_orbitals_resumes(tmp_path):
    path = shutil.copy(DATA / "version1_unfinished.h5", tmp_path / "old.h5")
    old = xrsolve.load(path)
    (tmp_path / "deck.yaml").write_text(old.deck)
    resumed = xrsolve.run(tmp_path / "deck.yaml", path, resume=True)
    assert (old.converged, resumed.converged) == (False, True)
    assert resumed.energy == pytest.approx(old.references["fci"], abs=2e-7, rel=0)


@pytest.mark.parametrize(
    ("target", "call", "saved"),
    [
        ("xrsolve.calculation.methods.direct.solve_system", 3, 2),
        ("os.fsync", 1, 0),  # while the header is written
        ("os.fsync", 5, 3),  # while a point is written
        ("os.fsync", 6, 4),  # while the parts are merged
        ("shutil.rmtree", 2, 4),  # after the merge, before the parts are removed
    ],
)
@pytest.mark.slow
def test_a_killed_scan_resumes_without_recomputing(folder, straight_scan, target, call, saved):
    xrsolve_command(folder, *SCAN, prefix=signalled_at(target, call), status=-signal.SIGKILL)
    before = xrsolve.load(folder / "deck.h5").points if saved else ()
    assert len(before) == saved
    progress = Recorder()
    resumed = xrsolve.scan(folder / "deck.yaml", "R", VALUES, folder / "deck.h5", resume=True, progress=progress)
    assert progress.points == list(range(saved, len(VALUES)))
    assert resumed.points[:saved] == before
    assert xrsolve.load(folder / "deck.h5").points == resumed.points
    expected = [point.energy for point in xrsolve.load(straight_scan)]
    assert [point.energy for point in resumed] == pytest.approx(expected, abs=1e-7, rel=0)
    assert sorted(path.name for path in folder.iterdir()) == ["cluster.yaml", "deck.h5", "deck.yaml"]


def test_a_signal_saves_and_stops_and_show_reads_a_running_job(folder):
    running = start(folder, "scan", "deck.yaml", "R=2.5:12:0.001")
    try:
        wait_for(lambda: len(list(folder.glob("deck.h5.parts/*.h5"))) > 2)
        seen = json_of(folder, "show", "deck.h5")
        running.send_signal(signal.SIGINT)
        assert "Traceback" not in running.communicate(timeout=60)[1]
    finally:
        running.kill()
    assert running.returncode == 128 + signal.SIGINT
    assert not (folder / "deck.h5.parts").exists()
    assert len(seen) > 2
    assert energies(seen) == [point.energy for point in xrsolve.load(folder / "deck.h5")][: len(seen)]


def test_a_signal_during_a_write_waits_for_it(folder):
    xrsolve_command(folder, *SCAN, prefix=signalled_at("os.fsync", 3, "SIGTERM"), status=143)
    assert len(xrsolve.load(folder / "deck.h5")) == 2
    assert not (folder / "deck.h5.parts").exists()


@pytest.mark.parametrize("method", ["residual", "hermitian"])
def test_an_optimization_continues_from_its_checkpoint(tmp_path, monkeypatch, method):
    class Interrupting(xrsolve.Progress):
        def iteration(self, number, change, states):
            if number == 2:
                shutil.copytree(tmp_path / "live", tmp_path / "killed")

    monkeypatch.setattr(job, "CHECKPOINT_SECONDS", 0)
    (tmp_path / "live").mkdir()
    deck = deck_of("6-31g", "Be 0 0 0", "He 0 0 3", solver={"method": method})
    progress = Recorder()
    with iterating():
        straight = xrsolve.run(deck, tmp_path / "live/out.h5", progress=Interrupting())
        resumed = xrsolve.run(deck, tmp_path / "killed/out.h5", resume=True, progress=progress)
    assert progress.iterations[0] == 3
    assert resumed.energy == pytest.approx(straight.energy, abs=1e-7, rel=0)
    with h5py.File(tmp_path / "killed/out.h5") as file:
        assert "checkpoints" not in file


def test_increments_resume_piece_by_piece(folder, monkeypatch):
    prefix = signalled_at("xrsolve.calculation.methods.increments.solve_system", 5)
    xrsolve_command(folder, "run", "cluster.yaml", prefix=prefix, status=-signal.SIGKILL)
    expected = xrsolve.run(folder / "cluster.yaml").energy
    calls = []
    solve = increments.solve_system
    monkeypatch.setattr(increments, "solve_system", lambda *given, **keys: calls.append(1) or solve(*given, **keys))
    assert xrsolve.run(folder / "cluster.yaml", folder / "cluster.h5", resume=True).energy == pytest.approx(
        expected, abs=1e-10, rel=0
    )
    assert len(calls) == 2


@pytest.mark.slow
def test_xr2_resumes_from_saved_pieces(folder):
    method = "many_body.method=xr2-ccsd"
    prefix = signalled_at("xrsolve.calculation.methods.xr2.pair_interaction", 4)
    xrsolve_command(folder, "run", "cluster.yaml", "--set", method, prefix=prefix, status=-signal.SIGKILL)
    progress = Recorder()
    progress.pieces = lambda stage, done, total: progress.iterations.append((stage, done))
    resumed = xrsolve.run(
        folder / "cluster.yaml", folder / "cluster.h5", overrides=[method], resume=True, progress=progress
    )
    assert progress.iterations[:2] == [("states", 6), ("pairs", 3)]
    assert resumed.energy == pytest.approx(
        xrsolve.run(folder / "cluster.yaml", overrides=[method]).energy, abs=1e-10, rel=0
    )


def test_resume_names_what_differs(folder):
    xrsolve.run(folder / "deck.yaml", folder / "out.h5")
    for change, message in [
        ("solver.filter=1e-6", "solver.filter was 1e-08 and is now 1e-06"),
        ("basis=6-31g", "basis.H was"),
        ("variables.R=4", "variables.R was 3.0"),
    ]:
        with pytest.raises(xrsolve.InputError, match=message):
            xrsolve.run(folder / "deck.yaml", folder / "out.h5", overrides=[change], resume=True)


def test_force_keeps_the_old_result_until_there_is_a_new_one(folder):
    old = xrsolve.run(folder / "deck.yaml", folder / "out.h5")
    with pytest.raises(xrsolve.InputError, match="linearly dependent"):
        xrsolve.run(
            folder / "deck.yaml",
            folder / "out.h5",
            overrides=["basis=aug-cc-pvtz", "fragments.1.geometry=H 0 0 0.11", "xr.order=1"],
            force=True,
        )
    assert xrsolve.load(folder / "out.h5")[0] == old


def test_damaged_newer_and_foreign_files_are_refused_and_left_alone(folder):
    intact = (DATA / "version1.h5").read_bytes()
    for name, data in {"cut": intact[: len(intact) // 2], "empty": b"", "newer": intact, "foreign": intact}.items():
        (folder / f"{name}.h5").write_bytes(data)
    with h5py.File(folder / "newer.h5", "r+") as newer, h5py.File(folder / "foreign.h5", "r+") as foreign:
        newer.attrs["format_version"] = 99
        del foreign.attrs["format_version"]
    for name, cause in {
        "cut": "truncated",
        "empty": "truncated",
        "newer": "format_version 99",
        "foreign": "not an xrsolve",
    }.items():
        path, before = folder / f"{name}.h5", (folder / f"{name}.h5").read_bytes()
        with pytest.raises(xrsolve.InputError, match=cause):
            xrsolve.load(path)
        with pytest.raises(xrsolve.InputError, match=cause):
            xrsolve.run(folder / "deck.yaml", path, resume=True)
        assert path.read_bytes() == before


def test_an_unwritable_output_is_found_before_computing(folder):
    progress = Recorder()
    for output in (folder / "missing/out.h5", folder / "deck.yaml/out.h5", folder):
        with pytest.raises(xrsolve.InputError, match="cannot write"):
            xrsolve.run(folder / "deck.yaml", output, force=True, progress=progress)
    assert progress.iterations == []


def test_a_full_disk_loses_nothing(folder, straight_scan):
    limit = straight_scan.stat().st_size * 2 // 3  # room for each part, but not for the merged file
    limited = patched(f"import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, ({limit}, {limit}))")
    failed = xrsolve_command(folder, *SCAN, prefix=limited, status=1)
    assert "cannot write deck.h5: File too large" in failed.stderr
    saved = xrsolve.load(folder / "deck.h5").points
    assert len(saved) == len(VALUES)
    assert xrsolve.scan(folder / "deck.yaml", "R", VALUES, folder / "deck.h5", resume=True).points == saved


def test_no_file_lock_is_needed(folder):
    xrsolve.scan(folder / "deck.yaml", "R", [3, 4], folder / "out.h5", index=0)
    with (folder / "out.h5").open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # any attempt to lock now fails, as on NFS
        with pytest.raises(OSError, match="lock"):
            h5py.File(folder / "out.h5")
        assert len(xrsolve.scan(folder / "deck.yaml", "R", [3, 4], folder / "out.h5", resume=True)) == 2
    assert len(xrsolve.load(folder / "out.h5")) == 2
