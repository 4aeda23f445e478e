"""many_fragments.py [chains] [cluster]: Be chains and 13 H2, as whole processes: one thread against `--jobs 2`."""

import sys

import numpy as np
from measure import deck_file, exponent, header, row, warm_up, xrsolve

LENGTHS = (10, 100)


def chain(length, method):
    fragments = [{"geometry": f"Be 0 0 {4.5 * k}"} for k in range(length)]
    return {"basis": "6-31g", "fragments": fragments, "many_body": {"method": method, "cutoff": 12}}


def hydrogen_cluster():
    """A molecule and its 12 nearest neighbours in a close packing, each shifted and turned at random."""
    random = np.random.default_rng(13)
    sites = [own for own in np.array(list(np.ndindex(3, 3, 3))) - 1 if np.abs(own).sum() in (0, 2)]
    fragments = []
    for site in sites:
        centre, axis = 3.6 / np.sqrt(2) * site + random.uniform(-0.2, 0.2, 3), random.normal(size=3)
        atoms = [centre + side * 0.37 * axis / np.linalg.norm(axis) for side in (1, -1)]
        fragments.append({"geometry": "\n".join("H {:.4f} {:.4f} {:.4f}".format(*atom) for atom in atoms)})
    return {"basis": "6-31g", "fragments": fragments}


def compare(name, deck):
    with deck_file(deck) as path:
        serial, parallel = xrsolve("run", path, "--threads=1"), xrsolve("run", path, "--threads=2", "--jobs=2")
    report = serial.data["many_body"]
    pieces = (
        sum(own["computed"] for own in report["increments"].values()) if "increments" in report else report["computed"]
    )
    interaction = f"{serial.data['interaction_energy'] * 1e6:.1f}"
    row(
        name,
        f"`{report['method']}`",
        pieces,
        interaction,
        serial.seconds,
        serial.megabytes,
        parallel.seconds,
        serial.seconds / parallel.seconds,
    )
    return serial.seconds


warm_up()
header("System", "Method", "Pieces", "Interaction / µEh", "One thread / s", "MB", "`--jobs 2` / s", "Speed-up")
parts = sys.argv[1:] or ("chains", "cluster")
if "cluster" in parts:
    compare("(H2)13", hydrogen_cluster())
methods = ("increments", "xr2-ccsd") if "chains" in parts else ()
times = {method: [compare(f"Be{n}", chain(n, method)) for n in LENGTHS] for method in methods}
for method, own in times.items():
    print(f"\n{method}: time grows as N^{exponent(LENGTHS, own):.2f}")
