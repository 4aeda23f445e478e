"""excitations.py QUEST.json [MOLECULE ...]: excitation energies with dynamic correlation against best estimates.

The file has, under `molecules`, a `geometry` and the pi-pi* `states` of each, from the QUEST database of Loos and
others. Every other molecule, from the first, chose the defaults; the rest were held out.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from measure import header, in_one_workspace, row

from xrsolve.results.units import ELECTRONVOLTS

ORBITALS = {"SCF": {"optimize": False}, "CASSCF, `average: 3`": {"average": 3}}
WAYS = {
    ("SCF", "average"): (0.5, 0.75, 1.0),
    ("SCF", "with-triplet"): (0.75, 1.0),
    ("CASSCF, `average: 3`", "average"): (0.5, 0.75, 1.0),
}  # the flows for each choice of orbitals and ensemble
FRONTIER = {"naphthalene": (4, 6), "anthracene": (4, 6), "azulene": (4, 6)}  # all others take their whole pi system
PEERS = {"CASPT2": "caspt2_ipea", "NEVPT2": "pc_nevpt2"}


def excitation_energies(run, deck, wanted):
    """In eV: as many singlets and triplets as are `wanted`, each by energy."""
    decks = (deck | {"xr": {"multiplicity": m, "roots": len(wanted[m]) + (m == 1)}} for m in (1, 3))
    singlets, triplets = (run(each).result for each in decks)
    for warning in singlets.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    return (np.array([*singlets.energies[1:], *triplets.energies]) - singlets.energy) * ELECTRONVOLTS


def mean_errors(errors, half, among=None):
    """For singlets and for triplets; with `among`, over the states of that peer alone."""
    chosen = [(key[2], abs(error)) for key, error in errors.items() if key[0] in half and key in (among or errors)]
    return [np.mean([error for m, error in chosen if m == spin] or np.nan) for spin in (1, 3)]


molecules = json.loads(Path(sys.argv[1]).read_text())["molecules"]
errors = defaultdict(dict)  # by way, then by molecule, space, multiplicity and number
header("Molecule", "Orbitals", "Ensemble", "Flow", "Errors of S1, S2, T1, T2 / eV")
for name in sys.argv[2:] or molecules:
    wanted = {m: [state for state in molecules[name]["states"] if state["multiplicity"] == m][:2] for m in (1, 3)}
    for size in FRONTIER.get(name, [None]):
        states = {(name, size, m, k): state for m in (1, 3) for k, state in enumerate(wanted[m])}
        best = np.array([state["energy_ev"] for state in states.values()])
        for peer, field in PEERS.items():
            errors[peer] |= {key: state[field] - state["energy_ev"] for key, state in states.items() if state[field]}
        with in_one_workspace() as run:
            for (orbitals, ensemble), flows in WAYS.items():
                if size and orbitals != "SCF":  # the CASSCF of an acene in this basis takes far longer than all else
                    continue
                space = {"select": "pi", "electrons": size, "orbitals": size} | ORBITALS[orbitals]
                fragments = [{"geometry": molecules[name]["geometry"], "active_space": space}]
                for flow in flows:
                    deck = {"basis": "cc-pvtz", "density_fitting": True, "fragments": fragments}
                    deck["dynamic_correlation"] = {"flow": flow, "ensemble": ensemble}
                    misses = excitation_energies(run, deck, wanted) - best
                    errors[orbitals, ensemble, flow] |= dict(zip(states, misses))
                    label = name + (f" ({size}, {size})" if size else "")
                    row(label, orbitals, ensemble, flow, " ".join(f"{miss:+.3f}" for miss in misses))

halves = {"Choosing": list(molecules)[::2], "Held out": list(molecules)[1::2], "All": list(molecules)}
halves["Whole π spaces"] = [name for name in molecules if name not in FRONTIER]
header("Mean absolute error / eV: singlets, triplets", *halves, *(f"Where {peer} is known" for peer in PEERS))
for way, found in errors.items():
    pairs = [mean_errors(found, half) for half in halves.values()]
    pairs += [mean_errors(found, molecules, errors[peer]) for peer in PEERS]
    row(way if way in PEERS else ", ".join(map(str, way)), *(f"{one:.3f}, {three:.3f}" for one, three in pairs))
