"""The cost of many fragments.

    python benchmarks/many_fragments.py [direct] [chains] [cluster]

`direct` solves clusters of H2 at once. `chains` solves Be chains by their pieces, and `cluster` 13 H2.
"""

import sys

from measure import deck_file, growth_exponent, header, hydrogen_cluster, row, warm_up, xrsolve

LENGTHS = (10, 100)  # atoms of a chain


def chain(length, method):
    """A deck of Be atoms on a line, 4.5 angstrom apart."""
    fragments = [{"geometry": f"Be 0 0 {4.5 * k}"} for k in range(length)]
    return {"basis": "6-31g", "fragments": fragments, "many_body": {"method": method, "cutoff": 12}}


def compare(name, deck):
    """Print the row of a deck on one thread and on two workers, and return its seconds on one thread."""
    with deck_file(deck) as path:
        serial = xrsolve("run", path, "--threads=1")
        parallel = xrsolve("run", path, "--threads=2", "--jobs=2")
    report = serial.data["many_body"]
    if "increments" in report:
        pieces = sum(order["computed"] for order in report["increments"].values())
    else:
        pieces = report["computed"]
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
parts = sys.argv[1:] or ("direct", "chains", "cluster")
if "direct" in parts:
    header("H2 molecules", "`filter`", "Seconds", "MB", "Interaction / µEh", "Estimate / µEh")
    for count, solver in ((5, {}), (8, {}), (12, {"filter": 1e-8})):
        with deck_file(hydrogen_cluster(count) | {"many_body": {"method": "direct"}, "solver": solver}) as path:
            run = xrsolve("run", path)
        energies = f"{run.data['interaction_energy'] * 1e6:.1f}", run.data["error_estimate"] * 1e6
        row(count, str(solver.get("filter", "default")), run.seconds, run.megabytes, *energies)
if {"chains", "cluster"} & set(parts):
    header("System", "Method", "Pieces", "Interaction / µEh", "One thread / s", "MB", "`--jobs 2` / s", "Speed-up")
if "cluster" in parts:
    compare("(H2)13", hydrogen_cluster())
if "chains" in parts:
    methods = "increments", "xr2-ccsd"
    times = {method: [compare(f"Be{length}", chain(length, method)) for length in LENGTHS] for method in methods}
    for method, seconds in times.items():
        print(f"\n{method}: time grows as N^{growth_exponent(LENGTHS, seconds):.2f}")
