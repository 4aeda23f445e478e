"""The cost of `dsrg-pt3` against PySCF's EOM-CCSD, and the error of its frozen natural orbitals.

    python benchmarks/third_order.py cost [naphthalene] [tetracene]
    python benchmarks/third_order.py frozen QUEST.json [MOLECULE ...]

QUEST.json is that of `excitations.py`.
"""

import json
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
from measure import HERE, INPUTS, deck_file, header, measured, row, warm_up, xrsolve

from xrsolve import run
from xrsolve.dressing import natural_virtuals
from xrsolve.results.units import ELECTRONVOLTS

PATIENCE = 8  # times xrsolve's seconds, after which EOM-CCSD is stopped


def deck_of(basis, fragment):
    """A deck for the three lowest singlets and triplets of one molecule at third order."""
    keys = {"basis": basis, "integrals": "pyscf", "density_fitting": True, "dynamic_correlation": "dsrg-pt3"}
    return keys | {"fragments": [fragment], "xr": {"multiplicity": [1, 3], "roots": 3}}


def cost(*names):
    """Whole processes in 6-31G*, with (6, 6) π spaces. EOM-CCSD runs on the named acenes, by default the first."""
    header("Molecule", "Seconds", "Of which the dressing", "MB", "EOM-CCSD / s")
    for name, file in (("naphthalene", "naphthalene_a.xyz"), ("tetracene", "tetracene.xyz")):
        space = {"select": "pi", "electrons": 6, "orbitals": 6, "optimize": False}
        with deck_file(deck_of("6-31g*", {"xyz": str(INPUTS / file), "active_space": space})) as path:
            xr = xrsolve("run", path)
            theirs = "not run"
            if name in (names or ["naphthalene"]):
                peer = measured(HERE / "pyscf_peers.py", "eom", path, patience=PATIENCE * xr.seconds)
                theirs = peer.seconds if peer.data else f"over {peer.seconds:.0f}"
        row(name, xr.seconds, xr.data["seconds"]["dynamic_correlation"], xr.megabytes, theirs)


def frozen(path, *names):
    """What the frozen natural orbitals change and save, for whole π spaces in cc-pVTZ."""
    molecules = json.loads(Path(path).read_text())["molecules"]
    header("Molecule", "Largest change of an excitation / eV", "Of the energy / mEh", "Share of the dressing's time")
    for name in names or ("acrolein", "pyrrole", "cyclopropenone"):
        fragment = {"geometry": molecules[name]["geometry"], "active_space": {"select": "pi", "optimize": False}}
        truncated = run(deck_of("cc-pvtz", fragment))
        with patch.object(natural_virtuals, "LEAST_OCCUPATION", -1.0):
            full = run(deck_of("cc-pvtz", fragment))
        shifts = np.subtract(truncated.energies, full.energies)
        share = truncated.seconds["dynamic_correlation"] / full.seconds["dynamic_correlation"]
        row(name, ELECTRONVOLTS * np.abs(shifts - shifts[0]).max(), 1e3 * shifts[0], f"{share:.0%}")


warm_up()
{"cost": cost, "frozen": frozen}[sys.argv[1]](*sys.argv[2:])
