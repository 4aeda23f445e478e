"""aggregates.py expansion | tetramer FCIDUMP TPSCI.json | crystal CIF [RUN ...]: `excitons` against its references.

The file of TPSCI has, under `tpsci`, first the run whose `with_pt2` energies count. A crystal's RUN is like 5x5x2, or
5x5x2:7 with a cutoff of 7 Å.
"""

import json
import sys
from pathlib import Path

import numpy as np
from measure import REFERENCE, deck_file, header, row, warm_up, xrsolve

from xrsolve.results.units import ELECTRONVOLTS

MEV = 1000 * ELECTRONVOLTS


def run(deck):
    with deck_file(deck) as path:
        found = xrsolve("run", path)
    for warning in found.data["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    return found


def excitations(result, multiplicity):
    return np.array([root["excitation_energy"] for root in result["roots"][1:] if root["multiplicity"] == multiplicity])


def expansion():
    known = REFERENCE["dressed"]["ethylene_tetramer"]
    header("Hamiltonian", "Groups", "Ground / µEh", "Singlets and triplet pairs / meV", "Triplets / meV", "Seconds")
    for name, exact in (("Plain", known["bare_energies"]), ("Dressed", known["energies"])):
        deck = known["deck"] | {"xr": {"multiplicity": [1, 3], "roots": 11}}
        deck |= {"dynamic_correlation": False} if name == "Plain" else {}
        for groups, keys in (("Pairs", {}), ("Pairs, `cutoff: 5`", {"cutoff": 5}), ("Triples", {"bodies": 3})):
            found, ground = run(deck | {"many_body": keys}), exact["1"][0]
            wanted = {1: np.array(exact["1"][1:]) - ground, 3: np.array(exact["3"]) - ground}
            errors = (np.abs(excitations(found.data, m)[: len(gaps)] - gaps).max() * MEV for m, gaps in wanted.items())
            row(name, groups, (found.data["energy"] - ground) * 1e6, *errors, found.seconds)


def tetramer(integrals, published):
    fragments = [{"orbitals": f"{first}-{first + 9}", "electrons": 10} for first in range(1, 41, 10)]
    deck = {"fcidump": str(Path(integrals).resolve()), "fragments": fragments, "xr": {"roots": 31}}
    found = run(deck | {"many_body": {"method": "excitons", "states": {"triplets": 2, "ions": 0}}})
    theirs = np.sort(json.loads(Path(published).read_text())["tpsci"][0]["with_pt2"])
    ours, theirs = (MEV * (np.array(energies[1:]) - energies[0]) for energies in (found.data["energies"], theirs))
    print(f"\n{found.seconds:.0f} s and {found.megabytes:.0f} MB; ours in meV: {ours.round(1).tolist()}")
    header("States", "Largest difference / meV", "In their spacings from the lowest / meV")
    for name, states in (("Triplets", slice(4)), ("Triplet pairs", slice(4, 22)), ("The others", slice(22, 30))):
        differences = ours[states] - theirs[states]
        row(name, np.abs(differences).max(), np.abs(differences - differences[0]).max())


def crystal(path, *runs):
    """A band's two Davydov components are the mean energies of its absorption along b, and across it."""
    header("Cells", "Molecules", "Cutoff / Å", "Pairs solved", "Products", "Seconds", "MB", "S1 / eV", "Davydov / meV")
    for name in runs or ("5x5x2", "8x8x8"):
        cells, _, cutoff = name.partition(":")
        space = {"select": "pi", "electrons": 4, "orbitals": 4, "optimize": False}
        fragments = [{"structure": str(Path(path).resolve()), "cells": cells, "active_space": space}]
        deck = {"basis": "6-31g*", "dynamic_correlation": True, "fragments": fragments}
        keys = {"method": "excitons", "cutoff": float(cutoff or 5), "states": {"singlets": 2}}
        with deck_file(deck | {"many_body": keys, "xr": {"multiplicity": [1, 3], "roots": 20}}) as file:
            found = xrsolve("run", file, "-o", stored := Path(file).with_suffix(".h5"))
        report, splittings = found.data["many_body"], davydov_splittings(stored)
        stored.unlink()
        sizes = len(found.data["fragments"]), keys["cutoff"], report["groups"]["2"]["computed"], report["products"]["1"]
        lowest = excitations(found.data, 1)[0] * ELECTRONVOLTS
        row(cells, *sizes, found.seconds, found.megabytes, f"{lowest:.4f}", ", ".join(f"{s:.1f}" for s in splittings))


def davydov_splittings(path):
    """For each singlet, E(across b) - E(along b), from the Hamiltonian's moments over that singlet's transitions."""
    from xrsolve.results.exciton_files import hamiltonian_of, stored_excitons

    stored = stored_excitons(path, 0)
    matrix, labels, splittings = hamiltonian_of(stored), stored["labels"].split("\n"), []
    for state in ("(S1)", "(S2)"):
        bright = stored["transition_dipoles"] * np.array([label.endswith(state) for label in labels])[:, None]
        across, along = (np.sum(v * (matrix @ v)) / np.sum(v * v) for v in (bright[:, [0, 2]], bright[:, [1]]))
        splittings.append((across - along) * MEV)
    return splittings


warm_up()
{"expansion": expansion, "tetramer": tetramer, "crystal": crystal}[sys.argv[1]](*sys.argv[2:])
