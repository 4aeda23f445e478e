"""The time of the Be2 curve as a whole process, against a plain PySCF script and against a scan ten times as long.

python benchmarks/scan.py
"""

from measure import HERE, INPUTS, REFERENCE, header, measured, row, warm_up, xrsolve

DECK = INPUTS / "be2_curve.yaml"
EXACT = REFERENCE["be2_fci"]  # by distance

warm_up()
script = measured(HERE / "pyscf_scan.py", *EXACT)
xr = xrsolve("scan", DECK, "R=3.0:8.0:0.1")
longer = xrsolve("scan", DECK, "R=3.0:8.09:0.01")
error = max(abs(point["energy"] - exact) for point, exact in zip(xr.data, EXACT.values(), strict=True))
header("Process", "Points", "Seconds", "÷ first row", "MB")
for name, run in (("xrsolve", xr), ("PySCF script", script), ("xrsolve", longer)):
    row(name, len(run.data), run.seconds, run.seconds / xr.seconds, run.megabytes)
print(f"\nLargest error against FCI: {error * 1e6:.3f} µEh; integrals from {xr.data[0]['integrals']}")
