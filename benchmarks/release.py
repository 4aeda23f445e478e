"""The time, memory and energies of this code against an earlier commit's, in one run.

    python benchmarks/release.py COMMIT [CASE ...]

A case is `five`, `stack`, `thirteen`, `workers`, `casscf`, `ladder`, `fission`, `nickel`, `cobalt` or `iron`. Or it is
a file: a CIF, of which one layer of 4 x 4 cells is solved; or the FCIDUMP of four (10, 10) molecules, whose first and
third are then solved in the field of the others.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import HERE, INPUTS, deck_file, header, hydrogen_cluster, row, tetracene_casscf, xrsolve
from yaml import safe_load

from xrsolve.integrals.fcidump import read_fcidump, write_fcidump
from xrsolve.integrals.molecule import Integrals
from xrsolve.optimize.partition import Partition
from xrsolve.results.units import ELECTRONVOLTS, WAVENUMBERS
from xrsolve.xr.meanfield import MeanField

PATIENCE = 12  # times this code's seconds, after which the earlier commit is stopped
MEV = 1000 * ELECTRONVOLTS  # in one hartree
NITROGENS = [{"geometry": f"N 0 0 {z}", "multiplicity": 4} for z in (0, 2.6)]
FLUORIDES = "F 0 1.28 0; F 0 -1.28 0; F 2.52 0 1.55; F 2.52 0 -1.55; F -2.52 0 1.55; F -2.52 0 -1.55"


def fission():
    """The deck inputs/tetracene_dimer.yaml, with the full path of its XYZ file."""
    deck = safe_load((INPUTS / "tetracene_dimer.yaml").read_text())
    return deck | {"fragments": [entry | {"xyz": str(INPUTS / entry["xyz"])} for entry in deck["fragments"]]}


def fluoride(metal, unpaired):
    """A deck for the dressed spin ladder of M2F6(2-), whose metals have so many unpaired electrons each."""
    molecule = {"geometry": f"{metal} 1.52 0 0; {metal} -1.52 0 0; {FLUORIDES}", "charge": -2}
    return {
        "basis": {metal: "lanl2dz", "F": "6-31g"},
        "dynamic_correlation": True,
        "whole": molecule | {"multiplicity": 2 * unpaired + 1, "active_space": {"select": "open", "optimize": False}},
        "fragments": [{"atoms": [1]}, {"atoms": [2]}],
        "xr": {"multiplicity": list(range(1, 2 * unpaired + 2, 2))},
    }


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
    "fission": (fission(), "total"),
    "nickel": (fluoride("Ni", 2), "total"),
    "cobalt": (fluoride("Co", 3), "total"),
    "iron": (fluoride("Fe", 4), "total"),
}


def layer_cases(crystal):
    """The case of a layer of a crystal. It names the model's states, since their default has changed."""
    space = {"select": "pi", "electrons": 4, "orbitals": 4, "optimize": False}
    deck = {"basis": "6-31g*", "dynamic_correlation": True, "xr": {"multiplicity": [1, 3], "roots": 20}}
    deck["fragments"] = [{"structure": str(Path(crystal).resolve()), "cells": [4, 4, 1], "active_space": space}]
    deck["many_body"] = {"method": "excitons", "states": {"singlets": 1, "triplets": 1, "ions": 1}}
    return {"layer": (deck, "total")}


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


def changes(now, then):
    """How far two results differ, in words: the ground energy, and the other quantities that both have."""
    shifts = np.array([new - old for new, old in zip(now["energies"], then["energies"])])
    texts = [f"energy {1e6 * shifts[0]:.2g} µEh"]
    if now["interaction_energy"] is not None:
        texts.append(f"binding {1e6 * (now['interaction_energy'] - then['interaction_energy']):.2g} µEh")
    if len(shifts) > 1:
        texts.append(f"excitations {MEV * np.abs(shifts - shifts[0]).max():.2g} meV")
    earlier = couplings_of(then)
    for name, magnitudes in couplings_of(now).items():
        texts.append(f"{name} {MEV * np.abs(np.sort(magnitudes) - np.sort(earlier[name])).max():.2g} meV")
    if now["exchange_coupling"] is not None and then["exchange_coupling"] is not None:
        texts.append(
            "J {:.2f} for {:.2f} cm⁻¹".format(*(WAVENUMBERS * run["exchange_coupling"] for run in (now, then)))
        )
    return ", ".join(texts)


def couplings_of(result):
    """The magnitudes of a result's couplings by kind: between its diabatic states, or within an aggregate's pairs."""
    if result.get("couplings"):
        matrix = np.abs(result["couplings"]["matrix"])
        return {"couplings": matrix[np.triu_indices(len(matrix), 1)]}
    pairs = (result.get("many_body") or {}).get("pairs") or ()
    kinds = dict.fromkeys(kind for pair in pairs for kind in pair["couplings"])
    return {f"coupling {kind}": [abs(pair["couplings"].get(kind, 0.0)) for pair in pairs] for kind in kinds}


def compare(name, deck, stage, *options):
    """Run one case with both versions, and print its row. Compiling is left out of the times."""
    with deck_file(deck) as path:
        current = xrsolve("run", path, *options)
        patience = PATIENCE * current.seconds
        earlier = xrsolve("run", path, *options, environment=EARLIER, patience=patience, may_fail=True)
    if earlier.data is None:
        ending = "was stopped" if earlier.seconds > patience else "failed"
        times = current.seconds, earlier.seconds, earlier.seconds / current.seconds
        return row(f"{name}, as processes", *times, current.megabytes, earlier.megabytes, f"the earlier one {ending}")
    stages = current.data["seconds"], earlier.data["seconds"]
    now, then = (seconds[stage] - seconds.get("compile", 0.0) * (stage == "total") for seconds in stages)
    return row(name, now, then, then / now, current.megabytes, earlier.megabytes, changes(current.data, earlier.data))


def cases_of(argument, folder):
    """The cases that one argument of the command line stands for, by name."""
    if argument in CASES:
        return {argument: CASES[argument]}
    return layer_cases(argument) if argument.endswith(".cif") else pair_cases(argument, Path(folder, "pair.fcidump"))


with tempfile.TemporaryDirectory() as folder:
    archive = subprocess.run(
        ["git", "archive", sys.argv[1], "xrsolve"], cwd=HERE.parent, capture_output=True, check=True
    )
    subprocess.run(["tar", "x", "-C", folder], input=archive.stdout, check=True)
    EARLIER = os.environ | {"PYTHONPATH": folder}
    with deck_file(hydrogen_cluster(3)) as path:  # workers do not tell compiling apart
        xrsolve("run", path)
        xrsolve("run", path, environment=EARLIER)
    header("Case", "Now / s", "Then / s", "Then ÷ now", "Now / MB", "Then", "Now − then")
    for argument in sys.argv[2:] or CASES:
        for name, arguments in cases_of(argument, folder).items():
            compare(name, *arguments)
