"""release.py COMMIT [CASE ...]: this code against an earlier commit's, in one run.

A case is `five`, `stack`, `thirteen` or `casscf`. Or it is the FCIDUMP of four (10, 10) molecules, whose first and
third are then solved in the field of the others.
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

CASES = {  # the deck, and the stage that is timed
    "five": (hydrogen_cluster(5) | {"many_body": {"method": "direct"}}, "solve"),
    "stack": (safe_load((INPUTS / "benzene_stack.yaml").read_text()) | {"integrals": "pyscf"}, "solve"),
    "thirteen": (hydrogen_cluster(), "solve"),
    "casscf": (tetracene_casscf(), "integrals"),
}


def pair_cases(tetramer, path):
    parts = Partition.of(
        read_fcidump(Path(tetramer)).integrals, [range(k, k + 10) for k in range(0, 40, 10)], [(5, 5)] * 4
    )
    pair = MeanField(parts.hamiltonian).embedded((0, 2))
    write_fcidump(path, Integrals(0.0, pair.overlap, pair.one_body, pair.two_body), (10, 10))
    fragments = [{"orbitals": listed, "electrons": 10} for listed in ("1-10", "11-20")]
    deck = {"fcidump": str(path), "fragments": fragments, "solver": {"filter": 1e-6}}
    spins = {"four singlets": {"multiplicity": 1, "roots": 4}, "five triplets": {"multiplicity": 3, "roots": 5}}
    return {name: (deck | {"xr": keys}, "solve") for name, keys in spins.items()}


with tempfile.TemporaryDirectory() as folder:
    archive = subprocess.run(
        ["git", "archive", sys.argv[1], "xrsolve"], cwd=HERE.parent, capture_output=True, check=True
    )
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    header("Case", "Now / s", "Then / s", "Then ÷ now", "Now / MB", "Then", "Now − then / µEh", "Estimate now", "Then")
    for case in sys.argv[2:] or CASES:
        cases = {case: CASES[case]} if case in CASES else pair_cases(case, Path(folder, "pair.fcidump"))
        for name, (deck, stage) in cases.items():
            with deck_file(deck) as path:  # a stage's time leaves compiling out
                runs = [xrsolve("run", path, environment=own) for own in (None, os.environ | {"PYTHONPATH": folder})]
            (now, then), seconds = (run.data for run in runs), [run.data["seconds"][stage] for run in runs]
            change = max((ours - theirs for ours, theirs in zip(now["energies"], then["energies"])), key=abs)
            errors = (1e6 * value for value in (change, now["error_estimate"], then["error_estimate"]))
            row(name, *seconds, seconds[1] / seconds[0], *(run.megabytes for run in runs), *errors)
