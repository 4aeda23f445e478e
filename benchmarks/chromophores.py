"""The errors of `active_space: auto`, with no other setting, against the QUEST database of Loos and others.

    python benchmarks/chromophores.py QUEST.json [MORE.json ...] [--sets developing held-out dyes] [--basis NAME]

The files have the format of `excitations.py`. A state also has its `label`, such as 1B2u, its `type`, npi or ppi (the
default), its `oscillator_strength` and the value `eom_ccsd`. A molecule of a later file replaces one of an earlier.

Each of the two lowest singlets and triplets of the database is matched with our lowest root of its kind and symmetry
that is still free. The small molecules are all those of up to six heavy atoms, dealt in turn into two halves. The
rules and defaults of `auto` were settled on the first half, with a look at a few larger molecules that are in no set.
Two rules came later, when the CASSCF drifted for tetrazine, adenine and coumarin: that it is then held, and that only
the wanted triplets choose orbitals. Two molecules run at a time, each on one core.
"""

import argparse
import json
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from measure import header, reusing, row

from xrsolve.results.units import ELECTRONVOLTS

SETS = {
    "developing": "ethylene hexatriene benzene pyrrole methylenecyclopropene acetaldehyde acrolein glyoxal "
    "cyclopentadienone thioformaldehyde pyridine pyrimidine triazine imidazole streptocyanine-c1",
    "held-out": "butadiene cyclopentadiene furan thiophene formaldehyde acetone formamide cyclopropenone methanimine "
    "thioacetone pyrazine pyridazine tetrazine isobutene streptocyanine-c3",
    "dyes": "thymine cytosine adenine coumarin azobenzene bodipy",
}
BASES = {"developing": "aug-cc-pvtz", "held-out": "aug-cc-pvtz", "dyes": "cc-pvdz"}
ORDERS = {"Second order": "dsrg-pt2", "Third order": "dsrg-pt3"}
PEERS = {"CASPT2": "caspt2_ipea", "NEVPT2": "pc_nevpt2", "EOM-CCSD": "eom_ccsd"}
KINDS = {"npi": "n-pi*", "ppi": "pi-pi*"}
BRIGHT = 0.1  # the oscillator strength above which a transition dipole is compared
ROOTS = 6  # of each multiplicity, among which the database's states are looked for


def symmetry_of(irrep):
    """What no choice of axes changes in the name of an irrep: its letter, and g or u."""
    return re.sub(r"[^ABEgu]", "", irrep)


def levels_of(result, multiplicity):
    """The excited levels of one spin, each with its kind, symmetry, energy in eV and squared transition dipole."""
    own = [state for state in result.fragments[0].active_space.states if (state.name[0] == "S") == (multiplicity == 1)]
    roots = [root for root in result.roots[1:] if root.multiplicity == multiplicity]
    levels = []
    for state, root in zip(own, roots):
        energy, squared = root.excitation_energy * ELECTRONVOLTS, np.sum(np.square(root.transition_dipole))
        if levels and energy - levels[-1]["energy"] < 1e-3:
            levels[-1] |= {"symmetry": "E", "squared": levels[-1]["squared"] + squared}
        else:
            levels.append(
                {"kind": state.kind, "symmetry": symmetry_of(root.symmetry or ""), "energy": energy, "squared": squared}
            )
    return levels


def matched(result, wanted):
    """Our level for each of the `wanted` states, or None. A group with degenerate irreps names only its subgroup's."""
    free = {multiplicity: levels_of(result, multiplicity) for multiplicity in (1, 3)}
    has_degenerate = any(level["symmetry"] == "E" for levels in free.values() for level in levels)

    def fits(level, state):
        ours, theirs = level["symmetry"], symmetry_of(state["label"])
        same = (ours == "E") == theirs.startswith("E") if has_degenerate else ours == theirs
        return same and level["kind"] == KINDS[state.get("type", "ppi")]

    found = []
    for state in wanted:
        levels = free[state["multiplicity"]]
        found.append(next((levels.pop(k) for k, level in enumerate(levels) if fits(level, state)), None))
    return found


