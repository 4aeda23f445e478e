"""aggregates.py expansion | tetramer FCIDUMP TPSCI.json | scale CIF | settling CIF [CELLS ...]: tests of `excitons`.

The file of TPSCI has, under `tpsci`, first the run whose `with_pt2` energies count. The CIF's crystal is monoclinic,
with two molecules in a cell.
"""

import json
import sys
from pathlib import Path

import numpy as np
from measure import REFERENCE, deck_file, header, in_one_workspace, row, warm_up, xrsolve
from scipy.signal import find_peaks

from xrsolve.results.absorption import absorption_of
from xrsolve.results.units import ELECTRONVOLTS

MEV = 1000 * ELECTRONVOLTS
WIDTH = 0.1  # eV; the default of `xrsolve spectrum`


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
    found = run(deck | {"many_body": {"method": "excitons", "states": {"singlets": 1, "triplets": 2, "ions": 0}}})
    theirs = np.sort(json.loads(Path(published).read_text())["tpsci"][0]["with_pt2"])
    ours, theirs = (MEV * (np.array(energies[1:]) - energies[0]) for energies in (found.data["energies"], theirs))
    print(f"\n{found.seconds:.0f} s and {found.megabytes:.0f} MB; ours in meV: {ours.round(1).tolist()}")
    header("States", "Largest difference / meV", "In the spacings of neighbours / meV")
    for name, states in (("Triplets", slice(4)), ("Triplet pairs", slice(4, 22)), ("The others", slice(22, 30))):
        differences = ours[states] - theirs[states]
        row(name, np.abs(differences).max(), np.abs(np.diff(differences)).max())


def crystal_deck(path, cells, cutoff=5.0):
    space = {"select": "pi", "electrons": 4, "orbitals": 4, "optimize": False}
    deck = {"basis": "6-31g*", "dynamic_correlation": True, "xr": {"multiplicity": [1, 3], "roots": 20}}
    deck["fragments"] = [{"structure": str(Path(path).resolve()), "cells": cells, "active_space": space}]
    return deck | {"many_body": {"method": "excitons", "cutoff": cutoff}}


def scale(path):
    header("Cells", "Molecules", "Pairs", "Solved", "Singlet products", "Seconds", "MB")
    for cells in ("5x5x2", "8x8x8"):
        found = run(crystal_deck(path, cells))
        report, molecules = found.data["many_body"], len(found.data["fragments"])
        row(cells, molecules, *report["groups"]["2"].values(), report["products"]["1"], found.seconds, found.megabytes)


def settling(path, *sizes):
    header("Cells", "Cutoff / Å", "Pairs solved", "Lowest singlet / eV", "Lowest triplet", "Davydov splittings / meV")
    cutoffs = {"5x5x2": (3.5, 5.0, 7.0), "3x3x2": (5.0,), "5x5x5": (5.0,), "8x8x8": (5.0,), "2x2x1": (5.0, 50.0)}
    roots = []
    for cells in sizes or cutoffs:
        with in_one_workspace({}) as solve:
            for cutoff in cutoffs.get(cells, (5.0,)):
                record = solve(crystal_deck(path, cells, cutoff))
                result, splittings = record.result.to_dict(), davydov_splittings(record)
                lowest = (f"{excitations(result, m)[0] * ELECTRONVOLTS:.4f}" for m in (1, 3))
                solved = result["many_body"]["groups"]["2"]["computed"]
                row(cells, cutoff, solved, *lowest, ", ".join(f"{splitting:.1f}" for splitting in splittings))
                roots.append([excitations(result, 1)[:16], excitations(result, 3)[:8]])
    if cells != "2x2x1":
        return
    changes = (np.abs(with_cutoff - without).max() * MEV for with_cutoff, without in zip(*roots[-2:]))
    print(
        "\nThe cutoff moves the last crystallite's singlets by {:.1f} meV, and its triplets by {:.1f}".format(*changes)
    )


def davydov_splittings(record):
    """For S1 and S2, in meV: the peak that `spectrum` shows for light across the b axis, less that for light along it.

    Each band is looked for within half the distance between the two site energies, on the innermost molecule.
    """
    report = record.result.many_body
    spectrum = absorption_of(record.result, record.arrays["excitons"], WIDTH, ["x", "y", "z"])
    along, across = spectrum.polarized["y"], spectrum.polarized["x"] + spectrum.polarized["z"]
    sites = [report["site_energies"][state][report["innermost"][0]] * ELECTRONVOLTS for state in ("S1", "S2")]
    bands = [np.abs(spectrum.energies - site) < (sites[1] - sites[0]) / 2 for site in sites]
    return [1000 * (peak(spectrum.energies, across, band) - peak(spectrum.energies, along, band)) for band in bands]


def peak(energies, curve, band):
    """The energy of the curve's highest maximum within the band, from a parabola through three points."""
    top = max((k for k in find_peaks(curve)[0] if band[k]), key=curve.__getitem__)
    before, height, after = curve[top - 1 : top + 2]
    return energies[top] + (energies[1] - energies[0]) * (before - after) / (2 * (before - 2 * height + after))


warm_up()
{"expansion": expansion, "tetramer": tetramer, "scale": scale, "settling": settling}[sys.argv[1]](*sys.argv[2:])
