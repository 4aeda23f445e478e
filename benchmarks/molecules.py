"""XR on the active spaces of separate molecules, against reference values, PySCF's CASCI and block2's DMRG.

python benchmarks/molecules.py [errors] [casci] [dmrg]
"""

import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from measure import HERE, INPUTS, REFERENCE, deck_file, header, measured, row, state_counts, warm_up, xrsolve

from xrsolve import export

MOLECULES = REFERENCE["molecules"]


def errors():
    """The largest errors of the energies and oscillator strengths of small dimers, against their CASCI."""
    header("System", "2S+1", "Roots", "Orbitals and integrals / s", "XR / s", "Largest error / µEh", "In f")
    for name, reference in MOLECULES.items():
        if name == "naphthalene_dimer":
            continue
        for spin, energies in reference["energies"].items():
            with deck_file(reference["deck"] | {"xr": {"multiplicity": spin, "roots": len(energies)}}) as deck:
                result = xrsolve("run", deck).data
            strengths = [root["oscillator_strength"] or 0 for root in result["roots"]]
            misses = [np.abs(np.subtract(result["energies"], energies)).max() * 1e6]
            misses.append(np.abs(np.subtract(strengths, reference["oscillator_strengths"].get(spin, 0))).max())
            row(f"`{name}`", spin, len(energies), result["seconds"]["integrals"], result["seconds"]["solve"], *misses)


def casci():
    """The time and the error of XR and of PySCF's symmetric solver, for a benzene dimer."""
    exact = MOLECULES["benzene_dimer"]["energies"]["1"][0]
    with deck_file(MOLECULES["benzene_dimer"]["deck"]) as deck:
        xr = xrsolve("run", deck)
        peer = measured(HERE / "casci.py", deck, "direct_spin0_symm").data
    seconds = xr.data["seconds"]["solve"]
    header("Benzene dimer", "Seconds", "÷ XR", "Error / µEh")
    row(f"XR, {state_counts(xr.data)} states", seconds, 1, (xr.data["energy"] - exact) * 1e6)
    row(f"PySCF, {peer['group']}", peer["seconds"], peer["seconds"] / seconds, (peer["energy"] - exact) * 1e6)


def dmrg():
    """The time against the error of XR at three filters and of block2, for a naphthalene dimer."""
    best = xrsolve("run", INPUTS / "naphthalene_dimer.yaml", "-o", folder / "dimer.h5")
    print(
        f"\nWhole run: {best.data['energy']:.9f} Eh, estimate {best.data['error_estimate']:.1e}, {best.data['seconds']}"
    )
    export(folder / "dimer.h5", fcidump=folder / "dimer.fcidump")
    header("Naphthalene dimer", "Seconds", "Above the first row / µEh")
    runs = {"default": best}
    for weight in ("1e-7", "1e-6"):
        solver = f"solver={{filter: {weight}, tolerance: {10 * float(weight)}}}"
        runs[f"`filter` {weight}"] = xrsolve("run", INPUTS / "naphthalene_dimer.yaml", overrides=[solver])
    for name, run in runs.items():
        above = (run.data["energy"] - best.data["energy"]) * 1e6
        row(f"XR, {name}, {state_counts(run.data)} states", run.data["seconds"]["solve"], above)
    if not find_spec("block2"):
        sys.exit('block2 is not installed: pip install ".[benchmarks]"')
    peer = measured(HERE / "dmrg.py", folder / "dimer.fcidump", "halves", 750)
    for stage in peer.data:
        row(f"block2, M = {stage['bond']}", stage["seconds"], (stage["energy"] - best.data["energy"]) * 1e6)


warm_up()
for part in sys.argv[1:] or ("errors", "casci", "dmrg"):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        {"errors": errors, "casci": casci, "dmrg": dmrg}[part]()
