"""The error and the cost of `many_body.method: excitons`.

    python benchmarks/aggregates.py expansion
    python benchmarks/aggregates.py tetramer TETRAMER.fcidump TPSCI.json
    python benchmarks/aggregates.py scale NAPHTHALENE.cif
    python benchmarks/aggregates.py settling NAPHTHALENE.cif [CELLS ...]

docs/how-to/benchmark-data.md tells where to get the files. The crystal must be monoclinic, with two molecules in a
cell; CELLS are written as 5x5x2. The FCIDUMP has four molecules of ten orbitals each, in order. TPSCI.json is

    {"tpsci": [{"with_pt2": [energy, ...]}]}

with the 31 total energies, in hartree, of the run with the tightest threshold. The authors' tables are in eV: divide
them by 27.2114.
"""

import json
import sys
from pathlib import Path

import numpy as np
from measure import REFERENCE, deck_file, header, reusing, row, warm_up, xrsolve
from scipy.signal import find_peaks

from xrsolve import spectrum as spectrum_of
from xrsolve.results.units import ELECTRONVOLTS

MEV = 1000 * ELECTRONVOLTS  # in one hartree
WIDTH = 0.1  # eV; the default of `xrsolve spectrum`


def run_deck(deck):
    """Measure `xrsolve run` on a deck that is given as a dict, and pass on its warnings."""
    with deck_file(deck) as path:
        run = xrsolve("run", path)
    for warning in run.data["warnings"]:
        print(f"warning: {warning}", file=sys.stderr)
    return run


def excitations(result, multiplicity):
    """The excitation energies of the roots of one multiplicity, in hartree."""
    return np.array([root["excitation_energy"] for root in result["roots"][1:] if root["multiplicity"] == multiplicity])


def expansion():
    """The largest errors of the sums over pairs and triples, against the exact roots of four ethylenes."""
    reference = REFERENCE["dressed"]["ethylene_tetramer"]
    header("Hamiltonian", "Groups", "Ground / µEh", "Singlets and triplet pairs / meV", "Triplets / meV", "Seconds")
    for name, exact in (("Plain", reference["bare_energies"]), ("Dressed", reference["energies"])):
        deck = reference["deck"] | {"xr": {"multiplicity": [1, 3], "roots": 11}}
        if name == "Plain":
            deck["dynamic_correlation"] = False
        ground = exact["1"][0]
        exact_gaps = {1: np.array(exact["1"][1:]) - ground, 3: np.array(exact["3"]) - ground}
        for groups, keys in (("Pairs", {}), ("Pairs, `cutoff: 5`", {"cutoff": 5}), ("Triples", {"bodies": 3})):
            run = run_deck(deck | {"many_body": keys})
            errors = [
                np.abs(excitations(run.data, multiplicity)[: len(gaps)] - gaps).max() * MEV
                for multiplicity, gaps in exact_gaps.items()
            ]
            row(name, groups, (run.data["energy"] - ground) * 1e6, *errors, run.seconds)


def tetramer(integrals, published):
    """The excitation energies of a tetracene tetramer by pairs, against the published TPSCI + PT2."""
    fragments = [{"orbitals": f"{first}-{first + 9}", "electrons": 10} for first in range(1, 41, 10)]
    deck = {"fcidump": str(Path(integrals).resolve()), "fragments": fragments, "xr": {"roots": 31}}
    run = run_deck(deck | {"many_body": {"method": "excitons", "states": {"singlets": 1, "triplets": 2, "ions": 1}}})
    tpsci_energies = np.sort(json.loads(Path(published).read_text())["tpsci"][0]["with_pt2"])
    xr, tpsci = (MEV * (np.array(energies[1:]) - energies[0]) for energies in (run.data["energies"], tpsci_energies))
    print(f"\n{run.seconds:.0f} s and {run.megabytes:.0f} MB; ours in meV: {xr.round(1).tolist()}")
    header("States", "Largest difference / meV", "In the spacings of neighbours / meV")
    kinds = "Triplets", "Triplet pairs", "The lowest local singlet", "The others"
    for name, differences in zip(kinds, np.split(xr - tpsci, [4, 22, 23])):
        row(name, float(max(differences, key=abs)), np.abs(np.diff(differences)).max(initial=0.0))


def crystal_deck(path, cells, cutoff=5.0):
    """A deck for so many cells of a crystal, with dressed (4, 4) spaces. The cutoff is in angstrom."""
    space = {"select": "pi", "electrons": 4, "orbitals": 4, "optimize": False}
    deck = {"basis": "6-31g*", "dynamic_correlation": True, "xr": {"multiplicity": [1, 3], "roots": 20}}
    deck["fragments"] = [{"structure": str(Path(path).resolve()), "cells": cells, "active_space": space}]
    return deck | {"many_body": {"method": "excitons", "cutoff": cutoff}}


def scale(path):
    """The time and memory of a small and a large crystallite."""
    header("Cells", "Molecules", "Pairs", "Solved", "Singlet products", "Seconds", "MB")
    for cells in ("5x5x2", "8x8x8"):
        run = run_deck(crystal_deck(path, cells))
        report = run.data["many_body"]
        molecules = len(run.data["fragments"])
        row(cells, molecules, *report["groups"]["2"].values(), report["products"]["1"], run.seconds, run.megabytes)


def settling(path, *sizes):
    """How the lowest roots and the Davydov splittings change with the size of a crystallite and with the cutoff."""
    header("Cells", "Cutoff / Å", "Pairs solved", "Lowest singlet / eV", "Lowest triplet", "Davydov splittings / meV")
    cutoffs = {"5x5x2": (3.5, 5.0, 7.0), "3x3x2": (5.0,), "5x5x5": (5.0,), "8x8x8": (5.0,), "2x2x1": (5.0, 50.0)}
    roots = []
    with reusing() as (solve, file):
        for cells in sizes or cutoffs:
            for cutoff in cutoffs.get(cells, (5.0,)):
                result = solve(crystal_deck(path, cells, cutoff)).to_dict()
                splittings = davydov_splittings(result["many_body"], file)
                lowest = (f"{excitations(result, multiplicity)[0] * ELECTRONVOLTS:.4f}" for multiplicity in (1, 3))
                solved = result["many_body"]["groups"]["2"]["computed"]
                row(cells, cutoff, solved, *lowest, ", ".join(f"{splitting:.1f}" for splitting in splittings))
                roots.append([excitations(result, 1)[:16], excitations(result, 3)[:8]])
    if cells != "2x2x1":
        return
    changes = (np.abs(with_cutoff - without).max() * MEV for with_cutoff, without in zip(*roots[-2:]))
    print(
        "\nThe cutoff moves the last crystallite's singlets by {:.1f} meV, and its triplets by {:.1f}".format(*changes)
    )


def davydov_splittings(report, file):
    """The Davydov splittings of S1 and S2, in meV: the peak for light across the b axis, less that for light along it.

    Each band is looked for around its site energy on the innermost molecule, within half the distance to the other.
    """
    spectrum = spectrum_of(file, width=WIDTH, polarization=["x", "y", "z"])
    along = spectrum.polarized["y"]
    across = spectrum.polarized["x"] + spectrum.polarized["z"]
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
