"""The cost and the accuracy of dynamic correlation, against PySCF's MP2, EOM-CCSD, TD-DFT and ADC(2).

    python benchmarks/dressing.py speed
    python benchmarks/dressing.py splittings
    python benchmarks/dressing.py binding S22.json
    python benchmarks/dressing.py fission [DIMER.xyz]
    python benchmarks/dressing.py rivals

docs/how-to/benchmark-data.md tells where to get the files. S22.json is

    {"dimers": {NAME: {"fragments": [geometry, geometry], "interaction_kcal_mol": energy}}}

A geometry is one string in angstrom, such as "H 0 0 0; H 0 0 0.74".
"""

import json
import sys
from pathlib import Path

import yaml
from measure import HERE, INPUTS, deck_file, header, measured, row, warm_up, xrsolve

from xrsolve.results.units import ELECTRONVOLTS, KCAL_PER_MOL

FRONTIER = {"select": "pi", "electrons": 6, "orbitals": 6, "optimize": False}
PATIENCE = 900  # seconds, after which a rival is stopped


def with_peer(deck, part):
    """Measure xrsolve on the deck, and then that part of pyscf_peers.py."""
    with deck_file(deck) as path:
        return xrsolve("run", path), measured(HERE / "pyscf_peers.py", part, path)


def speed():
    """The time of a dressing against DF-MP2's, with and without the three-index integrals of the SCF."""
    header("System", "Functions", "Dressing / s", "MB", "DF-MP2 / s", "Ratio", "On the SCF's integrals / s", "Ratio")
    for basis, functions, name in (
        ("6-31g*", 276, "tetracene"),
        ("cc-pvtz", 412, "naphthalene_a"),
        ("cc-pvtz", 708, "tetracene"),
    ):
        fragments = [{"xyz": str(INPUTS / f"{name}.xyz"), "active_space": FRONTIER}]
        deck = {"basis": basis, "density_fitting": True, "dynamic_correlation": True, "fragments": fragments}
        xr, peer = with_peer(deck, "mp2")
        seconds = xr.data["seconds"]["dynamic_correlation"]
        times = (cell for kind in ("whole", "handed") for cell in (peer.data[kind], seconds / peer.data[kind]))
        row(f"{name.removesuffix('_a')}, {basis}", functions, seconds, xr.megabytes, *times)


def splittings():
    """The exciton splittings and the charge-transfer state of an ethylene dimer: plain, dressed and by EOM-CCSD."""
    deck = yaml.safe_load((INPUTS / "ethylene_dimer.yaml").read_text()) | {"basis": "6-31g*", "variables": {"R": 3.8}}
    header("Ethylene dimer / eV", "Dark S1", "Exciton splitting", "Charge transfer − dark S1", "T1", "Its splitting")

    def show(name, singlets, triplets):
        gaps = singlets[0], singlets[1] - singlets[0], singlets[2] - singlets[0], triplets[0], triplets[1] - triplets[0]
        row(name, *(f"{gap * ELECTRONVOLTS:.3f}" for gap in gaps))

    for name, dressed in (("Plain", False), ("Dressed", True)):
        with deck_file(deck | {"dynamic_correlation": dressed, "xr": {"multiplicity": [1, 3], "roots": 6}}) as path:
            roots = [root for root in xrsolve("run", path).data["roots"][1:] if root["character"]["double"] < 0.5]
        show(name, *([root["excitation_energy"] for root in roots if root["multiplicity"] == m] for m in (1, 3)))
    with deck_file(deck) as path:
        show("EOM-CCSD", *measured(HERE / "pyscf_peers.py", "eom", path).data.values())


def binding(path):
    """The interaction energies of the file's dimers, dressed and by MP2, against their best estimates."""
    header("kcal/mol in aug-cc-pVDZ, with counterpoise", "Dressed", "MP2", "Best estimate")
    for name, dimer in json.loads(Path(path).read_text())["dimers"].items():
        space = {"select": "pi", "optimize": False}
        fragments = [{"geometry": geometry, "active_space": space} for geometry in dimer["fragments"]]
        deck = {"basis": "aug-cc-pvdz", "dynamic_correlation": True, "counterpoise": True, "fragments": fragments}
        xr, peer = with_peer(deck, "counterpoise")
        energies = (energy * KCAL_PER_MOL for energy in (xr.data["interaction_energy"], peer.data))
        row(name, *(f"{energy:.2f}" for energy in (*energies, dimer["interaction_kcal_mol"])))


def fission(path=None):
    """The cost and the roots of inputs/tetracene_dimer.yaml, at its own geometry or at that of an XYZ file."""
    overrides = []
    if path:
        fragments = [{"xyz": str(Path(path).resolve()), "split": True, "active_space": FRONTIER}]
        overrides.append(f"fragments={json.dumps(fragments)}")
    run = xrsolve("run", INPUTS / "tetracene_dimer.yaml", overrides=overrides)
    print(
        f"\n{run.seconds:.0f} s and {run.megabytes:.0f} MB; {run.data['seconds']}; {run.data['error_estimate']:.1e} Eh"
    )
    header("2S+1", "eV", "f", "Leading products")
    for root in run.data["roots"]:
        leading = ", ".join(f"{weight:.0%} {name}" for name, weight in root["leading"].items())
        row(root["multiplicity"], root["excitation_energy"] * ELECTRONVOLTS, root["oscillator_strength"] or 0, leading)


def rivals():
    """The two lowest excited singlets of two dimers in 6-31G, by xrsolve and by what a user would pick instead."""
    header("Dimer", "Method", "Seconds", "MB", "Singlets / eV")
    for name, peers in (("naphthalene", ("tda", "adc")), ("tetracene", ("tda",))):
        deck = yaml.safe_load((INPUTS / f"{name}_dimer.yaml").read_text())
        deck |= {"basis": "6-31g", "density_fitting": True, "dynamic_correlation": True}
        deck["xr"] = {"multiplicity": 1, "roots": 3}
        for fragment in deck["fragments"]:
            fragment |= {"xyz": str(INPUTS / fragment["xyz"]), "active_space": FRONTIER}
        with deck_file(deck) as path:
            runs = {"xrsolve": xrsolve("run", path)}
            runs |= {peer: measured(HERE / "pyscf_peers.py", peer, path, patience=PATIENCE) for peer in peers}
        for method, run in runs.items():
            if run.data is None:
                row(name, method, f"over {PATIENCE}", run.megabytes, "not converged")
                continue
            gaps = run.data if method in peers else [root["excitation_energy"] for root in run.data["roots"][1:]]
            row(name, method, run.seconds, run.megabytes, ", ".join(f"{gap * ELECTRONVOLTS:.3f}" for gap in gaps))


warm_up()
PARTS = {"speed": speed, "splittings": splittings, "binding": binding, "fission": fission, "rivals": rivals}
PARTS[sys.argv[1]](*sys.argv[2:])
