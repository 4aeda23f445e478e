"""What batch systems allot and send, and what shared file systems do."""

import os
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import pytest
from commands import json_of, signalled_at, xrsolve_command

import xrsolve
from xrsolve.jobs import resources
from xrsolve.jobs.resources import Resources, parse_size
from xrsolve.numerics import compiling

GIB = 2**30
SCAN = ("scan", "deck.yaml", "R=2.5,3,3.5,4")


@pytest.fixture
def node(monkeypatch, tmp_path):
    """A node with 64 cores and 256 GiB, as a function from "NAME=value;..." to the threads and GiB allotted."""
    for name in os.environ:
        if name.startswith(("SLURM", "PBS", "LSB", "OMP", "NCPUS", "NSLOTS", "NHOSTS")):
            monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(os, "sysconf", {"SC_PAGE_SIZE": GIB, "SC_PHYS_PAGES": 256}.get)
    monkeypatch.setattr(resources, "CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "PROCESS_CGROUPS", tmp_path / "membership")

    def allotted(variables=""):
        for name, value in (setting.split("=") for setting in variables.split(";") if setting):
            monkeypatch.setenv(name, value)
        default = Resources.of()
        return default.threads, round(default.memory / 0.9 / GIB, 3)

    return allotted


@pytest.mark.parametrize(
    ("variables", "cores", "memory"),
    [
        ("", 64, 256),
        ("OMP_NUM_THREADS=3,1", 3, 256),
        ("SLURM_CPUS_PER_TASK=5;OMP_NUM_THREADS=3;SLURM_MEM_PER_CPU=1024", 5, 5),
        ("SLURM_CPUS_ON_NODE=8;OMP_NUM_THREADS=1;SLURM_MEM_PER_CPU=1024", 1, 8),
        ("SLURM_CPUS_ON_NODE=1;OMP_NUM_THREADS=8;SLURM_MEM_PER_CPU=1024", 8, 1),
        ("SLURM_CPUS_ON_NODE=4;SLURM_MEM_PER_NODE=0", 4, 256),
        ("SLURM_CPUS_ON_NODE=8;SLURM_STEP_TASKS_PER_NODE=4(x2);SLURM_MEM_PER_NODE=8192", 2, 2),
        ("PBS_JOBID=7.head;NCPUS=6", 6, 256),
        ("NCPUS=6", 64, 256),
        ("PBS_NUM_PPN=12", 12, 256),
        ("LSB_DJOB_NUMPROC=10;LSB_MCPU_HOSTS=n01 4 n02 6", 4, 256),
        ("LSB_DJOB_NUMPROC=100", 64, 256),
        ("NSLOTS=16;NHOSTS=2", 8, 256),
    ],
)
def test_cores_and_memory_are_those_allotted(node, variables, cores, memory):
    assert node(variables) == (cores, memory)
    assert Resources.of(7, "1.5 GiB") == Resources(7, 3 * 2**29)


def test_a_size_needs_its_unit():
    with pytest.raises(xrsolve.InputError):
        parse_size("8")


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/slurm/job_7/step_0", {"slurm/job_7/memory.max": 3 * GIB, "slurm/job_7/step_0/memory.max": "max"}),
        ("5:cpu,cpuacct:/x\n4:memory:/pbs/7\n0::/", {"memory/pbs/7/memory.limit_in_bytes": 3 * GIB}),
        ("4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 3 * GIB}),
    ],
    ids=["version 2", "version 1", "container"],
)
def test_the_job_s_own_control_group_counts(node, tmp_path, membership, files):
    for name, text in (files | {"membership": membership, "slurm/job_8/memory.max": GIB}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert node() == (64, 3)


@pytest.mark.parametrize("name", ["SIGUSR1", "SIGUSR2", "SIGHUP"])
@pytest.mark.slow
def test_a_warning_signal_saves_and_stops(folder, name):
    heeded = "signal.signal(signal.SIGHUP, signal.SIG_DFL)"  # the tests themselves may run under nohup
    prefix = signalled_at("xrsolve.jobs.job.solve_point", 3, name, setup=heeded)
    xrsolve_command(folder, *SCAN, prefix=prefix, status=128 + signal.Signals[name])
    assert len(xrsolve.load(folder / "deck.h5")) == 2
    assert not (folder / "deck.h5.parts").exists()


def test_under_nohup_a_hangup_stays_ignored(folder):
    nohup = "signal.signal(signal.SIGHUP, signal.SIG_IGN)"  # all that nohup does to signals
    prefix = signalled_at("xrsolve.jobs.job.solve_point", 1, "SIGHUP", setup=nohup)
    assert json_of(folder, "run", "deck.yaml", prefix=prefix)["converged"]


@pytest.mark.slow
def test_damaged_parts_are_left_out_and_done_again(folder):
    xrsolve_command(folder, *SCAN, prefix=signalled_at("xrsolve.jobs.job.solve_point", 4), status=-signal.SIGKILL)
    first, second, third = sorted(folder.glob("deck.h5.parts/points-*"))
    first.write_bytes(first.read_bytes()[:3000])
    third.write_bytes(b"")
    second.with_name("checkpoints-000003-solver.h5").write_text("?")
    assert xrsolve_command(folder, "show", "deck.h5").stderr.count("is damaged") == 2
    (before,) = xrsolve.load(folder / "deck.h5")
    assert xrsolve_command(folder, *SCAN, "--resume").stderr.count("is damaged") == 3
    after = xrsolve.load(folder / "deck.h5")
    fresh = xrsolve.scan(folder / "deck.yaml", "R", [2.5, 3, 3.5, 4])
    assert after[1] == before
    assert [point.energy for point in after] == pytest.approx([point.energy for point in fresh], abs=1e-7, rel=0)


def put_psi4_on_path(monkeypatch, folder, script):
    """Let a shell script stand in for psi4, and set a PYTHONPATH that it can look for."""
    (folder / "psi4").write_text(f"#!/bin/sh\n{script}\n")
    (folder / "psi4").chmod(0o755)
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(folder / "modules"))


