"""many_fragments.py [direct] [chains] [cluster]: clusters of H2 at once; Be chains and 13 H2 by their pieces."""

import sys

from measure import deck_file, exponent, header, hydrogen_cluster, row, warm_up, xrsolve

LENGTHS = (10, 100)


def chain(length, method):
    fragments = [{"geometry": f"Be 0 0 {4.5 * k}"} for k in range(length)]
    return {"basis": "6-31g", "fragments": fragments, "many_body": {"method": method, "cutoff": 12}}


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
parts = sys.argv[1:] or ("direct", "chains", "cluster")
if "direct" in parts:
    header("H2 molecules", "`filter`", "Seconds", "MB", "Interaction / µEh", "Estimate / µEh")
    for count, solver in ((5, {}), (8, {}), (12, {"filter": 1e-8})):
        with deck_file(hydrogen_cluster(count) | {"many_body": {"method": "direct"}, "solver": solver}) as path:
            run = xrsolve("run", path)
        found = f"{run.data['interaction_energy'] * 1e6:.1f}", run.data["error_estimate"] * 1e6
        row(count, str(solver.get("filter", "default")), run.seconds, run.megabytes, *found)
if {"chains", "cluster"} & set(parts):
    header("System", "Method", "Pieces", "Interaction / µEh", "One thread / s", "MB", "`--jobs 2` / s", "Speed-up")
if "cluster" in parts:
    compare("(H2)13", hydrogen_cluster())
methods = ("increments", "xr2-ccsd") if "chains" in parts else ()
times = {method: [compare(f"Be{n}", chain(n, method)) for n in LENGTHS] for method in methods}
for method, own in times.items():
    print(f"\n{method}: time grows as N^{exponent(LENGTHS, own):.2f}")
