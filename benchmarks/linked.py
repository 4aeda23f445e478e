"""XR on covalently linked rings, against block2's DMRG and published TPSCI energies.

    python benchmarks/linked.py binaphthyl
    python benchmarks/linked.py RINGS.json [p1 p1:5 p2 p3 p4]

A number after a system's name is that of its roots. docs/how-to/benchmark-data.md tells where to get the data.
RINGS.json has the systems p1 to p4, and their FCIDUMP files lie beside it:

    {"systems": {NAME: {"fcidump": file, "fragment_orbitals": [[0, 1, 2, 3, 4, 5], [6, ...], ...],
                        "tpsci": [{"variational": [energy, ...]}]}}}

The energies are totals in hartree, of the run with the tightest threshold. The authors' tables are in eV: divide them
by 27.2114.
"""

import json
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from measure import HERE, INPUTS, deck_file, header, measured, row, xrsolve

from xrsolve import export

AGAINST_DMRG = {"p2": ("1e-5", "1e-6"), "p4": ("1e-5", "1e-6")}  # the filters; other systems are held against TPSCI


def beside_dmrg(name, runs, fcidump):
    """Tabulate XR's runs, given by their filter, and block2's stages until it has passed the lowest of them."""
    if not find_spec("block2"):
        sys.exit('block2 is not installed: pip install ".[benchmarks]"')
    header(name, "Seconds", "Energy / Eh", "Estimate / µEh")
    for weight, run in runs.items():
        result = run.data
        row(
            f"XR, `filter: {weight}`",
            result["seconds"]["solve"],
            f"{result['energy']:.6f}",
            result["error_estimate"] * 1e6,
        )
    lowest = min(run.data["energy"] for run in runs.values())
    for stage in measured(HERE / "dmrg.py", fcidump, "atoms", 1000, lowest).data:
        row(f"block2, M = {stage['bond']}", stage["seconds"], f"{stage['energy']:.6f}", "")


def binaphthyl():
    """inputs/binaphthyl.yaml at two filters, against block2 on the exported Hamiltonian."""
    with tempfile.TemporaryDirectory() as folder:
        output, fcidump = Path(folder, "result.h5"), Path(folder, "result.fcidump")
        run = xrsolve("run", INPUTS / "binaphthyl.yaml", "-o", output)
        tighter = xrsolve("run", INPUTS / "binaphthyl.yaml", overrides=["solver.filter=1e-7"])
        export(output, fcidump=fcidump)
        beside_dmrg("2,2'-Binaphthyl", {"1e-6": run, "1e-7": tighter}, fcidump)
        print(f"\nThe whole run: {run.seconds:.0f} s, {run.megabytes:.0f} MB, {run.data['warnings']}")


def rings(published, names):
    """The named systems of four benzene rings against TPSCI, and the doubly linked ones against block2 too."""
    for entry in names:
        name, _, roots = entry.partition(":")
        roots = int(roots or 1)
        system = json.loads(published.read_text())["systems"][name]
        fragments = [{"orbitals": [k + 1 for k in ring], "electrons": 6} for ring in system["fragment_orbitals"]]
        fcidump = published.parent / system["fcidump"]
        deck = {"fcidump": str(fcidump), "fragments": fragments}
        with deck_file(deck | {"many_body": {"method": "direct"}, "xr": {"roots": roots}}) as path:
            filters = AGAINST_DMRG.get(name, ("1e-6",))
            runs = {weight: xrsolve("run", path, overrides=[f"solver.filter={weight}"]) for weight in filters}
        best = runs[filters[-1]]
        result = best.data
        below = 1e6 * np.subtract(system["tpsci"][0]["variational"][:roots], result["energies"])
        header("System", "Roots", "Seconds", "MB", "Below TPSCI / µEh", "Estimate / µEh", "Warnings")
        row(
            name,
            roots,
            best.seconds,
            best.megabytes,
            below.round().tolist(),
            result["error_estimate"] * 1e6,
            len(result["warnings"]),
        )
        if name in AGAINST_DMRG:
            beside_dmrg(name, runs, fcidump)


if sys.argv[1] == "binaphthyl":
    binaphthyl()
else:
    rings(Path(sys.argv[1]).resolve(), sys.argv[2:] or ("p1", "p3", "p1:5", "p2", "p4"))
