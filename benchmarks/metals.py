"""J of bimetallic complexes from their singly occupied orbitals, plain and dressed.

    python benchmarks/metals.py METALS.json [SYSTEM ...]

docs/how-to/benchmark-data.md tells where to get the data. METALS.json is

    {"systems": {NAME: {"geometry": geometry, "charge": 3, "local_spins": [1.5, 1.5], "basis": text}}}

A geometry is one string in angstrom, such as "Cr 0 0 0; O 0 0 1.9", whose metals are Cr or Fe. A `basis` that contains
"STO-3G" means cc-pVDZ on Cr and STO-3G elsewhere, and any other means def2-SVP. A system may also have published values
of J in cm-1: `j_experiment`, `j_lassis`, and `j_with_pt2` under `tpsci`.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from measure import header, reusing, row, warm_up

from xrsolve.results.units import WAVENUMBERS

systems = json.loads(Path(sys.argv[1]).read_text())["systems"]
warm_up()
header("Complex", "Atoms", "Plain J / cm⁻¹", "Dressed", "Seconds", "Published")
for name in sys.argv[2:] or systems:
    system = systems[name]
    unpaired = round(2 * sum(system["local_spins"]))
    metals = [k for k, atom in enumerate(system["geometry"].split(";"), 1) if atom.split()[0] in ("Cr", "Fe")]
    molecule = {"geometry": system["geometry"], "charge": system["charge"], "multiplicity": unpaired + 1}
    deck = {
        "basis": {"Cr": "cc-pvdz", "default": "sto-3g"} if "STO-3G" in system["basis"] else "def2-svp",
        "whole": molecule | {"active_space": {"select": "open", "optimize": False}},
        "fragments": [{"atoms": [k]} for k in metals],
        "xr": {"multiplicity": list(range(1, unpaired + 2, 2))},
    }
    with reusing() as (solve, _):
        begun = time.perf_counter()
        dressed = solve(deck | {"dynamic_correlation": True})
        seconds = time.perf_counter() - begun
        plain = solve(deck)
    published = {"TPSCI + PT2": system.get("tpsci", {}).get("j_with_pt2"), "LASSIS": system.get("j_lassis")}
    published["measured"] = system.get("j_experiment")
    quoted = ", ".join(f"{source} {np.mean(values):.0f}" for source, values in published.items() if values)
    couplings = (result.exchange_coupling * WAVENUMBERS for result in (plain, dressed))
    row(name, len(system["geometry"].split(";")), *couplings, seconds, quoted)
