"""exchange.py EXCHANGE.json [COMPLEX ...]: dressed J with its range over flows, and how often that holds the reference.

The file has, under `systems`, each one's `geometry`, `charge`, `centres` and `local_spins`. The small ones have J from
the FCI. A complex has a value under `measured`, whose `status` says whether it was read in a source or only recalled;
most geometries are idealized models of the measured compounds. The active space is always the singly occupied orbitals.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from measure import header, in_one_workspace, row

from xrsolve.results.units import WAVENUMBERS

CHEAPEST = (
    "cu2cl6_planar",
    "cu2cl6_twisted",
    "cu2_hydroxo_wide",
    "cu2_hydroxo_narrow",
    "cu2_oxalate",
    "cu2_azide_end_on",
)
METALS = ("Cr", "Mn", "Fe", "Ni", "Cu")


def exact_cases(systems):
    """Each case's name, system with its geometry, basis, and J from the FCI in that basis."""
    linear, anion, triangle = (systems[name] for name in ("h_he_h", "hfh_anion", "h3_he3"))
    for basis in ("6-31g**", "cc-pvdz"):
        for distance, coupling in zip(linear["R"], linear[basis]["j"]):
            geometry = linear["geometry"].replace("R", str(distance))
            yield f"H–He–H, {distance} Å, {basis}", linear | {"geometry": geometry}, basis, coupling
    for angle, coupling in zip(anion["angle"], anion["j"]):
        geometry = f"H 0 0 2; F 0 0 0; H {2 * np.sin(np.radians(angle)):.8f} 0 {2 * np.cos(np.radians(angle)):.8f}"
        yield f"HFH⁻, {angle}°, {anion['basis']}", anion | {"geometry": geometry}, anion["basis"], coupling
    yield f"H₃He₃, sum of three J, {triangle['basis']}", triangle, triangle["basis"], triangle["sum_of_three_j"]


def coupling_and_range(system, basis, fitted):
    """J, its lowest and its highest value in cm-1. With three centres, each is summed over the pairs."""
    multiplicity = round(2 * sum(system["local_spins"])) + 1
    whole = {"geometry": system["geometry"], "charge": system["charge"], "multiplicity": multiplicity}
    deck = {
        "basis": basis,
        "integrals": "pyscf",
        "density_fitting": fitted,
        "dynamic_correlation": True,
        "whole": whole | {"active_space": {"select": "open", "optimize": False}},
        "fragments": [{"atoms": atoms} for atoms in system["centres"]],
        "xr": {"multiplicity": [multiplicity - 2, multiplicity]},
    }
    with in_one_workspace() as solved:
        result = solved(deck).result
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if result.exchange_couplings:
        return np.sum([result.exchange_couplings, *result.exchange_couplings_range], axis=(1, 2)) / 2 * WAVENUMBERS
    return np.array([result.exchange_coupling, *result.exchange_coupling_range]) * WAVENUMBERS


systems = json.loads(Path(sys.argv[1]).read_text())["systems"]
cases = [(*case, "FCI") for case in exact_cases(systems)]
for name in sys.argv[2:] or CHEAPEST:
    system, known = systems[name], systems[name]["measured"]
    basis = {metal: "def2-svp" for metal in METALS if f"{metal} " in system["geometry"]} | {"default": "6-31g"}
    source = "recalled, not checked" if known["status"] == "recalled" else "measured on related compounds"
    cases.append((name, system, basis, known["j"], source))
verdicts = defaultdict(list)  # by the kind of reference: whether the range holds it, and whether J has its sign
header("System", "J / cm⁻¹", "Range", "Reference", "Its source", "In the range")
for name, system, basis, reference, source in cases:
    coupling, lowest, highest = coupling_and_range(system, basis, fitted=source != "FCI")
    verdicts[source].append((holds := lowest <= reference <= highest, coupling * reference > 0))
    span = f"{lowest:.1f} to {highest:.1f}"
    row(name, f"{coupling:.1f}", span, f"{reference:g}", source, "yes" if holds else "no")
header("Reference", "Cases", "The range holds it", "J has its sign")
for source, listed in verdicts.items():
    row(source, len(listed), *np.sum(listed, axis=0).tolist())
