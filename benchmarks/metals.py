"""metals.py METALS.json [SYSTEM ...]: J of bimetallic complexes from their singly occupied orbitals, plain and dressed.

The file has, under `systems`, each one's `geometry`, `charge` and `local_spins`, and the published values of J.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
from measure import header, in_one_workspace, row, warm_up

from xrsolve.results.units import WAVENUMBERS

systems = json.loads(Path(sys.argv[1]).read_text())["systems"]
warm_up()
header("Complex", "Atoms", "Plain J / cm⁻¹", "Dressed", "Seconds", "Published")
for name in sys.argv[2:] or systems:
    system, unpaired = systems[name], round(2 * sum(systems[name]["local_spins"]))
    metals = [k for k, atom in enumerate(system["geometry"].split(";"), 1) if atom.split()[0] in ("Cr", "Fe")]
    whole = {"geometry": system["geometry"], "charge": system["charge"], "multiplicity": unpaired + 1}
    deck = {
        "basis": {"Cr": "cc-pvdz", "default": "sto-3g"} if "STO-3G" in system["basis"] else "def2-svp",
        "whole": whole | {"active_space": {"select": "open", "optimize": False}},
        "fragments": [{"atoms": [k]} for k in metals],
        "xr": {"multiplicity": list(range(1, unpaired + 2, 2))},
    }
    with in_one_workspace(pieces := {}) as solved:
        begun = time.perf_counter()
        dressed = solved(deck | {"dynamic_correlation": True})
        seconds = time.perf_counter() - begun
        for piece in [piece for piece in pieces if not piece.startswith("molecule")]:
            del pieces[piece]  # the plain run takes only the orbitals of the dressed one
        plain = solved(deck)
    published = {"TPSCI + PT2": system.get("tpsci", {}).get("j_with_pt2"), "LASSIS": system.get("j_lassis")}
    published["measured"] = system.get("j_experiment")
    known = ", ".join(f"{source} {np.mean(values):.0f}" for source, values in published.items() if values)
    couplings = (record.result.exchange_coupling * WAVENUMBERS for record in (plain, dressed))
    row(name, len(system["geometry"].split(";")), *couplings, seconds, known)