@pytest.mark.psi4
@pytest.mark.parametrize(
    "guard",
    ['[ -z "$PYTHONPATH" ] || exit 1', '[ -n "$PYTHONPATH" ] || { echo ModuleNotFoundError >&2; exit 1; }'],
    ids=["harmed", "in need"],
)
@pytest.mark.slow
def test_psi4_gets_our_python_path_only_if_it_needs_it(folder, monkeypatch, guard):
    put_psi4_on_path(monkeypatch, folder, f'{guard}\nexec {shutil.which("psi4")} "$@"')
    result = json_of(folder, "run", "deck.yaml", "--set", "integrals=auto")
    assert result["integrals"] == "psi4"
    assert result["energy"] == pytest.approx(xrsolve.run(folder / "deck.yaml").energy, abs=1e-8, rel=0)


def test_a_failing_psi4_names_the_way_round(folder, monkeypatch):
    put_psi4_on_path(monkeypatch, folder, "exit 1")
    done = xrsolve_command(folder, "run", "deck.yaml", "--set", "integrals=auto", status=1)
    assert "`integrals: pyscf`" in done.stderr


@pytest.mark.slow
def test_processors_that_fill_a_cold_cache_at_once_keep_their_own_code(tmp_path):
    """The second does not see the index of the first, which then wins the race to write it."""
    (tmp_path / "sample.py").write_text(
        "from xrsolve.numerics.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x"
    )

    def compiled(argument, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | variables
        command = [sys.executable, "-c", f"import sample; assert sample.twice({argument}) == 2 * {argument}"]
        subprocess.run(command, cwd=tmp_path, env=environment, check=True)
        return {file: file.read_bytes() for file in tmp_path.rglob("sample.twice*")}

    first = compiled(3)
    (index,) = tmp_path.rglob("sample.twice*.nbi")
    for argument, variables in ((3, {"NUMBA_CPU_NAME": "generic"}), (1.25, {})):
        index.unlink()
        compiled(argument, **variables)
        index.write_bytes(first[index])
    last = compiled(3)
    assert len(last) == 4
    assert first.items() <= last.items()


def test_without_numba_s_compiler_the_refusal_names_the_variable(folder):
    done = xrsolve_command(folder, "run", "deck.yaml", status=2, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert "NUMBA_DISABLE_JIT" in done.stderr
    assert not list(folder.glob("*.h5*"))


def test_a_numba_with_another_cache_keeps_its_own_way():
    saved = []
    files = SimpleNamespace(
        **dict.fromkeys(compiling._CACHE_METHODS, lambda: None) | {"save": lambda *a: saved.append(a)}
    )
    compiling.share_safely(SimpleNamespace(_cache=SimpleNamespace(_cache_file=files)))
    files.save("key", "code")
    assert saved == [("key", "code")]
    assert compiling.share_safely(len) is len
