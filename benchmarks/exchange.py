"""The dressed J with its range over flows, and how often that range holds the reference.

    python benchmarks/exchange.py benchmarks/exchange.json [COMPLEX ...]

The active space is always the singly occupied orbitals. The small systems, whose reference is the FCI, are always run.
A complex has a value under `measured`, whose `status` says whether it was read in a source or only recalled; the
geometries are idealized models of the measured compounds.

exchange.json lacks the two Cu2Cl6 dianions, whose geometry is CP2K's (see docs/how-to/benchmark-data.md). Name the
complexes to run, or add those two like the others: `cu2cl6_twisted` as CP2K has it, and `cu2cl6_planar` with its ends
turned into the plane.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from measure import header, row

import xrsolve
from xrsolve.results.units import WAVENUMBERS

DEFAULT_COMPLEXES = (
    "cu2cl6_planar",
    "cu2cl6_twisted",
    "cu2_hydroxo_wide",
    "cu2_hydroxo_narrow",
    "cu2_oxalate",
    "cu2_azide_end_on",
)
METALS = ("Cr", "Mn", "Fe", "Ni", "Cu")


def exact_cases(systems):
    """The small systems, each as its name, its entry with a geometry, its basis, and the FCI's J in that basis."""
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
    """J and its lowest and highest value over flows, in cm-1. With three centres, each is summed over the pairs."""
    multiplicity = round(2 * sum(system["local_spins"])) + 1
    molecule = {"geometry": system["geometry"], "charge": system["charge"], "multiplicity": multiplicity}
    deck = {
        "basis": basis,
        "integrals": "pyscf",
        "density_fitting": fitted,
        "dynamic_correlation": True,
        "whole": molecule | {"active_space": {"select": "open", "optimize": False}},
        "fragments": [{"atoms": atoms} for atoms in system["centres"]],
        "xr": {"multiplicity": [multiplicity - 2, multiplicity]},
    }
    result = xrsolve.run(deck)
    for warning in result.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if result.exchange_couplings:
        return np.sum([result.exchange_couplings, *result.exchange_couplings_range], axis=(1, 2)) / 2 * WAVENUMBERS
    return np.array([result.exchange_coupling, *result.exchange_coupling_range]) * WAVENUMBERS


systems = json.loads(Path(sys.argv[1]).read_text())["systems"]
cases = [(*case, "FCI") for case in exact_cases(systems)]
for name in sys.argv[2:] or DEFAULT_COMPLEXES:
    system = systems[name]
    measurement = system["measured"]
    basis = {metal: "def2-svp" for metal in METALS if f"{metal} " in system["geometry"]} | {"default": "6-31g"}
    source = "recalled, not checked" if measurement["status"] == "recalled" else "measured on related compounds"
    cases.append((name, system, basis, measurement["j"], source))
verdicts = defaultdict(list)  # by the kind of reference: whether the range holds it, and whether J has its sign
header("System", "J / cm⁻¹", "Range", "Reference", "Its source", "In the range")
for name, system, basis, reference, source in cases:
    coupling, lowest, highest = coupling_and_range(system, basis, fitted=source != "FCI")
    holds = lowest <= reference <= highest
    verdicts[source].append((holds, coupling * reference > 0))
    span = f"{lowest:.1f} to {highest:.1f}"
    row(name, f"{coupling:.1f}", span, f"{reference:g}", source, "yes" if holds else "no")
header("Reference", "Cases", "The range holds it", "J has its sign")
for source, outcomes in verdicts.items():
    row(source, len(outcomes), *np.sum(outcomes, axis=0).tolist())
