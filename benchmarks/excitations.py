"""The errors of dressed excitation energies against the best estimates of the QUEST database of Loos and others.

    python benchmarks/excitations.py QUEST.json [third] [MOLECULE ...]

With `third`, the two orders of the dressing are compared, by default on the molecules of up to five heavy atoms.
docs/how-to/benchmark-data.md tells where to get the data. QUEST.json is

    {"molecules": {NAME: {"geometry": geometry, "states": [state, ...]}}}

A geometry is one string in angstrom, such as "H 0 0 0; H 0 0 0.74". A state has its `multiplicity`, and in eV the best
estimate `energy_ev` and the values `caspt2_ipea` and `pc_nevpt2`, which may be null. List the valence pi-pi* states by
energy, without mixed Rydberg states and pure double excitations.

Every other molecule, from the first, chose the defaults; the rest were held out. So keep this order: ethylene,
butadiene, hexatriene, octatetraene, cyclopentadiene, benzene, naphthalene, anthracene, azulene, furan, pyrrole,
thiophene, pyridine, pyrazine, cyclopropenone, methylenecyclopropene, acrolein.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from measure import header, reusing, row

from xrsolve.results.units import ELECTRONVOLTS

ORBITALS = {"SCF": {"optimize": False}, "CASSCF, `average: 3`": {"average": 3}}
FLOWS = {
    ("SCF", "average", "dsrg-pt2"): (0.5, 0.75, 1.0),
    ("SCF", "with-triplet", "dsrg-pt2"): (0.75, 1.0),
    ("CASSCF, `average: 3`", "average", "dsrg-pt2"): (0.5, 0.75, 1.0),
}  # for each choice of orbitals, ensemble and method
BOTH_ORDERS = {
    (orbitals, "average", method): flows
    for orbitals in ORBITALS
    for method, flows in (("dsrg-pt2", (0.75,)), ("dsrg-pt3", (1.0, 2.0)))
}
FRONTIER = {"naphthalene": (4, 6), "anthracene": (4, 6), "azulene": (4, 6)}  # all others take their whole pi system
PEERS = {"CASPT2": "caspt2_ipea", "NEVPT2": "pc_nevpt2"}


def excitation_energies(solve, deck, wanted):
    """The lowest singlet and then triplet excitation energies in eV, as many of each as `wanted[multiplicity]` has."""
    singlets = solve(deck | {"xr": {"multiplicity": 1, "roots": 1 + len(wanted[1])}})
    triplets = solve(deck | {"xr": {"multiplicity": 3, "roots": len(wanted[3])}})
    for warning in singlets.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return (np.array([*singlets.energies[1:], *triplets.energies]) - singlets.energy) * ELECTRONVOLTS


def mean_errors(errors, names, among=None):
    """The mean absolute errors of the singlets and of the triplets of the named molecules.

    The keys of `errors` are (molecule, size of the space, multiplicity, number). With `among`, only its keys count.
    """
    counted = [(key[2], abs(error)) for key, error in errors.items() if key[0] in names and key in (among or errors)]
    return [np.mean([error for spin, error in counted if spin == multiplicity] or np.nan) for multiplicity in (1, 3)]


molecules = json.loads(Path(sys.argv[1]).read_text())["molecules"]
settings, names = FLOWS, sys.argv[2:]
if names[:1] == ["third"]:
    heavy = {
        name: [atom for atom in entry["geometry"].split(";") if atom.split()[0] != "H"]
        for name, entry in molecules.items()
    }
    settings, names = BOTH_ORDERS, names[1:] or [name for name in molecules if len(heavy[name]) <= 5]
errors = defaultdict(dict)  # by peer or by (orbitals, ensemble, method, flow), then by state
header("Molecule", "Orbitals", "Ensemble", "Method", "Flow", "Errors of S1, S2, T1, T2 / eV")
for name in names or molecules:
    wanted = {m: [state for state in molecules[name]["states"] if state["multiplicity"] == m][:2] for m in (1, 3)}
    for size in FRONTIER.get(name, [None]):
        states = {(name, size, m, k): state for m in (1, 3) for k, state in enumerate(wanted[m])}
        best = np.array([state["energy_ev"] for state in states.values()])
        for peer, field in PEERS.items():
            errors[peer] |= {key: state[field] - state["energy_ev"] for key, state in states.items() if state[field]}
        with reusing() as (solve, _):
            for (orbitals, ensemble, method), flows in settings.items():
                if size and orbitals != "SCF":  # the CASSCF of an acene in this basis takes far longer than all else
                    continue
                space = {"select": "pi", "electrons": size, "orbitals": size} | ORBITALS[orbitals]
                fragments = [{"geometry": molecules[name]["geometry"], "active_space": space}]
                for flow in flows:
                    deck = {"basis": "cc-pvtz", "density_fitting": True, "fragments": fragments}
                    deck["dynamic_correlation"] = {"method": method, "flow": flow, "ensemble": ensemble}
                    misses = excitation_energies(solve, deck, wanted) - best
                    errors[orbitals, ensemble, method, flow] |= dict(zip(states, misses))
                    label = name + (f" ({size}, {size})" if size else "")
                    row(label, orbitals, ensemble, method, flow, " ".join(f"{miss:+.3f}" for miss in misses))

subsets = {"Choosing": list(molecules)[::2], "Held out": list(molecules)[1::2], "All": list(molecules)}
subsets["Whole π spaces"] = [name for name in molecules if name not in FRONTIER]
header("Mean absolute error / eV: singlets, triplets", *subsets, *(f"Where {peer} is known" for peer in PEERS))
for method, by_state in errors.items():
    means = [mean_errors(by_state, names) for names in subsets.values()]
    means += [mean_errors(by_state, molecules, errors[peer]) for peer in PEERS]
    label = method if method in PEERS else ", ".join(map(str, method))
    row(label, *(f"{singlets:.3f}, {triplets:.3f}" for singlets, triplets in means))
