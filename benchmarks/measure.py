"""What the benchmarks share: running a process for its time and memory, test systems, and Markdown tables."""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
INPUTS = HERE.parent / "inputs"
REFERENCE = json.loads((HERE.parent / "tests/data/reference.json").read_text())


@dataclass(frozen=True)
class Measured:
    """What one process printed, and what it cost."""

    data: object  # the JSON that the process printed
    seconds: float  # elapsed
    megabytes: float  # the peak resident size of its largest process


def measured(*arguments, environment=None, patience=1e6, may_fail=False):
    """Run Python with these arguments in an empty folder.

    A process that outlasts `patience` seconds is stopped, and its `data` is None. So is that of one that fails, if it
    `may_fail`; otherwise that ends the benchmark.
    """
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as errors:
        begun = time.perf_counter()
        process = subprocess.Popen(
            [sys.executable, *map(str, arguments)], cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=errors
        )
        timer = threading.Timer(patience, process.kill)
        timer.start()
        output = process.stdout.read()
        timer.cancel()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - begun
        if status and seconds < patience and not may_fail:
            errors.seek(0)
            sys.exit(f"{arguments} failed:\n{errors.read()[-2000:]}")
    return Measured(None if status else json.loads(output), seconds, usage.ru_maxrss * 1024 / 1e6)


def xrsolve(*arguments, overrides=(), **options):
    """Measure an xrsolve command, whose JSON becomes the `data`. Each override is the KEY=VALUE of one `--set`."""
    settings = [f"--set={override}" for override in overrides]
    return measured("-m", "xrsolve", *arguments, "--json", *settings, **options)


def ccsd_t(deck, overrides=()):
    """Measure PySCF's CCSD(T) on the deck's Hamiltonian. The `data` has its `energy` and `seconds`."""
    return measured(HERE / "ccsd_t.py", deck, *overrides)


def warm_up(environment=None):
    """Fill Numba's cache, so that no run below includes compiling."""
    xrsolve("run", INPUTS / "h2_dimer.yaml", overrides=["xr.order=1"], environment=environment)


@contextmanager
def deck_file(deck):
    """The path of a temporary file that holds the deck, which is given as a dict."""
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        print(json.dumps(deck), file=file, flush=True)
        yield file.name


@contextmanager
def reusing():
    """A function that runs a deck in this process and reuses the work of its earlier calls; and their result file."""
    from xrsolve import run

    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "result.h5")
        yield partial(run, output=file, force=True, reuse=file), file


def state_counts(result):
    """The number of states that each fragment kept, as in "74 + 74"."""
    return " + ".join(str(sum(fragment["states"].values())) for fragment in result["fragments"])


def growth_exponent(sizes, values):
    """The power p of the best fit of values = constant * sizes^p."""
    return np.polyfit(np.log(sizes), np.log(values), 1)[0]


def header(*names):
    """Begin a Markdown table with these columns."""
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|", flush=True)


def row(*cells):
    """Print one row of a Markdown table."""
    print("| " + " | ".join(map(_cell_text, cells)) + " |", flush=True)


def _cell_text(cell):
    """A float gets three significant digits or, from 100 on, all that stand before the point."""
    if not isinstance(cell, float):
        return str(cell)
    return f"{cell:.3g}" if abs(cell) < 100 else f"{cell:.0f}"


def hydrogen_cluster(count=13):
    """A deck of `count` H2 molecules: a compact part of one molecule and its 12 neighbours in a close packing.

    Neighbours are 3.6 angstrom apart. Each molecule is shifted and turned at random.
    """
    random = np.random.default_rng(13)
    sites = [site for site in np.array(list(np.ndindex(3, 3, 3))) - 1 if np.abs(site).sum() in (0, 2)]
    fragments = []
    for site in sites:
        centre = 3.6 / np.sqrt(2) * site + random.uniform(-0.2, 0.2, 3)
        axis = random.normal(size=3)
        atoms = [centre + side * 0.37 * axis / np.linalg.norm(axis) for side in (1, -1)]
        fragments.append({"geometry": "\n".join("H {:.4f} {:.4f} {:.4f}".format(*atom) for atom in atoms)})
    nearest = np.argsort(np.linalg.norm(np.subtract(sites, (0.3, 0.4, 0.5)), axis=1))[:count]
    return {"basis": "6-31g", "integrals": "pyscf", "fragments": [fragments[k] for k in sorted(nearest)]}


def tetracene_casscf():
    """A deck whose time is that of one fitted CASSCF(6, 6). The helium is there to make it a pair."""
    space = {"select": "pi", "electrons": 6, "orbitals": 6}
    fragments = [{"xyz": str(INPUTS / "tetracene.xyz"), "active_space": space}, {"geometry": "He 0 0 30"}]
    return {"basis": "6-31g*", "integrals": "pyscf", "density_fitting": True, "fragments": fragments}