def errors_of(name, molecule, basis):
    """For each wanted state of a molecule, its errors in eV by method, and the ratios of its squared dipole."""
    wanted = [state for m in (1, 3) for state in [s for s in molecule["states"] if s["multiplicity"] == m][:2]]
    fragment = {"geometry": molecule["geometry"], "charge": int("streptocyanine" in name), "active_space": "auto"}
    deck = {"basis": basis, "density_fitting": True, "fragments": [fragment]}
    deck["xr"] = {"multiplicity": [1, 3], "roots": ROOTS}
    records = [
        {"kind": KINDS[state.get("type", "ppi")], "multiplicity": state["multiplicity"], "ratios": {}}
        | {peer: state[key] - state["energy_ev"] for peer, key in PEERS.items() if state[key]}
        for state in wanted
    ]
    cells = []
    with reusing() as (solve, _):
        for order, method in ORDERS.items():
            begun = time.perf_counter()
            for dipoles in (True, False):
                keys = {"dynamic_correlation": {"method": method, "dipoles": dipoles}}
                result = solve(deck | keys, threads=1, memory="10GB")
                for state, record, level in zip(wanted, records, matched(result, wanted)):
                    record[order] = level["energy"] - state["energy_ev"] if level else np.nan
                    if level and (state["oscillator_strength"] or 0) > BRIGHT:
                        best = 1.5 * state["oscillator_strength"] / state["energy_ev"] * ELECTRONVOLTS
                        record["ratios"][order, dipoles] = level["squared"] / best
            cells += [" ".join(f"{record[order]:+.2f}" for record in records), round(time.perf_counter() - begun)]
            for warning in (text for text in result.warnings if "a lower state" not in text):  # of the spare roots
                print(f"warning: {name}: {warning}", file=sys.stderr)
    space = result.fragments[0].active_space
    states = " ".join(state["label"] + "n" * (record["kind"] == "n-pi*") for state, record in zip(wanted, records))
    ratios = "; ".join(
        " ".join(f"{x:.2f}" for x in record["ratios"].values()) for record in records if record["ratios"]
    )
    row(name, f"({space.electrons}, {space.orbitals})", states, *cells, ratios)
    return records


def summary(records, method):
    """The mean and the largest absolute error of a method, and the number of states."""
    errors = np.abs([record[method] for record in records if method in record])
    known = errors[np.isfinite(errors)]
    missing = f", {len(errors) - len(known)} not found" if len(known) < len(errors) else ""
    return f"{known.mean():.2f}, {known.max():.2f} ({len(known)}{missing})" if len(known) else ""


def print_summaries(title, records):
    """The tables of a set's errors: energies by the kind of state, and squared transition dipoles."""
    groups = {kind: [record for record in records if record["kind"] == kind] for kind in KINDS.values()}
    for kind in KINDS.values():
        for multiplicity, spin in ((1, "singlets"), (3, "triplets")):
            groups[f"{kind} {spin}"] = [record for record in groups[kind] if record["multiplicity"] == multiplicity]
    header(f"{title}: mean and largest error / eV (states)", "All", *groups)
    for method in [*ORDERS, *PEERS]:
        row(method, summary(records, method), *(summary(group, method) for group in groups.values()))
    for order in ORDERS:
        shared = [record for record in records if "CASPT2" in record]
        row(f"{order}, where CASPT2 is known", summary(shared, order), *[""] * len(groups))
    header(f"{title}: median error of the squared dipole", "Dressed", "Plain", "States")
    for order in ORDERS:
        ratios = [
            [r["ratios"][order, dipoles] for r in records if (order, dipoles) in r["ratios"]] for dipoles in (1, 0)
        ]
        row(order, *(f"{np.median(np.abs(np.subtract(values, 1))):.0%}" for values in ratios), len(ratios[0]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--basis", help="one basis for all sets")
    options = parser.parse_args()
    molecules = {
        name: entry for file in options.files for name, entry in json.loads(file.read_text())["molecules"].items()
    }

    by_order = [f"{order}: {column}" for order in ORDERS for column in ("errors / eV", "seconds")]
    header("Molecule", "Space", "States", *by_order, "Squared dipole over the best: dressed and plain, by order")
    with ProcessPoolExecutor(2) as pool:
        jobs = {
            title: [
                pool.submit(errors_of, name, molecules[name], options.basis or BASES[title])
                for name in SETS[title].split()
            ]
            for title in options.sets
        }
        by_set = {title: [record for job in of_set for record in job.result()] for title, of_set in jobs.items()}
    if {"developing", "held-out"} <= set(by_set):
        by_set["both halves"] = by_set["developing"] + by_set["held-out"]
    for title, records in by_set.items():
        print_summaries(title, records)
