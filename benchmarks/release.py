"""The time, memory and energies of this code against an earlier commit's, in one run.

    python benchmarks/release.py COMMIT [CASE ...]

A case is `five`, `stack`, `thirteen`, `workers`, `casscf` or `ladder`. Or it is the FCIDUMP of four (10, 10)
molecules, whose first and third are then solved in the field of the others.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from measure import HERE, INPUTS, deck_file, header, hydrogen_cluster, row, tetracene_casscf, xrsolve
from yaml import safe_load

from xrsolve.integrals.fcidump import read_fcidump, write_fcidump
from xrsolve.integrals.molecule import Integrals
from xrsolve.optimize.partition import Partition
from xrsolve.xr.meanfield import MeanField

PATIENCE = 12  # times this code's seconds, after which the earlier commit is stopped
NITROGENS = [{"geometry": f"N 0 0 {z}", "multiplicity": 4} for z in (0, 2.6)]
CASES = {  # the deck, the stage that is timed, and any options
    "five": (hydrogen_cluster(5) | {"many_body": {"method": "direct"}}, "solve"),
    "stack": (safe_load((INPUTS / "benzene_stack.yaml").read_text()) | {"integrals": "pyscf"}, "solve"),
    "thirteen": (hydrogen_cluster(), "solve"),
    "workers": (hydrogen_cluster(), "solve", "--jobs=2"),
    "ladder": (
        {"basis": "6-31g", "integrals": "pyscf", "fragments": NITROGENS, "xr": {"multiplicity": [1, 3, 5, 7]}},
        "solve",
    ),
    "casscf": (tetracene_casscf(), "integrals"),
}


def pair_cases(tetramer, path):
    """Three cases for one pair of a tetramer's FCIDUMP, whose embedded Hamiltonian is written to `path`."""
    parts = Partition.of(
        read_fcidump(Path(tetramer)).integrals, [range(k, k + 10) for k in range(0, 40, 10)], [(5, 5)] * 4
    )
    pair = MeanField(parts.hamiltonian).embedded((0, 2))
    write_fcidump(path, Integrals(0.0, pair.overlap, pair.one_body, pair.two_body), (10, 10))
    fragments = [{"orbitals": listed, "electrons": 10} for listed in ("1-10", "11-20")]
    deck = {"fcidump": str(path), "fragments": fragments, "solver": {"filter": 1e-6}}
    spins = {"four singlets": (1, 4), "five triplets": (3, 5), "one quintet": (5, 1)}
    return {name: (deck | {"xr": {"multiplicity": m, "roots": n}}, "solve") for name, (m, n) in spins.items()}


def compare(name, deck, stage, *options):
    """Run one case with both versions, and print its row."""
    with deck_file(deck) as path:  # a stage's time leaves compiling out
        current = xrsolve("run", path, *options)
        earlier = xrsolve("run", path, *options, environment=EARLIER, patience=PATIENCE * current.seconds)
    if earlier.data is None:
        return row(f"{name}, as processes", current.seconds, f"over {earlier.seconds:.0f}", f"over {PATIENCE}")
    now, then = current.data, earlier.data
    seconds = now["seconds"][stage], then["seconds"][stage]
    change = max((new - old for new, old in zip(now["energies"], then["energies"])), key=abs)
    errors = (1e6 * value for value in (change, now["error_estimate"], then["error_estimate"]))
    return row(name, *seconds, seconds[1] / seconds[0], current.megabytes, earlier.megabytes, *errors)


with tempfile.TemporaryDirectory() as folder:
    archive = subprocess.run(
        ["git", "archive", sys.argv[1], "xrsolve"], cwd=HERE.parent, capture_output=True, check=True
    )
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    EARLIER = os.environ | {"PYTHONPATH": folder}
    with deck_file(hydrogen_cluster(3)) as path:  # workers do not tell compiling apart
        xrsolve("run", path)
        xrsolve("run", path, environment=EARLIER)
    header("Case", "Now / s", "Then / s", "Then ÷ now", "Now / MB", "Then", "Now − then / µEh", "Estimate now", "Then")
    for case in sys.argv[2:] or CASES:
        cases = {case: CASES[case]} if case in CASES else pair_cases(case, Path(folder, "pair.fcidump"))
        for name, arguments in cases.items():
            compare(name, *arguments)
